//! Shards publish versions into their tables beside a lock-free reader.
//!
//! The reader is the thread that is spawned. Loom does not move a reader who has run first behind a
//! writer who loads a slot before storing to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::engine::mvcc::{IntentGuard, Uncommitted, Use, Versions, WriteSetId, read_together};
use crate::keyspace::table::RowRef;
use crate::keyspace::{Entry, Key, Value};
use crate::sync::{AtomicU32, pin};
use crate::{check_outcomes_with, spawn};

const PREEMPTIONS: Option<usize> = Some(3);
/// The value of a key that does not exist.
const MISSING: u64 = 0;
const A: u8 = 0;
const B: u8 = 1;

/// All keys have one place in hash order, so that only their names tell them apart.
fn key(id: u8) -> Key<'static> {
    Key {
        hash: id.into(),
        db: 0,
        name: &b"abcdefgh"[id.into()..][..1],
    }
}

/// A value is kept as the key's deadline.
fn value_of(row: Option<RowRef<'_>>) -> u64 {
    row.map_or(MISSING, |row| row.expires_at().unwrap())
}

/// `None` is a reader who takes the queue.
fn read(versions: &Versions, id: u8) -> Option<u64> {
    versions.read(key(id), &pin()).map(value_of)
}

struct Shard {
    versions: Arc<Versions>,
    uncommitted: Uncommitted,
    latest: WriteSetId,
}

type WriteSet = (WriteSetId, Vec<Use>);

impl Shard {
    /// Each of `keys` is published as 1.
    fn with(keys: &[u8]) -> Self {
        let versions = Arc::new(Versions::new(2));
        let mut shard = Self {
            uncommitted: Uncommitted::new(versions.clone()),
            versions,
            latest: 0,
        };
        shard.write(keys, 1);
        shard
    }

    fn run(&mut self, keys: &[u8], value: u64) -> WriteSet {
        let mut uses = Vec::new();
        self.latest += 1;
        for &id in keys {
            let at = self.uncommitted.check_out(
                key(id),
                self.uncommitted.find(key(id)),
                self.latest,
                &mut uses,
            );
            self.uncommitted[at].entry =
                (value != MISSING).then(|| Entry::new(Value::String([][..].into()), Some(value)));
            self.uncommitted[at].note_change(true);
        }
        (self.latest, uses)
    }

    fn look(&mut self, id: u8) -> WriteSet {
        let mut uses = Vec::new();
        self.latest += 1;
        (self.uncommitted).check_out(
            key(id),
            self.uncommitted.find(key(id)),
            self.latest,
            &mut uses,
        );
        (self.latest, uses)
    }

    fn commit(&mut self, (id, uses): WriteSet) {
        uses.into_iter()
            .for_each(|used| self.uncommitted.release(used, id, true));
        self.uncommitted.publish();
    }

    fn write(&mut self, keys: &[u8], value: u64) {
        let write_set = self.run(keys, value);
        self.commit(write_set);
    }

    /// What a job on several keys does before it votes.
    fn expose(&mut self, id: u8) {
        self.uncommitted
            .expose(self.uncommitted.find(key(id)).unwrap());
    }
}

/// Runs `write` beside a client that notes the last reply sent, and then reads the key `A`.
fn reply_then_read(keys: &[u8], write: fn(&mut Shard, &AtomicU32)) -> (u32, Option<u64>) {
    let (mut shard, replied) = (Shard::with(keys), Arc::new(AtomicU32::new(0)));
    let (versions, replies) = (shard.versions.clone(), replied.clone());
    let reader = spawn(move || (replies.load(SeqCst), read(&versions, A)));
    write(&mut shard, &replied);
    let seen = reader.join().unwrap();
    assert!(shard.versions.intents.is_clear());
    seen
}

