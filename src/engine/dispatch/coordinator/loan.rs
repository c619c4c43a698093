//! A job that has gathered its shares: running it, committing it, and giving them back.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::borrowed::{GatheredStore, Whole};
use super::share::{Borrower, Content, Gathered, Return, Share, Task};
use crate::engine::Engine;
use crate::engine::commit::Outcome;
use crate::engine::commit::shard_set::ShardSet;
use crate::engine::exec::{Changes, run_job};
use crate::engine::shard::Message;
use crate::engine::txn::{Job, Mode};
use crate::keyspace::{Journal, Partitions};
use crate::telemetry::Lane;

struct Loan {
    job: Box<Job>,
    changes: Changes,
    started: Instant,
    commands: usize,
}

/// Each returned share has one. Whoever lets go of the last ends the job.
pub struct Ending(Arc<Mutex<Loan>>);

impl Ending {
    /// Call once the share's keys are published or restored.
    pub fn end(self, engine: &Engine, lane: &Lane) {
        if let Some(loan) = Arc::into_inner(self.0) {
            loan.into_inner().end(engine, lane);
        }
    }
}

/// The shares' copies of their shards, set right.
fn assemble(shares: &mut [Share]) -> Option<Partitions> {
    let partitions = shares.iter_mut().map(|share| match &mut share.content {
        Content::Everything(partition) => partition.take(),
        Content::Copy(partition, patches) => {
            patches
                .drain(..)
                .for_each(|(key, entry)| _ = partition.put(key.key(), entry));
            Some(std::mem::take(partition))
        }
        Content::Keys(..) | Content::Fence(..) | Content::Listing(..) => None,
    });
    partitions.collect::<Option<Vec<_>>>().map(Partitions::from)
}

fn install(shares: &mut [Share], partitions: Partitions) {
    for (share, partition) in shares.iter_mut().zip(partitions.shards) {
        if let Content::Everything(own) = &mut share.content {
            *own = Some(partition);
        }
    }
}

impl Loan {
    fn run(
        engine: &Engine,
        mut job: Box<Job>,
        shares: &mut [Share],
        whole: Option<&mut Partitions>,
    ) -> Self {
        let (mut changes, started) = (Changes::default(), Instant::now());
        changes.begin(engine);
        changes
            .follows
            .extend(shares.iter().flat_map(|share| &share.follows).cloned());
        if job.plan.mode == Mode::Heavy && !matches!(shares[0].content, Content::Keys(..)) {
            // These are copies, which are taken back by dropping them.
            changes.journal.is_undoable = false;
            changes.journal.lists_keys =
                engine.watches.key_count() + engine.waiters.key_count() > 0;
        }
        let takes_copies = job.refusal.is_some();
        if let Some(partitions) = whole {
            let is_live = shares[0].must_return() && !takes_copies;
            run_job(
                engine,
                &mut Whole {
                    partitions,
                    is_live,
                },
                &mut job,
                &mut changes,
            );
        } else {
            run_job(
                engine,
                &mut GatheredStore::new(engine, shares, takes_copies),
                &mut job,
                &mut changes,
            );
        }
        let commands = changes.tally.call_count();
        Self {
            job,
            changes,
            started,
            commands,
        }
    }

    /// Returns each share that must go back, or else the first if the outcome is not yet known.
    fn give_back(mut self, engine: &Engine, lane: &Lane, mut shares: Vec<Share>) -> Vec<Return> {
        let commit = self.job.commit.clone();
        let mut needs_listener =
            !shares.iter().any(Share::must_return) && commit.outcome() == Outcome::Pending;
        shares.retain(|share| std::mem::take(&mut needs_listener) || share.must_return());
        let mut undo_for = |share: &Share| {
            let mut undo = Journal::default();
            if let Content::Keys(index, keys) = &share.content
                && keys.iter().any(|key| key.is_moved)
            {
                let is_moved =
                    |(shard, place): (usize, usize)| shard == share.shard && keys[place].is_moved;
                self.changes
                    .journal
                    .move_undo(&mut undo, |key| index.find(key).is_some_and(is_moved));
            }
            undo
        };
        let undos: Vec<_> = shares.iter().map(&mut undo_for).collect();
        let ending = Ending(Arc::new(Mutex::new(self)));
        let returns = shares.into_iter().zip(undos).map(|(share, undo)| Return {
            share,
            undo,
            ending: Some((commit.clone(), Ending(ending.0.clone()))),
        });
        let returns = returns.collect();
        ending.end(engine, lane);
        returns
    }

