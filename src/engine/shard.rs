//! A shard: the one owner of a partition, working off its queue in turns.
//!
//! A turn runs the jobs whose keys are free, then commits them together: log, publish, reply, in
//! that order. Only then does it lend keys, so nothing unlogged ever leaves the shard.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::blocked::time_until;
use super::coordinator::Loan;
use super::execute::{Changes, Executor};
use super::inbox::Message;
use super::job::{Job, Mode};
use super::loan::{LentKey, Request, Scope, Share};
use super::order::{Order, Place};
use super::prefetch::{WINDOW, prefetch};
use super::published::Mark;
use super::{Engine, ShardHandle};
use crate::command::{Access, Budget};
use crate::config::Fsync;
use crate::keyspace::{Kind, Lookup, OwnedKey, Partition, Store, UnixMs, Value, now_ms};

/// A turn ends after this many units, so that clients get replies while others' work goes on.
const UNITS_PER_TURN: usize = 256;
/// How long a due key that is busy is left alone. Whoever has it will most likely reap it.
const BUSY_KEY_DELAY_MS: UnixMs = 20;

enum Task {
    Run(Box<Job>),
    Lend(Request),
}

impl Task {
    fn now(&self) -> UnixMs {
        match self {
            Self::Run(job) => job.now,
            Self::Lend(request) => request.now,
        }
    }
}

pub struct Shard {
    engine: Arc<Engine>,
    id: usize,
    partition: Partition,
    /// Stands in the row of a key that is lent out.
    stand_in: Value,

    arrivals: Vec<Message>,
    backlog: VecDeque<Task>,
    order: Order<Task>,
    /// Jobs whose keys have all come free, and keys that are next to be lent.
    runnable: VecDeque<usize>,
    lendable: VecDeque<(Place, bool)>,
    /// A request for everything, behind which the backlog waits.
    barrier: Option<Request>,
    is_lent_out: bool,

    changes: Changes,
    #[expect(clippy::vec_box, reason = "jobs arrive and leave in their boxes")]
    ran: Vec<Box<Job>>,
    loans: Vec<Loan>,
    /// Keys back from a loan and still hidden, and whether a reader has missed them.
    returned: Vec<(OwnedKey, bool)>,
    reports: Vec<oneshot::Sender<()>>,
    /// Time in this turn spent waiting for the log.
    waited: std::time::Duration,
}

impl Shard {
    pub fn new(engine: Arc<Engine>, id: usize) -> Self {
        Self {
            engine,
            id,
            partition: Partition::default(),
            stand_in: Value::empty(Kind::String),
            arrivals: Vec::new(),
            backlog: VecDeque::new(),
            order: Order::new(),
            runnable: VecDeque::new(),
            lendable: VecDeque::new(),
            barrier: None,
            is_lent_out: false,
            changes: Changes::default(),
            ran: Vec::new(),
            loans: Vec::new(),
            returned: Vec::new(),
            reports: Vec::new(),
            waited: std::time::Duration::ZERO,
        }
    }

    fn handle(&self) -> &ShardHandle {
        &self.engine.shards[self.id]
    }

    fn is_admitting(&self) -> bool {
        self.barrier.is_none() && !self.is_lent_out
    }

