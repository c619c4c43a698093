//! Blocking pops: who is served, from which key, and what wakes them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::support::{Server, Setup, in_parallel, now_ms};

#[test]
fn first_non_empty_key_wins() {
    Server::start().client().script(
        "ZADD b 1 b1 2 b2 => 2
         ZADD c 0 c0 5 c5 9 c9 => 3
         BZPOPMIN a b c 0 => ['b' 'b1' '1']
         BZPOPMAX a c b 0 => ['c' 'c9' '9']
         BZMPOP 0 3 a b c MIN COUNT 5 => ['b' [['b2' '2']]]
         BZMPOP 0 3 a b c MAX COUNT 5 => ['c' [['c5' '5'] ['c0' '0']]]",
    );
}

#[test]
fn any_of_its_keys_wakes_a_waiter() {
    let server = Server::start();
    for key in ["a", "b", "c", "d"] {
        let mut waiter = server.waiter("BZPOPMAX a b c d a 0");
        server.client().check(&format!("ZADD {key} 1 x 2 y"), "2");
        waiter.read().check(&format!("['{key}' 'y' '2']"));
        waiter.check(&format!("ZPOPMIN {key} 9"), "['x' '1']");
    }
}

#[test]
fn waiters_are_served_in_order_of_arrival() {
    for setup in Setup::variants() {
        let server = setup.start();
        let lines = ["BZPOPMIN q 0", "BZPOPMIN a q 0", "BZPOPMIN b q c 0"];
        let lines = lines.iter().cycle().take(9);
        let mut waiters: Vec<_> = lines.map(|line| server.waiter(line)).collect();
        let mut pusher = server.client();
        pusher.fill_sorted_set("q", 0..5);
        for n in 5..9 {
            pusher.fill_sorted_set("q", n..n + 1);
        }
        for (n, waiter) in waiters.iter_mut().enumerate() {
            waiter.read().check(&format!("['q' 'm{n}' '{n}']"));
        }
    }
}

#[test]
fn waiter_with_a_count_takes_what_is_there_and_leaves_the_rest() {
    let server = Server::start();
    let mut first = server.waiter("BZMPOP 0 2 other q MAX COUNT 2");
    let mut second = server.waiter("BZMPOP 0 1 q MIN COUNT 5");
    server.client().check("ZADD q 1 a 2 b 3 c", "3");
    first.read().check("['q' [['c' '3'] ['b' '2']]]");
    second.read().check("['q' [['a' '1']]]");
}

#[test]
fn waiter_is_served_before_the_pushers_next_command() {
    let server = Server::start();
    for pop in ["BZPOPMIN q 0", "BZPOPMIN a b c q 0"] {
        let mut waiter = server.waiter(pop);
        let replies = server.client().pipeline(&["ZADD q 1 x", "ZPOPMIN q"]);
        replies[1].check("[]");
        waiter.read().check("['q' 'x' '1']");
    }
}

#[test]
fn waiter_on_two_keys_takes_one_member_when_both_fill() {
    let server = Server::start();
    let mut waiter = server.waiter("BZPOPMIN a b 0");
    let mut pusher = server.client();
    pusher.transaction(&["ZADD b 1 x", "ZADD a 1 y"]);
    waiter.read().check("['a' 'y' '1']");
    pusher.check("ZUNION 2 a b", "['x']");
}

#[test]
fn waiter_behind_one_that_another_key_has_served_is_next() {
    let server = Server::start();
    let mut first = server.waiter("BZPOPMIN a b 0");
    let mut second = server.waiter("BZPOPMIN b 0");
    let mut pusher = server.client();
    pusher.transaction(&["ZADD a 1 x", "ZADD b 1 y"]);
    pusher.check("EXISTS a b", "0");
    first.read().check("['a' 'x' '1']");
    second.read().check("['b' 'y' '1']");
}

#[test]
fn waiter_that_times_out_takes_no_member() {
    let server = Server::start();
    for (protocol, nil) in [(2, "*-1\r\n"), (3, "_\r\n")] {
        let mut client = server.client().speaking(protocol);
        for pop in ["BZPOPMIN a b c 0.05", "BZMPOP 0.05 1 b MAX"] {
            let start = Instant::now();
            client.send(pop);
            assert_eq!(client.read_raw(), nil.as_bytes());
            // Deadlines are kept in whole milliseconds.
            assert!(start.elapsed() >= Duration::from_millis(49));
            client.script("ZADD b 1 x => 1 \n ZREM b x => 1");
        }
    }
}

