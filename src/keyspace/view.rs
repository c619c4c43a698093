//! What a command sees: one database at one instant.

use std::borrow::Cow;

use super::effect::Effect;
use super::undo::Undo;
use super::{
    Db, Editor, Entry, Event, Extent, Journal, Key, Kind, Listing, Lookup, Store, Table, UnixMs,
    Value, WrongType,
};
use crate::collections::{ByteString, Hash, List, Set, SortedSet, Stream};

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub lookup: &'a dyn Lookup,
    pub db: Db,
    pub now: UnixMs,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn entry(self, name: &[u8]) -> Option<&'a Entry> {
        self.lookup.get(Key::new(self.db, name))
    }

    #[inline]
    pub fn value(self, name: &[u8]) -> Option<&'a Value> {
        self.entry(name).map(|entry| &entry.value)
    }

    /// The value, which must be of this kind if there is one.
    pub fn value_of(self, kind: Kind, name: &[u8]) -> Result<Option<&'a Value>, WrongType> {
        self.value(name)
            .map(|value| {
                if value.kind() == kind {
                    Ok(value)
                } else {
                    Err(WrongType)
                }
            })
            .transpose()
    }

    #[inline]
    pub fn string(self, name: &[u8]) -> Result<Option<&'a ByteString>, WrongType> {
        self.value(name).map(Value::as_string).transpose()
    }

    #[inline]
    pub fn set(self, name: &[u8]) -> Result<Option<&'a Set>, WrongType> {
        self.value(name).map(Value::as_set).transpose()
    }

    #[inline]
    pub fn sorted_set(self, name: &[u8]) -> Result<Option<&'a SortedSet>, WrongType> {
        self.value(name).map(Value::as_sorted_set).transpose()
    }

    #[inline]
    pub fn hash(self, name: &[u8]) -> Result<Option<&'a Hash>, WrongType> {
        self.value(name).map(Value::as_hash).transpose()
    }

    #[inline]
    pub fn list_at(self, name: &[u8]) -> Result<Option<&'a List>, WrongType> {
        self.value(name).map(Value::as_list).transpose()
    }

    #[inline]
    pub fn stream(self, name: &[u8]) -> Result<Option<&'a Stream>, WrongType> {
        self.value(name).map(Value::as_stream).transpose()
    }

    /// Some of a shard's keys in this database, if the command has been given those.
    pub fn list(self, shard: usize, extent: Extent) -> Option<Cow<'a, Listing>> {
        self.lookup.list(shard, self.db, extent, self.now)
    }

    /// How many keys each shard has in this database, expired or not.
    pub fn key_counts(self) -> impl Iterator<Item = usize> {
        let count = move |shard| Some(self.list(shard, Extent::Count)?.key_count);
        (0..self.lookup.shard_count()).filter_map(count)
    }
}

pub struct View<'a> {
    pub store: &'a mut dyn Store,
    pub journal: &'a mut Journal,
    pub db: Db,
    pub now: UnixMs,
}

