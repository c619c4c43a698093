//! Removing what no command has asked to: what has expired, and what is evicted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::call::Invoker;
use super::context::Context;
use super::executor::{Executor, is_heavy};
use super::role::Role;
use super::store::JobStore;
use crate::command::{Access, cost};
use crate::engine::commit::Commit;
use crate::engine::txn::{Abort, Changes, KeyUse, Tally, Unit};
use crate::keyspace::{Event, Key, Reaped, UnixMs, now_ms};
use crate::resp::Args;

/// A slice goes by the clock, since a member takes a hundred times as long to go if its set has
/// readers and is not in the cache.
const SLICE: Duration = Duration::from_micros(500);
const MEMBERS_PER_STEP: usize = 8;

/// Reaps the keys, for no client, and their members for no longer than a job could.
pub fn reap_keys<'k>(
    context: &Context,
    store: &mut dyn JobStore,
    commit: &Arc<Commit>,
    changes: &mut Changes,
    keys: impl Iterator<Item = Key<'k>>,
    now: UnixMs,
) {
    let (mut executor, tally) = Executor::new(context, store, commit, changes, None);
    let (started, mut has_time) = (Instant::now(), true);
    for key in keys {
        executor.store.hold(key, Access::Exclusive, now);
        loop {
            // With none, a key would not be changed, and so would not come up again at once.
            let limit = if has_time { MEMBERS_PER_STEP } else { 1 };
            let reaped = executor.view(key.db, now).reap_at_most(key.name, limit);
            tally.reaped += reaped;
            has_time = has_time && (reaped.keys > 0 || started.elapsed() < SLICE);
            if !has_time || reaped.keys > 0 || reaped.members < limit as u64 {
                break;
            }
        }
    }
    executor.announce_removals();
    executor.hold_messages(tally);
}

pub fn evict_keys<'k>(
    context: &Context,
    store: &mut dyn JobStore,
    commit: &Arc<Commit>,
    changes: &mut Changes,
    keys: impl Iterator<Item = Key<'k>>,
) {
    let (mut executor, tally) = Executor::new(context, store, commit, changes, None);
    for key in keys {
        executor.store.hold(key, Access::Exclusive, 0);
        tally.evicted_keys +=
            usize::from(executor.view(key.db, 0).remove_as(Event::EVICTED, key.name));
    }
    executor.announce_removals();
    executor.hold_messages(tally);
}

impl Executor<'_> {
    fn announce_removals(&self) {
        for key in self.journal.touched() {
            self.context.watches.note_change(key, self.commit);
            // The consumers of a stream are told that it has gone.
            if self.context.waiters.may_have(key.key()) && self.store.get(key.key()).is_none() {
                self.context.waiters.retry_at(key, now_ms());
            }
        }
    }

    /// Holds the keys for the next command or unit, and removes what has expired of them.
    #[inline]
    pub fn hold_keys(
        &mut self,
        invoker: &mut Invoker<'_>,
        keys: &[KeyUse],
        unit: Option<&Unit>,
    ) -> Result<(), Abort> {
        let batch = invoker.batch;
        for used in keys {
            if self.store.hold(batch.key(used), used.access, invoker.now) {
                self.reap(
                    invoker,
                    batch.key(used),
                    unit.and_then(|unit| batch.members_that_matter(unit)),
                )?;
            }
        }
        Ok(())
    }

    /// If too many members have expired, it will do to remove those among `members_that_matter`.
    #[cold]
    pub fn reap(
        &mut self,
        invoker: &mut Invoker<'_>,
        key: Key<'_>,
        members_that_matter: Option<Args<'_>>,
    ) -> Result<(), Abort> {
        let now = invoker.now;
        self.store.hold(key, Access::Exclusive, now);
        let Some(entry) = self.store.get(key) else {
            return Ok(());
        };
        let work = cost::REAP
            * if entry.is_gone(now) {
                1
            } else {
                entry.expired_members(now)
            };
        let only = match members_that_matter.filter(|_| !self.context.waiters.has(key)) {
            Some(members) if is_heavy(work) => Some(members),
            _ => invoker
                .budget
                .spend(work)
                .map(|()| None)
                .map_err(|_| Abort::Reaping)?,
        };
        let reaped = match (only, self.store.is_writable(key)) {
            (None, true) => self.view(key.db, now).reap(key.name),
            (Some(members), true) => self.view(key.db, now).reap_among(key.name, members.iter()),
            (_, false) => {
                let rest = only.map_or_else(
                    || entry.without_expired(now),
                    |members| entry.without_expired_among(members.iter(), now),
                );
                self.store.mask(key, rest);
                Reaped::default()
            }
        };
        invoker.tally.reaped += reaped;
        Ok(())
    }

    /// Restores what a job that only looks has reaped.
    #[inline]
    pub fn put_back(&mut self, tally: &mut Tally) {
        // What a blocked client has been given must stay taken.
        if self.only_looks
            && (self.serving.waiting.served.is_empty() || self.context.role() == Role::Replica)
        {
            self.journal.roll_back_all(self.store);
            tally.reaped = Reaped::default();
        }
    }
}
