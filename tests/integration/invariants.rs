//! Readers race writers at full speed, looking for half a change or a change out of order.
//!
//! These run far more operations than a history checker could, so they meet narrower windows.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::{Duration, Instant};

use crate::support::{Client, Reply, Setup, in_parallel};

const RACE: Duration = Duration::from_millis(700);
/// These names fall on all four shards.
const KEYS: [&str; 4] = ["a", "b", "c", "d"];

/// Runs one writer against three readers, with the log off and on. Each gets its round's number.
fn race(
    prepare: impl Fn(&mut Client),
    write: impl Fn(&mut Client, i64) + Sync,
    read: impl Fn(&mut Client, usize) + Sync,
) {
    for setup in [Setup::new(), Setup::new().logged()] {
        let server = setup.start();
        prepare(&mut server.client());
        let (start, writing) = (Instant::now(), AtomicBool::new(true));
        in_parallel(4, |role| {
            let mut client = server.client();
            for round in 1.. {
                if role == 0 {
                    write(&mut client, round as i64);
                    // A slow machine still gets a real race.
                    writing.store(round < 20, Ordering::Relaxed);
                } else {
                    read(&mut client, round);
                }
                let extended = writing.load(Ordering::Relaxed) && start.elapsed() < 20 * RACE;
                if start.elapsed() > RACE && !extended {
                    return;
                }
            }
        });
    }
}

/// Reads the score of `m` in each key in turn: pipelined on even rounds, one by one on odd ones.
fn scores(client: &mut Client, keys: &[&str], round: usize) -> Vec<i64> {
    let reads: Vec<_> = keys.iter().map(|key| format!("ZSCORE {key} m")).collect();
    let replies = if round.is_multiple_of(2) {
        client.pipeline(&reads)
    } else {
        reads.iter().map(|read| client.call(read)).collect()
    };
    replies.iter().map(Reply::number).collect()
}

fn increments() -> [String; 4] {
    KEYS.map(|key| format!("ZINCRBY {key} 1 m"))
}

/// For keys that only ever grow together: a later read can never show less.
fn check_never_goes_back(client: &mut Client, round: usize) {
    let seen = scores(
        client,
        &["a", "b", "c", "d", "c", "b", "a", "d"].repeat(4),
        round,
    );
    assert!(seen.is_sorted(), "{seen:?}");
}

#[test]
fn reader_of_one_key_then_another_never_sees_half_a_transaction() {
    let transaction = [&["MULTI".into()], &increments()[..], &["EXEC".into()]].concat();
    race(
        |_| {},
        |client, _| client.apply(transaction.iter().cycle().take(48)),
        check_never_goes_back,
    );
}

#[test]
fn pipeline_takes_effect_in_order_across_shards() {
    race(
        |_| {},
        |client, _| client.apply(increments().iter().cycle().take(32)),
        |client, round| {
            // Written from a to d, so an earlier key is never behind a later one.
            for seen in scores(client, &["d", "c", "b", "a"].repeat(8), round).chunks(4) {
                assert!(seen.is_sorted(), "{seen:?}");
            }
        },
    );
}

#[test]
fn read_of_several_keys_sees_one_instant() {
    race(
        |_| {},
        |client, n| client.apply([format!("MSET a {n} b {n} c {n} d {n}")]),
        |client, _| {
            let mut replies = client.pipeline(&["MGET d a c b"; 16]);
            replies.push(client.transaction(&KEYS.map(|key| format!("GET {key}"))));
            for reply in replies {
                assert!(reply.items().windows(2).all(|w| w[0] == w[1]), "{reply}");
            }
        },
    );
}

#[test]
fn keys_with_one_deadline_expire_at_one_instant() {
    race(
        |_| {},
        |client, _| {
            let replies = client.transaction(&KEYS.map(|key| format!("SET {key} 1 PX 1")));
            replies.check("[OK OK OK OK]");
            while client.call("EXISTS a").int() == 1 {}
        },
        |client, _| {
            for reply in client.pipeline(&["EXISTS a b c d", "EXISTS d c b a"].repeat(16)) {
                assert!([0, 4].contains(&reply.int()), "{reply}");
            }
        },
    );
}

#[test]
fn moving_member_is_always_in_exactly_one_set() {
    let moves = ["SMOVE a b x", "SMOVE b c x", "RENAME c d", "SMOVE d a x"];
    race(
        |client| client.check("SADD a x", "1"),
        |client, _| client.apply(moves.repeat(4)),
        |client, _| {
            let reads = ["EXISTS a b c d", "ZUNION 4 d c b a WITHSCORES", "DBSIZE"];
            for replies in client.pipeline(&reads.repeat(4)).chunks(3) {
                Reply::Array(replies.to_vec()).check("[1 ['x' '1'] 1]");
            }
            assert_eq!(client.call("KEYS *").items().len(), 1);
        },
    );
}

