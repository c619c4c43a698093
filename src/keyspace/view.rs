//! What a command sees: one database at one instant.

use super::effect::Effect;
use super::journal::Undo;
use super::{
    Database, Db, Editor, Entry, Journal, Key, Kind, Lookup, Store, UnixMs, Value, WrongType,
};
use crate::collections::{Set, SortedSet};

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
    pub fn string(self, name: &[u8]) -> Result<Option<&'a [u8]>, WrongType> {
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

    /// Each shard's share of this database. These may hold keys that have expired.
    pub fn shares(self) -> impl Iterator<Item = &'a Database> + Clone {
        self.lookup
            .partitions()
            .iter()
            .map(move |partition| partition.database(self.db))
    }
}

pub struct View<'a> {
    pub store: &'a mut dyn Store,
    pub journal: &'a mut Journal,
    pub db: Db,
    pub now: UnixMs,
}

/// What [`View::reap`] removed.
#[derive(Default)]
pub struct Reaped {
    pub keys: u64,
    pub members: u64,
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

    /// Edits a set or sorted set, which is empty if the key is missing. An emptied key goes.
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
        let Editor {
            has_changed,
            has_set_deadline,
            ..
        } = editor;
        if !has_changed {
            return result;
        }
        let is_empty = value.size() == 0;
        if self.journal.is_undoable {
            self.journal.undo.push(Undo::Edited(key.owned()));
        }
        if is_empty {
            self.journal.log(Effect::Delete);
            self.replace(key, None);
        } else if let Some(value) = created {
            self.replace(key, Some(Entry::new(value, None)));
        } else {
            self.journal.touch(key);
            if has_set_deadline {
                self.store
                    .set_expiry(key, self.store.get(key).and_then(Entry::expires_at));
            }
        }
        result
    }

    fn replace(&mut self, key: Key<'_>, entry: Option<Entry>) {
        let old = self.store.put(key, entry);
        self.journal.undo.push(Undo::Entry(key.owned(), old));
        self.journal.touch(key);
    }

    fn begin_change<'k>(&mut self, name: &'k [u8]) -> Key<'k> {
        self.journal.log(Effect::Key(self.db, name));
        self.journal.changes += 1;
        Key::new(self.db, name)
    }

    /// Replaces a key with a value whose members have no deadlines. An empty set removes it.
    pub fn put(&mut self, name: &[u8], value: Value, expires_at: Option<UnixMs>) {
        if value.size() == 0 {
            self.remove(name);
            return;
        }
        let key = self.begin_change(name);
        self.journal.log(Effect::Put(&value));
        if expires_at.is_some() {
            self.journal.log(Effect::Expire(expires_at));
        }
        self.replace(key, Some(Entry::new(value, expires_at)));
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let exists = self.reader().entry(name).is_some();
        if exists {
            let key = self.begin_change(name);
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
            self.replace(key, Some(entry));
        }
    }

    /// Sets or clears the deadline of a key, if it exists.
    pub fn set_expiry(&mut self, name: &[u8], expires_at: Option<UnixMs>) {
        if let Some(old) = self.reader().entry(name).map(Entry::expires_at) {
            let key = self.begin_change(name);
            self.journal.log(Effect::Expire(expires_at));
            self.journal.undo.push(Undo::Expiry(key.owned(), old));
            self.journal.touch(key);
            self.store.set_expiry(key, expires_at);
        }
    }

    /// Empties this database. The view must be of the whole keyspace.
    pub fn flush(&mut self) {
        let mut shares: Vec<_> = self
            .reader()
            .shares()
            .map(|_| Database::default())
            .collect();
        self.store.swap_database(self.db, &mut shares);
        let removed: usize = shares.iter().map(Database::key_count).sum();
        self.journal.changes += removed as u64;
        self.journal.log(Effect::Flush(self.db));
        self.journal.undo.push(Undo::Database(self.db, shares));
    }

    /// Removes what has expired of a key. This is not logged: a replay keeps the deadlines, and
    /// so comes to the same end. That is also why reads can go on while the log refuses writes.
    pub fn reap(&mut self, name: &[u8]) -> Reaped {
        let key = Key::new(self.db, name);
        let Some(entry) = self.store.get(key).filter(|entry| entry.is_stale(self.now)) else {
            return Reaped::default();
        };
        let members = entry.expired_members(self.now);
        if entry.is_gone(self.now) {
            self.replace(key, None);
            return Reaped {
                keys: 1,
                members: members as u64,
            };
        }
        let (kind, deadlines) = (entry.value.kind(), entry.value.deadlines().into_iter());
        let expired = deadlines.flat_map(|deadlines| deadlines.range(0..members));
        let expired: Vec<super::key::Name> = expired.map(|(member, _)| (*member).into()).collect();
        let was_logged = std::mem::take(&mut self.journal.is_logged);
        let _ = self.edit(kind, name, |editor| {
            expired.iter().for_each(|member| _ = editor.remove(member));
            Ok::<_, WrongType>(())
        });
        self.journal.is_logged = was_logged;
        Reaped {
            keys: 0,
            members: members as u64,
        }
    }
}
