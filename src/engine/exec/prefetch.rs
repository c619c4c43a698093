//! Starts loading what the next few commands will read, so that their cache misses overlap: first
//! all their buckets, then all their rows, and then what they want of each value.

use std::borrow::Cow;

use arrayvec::ArrayVec;

use crate::collections::{Loads, WINDOW};
use crate::command::Prefetcher;
use crate::engine::txn::{Batch, Command, KeyUse, Step};
use crate::keyspace::table::{Buckets, RowRef, position};
use crate::keyspace::{Entry, Key};

const MAX_KEYS: usize = 2 * WINDOW;

/// `find` gives where a key's row is. `entry` gives what is likely its entry, given its likely row.
#[inline]
pub fn prefetch<'b, 'e>(
    steps: impl Iterator<Item = (&'b Batch, Step<'b>)>,
    find: impl Fn(&KeyUse, Key<'_>) -> Option<Buckets<'e>>,
    entry: impl Fn(Key<'_>, Option<RowRef<'e>>) -> Option<Cow<'e, Entry>>,
) {
    let mut keys = ArrayVec::<(Key<'_>, &KeyUse), MAX_KEYS>::new();
    // With the index of a key, and whether that is the command's first.
    let mut uses = ArrayVec::<(Command<'_>, usize, bool), MAX_KEYS>::new();
    for (batch, step) in steps.take(WINDOW) {
        for (nth, used) in step.keys.iter().take(uses.remaining_capacity()).enumerate() {
            if keys.last().is_none_or(|(last, _)| last.hash != used.hash) {
                keys.push((batch.key(used), used));
            }
            uses.push((batch.commands.get(step.command), keys.len() - 1, nth == 0));
        }
    }
    let loads = &mut Loads::default();
    let places = keys
        .iter()
        .map(|&(key, used)| (find(used, key), position(key)));
    let places: ArrayVec<_, MAX_KEYS> = places.collect();
    for &(buckets, hash) in &places {
        buckets.inspect(|buckets| buckets.expect(loads, hash));
    }
    loads.start();
    let rows = places
        .iter()
        .map(|&(buckets, hash)| buckets?.first_of(hash));
    let rows: ArrayVec<_, MAX_KEYS> = rows.collect();
    rows.iter()
        .flatten()
        .for_each(|row| row.expect_start(loads));
    loads.start();
    rows.iter().flatten().for_each(|row| row.expect_rest(loads));
    loads.start();
    let entries = (keys.iter().zip(&rows))
        .map(|((key, _), row)| entry(*key, row.filter(|row| !row.is_packed())));
    let entries: ArrayVec<_, MAX_KEYS> = entries.collect();
    if entries.iter().all(Option::is_none) {
        return;
    }
    let values = || entries.iter().flatten().map(|entry| &entry.value);
    values().for_each(|value| value.expect_start(loads));
    loads.start();
    values().for_each(|value| value.expect_roots(loads));
    loads.start();
    let mut prefetcher = Prefetcher::default();
    for &(Command { spec, args, .. }, key, is_first) in &uses {
        if let Some(entry) = &entries[key] {
            let wanted = if is_first {
                spec.prefetch
            } else {
                crate::command::Prefetch::Nothing
            };
            prefetcher.expect(wanted, &entry.value, args);
        }
    }
    prefetcher.finish();
}
