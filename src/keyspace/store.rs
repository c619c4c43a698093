//! Where a command's keys are kept while it runs.

use arrayvec::ArrayVec;

use super::{Database, Db, Entry, Journal, Key, Partition, UnixMs, Value, View, shard_of};
use crate::collections::WINDOW;

pub trait Lookup {
    fn get(&self, key: Key<'_>) -> Option<&Entry>;

    /// For each key, what is most likely its entry: good for prefetching and nothing else.
    fn guess(&self, keys: &[Key<'_>]) -> ArrayVec<Option<&Entry>, WINDOW> {
        keys.iter().map(|&key| self.get(key)).collect()
    }

    /// Every shard's keys. Only a command on the whole keyspace is given any.
    fn partitions(&self) -> &[Partition] {
        &[]
    }
}

pub trait Store: Lookup {
    /// After bringing a member's deadline forward through this, call [`Self::set_expiry`].
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value>;

    /// Replaces or removes an entry, and returns the old one.
    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry>;

    /// Sets an existing key's own deadline, and has its timer cover all its deadlines.
    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>);

    /// False if nothing here can expire.
    fn has_deadlines(&self) -> bool {
        true
    }

    /// False if the entry is a version pinned for reading, so changes to it are thrown away.
    fn is_live(&self, _key: Key<'_>) -> bool {
        true
    }

    /// Exchanges a database with `shares`, which has one for each of [`Lookup::partitions`].
    fn swap_database(&mut self, _db: Db, _shares: &mut [Database]) {}
}

/// The whole keyspace, in shard order.
pub struct Partitions {
    pub shards: Vec<Partition>,
    /// False if these are snapshots.
    pub is_live: bool,
}

impl Partitions {
    pub fn new(shards: usize) -> Self {
        Self {
            shards: (0..shards).map(|_| Partition::default()).collect(),
            is_live: true,
        }
    }

    /// Removes all that has expired, as after a load.
    pub fn reap_all(&mut self, now: UnixMs) {
        let mut journal = Journal::default();
        for partition in &mut self.shards {
            while let Some(due) = partition.due_key(now) {
                let key = due.key();
                View {
                    store: partition,
                    journal: &mut journal,
                    db: key.db,
                    now,
                }
                .reap(key.name);
                partition.reset_timer(key, now + 1);
                journal.clear(drop);
            }
        }
    }

    fn owner(&mut self, key: Key<'_>) -> &mut Partition {
        let shard = shard_of(key.name, self.shards.len());
        &mut self.shards[shard]
    }
}

impl Lookup for Partitions {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.shards[shard_of(key.name, self.shards.len())].get(key)
    }

    fn partitions(&self) -> &[Partition] {
        &self.shards
    }
}

impl Store for Partitions {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.owner(key).value_mut(key)
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        self.owner(key).put(key, entry)
    }

    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        self.owner(key).set_expiry(key, expires_at);
    }

    fn is_live(&self, _key: Key<'_>) -> bool {
        self.is_live
    }

    fn swap_database(&mut self, db: Db, shares: &mut [Database]) {
        for (partition, share) in self.shards.iter_mut().zip(shares) {
            partition.swap_database(db, share);
        }
    }
}
