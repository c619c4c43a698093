//! A shard: its keys, its lock table and its queue, which one owner at a time works off in turns.
//!
//! A turn runs the jobs whose keys are free, and takes part in those of the coordinator. It votes
//! for each. Then it settles whatever has an outcome by now: it publishes or undoes the changes, and
//! only then replies.

mod chores;
mod expiry;
mod local;
mod local_store;
mod participant;
mod quiesce;
mod range;
mod settle;
mod survey;
mod try_lock;
mod undeclared;
mod waits;

use std::collections::VecDeque;
use std::sync::Arc;

use slab::Slab;
use tokio::sync::oneshot;

pub use undeclared::LockAttempt;

use super::commit::{Commit, ShardSet};
use super::exec::Context;
use super::locks::{LockTable, OwnerId};
use super::mvcc::{IntentGuard, Uncommitted, WriteSets};
use super::txn::{Gathered, Job, LongScript, Message, Prepare, Request, ShardHandle};
use crate::keyspace::{OwnedKey, UnixMs, now_ms};
use crate::memory::Chore;
use crate::scheduler::NextTurn;
use chores::Chores;
use quiesce::Quiescence;
use settle::{Pending, Settling};
use survey::Survey;

/// What stands behind an owner in the lock table.
enum Task {
    Run(Box<Job>),
    Request(Box<Request>),
    /// A survey waits for one key that an earlier job has.
    LateKey {
        survey: usize,
        key: OwnedKey,
        _intent: IntentGuard,
    },
    /// A participant that has answered, whose job is with the coordinator.
    Holder(Holder),
}

#[derive(Default)]
struct Holder {
    script: Option<Arc<LongScript>>,
    intents: Option<IntentGuard>,
}

pub struct Shard {
    context: Arc<Context>,
    id: usize,
    /// When this turn began. A job that arrives too late for it gets a later time.
    now: UnixMs,

    versions: Uncommitted,
    write_sets: WriteSets<Pending>,
    settling: Settling,
    /// Ranges whose outcome is known, and is being acted on.
    decided_ranges: VecDeque<Box<Prepare>>,

    messages: Vec<Message>,
    backlog: VecDeque<Message>,
    locks: LockTable<Task>,
    /// Owners that have their locks, and wait until those keys have no uncommitted version.
    awaiting_commits: Vec<OwnerId>,
    review_waits_at: UnixMs,
    surveys: Slab<Survey>,
    /// Until every shard has come to the latest survey, all that runs here depends on this.
    survey_arrival: Option<Arc<Commit>>,
    quiescence: Quiescence,

    /// Jobs to which this shard was the last to answer. Its owner is to coordinate them.
    pub gathered: Vec<Gathered>,
    /// The shards that its votes have news for.
    to_wake: ShardSet,
    reports: Vec<oneshot::Sender<()>>,
    chores: Chores,
}

impl Shard {
    pub fn new(context: Arc<Context>, id: usize) -> Self {
        Self {
            versions: Uncommitted::new(context.shards[id].versions.clone()),
            context,
            id,
            now: 0,
            write_sets: WriteSets::default(),
            settling: Settling::default(),
            decided_ranges: VecDeque::new(),
            messages: Vec::new(),
            backlog: VecDeque::new(),
            locks: LockTable::default(),
            awaiting_commits: Vec::new(),
            review_waits_at: 0,
            surveys: Slab::new(),
            survey_arrival: None,
            quiescence: Quiescence::default(),
            gathered: Vec::new(),
            to_wake: ShardSet::default(),
            reports: Vec::new(),
            chores: Chores::default(),
        }
    }

    #[inline]
    fn handle(&self) -> &ShardHandle {
        &self.context.shards[self.id]
    }

    /// The part of a turn that comes before the log is written.
    pub fn begin_turn(&mut self, max_steps: usize) {
        self.now = now_ms();
        self.locks.now = self.now;
        self.versions.turn += 1;
        let clock = (self.context).usage_clock_at(&self.context.config.load(), self.now);
        self.versions.fresh_usage = clock.fresh();
        self.receive();
        self.pass_on_news();
        self.publish_range();
        self.review_waits();
        self.admit(max_steps);
        self.reap_due_keys();
        (self.context.shards).notify(std::mem::take(&mut self.to_wake), ShardSet::of(self.id));
    }

    pub fn end_turn(&mut self) -> NextTurn {
        // The news may be that the next group is this shard's to write.
        let owes_a_write = self.pass_on_news() && self.context.sequencer.has_unwritten();
        self.report_quiescence();
        self.reclaim();
        self.update_gauges();
        if owes_a_write || self.has_work() {
            return NextTurn::Now;
        }
        let review = (self.locks.owner_count() > 0).then_some(self.review_waits_at);
        let timers = [self.earliest_timer(), self.chores.reclaim_at, review];
        timers
            .into_iter()
            .flatten()
            .min()
            .map_or(NextTurn::Never, NextTurn::At)
    }

