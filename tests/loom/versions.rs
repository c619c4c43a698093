//! One shard publishes and withdraws versions beside a reader.

use std::sync::atomic::Ordering::SeqCst;

use loom::thread;

use crate::published::MAX_UNREAD_VERSIONS;
use crate::sync::{Arc, AtomicU64};
use crate::{Key, Shard, check_outcomes};

const KEY: Key = 0;

/// Runs `write` beside a client that notes the last reply sent, and then reads the key.
fn reply_then_read(
    shard: Shard,
    write: impl FnOnce(&Shard, &AtomicU64) + Send + 'static,
) -> (u64, Option<u32>) {
    let replied = Arc::new(AtomicU64::new(0));
    let (owner, replies) = (shard.clone(), replied.clone());
    let writer = thread::spawn(move || write(&owner, &replies));
    let seen = (replied.load(SeqCst), shard.read(KEY));
    writer.join().unwrap();
    seen
}

#[test]
fn key_that_is_read_stays_published_and_shows_every_acknowledged_write() {
    let expected = (0..=2).flat_map(|read| (0..=read).map(move |reply| (reply.into(), Some(read))));
    check_outcomes(expected, || {
        reply_then_read(Shard::with(&[KEY]), |shard, replied| {
            for value in 1..=2 {
                shard.write(&[KEY], value);
                replied.store(value.into(), SeqCst);
            }
        })
    });
}

#[test]
fn key_that_is_being_published_is_missed_or_current() {
    let expected = [(0, None), (0, Some(1)), (0, Some(2)), (2, Some(2))];
    check_outcomes(expected, || {
        reply_then_read(Shard::with(&[]), |shard, replied| {
            assert!(shard.0.offer(&KEY, || 1));
            shard.write(&[KEY], 2);
            replied.store(2, SeqCst);
        })
    });
}

#[test]
fn withdrawn_version_is_not_read_after_the_write_that_withdrew_it() {
    let before = [(0, Some(0)), (0, None), (0, Some(1))];
    check_outcomes(before.into_iter().chain([(1, None), (1, Some(1))]), || {
        let shard = Shard::with(&[KEY]);
        (1..MAX_UNREAD_VERSIONS).for_each(|_| shard.write(&[KEY], 0));
        reply_then_read(shard, |shard, replied| {
            shard.write(&[KEY], 1);
            replied.store(1, SeqCst);
            shard.0.offer(&KEY, || 1);
        })
    });
}

#[test]
fn reader_of_an_evicted_key_does_not_get_the_key_that_took_its_place() {
    check_outcomes([(0, Some(0)), (0, None), (1, None)], || {
        let shard = Shard::with(&[KEY, 2, 4, 6, 8, 10]);
        reply_then_read(shard, |shard, replied| {
            assert!(shard.0.offer(&12, || 99));
            // Another key goes instead if the reader has just been here.
            replied.store(shard.read(KEY).is_none().into(), SeqCst);
        })
    });
}
