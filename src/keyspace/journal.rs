//! What a run of commands has changed: effects for the log, and the means to take them back.
//!
//! Values change in place before their effects are logged. If the log then refuses them, or a
//! transaction proves too heavy for its thread, the journal restores what was there.

use super::effect::{Effect, Effects};
use super::undo::Undo;
use super::{Event, Garbage, Key, OwnedKey, Store, Value};
use crate::config::EventClasses;

/// A journal that has held more than this gives its memory back.
const KEPT_ITEMS: usize = 512;

#[derive(Clone, Copy, Default)]
pub struct Savepoint {
    effect_bytes: usize,
    undo_steps: usize,
    touched_keys: usize,
    events: usize,
    changes: u64,
    growth_bytes: i64,
}

#[derive(Default)]
pub struct Journal {
    /// Whether effects are written down.
    pub is_logged: bool,
    /// Whether they must name each member that expires, as Redis knows no members' deadlines.
    pub is_replicated: bool,
    /// Whether changes can be taken back.
    pub is_undoable: bool,
    /// Whether the changed keys are listed.
    pub lists_keys: bool,
    /// The events that are listed.
    pub event_classes: EventClasses,
    /// That of the command that is running.
    pub event: Event,
    pub events: Vec<(Event, OwnedKey)>,
    /// Whether a whole database may have changed, whose keys are not listed.
    pub has_replaced_database: bool,
    pub(super) effects: Effects,
    pub(super) undo: Vec<Undo>,
    pub(super) touched: Vec<OwnedKey>,
    /// Keys and members changed.
    pub(super) changes: u64,
    /// An estimate of how much more memory the data takes.
    pub(super) growth_bytes: i64,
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

    #[inline]
    pub fn capacity_bytes(&self) -> usize {
        self.effects.0.capacity()
            + self.undo.capacity() * size_of::<Undo>()
            + self.touched.capacity() * size_of::<OwnedKey>()
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn has_changes(&self) -> bool {
        self.changes > 0 || !self.touched.is_empty() || !self.effects.0.is_empty()
    }

    pub fn growth_bytes(&self) -> i64 {
        self.growth_bytes
    }

    /// Keeps a step that holds what was replaced. One that is bulky is kept in any case, for
    /// [`Self::clear`] to hand over.
    #[inline]
    pub(super) fn keep(&mut self, is_bulky: bool, step: impl FnOnce() -> Undo) {
        if self.is_undoable || is_bulky {
            self.undo.push(step());
        }
    }

    /// Keeps a collection as it is, before it loses much.
    pub(super) fn keep_version(&mut self, value: &Value) {
        self.keep(false, || Undo::Version(value.clone()));
    }

    #[inline]
    pub(super) fn log(&mut self, effect: Effect<'_>) {
        if self.is_logged {
            self.effects.push(effect);
        }
    }

    #[inline]
    pub fn touch(&mut self, key: Key<'_>) {
        if self.lists_keys {
            self.touched.push(key.owned());
        }
    }

    #[inline]
    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            effect_bytes: self.effects.0.len(),
            undo_steps: self.undo.len(),
            touched_keys: self.touched.len(),
            events: self.events.len(),
            changes: self.changes,
            growth_bytes: self.growth_bytes,
        }
    }

    #[inline]
    pub fn effect_bytes_since(&self, point: Savepoint) -> usize {
        self.effects.0.len() - point.effect_bytes
    }

    /// The whole values that have been replaced or removed since, and are kept to undo that.
    #[inline]
    pub fn replaced_since(&self, point: Savepoint) -> impl Iterator<Item = (Key<'_>, &Value)> {
        (self.undo[point.undo_steps..].iter()).filter_map(|step| match step {
            Undo::Entry(key, Some(entry)) => Some((key.key(), &entry.value)),
            _ => None,
        })
    }

    pub fn roll_back_all(&mut self, store: &mut dyn Store) {
        self.roll_back(store, Savepoint::default());
    }

    pub fn roll_back(&mut self, store: &mut dyn Store, to: Savepoint) {
        let mut edited = None;
        for step in self.undo.drain(to.undo_steps..).rev() {
            step.take_back(store, &mut edited);
        }
        self.effects.0.truncate(to.effect_bytes);
        self.touched.truncate(to.touched_keys);
        self.events.truncate(to.events);
        (self.changes, self.growth_bytes) = (to.changes, to.growth_bytes);
    }

    /// Moves the means to take back the changes to some keys into `other`.
    pub fn move_undo(&mut self, other: &mut Self, mut is_moved: impl FnMut(Key<'_>) -> bool) {
        let (mut moves, start) = (false, other.undo.len());
        let mut kept = Vec::new();
        for step in self.undo.drain(..).rev() {
            if let Undo::Entry(key, _) | Undo::Expiry(key, _) | Undo::Edited(key) = &step {
                moves = is_moved(key.key());
            }
            if moves { &mut other.undo } else { &mut kept }.push(step);
        }
        other.undo[start..].reverse();
        self.undo.extend(kept.into_iter().rev());
    }

    /// Forgets the changes, and hands over the replaced values that take long to free.
    #[inline]
    pub fn clear(&mut self, mut discard: impl FnMut(Garbage)) {
        for step in self.undo.drain(..) {
            match step {
                Undo::Entry(_, Some(entry)) if entry.value.is_bulky() => discard(Box::new(entry)),
                Undo::Version(old) => discard(Box::new(old)),
                Undo::Database(_, shares) => discard(Box::new(shares)),
                Undo::Entry(..)
                | Undo::Expiry(..)
                | Undo::Range(..)
                | Undo::Member(..)
                | Undo::Field(_)
                | Undo::Element(_)
                | Undo::Stream(_)
                | Undo::Other(_)
                | Undo::Edited(_) => {}
            }
        }
        self.effects.0.clear();
        self.touched.clear();
        self.has_replaced_database = false;
        if self.events.capacity() > 0 {
            self.events = Vec::new();
        }
        (self.changes, self.growth_bytes) = (0, 0);
        self.undo.shrink_to(KEPT_ITEMS);
        self.touched.shrink_to(KEPT_ITEMS);
        self.effects.0.shrink_to(KEPT_ITEMS * 64);
    }
}
