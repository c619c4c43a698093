//! Chooses the path for the next stretch of a batch.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::engine::Engine;
use super::read::Stop;
use crate::command::{Access, Flags};
use crate::engine::commit::{Commit, Outcome, ShardSet};
use crate::engine::registry::Blocked;
use crate::engine::txn::{
    Abort, Action, Batch, Job, KeyUse, MAX_INLINE_KEYS, Message, Mode, Plan, Response, Share,
    StepPlace, Terms, Unit,
};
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

fn reached(next: usize) -> Option<Progress> {
    Some(Progress {
        next,
        ..Progress::default()
    })
}

/// The first of `units` that go in one job.
#[inline]
pub(super) fn next_job(batch: &Batch, units: Range<usize>) -> Range<usize> {
    let mut key_count = 0;
    let goes_along = |unit: &&Unit| {
        key_count += batch.keys_of(unit).len();
        !unit.flags.contains(Flags::WHOLE_KEYSPACE) && key_count <= MAX_INLINE_KEYS
    };
    let count = batch.units[units.clone()]
        .iter()
        .take_while(goes_along)
        .count();
    units.start..units.start + count.max(1)
}

/// The rank among `shards` of the one that is to run a command of a split job. The first takes those
/// with no keys.
#[inline]
fn rank_of(keys: &[KeyUse], shards: ShardSet) -> usize {
    keys.first().map_or(0, |used| shards.rank(used.shard()))
}

/// The commands of each shard, so that none of them need look through the others'.
#[inline]
fn share_out(batch: &Batch, units: Range<usize>, shards: ShardSet) -> SmallVec<[Share; 8]> {
    let (units, count) = (&batch.units[units], shards.count());
    let commands = units[units.len() - 1].commands.end - units[0].commands.start;
    let mut shares: SmallVec<[Share; 8]> = (0..count)
        .map(|_| Share::with_capacity((3 * commands).div_ceil(2 * count)))
        .collect();
    for (command, keys) in units.iter().flat_map(|unit| batch.key_ranges(unit)) {
        let step = StepPlace {
            command: command as u32,
            keys: keys.start as u32..keys.end as u32,
        };
        shares[rank_of(&batch.keys[keys], shards)].push(step);
    }
    shares
}

impl Engine {
    /// Runs units of `batch` from `from` on, and adds the replies to `reply`. That is at least one,
    /// unless clients have been paused. `home` is the shard that shares the caller's thread. Returns `None`
    /// only if the engine has stopped. The future must be run to its end.
    pub async fn run(
        self: &Arc<Self>,
        home: usize,
        batch: &Arc<Batch>,
        from: usize,
        reply: &mut Reply,
    ) -> Option<Progress> {
        let (from, stop) = self.read_lock_free(self.stats.lane(home), batch, from, reply);
        match stop {
            Stop::Heavy(entries, now) => {
                if let Some((own, units)) = self.read_on_worker(batch, from, entries, now).await? {
                    reply.append(own);
                    return reached(from + units);
                }
            }
            Stop::Pause => {
                tokio::task::yield_now().await;
                return reached(from);
            }
            Stop::NeedsShard if from == batch.units.len() => return reached(from),
            Stop::NeedsShard => {}
        }
        let units = next_job(batch, from..batch.units.len());
        let mut response = self.route(home, batch, units, reply).await?;
        if !response.has_progress() {
            response = Box::pin(self.retry(home, batch, from, response, reply)).await?;
        }
        (response.deferred.iter_mut()).for_each(|(_, offset)| *offset += reply.len());
        reply.append(response.reply);
        Some(Progress {
            next: from + response.finished,
            blocked: response.blocked,
            deferred: response.deferred,
            has_flushed_all: response.finished > 0
                && batch.units[from].flags.contains(Flags::FLUSHES_ALL),
        })
    }

    /// Runs a job on the cheapest path that it may take. A split job adds its replies to `reply`.
    #[inline]
    pub(super) async fn route(
        self: &Arc<Self>,
        home: usize,
        batch: &Arc<Batch>,
        units: Range<usize>,
        reply: &mut Reply,
    ) -> Option<Response> {
        let keys = &batch.keys[batch.key_range(&batch.units[units.clone()])];
        let plan = |units| Plan::new(batch, units, Mode::Inline, Terms::default());
        if keys.len() <= MAX_INLINE_KEYS
            && !batch.units[units.start]
                .flags
                .contains(Flags::WHOLE_KEYSPACE)
            && !batch.crosses_shards
        {
            let shards: ShardSet = keys.iter().map(KeyUse::shard).collect();
            if shards.count() <= 1 {
                let shard = shards.iter().next().unwrap_or(home);
                return self.shards.submit_local(shard, plan(units)).await.ok();
            }
            if self.is_splittable(batch, units.clone()) {
                return self.run_split(batch, units, shards, reply).await;
            }
        }
        self.run_coordinated(home, plan(units)).await
    }

    fn is_splittable(&self, batch: &Batch, units: Range<usize>) -> bool {
        let units = &batch.units[units];
        let is_awaited =
            |used: &KeyUse| used.access == Access::Exclusive && self.waiters.has(batch.key(used));
        !batch.shuns_splits()
            && units.iter().all(|unit| unit.is_splittable)
            && (self.waiters.key_count() == 0
                || !batch.keys[batch.key_range(units)].iter().any(is_awaited))
    }

    /// Has each shard run its own commands, side by side. They commit as one, so nobody can tell
    /// that from running them in order.
    async fn run_split(
        &self,
        batch: &Arc<Batch>,
        units: Range<usize>,
        shards: ShardSet,
        reply: &mut Reply,
    ) -> Option<Response> {
        let commit = Commit::new(shards);
        let mut pending = SmallVec::<[_; 8]>::new();
        self.shards.deliver(
            shards
                .iter()
                .zip(share_out(batch, units.clone(), shards))
                .map(|(shard, share)| {
                    let plan = Plan {
                        share,
                        ..Plan::new(batch, units.clone(), Mode::Split, Terms::default())
                    };
                    let (job, response) = Job::new(plan, commit.clone());
                    pending.push(response);
                    (shard, Message::Run(job))
                }),
        );
        let (mut shares, mut whole) =
            (SmallVec::<[_; 8]>::new(), Response::empty(batch.protocol()));
        for response in pending {
            let Response {
                outcome,
                abort,
                reply,
                ends,
                ..
            } = response.await.ok()?;
            match abort {
                None | Some(Abort::Interrupted) => {}
                Some(Abort::Stalled(_) | Abort::Paused) => whole.abort = abort,
                Some(_) => batch.shun_splits(),
            }
            whole.outcome = outcome;
            shares.push((reply, ends.into_iter(), 0));
        }
        if whole.outcome != Outcome::Committed {
            return Some(whole);
        }
        whole.finished = units.len();
        for unit in &batch.units[units] {
            match &unit.action {
                Action::Literal(literal) => reply.raw(batch.literal(literal)),
                Action::Transaction(_) => reply.array(unit.commands.len()),
                Action::Command | Action::Watch(_) | Action::Touch | Action::WakeUp(_) => {}
            }
            for step in batch.steps(std::slice::from_ref(unit)) {
                let (share, ends, start) = &mut shares[rank_of(step.keys, shards)];
                let end = ends.next()? as usize;
                reply.raw(&share.bytes()[std::mem::replace(start, end)..end]);
            }
        }
        Some(whole)
    }
}
