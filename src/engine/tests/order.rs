//! What readers, waiters and heavy jobs see when a shard is slow.

use super::*;
use crate::keyspace::table::MAX_UNREAD_VERSIONS;
use crate::telemetry::Totals;

#[test]
fn read_of_a_published_key_completes_while_its_shard_is_held_still() {
    let harness = Harness::new(2);
    harness.fill("board", 1000);
    assert_eq!(harness.send("ZSCORE board m7"), "$1\r\n7\r\n");
    assert_eq!(harness.send("ZADD board 5000 m7"), ":0\r\n");

    let _held = harness.hold_still(shard_of(b"board", 2));
    assert_eq!(
        harness.send("ZREVRANK board m7; ZCARD board"),
        ":0\r\n:1000\r\n"
    );
    // This one is heavy enough for a worker, and needs the shard no more than the others.
    assert_eq!(
        harness.send("ZINTERCARD 4 board board board board"),
        ":1000\r\n"
    );
    assert_eq!(harness.snapshot_reads(), 4);
}

#[test]
fn large_key_is_a_version_while_it_is_read_and_goes_in_place_when_it_is_not() {
    let harness = Harness::new(1);
    harness.fill("board", 200);
    let write_then_read = |writes: u8| {
        let before = harness.snapshot_reads();
        (1..writes).for_each(|_| drop(harness.send("ZINCRBY board 1 m0")));
        assert_eq!(
            harness.send("ZINCRBY board 1 m0"),
            harness.send("ZSCORE board m0")
        );
        harness.snapshot_reads() - before
    };
    assert_eq!(
        [1, MAX_UNREAD_VERSIONS, MAX_UNREAD_VERSIONS + 1, 1].map(write_then_read),
        [1, 1, 0, 1]
    );
}

#[test]
fn heavy_store_holds_only_its_destination() {
    let harness = Harness::new(2);
    harness.fill("a", 5000);
    harness.fill("b", 5000);
    let workers = harness.occupy_workers();
    let others = async {
        harness.until_held("out").await;
        assert_eq!(
            harness.run("ZADD a 1 late; ZCARD a; ZREM b m0").await,
            ":1\r\n:5001\r\n:1\r\n"
        );
        let (size, ()) = tokio::join!(biased; harness.run("ZCARD out"), async { drop(workers) });
        size
    };
    let replies =
        harness.block_on(async { tokio::join!(harness.run("ZUNIONSTORE out 2 a b"), others) });
    assert_eq!(replies, (":5000\r\n".into(), ":5000\r\n".into()));
}

#[test]
fn transaction_that_turns_heavy_midway_takes_effect_once() {
    let harness = Harness::new(1);
    harness.fill("a", 5000);
    let replies = harness.send("MULTI; INCR n; ZINCRBY a 1 m0; ZPOPMAX a; ZUNIONSTORE out 1 a");
    assert_eq!(
        replies,
        "*4\r\n:1\r\n$1\r\n1\r\n*2\r\n$5\r\nm4999\r\n$4\r\n4999\r\n:4999\r\n"
    );
    assert_eq!(
        ["incr", "zpopmax", "zunionstore"].map(|name| harness.calls_of(name)),
        [1; 3]
    );
}

#[test]
fn pipeline_over_two_shards_serves_a_waiter_from_the_key_pushed_first() {
    let harness = Harness::new(2);
    assert_ne!(shard_of(b"a", 2), shard_of(b"d", 2));
    let push = async {
        while harness.engine.waiters.client_count() == 0 {
            tokio::task::yield_now().await;
        }
        // Were the pipeline split, the other shard would get to the waiter first.
        let held = harness.hold_still(shard_of(b"a", 2));
        let release = async {
            harness.engine.shards[shard_of(b"d", 2)].report().await;
            drop(held);
        };
        tokio::join!(biased; harness.run("ZADD a 1 first; ZADD d 1 second"), release)
    };
    let (popped, _) = harness.block_on(async { tokio::join!(harness.run("BZPOPMIN a d 0"), push) });
    assert!(popped.contains("first"), "{popped}");
}