#[test]
fn waiter_that_disconnects_takes_no_member() {
    let server = Server::start();
    let mut pusher = server.client();
    let gone = server.waiter("BZPOPMIN a b c 0");
    let mut patient = server.waiter("BZPOPMIN b 0");
    drop(gone);
    pusher.await_info("blocked_clients", 1);
    pusher.script("ZADD a 1 x => 1 \n ZADD b 1 y => 1 \n ZCARD a => 1");
    patient.read().check("['b' 'y' '1']");
}

#[test]
fn disconnect_is_noticed_behind_further_requests() {
    let server = Server::start();
    let mut gone = server.waiter("BZPOPMIN q 0");
    gone.send("PING");
    drop(gone);
    let mut pusher = server.client();
    pusher.await_info("blocked_clients", 0);
    pusher.script("ZADD q 1 x => 1 \n ZCARD q => 1");
}

#[test]
fn pipeline_pauses_at_a_blocked_pop() {
    let server = Server::start();
    let (mut waiter, mut other) = (server.client(), server.client());
    waiter.send_all(&["INCR before", "BZPOPMIN q 0", "INCR after"]);
    waiter.read().check("1");
    other.await_info("blocked_clients", 1);
    other.script("MGET before after => ['1' nil] \n ZADD q 1 x => 1");
    waiter.read().check("['q' 'x' '1']");
    waiter.read().check("1");
}

#[test]
fn blocking_pop_in_a_transaction_does_not_block() {
    let lines = [
        "BZPOPMIN a b 0",
        "BZMPOP 0 2 a b MIN",
        "ZADD b 1 x",
        "BZPOPMAX a b 0",
    ];
    let reply = Server::start().client().transaction(&lines);
    reply.check("[nil nil 1 ['b' 'x' '1']]");
}

#[test]
fn waiters_see_only_the_end_of_a_transaction() {
    let server = Server::start();
    let mut waiter = server.waiter("BZPOPMIN q 0");
    let mut pusher = server.client();
    pusher.transaction(&["ZADD q 1 x", "DEL q"]).check("[1 1]");
    let lines = ["ZADD q 5 y", "INCR elsewhere", "ZADD q 2 z", "ZCARD q"];
    pusher.transaction(&lines).check("[1 1 1 2]");
    waiter.read().check("['q' 'z' '2']");
}

#[test]
fn every_command_that_creates_a_sorted_set_wakes_its_waiters() {
    let server = Server::start();
    let mut pusher = server.client();
    for creation in [
        "ZINCRBY q 1 x",
        "RENAME source q",
        "RENAMENX source q",
        "COPY source q",
        "ZUNIONSTORE q 2 source none",
        "ZINTERSTORE q 2 source source AGGREGATE MIN",
        "ZDIFFSTORE q 2 source none",
        "ZRANGESTORE q source 0 -1",
    ] {
        let mut waiter = server.waiter("BZPOPMIN other q 0");
        pusher.apply(["ZADD source 1 x", creation]);
        waiter.read().check("['q' 'x' '1']");
        pusher.check("EXISTS q", "0");
    }
}

#[test]
fn store_of_large_sets_wakes_waiters() {
    let server = Server::start();
    let mut pusher = server.client();
    pusher.fill_sorted_set("a", 0..20_000);
    pusher.fill_sorted_set("b", 20_000..40_000);
    let mut waiter = server.waiter("BZPOPMAX q 0");
    pusher.script("ZUNIONSTORE q 2 a b => 40000 \n ZCARD q => 39999");
    waiter.read().check("['q' 'm39999' '39999']");
}

