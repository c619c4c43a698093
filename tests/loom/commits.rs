//! A change to several keys, from 0 to 1, beside a snapshot reader.

use loom::thread;

use crate::published::{Mark, read_together};
use crate::{Key, Shard, check_outcomes};

const A: Key = 0;
const B: Key = 1;

/// A key on its shard.
type Place = (Shard, Key);
type Commit = fn(Place, Place);
type Pair = [Option<u32>; 2];

fn on_one_shard() -> [Place; 2] {
    let shard = Shard::with(&[A, B]);
    [(shard.clone(), A), (shard, B)]
}

fn on_two_shards() -> [Place; 2] {
    [(Shard::with(&[A]), A), (Shard::with(&[B]), B)]
}

/// Runs `first` and `second` side by side, as two shards do.
fn on_both(first: Place, second: Place, work: fn(Place)) {
    let other = thread::spawn(move || work(second));
    work(first);
    other.join().unwrap();
}

fn commit_in_one_turn((shard, first): Place, (_, second): Place) {
    shard.write(&[first, second], 1);
}

fn commit_a_loan(first: Place, second: Place) {
    for (shard, key) in [&first, &second] {
        shard.0.hide(*key);
    }
    on_both(first, second, |(shard, key)| {
        shard.write(&[key], 1);
        shard.0.reveal(key);
    });
}

/// As after FLUSHALL. Each key is then missed, and published again.
fn commit_a_loan_of_everything(first: Place, second: Place) {
    for (shard, _) in [&first, &second] {
        shard.0.hide_all();
    }
    on_both(first, second, |(shard, key)| {
        shard.0.withdraw_all();
        shard.0.reveal_all();
        assert!(shard.0.offer(&key, || 1));
    });
}

fn read_beside<T>(places: [Place; 2], commit: Commit, read: impl FnOnce(&[Place; 2]) -> T) -> T {
    let [first, second] = places.clone();
    let writer = thread::spawn(move || commit(first, second));
    let seen = read(&places);
    writer.join().unwrap();
    for (shard, key) in &places {
        assert_eq!(shard.read(*key), Some(1), "left stale or hidden");
        assert!(!shard.0.has_marks());
    }
    seen
}

/// A reader may get anything but the new value of one key and then the old value of the other.
fn check_one_key_after_the_other(places: fn() -> [Place; 2], commit: Commit) {
    for order in [[0, 1], [1, 0]] {
        let expected = [[0, 0], [0, 1], [1, 1]].map(Some);
        check_outcomes(expected.into_iter().chain([None]), move || {
            let [first, second]: Pair = read_beside(places(), commit, |places| {
                order.map(|at| places[at].0.read(places[at].1))
            });
            Some([first?, second?])
        });
    }
}

fn check_keys_together(places: fn() -> [Place; 2], commit: Commit) {
    check_outcomes([vec![], vec![0, 0], vec![1, 1]], move || {
        read_beside(places(), commit, |places| {
            let mut pins = Vec::new();
            let is_pinned = read_together(2, |at| places[at].0.pin(places[at].1), &mut pins);
            assert_eq!(is_pinned, !pins.is_empty());
            pins.iter().map(|pin| pin.value).collect::<Vec<_>>()
        })
    });
}

#[test]
fn reader_of_one_key_then_another_never_sees_half_a_turn() {
    check_one_key_after_the_other(on_one_shard, commit_in_one_turn);
}

#[test]
fn reader_of_one_key_then_another_never_sees_half_a_cross_shard_commit() {
    check_one_key_after_the_other(on_two_shards, commit_a_loan);
}

#[test]
fn reader_of_one_key_then_another_never_sees_half_a_flush() {
    check_one_key_after_the_other(on_two_shards, commit_a_loan_of_everything);
}

#[test]
fn keys_read_together_are_both_before_a_turn_or_both_after() {
    check_keys_together(on_one_shard, commit_in_one_turn);
}

#[test]
fn keys_read_together_are_both_before_a_cross_shard_commit_or_both_after() {
    check_keys_together(on_two_shards, commit_a_loan);
}

/// Three jobs in order: a write of the second key, a read of both, and a write of the first. The
/// read puts the writes in that order, though their shards do not wait for each other.
fn commit_writes_around_a_read(first: Place, second: Place) {
    second.0.0.mark(second.1, Mark::Change);
    for (shard, key) in [&first, &second] {
        shard.0.mark(*key, Mark::Follow);
    }
    on_both(first, second, |(shard, key)| {
        if key == B {
            shard.write(&[key], 1);
            shard.0.unmark(key, Mark::Change);
            shard.0.unmark(key, Mark::Follow);
        } else {
            shard.0.unmark(key, Mark::Follow);
            shard.write(&[key], 1);
        }
    });
}

#[test]
fn reader_who_has_seen_the_later_of_two_ordered_writes_sees_the_earlier() {
    let expected = [[0, 0], [0, 1], [1, 1]].map(Some);
    check_outcomes(expected.into_iter().chain([None]), || {
        let [first, second] = read_beside(on_two_shards(), commit_writes_around_a_read, |places| {
            places.each_ref().map(|(shard, key)| shard.read(*key))
        });
        Some([first?, second?])
    });
}
