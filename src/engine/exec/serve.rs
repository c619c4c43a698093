//! Serving blocked clients, as part of the command that gave them what they wait for.
//!
//! A waiter on several keys must get the first that has something, though the job that serves it
//! may hold only a later one. An earlier key that is not deferred and has no intent is empty, or else
//! whoever filled it would have served the waiter. A job that has not yet run there comes later,
//! provided that all which this one depends on are sequenced. Failing that, the waiter is left to a
//! wake-up that holds all its keys. So is one whom the job's budget does not cover, or whose
//! destination it does not hold.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::context::Context;
use super::executor::{Executor, is_heavy};
use super::finish::RETRY_MS;
use crate::command::{Access, Budget, Error};
use crate::engine::commit::{Dependencies, Outcome};
use crate::engine::mvcc::IntentGuard;
use crate::engine::registry::{Answer, Next, Waiter, WakeUp, WakeUpId};
use crate::engine::txn::{Action, Batch, Mode, Plan, Terms, Waiting, participants_by_key};
use crate::keyspace::{Key, OwnedKey, UnixMs, Value, shard_of};
use crate::resp::Reply;

/// Besides its members, a waiter costs a look at its socket and waking its thread.
const WAITER_COST: usize = 40;
const MAX_WAITERS_PER_WAKE_UP: usize = 64;

pub(super) struct Serving<'a> {
    pub waiting: &'a mut Waiting,
    /// Whether it has left a waiter to a wake-up, which goes before the rest of the pipeline.
    pub has_deferred: bool,
    budget: Budget,
    dependencies: &'a mut Dependencies,
    /// The declared keys that the job may change. They are only listed if a waiter makes it matter.
    declared: OnceCell<foldhash::HashSet<OwnedKey>>,
    /// Once the declared keys have intents: how many of the touched keys have too.
    intents_up_to: Option<usize>,
}

impl<'a> Serving<'a> {
    #[inline]
    pub fn new(
        budget: Budget,
        dependencies: &'a mut Dependencies,
        waiting: &'a mut Waiting,
    ) -> Self {
        Self {
            waiting,
            has_deferred: false,
            budget,
            dependencies,
            declared: OnceCell::new(),
            intents_up_to: None,
        }
    }
}

impl Context {
    /// Queues a wake-up. One for several waiters `gives_way`, so that none of them holds up the first.
    pub fn wake_up(&self, WakeUp { id, keys }: WakeUp, mode: Mode, gives_way: bool) {
        let batch = Batch::internal(
            self.shards.len(),
            Action::WakeUp(id),
            keys.iter().map(OwnedKey::key),
        );
        let mut plan = Plan::new(
            &Arc::new(batch),
            0..1,
            mode,
            Terms {
                gives_way,
                ..Terms::default()
            },
        );
        let (home, hash) = (plan.batch.keys[0].shard(), plan.batch.keys[0].hash);
        // The pusher's next command comes after this, even if it only reads.
        plan.intent = Some(IntentGuard::new(&self.shards[home].versions, [Some(hash)]));
        if mode == Mode::Inline && plan.keys().all(|used| used.shard() == home) {
            drop(self.shards.submit_local(home, plan));
        } else {
            let participants = participants_by_key(&plan, home);
            drop(self.shards.submit_coordinated(plan, participants));
        }
    }
}

