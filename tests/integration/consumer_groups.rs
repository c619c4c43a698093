//! Consumer groups: waiting, taking back, and what a dump keeps.

use crate::support::{Server, Setup, in_parallel};

const WAIT: &str = "XREADGROUP GROUP workers ann BLOCK 0 STREAMS jobs >";

#[test]
fn each_group_gets_an_entry_once_and_its_consumers_take_turns() {
    let server = Server::start();
    let mut client = server.client();
    client.apply([
        "XGROUP CREATE jobs a $ MKSTREAM",
        "XGROUP CREATE jobs b $",
        "XGROUP CREATE more b $ MKSTREAM",
    ]);
    let [mut first, mut second, mut other] = [
        "XREADGROUP GROUP a ann BLOCK 0 STREAMS jobs >",
        "XREADGROUP GROUP a bob BLOCK 0 STREAMS jobs >",
        "XREADGROUP GROUP b cat BLOCK 0 STREAMS more jobs > >",
    ]
    .map(|line| server.waiter(line));
    client.apply(["XADD jobs 1 n 1"]);
    for consumer in [&mut first, &mut other] {
        consumer.read().check("[['jobs' [['1-0' ['n' '1']]]]]");
    }
    client.apply(["XADD jobs 2 n 2"]);
    second.read().check("[['jobs' [['2-0' ['n' '2']]]]]");
    client.check(
        "XPENDING jobs a",
        "[2 '1-0' '2-0' [['ann' '1'] ['bob' '1']]]",
    );
    client.check("XREADGROUP GROUP a ann BLOCK 1 STREAMS jobs >", "nil");
}

#[test]
fn waiting_consumer_hears_of_the_end_of_its_group() {
    let server = Server::start();
    let mut client = server.client();
    for (end, error) in [
        ("XGROUP DESTROY jobs workers", "-NOGROUP ..."),
        ("DEL jobs", "-NOGROUP ..."),
        ("PEXPIRE jobs 1", "-NOGROUP ..."),
        ("FLUSHALL", "-NOGROUP ..."),
        ("SWAPDB 0 1", "-NOGROUP ..."),
        ("SET jobs 1", "-WRONGTYPE ..."),
    ] {
        client.apply(["FLUSHALL", "XGROUP CREATE jobs workers $ MKSTREAM"]);
        let mut consumer = server.waiter(WAIT);
        client.apply([end]);
        consumer.read().check(error);
    }
}

#[test]
fn many_consumers_get_every_entry_once() {
    const JOBS: usize = 2000;
    let server = Setup::new().logged().start();
    server
        .client()
        .apply(["XGROUP CREATE jobs workers $ MKSTREAM"]);
    let taken = in_parallel(5, |worker| {
        let (mut client, mut taken) = (server.client(), Vec::new());
        if worker == 0 {
            (0..JOBS + 4).for_each(|n| client.apply([format!("XADD jobs * n {n}")]));
        }
        while worker > 0 && taken.last().is_none_or(|&n| n < JOBS) {
            let reply = client.call(&format!(
                "XREADGROUP GROUP workers w{worker} COUNT 1 BLOCK 0 STREAMS jobs >"
            ));
            let entry = reply.items()[0].items()[1].items()[0].items();
            client.check(&format!("XACK jobs workers {}", entry[0].text()), "1");
            taken.push(entry[1].items()[1].number() as usize);
        }
        taken
    });
    let mut taken = taken.concat();
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..JOBS + 4));
}

#[test]
fn what_the_log_refuses_is_taken_back_and_a_dump_keeps_the_rest() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.apply((1..300).map(|n| format!("XADD jobs {n} n {n}")));
    client.apply([
        "XGROUP CREATE jobs g 0",
        "XREADGROUP GROUP g ann COUNT 200 STREAMS jobs >",
        "XGROUP CREATECONSUMER jobs g idle",
        "XDEL jobs 2",
    ]);
    let look = "XINFO STREAM jobs FULL COUNT 0";
    let before = client.call(look);
    server.fill_disk();
    let writes = [
        "XREADGROUP GROUP g bob COUNT 9 STREAMS jobs >",
        "XACK jobs g 1",
        "XAUTOCLAIM jobs g idle 0 0 COUNT 9",
        "XGROUP SETID jobs g 0",
        "XGROUP DELCONSUMER jobs g ann",
        "XGROUP CREATE jobs h $",
        "XGROUP DESTROY jobs g",
    ];
    assert!(client.transaction(&writes).is_error());
    assert_eq!(client.call(look), before);
    let (other, payload) = (Server::start(), client.dump("jobs"));
    other
        .client()
        .call_args(&[&b"RESTORE"[..], b"jobs", b"0", &payload])
        .check("OK");
    assert_eq!(other.client().call(look), before);
}
