//! Chooses the path for the next stretch of a batch: lock-free reads, one shard, several shards
//! side by side, or the coordinator. A job that is taken back is tried again from here.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::coordinator::Terms;
use super::read::Stop;
use crate::command::{Access, Error, Flags};
use crate::engine::commit::shard_set::ShardSet;
use crate::engine::commit::{Commit, Outcome};
use crate::engine::exec::Abort;
use crate::engine::reach::Widening;
use crate::engine::registry::key_filter::Listed;
use crate::engine::shard::Message;
use crate::engine::txn::{Action, Batch, Job, KeyUse, MAX_SHARED_KEYS, Mode, Plan, Response, Unit};
use crate::engine::{Blocked, Engine};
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
    /// The last unit has flushed all databases.
    pub has_flushed_all: bool,
}

/// Where a job is first tried.
enum Path {
    Shard(usize),
    Parts(ShardSet),
    Loan,
    /// A script that needs a worker from the start. Only a second try lists it as a long run.
    LongRun,
}

fn reached(next: usize) -> Option<Progress> {
    Some(Progress {
        next,
        ..Progress::default()
    })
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
        let (from, stop) = self.read_lock_free(self.stats.lane(thread), batch, from, reply);
        match stop {
            Stop::Heavy(entries, now) => {
                if let Some(own) = self.read_on_worker(batch, from, entries, now).await? {
                    reply.append(own);
                    return reached(from + 1);
                }
            }
            Stop::Pause => {
                tokio::task::yield_now().await;
                return reached(from);
            }
            Stop::NeedsShard if from == batch.units.len() => return reached(from),
            Stop::NeedsShard => {}
        }
        if self.long_runs.count() > 0
            && Box::pin(self.answer_past_long_runs(batch, from, reply)).await
        {
            return reached(from + 1);
        }
        let units = self.next_job(batch, from);
        let (path, _delayed) = self.choose_path(thread, batch, units.clone());
        let plan = |units| Plan::new(batch, units, Mode::Shared);
        let mut terms = Terms::default();
        let response = match path {
            Path::Shard(shard) => self.submit(shard, plan(units)).await.ok()?,
            Path::Parts(shards) => {
                if (self.run_in_parts(batch, units.clone(), shards, reply)).await? {
                    return reached(units.end);
                }
                terms.is_patient = true;
                let units = self.next_job(batch, from);
                self.borrow(plan(units), &terms).await?
            }
            Path::Loan => self.borrow(plan(units), &terms).await?,
            Path::LongRun => Response::unrun(batch.protocol()),
        };
        let mut response = match response {
            Response {
                outcome: Outcome::Committed,
                finished: 1..,
                ..
            } => response,
            _ => Box::pin(self.try_again(batch, from, response)).await?,
        };
        response
            .deferred
            .iter_mut()
            .for_each(|(_, offset)| *offset += reply.len());
        reply.append(response.reply);
        Some(Progress {
            next: from + response.finished,
            blocked: response.blocked,
            deferred: response.deferred,
            has_flushed_all: batch.units[from].flags.contains(Flags::FLUSHES_ALL),
        })
    }

    /// Waits for the long scripts in a unit's way. Returns whether the unit has its reply instead.
    async fn answer_past_long_runs(&self, batch: &Batch, unit: usize, reply: &mut Reply) -> bool {
        let unit = &batch.units[unit];
        if let Action::Literal(literal) = &unit.action {
            reply.raw(batch.literal(literal));
            return true;
        }
        let waited = self.await_long_runs(batch, unit).await;
        waited.inspect_err(|busy| self.fail(busy, reply)).is_err()
    }

    /// If the job will wait for a heavy one, this also lists its keys as delayed.
    #[inline]
    fn choose_path(
        &self,
        thread: usize,
        batch: &Batch,
        units: Range<usize>,
    ) -> (Path, Option<Listed>) {
        let keys = &batch.keys[batch.key_range(&batch.units[units.clone()])];
        let flags = batch.units[units.start].flags;
        if keys.len() > MAX_SHARED_KEYS || flags.contains(Flags::WHOLE_KEYSPACE) {
            return match flags.contains(Flags::SCRIPT) {
                true => (Path::LongRun, None),
                false => (Path::Loan, None),
            };
        }
        let mut delayed = None;
        if keys.len() > 1 {
            // Their intents are about to be set, one locked instruction after another.
            keys.iter().for_each(|used| {
                self.shards[used.shard()]
                    .versions
                    .intents
                    .prefetch(used.hash)
            });
            let hashes = || keys.iter().map(|used| used.hash);
            if hashes().any(|hash| self.heavy_keys.may_contain(hash)) {
                delayed = Some(self.delayed_keys.list(Some(hashes().collect())));
            }
        }
        let shards: ShardSet = keys.iter().map(KeyUse::shard).collect();
        let path = if shards.count() <= 1 {
            Path::Shard(shards.iter().next().unwrap_or(thread))
        } else if self.is_divisible(batch, units) {
            Path::Parts(shards)
        } else {
            Path::Loan
        };
        (path, delayed)
    }

    /// Runs at least the unit at `from`, which `response` says has not taken effect.
    async fn try_again(
        self: &Arc<Self>,
        batch: &Arc<Batch>,
        from: usize,
        mut response: Response,
    ) -> Option<Response> {
        let (mut terms, mut mode, mut end, mut has_reaped) =
            (Terms::default(), Mode::Shared, batch.units.len(), false);
        let mut widening = Widening::default();
        let answer = |error: Error| {
            let mut response = Response::unrun(batch.protocol());
            self.fail(&error, &mut response.reply);
            Some(Response {
                finished: 1,
                ..response
            })
        };
        loop {
            // A job that builds on nothing pending cannot be taken back for another's sake.
            terms.is_patient |=
                response.halt != Some(Abort::Setback) || response.outcome != Outcome::Committed;
            match (&response.outcome, response.halt, response.finished) {
                (Outcome::Committed, _, 1..) => return Some(response),
                (_, Some(Abort::Strayed), 0) => return answer(Error::UndeclaredKey),
                (_, Some(Abort::Setback), 0) => {
                    if let Err(error) = widening.learn(*response.setback?) {
                        return answer(error);
                    }
                }
                (_, Some(Abort::Displaced), _) => terms.holds_all = true,
                (_, Some(Abort::Strayed), before) => end = from + before,
                (Outcome::Aborted(Some(refusal)), ..) => terms.refusal = Some(refusal.clone()),
                (Outcome::Aborted(None) | Outcome::Pending, ..) => {}
                (Outcome::Committed, Some(Abort::Reaping), _)
                    if terms.refusal.is_none() && !has_reaped =>
                {
                    // On a worker, a key that it only reads would be reaped for this job alone.
                    let keys = batch
                        .keys_of(&batch.units[from])
                        .iter()
                        .map(|used| batch.key(used));
                    let visit = Batch::visit(self.shards.len(), keys);
                    self.borrow(Plan::new(&visit, 0..1, Mode::Heavy), &Terms::default())
                        .await?;
                    has_reaped = true;
                }
                (Outcome::Committed, ..) => (mode, end) = (Mode::Heavy, from + 1),
            }
            if !widening.is_empty()
                || (mode == Mode::Heavy && batch.units[from].flags.contains(Flags::SCRIPT))
            {
                response = match self
                    .borrow_more(batch, from, &widening, (mode, &terms))
                    .await?
                {
                    Ok(response) => response,
                    Err(busy) => return answer(busy),
                };
                continue;
            }
            let unit = &batch.units[from];
            if unit.has_keys()
                && let Err(busy) = self.await_long_runs(batch, unit).await
            {
                return answer(busy);
            }
            let units = from..self.next_job(batch, from).end.min(end);
            response = self.borrow(Plan::new(batch, units, mode), &terms).await?;
        }
    }

    pub(in crate::engine) fn may_wait_long(&self, key: &KeyUse) -> bool {
        self.heavy_keys.may_contain(key.hash) || self.delayed_keys.may_contain(key.hash)
    }

    /// The units that go together from `from` on. A job takes its place in line for all its keys,
    /// so a unit that may have to wait long goes alone, and keeps no other key waiting with it.
    fn next_job(&self, batch: &Batch, from: usize) -> Range<usize> {
        let (has_heavy_jobs, mut key_count) = (!self.heavy_keys.is_empty(), 0);
        let goes_along = |unit: &&Unit| {
            let keys = batch.keys_of(unit);
            key_count += keys.len();
            let is_held_up = || {
                keys.iter().any(|key| self.may_wait_long(key))
                    || self.long_runs.in_the_way(batch, unit).is_some()
            };
            !unit.flags.contains(Flags::WHOLE_KEYSPACE)
                && key_count <= MAX_SHARED_KEYS
                && !(has_heavy_jobs && is_held_up())
        };
        from..from
            + batch.units[from..]
                .iter()
                .take_while(goes_along)
                .count()
                .max(1)
    }

    /// Queues a job that needs no other shard.
    #[inline]
    pub(in crate::engine) fn submit(
        &self,
        shard: usize,
        plan: Plan,
    ) -> tokio::sync::oneshot::Receiver<Response> {
        let handle = &self.shards[shard];
        plan.each_mark(|hash, mark| handle.versions.intents.mark(Some(hash), mark));
        let (job, response) = Job::new(self, plan, Commit::new(1, ShardSet::of(shard)));
        handle.inbox.push(Message::Run(job));
        response
    }

    fn is_divisible(&self, batch: &Batch, units: Range<usize>) -> bool {
        let units = &batch.units[units];
        let mut keys = batch.keys[batch.key_range(units)].iter();
        !batch.shuns_parts()
            && units.iter().all(|unit| unit.is_divisible)
            && (self.waiters.key_count() == 0
                || !keys.any(|used| {
                    used.access == Access::Exclusive && self.waiters.has(batch.key(used))
                }))
    }

    /// Has each shard run its own commands, side by side. They commit as one, so nobody can tell
    /// that from running them in order. Returns false if they have all been taken back.
    async fn run_in_parts(
        &self,
        batch: &Arc<Batch>,
        units: Range<usize>,
        shards: ShardSet,
        reply: &mut Reply,
    ) -> Option<bool> {
        let (commit, mut pending) = (
            Commit::new(shards.count(), shards),
            SmallVec::<[_; 4]>::new(),
        );
        let parts = shards.iter().map(|shard| {
            let mode = Mode::Part {
                shard,
                takes_keyless: pending.is_empty(),
            };
            let plan = Plan::new(batch, units.clone(), mode);
            plan.each_mark(|hash, mark| self.shards[shard].versions.intents.mark(Some(hash), mark));
            let (job, response) = Job::new(self, plan, commit.clone());
            pending.push(response);
            (shard, Message::Run(job))
        });
        self.deliver(parts.collect());
        let (mut parts, mut is_committed) = (SmallVec::<[_; 4]>::new(), true);
        for response in pending {
            let Response {
                outcome,
                halt,
                reply,
                ends,
                ..
            } = response.await.ok()?;
            if halt.is_some_and(|halt| halt != Abort::Displaced) {
                batch.shun_parts();
            }
            is_committed &= outcome == Outcome::Committed;
            parts.push((reply, ends.into_iter(), 0));
        }
        for unit in batch.units[units].iter().filter(|_| is_committed) {
            match &unit.action {
                Action::Literal(literal) => reply.raw(batch.literal(literal)),
                Action::Transaction(_) => reply.array(unit.commands.len()),
                Action::Command | Action::Watch(_) | Action::Visit => {}
            }
            for step in batch.steps(std::slice::from_ref(unit), None) {
                let (part, ends, start) = &mut parts[step
                    .keys
                    .first()
                    .map_or(0, |used| shards.rank(used.shard()))];
                let end = ends.next()? as usize;
                reply.raw(&part.bytes()[std::mem::replace(start, end)..end]);
            }
        }
        Some(is_committed)
    }
}
