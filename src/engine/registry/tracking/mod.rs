//! CLIENT TRACKING: tells clients when keys in their caches have changed.
//!
//! What a connection is told while its batch runs goes out after that batch's replies. So a client
//! never hears of a change and then gets the value from before it.

pub mod table;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use foldhash::HashMap;
use parking_lot::RwLock;

use crate::keyspace::{Garbage, Key, OwnedKey};
use table::TrackedKeys;

const STRIPES: usize = 256;

pub trait Cache: Send + Sync {
    /// `None` stands for all keys.
    fn invalidate(&self, names: Option<&[&[u8]]>);
}

pub struct Tracker {
    pub cache: Arc<dyn Cache>,
    pub hears_own_writes: bool,
    /// With any, it hears of every key that starts with one, and of no other.
    pub prefixes: Vec<Box<[u8]>>,
}

#[derive(Default)]
struct Trackers {
    by_id: HashMap<u64, Tracker>,
    /// By their lengths, and then by themselves.
    prefixes: BTreeMap<usize, HashMap<Box<[u8]>, Vec<u64>>>,
}

impl Trackers {
    fn tell(&self, id: u64, names: &[&[u8]]) {
        self.by_id
            .get(&id)
            .inspect(|tracker| tracker.cache.invalidate(Some(names)));
    }

    fn remove(&mut self, id: u64) {
        for prefix in self
            .by_id
            .remove(&id)
            .into_iter()
            .flat_map(|old| old.prefixes)
        {
            let alike = self.prefixes.entry(prefix.len()).or_default();
            let ids = alike.entry(prefix.clone()).or_default();
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                alike.remove(&prefix);
            }
        }
        self.prefixes.retain(|_, alike| !alike.is_empty());
    }

    fn broadcast(&self, keys: &[OwnedKey], deaf: Option<u64>) {
        let mut news = HashMap::<u64, Vec<&[u8]>>::default();
        for name in keys.iter().map(|key| key.key().name) {
            let groups = self
                .prefixes
                .range(..=name.len())
                .filter_map(|(&len, alike)| alike.get(&name[..len]));
            for &id in groups.flatten().filter(|&&id| Some(id) != deaf) {
                news.entry(id).or_default().push(name);
            }
        }
        for (id, mut names) in news {
            names.sort_unstable();
            names.dedup();
            self.tell(id, &names);
        }
    }
}

pub struct Tracking {
    count: AtomicUsize,
    trackers: RwLock<Trackers>,
    pub keys: TrackedKeys,
}

impl Default for Tracking {
    fn default() -> Self {
        Self {
            count: AtomicUsize::new(0),
            trackers: RwLock::default(),
            keys: TrackedKeys::new(STRIPES),
        }
    }
}

impl Tracking {
    #[inline]
    pub fn client_count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn prefix_count(&self) -> usize {
        self.trackers
            .read()
            .prefixes
            .values()
            .map(HashMap::len)
            .sum()
    }

    /// Starts, changes or ends a client's tracking. Returns the table once nobody needs it.
    pub fn set(&self, id: u64, tracker: Option<Tracker>) -> Option<Garbage> {
        let mut trackers = self.trackers.write();
        trackers.remove(id);
        if let Some(tracker) = tracker {
            for prefix in &tracker.prefixes {
                let alike = trackers.prefixes.entry(prefix.len()).or_default();
                alike.entry(prefix.clone()).or_default().push(id);
            }
            trackers.by_id.insert(id, tracker);
        }
        self.count.store(trackers.by_id.len(), SeqCst);
        (trackers.by_id.is_empty() && self.keys.count() > 0)
            .then(|| Box::new(self.keys.clear()) as Garbage)
    }

    /// Call before the keys are read. Beyond `max_keys`, unless that is 0, others are invalidated.
    pub fn note_reads<'k>(&self, id: u64, keys: impl Iterator<Item = Key<'k>>, max_keys: usize) {
        let trackers = self.trackers.read();
        let mut allowance = 100;
        for key in keys {
            self.keys
                .enter(key, id, |other| trackers.by_id.contains_key(&other));
            allowance += 1;
        }
        let evictions = (0..allowance).take_while(|_| max_keys > 0 && self.keys.count() > max_keys);
        for (name, readers) in evictions.map_while(|_| self.keys.evict()) {
            readers
                .into_iter()
                .for_each(|id| trackers.tell(id, &[&name]));
        }
    }

    /// Call once the changes are published. `writer` is the client that has made them all, and
    /// `reader` the one that may have read them since.
    pub fn invalidate(&self, keys: &[OwnedKey], writer: Option<u64>, reader: Option<u64>) {
        let trackers = self.trackers.read();
        let deaf = writer.filter(|id| {
            trackers
                .by_id
                .get(id)
                .is_some_and(|own| !own.hears_own_writes)
        });
        for key in keys.iter().map(OwnedKey::key) {
            // One that is not told stays, as it may have read the key again since its write.
            let readers = self.keys.take(key, deaf).unwrap_or_default();
            if let Some(id) = reader.filter(|id| readers.contains(id)) {
                self.keys.enter(key, id, |_| true);
            }
            readers
                .into_iter()
                .for_each(|id| trackers.tell(id, &[key.name]));
        }
        if !trackers.prefixes.is_empty() {
            trackers.broadcast(keys, deaf);
        }
    }

    pub fn tell(&self, id: u64, name: &[u8]) {
        self.trackers.read().tell(id, &[name]);
    }

    /// Returns the table's contents.
    pub fn invalidate_all(&self) -> Garbage {
        let forgotten = Box::new(self.keys.clear());
        self.trackers
            .read()
            .by_id
            .values()
            .for_each(|tracker| tracker.cache.invalidate(None));
        forgotten
    }
}