#[test]
fn key_is_read_from_its_creation_on_and_shows_every_acknowledged_write() {
    let expected = (0..=2).flat_map(|read| (0..=read).map(move |reply| (reply, Some(read.into()))));
    check_outcomes_with(PREEMPTIONS, expected, || {
        reply_then_read(&[], |shard, replied| {
            for value in 1..=2 {
                shard.write(&[A], value.into());
                replied.store(value, SeqCst);
            }
        })
    });
}

#[test]
fn key_is_found_while_its_segment_is_replaced() {
    check_outcomes_with(
        PREEMPTIONS,
        [(0, Some(1)), (0, Some(2)), (2, Some(2))],
        || {
            reply_then_read(&[A, 2, 3, 4], |shard, replied| {
                shard.write(&[5], 1);
                shard.write(&[A], 2);
                replied.store(2, SeqCst);
            })
        },
    );
}

#[test]
fn reader_of_a_removed_key_does_not_get_the_key_that_took_its_slot() {
    check_outcomes_with(PREEMPTIONS, [(0, Some(1)), (0, Some(MISSING))], || {
        reply_then_read(&[A], |shard, _| {
            shard.write(&[A], MISSING);
            shard.write(&[B], 9);
        })
    });
}

#[test]
fn write_is_read_from_a_checkpoint_while_a_later_one_is_pending() {
    check_outcomes_with(
        PREEMPTIONS,
        [(0, Some(1)), (0, Some(2)), (2, Some(2))],
        || {
            reply_then_read(&[A], |shard, replied| {
                let first = shard.run(&[A], 2);
                shard.uncommitted.turn += 1;
                shard.run(&[A], 3);
                shard.commit(first);
                replied.store(2, SeqCst);
            })
        },
    );
}

#[test]
fn write_without_a_checkpoint_has_an_intent_until_the_later_one_commits() {
    let expected = [
        (0, Some(1)),
        (0, None),
        (0, Some(3)),
        (2, None),
        (2, Some(3)),
    ];
    check_outcomes_with(PREEMPTIONS, expected, || {
        reply_then_read(&[A], |shard, replied| {
            let (first, second) = (shard.run(&[A], 2), shard.run(&[A], 3));
            shard.commit(first);
            replied.store(2, SeqCst);
            shard.commit(second);
        })
    });
}

#[test]
fn write_that_the_coordinator_has_seen_is_not_missed_after_its_job_is_answered() {
    let expected = [
        (0, Some(1)),
        (0, None),
        (0, Some(2)),
        (2, None),
        (2, Some(2)),
    ];
    check_outcomes_with(PREEMPTIONS, expected, || {
        reply_then_read(&[A], |shard, replied| {
            let write = shard.run(&[A], 2);
            shard.expose(A);
            replied.store(2, SeqCst);
            shard.commit(write);
        })
    });
}

/// What a shard does once the commit is in the log.
type Publish = Box<dyn FnOnce(&mut Shard) + Send>;
/// What it does before it votes.
type Prepare = fn(&mut Shard, u8) -> Publish;
type Places = [(Arc<Versions>, u8); 2];

/// Has the shards of `A` and `B` prepare, and then publish side by side.
fn read_beside<T: Send + 'static>(
    prepare: Prepare,
    read: impl FnOnce(&Places) -> T + Send + 'static,
) -> T {
    let shards = [A, B].map(|id| (Shard::with(&[id]), id));
    let places = (shards.each_ref()).map(|(shard, id)| (shard.versions.clone(), *id));
    let reader = spawn(move || read(&places));
    let [(publish_first, mut first), (publish_second, mut second)] =
        shards.map(|(mut shard, id)| (prepare(&mut shard, id), shard));
    let other = spawn(move || {
        publish_second(&mut second);
        second
    });
    publish_first(&mut first);
    let shards = [first, other.join().unwrap()];
    let seen = reader.join().unwrap();
    assert!(shards.iter().all(|shard| shard.versions.intents.is_clear()));
    seen
}