    pub async fn run(mut self) {
        let engine = self.engine.clone();
        let (inbox, lane) = (&engine.shards[self.id].inbox, engine.stats.lane(self.id));
        let mut timer = std::pin::pin!(tokio::time::sleep(std::time::Duration::ZERO));
        let mut timer_is_for = None;
        loop {
            let has_work = !self.runnable.is_empty()
                || self.order.has_grants()
                || (self.is_admitting() && !self.backlog.is_empty());
            let next_timer = self.partition.earliest_timer();
            match next_timer.filter(|_| self.is_admitting()) {
                _ if has_work => tokio::task::yield_now().await,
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
            self.turn().await;
            lane.busy_ns
                .add((started.elapsed() - std::mem::take(&mut self.waited)).as_nanos() as u64);
        }
    }

    async fn turn(&mut self) {
        // Jobs that arrive too late for this turn get a later time than this.
        let began = self.partition.earliest_timer().map(|_| now_ms());
        self.receive();
        self.changes.follow_log(&self.engine);
        self.admit();
        if let Some(began) = began {
            self.reap_due_keys(began);
        }
        self.commit().await;
        self.lend();
        if !self.loans.is_empty() {
            self.commit().await;
        }
        let gauges = &self.engine.shards[self.id].gauges;
        gauges
            .waiting_jobs
            .set((self.backlog.len() + self.order.task_count()) as u64);
        gauges.held_keys.set(self.order.busy_count() as u64);
        self.reports
            .drain(..)
            .for_each(|report| _ = report.send(()));
    }

    fn receive(&mut self) {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        self.handle().inbox.take(&mut arrivals);
        for message in arrivals.drain(..) {
            match message {
                Message::Run(job) => self.backlog.push_back(Task::Run(job)),
                Message::Lend(request) => self.backlog.push_back(Task::Lend(request)),
                Message::Return(share) => self.take_back(share),
                Message::Report(report) => self.reports.push(report),
            }
        }
        self.arrivals = arrivals;
    }

    fn take_back(&mut self, share: Share) {
        if let Some(partition) = share.partition {
            (self.partition, self.is_lent_out) = (partition, false);
            if share.is_hidden {
                self.handle().versions.withdraw_all();
                self.handle().versions.reveal_all();
            }
            return self.count_keys();
        }
        for LentKey {
            key,
            entry,
            was_missed,
            ..
        } in share.keys
        {
            self.partition.put(key.key(), entry);
            self.returned.push((key, was_missed));
        }
        self.order.close(share.ticket);
    }

    /// Runs the jobs that can run, and has the others take their places in line.
    fn admit(&mut self) {
        // When each turn ends in a sync, the more jobs share it the better.
        let syncs = self.engine.log.get().is_some()
            && self.engine.config.load().appendfsync == Fsync::Always;
        let mut allowance = if syncs {
            UNITS_PER_TURN * 64
        } else {
            UNITS_PER_TURN
        };
        self.prefetch_lone_units();
        while allowance > 0 {
            self.sort_grants();
            let job = if let Some(ticket) = self.runnable.pop_front() {
                let Some(Task::Run(job)) = self.order.task(ticket).take() else {
                    unreachable!("only jobs are runnable");
                };
                // Whoever is next for these keys comes after this job has run, below.
                self.order.close(ticket);
                job
            } else if let Some(task) = self
                .is_admitting()
                .then(|| self.backlog.pop_front())
                .flatten()
            {
                let Some(job) = self.line_up(task) else {
                    continue;
                };
                job
            } else {
                break;
            };
            allowance = allowance.saturating_sub(job.units.len());
            self.run_job(job);
        }
    }

    /// Clients that do not pipeline still have their cache misses overlap with each other's.
    fn prefetch_lone_units(&self) {
        let lone = self
            .backlog
            .iter()
            .take(WINDOW)
            .filter_map(|task| match task {
                Task::Run(job) if job.units.len() == 1 => Some((&*job.batch, job.units().next()?)),
                _ => None,
            });
        prefetch(lone, &self.partition);
    }

    /// Returns the task if it is a job that need not wait.
    fn line_up(&mut self, task: Task) -> Option<Box<Job>> {
        match task {
            Task::Run(job) => {
                if self.order.busy_count() == 0
                    || !job.keys().any(|key| self.order.is_busy(job.batch.key(key)))
                {
                    return Some(job);
                }
                let ticket = self.order.open(0);
                job.keys()
                    .for_each(|key| self.order.claim(ticket, job.batch.key(key)));
                self.order.entrust(ticket, Task::Run(job));
            }
            Task::Lend(request) if request.share.scope == Scope::Keys => self.line_up_loan(request),
            Task::Lend(request) => self.barrier = Some(request),
        }
        None
    }

    fn line_up_loan(&mut self, mut request: Request) {
        let ticket = self.order.open(request.share.keys.len());
        request
            .share
            .keys
            .iter()
            .for_each(|lent| self.order.claim(ticket, lent.key.key()));
        request.share.ticket = ticket;
        self.order.entrust(ticket, Task::Lend(request));
    }

    fn sort_grants(&mut self) {
        while let Some((place, is_last)) = self.order.next_grant() {
            match self.order.task(place.ticket) {
                Some(Task::Lend(_)) => self.lendable.push_back((place, is_last)),
                _ if is_last => self.runnable.push_back(place.ticket),
                _ => {}
            }
        }
    }

    fn run_job(&mut self, mut job: Box<Job>) {
        let lane = self.engine.stats.lane(self.id);
        lane.queue_wait.record(job.submitted.elapsed());
        job.first_on = (self.order.busy_count() == 0).then_some(self.id);
        Executor::new(&self.engine, lane, &mut self.partition, &mut self.changes).run(&mut job);
        self.ran.push(job);
    }

    /// Reaps keys that nobody touches, a slice each turn, but none that a job to come sees as alive.
    fn reap_due_keys(&mut self, began: UnixMs) {
        let next_job = self.barrier.as_ref().map(|request| request.now);
        let next_job = next_job.or(self.backlog.front().map(Task::now));
        let now = next_job.map_or(began, |next_job| next_job.min(began));
        let (lane, mut budget) = (self.engine.stats.lane(self.id), Budget::SHARED_THREAD);
        for _ in 0..UNITS_PER_TURN {
            let Some(due) = self.partition.due_key(now) else {
                break;
            };
            let key = due.key();
            let mut executor =
                Executor::new(&self.engine, lane, &mut self.partition, &mut self.changes);
            let is_busy = self.order.is_busy(key);
            let is_heavy = !is_busy && executor.reap(key, now, &mut budget).is_err();
            if is_heavy {
                self.engine.visit(std::slice::from_ref(&due), Mode::Heavy);
            }
            self.partition.reset_timer(
                key,
                now + if is_busy || is_heavy {
                    BUSY_KEY_DELAY_MS
                } else {
                    1
                },
            );
            if is_heavy {
                break;
            }
        }
    }

    /// Writes one record for this turn's jobs and loans.
    async fn log(&mut self) -> Result<(), String> {
        let Some(log) = self.engine.log.get() else {
            return Ok(());
        };
        let mut effects = Cow::Borrowed(self.changes.journal.effects());
        for loan in &self.loans {
            effects
                .to_mut()
                .extend_from_slice(loan.changes.journal.effects());
        }
        if effects.is_empty() {
            return Ok(());
        }
        if self.engine.config.load().appendfsync != Fsync::Always
            && let Some(result) = log.append_if_quick(&effects)
        {
            return result;
        }
        // This thread goes on serving sockets and snapshot reads while the shard waits.
        let (engine, effects, started) =
            (self.engine.clone(), effects.into_owned(), Instant::now());
        let result = tokio::task::spawn_blocking(move || engine.log_blocking(&effects)).await;
        self.waited += started.elapsed();
        result.unwrap_or_else(|error| Err(error.to_string()))
    }

    async fn commit(&mut self) {
        let logged = self.log().await;
        let engine = &*self.engine;
        let lane = engine.stats.lane(self.id);
        if let Err(reason) = &logged {
            Executor::new(engine, lane, &mut self.partition, &mut self.changes)
                .redo_without_writes(&mut self.ran, reason);
        }
        self.publish();
        self.changes
            .finish(&self.engine, self.engine.stats.lane(self.id));
        self.ran.drain(..).for_each(|job| job.finish());
        for loan in self.loans.drain(..) {
            loan.commit(&self.engine, self.engine.stats.lane(self.id), &logged);
        }
    }

    fn publish(&mut self) {
        let versions = &self.engine.shards[self.id].versions;
        let current = |key: &OwnedKey| self.partition.get(key.key()).cloned();
        let (touched, mut published) = (self.changes.journal.touched(), 0);
        if !touched.is_empty() || !self.returned.is_empty() {
            published += versions.update(
                touched
                    .iter()
                    .chain(self.returned.iter().map(|(key, _)| key)),
                current,
            );
            self.count_keys();
        }
        for (key, was_missed) in self.returned.drain(..) {
            published += u64::from(was_missed && versions.offer(&key, || current(&key)));
            versions.reveal(key.key().hash);
        }
        for job in &self.ran {
            for key in job.missed_keys().map(|key| job.batch.key(key).owned()) {
                published += u64::from(versions.offer(&key, || current(&key)));
            }
            job.each_mark(|hash, mark| versions.unmark(hash, mark));
        }
        if published > 0 {
            self.engine
                .stats
                .lane(self.id)
                .versions_published
                .add(published);
        }
    }

    fn count_keys(&self) {
        let most = self.partition.most_member_deadlines();
        self.handle().gauges.most_member_deadlines.set(most as u64);
        for ((keys, volatile_keys), db) in self.handle().gauges.keys.iter().zip(0..) {
            keys.set(self.partition.database(db).key_count() as u64);
            volatile_keys.set(self.partition.database(db).volatile_keys() as u64);
        }
    }

    /// Lends the keys whose turn has come. Everything here is committed.
    fn lend(&mut self) {
        self.lend_granted_keys();
        let is_ready = |request: &mut Request| {
            request.share.scope == Scope::Everything(Access::Shared) || self.order.task_count() == 0
        };
        let Some(mut request) = self.barrier.take_if(is_ready) else {
            return;
        };
        if request.share.scope == Scope::Everything(Access::Exclusive) {
            request.share.partition = Some(std::mem::take(&mut self.partition));
            self.is_lent_out = true;
            return self.hand_in(request);
        }
        // The copy is right but for the busy keys, each of which is pinned in its own turn.
        let (share, versions) = (&mut request.share, &self.engine.shards[self.id].versions);
        share.partition = Some(self.partition.snapshot());
        for key in self.order.busy_keys() {
            share.keys.push(LentKey {
                key: key.owned(),
                access: Access::Shared,
                was_missed: false,
                entry: None,
            });
            if share.is_hidden {
                versions.mark(key.hash, Mark::Follow);
            }
        }
        if share.is_hidden {
            versions.reveal_all();
        }
        if share.keys.is_empty() {
            self.hand_in(request)
        } else {
            self.line_up_loan(request)
        }
    }

    fn lend_granted_keys(&mut self) {
        self.sort_grants();
        while let Some((place, is_last)) = self.lendable.pop_front() {
            let versions = &self.engine.shards[self.id].versions;
            let Some(Task::Lend(Request { share, .. })) = self.order.task(place.ticket) else {
                unreachable!("only loans are lendable");
            };
            let LentKey {
                key,
                access,
                was_missed,
                entry,
            } = &mut share.keys[place.index];
            if *access == Access::Exclusive {
                *entry = self.partition.lend(key.key(), &self.stand_in);
            } else {
                *entry = self.partition.get(key.key()).cloned();
                if *was_missed && versions.offer(key, || entry.clone()) {
                    self.engine.stats.lane(self.id).versions_published.add(1);
                }
                if let Some(copy) = &mut share.partition {
                    copy.put(key.key(), entry.take());
                }
                if share.is_hidden {
                    versions.unmark(key.key().hash, Mark::Follow);
                }
                self.order.release(place);
            }
            if is_last && let Some(Task::Lend(request)) = self.order.task(place.ticket).take() {
                if !request.share.must_return() {
                    self.order.close(place.ticket);
                }
                self.hand_in(request);
            }
            self.sort_grants();
        }
    }

    fn hand_in(&mut self, request: Request) {
        let lane = self.engine.stats.lane(self.id);
        lane.queue_wait.record(request.submitted.elapsed());
        self.loans.extend(
            request
                .hand_in()
                .and_then(|gathered| self.engine.run_loan(lane, gathered)),
        );
    }
}
