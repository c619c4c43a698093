//! Pipelines and transactions that run on their shards side by side, and are aborted together.

use super::*;

#[test]
fn first_reads_and_missing_keys_need_no_shard() {
    let harness = Harness::new(2);
    let keys: Vec<_> = (0..1000).map(|id| format!("k{id}")).collect();
    harness.send(&format!("MSET {} 1", keys.join(" 1 ")));
    let _held = [0, 1].map(|shard| harness.hold_still(shard));
    let exists = format!("EXISTS {} none; GET none", keys.join(" "));
    assert_eq!(harness.start(&exists)(), ":1000\r\n$-1\r\n");
}

#[test]
fn with_the_log_on_participants_run_while_another_shard_is_slow_and_take_effect_together() {
    let (directory, [a, d]) = (tempfile::tempdir().unwrap(), shards_of_a_and_d());
    let harness = Harness::logging_to(directory.path(), 2);
    let held = harness.hold_still(d);
    let jobs =
        ["INCR a; INCR d; GET a", "MULTI; INCR d; INCR a", "INCR a"].map(|job| harness.start(job));
    harness.catch_up(a);
    // All three have run there, each on what the one before left, and none is in the log.
    assert_eq!(harness.engine.shards[a].queue_depth(), 0);
    assert_eq!(
        Harness::logging_to(directory.path(), 1).send("EXISTS a d"),
        ":0\r\n"
    );
    assert_eq!(harness.start("INCR {a}other")(), ":1\r\n");
    drop(held);
    assert_eq!(
        jobs.map(|replies| replies()),
        [":1\r\n:1\r\n$1\r\n1\r\n", "*2\r\n:2\r\n:2\r\n", ":3\r\n"]
    );
    assert_eq!(harness.coordinated(), 0);
    assert_eq!(
        Harness::logging_to(directory.path(), 1).send("MGET a d"),
        "*2\r\n$1\r\n3\r\n$1\r\n2\r\n"
    );
}

#[test]
fn participant_that_proves_heavy_aborts_what_built_on_the_others_and_all_count_once() {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    harness.fill("d", 5000);
    let held = harness.hold_still(d);
    let cut = harness.start("INCR a; ZREMRANGEBYRANK d 1 -1; ZUNIONSTORE {d}2 1 d; INCR a");
    let followers = ["INCR a", "RENAME a {a}2; RENAME {a}2 a"].map(|job| harness.start(job));
    harness.catch_up(a);
    drop(held);
    assert_eq!(cut(), ":1\r\n:4999\r\n:1\r\n:2\r\n");
    assert_eq!(
        followers.map(|replies| replies()),
        [":3\r\n", "+OK\r\n+OK\r\n"]
    );
    assert_eq!(harness.send("GET a"), "$1\r\n3\r\n");
    assert_eq!(
        ["incr", "rename", "zremrangebyrank"].map(|name| harness.calls_of(name)),
        [3, 2, 1]
    );
}

#[test]
fn coordinated_change_of_a_large_key_in_place_is_aborted_with_the_job_that_it_followed() {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    harness.fill("{d}large", 5000);
    (0..200).for_each(|id| drop(harness.send(&format!("SADD {{a}}set m{id}"))));
    let held = harness.hold_still(d);
    let cut = harness.start("SADD a x; ZUNIONSTORE {d}2 3 {d}large {d}large {d}large");
    let moved = harness.start("MULTI; SMOVE {a}set a m0; SMOVE {a}set d m1");
    harness.catch_up(a);
    drop(held);
    assert_eq!(
        (cut().as_str(), moved().as_str()),
        (":1\r\n:5000\r\n", "*2\r\n:1\r\n:1\r\n")
    );
    assert_eq!(
        harness.send("SCARD {a}set; SCARD a; SCARD d"),
        ":198\r\n:2\r\n:1\r\n"
    );
}

#[test]
fn waiter_whose_own_job_is_aborted_loses_no_member() {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    harness.fill("d", 5000);
    let held = harness.hold_still(d);
    let cut = harness.start("DEL a; ZUNIONSTORE {d}2 3 d d d");
    let popped = harness.start("BZPOPMIN {a}q a 0");
    let pushed = harness.start("ZADD {a}q 1 job");
    harness.catch_up(a);
    drop(held);
    assert_eq!(
        (cut().as_str(), pushed().as_str()),
        (":0\r\n:5000\r\n", ":1\r\n")
    );
    assert!(popped().contains("job"));
}

#[test]
fn waiter_whose_job_is_aborted_but_has_not_ended_takes_no_member() {
    let harness = Harness::new(3);
    let [large, queue, other] = [0, 1, 2].map(|shard| key_on(shard, 3));
    harness.fill(&large, 5000);
    let [cut, pop, push] = [
        format!("DEL {queue}; ZUNIONSTORE {large} 3 {large} {large} {large}"),
        format!("BZPOPMIN {queue} {other} 0"),
        format!("ZADD {queue} 1 job"),
    ];
    let held = harness.hold_still(0);
    let (_cut, popped) = (harness.start(&cut), harness.start(&pop));
    [1, 2, 1]
        .into_iter()
        .for_each(|shard| harness.catch_up(shard));
    let slow = harness.hold_still(2);
    drop(held);
    (0..2).for_each(|shard| harness.catch_up(shard));

    // No uncommitted version is left to tie the push to the waiter's job.
    assert_eq!(harness.engine.waiters.client_count(), 1);
    let pushed = harness.start(&push);
    harness.catch_up(1);
    drop(slow);
    assert_eq!(pushed(), ":1\r\n");
    assert_eq!(harness.send(&format!("ZCARD {queue}")), ":1\r\n");
    assert!(popped().contains("job"));
}

