//! WATCH: which connections are to hear of a change to which keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dashmap::{DashMap, Entry};
use parking_lot::Mutex;

use super::key_filter::KeyFilter;
use crate::keyspace::{Key, OwnedKey};

type Watchers = foldhash::HashMap<usize, Arc<AtomicBool>>;

#[derive(Default)]
pub struct Watches {
    watchers: DashMap<OwnedKey, Watchers, foldhash::fast::RandomState>,
    filter: KeyFilter,
}

impl Watches {
    pub fn key_count(&self) -> u64 {
        self.filter.count().into()
    }

    pub(super) fn keys(&self) -> Vec<OwnedKey> {
        self.watchers
            .iter()
            .map(|entry| entry.key().clone())
            .collect()
    }

    #[inline]
    pub(super) fn may_have(&self, key: Key<'_>) -> bool {
        self.filter.may_contain(key.hash)
    }

    pub(super) fn note_change(&self, key: &OwnedKey) {
        if let Some(watchers) = self.watchers.get(key) {
            watchers
                .values()
                .for_each(|has_changed| has_changed.store(true, SeqCst));
        }
    }
}

/// What one connection watches. Dropping it ends the watch.
pub struct Watch {
    registry: Arc<Watches>,
    keys: Mutex<foldhash::HashSet<OwnedKey>>,
    has_changed: Arc<AtomicBool>,
}

impl Watch {
    pub fn new(registry: Arc<Watches>) -> Arc<Self> {
        Arc::new(Self {
            registry,
            keys: Mutex::default(),
            has_changed: Arc::default(),
        })
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.has_changed).addr()
    }

    /// Notes a key for EXEC to hold, before its WATCH has run. Returns whether it is new.
    pub fn add(&self, key: Key<'_>) -> bool {
        self.keys.lock().insert(key.owned())
    }

    pub(super) fn each_key(&self, visit: impl FnMut(Key<'_>)) {
        self.keys.lock().iter().map(OwnedKey::key).for_each(visit);
    }

    /// Starts to listen. The caller holds the key, so no change to it is under way.
    pub(super) fn start(&self, key: Key<'_>) {
        let watchers = self.registry.watchers.entry(key.owned());
        if matches!(watchers, Entry::Vacant(_)) {
            self.registry.filter.add(key.hash);
        }
        watchers
            .or_default()
            .insert(self.id(), self.has_changed.clone());
    }

    pub(super) fn has_changed(&self) -> bool {
        self.has_changed.load(SeqCst)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        for key in std::mem::take(self.keys.get_mut()) {
            if let Entry::Occupied(mut watchers) = self.registry.watchers.entry(key) {
                watchers.get_mut().remove(&self.id());
                if watchers.get().is_empty() {
                    self.registry
                        .filter
                        .remove(watchers.remove_entry().0.key().hash);
                }
            }
        }
    }
}
