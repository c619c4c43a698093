//! Shards' keys in the hands of one thread: while they load, or as a copy that a job or a save has.

use std::borrow::Cow;

use typed_arena::Arena;

use super::table::{Row, RowRef, Table};
use super::{
    DATABASES, Db, Entry, Extent, Journal, Key, Listing, Lookup, Store, UnixMs, Value, View,
    shard_of,
};
use crate::collections::Loads;

/// One shard's share of the keyspace. A clone shares the tables' segments.
#[derive(Clone, Default)]
pub struct Partition(pub Box<[Table; DATABASES]>);

impl Partition {
    #[inline]
    pub fn database(&self, db: Db) -> &Table {
        &self.0[usize::from(db)]
    }

    /// Replaces or removes a key, and returns its old row.
    #[inline]
    pub fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Row> {
        self.0[usize::from(key.db)].put(key, entry.map(|entry| Row::new(key.name, entry)))
    }
}

/// The whole keyspace.
pub struct Partitions {
    /// In shard order.
    pub shards: Vec<Partition>,
    /// Entries that a lookup has had to unpack. They go before the next command or change.
    unpacked: Arena<Entry>,
    /// The packed entry that is being edited, and its key's hash.
    edited: Option<(u64, Entry)>,
}

impl From<Vec<Partition>> for Partitions {
    fn from(shards: Vec<Partition>) -> Self {
        Self {
            shards,
            unpacked: Arena::new(),
            edited: None,
        }
    }
}

impl Partitions {
    pub fn new(shards: usize) -> Self {
        vec![Partition::default(); shards].into()
    }

    /// Removes all that has expired, as after a load, and returns the effects of that.
    pub fn reap_all(&mut self, now: UnixMs) -> Vec<u8> {
        let (mut journal, mut due, mut effects) = (Journal::default(), Vec::new(), Vec::new());
        journal.is_logged = true;
        for shard in 0..self.shards.len() {
            for db in 0..DATABASES as Db {
                while self.shards[shard].0[usize::from(db)].collect_due(db, now, now + 1, &mut due)
                {
                    let mut view = View {
                        store: self,
                        journal: &mut journal,
                        db,
                        now,
                    };
                    due.drain(..).for_each(|key| _ = view.reap(key.key().name));
                    effects.extend_from_slice(journal.effects());
                    journal.clear(drop);
                }
            }
        }
        effects
    }

    #[inline]
    pub fn row(&self, key: Key<'_>) -> Option<RowRef<'_>> {
        self.shards[shard_of(key.name, self.shards.len())]
            .database(key.db)
            .get(key)
    }

    #[inline]
    pub fn drop_unpacked(&mut self) {
        if self.unpacked.len() > 0 {
            self.unpacked = Arena::new();
        }
    }

    #[inline]
    fn table_mut(&mut self, key: Key<'_>) -> &mut Table {
        self.drop_unpacked();
        let shard = shard_of(key.name, self.shards.len());
        &mut self.shards[shard].0[usize::from(key.db)]
    }
}

impl Lookup for Partitions {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        Some(match self.row(key)?.entry() {
            Cow::Borrowed(entry) => entry,
            Cow::Owned(entry) => self.unpacked.alloc(entry),
        })
    }

    fn expect(&self, key: Key<'_>) -> Option<&Entry> {
        let row = self.row(key)?;
        let loads = &mut Loads::default();
        row.expect_rest(loads);
        loads.start();
        match (!row.is_packed()).then(|| row.entry())? {
            Cow::Borrowed(entry) => Some(entry),
            Cow::Owned(_) => None,
        }
    }

    fn shard_count(&self) -> usize {
        self.shards.len()
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, now: UnixMs) -> Option<Cow<'_, Listing>> {
        let table = self.shards.get(shard)?.database(db);
        let (rows, mut listing) = Listing::start(table, extent);
        rows.iter()
            .for_each(|row| listing.add(row.name(), &row.entry(), now));
        Some(Cow::Owned(listing))
    }
}

impl Store for Partitions {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        let packed = self.table_mut(key).get(key).filter(|row| row.is_packed());
        self.edited = packed.map(|row| (key.hash, row.entry().into_owned()));
        if self.edited.is_some() {
            return self.edited.as_mut().map(|(_, entry)| &mut entry.value);
        }
        Some(&mut self.table_mut(key).entry_mut(key)?.value)
    }

    fn note_edit(&mut self, key: Key<'_>) {
        match self.edited.take() {
            Some((hash, entry)) => {
                assert_eq!(hash, key.hash, "an edit is noted before the next begins");
                self.table_mut(key)
                    .put(key, Some(Row::new(key.name, entry)));
            }
            None => self.table_mut(key).note_edit(key),
        }
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let row = entry.map(|entry| Row::new(key.name, entry));
        let old = self.table_mut(key).put(key, row)?;
        Some(old.borrow().entry().into_owned())
    }

    fn swap_database(&mut self, db: Db, shares: &mut [Table]) {
        for (partition, share) in self.shards.iter_mut().zip(shares) {
            std::mem::swap(&mut partition.0[usize::from(db)], share);
        }
    }
}
