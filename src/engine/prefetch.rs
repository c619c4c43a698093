//! Starts loading what the next few units will read, so that their cache misses overlap.

use arrayvec::ArrayVec;

use super::Batch;
use super::batch::{Command, Unit};
use crate::collections::WINDOW;
use crate::command::Prefetcher;
use crate::keyspace::{Key, Lookup};

/// Only the first command of a unit counts, and only its first key.
#[inline]
pub(super) fn prefetch<'u>(
    units: impl Iterator<Item = (&'u Batch, &'u Unit)>,
    lookup: &dyn Lookup,
) {
    let mut keys = ArrayVec::<Key<'_>, WINDOW>::new();
    let mut commands = ArrayVec::<(Command<'_>, usize), WINDOW>::new();
    for (batch, unit) in units.take(WINDOW) {
        if let Some(key) = batch.keys_of(unit).first()
            && !unit.commands.is_empty()
        {
            if keys.last().is_none_or(|last| last.hash != key.hash) {
                keys.push(batch.key(key));
            }
            commands.push((batch.commands.get(unit.commands.start), keys.len() - 1));
        }
    }
    if keys.is_empty() {
        return;
    }
    let (entries, mut prefetcher) = (lookup.guess(&keys), Prefetcher::default());
    for &(Command { spec, args, .. }, key) in &commands {
        if let Some(entry) = entries[key] {
            prefetcher.expect(spec.prefetch, &entry.value, args);
        }
    }
    prefetcher.finish();
}
