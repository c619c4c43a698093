//! Serving blocked clients, as part of the command that gave them what they wait for.
//!
//! A waiter on several keys must get the first that has something, though the job that serves it
//! may hold only a later one. An earlier key that is not hidden is empty, or else it would have
//! served the waiter itself. One that is hidden may be getting a member from a job that comes
//! before this one, so the waiter is put off to a visit that holds all its keys. So is a waiter
//! whom the job's budget does not cover, and one whose destination the job does not hold.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Executor;
use super::changes::RETRY_MS;
use crate::command::{Access, Budget, Error};
use crate::engine::commit::{Commit, Outcome};
use crate::engine::mvcc::intents::Intent;
use crate::engine::registry::waiters::{Answer, AnswerTo, Next, Waiter};
use crate::engine::txn::{Action, Batch, Mode, Plan, Unit};
use crate::keyspace::{Key, OwnedKey, UnixMs, shard_of};
use crate::resp::Reply;

/// Besides its members, a waiter costs a look at its socket and a wake-up.
const WAITER_COST: usize = 40;

pub(in crate::engine) struct Serving<'a> {
    pub plan: Option<&'a Plan>,
    /// The keys that the job may change. They are only listed if a waiter makes it matter.
    pub held: OnceCell<foldhash::HashSet<OwnedKey>>,
    pub budget: Budget,
    pub follows: &'a mut SmallVec<[Arc<Commit>; 2]>,
    pub served: &'a mut Vec<(Arc<Waiter>, AnswerTo, Answer)>,
    pub put_off: &'a mut Vec<u64>,
    pub visited: &'a mut Vec<OwnedKey>,
    pub hidden: &'a mut Vec<(usize, u64)>,
}

impl Serving<'_> {
    #[inline]
    pub fn has_put_off(&self) -> bool {
        !self.put_off.is_empty()
    }

    fn holds(&self, key: Key<'_>) -> bool {
        self.plan.is_some_and(|plan| {
            let list = || {
                let keys = plan.keys().filter(|used| used.access == Access::Exclusive);
                keys.map(|used| plan.batch.key(used).owned()).collect()
            };
            self.held.get_or_init(list).contains(&key.owned())
        })
    }
}

