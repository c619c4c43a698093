//! A shard: the one owner of its keys, working off its queue in turns.
//!
//! A turn runs the jobs whose keys are free and lends keys to loans, on drafts. It hands their
//! effects to the sequencer, and writes the log if nobody else is doing that. Then it settles
//! whatever has a outcome by now: it publishes or undoes the changes, and only then replies.

mod claimed;
mod expiry;
mod lend;
mod local_store;
mod repacked;
mod settle;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

pub(super) use super::txn::inbox::Message;

use super::commit::shard_set::ShardSet;
use super::dispatch::coordinator::{Content, Request, Return};
use super::exec::{Abort, run_job};
use super::locks::{LockTable, Place};
use super::mvcc::uncommitted::Uncommitted;
use super::reach::Release;
use super::registry::waiters::time_until;
use super::txn::{Job, Mode};
use super::{Engine, ShardHandle};
use crate::collections::WINDOW;
use crate::keyspace::{Key, OwnedKey, UnixMs, now_ms};
use lend::{Fence, Lending};
use local_store::{LocalStore, Neighbours};
use settle::{Owner, WriteSets};

/// A turn ends after this many commands and lent keys, so that clients get replies while others'
/// work goes on.
const STEPS_PER_TURN: usize = 512;
/// How long the last few replaced rows wait to be freed.
const RECLAIM_DELAY_MS: UnixMs = 10;

enum Task {
    Run(Box<Job>),
    Lend(Lending),
    Release(Box<Release>),
}

enum Arrival {
    Run(Box<Job>),
    Lend(Box<Request>),
}

impl Arrival {
    fn now(&self) -> UnixMs {
        match self {
            Self::Run(job) => job.plan.now,
            Self::Lend(request) => request.now,
        }
    }
}

pub struct Shard {
    engine: Arc<Engine>,
    id: usize,
    drafts: Uncommitted,
    stakes: WriteSets,

    messages: Vec<Message>,
    backlog: VecDeque<Arrival>,
    lines: LockTable<Task>,
    /// Jobs whose keys have all come free, keys that are next to be lent, and such keys that a
    /// patient loan waits on to settle.
    runnable: VecDeque<usize>,
    lendable: VecDeque<Place>,
    unsettled: VecDeque<Place>,
    fence: Option<Fence>,
    /// The ticket of each job elsewhere that has claimed keys here, by the address of its commit.
    claimants: foldhash::HashMap<usize, usize>,
    new_claims: Vec<(usize, OwnedKey)>,
    /// A request for everything, behind which the backlog waits.
    barrier: Option<Box<Request>>,
    is_lent_out: bool,

    /// What this turn has for other shards. They are told after its write, which may add to it.
    news: ShardSet,
    #[expect(clippy::vec_box, reason = "they leave in their boxes")]
    outbox: Vec<Box<Return>>,
    reports: Vec<oneshot::Sender<()>>,
    reclaim_at: Option<UnixMs>,
    may_owe_a_write: bool,
}

#[inline]
fn is_taken(lines: &LockTable<Task>, fence: &Option<Fence>, key: Key<'_>) -> bool {
    lines.is_busy(key)
        || fence
            .as_ref()
            .is_some_and(|fence| fence.keys.find(key).is_some())
}

impl Shard {
    pub fn new(engine: Arc<Engine>, id: usize) -> Self {
        Self {
            drafts: Uncommitted::new(engine.shards[id].versions.clone()),
            engine,
            id,
            stakes: WriteSets::default(),
            messages: Vec::new(),
            backlog: VecDeque::new(),
            lines: LockTable::new(),
            runnable: VecDeque::new(),
            lendable: VecDeque::new(),
            unsettled: VecDeque::new(),
            fence: None,
            claimants: Default::default(),
            new_claims: Vec::new(),
            barrier: None,
            is_lent_out: false,
            news: ShardSet::default(),
            outbox: Vec::new(),
            reports: Vec::new(),
            reclaim_at: None,
            may_owe_a_write: false,
        }
    }

    fn handle(&self) -> &ShardHandle {
        &self.engine.shards[self.id]
    }

    fn is_admitting(&self) -> bool {
        self.barrier.is_none() && !self.is_lent_out
    }

    fn has_work(&self) -> bool {
        !self.runnable.is_empty()
            || !self.lendable.is_empty()
            || self.lines.has_grants()
            || (self.is_admitting() && !self.backlog.is_empty())
            || self
                .fence
                .as_ref()
                .is_some_and(|fence| fence.returned.is_some())
            || self.news != ShardSet::default()
            || self.may_owe_a_write
    }

