//! The steps that take a change back, for each type of value.

use super::{Db, Entry, Name, OwnedKey, Store, Table, UnixMs, Value};
use crate::collections::{History, SMALL_LEN, Score, StreamId};

pub(super) enum Undo {
    Entry(OwnedKey, Option<Entry>),
    Expiry(OwnedKey, Option<UnixMs>),

    Database(Db, Vec<Table>),
    /// A member as it was; no score means absent.
    Member(Name, Option<Score>, Option<UnixMs>),
    /// A string's length as it was, an offset, and the bytes that were there.
    Range(usize, usize, Box<[u8]>),
    Field(OldField),
    Element(OldElement),
    Stream(OldEntry),
    /// Any other change within a value. It costs an allocation, which the steps above spare.
    Other(Box<dyn FnOnce(&mut Value) + Send + Sync>),
    /// A collection as it was before it lost much.
    Version(Value),
    /// The key of the steps before this one that name none.
    Edited(OwnedKey),
}

impl Undo {
    /// Whether so much is about to go from a collection that a version costs less than copies.
    #[inline]
    pub fn wants_version(items: usize, bytes: usize) -> bool {
        const MAX_COPIED_BYTES: usize = 64 << 10;
        items > SMALL_LEN || bytes > MAX_COPIED_BYTES
    }

    /// Steps are taken back from the last on. `edited` is the key of those that name none.
    pub fn take_back(self, store: &mut dyn Store, edited: &mut Option<OwnedKey>) {
        match self {
            Self::Entry(key, entry) => _ = store.put(key.key(), entry),
            Self::Expiry(key, expires_at) => store.set_expiry(key.key(), expires_at),
            Self::Database(db, mut shares) => store.swap_database(db, &mut shares),
            Self::Range(len, offset, bytes) => restore(store, edited, |value| {
                if let Value::String(string) = value {
                    string.patch(len, offset, &bytes);
                }
            }),
            Self::Edited(key) => *edited = Some(key),
            Self::Member(member, score, deadline) => {
                restore(store, edited, |value| {
                    restore_member(value, &member, score, deadline)
                });
            }
            Self::Field(old) => restore(store, edited, |value| old.restore(value)),
            Self::Element(old) => restore(store, edited, |value| old.restore(value)),
            Self::Stream(old) => restore(store, edited, |value| old.restore(value)),
            Self::Other(take_back) => restore(store, edited, take_back),
            Self::Version(old) => restore(store, edited, |value| *value = old),
        }
    }
}

fn restore(store: &mut dyn Store, key: &Option<OwnedKey>, change: impl FnOnce(&mut Value)) {
    if let Some(key) = key
        && let Some(value) = store.value_mut(key.key())
    {
        change(value);
        store.note_edit(key.key());
    }
}

fn restore_member(
    value: &mut Value,
    member: &[u8],
    score: Option<Score>,
    deadline: Option<UnixMs>,
) {
    match (value.parts_mut().0, score) {
        (_, None) => _ = value.remove(member),
        (Value::Set(set), Some(_)) => _ = set.insert(member),
        (Value::SortedSet(set), Some(score)) => _ = set.insert(member, score),
        (_, Some(_)) => {}
    }
    value.set_deadline(member, deadline);
}

/// A field as it was; no value means absent.
pub(super) struct OldField {
    pub field: Name,
    pub value: Option<Name>,
    pub position: u32,
}

impl OldField {
    fn restore(self, value: &mut Value) {
        if let Value::Hash(hash) = value.parts_mut().0 {
            hash.restore(&self.field, self.value.as_deref(), self.position as usize);
        }
    }
}

/// What became of the element at an index.
pub(super) enum OldElement {
    Inserted(usize),
    Removed(usize, Name),
}

impl OldElement {
    fn restore(self, value: &mut Value) {
        if let Value::List(list) = value {
            match self {
                Self::Inserted(index) => list.remove(index..index + 1),
                Self::Removed(index, element) => list.insert(index, &element),
            }
        }
    }
}

pub(super) enum OldEntry {
    /// The last entry is new, and this was the history before it.
    Appended(History),
    Removed(StreamId, Name),
    History(History),
}

impl OldEntry {
    fn restore(self, value: &mut Value) {
        if let Value::Stream(stream) = value {
            match self {
                Self::Appended(history) => {
                    stream.remove(stream.len() - 1..stream.len());
                    stream.set_history(history);
                }
                Self::Removed(id, body) => stream.reinsert(id, &body),
                Self::History(history) => stream.set_history(history),
            }
        }
    }
}