impl Executor<'_> {
    #[inline]
    pub(super) fn serve_waiters(&mut self, key: Key<'_>, now: UnixMs) {
        if self.context.waiters.may_have(key) {
            // What arrives for one waiter may serve the next, along a chain of any length.
            let mut keys = VecDeque::from([key.owned()]);
            while let Some(key) = keys.pop_front() {
                self.serve_queue(&key, now, &mut keys);
            }
        }
    }

    fn wake_up_id(&self) -> Option<WakeUpId> {
        match self.plan?.units()[0].action {
            Action::WakeUp(id) => Some(id),
            _ => None,
        }
    }

    fn serve_queue(
        &mut self,
        owned: &OwnedKey,
        now: UnixMs,
        destinations: &mut VecDeque<OwnedKey>,
    ) {
        let (waiters, key) = (&self.context.waiters, owned.key());
        if self.refusal.is_some() {
            return waiters.retry_at(owned, now + RETRY_MS);
        }
        self.serving.waiting.visited.push(owned.clone());
        loop {
            let value = self.store.get(key).map(|entry| entry.value.clone());
            let is_free = |waiter: &Waiter| self.may_claim(key, waiter, now);
            let (next, size) = (
                waiters.claim_next(owned, value.as_ref(), now, is_free),
                value.as_ref().map_or(0, Value::size),
            );
            // Without it, a pop can work in place.
            drop(value);
            let (waiter, answer_to) = match next {
                Next::Claimed(waiter, answer_to) => (waiter, answer_to),
                Next::Later(waiter) => return self.defer(owned, &waiter, size, now),
                Next::Nobody => break,
            };
            // If the job that blocked is aborted, nobody is left to take the member.
            if !Arc::ptr_eq(&waiter.commit, self.commit)
                && waiter.commit.outcome() != Outcome::Committed
            {
                self.serving.dependencies.push(waiter.commit.clone());
            }
            let answer = Answer::Reply(self.serve(&waiter, key, now));
            let destination = waiter.awaited_and_destination().1;
            destinations.extend(destination.filter(|to| waiters.has(to.key())).cloned());
            self.serving
                .waiting
                .served
                .push((waiter, answer_to, answer));
        }
        waiters.end_deferral(owned, self.wake_up_id());
    }

    /// `size` is that of the key's value, and `first` the waiter whom this job cannot serve.
    fn defer(&mut self, key: &OwnedKey, first: &Waiter, size: usize, now: UnixMs) {
        let (mode, count) = match is_heavy(self.cost_of(first, key.key(), now)) {
            true => (Mode::Worker, 1),
            false => (Mode::Inline, size.clamp(1, MAX_WAITERS_PER_WAKE_UP)),
        };
        self.serving.has_deferred = true;
        if let Some(wake_up) = self.context.waiters.defer(key, self.wake_up_id(), count) {
            self.context.wake_up(wake_up, mode, count > 1);
        }
    }

    fn holds(&self, key: Key<'_>) -> bool {
        let list = |plan: &Plan| {
            let keys = plan.keys().filter(|used| used.access == Access::Exclusive);
            keys.map(|used| plan.batch.key(used).owned()).collect()
        };
        let declared = |plan| self.serving.declared.get_or_init(|| list(plan));
        self.store.is_writable(key)
            || self
                .plan
                .is_some_and(|plan| declared(plan).contains(&key.owned()))
    }

    /// Whether this job can use one of a waiter's keys, besides the one that it is serving.
    fn is_usable(&mut self, other: Key<'_>, served: Key<'_>, now: UnixMs) -> bool {
        other == served || (self.holds(other) && !self.store.hold(other, Access::Exclusive, now))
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

    /// Keeps lock-free readers from the job's keys until it has ended.
    pub(super) fn add_intents(&mut self) {
        let (shards, touched) = (&self.context.shards, self.journal.touched());
        let before = self.serving.intents_up_to.replace(touched.len());
        let declared = self
            .plan
            .filter(|_| before.is_none())
            .into_iter()
            .flat_map(Plan::keys);
        let touched = touched.iter().skip(before.unwrap_or(0)).map(OwnedKey::key);
        let touched = touched.map(|key| (shard_of(key.name, shards.len()), key.hash));
        for (shard, hash) in declared
            .map(|used| (used.shard(), used.hash))
            .chain(touched)
        {
            shards[shard].versions.intents.add(Some(hash));
            self.serving.waiting.intents.push((shard, hash));
        }
    }

    fn is_first_filled(&mut self, key: Key<'_>, waiter: &Waiter) -> bool {
        // Other threads learn at once that a waiter is claimed, and act on it. From then on, no
        // reader may find this job's keys as they were before.
        self.add_intents();
        // To one that hears of all its keys, every other counts as earlier.
        let (hears_of_all, keys) = (
            waiter.want.kind().hears_of_all(),
            waiter.keys.iter().map(OwnedKey::key),
        );
        let earlier = keys.take_while(|&other| other != key || hears_of_all);
        let mut unheld = earlier
            .filter(|&other| other != key && !self.holds(other))
            .peekable();
        // A long job takes effect once it has its locks, and shows that by its intents.
        let Context {
            waiters, shards, ..
        } = self.context;
        let may_have_something = |other: Key<'_>| {
            waiters.may_be_deferred(other)
                || (shards[shard_of(other.name, shards.len())].versions.intents).cover(other.hash)
        };
        unheld.peek().is_none()
            || (self.store.follows_only_sequenced()
                && (self.serving.dependencies.iter()).all(|earlier| earlier.is_sequenced())
                && !unheld.any(may_have_something))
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
            false => self.context.config.load().max_reply_size,
        };
        let mut view = self.view(key.db, now);
        let serve = |reply: &mut Reply| waiter.want.serve(&mut view, &names, reply);
        if reply.within(limit_bytes, serve).is_none() {
            reply.truncate(0);
            self.context.fail(&Error::ReplyTooLarge, &mut reply);
        }
        for changed in &self.journal.touched()[touched_before..] {
            self.context.watches.note_change(changed, self.commit);
            self.serving.waiting.visited.push(changed.clone());
        }
        debug_assert!(!reply.is_empty());
        reply
    }
}
