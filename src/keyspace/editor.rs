//! Changes within one value, each of which is journaled. Those to a set or a sorted set are here,
//! and keep deadlines in step.

use std::ops::Range;

use super::effect::Effect;
use super::undo::Undo;
use super::{Event, Journal, Key, Kind, UnixMs, Value, WrongType};
use crate::collections::{Place, SMALL_LEN, Score, Set, SortedSet};

/// Roughly what a member takes beside its bytes, in each tree that holds it.
const MEMBER_OVERHEAD_BYTES: usize = 16;

pub struct Editor<'a> {
    pub(super) value: &'a mut Value,
    pub(super) key: Key<'a>,
    pub(super) journal: &'a mut Journal,
    pub(super) is_new_key: bool,
    pub(super) has_changed: bool,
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

    #[inline]
    pub(super) fn log(&mut self, effect: Effect<'_>) {
        if !self.has_changed {
            self.has_changed = true;
            self.journal.log(Effect::Key(self.key.db, self.key.name));
            if self.is_new_key {
                // A replay may still hold an earlier key of this name, if the log was full or of
                // version 1 when that expired.
                self.journal.log(Effect::Delete);
                self.notify(Event::NEW);
            }
        }
        self.journal.log(effect);
    }

    /// Notes a change to a member whose score was `old`, before its deadline changes. `added` is
    /// 1 if the member is new, and -1 if it goes.
    #[inline]
    pub(super) fn note(&mut self, member: &[u8], old: Option<Score>, added: i64) {
        self.journal.changes += 1;
        if self.is_new_key {
            return;
        }
        let trees = if self.sorted_set().is_ok_and(|set| !set.is_small()) {
            2
        } else {
            1
        };
        self.journal.growth_bytes += added * trees * (member.len() + MEMBER_OVERHEAD_BYTES) as i64;
        if self.journal.is_undoable {
            let deadline = self.value.deadline(member);
            self.journal
                .undo
                .push(Undo::Member(member.into(), old, deadline));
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
            self.log(Effect::Add(member));
            self.note(member, None, 1);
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
            self.log(effect);
            self.note(member, old, old.is_none().into());
        }
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        if self.value.as_hash().is_ok() {
            return self.remove_field(member);
        }
        let old = self.value.remove(member);
        if old.is_some() {
            self.log(Effect::Remove(self.value.kind(), member));
            self.note(member, old, -1);
            self.value.set_deadline(member, None);
        }
        old.is_some()
    }

    /// Removes the members of a sorted set at `ranks`, which must lie within it.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let Some(version) = self
            .sorted_set()
            .ok()
            .filter(|_| !ranks.is_empty())
            .cloned()
        else {
            return;
        };
        let first = version.at(ranks.start).0;
        match ranks.len() {
            1 => self.log(Effect::Remove(Kind::SortedSet, &first)),
            _ => {
                let last = version.at(ranks.end - 1).0;
                self.log(Effect::RemoveRange(&first, &last, ranks.clone()));
            }
        }
        let keeps_version = ranks.len() > SMALL_LEN && !self.is_new_key;
        if keeps_version {
            let bytes = self.value.estimate_heap_bytes() / version.len() * ranks.len();
            self.journal.changes += ranks.len() as u64;
            self.journal.growth_bytes -= bytes as i64;
            self.journal.keep_version(self.value);
        }
        if !keeps_version || self.value.deadlines().is_some() {
            for (member, score) in version.range(ranks.clone()) {
                if !keeps_version {
                    self.note(&member, Some(score), -1);
                }
                self.value.set_deadline(&member, None);
            }
        }
        // Without it, the removal can work in place.
        drop(version);
        if let Value::SortedSet(set) = self.value.parts_mut().0 {
            set.remove_range(ranks);
        }
    }

    /// Sets or clears a member's deadline. An absent member gets none.
    pub fn set_deadline(&mut self, member: &[u8], deadline: Option<UnixMs>) {
        if self.value.deadline(member) != deadline
            && let Some(score) = self.value.score(member)
        {
            let added =
                i64::from(deadline.is_some()) - i64::from(self.value.deadline(member).is_some());
            self.log(Effect::Deadline(self.value.kind(), member, deadline));
            self.note(member, Some(score), added);
            self.value.set_deadline(member, deadline);
        }
    }
}
