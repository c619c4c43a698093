//! What shards have lent, as a place to run commands.

use std::borrow::Cow;
use std::cell::Cell;

use super::share::{Content, KeyIndex, LentKey, Share};
use crate::command::Access;
use crate::engine::Engine;
use crate::engine::commit::shard_set::ShardSet;
use crate::engine::exec::{JobStore, prefetch};
use crate::engine::reach::Whereabouts;
use crate::engine::txn::{Batch, Step};
use crate::keyspace::{
    Db, Entry, Extent, Key, Listing, Lookup, Partitions, Store, Table, UnixMs, Value,
};
use crate::sync::pin;

/// Keys or listings.
pub struct GatheredStore<'a> {
    engine: &'a Engine,
    index: Option<std::sync::Arc<KeyIndex>>,
    shards: ShardSet,
    shares: &'a mut [Share],
    takes_copies: bool,
    has_strayed: Cell<bool>,
    /// The hashes and places of the last two keys, which a command asks for again and again.
    recent: Cell<[(u64, usize, usize); 2]>,
}

impl<'a> GatheredStore<'a> {
    pub fn new(engine: &'a Engine, shares: &'a mut [Share], takes_copies: bool) -> Self {
        Self {
            engine,
            index: match &shares[0].content {
                Content::Keys(index, _) | Content::Fence(index, _) => Some(index.clone()),
                Content::Listing(..) | Content::Copy(..) | Content::Everything(_) => None,
            },
            shards: shares.iter().map(|share| share.shard).collect(),
            shares,
            takes_copies,
            has_strayed: Cell::new(false),
            recent: Cell::default(),
        }
    }

    #[inline]
    fn place(&self, key: Key<'_>) -> Option<(usize, usize)> {
        let recent = self.recent.get();
        let is_it = |&&(hash, share, place): &&(u64, usize, usize)| {
            hash == key.hash && self.shares[share].key(place) == Some(key)
        };
        if let Some(&(_, share, place)) = recent.iter().find(is_it) {
            return Some((share, place));
        }
        let Some((shard, place)) = self.index.as_ref().and_then(|index| index.find(key)) else {
            self.has_strayed.set(true);
            return None;
        };
        let share = self.shards.rank(shard);
        self.recent.set([(key.hash, share, place), recent[0]]);
        Some((share, place))
    }

    #[inline]
    fn lent(
        &self,
        key: Key<'_>,
        (share, place): (usize, usize),
    ) -> Option<(&LentKey, &Option<Entry>)> {
        let Share {
            shard,
            content: Content::Keys(_, keys) | Content::Fence(_, keys),
            ..
        } = &self.shares[share]
        else {
            return None;
        };
        let from_table = || {
            let table = self.engine.shards[*shard].versions.table(key);
            table.get(key, &pin()).map(|row| row.entry().into_owned())
        };
        Some((&keys[place], keys[place].entry.get_or_init(from_table)))
    }

    #[inline]
    fn lent_mut(&mut self, key: Key<'_>) -> Option<&mut LentKey> {
        let (share, place) = self.place(key)?;
        self.lent(key, (share, place))?;
        self.shares[share].keys_mut().get_mut(place)
    }

    /// A key that is about to be changed.
    #[inline]
    fn writable(&mut self, key: Key<'_>) -> Option<&mut LentKey> {
        let is_copy = self.takes_copies;
        let (share, place) = self.place(key)?;
        if is_copy || self.lent(key, (share, place))?.0.access == Access::Shared {
            self.has_strayed.set(true);
            return None;
        }
        self.shares[share].keys_mut().get_mut(place)
    }
}

impl Lookup for GatheredStore<'_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.lent(key, self.place(key)?)?.1.as_ref()
    }

    fn has_strayed(&self) -> bool {
        self.has_strayed.get()
    }

    fn shard_count(&self) -> usize {
        if self.index.is_some() {
            0
        } else {
            self.engine.shards.len()
        }
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, _: UnixMs) -> Option<Cow<'_, Listing>> {
        let share = self.shares.iter().find(|share| share.shard == shard)?;
        match &share.content {
            Content::Listing(own_db, own, listing)
                if *own_db == db && (extent == *own || extent == Extent::Count) =>
            {
                listing.as_ref().map(Cow::Borrowed)
            }
            _ => None,
        }
    }
}

impl Store for GatheredStore<'_> {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.writable(key)?
            .entry
            .get_mut()?
            .as_mut()
            .map(|entry| &mut entry.value)
    }

    fn note_edit(&mut self, key: Key<'_>) {
        if let Some(lent) = self.lent_mut(key) {
            lent.is_changed = true;
        }
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let lent = self.writable(key)?;
        (lent.is_changed, lent.is_replaced) = (true, true);
        std::mem::replace(lent.entry.get_mut()?, entry)
    }

    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        if let Some(lent) = self.writable(key)
            && let Some(Some(entry)) = lent.entry.get_mut()
        {
            entry.set_expiry(expires_at);
            lent.is_changed = true;
        }
    }
}

impl JobStore for GatheredStore<'_> {
    #[inline]
    fn is_live(&self, key: Key<'_>) -> bool {
        let lent = self.place(key).and_then(|place| self.lent(key, place));
        !self.takes_copies && lent.is_some_and(|(lent, _)| lent.access == Access::Exclusive)
    }

    fn locate(&self, key: Key<'_>, _: usize) -> Whereabouts {
        match self.index.as_ref().and_then(|index| index.find(key)) {
            Some(_) => Whereabouts::Held,
            None => Whereabouts::Elsewhere,
        }
    }

    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>) {
        if let Some(lent) = self.lent_mut(key) {
            lent.entry = entry.into();
        }
    }

    fn prefetch<'b>(&self, steps: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {
        prefetch(
            steps,
            |_, _| None,
            |key, _| self.get(key).map(Cow::Borrowed),
        );
    }
}

/// A copy of the whole keyspace.
pub struct Whole<'a> {
    pub partitions: &'a mut Partitions,
    /// Whether the shards are to go on from it.
    pub is_live: bool,
}

impl Lookup for Whole<'_> {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.partitions.get(key)
    }

    fn shard_count(&self) -> usize {
        self.partitions.shard_count()
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, now: UnixMs) -> Option<Cow<'_, Listing>> {
        self.partitions.list(shard, db, extent, now)
    }
}

impl Store for Whole<'_> {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.partitions.value_mut(key)
    }

    fn note_edit(&mut self, key: Key<'_>) {
        self.partitions.note_edit(key);
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        self.partitions.put(key, entry)
    }

    fn swap_database(&mut self, db: Db, shares: &mut [Table]) {
        self.partitions.swap_database(db, shares);
    }
}

impl JobStore for Whole<'_> {
    fn is_live(&self, _: Key<'_>) -> bool {
        self.is_live
    }

    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>) {
        self.partitions.put(key, entry);
    }
}
