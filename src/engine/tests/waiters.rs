//! Blocked clients whose keys are in other hands when something arrives for them.

use super::*;

#[test]
fn waiter_that_an_aborted_job_gives_back_after_a_demotion_is_told_of_that() {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    harness.send("RPUSH d x");
    let popped = harness.start("BLPOP a 0");
    harness.catch_up(a);
    let held = harness.hold_still(d);
    let _push = harness.start("RENAME d a");
    harness.catch_up(a);
    let slow = harness.hold_still(a);
    drop(held);
    harness.catch_up(d);
    assert_eq!(harness.engine.waiters.client_count(), 0);

    harness.engine.assume_role(Role::Replica);
    drop(slow);
    assert!(popped().starts_with("-UNBLOCKED"));
}

#[test]
fn waiter_is_served_past_many_that_wait_for_another_type() {
    let harness = Harness::new(1);
    let _others = [(); 64].map(|()| harness.start("BZPOPMIN q a b c d e 0"));
    let moved = harness.start("BLMOVE q destination LEFT LEFT 0");
    harness.send(&format!("RPUSH q{}", " x".repeat(100)));
    assert_eq!(moved(), "$1\r\nx\r\n");
}

#[test]
fn waiter_gets_the_key_that_a_long_job_is_filling_before_one_that_is_filled_later() {
    let harness = Harness::new(2);
    harness.fill("large", 5000);
    let popped = harness.start("BZPOPMIN a d 0");
    (0..2).for_each(|shard| harness.catch_up(shard));
    let workers = harness.occupy_workers();
    let later = async {
        harness.until_held("a").await;
        assert_eq!(harness.run("ZADD large -1 marker").await, ":1\r\n");
        assert_eq!(harness.run("ZADD d 1 x").await, ":1\r\n");
        drop(workers);
    };
    harness.block_on(async { tokio::join!(harness.run("ZUNIONSTORE a 1 large"), later) });
    assert_eq!(popped(), "*3\r\n$1\r\na\r\n$2\r\nm0\r\n$1\r\n0\r\n");
}
