//! Who writes the next group, when a commit arrives while one is being written.

use super::*;
use crate::engine::commit::Outcome;

#[test]
fn shard_that_is_told_of_a_group_while_it_writes_one_writes_that_too() {
    let harness = Harness::new(1);
    let Context {
        sequencer, feed, ..
    } = &***harness.engine;
    let until = |is_so: &dyn Fn() -> bool| {
        harness.block_on(async {
            while !is_so() {
                tokio::task::yield_now().await;
            }
        });
    };
    // A primary's groups go to the feed, which is where the shard is stopped.
    harness.engine.assume_role(Role::Primary);
    let stalled = feed.stall();
    let [first, second] = [(); 2].map(|()| Commit::new(ShardSet::of(0)));
    sequencer.vote(&first, b"a", &[]);
    harness
        .engine
        .shards
        .notify(ShardSet::of(0), ShardSet::default());
    until(&|| !sequencer.has_unwritten());

    // As another shard would, which brings the last vote for a job and finds the log taken.
    sequencer.vote(&second, b"b", &[]);
    harness.engine.write_if_quick(true);
    assert_eq!(
        [first.outcome(), second.outcome()],
        [Outcome::Pending, Outcome::Pending]
    );
    drop(stalled);
    until(&|| second.outcome() == Outcome::Committed);
}

#[test]
fn tasks_of_a_thread_that_is_stuck_in_a_write_to_the_log_go_on() {
    let harness = Harness::new(1);
    harness.send("SET a 1");
    harness.engine.assume_role(Role::Primary);
    let stalled = harness.engine.feed.stall();
    let write = harness.start("SET a 2");
    // Each of these needs the shard's one thread, or its stand-in.
    (0..3).for_each(|_| harness.catch_up(0));
    assert_eq!(harness.send("MULTI; GET other"), "*1\r\n$-1\r\n");
    harness.block_on(harness.threads.run_on(0, || ()));
    assert_eq!(harness.send("GET a"), "$1\r\n1\r\n");
    drop(stalled);
    assert_eq!(write(), "+OK\r\n");
}
