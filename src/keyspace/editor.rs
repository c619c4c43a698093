//! Changes to the members of one set or sorted set. Each is journaled, and keeps deadlines in step.

use std::ops::Range;

use super::effect::Effect;
use super::journal::Undo;
use super::{Journal, Key, UnixMs, Value, WrongType};
use crate::collections::{Place, Score, Set, SortedSet};

pub struct Editor<'a> {
    value: &'a mut Value,
    key: Key<'a>,
    journal: &'a mut Journal,
    is_new_key: bool,
    pub(super) has_changed: bool,
    pub(super) has_set_deadline: bool,
}

impl<'a> Editor<'a> {
    #[inline]
    pub(super) fn new(
        value: &'a mut Value,
        key: Key<'a>,
        journal: &'a mut Journal,
        is_new_key: bool,
    ) -> Self {
        Self {
            value,
            key,
            journal,
            is_new_key,
            has_changed: false,
            has_set_deadline: false,
        }
    }

    #[inline]
    pub fn value(&self) -> &Value {
        self.value
    }

    #[inline]
    pub fn set(&self) -> Result<&Set, WrongType> {
        self.value.as_set()
    }

    #[inline]
    pub fn sorted_set(&self) -> Result<&SortedSet, WrongType> {
        self.value.as_sorted_set()
    }

    /// Journals `effect` on a member whose score was `old`, before its deadline changes.
    #[inline]
    fn record(&mut self, effect: Effect<'_>, member: &[u8], old: Option<Score>) {
        if !self.has_changed {
            self.has_changed = true;
            self.journal.log(Effect::Key(self.key.db, self.key.name));
            if self.is_new_key {
                // Expiry is not logged, so a replay may still hold an earlier key of this name.
                self.journal.log(Effect::Delete);
            }
        }
        self.journal.log(effect);
        self.journal.changes += 1;
        if self.journal.is_undoable && !self.is_new_key {
            self.journal.undo.push(Undo::Member(
                member.into(),
                old,
                self.value.deadline(member),
            ));
        }
    }

    /// Adds a member to a plain set. Returns whether it is new.
    #[inline]
    pub fn add(&mut self, member: &[u8]) -> bool {
        let Value::Set(set) = self.value.parts_mut().0 else {
            return false;
        };
        let is_new = set.insert(member);
        if is_new {
            self.record(Effect::Add(member), member, None);
        }
        is_new
    }

    /// Gives a score to a member that has just been located in a sorted set. It keeps its deadline.
    #[inline]
    pub fn put(&mut self, member: &[u8], place: Place, score: Score) {
        let old = place.score;
        if old != Some(score)
            && let Value::SortedSet(set) = self.value.parts_mut().0
        {
            set.put(member, place, score);
            let effect = if old.is_some() {
                Effect::Rescore(member, score)
            } else {
                Effect::AddScored(member, score)
            };
            self.record(effect, member, old);
        }
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let old = match self.value.parts_mut().0 {
            Value::Set(set) => set.remove(member).then(Score::default),
            Value::SortedSet(set) => set.remove(member),
            _ => None,
        };
        if old.is_some() {
            self.record(Effect::Remove(member), member, old);
            self.value.set_deadline(member, None);
        }
        old.is_some()
    }

    /// Removes the members of a sorted set at `ranks`, which must lie within it.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        // This version is gone before the removal, which can then work in place.
        if let Ok(version) = self.value.as_sorted_set().cloned() {
            for (member, score) in version.range(ranks.clone()) {
                self.record(Effect::Remove(&member), &member, Some(score));
                self.value.set_deadline(&member, None);
            }
        }
        if let Value::SortedSet(set) = self.value.parts_mut().0 {
            set.remove_range(ranks);
        }
    }

    /// Sets or clears a member's deadline. An absent member gets none.
    pub fn set_deadline(&mut self, member: &[u8], deadline: Option<UnixMs>) {
        if self.value.deadline(member) != deadline
            && let Some(score) = self.value.score(member)
        {
            self.record(Effect::Deadline(member, deadline), member, Some(score));
            self.value.set_deadline(member, deadline);
            self.has_set_deadline = true;
        }
    }
}
