//! What a shard has published, for any thread to read without a lock.

use std::sync::Arc;

use super::intents::{Intents, Target};
use crate::keyspace::table::{RowRef, TableReader};
use crate::keyspace::{DATABASES, Key};
use crate::sync::Guard;

pub struct Versions {
    pub intents: Intents,
    pub tables: [TableReader; DATABASES],
}

/// A key's row, or its absence, at some instant.
#[derive(Clone, Copy)]
pub struct Seen<'g> {
    pub row: Option<RowRef<'g>>,
    removals: u32,
}

impl Versions {
    pub fn new(stripes: usize) -> Self {
        Self {
            intents: Intents::new(stripes),
            tables: Default::default(),
        }
    }

    #[inline]
    pub fn table(&self, key: Key<'_>) -> &TableReader {
        &self.tables[usize::from(key.db)]
    }

    /// The key's row or its absence, unless it has an intent.
    #[inline]
    pub fn read<'g>(&self, key: Key<'_>, guard: &'g Guard) -> Option<Option<RowRef<'g>>> {
        // The check comes first: a row loaded before it could be one that a change, since
        // published, has replaced along with another key.
        (!self.intents.cover(key.hash)).then(|| self.table(key).get(key, guard))
    }

    /// [`Self::read`], for a reader who will ask whether it [`Self::is_still`] so.
    #[inline]
    pub fn see<'g>(&self, key: Key<'_>, guard: &'g Guard) -> Option<Seen<'g>> {
        let removals = self.intents.removals(key.hash);
        self.read(key, guard).map(|row| Seen { row, removals })
    }

    /// Whether the key has stayed as it was seen. Under the guard no row's address is used again.
    #[inline]
    pub fn is_still(&self, key: Key<'_>, seen: Seen<'_>, guard: &Guard) -> bool {
        self.read(key, guard).is_some_and(|row| {
            row.map(RowRef::address) == seen.row.map(RowRef::address)
                && (row.is_some() || self.intents.removals(key.hash) == seen.removals)
        })
    }
}

/// Intents that last until this is dropped.
pub struct IntentGuard {
    versions: Arc<Versions>,
    targets: Vec<Target>,
}

impl IntentGuard {
    pub fn new(versions: &Arc<Versions>, targets: impl IntoIterator<Item = Target>) -> Self {
        let mut guard = Self {
            versions: versions.clone(),
            targets: Vec::new(),
        };
        targets.into_iter().for_each(|target| guard.add(target));
        guard
    }

    pub fn add(&mut self, target: Target) {
        self.versions.intents.add(target);
        self.targets.push(target);
    }
}

impl Drop for IntentGuard {
    fn drop(&mut self) {
        (self.targets.iter()).for_each(|&target| self.versions.intents.remove(target));
    }
}

/// The rows of several keys as they all were at one instant. It reads them all and then reads
/// them again, and calls `between` at that instant.
pub fn read_together<'k, 'g>(
    keys: impl Iterator<Item = (&'k Versions, Key<'k>)> + Clone,
    guard: &'g Guard,
    seen: &mut Vec<Seen<'g>>,
    between: impl FnOnce(&[Seen<'g>]) -> bool,
) -> bool {
    seen.clear();
    for (versions, key) in keys.clone() {
        let Some(own) = versions.see(key, guard) else {
            return false;
        };
        seen.push(own);
    }
    between(seen)
        && keys
            .zip(&*seen)
            .all(|((versions, key), &own)| versions.is_still(key, own, guard))
}