    fn end(mut self, engine: &Engine, lane: &Lane) {
        let outcome = self.job.commit.outcome();
        if outcome == Outcome::Committed {
            lane.coordinated_commands.add(self.commands as u64);
        }
        lane.coordinator_wait
            .record(self.started - self.job.submitted);
        lane.coordinator_duration.record(self.started.elapsed());
        self.changes
            .end(engine, lane, outcome == Outcome::Committed);
        self.job.finish(outcome);
    }
}

impl Engine {
    /// Takes over a whole loan on the thread of `shard`. If it has run here, returns its shares,
    /// and the shards that its commit has news for.
    pub(in crate::engine) fn run_loan(
        self: &Arc<Self>,
        shard: usize,
        gathered: Gathered,
    ) -> (Vec<Return>, ShardSet) {
        let Gathered {
            borrower,
            mut shares,
        } = gathered;
        let engine = self.clone();
        // While everything stands still, the loan must not wait for a free worker.
        let is_urgent = matches!(shares[0].content, Content::Everything(_));
        match borrower {
            Borrower::Task(task) => {
                _ = tokio::task::spawn_blocking(move || engine.run_task(task, shares))
            }
            Borrower::Job(job) if is_urgent => {
                _ = tokio::task::spawn_blocking(move || engine.run_heavy(job, shares))
            }
            Borrower::Job(job) if job.long_run.is_some() => {
                _ = self
                    .background
                    .spawn_script(move || engine.run_heavy(job, shares))
            }
            Borrower::Job(job) if job.plan.mode == Mode::Heavy => {
                _ = self.background.spawn(move || engine.run_heavy(job, shares))
            }
            Borrower::Job(job) => {
                let loan = Loan::run(self, job, &mut shares, None);
                let news = (loan.changes).hand_in(self, &loan.job.commit, loan.job.has_failed());
                return (loan.give_back(self, self.stats.lane(shard), shares), news);
            }
        }
        Default::default()
    }

    fn send_back(&self, returns: impl IntoIterator<Item = Return>) {
        for share in returns {
            self.shards[share.share.shard]
                .inbox
                .push(Message::Return(Box::new(share)));
        }
    }

    fn run_task(&self, task: Task, mut shares: Vec<Share>) {
        if let Some(mut partitions) = assemble(&mut shares)
            && task(&mut partitions)
        {
            install(&mut shares, partitions);
        }
        let returns = shares.into_iter().filter(Share::must_return);
        self.send_back(returns.map(|share| Return {
            share,
            undo: Journal::default(),
            ending: None,
        }));
    }

    fn run_heavy(&self, job: Box<Job>, mut shares: Vec<Share>) {
        let (lane, mut whole) = (self.stats.background_lane(), assemble(&mut shares));
        let mut loan = Loan::run(self, job, &mut shares, whole.as_mut());
        let Loan { job, changes, .. } = &mut loan;
        if job.has_failed() {
            self.nudge(self.sequencer.abort(&job.commit, None), None);
        } else {
            self.commit_and_wait(&job.commit, changes.journal.effects(), &changes.follows);
        }
        let is_committed = job.commit.outcome() == Outcome::Committed;
        if let Some(partitions) = whole.filter(|_| is_committed && job.refusal.is_none()) {
            install(&mut shares, partitions);
        } else if !is_committed && changes.journal.is_undoable {
            changes
                .journal
                .roll_back_all(&mut GatheredStore::new(self, &mut shares, false));
        }
        // A long journal, and pinned versions that may be the last of their values, are freed here.
        changes.account(self, lane, is_committed);
        shares
            .iter_mut()
            .flat_map(Share::keys_mut)
            .for_each(|key| key.prepare_return(is_committed));
        self.send_back(loan.give_back(self, lane, shares));
        crate::telemetry::memory::report();
    }
}