    pub async fn run(mut self) {
        let engine = self.engine.clone();
        let (inbox, lane) = (&engine.shards[self.id].inbox, engine.stats.lane(self.id));
        let mut timer = std::pin::pin!(tokio::time::sleep(std::time::Duration::ZERO));
        let mut timer_is_for = None;
        loop {
            let next_timer = self
                .earliest_timer()
                .into_iter()
                .chain(self.reclaim_at)
                .min();
            match next_timer {
                _ if self.has_work() => tokio::task::yield_now().await,
                None => inbox.arrival().await,
                Some(at) if at <= now_ms() => tokio::task::yield_now().await,
                Some(at) => {
                    if timer_is_for.replace(at) != Some(at) || timer.is_elapsed() {
                        timer
                            .as_mut()
                            .reset(tokio::time::Instant::now() + time_until(at));
                    }
                    tokio::select! {
                        biased;
                        () = inbox.arrival() => {}
                        () = &mut timer => {}
                    }
                }
            }
            let started = Instant::now();
            self.turn();
            lane.busy_ns.add(started.elapsed().as_nanos() as u64);
        }
    }

    fn turn(&mut self) {
        // Jobs that arrive too late for this turn get a later time than this.
        let began = now_ms();
        self.drafts.turn += 1;
        self.may_owe_a_write = false;
        self.receive();
        self.pass_on_news();
        self.take_back_fenced_keys();
        self.admit();
        self.reap_due_keys(began);
        let news = self.engine.write_if_quick();
        self.news.add_all(news);
        for share in self.outbox.drain(..) {
            self.engine.shards[share.share.shard]
                .inbox
                .push(Message::Return(share));
        }
        // The news may be that the next round is this shard's to write.
        if self.pass_on_news() && self.engine.sequencer.has_unwritten() {
            self.may_owe_a_write = true;
        }
        self.lend_everything();
        self.reclaim(began);
        let gauges = &self.engine.shards[self.id].gauges;
        gauges
            .waiting_jobs
            .set((self.backlog.len() + self.lines.task_count()) as u64);
        gauges.held_keys.set(self.lines.busy_count() as u64);
        self.reports
            .drain(..)
            .for_each(|report| _ = report.send(()));
    }

    /// Tells other shards what this one knows, and settles if there is news for itself, which it returns.
    fn pass_on_news(&mut self) -> bool {
        self.engine
            .nudge(std::mem::take(&mut self.news), Some(self.id));
        let has_news = self.handle().inbox.take_news();
        if has_news {
            self.settle();
        }
        has_news
    }

    fn reclaim(&mut self, now: UnixMs) {
        // The clock may have been set back.
        let is_due = |at: &mut UnixMs| !(now + 1..=now + RECLAIM_DELAY_MS).contains(at);
        let (hurries, mut has_more) = (self.reclaim_at.take_if(is_due).is_some(), false);
        for table in &mut self.drafts.tables {
            has_more |= table.reclaim(hurries, &mut |garbage| {
                self.engine.background.discard(garbage)
            });
        }
        if has_more {
            self.reclaim_at.get_or_insert(now + RECLAIM_DELAY_MS);
        } else if hurries {
            crate::telemetry::memory::report();
        }
    }

    fn receive(&mut self) {
        let mut messages = std::mem::take(&mut self.messages);
        self.handle().inbox.take(&mut messages);
        self.line_up_claims();
        for message in messages.drain(..) {
            match message {
                Message::Run(job) => self.backlog.push_back(Arrival::Run(job)),
                Message::Lend(request) => self.backlog.push_back(Arrival::Lend(request)),
                Message::Return(share) => self.take_back(share),
                Message::Release(release) => self.receive_release(release),
                Message::Repacked(repacked) => self.take_repacked(*repacked),
                Message::Report(report) => self.reports.push(report),
            }
        }
        self.messages = messages;
    }

    /// Runs the jobs that can run, lends the keys that can be lent, and lines up the rest.
    fn admit(&mut self) {
        if self.backlog.len() > 1 {
            self.prefetch_short_jobs();
        }
        let mut steps = 0;
        while steps < STEPS_PER_TURN {
            self.sort_grants();
            if let Some(place) = self.lendable.pop_front() {
                self.lend(place);
                steps += 1;
            } else if let Some(ticket) = self.runnable.pop_front() {
                match self.lines.task(ticket).take() {
                    Some(Task::Run(job)) => {
                        // Whoever is next for these keys comes after this job has run.
                        self.lines.close(ticket);
                        steps += self.run_job(job);
                    }
                    Some(Task::Release(release)) => self.release(ticket, *release),
                    Some(Task::Lend(_)) | None => unreachable!("a loan is never runnable"),
                }
            } else if let Some(arrival) = self
                .is_admitting()
                .then(|| self.backlog.pop_front())
                .flatten()
            {
                steps += self.line_up(arrival);
            } else {
                break;
            }
        }
    }

