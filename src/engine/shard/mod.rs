//! A shard: the one owner of a partition, working off its queue in turns.
//!
//! A turn runs the jobs whose keys are free, then commits them together: log, publish, reply, in
//! that order. Only then does it lend keys, so nothing unlogged ever leaves the shard.

mod commit;
mod lend;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::blocked::time_until;
use super::coordinator::Loan;
use super::execute::{Changes, Executor};
use super::inbox::Message;
use super::job::{Job, Mode};
use super::loan::{Request, Scope};
use super::order::{Order, Place};
use super::prefetch::prefetch;
use super::{Engine, ShardHandle};
use crate::collections::WINDOW;
use crate::command::Budget;
use crate::config::Fsync;
use crate::keyspace::{Kind, OwnedKey, Partition, UnixMs, Value, now_ms};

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
        if self.backlog.len() > 1 {
            self.prefetch_lone_units();
        }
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
}