#[test]
fn waiter_outlasts_other_types_other_databases_and_flushes() {
    let server = Server::start();
    let mut waiter = server.waiter("BZPOPMIN q 0");
    server.client().script(
        "SADD q wrong => 1
         SET q wrong => OK
         FLUSHALL => OK
         SELECT 1 => OK
         ZADD q 1 x => 1
         ZADD q 0 y => 1
         COPY q q DB 0 => 1
         ZCARD q => 2",
    );
    waiter.read().check("['q' 'y' '0']");
}

#[test]
fn removal_that_the_log_refuses_does_not_make_a_waiter_miss_its_time() {
    let server = Setup::new().logged().start();
    let (mut client, due) = (server.client(), now_ms() + 1000);
    client.check(&format!("ZADD q {due} soon inf never"), "2");
    let mut waiter = server.waiter("BZPOPDUE 0 1 q MS");
    server.fill_disk();
    let removal = client.call("ZREM q soon");
    server.free_disk();
    // On a very slow machine the member has gone already, or its pop is refused too.
    let (was_in_time, popped) = (now_ms() < due, waiter.read());
    if was_in_time {
        removal.check("-MISCONF ...");
        popped.check(&format!("['q' [['soon' '{due}']]]"));
    }
}

#[test]
fn member_that_comes_due_as_many_others_expire_reaches_its_waiter() {
    let server = Server::start();
    let (mut client, due) = (server.client(), now_ms() + 700);
    let scored: String = (0..5000).map(|n| format!(" inf m{n}")).collect();
    let members = scored.replace(" inf", "");
    let mut waiter = server.waiter("BZPOPDUE 0 1 q MS");
    client.transaction(&[
        format!("ZADD q {due} job {scored}"),
        format!("ZPEXPIREAT q {due} MEMBERS 5000 {members}"),
    ]);
    waiter.read().check(&format!("['q' [['job' '{due}']]]"));
    client.check("EXISTS q", "0");
}

#[test]
fn bad_arguments_fail_without_blocking() {
    Server::start().client().script(
        "BZPOPMIN q -1 => -ERR timeout is negative
         BZPOPMIN q soon => -ERR timeout is not a float or out of range
         BZPOPMIN q 1e30 => -ERR timeout is out of range
         BZMPOP 0 0 q MIN => -ERR numkeys should be greater than 0
         BZMPOP 0 1 q MIN COUNT 0 => -ERR count should be greater than 0
         BZMPOP 0 1 q MIDDLE => -ERR syntax error
         SET text x => OK
         BZPOPMIN q text 0 => -WRONGTYPE ...",
    );
}

#[test]
fn client_unblock_ends_the_wait_as_a_timeout_or_an_error() {
    let server = Server::start();
    let (mut waiter, mut admin) = (server.client(), server.client());
    let id = waiter.call("CLIENT ID");
    for (how, expected) in [
        ("", "nil"),
        ("TIMEOUT", "nil"),
        ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK"),
    ] {
        admin.check(&format!("CLIENT UNBLOCK {id} {how}"), "0");
        waiter.send("BZPOPMIN a b 0");
        admin.await_info("blocked_clients", 1);
        admin.check(&format!("CLIENT UNBLOCK {id} {how}"), "1");
        waiter.read().check(expected);
    }
    admin.script("ZADD a 1 x => 1 \n ZCARD a => 1");
}

#[test]
fn each_member_goes_to_exactly_one_of_many_impatient_waiters() {
    const EACH: usize = 600;
    let server = Server::start();
    let queues = ["a", "b", "c"];
    let taken = in_parallel(9, |role| {
        let mut client = server.client();
        let mut taken = Vec::new();
        if let Some(queue) = queues.get(role) {
            for n in 0..EACH {
                client.check(&format!("ZADD {queue} {n} {queue}{n}"), "1");
            }
            client.apply(["INCR finished"]);
            return taken;
        }
        let pop = ["BZPOPMIN a b c 0.001", "BZPOPMAX c b a 0.002"][role % 2];
        loop {
            let replies = client.pipeline(&["GET finished", pop]);
            if !replies[1].is_nil() {
                taken.push(replies[1].items()[1].text());
            } else if replies[0].number() == 3 {
                return taken;
            }
        }
    });
    let taken = taken.concat();
    assert_eq!(taken.len(), 3 * EACH);
    assert_eq!(BTreeSet::from_iter(taken).len(), 3 * EACH);
}