/// Leaves `jobs` waiting for the shard of `d`, while that of `a` goes on to a write. Nobody may see
/// that write yet, as they could then find the first job's key unchanged. Returns the jobs' replies.
fn write_behind_a_slow_shard(jobs: &[&str]) -> Vec<String> {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    let held = harness.hold_still(d);
    let started: Vec<_> = jobs.iter().map(|job| harness.start(job)).collect();
    let write = harness.start("INCR a");
    harness.catch_up(a);
    assert_eq!(harness.start("GET a")(), "$-1\r\n");
    drop(held);
    assert_eq!(write(), ":1\r\n");
    started.into_iter().map(|replies| replies()).collect()
}

#[test]
fn write_is_not_seen_before_one_that_precedes_it_on_a_slow_shard() {
    let (nil, one) = ("$-1\r\n", "$1\r\n1\r\n");
    for first in ["INCR d", "MULTI; INCR d; INCR {d}e", "INCR {d}e; INCR d"] {
        // Each comes after the first job and before the write.
        for (between, reply) in [
            ("MULTI; MGET a d", format!("*1\r\n*2\r\n{nil}{one}")),
            ("MULTI; GET a; GET d", format!("*2\r\n{nil}{one}")),
            ("DBSIZE", format!(":{}\r\n", first.matches("INCR").count())),
        ] {
            assert_eq!(
                write_behind_a_slow_shard(&[first, between])[1],
                reply,
                "{first}"
            );
        }
    }
    // Here it is a read that puts the first job before another, which comes before the write.
    let replies =
        write_behind_a_slow_shard(&["INCR d", "MULTI; MGET d {d}e", "MULTI; MGET {d}e a"]);
    assert_eq!(
        replies[1..],
        [
            format!("*1\r\n*2\r\n{one}{nil}"),
            format!("*1\r\n*2\r\n{nil}{nil}")
        ]
    );
}

#[test]
fn key_is_not_read_as_expired_while_an_earlier_persist_is_on_its_way() {
    let (harness, deadline) = (Harness::new(1), now_ms() + 300);
    harness.send(&format!("SET a 1 PXAT {deadline}"));
    let held = harness.hold_still(0);
    let persist = harness.start("PERSIST a");
    sleep_past(deadline);
    let exists = harness.start("EXISTS a");
    drop(held);
    assert_eq!(exists(), persist());
}

#[test]
fn readers_that_take_the_queue_keep_no_other_reader_from_a_published_key() {
    let harness = Harness::new(2);
    let _held = harness.hold_still(shard_of(b"d", 2));
    let _queued = [
        "MULTI; EXISTS a d",
        "MULTI; ZCARD {a}2; ZCARD d",
        "MULTI; ZCARD {d}e; ZCARD d",
        "DBSIZE",
        "KEYS *",
    ]
    .map(|pipeline| harness.start(pipeline));
    let _read = harness.start("ZCARD d");
    assert_eq!(harness.snapshot_reads(), 1);
}

#[test]
fn key_with_a_write_in_its_queue_is_still_read_at_once() {
    let harness = Harness::new(2);
    let _held = harness.hold_still(shard_of(b"d", 2));
    let _queued = ["ZADD d 1 x; ZADD d 2 y", "MSET a 1 {d}e 1"].map(|job| harness.start(job));
    let _read = harness.start("ZCARD d");
    assert_eq!(harness.snapshot_reads(), 1);
}

#[test]
fn keys_with_one_deadline_expire_together_for_a_job_that_is_kept_waiting() {
    let harness = Harness::new(2);
    let deadline = now_ms() + 100;
    harness.send(&format!(
        "MULTI; SET a 1 PXAT {deadline}; SET d 1 PXAT {deadline}"
    ));
    let held = harness.hold_still(shard_of(b"d", 2));
    // A whole turn's work, after which the shard looks at its timers.
    let ahead = ["INCR {d}e"; 512].join(";");
    let (_ahead, count) = (harness.start(&ahead), harness.start("MULTI; EXISTS a d"));
    sleep_past(deadline);
    drop(held);
    assert_ne!(count(), "*1\r\n:1\r\n");
}