    fn has_work(&self) -> bool {
        let can_admit = !self.backlog.is_empty() || self.locks.has_ready();
        (can_admit && !self.quiescence.is_stopped())
            || !self.gathered.is_empty()
            || !self.decided_ranges.is_empty()
            || !self.to_wake.is_empty()
            || self.chores.is_in_a_hurry()
    }

    /// Tells other shards what this one knows. Settles if there is news for itself, and returns that.
    fn pass_on_news(&mut self) -> bool {
        (self.context.shards).notify(std::mem::take(&mut self.to_wake), ShardSet::of(self.id));
        let has_news = self.handle().inbox.take_news();
        if has_news {
            self.settle();
        }
        has_news
    }

    /// Moves the inbox to the backlog, but for what need not wait its turn.
    fn receive(&mut self) {
        let mut messages = std::mem::take(&mut self.messages);
        self.handle().inbox.take(&mut messages);
        for message in messages.drain(..) {
            self.quiescence.queued += usize::from(matches!(message, Message::Quiesce(_)));
            match message {
                Message::Run(_) | Message::Request(_) | Message::Quiesce(_) => {
                    self.backlog.push_back(message)
                }
                Message::Chore(ref chore) if matches!(**chore, Chore::Evict(..)) => {
                    self.backlog.push_back(message)
                }
                Message::Prepare(ref prepare) if self.must_wait_its_turn(prepare) => {
                    self.backlog.push_back(message)
                }
                _ => _ = self.handle_message(message),
            }
        }
        self.messages = messages;
    }

    /// Every shard must have a job on the same side of a quiescent point. And a job in the backlog,
    /// which the prepared one may depend on, must not come to depend on that through its keys.
    fn must_wait_its_turn(&self, prepare: &Prepare) -> bool {
        self.quiescence.queued > 0
            || (prepare.participant.has_passed_queue && !self.backlog.is_empty())
    }

    /// Goes on with the jobs that have got their locks, and then with those that have arrived.
    fn admit(&mut self, max_steps: usize) {
        let (mut steps, mut prefetched) = (0, 0);
        while steps < max_steps && !self.quiescence.is_stopped() {
            steps += if let Some(owner) = self.locks.next_ready() {
                self.proceed(owner)
            } else {
                if prefetched == 0 {
                    prefetched = self.prefetch_short_jobs();
                }
                let Some(message) = self.backlog.pop_front() else {
                    break;
                };
                prefetched -= 1;
                self.handle_message(message)
            }
        }
    }

    /// Returns how many steps it took.
    #[inline]
    fn handle_message(&mut self, message: Message) -> usize {
        match message {
            Message::Run(job) => return self.admit_job(job),
            Message::Request(request) => return self.admit_request(request),
            Message::Prepare(prepare) => self.prepare(prepare),
            Message::Release(owner, Some(access)) => self.locks.release(owner, access),
            Message::Release(owner, None) => drop(self.locks.close(owner)),
            Message::Quiesce(reached) => self.quiesce(reached),
            Message::Resume(tables) => self.resume(tables),
            Message::Chore(chore) => return self.do_chore(*chore),
            Message::Report(report) => self.reports.push(report),
        }
        1
    }

    /// Leaves a task that has requested its locks with the lock table. Returns the steps taken.
    fn enqueue(&mut self, owner: OwnerId, task: Task) -> usize {
        if !self.locks.wait(owner, task) {
            return self.proceed(owner);
        }
        self.review_wait(owner);
        1
    }

    /// For an owner that has all its locks. Returns the steps taken.
    fn proceed(&mut self, owner: OwnerId) -> usize {
        match self.locks.task(owner) {
            Task::Run(_) => self.run_queued_job(owner),
            Task::Request(_) => self.answer_request(owner),
            Task::LateKey { .. } => self.add_late_key(owner),
            Task::Holder(_) => unreachable!("a holder waits for no lock"),
        }
    }

    /// Call before anyone is told that the tables have changed.
    fn note_published(&mut self) {
        let unfreed = || self.context.reclaimer.note_unfreed();
        self.chores.unfreed.get_or_insert_with(unfreed);
        let gauges = self.handle().gauges.keys.iter();
        for ((keys, volatile_keys), table) in gauges.zip(self.versions.tables_in_use()) {
            keys.set(table.key_count() as u64);
            volatile_keys.set(table.volatile_keys() as u64);
        }
    }

    fn update_gauges(&mut self) {
        let ShardHandle { inbox, gauges, .. } = &self.context.shards[self.id];
        let pending = self.write_sets.pending().iter().map(|set| set.state.time);
        let times = pending
            .chain(self.backlog.iter().find_map(Message::time))
            .chain([self.locks.earliest_time()]);
        inbox.set_watermark(times.min().unwrap_or(UnixMs::MAX));
        (gauges.waiting_jobs).set((self.backlog.len() + self.locks.owner_count()) as u64);
        gauges.held_keys.set(self.locks.key_count() as u64);
        (self.reports.drain(..)).for_each(|report| _ = report.send(()));
    }
}