impl View<'_> {
    #[inline]
    pub fn reader(&self) -> Reader<'_> {
        Reader {
            lookup: self.store,
            db: self.db,
            now: self.now,
        }
    }

    /// The same instant in another database.
    pub fn select(&mut self, db: Db) -> View<'_> {
        View {
            store: self.store,
            journal: self.journal,
            db,
            now: self.now,
        }
    }

    /// Edits a collection, which is empty if the key is missing. An emptied key goes.
    #[inline]
    pub fn edit<T, E: From<WrongType>>(
        &mut self,
        kind: Kind,
        name: &[u8],
        change: impl FnOnce(&mut Editor<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let key = Key::new(self.db, name);
        let mut created = None;
        let (value, is_new_key) = match self.store.value_mut(key) {
            Some(value) if value.kind() != kind => return Err(WrongType.into()),
            Some(value) => (value, false),
            None => (created.insert(Value::empty(kind)), true),
        };
        let mut editor = Editor::new(value, key, self.journal, is_new_key);
        let result = change(&mut editor);
        if !editor.has_changed {
            return result;
        }
        let is_empty = value.is_void();
        if !is_new_key {
            self.journal.keep(false, || Undo::Edited(key.owned()));
            self.store.note_edit(key);
        }
        self.journal.notify_change(key);
        if is_empty {
            self.journal.notify(Event::DEL, key);
            self.journal.log(Effect::Delete);
            self.replace(key, None);
        } else if let Some(value) = created {
            self.replace(key, Some(Entry::new(value, None)));
        } else {
            self.journal.touch(key);
        }
        result
    }

    /// Replaces a key as the change of the command that is running.
    pub(super) fn assign(&mut self, key: Key<'_>, entry: Entry) {
        if !self.journal.event_classes.is_empty() {
            if self.store.get(key).is_none() {
                self.journal.notify(Event::NEW, key);
            }
            self.journal.notify_change(key);
        }
        self.replace(key, Some(entry));
    }

    pub(super) fn replace(&mut self, key: Key<'_>, entry: Option<Entry>) {
        let bytes = |entry: &Option<Entry>| {
            entry
                .as_ref()
                .map_or(0, |entry| entry.estimate_bytes(key.name)) as i64
        };
        self.journal.growth_bytes += bytes(&entry);
        let old = self.store.put(key, entry);
        self.journal.growth_bytes -= bytes(&old);
        let is_bulky = old.as_ref().is_some_and(|old| old.value.is_large());
        self.journal
            .keep(is_bulky, || Undo::Entry(key.owned(), old));
        self.journal.touch(key);
    }

    pub(super) fn begin_change<'k>(&mut self, name: &'k [u8]) -> Key<'k> {
        self.journal.log(Effect::Key(self.db, name));
        self.journal.changes += 1;
        Key::new(self.db, name)
    }

    /// Replaces a key with a value whose members have no deadlines. An empty set removes it.
    pub fn put(&mut self, name: &[u8], value: Value, expires_at: Option<UnixMs>) {
        if value.is_void() {
            self.remove(name);
            return;
        }
        let key = self.begin_change(name);
        self.journal.log(Effect::Put(&value));
        if expires_at.is_some() {
            self.journal.log(Effect::Expire(expires_at));
        }
        self.assign(key, Entry::new(value, expires_at));
    }

    /// As [`Self::put`], for a value whose members may have deadlines, even past ones.
    pub fn restore(&mut self, name: &[u8], value: Value, expires_at: Option<UnixMs>) {
        self.put(name, value.plain().clone(), expires_at);
        if let Some(deadlines) = value.deadlines() {
            self.name_changes(Event::NONE);
            let _ = self.edit(value.kind(), name, |editor| {
                for (member, at) in deadlines.iter() {
                    editor.set_deadline(&member, Some(at.get() as UnixMs));
                }
                Ok::<_, WrongType>(())
            });
            self.reap(name);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.remove_as(Event::DEL, name)
    }

    /// Removes a collection that loses all it has to the command that is running.
    pub fn remove_emptied(&mut self, name: &[u8]) {
        if self.remove_as(self.journal.event, name) {
            self.notify(Event::DEL, name);
        }
    }

    pub fn remove_as(&mut self, event: Event, name: &[u8]) -> bool {
        let exists = self.reader().entry(name).is_some();
        if exists {
            let key = self.begin_change(name);
            self.journal.notify(event, key);
            self.journal.log(Effect::Delete);
            self.replace(key, None);
        }
        exists
    }

    /// Replaces a key with a version of another, deadlines included, if that exists.
    pub fn copy(&mut self, source: Key<'_>, name: &[u8]) {
        if let Some(entry) = self.store.get(source).cloned() {
            let key = self.begin_change(name);
            self.journal.log(Effect::Copy(source.db, source.name));
            self.assign(key, entry);
        }
    }

    /// Sets or clears the deadline of a key, if it exists.
    pub fn set_expiry(&mut self, name: &[u8], expires_at: Option<UnixMs>) {
        if let Some(old) = self.reader().entry(name).map(Entry::expires_at) {
            let key = self.begin_change(name);
            self.journal.log(Effect::Expire(expires_at));
            self.journal
                .notify(expires_at.map_or(Event::PERSIST, |_| Event::EXPIRE), key);
            self.journal.keep(false, || Undo::Expiry(key.owned(), old));
            self.journal.touch(key);
            self.store.set_expiry(key, expires_at);
        }
    }

    /// Exchanges this database with another. The view must be of the whole keyspace.
    pub fn swap_with(&mut self, other: Db) {
        if other == self.db {
            return;
        }
        let mut shares = vec![Table::default(); self.store.shard_count()];
        for db in [self.db, other, self.db] {
            self.store.swap_database(db, &mut shares);

            (self.journal).keep(false, || Undo::Database(db, shares.clone()));
        }
        self.journal.changes += 1;
        self.journal.has_replaced_database = true;
        self.journal.log(Effect::Swap(self.db, other));
    }

    /// Empties this database. The view must be of the whole keyspace.
    pub fn flush(&mut self) {
        let mut shares = vec![Table::default(); self.store.shard_count()];
        self.store.swap_database(self.db, &mut shares);
        let bytes: usize = shares.iter().map(Table::estimate_heap_bytes).sum();
        self.journal.changes += shares.iter().map(Table::key_count).sum::<usize>() as u64;
        self.journal.growth_bytes -= bytes as i64;
        self.journal.has_replaced_database = true;
        self.journal.log(Effect::Flush(self.db));
        self.journal.keep(true, || Undo::Database(self.db, shares));
    }
}