#[test]
fn client_that_blocks_again_can_be_unblocked_after_its_first_wait_is_restored() {
    let harness = Harness::new(3);
    let [large, queue, source] = [0, 1, 2].map(|shard| key_on(shard, 3));
    harness.fill(&large, 5000);
    harness.fill(&source, 1);
    let [cut, pop, push] = [
        format!("DEL {queue}; ZUNIONSTORE {large} 3 {large} {large} {large}"),
        format!("BZPOPMIN {queue} 0"),
        format!("RENAME {source} {queue}"),
    ];
    let held = harness.hold_still(0);
    let _cut = harness.start(&cut);
    let (waiters, client) = (&harness.engine.waiters, harness.next_caller.load(Relaxed));
    let mut popped = std::pin::pin!(harness.run(&pop));
    let mut await_blocked = || {
        harness.block_on(poll_fn(|context| {
            assert!(popped.as_mut().poll(context).is_pending());
            context.waker().wake_by_ref();
            match waiters.is_blocked(client) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        }));
    };
    await_blocked();
    let _push = harness.start(&push);
    [1, 2, 1]
        .into_iter()
        .for_each(|shard| harness.catch_up(shard));
    assert!(!waiters.is_blocked(client));

    // All three are aborted, and the push is the last to end.
    let slow = harness.hold_still(2);
    drop(held);
    await_blocked();
    drop(slow);
    harness.catch_up(2);
    assert!(waiters.unblock(client, None));
    assert_eq!(harness.block_on(popped), "*-1\r\n");
}

#[test]
fn waiter_with_a_huge_count_is_served_by_a_worker() {
    let harness = Harness::new(1);
    harness.fill("full", 5000);
    let popped = harness.start("BZMPOP 0 1 q MIN COUNT 4000");
    let workers = harness.occupy_workers();
    assert_eq!(
        harness.start("RENAME full q; INCR other")(),
        "+OK\r\n:1\r\n"
    );
    assert_eq!(harness.engine.waiters.client_count(), 1);
    drop(workers);
    assert!(popped().starts_with("*2\r\n$1\r\nq\r\n*4000\r\n"));
    assert_eq!(harness.send("ZCARD q"), ":1000\r\n");
}

#[test]
fn command_that_uses_an_undeclared_key_gets_an_error_and_changes_nothing() {
    use crate::command::find;
    let directory = tempfile::tempdir().unwrap();
    let harness = Harness::logging_to(directory.path(), 2);
    harness.send("SET a 1; SET d 1");
    let (one_key, read_only) = (find(b"incr").unwrap().keys, find(b"mget").unwrap().keys);
    for (keys, line) in [
        (one_key, "MSET a 2 {a}2 2"),
        (one_key, "MSET a 2 d 2"),
        (read_only, "DEL a d"),
        (one_key, "MGET a d"),
    ] {
        let misdeclared = |spec: &'static Spec| {
            if spec.name == "incr" {
                spec
            } else {
                &*Box::leak(Box::new(Spec { keys, ..*spec }))
            }
        };
        let pipeline = format!("INCR n; {line}");
        let replies = harness.block_on(harness.run_with(&pipeline, misdeclared));
        assert!(
            replies.ends_with("\r\n-ERR the command used a key that it did not declare\r\n"),
            "{replies}"
        );
    }
    for harness in [harness, Harness::logging_to(directory.path(), 1)] {
        assert_eq!(
            harness.send("MGET a d {a}2 n"),
            "*4\r\n$1\r\n1\r\n$1\r\n1\r\n$-1\r\n$1\r\n4\r\n"
        );
    }
}

#[test]
fn copy_is_logged_before_a_later_write_to_its_source() {
    let directory = tempfile::tempdir().unwrap();
    let harness = Harness::logging_to(directory.path(), 3);
    let [source, destination, slow] = [0, 1, 2].map(|shard| key_on(shard, 3));
    harness.send(&format!("SET {source} 1"));
    let held = harness.hold_still(2);
    let lines = [
        format!("SET {destination} 0; SET {slow} 0"),
        format!("COPY {source} {destination} REPLACE"),
        format!("INCR {source}"),
    ];
    let jobs = lines.each_ref().map(|line| harness.start(line));
    [0, 1, 0, 0]
        .into_iter()
        .for_each(|shard| harness.catch_up(shard));
    drop(held);
    jobs.into_iter().for_each(|replies| drop(replies()));
    let restarted = Harness::logging_to(directory.path(), 1);
    assert_eq!(
        restarted.send(&format!("MGET {source} {destination}")),
        "*2\r\n$1\r\n2\r\n$1\r\n1\r\n"
    );
}

#[test]
fn pipeline_does_not_wait_as_a_whole_for_a_key_that_is_in_line_behind_a_heavy_job() {
    let harness = Harness::new(2);
    harness.fill("large", 5000);
    let workers = harness.occupy_workers();
    let others = async {
        harness.until_held("a").await;
        let behind = async {
            tokio::join!(biased; harness.run("DEL a {a}2"), harness.run("SET {a}2 1; SET d 1"))
        };
        let unrelated = async {
            assert_eq!(harness.run("SET d 2").await, "+OK\r\n");
            drop(workers);
        };
        tokio::join!(biased; behind, unrelated)
    };
    harness
        .block_on(async { tokio::join!(harness.run("ZUNIONSTORE a 3 large large large"), others) });
    assert_eq!(harness.send("GET d"), "$1\r\n1\r\n");
}
