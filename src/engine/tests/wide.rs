//! Jobs on very many keys, on all of them, and on keys with very many expired members.

use super::*;
use crate::keyspace::table::MAX_UNREAD_VERSIONS;

fn names(count: usize, separator: &str) -> String {
    (0..count).map(|id| format!(" k{id}{separator}")).collect()
}

#[test]
fn job_on_a_range_holds_up_only_its_own_keys() {
    let harness = Harness::new(2);
    let (set, delete) = (
        format!("MSET{}", names(5000, " 1")),
        format!("DEL{}", names(5000, "")),
    );
    assert_eq!(harness.send(&set), "+OK\r\n");
    let mut workers = Vec::new();
    let others = async {
        // The range is locked on one shard, and the job cannot start before it is on the other.
        let held = harness.hold_still(1);
        while harness.engine.shards[1].queue_depth() == 0 {
            tokio::task::yield_now().await;
        }
        workers = harness.occupy_workers();
        drop(held);
        assert_eq!(
            harness.run("INCR a; INCR d; GET a").await,
            ":1\r\n:1\r\n$1\r\n1\r\n"
        );
        let release = async {
            harness.engine.shards[shard_of(b"k7", 2)].report().await;
            workers.clear();
        };
        tokio::join!(biased; harness.run("INCR k7"), harness.run("DBSIZE"), release)
    };
    let (deleted, (counter, size, ())) =
        harness.block_on(async { tokio::join!(harness.run(&delete), others) });
    assert_eq!([deleted, counter, size], [":5000\r\n", ":1\r\n", ":3\r\n"]);
    assert!(
        harness
            .engine
            .shards
            .iter()
            .all(|shard| shard.versions.intents.is_clear())
    );
}

#[test]
fn job_on_a_range_waits_for_a_pending_change_to_one_of_its_keys() {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    let held = harness.hold_still(d);
    let earlier = harness.start("SET k0{a} 1; SET d 1");
    harness.catch_up(a);
    let (delete, shard) = (
        format!("DEL{}", names(3000, "{a}")),
        &harness.engine.shards[a],
    );
    let release = async {
        while shard.queue_depth() == 0 {
            tokio::task::yield_now().await;
        }
        shard.report().await;
        assert_eq!(shard.queue_depth(), 1);
        drop(held);
    };
    let (deleted, ()) = harness.block_on(async { tokio::join!(harness.run(&delete), release) });
    assert_eq!([earlier(), deleted], ["+OK\r\n+OK\r\n", ":1\r\n"]);
}

#[test]
fn step_of_a_scan_needs_only_the_shard_that_it_is_on() {
    let harness = Harness::new(2);
    harness.send(&format!("MSET{}", names(1000, " 1")));
    let _held = harness.hold_still(1);
    assert!(harness.start("SCAN 0 COUNT 20")().contains("*20\r\n"));
}

#[test]
fn listings_see_the_jobs_before_them_that_are_pending_or_on_moved() {
    let (harness, [a, d]) = (Harness::new(2), shards_of_a_and_d());
    harness.send("MSET {a}gone 1 {a}moved 1");
    let held = harness.hold_still(d);
    let jobs = [
        "SET a 1; DEL {a}gone; SET d 1",
        "RENAME {a}moved {d}moved",
        "DBSIZE",
        "SCAN 0",
        "KEYS *",
        "SET {a}later 1",
    ];
    let jobs = jobs.map(|job| harness.start(job));
    harness.catch_up(a);
    drop(held);
    let [_, _, size, scanned, listed, _] = jobs.map(|replies| replies());
    assert_eq!(size, ":3\r\n");
    for reply in [scanned, listed] {
        let mut keys: Vec<_> = reply
            .lines()
            .filter(|line| !line.starts_with(['*', '$', '0']))
            .collect();
        keys.sort_unstable();
        assert_eq!(keys, ["a", "d", "{d}moved"]);
    }
}