/// A reader may get anything but the new value of one key and then the old value of the other.
fn check_one_key_after_the_other(order: [usize; 2], prepare: Prepare) {
    let expected = [[1, 1], [1, 2], [2, 2]].map(Some).into_iter().chain([None]);
    check_outcomes_with(PREEMPTIONS, expected, move || {
        let [first, second] = read_beside(prepare, move |places| {
            order.map(|at| read(&places[at].0, places[at].1))
        });
        Some([first?, second?])
    });
}

fn write_with_intent(shard: &mut Shard, id: u8) -> Publish {
    let write = shard.run(&[id], 2);
    shard.expose(id);
    Box::new(|shard| shard.commit(write))
}

fn read_both(places: &Places) -> Option<[u64; 2]> {
    let (guard, mut seen) = (pin(), Vec::new());
    let keys = places.iter().map(|(versions, id)| (&**versions, key(*id)));
    read_together(keys, &guard, &mut seen, |_| true)
        .then(|| [0, 1].map(|at| value_of(seen[at].row)))
}

#[test]
fn reader_of_one_key_then_another_never_sees_half_of_a_job_on_two_shards() {
    check_one_key_after_the_other([0, 1], write_with_intent);
    check_one_key_after_the_other([1, 0], write_with_intent);
}

#[test]
fn reader_of_one_key_then_another_never_sees_half_a_flush() {
    check_one_key_after_the_other([0, 1], |shard, id| {
        let intent = IntentGuard::new(&shard.versions, [None]);
        Box::new(move |shard| {
            let mut flushed = Shard::with(&[]);
            flushed.write(&[id], 2);
            shard.uncommitted.tables[0].install((*flushed.uncommitted.tables[0]).clone());
            drop(intent);
        })
    });
}

#[test]
fn keys_read_together_are_both_before_a_job_or_both_after() {
    check_outcomes_with(PREEMPTIONS, [None, Some([1, 1]), Some([2, 2])], || {
        read_beside(write_with_intent, read_both)
    });
}

#[test]
fn key_that_is_missing_twice_is_not_taken_for_missing_in_between() {
    // `B` is 2 only while `A` exists.
    check_outcomes_with(Some(4), [false], || {
        let mut shard = Shard::with(&[B]);
        let versions = shard.versions.clone();
        // With `B` last, only the count of removals can tell.
        let reader = spawn(move || {
            let guard = pin();
            versions.see(key(A), &guard).is_some_and(|first| {
                first.row.is_none()
                    && read(&versions, B) == Some(2)
                    && versions.is_still(key(A), first, &guard)
            })
        });
        shard.write(&[A], 1);
        shard.write(&[B], 2);
        shard.write(&[B], 3);
        shard.write(&[A], MISSING);
        reader.join().unwrap()
    });
}

/// Three jobs in order: a write of `B`, a read of both, and a write of `A`. The read puts the writes
/// in that order, though their shards publish without waiting for each other.
#[test]
fn reader_who_has_seen_the_later_of_two_ordered_writes_sees_the_earlier() {
    check_one_key_after_the_other([0, 1], |shard, id| {
        let earlier = (id == B).then(|| shard.run(&[id], 2));
        let read = shard.look(id);
        shard.expose(id);
        let later = (id == A).then(|| shard.run(&[id], 2));
        Box::new(|shard| {
            (earlier.into_iter().chain([read]).chain(later)).for_each(|job| shard.commit(job))
        })
    });
}

#[test]
fn tracked_reader_who_gets_the_old_value_is_told() {
    // What it has read, and whether it is told.
    check_outcomes_with(PREEMPTIONS, [(1, true), (2, true), (2, false)], || {
        let (mut shard, tracked) = (
            Shard::with(&[A]),
            Arc::new(crate::engine::registry::tracking::table::TrackedKeys::new(
                1,
            )),
        );
        let (versions, table) = (shard.versions.clone(), tracked.clone());
        let reader = spawn(move || {
            table.enter(key(A), 7, |_| true);
            read(&versions, A)
        });
        shard.write(&[A], 2);
        let is_told = tracked.take(key(A), None).is_some();
        (reader.join().unwrap().unwrap(), is_told)
    });
}