    /// Clients that do not pipeline still have their cache misses overlap with each other's.
    fn prefetch_short_jobs(&self) {
        let first_steps = self
            .backlog
            .iter()
            .take(WINDOW)
            .filter_map(|arrival| match arrival {
                Arrival::Run(job)
                    if job.plan.mode == Mode::Shared && job.plan.units.len() <= WINDOW / 2 =>
                {
                    let batch = &*job.plan.batch;
                    Some((batch, batch.steps(job.plan.units(), None).next()?))
                }
                Arrival::Run(_) | Arrival::Lend(_) => None,
            });
        self.drafts.prefetch(first_steps);
    }

    /// Whether a job before this one has the key, or waits for it.
    #[inline]
    fn is_taken(&self, key: Key<'_>) -> bool {
        is_taken(&self.lines, &self.fence, key)
    }

    #[inline]
    fn join_line(&mut self, ticket: usize, key: Key<'_>) {
        if let Some(fence) = &self.fence
            && !self.lines.is_busy(key)
            && fence.keys.find(key).is_some()
        {
            self.lines.claim(fence.ticket, key);
        }
        self.lines.claim(ticket, key);
    }

    /// Runs a job that need not wait. Returns how many steps that took.
    fn line_up(&mut self, arrival: Arrival) -> usize {
        match arrival {
            Arrival::Run(mut job) => {
                let (plan, engine) = (&job.plan, &*self.engine);
                plan.batch.prefetch();
                let mut taken = plan
                    .keys()
                    .filter(|used| self.is_taken(plan.batch.key(used)))
                    .peekable();
                if self.lines.task_count() == 0 || taken.peek().is_none() {
                    drop(taken);
                    return self.run_job(job);
                }
                // The other parts' keys would wait as long, with all that follows them.
                let gives_up =
                    plan.mode != Mode::Shared && taken.any(|used| engine.may_wait_long(used));
                drop(taken);
                if gives_up {
                    job.response.halt = Some(Abort::Heavy);
                    return self.run_job(job);
                }
                let ticket = self.lines.open(0);
                job.plan
                    .keys()
                    .for_each(|used| self.join_line(ticket, job.plan.batch.key(used)));
                self.lines.entrust(ticket, Task::Run(job));
            }
            Arrival::Lend(request) if matches!(request.share.content, Content::Everything(_)) => {
                self.barrier = Some(request)
            }
            Arrival::Lend(request) => self.line_up_loan(request),
        }
        1
    }

    #[inline]
    fn sort_grants(&mut self) {
        while let Some((place, is_last)) = self.lines.next_grant() {
            match self.lines.task(place.ticket) {
                Some(Task::Lend(lending)) if place.index < lending.claimed => {
                    self.lendable.push_back(place)
                }
                Some(Task::Run(_) | Task::Release(_)) if is_last => {
                    self.runnable.push_back(place.ticket)
                }
                // What a fence claims later is free, and needs no lending.
                Some(Task::Lend(_) | Task::Run(_) | Task::Release(_)) | None => {}
            }
        }
    }

    /// Returns how many steps it took.
    fn run_job(&mut self, mut job: Box<Job>) -> usize {
        self.engine
            .stats
            .lane(self.id)
            .queue_wait
            .record(job.submitted.elapsed());
        let (id, mut workspace) = self.open_stake();
        if !job.has_failed() {
            job.plan.first_on = (self.lines.task_count() == 0).then_some(self.id);
            job.plan
                .missed_keys()
                .for_each(|used| self.drafts.want(job.plan.batch.key(used)));
            let have_taken = &|key: Key<'_>| is_taken(&self.lines, &self.fence, key);
            let mut desk = LocalStore::new(&mut self.drafts, id, &mut workspace.holds);
            desk.neighbours = Some(Neighbours {
                shard: self.id,
                have_taken,
            });
            run_job(&self.engine, &mut desk, &mut job, &mut workspace.changes);
        }
        // Replies are most of the work of reading.
        let steps = 1 + workspace.changes.tally.call_count() + job.response.reply.len() / 512;
        self.close_stake(id, job.commit.clone(), workspace, Owner::Job(job));
        steps
    }
}
