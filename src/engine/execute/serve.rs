//! Serving blocked clients, as part of the command that gave them something to pop.
//!
//! A waiter on several keys must get the first that has something, though the job that serves it
//! may hold only a later one. An earlier key that is not hidden is empty, or else it would have
//! served the waiter itself. One that is hidden may be getting a member from a job that comes
//! before this one, so the waiter is put off to a visit that holds all its keys.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;

use super::{Changes, Executor};
use crate::command::{Access, Budget};
use crate::engine::Batch;
use crate::engine::batch::{Action, Unit};
use crate::engine::blocked::{Answer, Waiter};
use crate::engine::job::{Job, Mode};
use crate::engine::waiting::Next;
use crate::keyspace::{Key, OwnedKey, UnixMs, now_ms, shard_of};
use crate::resp::Reply;

/// How soon waiters are tried again while the log refuses writes.
const RETRY_MS: UnixMs = 100;

/// The keys that the running job may change. They are only listed if a waiter makes it matter.
pub(super) struct HeldKeys {
    batch: Arc<Batch>,
    units: Range<usize>,
    mode: Mode,
    first_on: Option<usize>,
    listed: OnceCell<foldhash::HashSet<OwnedKey>>,
}

impl HeldKeys {
    pub fn of(job: &Job) -> Self {
        Self {
            batch: job.batch.clone(),
            units: job.units.clone(),
            mode: job.mode,
            first_on: job.first_on,
            listed: OnceCell::new(),
        }
    }

    fn contains(&self, key: Key<'_>) -> bool {
        let list = || {
            let units = self.mode.units(&self.batch, self.units.clone());
            let keys = units
                .flat_map(|unit| self.batch.keys_of(unit))
                .filter(|used| used.access == Access::Exclusive);
            keys.map(|used| self.batch.key(used).owned()).collect()
        };
        self.listed.get_or_init(list).contains(&key.owned())
    }
}

impl Executor<'_> {
    pub(super) fn serve_waiters(&mut self, key: Key<'_>, now: UnixMs) {
        let engine = self.engine;
        if !engine.waiters.may_have(key) || !self.store.is_live(key) {
            return;
        }
        let owned = key.owned();
        if self.refusal.is_some() {
            return engine.waiters.retry_at(&owned, now + RETRY_MS);
        }
        while let Some(lowest) = self
            .store
            .get(key)
            .and_then(|entry| entry.value.as_sorted_set().ok()?.lowest_score())
        {
            match engine
                .waiters
                .claim_next(&owned, lowest, now, |waiter| self.may_claim(key, waiter))
            {
                Next::Claimed(waiter, answer_to) => {
                    let reply = self.pop_for(&waiter, key, now);
                    self.changes.served.push((answer_to, Answer::Reply(reply)));
                }
                Next::Later(waiter) if !self.changes.put_off.contains(&waiter.ticket) => {
                    self.changes.put_off.push(waiter.ticket);
                    return engine.visit(&waiter.keys, Mode::Shared);
                }
                Next::Later(_) | Next::Nobody => return,
            }
        }
    }

    /// Nobody awaits a visit, so one that proves too heavy passes itself on to a worker.
    #[cold]
    pub(super) fn pass_on_visit(&self, batch: &Batch, unit: &Unit) {
        if matches!(unit.action, Action::Visit) {
            let keys = batch.keys_of(unit).iter();
            let keys: Vec<_> = keys.map(|key| batch.key(key).owned()).collect();
            self.engine.visit(&keys, Mode::Heavy);
        }
    }

    /// Changes that are about to be taken back may have moved alarms, or emptied awaited keys.
    pub(super) fn revisit_touched_keys(&self) {
        let (waiters, at) = (&self.engine.waiters, now_ms() + RETRY_MS);
        let touched = self.changes.journal.touched().iter();
        touched
            .filter(|key| waiters.may_have(key.key()))
            .for_each(|key| waiters.retry_at(key, at));
    }

    fn holds(&self, key: Key<'_>) -> bool {
        self.held.as_ref().is_some_and(|held| held.contains(key))
    }

    fn may_claim(&mut self, key: Key<'_>, waiter: &Waiter) -> bool {
        if waiter.keys.len() == 1 {
            return true;
        }
        let shards = &self.engine.shards;
        // Other threads learn at once that a waiter is claimed, and act on it. From then on, no
        // reader may find the keys changed here as they were before.
        let Changes {
            journal, hidden, ..
        } = &mut *self.changes;
        journal.touch(key);
        for touched in journal.touched()[hidden.len()..].iter().map(OwnedKey::key) {
            let shard = shard_of(touched.name, shards.len());
            shards[shard].versions.hide(touched.hash);
            hidden.push((shard, touched.hash));
        }
        let first_on = self.held.as_ref().and_then(|held| held.first_on);
        let may_be_filling = |other: Key<'_>| {
            let shard = shard_of(other.name, shards.len());
            first_on != Some(shard) && shards[shard].versions.is_hidden(other.hash)
        };
        let mut earlier = waiter
            .keys
            .iter()
            .map(OwnedKey::key)
            .take_while(|&other| other != key);
        earlier.all(|other| !may_be_filling(other) || self.holds(other))
    }

    /// Pops from `key`, which has something, unless the same command has filled an earlier one.
    fn pop_for(&mut self, waiter: &Waiter, key: Key<'_>, now: UnixMs) -> Reply {
        let (mut reply, mut budget) = (Reply::new(waiter.protocol), Budget::UNLIMITED);
        for candidate in &waiter.keys {
            let other = candidate.key();
            let is_usable = other == key
                || (self.holds(other)
                    && self
                        .store
                        .get(other)
                        .is_some_and(|entry| !entry.is_stale(now)));
            if is_usable
                && matches!(
                    waiter.pop.take(
                        &mut self.view(other.db, now),
                        other.name,
                        &mut reply,
                        &mut budget
                    ),
                    Ok(true)
                )
            {
                self.engine.watches.note_change(candidate);
                break;
            }
        }
        debug_assert!(!reply.is_empty());
        reply
    }
}
