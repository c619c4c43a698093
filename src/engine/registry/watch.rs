//! WATCH: a count of changes for each watched key, which EXEC holds against the one that WATCH saw.
//!
//! A write costs the same however many watch its key. An aborted change does not count.

use std::collections::VecDeque;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use parking_lot::Mutex;

use super::key_filter::KeyFilter;
use crate::engine::commit::{Commit, Outcome};
use crate::keyspace::{Key, OwnedKey};

#[derive(Default)]
struct Watched {
    watchers: usize,
    committed_changes: u64,
    /// Later changes. Whoever holds the key depends on these, and runs again if one fails after all.
    recent: VecDeque<Arc<Commit>>,
}

impl Watched {
    fn changes(&self) -> u64 {
        self.committed_changes
            + self
                .recent
                .iter()
                .filter(|commit| !commit.is_aborted())
                .count() as u64
    }
}

#[derive(Default)]
pub struct Watches {
    keys: DashMap<OwnedKey, Watched, foldhash::fast::RandomState>,
    filter: KeyFilter,
}

impl Watches {
    pub fn key_count(&self) -> u64 {
        self.filter.count().into()
    }

    pub fn keys(&self) -> Vec<OwnedKey> {
        self.keys.iter().map(|entry| entry.key().clone()).collect()
    }

    #[inline]
    pub fn note_change(&self, key: &OwnedKey, commit: &Arc<Commit>) {
        if self.filter.may_contain(key.key().hash)
            && let Some(mut watched) = self.keys.get_mut(key)
        {
            while let Some(decided) = watched
                .recent
                .pop_front_if(|commit| commit.outcome() != Outcome::Pending)
            {
                watched.committed_changes += u64::from(decided.outcome() == Outcome::Committed);
            }
            watched.recent.push_back(commit.clone());
        }
    }
}

/// The key's count of changes when WATCH ran, and the commit of that.
type Start = (u64, Arc<Commit>);

/// What one connection watches. Dropping it ends the watch.
pub struct Watch {
    registry: Arc<Watches>,
    keys: Mutex<foldhash::HashMap<OwnedKey, Option<Start>>>,
}

impl Watch {
    pub fn new(registry: Arc<Watches>) -> Arc<Self> {
        Arc::new(Self {
            registry,
            keys: Mutex::default(),
        })
    }

    /// Notes a key for EXEC to hold, before its WATCH has run. Returns whether it is new.
    pub fn add(&self, key: Key<'_>) -> bool {
        let mut keys = self.keys.lock();
        let before = keys.len();
        keys.entry(key.owned()).or_default();
        keys.len() > before
    }

    pub fn each_key(&self, visit: impl FnMut(Key<'_>)) {
        self.keys.lock().keys().map(OwnedKey::key).for_each(visit);
    }

    /// Starts to count. The caller holds the key.
    pub fn start(&self, key: Key<'_>, commit: &Arc<Commit>) {
        let mut keys = self.keys.lock();
        let start = keys.entry(key.owned()).or_default();
        if start
            .as_ref()
            .is_some_and(|(_, earlier)| !earlier.is_aborted())
        {
            return;
        }
        let watched = self.registry.keys.entry(key.owned());
        if matches!(watched, Entry::Vacant(_)) {
            self.registry.filter.add(key.hash);
        }
        let mut watched = watched.or_default();
        watched.watchers += usize::from(start.is_none());
        *start = Some((watched.changes(), commit.clone()));
    }

    /// The caller holds all the keys.
    pub fn has_changed(&self) -> bool {
        self.keys.lock().iter().any(|(key, start)| {
            let changes = self.registry.keys.get(key).map(|watched| watched.changes());
            start
                .as_ref()
                .is_some_and(|&(seen, _)| changes != Some(seen))
        })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let started = self
            .keys
            .get_mut()
            .drain()
            .filter(|(_, start)| start.is_some());
        for (key, _) in started {
            if let Entry::Occupied(mut watched) = self.registry.keys.entry(key) {
                watched.get_mut().watchers -= 1;
                if watched.get().watchers == 0 {
                    self.registry
                        .filter
                        .remove(watched.remove_entry().0.key().hash);
                }
            }
        }
    }
}