#[test]
fn named_members_are_read_and_written_while_many_others_wait_to_be_reaped() {
    let harness = Harness::new(1);
    harness.fill("board", 5000);
    let members: String = (1000..5000).map(|id| format!(" m{id}")).collect();
    let deadline = now_ms() + 1500;
    harness.send(&format!(
        "ZPEXPIREAT board {deadline} MEMBERS 4000{members}"
    ));
    let held = harness.hold_still(0);
    sleep_past(deadline);
    let reads = harness.start("ZCARD board; ZSCORE board m4999; ZSCORE board m7");
    assert_eq!(reads(), ":1000\r\n$-1\r\n$1\r\n7\r\n");
    let workers = harness.occupy_workers();
    let write = harness.start("ZINCRBY board 1 m4999");
    drop(held);
    assert_eq!(write(), "$1\r\n1\r\n");
    drop(workers);
    assert_eq!(harness.send("ZREVRANK board m0"), ":1000\r\n");
}

#[test]
fn long_run_of_effects_goes_to_the_log_in_pieces_and_comes_back_whole() {
    let directory = tempfile::tempdir().unwrap();
    let harness = Harness::logging_to(directory.path(), 2);
    let value = "x".repeat(3 << 20);
    harness.send(&format!("MSET a {value} d 1"));
    let restarted = Harness::logging_to(directory.path(), 1);
    assert_eq!(
        restarted.send("STRLEN a; GET d"),
        format!(":{}\r\n$1\r\n1\r\n", value.len())
    );
}

#[test]
fn intersection_passes_over_expired_members_and_needs_the_shard_only_if_one_would_be_in_it() {
    let harness = Harness::new(1);
    let deadline = now_ms() + 500;
    harness.send(&format!(
        "SADD online a b c d e; SADD friends a z; SADD guests a e; SPEXPIREAT online {deadline} MEMBERS 1 e"
    ));
    let held = harness.hold_still(0);
    sleep_past(deadline);
    assert_eq!(
        harness.start("SINTER online friends")(),
        "*1\r\n$1\r\na\r\n"
    );
    let with_expired = harness.start("SINTER online guests");
    drop(held);
    assert_eq!(with_expired(), "*1\r\n$1\r\na\r\n");
}

#[test]
fn copy_for_a_save_stays_as_it_was_whichever_key_changes_first() {
    for writes in [
        "ZREM large m0; ZREM small m0",
        "ZREM small m0; ZREM large m0",
    ] {
        let harness = Harness::new(1);
        harness.fill("small", 3);
        harness.fill("large", 200);
        (0..=MAX_UNREAD_VERSIONS).for_each(|_| drop(harness.send("ZINCRBY large 1 m1")));
        let copy = (harness.engine).with_snapshot(|mut snapshot| snapshot.partitions.remove(0));
        let row = |name: &str| copy.database(0).get(Key::new(0, name.as_bytes())).unwrap();
        assert!(row("large").is_in_place());

        for write in writes.split(';') {
            assert_eq!(harness.send(write), ":1\r\n");
        }
        let sizes = ["small", "large"].map(|name| row(name).entry().value.size());
        assert_eq!(sizes, [3, 200], "{writes}");
    }
}

#[test]
fn copy_sees_a_pending_change_behind_a_range_that_has_been_cancelled() {
    let harness = Harness::new(3);
    let [large, pending, slow] = [0, 1, 2].map(|shard| key_on(shard, 3));
    harness.fill(&large, 5000);
    let (workers, store) = (
        harness.occupy_workers(),
        format!("ZUNIONSTORE {large} 1 {large}"),
    );
    let (held, slowest) = (harness.hold_still(1), harness.hold_still(2));
    let (write, shards) = (
        format!("SET {pending} 1; SET {slow} 1"),
        &harness.engine.shards,
    );
    let until_queued = async |count| {
        while shards[1].inbox.depth() < count {
            tokio::task::yield_now().await;
        }
    };
    let others = async {
        harness.until_held(&large).await;
        let list = async {
            // The write, the swap, and its wait for the store.
            until_queued(3).await;
            harness.run("KEYS *").await
        };
        let release = async {
            until_queued(4).await;
            drop(held);
            shards[1].report().await;
            drop((slowest, workers));
        };
        tokio::join!(biased; harness.run(&write), harness.run("SWAPDB 5 6"), list, release).2
    };
    let (_, listed) = harness.block_on(async { tokio::join!(harness.run(&store), others) });
    assert!(listed.starts_with("*3\r\n"), "{listed}");
}
