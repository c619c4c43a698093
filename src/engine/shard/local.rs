//! Jobs that a shard runs itself: all of one that needs no other shard, or its share of a split one.

use super::local_store::{LocalStore, Neighbours, prefetch_steps};
use super::settle::Owner;
use super::{Shard, Task};
use crate::collections::WINDOW;
use crate::command::Access;
use crate::engine::exec::run_job;
use crate::engine::locks::OwnerId;
use crate::engine::txn::{Job, Message};

impl Shard {
    /// Runs the job, unless it must wait for a lock. Returns the steps taken.
    #[inline]
    pub(super) fn admit_job(&mut self, job: Box<Job>) -> usize {
        let (plan, locks) = (&job.plan, &mut self.locks);
        plan.batch.prefetch();
        let keys = || plan.keys().map(|used| plan.batch.key(used));
        if locks.owner_count() == 0 || !keys().any(|key| locks.is_locked(key)) {
            return self.run(job, true);
        }
        // It holds them only while it runs, and so never shares a key with a job that is under way.
        let owner = locks.open(plan.now, false, 0);
        keys().for_each(|key| locks.request(owner, key, Access::Exclusive));
        self.enqueue(owner, Task::Run(job))
    }

    pub(super) fn run_queued_job(&mut self, owner: OwnerId) -> usize {
        // Whoever is next for these keys is told only after this job has run.
        let Task::Run(job) = self.locks.close(owner) else {
            unreachable!("it is a job");
        };
        self.run(job, false)
    }

    /// A job `is_in_order` if no later one has passed it.
    #[inline]
    fn run(&mut self, mut job: Box<Job>, is_in_order: bool) -> usize {
        let lane = self.context.stats.lane(self.id);
        lane.queue_wait.record(job.submitted.elapsed());
        let (id, mut workspace) = self.open_write_set();
        let plan = &job.plan;
        (plan.missed_keys()).for_each(|used| self.versions.want(plan.batch.key(used)));
        let neighbours = Neighbours {
            shard: self.id,
            shards: self.context.shards.len(),
            locks: is_in_order.then_some(&self.locks),
            write_sets: &self.write_sets,
        };
        let mut store = LocalStore::new(
            &mut self.versions,
            id,
            &mut workspace.uses,
            Some(neighbours),
        );
        run_job(&self.context, &mut store, &mut job, &mut workspace.changes);
        // Replies are most of the work of reading.
        let steps = 1 + workspace.changes.tally.call_count() + job.response.reply.len() / 512;
        self.vote(id, job.commit.clone(), workspace, Owner::Job(job));
        steps
    }

    /// Jobs of a few commands have their cache misses overlap with each other's. Returns how many
    /// messages it has looked at, which is at least one.
    pub(super) fn prefetch_short_jobs(&self) -> usize {
        let (mut messages, mut commands) = (0, 0);
        let fits = |message: &&Message| {
            commands += if let Message::Run(job) = message {
                job.plan.share.len().clamp(1, WINDOW / 4)
            } else {
                1
            };
            messages += usize::from(commands <= WINDOW);
            commands <= WINDOW
        };
        let plans = self
            .backlog
            .iter()
            .take_while(fits)
            .filter_map(|message| match message {
                Message::Run(job) if self.backlog.len() > 1 || job.plan.share.len() > 1 => {
                    Some(&job.plan)
                }
                _ => None,
            });
        let steps = plans.flat_map(|plan| {
            let is_short = !plan.is_split() && plan.units.len() <= WINDOW / 2;
            let first = is_short
                .then(|| plan.batch.steps(plan.units()).next())
                .flatten();
            let share = plan
                .own_steps()
                .take_while(|_| plan.share.len() <= WINDOW / 4);
            first
                .into_iter()
                .chain(share)
                .map(|step| (&*plan.batch, step))
        });
        prefetch_steps(&self.versions, steps);
        messages.max(1)
    }
}
