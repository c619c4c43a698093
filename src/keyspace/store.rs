//! Where a command's keys are kept while it runs.

use std::borrow::Cow;

use super::{Db, Entry, Extent, Key, Listing, Table, UnixMs, Usage, Value};

pub trait Lookup {
    fn get(&self, key: Key<'_>) -> Option<&Entry>;

    /// [`Self::get`], for a look ahead. It may pass over an entry that it would have to unpack.
    fn expect(&self, key: Key<'_>) -> Option<&Entry> {
        self.get(key)
    }

    /// The key's usage, if that may differ from its published row's.
    fn usage(&self, _: Key<'_>) -> Option<Usage> {
        None
    }

    /// Whether a key has been asked for that is not held here, or changed that may only be read.
    fn has_strayed(&self) -> bool {
        false
    }

    /// Only a command on the whole keyspace is shown any shards.
    fn shard_count(&self) -> usize {
        0
    }

    /// Some of a shard's keys, or `None` if those were not gathered for this command.
    fn list(&self, _shard: usize, _: Db, _: Extent, _now: UnixMs) -> Option<Cow<'_, Listing>> {
        None
    }
}

pub trait Store: Lookup {
    /// After a change through this, call [`Self::note_edit`] before anything else.
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value>;

    fn note_edit(&mut self, key: Key<'_>);

    /// Replaces or removes an entry, and returns the old one.
    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry>;

    /// Sets an existing key's own deadline.
    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        if let Some(entry) = self.get(key) {
            self.put(key, Some(Entry::new(entry.value.clone(), expires_at)));
        }
    }

    /// It is neither logged nor undone.
    fn set_usage(&mut self, _: Key<'_>, _: Usage) {}

    /// Exchanges a database with `shares`, which has one for each of [`Lookup::shard_count`].
    fn swap_database(&mut self, _db: Db, _shares: &mut [Table]) {}
}
