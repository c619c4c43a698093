//! Removing what has expired: for good and as an effect in the log, or only from one job's sight.

use super::effect::Effect;
use super::key::Name;
use super::{Entry, Event, Key, Kind, UnixMs, Value, View, WrongType};
use crate::collections::SortedSet;
use crate::collections::algebra::{Combination, Source};

/// Once one member in this many has expired, it is quicker to build the set anew from the rest.
const REBUILD_ONE_IN: usize = 4;
const MIN_REBUILT_MEMBERS: usize = 1024;

/// What was removed.
#[derive(Clone, Copy, Default)]
pub struct Reaped {
    pub keys: u64,
    pub members: u64,
}

impl std::ops::AddAssign for Reaped {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.members += other.members;
    }
}

/// The `count` members whose deadlines come first.
fn earliest(value: &Value, count: usize) -> Vec<Name> {
    let members = value
        .deadlines()
        .into_iter()
        .flat_map(|deadlines| deadlines.range(0..count));
    members.map(|(member, _)| (*member).into()).collect()
}

fn members_expired(kind: Kind) -> Event {
    kind.member_event(["sexpired", "zexpired", "hexpired"])
}

fn is_worth_rebuilding(value: &Value, expired: usize) -> bool {
    let later = value.deadlines().map_or(0, SortedSet::len) - expired;
    value.as_hash().is_err()
        && expired
            >= MIN_REBUILT_MEMBERS
                .max(value.size() / REBUILD_ONE_IN)
                .max(later)
}

/// The members without deadlines, and then those whose deadlines come after the first `expired`.
fn rebuilt(value: &Value, expired: usize) -> Option<Value> {
    let deadlines = value.deadlines()?;
    let later = || deadlines.range(expired..deadlines.len());
    let lasting = |members| Combination::complement(members, Source::SortedSet(deadlines));
    let members = if let Ok(set) = value.as_sorted_set() {
        let mut rest = lasting(Source::SortedSet(set)).to_sorted_set();
        later().for_each(|(member, _)| {
            _ = rest.insert(&member, set.score(&member).unwrap_or_default())
        });
        Value::SortedSet(rest)
    } else {
        let mut rest = lasting(Source::Set(value.as_set().ok()?)).to_set();
        later().for_each(|(member, _)| _ = rest.insert(&member));
        Value::Set(rest)
    };
    Some(members.with_deadlines(SortedSet::from_distinct(later())?))
}

impl Entry {
    /// A copy without what has expired, or `None` if nothing is left.
    pub fn without_expired(&self, now: UnixMs) -> Option<Self> {
        if self.is_gone(now) {
            return None;
        }
        let expired = self.expired_members(now);
        let value =
            is_worth_rebuilding(&self.value, expired).then(|| rebuilt(&self.value, expired));
        let value = value.flatten().unwrap_or_else(|| {
            let mut value = self.value.clone();
            earliest(&self.value, expired)
                .iter()
                .for_each(|member| value.forget(member));
            value
        });
        Some(Self::new(value, self.expires_at()))
    }

    /// Whether it is quick to see that the set is as good as it is to intersect with `others`: the
    /// smallest has none of its expired members, and it stays the largest without them.
    pub fn is_fit_to_intersect<'o>(
        &self,
        others: impl Iterator<Item = &'o Self> + Clone,
        now: UnixMs,
    ) -> bool {
        const FEW: usize = 256;
        let (expired, size) = (self.expired_members(now), |other: &&Self| {
            other.value.size()
        });
        let (Some(deadlines), Some(smallest)) =
            (self.value.deadlines(), others.clone().min_by_key(size))
        else {
            return false;
        };
        let is_alive = |member: &[u8]| self.value.deadline(member).is_none_or(|at| at > now);
        let lacks_expired = || match smallest.value.plain() {
            Value::Set(set) if set.len() < expired => set.iter().all(|member| is_alive(&member)),
            Value::SortedSet(set) if set.len() < expired => {
                set.iter().all(|(member, _)| is_alive(&member))
            }
            value => {
                (deadlines.range(0..expired)).all(|(member, _)| value.score(&member).is_none())
            }
        };
        expired.min(size(&smallest)) <= FEW
            && self.expires_at().is_none_or(|at| at > now)
            && others
                .into_iter()
                .all(|other| size(&other) < self.value.size() - expired)
            && lacks_expired()
    }

    /// [`Self::without_expired`], but of the expired members only those in `members` go.
    pub fn without_expired_among<'m>(
        &self,
        members: impl Iterator<Item = &'m [u8]>,
        now: UnixMs,
    ) -> Option<Self> {
        let mut copy = Some(self.clone()).filter(|_| !self.is_gone(now))?;
        for member in members {
            if self
                .value
                .deadline(member)
                .is_some_and(|deadline| deadline <= now)
            {
                copy.value.forget(member);
            }
        }
        Some(copy)
    }
}

impl View<'_> {
    /// Removes all that has expired of a key.
    pub fn reap(&mut self, name: &[u8]) -> Reaped {
        self.reap_at_most(name, usize::MAX)
    }

    /// Removes the key if it is gone, or else up to `limit` expired members.
    pub fn reap_at_most(&mut self, name: &[u8], limit: usize) -> Reaped {
        let key = Key::new(self.db, name);
        let Some(entry) = self.store.get(key).filter(|entry| entry.is_stale(self.now)) else {
            return Reaped::default();
        };
        let expired = entry.expired_members(self.now);
        let event = members_expired(entry.value.kind());
        if entry.is_gone(self.now) {
            if entry.expires_at().is_some_and(|at| at <= self.now) {
                self.remove_as(Event::EXPIRED, name);
            } else {
                self.name_changes(event);
                self.remove_emptied(name);
            }
            return Reaped {
                keys: 1,
                members: expired as u64,
            };
        }
        if expired <= limit && is_worth_rebuilding(&entry.value, expired) {
            let rest = entry.without_expired(self.now);
            let named = self.journal.is_replicated.then(|| entry.value.clone());
            self.begin_change(name);
            match named {
                None => self.journal.log(Effect::Reap(self.now)),
                Some(value) => {
                    for (member, _) in value
                        .deadlines()
                        .iter()
                        .flat_map(|all| all.range(0..expired))
                    {
                        self.journal.log(Effect::Remove(value.kind(), &member));
                    }
                }
            }
            self.journal.notify(event, key);
            self.replace(key, rest);
            return Reaped {
                keys: 0,
                members: expired as u64,
            };
        }
        let members = earliest(&entry.value, expired.min(limit));
        self.reap_among(name, members.iter().map(|member| &**member))
    }

    /// Removes those of `members` that have expired, from a key that is not gone.
    pub fn reap_among<'m>(
        &mut self,
        name: &[u8],
        members: impl Iterator<Item = &'m [u8]>,
    ) -> Reaped {
        let (mut reaped, now) = (Reaped::default(), self.now);
        if let Some(kind) = self.reader().value(name).map(Value::kind) {
            self.name_changes(members_expired(kind));
            let _ = self.edit(kind, name, |editor| {
                for member in members {
                    if editor
                        .value()
                        .deadline(member)
                        .is_some_and(|deadline| deadline <= now)
                    {
                        reaped.members += u64::from(editor.remove(member));
                    }
                }
                Ok::<_, WrongType>(())
            });
        }
        reaped
    }
}