impl Executor<'_> {
    #[inline]
    pub(in crate::engine) fn serve_waiters(&mut self, key: Key<'_>, now: UnixMs) {
        if self.engine.waiters.may_have(key) {
            // What arrives for one waiter may serve the next, along a chain of any length.
            let mut keys = VecDeque::from([key.owned()]);
            while let Some(key) = keys.pop_front() {
                self.serve_queue(&key, now, &mut keys);
            }
        }
    }

    fn serve_queue(
        &mut self,
        owned: &OwnedKey,
        now: UnixMs,
        destinations: &mut VecDeque<OwnedKey>,
    ) {
        let (engine, key) = (self.engine, owned.key());
        if self.refusal.is_some() {
            return engine.waiters.retry_at(owned, now + RETRY_MS);
        }
        self.serving.visited.push(owned.clone());
        while let Some(value) = self.store.get(key).map(|entry| entry.value.clone()) {
            let is_free = |waiter: &Waiter| self.may_claim(key, waiter, now);
            let next = engine.waiters.claim_next(owned, &value, now, is_free);
            // Without it, a pop can work in place.
            drop(value);
            match next {
                Next::Claimed(waiter, answer_to) => {
                    // If the job that blocked is taken back, nobody is left to take the member.
                    if !Arc::ptr_eq(&waiter.commit, self.commit)
                        && waiter.commit.outcome() != Outcome::Committed
                    {
                        self.serving.follows.push(waiter.commit.clone());
                    }
                    let reply = self.serve(&waiter, key, now);
                    let destination = waiter.awaited_and_destination().1;
                    destinations.extend(
                        destination
                            .filter(|to| engine.waiters.has(to.key()))
                            .cloned(),
                    );
                    self.serving
                        .served
                        .push((waiter, answer_to, Answer::Reply(reply)));
                }
                Next::Later(waiter) if !self.serving.put_off.contains(&waiter.ticket) => {
                    self.serving.put_off.push(waiter.ticket);
                    let is_heavy = super::is_heavy(self.cost_of(&waiter, key, now));
                    return engine.visit(
                        &waiter.keys,
                        if is_heavy { Mode::Heavy } else { Mode::Shared },
                    );
                }
                Next::Later(_) | Next::Nobody => return,
            }
        }
    }

    /// Nobody awaits a visit, so one that proves too heavy passes itself on to a worker.
    #[cold]
    pub(in crate::engine) fn pass_on_visit(&self, batch: &Batch, unit: &Unit) {
        if matches!(unit.action, Action::Visit) {
            let keys = batch.keys_of(unit).iter();
            let keys: Vec<_> = keys.map(|key| batch.key(key).owned()).collect();
            self.engine.visit(&keys, Mode::Heavy);
        }
    }

    /// Whether this job can use one of a waiter's keys, besides the one that it is serving.
    fn is_usable(&mut self, other: Key<'_>, served: Key<'_>, now: UnixMs) -> bool {
        other == served
            || (self.serving.holds(other) && !self.store.hold(other, Access::Exclusive, now))
    }

    fn cost_of(&mut self, waiter: &Waiter, key: Key<'_>, now: UnixMs) -> usize {
        let awaited = waiter.awaited_and_destination().0.iter().enumerate();
        let work = awaited.filter_map(|(place, other)| {
            self.is_usable(other.key(), key, now).then_some(())?;
            Some(waiter.want.work(place, &self.store.get(other.key())?.value))
        });
        WAITER_COST + work.sum::<usize>()
    }

    fn may_claim(&mut self, key: Key<'_>, waiter: &Waiter, now: UnixMs) -> bool {
        let (cost, (awaited, destination)) = (
            self.cost_of(waiter, key, now),
            waiter.awaited_and_destination(),
        );
        self.serving.budget.spend(cost).is_ok()
            && destination.is_none_or(|destination| self.is_usable(destination.key(), key, now))
            && (awaited.len() == 1 || self.is_first_filled(key, waiter))
    }

    /// Keeps lock-free readers from the keys changed so far, until the job has ended.
    pub(in crate::engine) fn hide_touched(&mut self) {
        let shards = &self.engine.shards;
        for touched in self
            .journal
            .touched()
            .iter()
            .skip(self.serving.hidden.len())
            .map(OwnedKey::key)
        {
            let shard = shard_of(touched.name, shards.len());
            shards[shard]
                .versions
                .intents
                .mark(Some(touched.hash), Intent::Hide);
            self.serving.hidden.push((shard, touched.hash));
        }
    }

    fn is_first_filled(&mut self, key: Key<'_>, waiter: &Waiter) -> bool {
        let shards = &self.engine.shards;
        // Other threads learn at once that a waiter is claimed, and act on it. From then on, no
        // reader may find the keys changed here as they were before.
        self.journal.touch(key);
        self.hide_touched();
        let first_on = self.serving.plan.and_then(|plan| plan.first_on);
        let may_be_filling = |other: Key<'_>| {
            let shard = shard_of(other.name, shards.len());
            first_on != Some(shard) && shards[shard].versions.intents.is_hidden(other.hash)
        };
        // One that only reads hears of all its keys, so every other counts as earlier.
        let consumes = waiter.want.kind().consumes();
        let mut earlier = waiter
            .keys
            .iter()
            .map(OwnedKey::key)
            .take_while(|&other| other != key || !consumes);
        earlier.all(|other| other == key || !may_be_filling(other) || self.serving.holds(other))
    }

    /// Serves from `key`, which has something, unless the same command has filled an earlier one.
    fn serve(&mut self, waiter: &Waiter, key: Key<'_>, now: UnixMs) -> Reply {
        let keys = waiter.keys.iter().map(OwnedKey::key);
        let names: SmallVec<[_; 4]> = keys
            .map(|other| self.is_usable(other, key, now).then_some(other.name))
            .collect();
        let (mut reply, touched_before) =
            (Reply::new(waiter.protocol), self.journal.touched().len());
        // What has been popped must be delivered, whatever its size.
        let limit_bytes = match waiter.want.kind().consumes() {
            true => usize::MAX,
            false => self.engine.config.load().max_reply_size,
        };
        let mut view = self.view(key.db, now);
        let serve = |reply: &mut Reply| waiter.want.serve(&mut view, &names, reply);
        if reply.within(limit_bytes, serve).is_none() {
            reply.truncate(0);
            self.engine.fail(&Error::ReplyTooLarge, &mut reply);
        }
        for changed in &self.journal.touched()[touched_before..] {
            self.engine.watches.note_change(changed, self.commit);
            self.serving.visited.push(changed.clone());
        }
        debug_assert!(!reply.is_empty());
        reply
    }
}
