//! Chooses the path for the next stretch of a batch: snapshots, one shard, or the coordinator.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use smallvec::SmallVec;

use super::batch::Unit;
use super::inbox::Message;
use super::job::{Job, Mode, Outcome};
use super::snapshot::Stop;
use super::{Batch, Blocked, Engine};
use crate::command::{Access, Budget, Flags, cost};
use crate::keyspace::now_ms;
use crate::resp::Reply;

/// How far [`Engine::run`] came. At most one of `blocked` and `deferred` is set.
#[derive(Default)]
pub struct Progress {
    /// The unit to go on from.
    pub next: usize,
    /// The last unit waits, and this gives its reply.
    pub blocked: Option<Blocked>,
    /// The last unit was a transaction with commands for the session to run: each one's index in
    /// the batch, and where in the reply buffer its reply belongs.
    pub deferred: Vec<(usize, usize)>,
}

/// Counts a blocking command whose keys are on several shards, for as long as it lives.
pub(super) struct SpanningWait(Arc<AtomicUsize>);

impl SpanningWait {
    fn new(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count.clone())
    }
}

impl Drop for SpanningWait {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Engine {
    /// Runs at least one unit of `batch` from `from` on, and adds the replies to `reply`.
    /// `thread` is the shard whose thread this is. Returns `None` only if the engine has stopped.
    /// The future must be run to its end.
    pub async fn run(
        self: &Arc<Self>,
        thread: usize,
        batch: &Arc<Batch>,
        from: usize,
        reply: &mut Reply,
    ) -> Option<Progress> {
        let now = now_ms();
        let (from, stop) = self.read_snapshots(self.stats.lane(thread), batch, from, now, reply);
        let done = |next| {
            Some(Progress {
                next,
                ..Progress::default()
            })
        };
        match stop {
            Stop::Heavy(versions) => {
                reply.append(self.read_on_worker(batch, from, now, versions).await?);
                return done(from + 1);
            }
            Stop::Pause => {
                tokio::task::yield_now().await;
                return done(from);
            }
            Stop::NeedsShard if from == batch.units.len() => return done(from),
            Stop::NeedsShard => {}
        }

        let units = self.next_job(batch, from);
        let (mut shards, mut is_divisible, mut spanning) =
            (SmallVec::<[usize; 8]>::new(), true, None);
        let mut needs_loan = false;
        for unit in &batch.units[units.clone()] {
            needs_loan |= unit.spans_shards() || unit.flags.contains(Flags::WHOLE_KEYSPACE);
            is_divisible &= unit.flags.contains(Flags::FAST);
            if unit.spans_shards() && unit.flags.contains(Flags::BLOCKS) {
                spanning.get_or_insert_with(|| SpanningWait::new(&self.spanning_waits));
            }
            if let Some(home) = unit.home.filter(|home| !shards.contains(home)) {
                shards.push(home);
            }
        }
        needs_loan |= shards.len() > 1 && !is_divisible;
        if !needs_loan
            && shards.len() > 1
            && self
                .run_in_parts(batch, units.clone(), &mut shards, reply)
                .await?
        {
            return done(units.end);
        }

        let (job, outcome) = Job::new(batch, units, Mode::Shared);
        if needs_loan || shards.len() > 1 {
            self.borrow_for(job);
        } else {
            self.shards[shards.first().copied().unwrap_or(thread)].submit(job);
        }
        let mut outcome = outcome.await.ok()?;
        if outcome.finished == 0 {
            outcome = self.run_heavy(batch, from).await?;
        }
        if let Some(blocked) = &mut outcome.blocked {
            blocked.spanning = spanning;
        }
        outcome
            .deferred
            .iter_mut()
            .for_each(|(_, offset)| *offset += reply.len());
        reply.append(outcome.reply);
        Some(Progress {
            next: from + outcome.finished,
            blocked: outcome.blocked,
            deferred: outcome.deferred,
        })
    }

    /// The units that go together from `from` on. A job takes its place in line for all its keys,
    /// so a unit that may have to wait long goes alone, and keeps no other key waiting with it.
    fn next_job(&self, batch: &Batch, from: usize) -> Range<usize> {
        let has_heavy_jobs = self.heavy_keys.count() > 0;
        let goes_alone = |unit: &Unit| {
            unit.flags.contains(Flags::WHOLE_KEYSPACE)
                || (has_heavy_jobs
                    && batch
                        .keys_of(unit)
                        .iter()
                        .any(|key| self.heavy_keys.may_contain(key.hash)))
        };
        from..from
            + batch.units[from..]
                .iter()
                .take_while(|unit| !goes_alone(unit))
                .count()
                .max(1)
    }

    async fn run_heavy(&self, batch: &Arc<Batch>, unit: usize) -> Option<Outcome> {
        let held = || {
            batch
                .keys_of(&batch.units[unit])
                .iter()
                .filter(|key| key.access == Access::Exclusive)
        };
        held().for_each(|key| self.heavy_keys.add(key.hash));
        let (job, outcome) = Job::new(batch, unit..unit + 1, Mode::Heavy);
        self.borrow_for(job);
        let outcome = outcome.await.ok();
        held().for_each(|key| self.heavy_keys.remove(key.hash));
        outcome
    }

    /// Has each shard run its own units, side by side. Returns false, having done nothing, if
    /// someone could tell that from running them in order: the log, which after a crash might hold
    /// a later unit without an earlier one, or a waiter on keys of several shards.
    async fn run_in_parts(
        &self,
        batch: &Arc<Batch>,
        units: Range<usize>,
        shards: &mut [usize],
        reply: &mut Reply,
    ) -> Option<bool> {
        let is_safe = || self.log.get().is_none() && self.spanning_waits.load(SeqCst) == 0;
        // A part cannot stop halfway to have a worker reap a key for it.
        let may_reap_long = |&shard: &usize| {
            let members = self.shards[shard].gauges.most_member_deadlines.get() as usize;
            let mut budget = Budget::SHARED_THREAD;
            budget.spend(members * cost::REAP).is_err()
        };
        if !is_safe() || shards.iter().any(may_reap_long) {
            return Some(false);
        }
        shards.sort_unstable();
        let keys = || {
            batch.units[units.clone()]
                .iter()
                .flat_map(|unit| batch.keys_of(unit))
        };
        keys().for_each(|key| {
            self.shards[key.shard]
                .versions
                .mark(key.hash, key.access.into())
        });
        let mut pending = SmallVec::<[_; 4]>::new();
        let parts = shards.iter().map(|&shard| {
            let (job, outcome) = Job::new(
                batch,
                units.clone(),
                Mode::Part {
                    shard,
                    takes_keyless: shard == shards[0],
                },
            );
            pending.push(outcome);
            (shard, Message::Run(job))
        });
        if !self.deliver(parts.collect(), is_safe) {
            keys().for_each(|key| {
                self.shards[key.shard]
                    .versions
                    .unmark(key.hash, key.access.into())
            });
            return Some(false);
        }
        let mut parts = SmallVec::<[_; 4]>::new();
        for outcome in pending {
            let Outcome { reply, ends, .. } = outcome.await.ok()?;
            parts.push((reply, ends.into_iter(), 0));
        }
        for unit in &batch.units[units] {
            let (part, ends, start) = &mut parts[unit
                .home
                .map_or(0, |home| shards.partition_point(|&shard| shard < home))];
            let end = ends.next()?;
            reply.raw(&part.bytes()[std::mem::replace(start, end)..end]);
        }
        Some(true)
    }
}
