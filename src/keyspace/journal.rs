//! What a run of commands has changed: effects for the log, and the means to take them back.
//!
//! Values change in place before their effects are logged. If the log then refuses them, or a
//! transaction proves too heavy for its thread, the journal restores what was there.

use super::effect::{Effect, Effects};
use super::key::Name;
use super::{Database, Db, Entry, Key, OwnedKey, Store, UnixMs, Value};
use crate::collections::Score;

/// Freeing a value with more members than this is left to another thread.
const LARGE_VALUE_MEMBERS: usize = 512;
const KEPT_ITEMS: usize = 4096;

pub(super) enum Undo {
    Entry(OwnedKey, Option<Entry>),
    Expiry(OwnedKey, Option<UnixMs>),
    Database(Db, Vec<Database>),
    /// A member as it was; no score means absent.
    Member(Name, Option<Score>, Option<UnixMs>),
    /// The key of the `Member` steps before this one.
    Edited(OwnedKey),
}

/// Something that takes long to free.
pub type Garbage = Box<dyn Send>;

#[derive(Clone, Copy, Default)]
pub struct Savepoint {
    effect_bytes: usize,
    undo_steps: usize,
    touched_keys: usize,
    changes: u64,
}

#[derive(Default)]
pub struct Journal {
    /// Whether effects are written down.
    pub is_logged: bool,
    /// Whether changes to single members can be taken back.
    pub is_undoable: bool,
    pub(super) effects: Effects,
    pub(super) undo: Vec<Undo>,
    pub(super) touched: Vec<OwnedKey>,
    /// Keys and members changed.
    pub(super) changes: u64,
}

impl Journal {
    pub fn effects(&self) -> &[u8] {
        &self.effects.0
    }

    /// The keys changed, in order, and some perhaps more than once.
    #[inline]
    pub fn touched(&self) -> &[OwnedKey] {
        &self.touched
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    #[inline]
    pub(super) fn log(&mut self, effect: Effect<'_>) {
        if self.is_logged {
            self.effects.push(effect);
        }
    }

    #[inline]
    pub fn touch(&mut self, key: Key<'_>) {
        self.touched.push(key.owned());
    }

    #[inline]
    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            effect_bytes: self.effects.0.len(),
            undo_steps: self.undo.len(),
            touched_keys: self.touched.len(),
            changes: self.changes,
        }
    }

    pub fn roll_back_all(&mut self, store: &mut dyn Store) {
        self.roll_back(store, Savepoint::default());
    }

    pub fn roll_back(&mut self, store: &mut dyn Store, to: Savepoint) {
        let mut edited = None;
        for step in self.undo.drain(to.undo_steps..).rev() {
            match step {
                Undo::Entry(key, entry) => _ = store.put(key.key(), entry),
                Undo::Expiry(key, expires_at) => store.set_expiry(key.key(), expires_at),
                Undo::Database(db, mut shares) => store.swap_database(db, &mut shares),
                Undo::Edited(key) => edited = Some(key),
                Undo::Member(member, score, deadline) => {
                    if let Some(key) = &edited {
                        restore_member(store, key.key(), &member, score, deadline);
                    }
                }
            }
        }
        self.effects.0.truncate(to.effect_bytes);
        self.touched.truncate(to.touched_keys);
        self.changes = to.changes;
    }

    /// Forgets the changes, and hands over the replaced values that take long to free.
    pub fn clear(&mut self, mut discard: impl FnMut(Garbage)) {
        for step in self.undo.drain(..) {
            match step {
                Undo::Entry(_, Some(entry)) if entry.value.size() > LARGE_VALUE_MEMBERS => {
                    discard(Box::new(entry))
                }
                Undo::Database(_, shares) if shares.iter().any(|share| share.key_count() > 0) => {
                    discard(Box::new(shares))
                }
                _ => {}
            }
        }
        self.effects.0.clear();
        self.touched.clear();
        self.changes = 0;
        self.undo.shrink_to(KEPT_ITEMS);
        self.touched.shrink_to(KEPT_ITEMS);
        self.effects.0.shrink_to(KEPT_ITEMS * 64);
    }
}

fn restore_member(
    store: &mut dyn Store,
    key: Key<'_>,
    member: &[u8],
    score: Option<Score>,
    deadline: Option<UnixMs>,
) {
    let Some(value) = store.value_mut(key) else {
        return;
    };
    match (value.parts_mut().0, score) {
        (Value::Set(set), Some(_)) => _ = set.insert(member),
        (Value::Set(set), None) => _ = set.remove(member),
        (Value::SortedSet(set), Some(score)) => _ = set.insert(member, score),
        (Value::SortedSet(set), None) => _ = set.remove(member),
        _ => {}
    }
    value.set_deadline(member, deadline);
    if deadline.is_some() {
        store.set_expiry(key, store.get(key).and_then(Entry::expires_at));
    }
}