#[test]
fn job_on_several_shards_counts_in_the_queue_wait_of_each() {
    let harness = Harness::new(2);
    harness.send("MSET a 1 d 1");
    for shard in 0..2 {
        let waits = Totals::of([&harness.engine.stats.lane(shard).queue_wait]);
        assert_eq!(waits.count(), 1);
    }
}

#[test]
fn waiter_that_is_deferred_gets_its_first_key_and_needs_no_worker() {
    let harness = Harness::new(2);
    let _workers = harness.occupy_workers();
    let popped = harness.start("BZPOPMIN a d 0");
    (0..2).for_each(|shard| harness.catch_up(shard));
    let held = harness.hold_still(shard_of(b"a", 2));
    // The read puts the two pushes in order, though the second runs first.
    let jobs = [
        "ZADD a 1 first",
        "MULTI; ZCARD a; ZCARD d",
        "ZADD d 1 second",
    ]
    .map(|job| harness.start(job));
    harness.catch_up(shard_of(b"d", 2));
    drop(held);
    assert_eq!(
        jobs.map(|replies| replies()),
        [":1\r\n", "*2\r\n:0\r\n:0\r\n", ":1\r\n"]
    );
    assert_eq!(harness.send("ZCARD d"), ":1\r\n");
    assert!(popped().contains("first"));
}

#[test]
fn jobs_of_every_kind_in_any_order_leave_no_intent_or_lock() {
    const JOBS: &[&str] = &[
        "ZADD a 1 x",
        "ZADD d 1 x; ZCARD d",
        "ZCARD a; ZCARD {a}2",
        "ZCARD a; ZADD d 2 y; ZREM a x",
        "MULTI; ZCARD d; ZADD {d}e 1 x",
        "EXISTS a d; DEL d",
        "ZUNIONSTORE a 2 a d",
        "ZUNIONSTORE out 2 large d",
        "MULTI; ZCARD large; ZINTERSTORE out 2 large large",
        "BZPOPMIN a d {d}e 0.001; ZCARD a",
        "BZPOPMIN d {d}e 0.001",
        "PEXPIRE d 1",
        "DBSIZE",
        "SCAN 0",
        "RANDOMKEY",
        "KEYS *",
        "ZADD d 1 x; ZINTERSTORE {large}out 3 large large large; ZADD a 1 y",
        "MULTI; DBSIZE; DEL a",
    ];
    let (harness, mut rng) = (Harness::new(2), fastrand::Rng::with_seed(1));
    harness.fill("large", 1500);
    for _ in 0..100 {
        let held = harness.hold_still(rng.usize(..2));
        let jobs = [(); 6].map(|()| harness.start(rng.choice(JOBS).unwrap()));
        drop(held);
        jobs.into_iter().for_each(|replies| drop(replies()));
    }
    // This comes after any wake-up that is still under way.
    harness.send("FLUSHALL");
    for shard in harness.engine.shards.iter() {
        harness.block_on(shard.report());
        assert!(shard.versions.intents.is_clear());
        assert_eq!(shard.gauges.held_keys.get(), 0);
    }
}

#[test]
fn job_that_is_behind_in_the_same_queue_does_not_delay_a_waiter() {
    let harness = Harness::new(1);
    let popped = harness.start("BZPOPMIN urgent q 0");
    harness.catch_up(0);
    let held = harness.hold_still(0);
    let pushed = harness.start("ZADD q 1 x; ZCARD q");
    let _behind = harness.start("DEL urgent other");
    drop(held);
    assert_eq!(pushed(), ":1\r\n:0\r\n");
    assert_eq!(popped(), "*3\r\n$1\r\nq\r\n$1\r\nx\r\n$1\r\n1\r\n");
}