#[test]
fn store_of_large_sets_sees_its_sources_at_one_instant() {
    race(
        |client| {
            client.fill_sorted_set("a", 0..5000);
            client.fill_sorted_set("b", 0..5000);
        },
        |client, _| drop(client.transaction(&["ZINCRBY a 1 m0", "ZINCRBY b -1 m0"])),
        |client, _| {
            let lines = ["ZUNIONSTORE c 2 a b", "ZSCORE c m0", "ZCARD c"];
            Reply::Array(client.pipeline(&lines)).check("[5000 '0' 5000]");
        },
    );
}

#[test]
fn store_onto_its_own_source_loses_no_concurrent_write() {
    race(
        |client| client.fill_sorted_set("a", 0..5000),
        |client, n| client.check("ZINCRBY a 1 m0", &format!("'{n}'")),
        |client, _| client.check("ZUNIONSTORE a 2 a none", "5000"),
    );
}

#[test]
fn acknowledged_write_is_seen_by_every_later_read() {
    let acknowledged = AtomicI64::new(0);
    race(
        |_| acknowledged.store(0, Ordering::SeqCst),
        |client, n| {
            client.apply(increments());
            acknowledged.store(n, Ordering::SeqCst);
        },
        |client, round| {
            let floor = acknowledged.load(Ordering::SeqCst);
            let seen = scores(client, &KEYS, round);
            assert!(seen.iter().all(|&n| n >= floor), "{seen:?} after {floor}");
        },
    );
}

#[test]
fn acknowledged_write_is_seen_while_its_shard_has_much_to_publish() {
    let server = Setup::new().start();
    let mut writer = server.client();
    // A reader that has missed waits in the queue, so it takes many to meet every moment.
    let mut readers: Vec<_> = (0..32).map(|_| server.client()).collect();
    for elsewhere in ["", "b 0"] {
        let padding: String = (0..1000).map(|n| format!(" {{a}}{n} 0")).collect();
        for round in 1..=30 {
            writer.apply([format!("MSET a {round} {elsewhere} {padding}")]);
            for reader in &mut readers {
                reader.send("GET a");
                // This spreads the reads over the shard's turn. Nothing is awaited.
                std::thread::sleep(Duration::from_micros(round as u64 * 4));
            }
            for reader in &mut readers {
                assert_eq!(reader.read().number(), round);
            }
        }
    }
}

#[test]
fn key_that_is_seldom_read_shows_its_last_write() {
    let server = Setup::new().start();
    let (mut client, mut count) = (server.client(), 0);
    for writes in [1, 1, 100, 1, 100] {
        (0..writes).for_each(|_| client.apply(["INCR a"]));
        count += writes;
        assert_eq!(client.call("GET a").number(), count);
    }
}

/// Each long job of `write` adds to `a` and to `twin`, which may be the same key.
fn check_write_is_seen_after_one_that_followed_it(write: &[&str], twin: &str) {
    let server = Setup::new().start();
    let (start, mut writer) = (Instant::now(), server.client());
    let mut followers: Vec<_> = (0..5).map(|_| server.client()).collect();
    let count = followers.len();
    for round in (0..).take_while(|&round| round < 20 || start.elapsed() < RACE) {
        let [follower, reader] = followers
            .get_disjoint_mut([round % count, (round + 1) % count])
            .unwrap();
        let before = scores(reader, &["b", twin], 1)[0];
        writer.send_all(&write.repeat(256 / write.len()));
        follower.send_all(&["ZINCRBY c 1 m", "ZSCORE a m", "ZINCRBY b 1 m"]);
        while scores(reader, &["b"], 1) == [before] {}
        let seen = scores(reader, &[twin], 1)[0];
        let followed = [(); 3].map(|()| follower.read())[1].number();
        assert!(seen >= followed, "{seen} after {followed}");
        (0..256).for_each(|_| drop(writer.read()));
    }
}

#[test]
fn write_is_seen_once_a_write_that_followed_it_on_another_shard_is() {
    check_write_is_seen_after_one_that_followed_it(&["ZINCRBY a 1 m"], "a");
    let twins = ["ZINCRBY {a}twin 1 m", "ZINCRBY a 1 m"];
    check_write_is_seen_after_one_that_followed_it(&twins, "{a}twin");
}

#[test]
fn read_of_many_keys_sees_one_instant_from_its_first_to_its_last() {
    let read = format!("MGET a {} {{a}}twin", "c ".repeat(60));
    race(
        |_| {},
        |client, n| {
            client.apply([format!("MSET a {n} {{a}}twin {n}")]);
            // Leaves the keys in the open for a moment, so that a read can begin.
            client.apply(["PING"]);
        },
        |client, _| {
            for reply in client.pipeline(&[&read; 16]) {
                assert_eq!(reply.items().first(), reply.items().last());
            }
        },
    );
}

#[test]
fn flush_empties_all_shards_at_one_instant() {
    race(
        |_| {},
        |client, _| client.apply(["MSET a 1 b 1 c 1 d 1", "FLUSHALL"]),
        |client, _| {
            for reply in client.pipeline(&["EXISTS a b c d", "DBSIZE"].repeat(4)) {
                assert!([0, 4].contains(&reply.int()), "{reply}");
            }
        },
    );
}
