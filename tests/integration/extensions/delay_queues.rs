//! ZPOPBYSCORE, and BZPOPDUE's timer.

use std::collections::BTreeSet;

use crate::support::{Client, Reply, Server, Setup, in_parallel, now_ms, wait_past};

const FAR: i64 = 4_100_000_000_000;

/// Reads a reply of BZPOPDUE with MS, checks that nothing in it is early, and names its members.
#[track_caller]
fn read_due(worker: &mut Client) -> Vec<String> {
    let reply = worker.read();
    let now = now_ms();
    let pairs = reply.items()[1].items().iter().map(Reply::items);
    let is_early = pairs.clone().any(|pair| pair[1].number() > now);
    assert!(!is_early, "{reply} came at {now}");
    pairs.map(|pair| pair[0].text()).collect()
}

#[test]
fn zpopbyscore_pops_within_the_range_from_either_end() {
    Server::start().client().script(
        "ZADD q 1 a 2 b 3 c 4 d 5 e 6 f => 6
         ZPOPBYSCORE q (1 5 => ['b' '2']
         ZPOPBYSCORE q 1 (6 REV COUNT 2 => ['e' '5' 'd' '4']
         ZPOPBYSCORE q 7 +inf => []
         ZPOPBYSCORE q 5 1 => []
         ZPOPBYSCORE q 1 x => -ERR min or max is not a float
         ZPOPBYSCORE q 1 9 COUNT -1 => -ERR ...
         ZPOPBYSCORE q 1 9 COUNT => -ERR syntax error
         ZPOPBYSCORE q -inf +inf count 9 => ['a' '1' 'c' '3' 'f' '6']
         EXISTS q => 0
         ZPOPBYSCORE q -inf +inf => []
         SET q text => OK
         ZPOPBYSCORE q 1 2 => -WRONGTYPE ...",
    );
}

#[test]
fn bzpopdue_takes_due_members_from_the_first_key_that_has_any() {
    Server::start().client().script(
        "ZADD a 4100000000 later => 1
         ZADD b -inf w 1 x 2.5 y 3 z inf never => 5
         BZPOPDUE 0 3 none a b => ['b' [['w' '-inf']]]
         BZPOPDUE 0 2 a b COUNT 2 => ['b' [['x' '1'] ['y' '2.5']]]
         BZPOPDUE 0 2 a b COUNT 9 => ['b' [['z' '3']]]
         BZPOPDUE 0.01 2 a b => nil
         MULTI => OK
         BZPOPDUE 0 2 a b => QUEUED
         EXEC => [nil]
         BZPOPDUE 0 2 a b MS => ['a' [['later' '4100000000']]]",
    );
}

#[test]
fn bzpopdue_refuses_bad_arguments() {
    Server::start().client().script(
        "BZPOPDUE -1 1 q => -ERR timeout is negative
         BZPOPDUE 0 0 q => -ERR numkeys should be greater than 0
         BZPOPDUE 0 2 q => -ERR syntax error
         BZPOPDUE 0 1 q COUNT 0 => -ERR count should be greater than 0
         BZPOPDUE 0 1 q SOON => -ERR syntax error
         SET q text => OK
         BZPOPDUE 0 1 q => -WRONGTYPE ...",
    );
}

#[test]
fn worker_wakes_by_timer_and_never_early() {
    let server = Server::start();
    let mut worker = server.client();
    let due = now_ms() + 100;
    worker.apply([format!("ZADD q {}.{:03} job", due / 1000, due % 1000)]);
    worker.check("BZPOPDUE 0 2 other q", "['q' [['job' ...");
    assert!(now_ms() >= due);
}

#[test]
fn timer_is_rearmed_when_an_earlier_member_arrives() {
    let server = Server::start();
    let mut producer = server.client();
    producer.apply([format!("ZADD a {FAR} far"), format!("ZADD b {FAR} far")]);
    for change in [
        "ZADD b @ soon",
        "ZADD c @ soon; RENAME c a",
        "ZADD b LT @ far",
    ] {
        let mut worker = server.waiter("BZPOPDUE 0 2 a b MS");
        let change = change.replace('@', &(now_ms() + 50).to_string());
        producer.apply(change.split(';'));
        assert_eq!(read_due(&mut worker).len(), 1);
    }
}

#[test]
fn member_that_is_put_off_or_removed_does_not_wake_the_worker() {
    let server = Server::start();
    let mut producer = server.client();
    let mut worker = server.waiter("BZPOPDUE 0 1 q MS COUNT 9");
    let start = now_ms();
    let (first, second) = (start + 500, start + 600);
    producer.apply([format!(
        "ZADD q {first} put-off {first} removed {second} kept"
    )]);
    let changes = [
        format!("ZADD q XX CH {FAR} put-off"),
        "ZREM q removed".into(),
    ];
    let was_in_time = producer.transaction(&changes).matches("[1 1]");
    let popped = read_due(&mut worker);
    assert!(popped == ["kept"] || !was_in_time, "{popped:?}");
}

#[test]
fn worker_waiting_for_a_later_time_does_not_hold_up_a_plain_pop() {
    let server = Server::start();
    let mut worker = server.waiter("BZPOPDUE 0 1 q MS");
    let mut plain = server.waiter("BZPOPMIN q 0");
    server.client().apply([format!("ZADD q {FAR} far")]);
    plain.read().check("['q' 'far' ...");
    server.client().apply(["ZADD q 1 due"]);
    assert_eq!(read_due(&mut worker), ["due"]);
}

#[test]
fn workers_are_served_in_order_and_one_that_left_takes_nothing() {
    let server = Server::start();
    let mut producer = server.client();
    let [mut first, gone, mut last] = [(); 3].map(|()| server.waiter("BZPOPDUE 0 2 a b MS"));
    drop(gone);
    producer.await_info("blocked_clients", 2);
    let due = now_ms() + 50;
    producer.apply([format!("ZADD b {due} x {} y {} z", due + 30, due + 30)]);
    assert_eq!(read_due(&mut first), ["x"]);
    assert_eq!(read_due(&mut last), ["y"]);
    wait_past(due + 60);
    producer.check("ZRANGE b 0 -1", "['z']");
}

#[test]
fn each_member_goes_to_one_worker_and_stays_popped_after_a_crash() {
    const JOBS: i64 = 300;
    let setup = Setup::new().logged();
    let server = setup.start();
    let start = now_ms();
    let job = |n: i64| format!("ZADD {} {} job{n}", ["a", "b"][n as usize % 2], start + n);
    server.client().apply((0..JOBS).map(job));
    let done = in_parallel(4, |_| {
        let (mut worker, mut done) = (server.client(), Vec::new());
        loop {
            worker.send("BZPOPDUE 0 3 a b stop COUNT 3 MS");
            let jobs = read_due(&mut worker);
            if jobs != ["stop"] {
                done.extend(jobs);
            }
            if worker.call("EXISTS a b").int() == 0 {
                worker.apply(["ZADD stop 0 stop"]);
                return done;
            }
        }
    });
    let done = done.concat();
    assert_eq!(done.len(), JOBS as usize);
    assert_eq!(BTreeSet::from_iter(done).len(), JOBS as usize);
    server.crash();
    setup.start().client().check("EXISTS a b", "0");
}
