//! One thread's round: wait for sockets, run connections, give shards their turns, write the log
//! once for all of them, end the turns, and let the connections reply.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::time::Duration;

use async_task::Runnable;
use mio::{Events, Poll, Registry, Token};
use parking_lot::{Mutex, MutexGuard};
use slab::Slab;

use super::socket::Readiness;
use super::{NextTurn, Scheduler};
use crate::keyspace::{UnixMs, now_ms, time_until};
use crate::telemetry::Count;

const BELL: Token = Token(usize::MAX);
const EVENTS_PER_ROUND: usize = 512;
/// A job on several of one thread's shards needs a turn to lock its keys and another to vote.
const TURNS_PER_ROUND: usize = 3;
/// The commands and locked keys of a round. What they have touched is then still in the cache when
/// it is published, and clients get replies while others' work goes on.
const STEPS_PER_ROUND: usize = 384;
const MIN_STEPS_PER_TURN: usize = 32;
/// Of very many tasks that are woken at once, as by a message to all subscribers, the rest take
/// later rounds, and let new requests pass.
const TASKS_AT_ONCE: usize = 2 * EVENTS_PER_ROUND;
const DEFERRED_TASKS_AT_ONCE: usize = 64;
/// A thread that sleeps for longer than this is of no interest to the monitor.
const SHORT_SLEEP_NS: u64 = 250_000;

#[repr(align(128))]
pub(super) struct EventLoop {
    /// Whoever holds this runs the loop. Its thread lets go only while it writes the log.
    driver: Mutex<Driver>,
    pub registry: Registry,
    pub sockets: Mutex<Slab<Arc<Readiness>>>,
    bell: mio::Waker,
    /// Times by [`Scheduler::clock_ns`], or 0 while it does something else.
    asleep_since: AtomicU64,
    pub writing_since: AtomicU64,
    slept_ns: AtomicU64,
    pub rounds: Count,
}

struct Driver {
    poll: Poll,
    events: Events,
    tasks: Vec<Runnable>,
    deferred: VecDeque<Runnable>,
    /// The threads that were awake when those were routed here.
    deferred_among: usize,
    shards: Vec<usize>,
    /// When each shard that has last run here wants its next turn, and no later than the first.
    timers: Box<[UnixMs]>,
    next_timer: UnixMs,
}

impl EventLoop {
    pub fn new(shards: usize) -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            registry: poll.registry().try_clone()?,
            sockets: Mutex::default(),
            bell: mio::Waker::new(poll.registry(), BELL)?,
            asleep_since: AtomicU64::new(0),
            writing_since: AtomicU64::new(0),
            slept_ns: AtomicU64::new(0),
            rounds: Count::default(),
            driver: Mutex::new(Driver {
                poll,
                events: Events::with_capacity(EVENTS_PER_ROUND),
                tasks: Vec::new(),
                deferred: VecDeque::new(),
                deferred_among: 0,
                shards: Vec::new(),
                timers: vec![UnixMs::MAX; shards].into(),
                next_timer: UnixMs::MAX,
            }),
        })
    }

    pub fn ring(&self) {
        self.bell.wake().expect("the bell's descriptor is open");
    }

    pub fn is_asleep(&self) -> bool {
        self.asleep_since.load(SeqCst) != 0
    }

    /// How long it has had nothing to do, up to `now_ns`. A race may leave out the latest sleep.
    pub fn idle_ns(&self, now_ns: u64) -> u64 {
        let (slept, since) = (self.slept_ns.load(SeqCst), self.asleep_since.load(SeqCst));
        slept
            + if since == 0 {
                0
            } else {
                now_ns.saturating_sub(since)
            }
    }
}

impl Scheduler {
    pub(super) fn run_loop(&self, thread: usize) {
        let (own, mut open) = (&self.loops[thread], Vec::new());
        let mut driver = own.driver.lock();
        loop {
            self.begin_round(thread, &mut driver, &mut open);
            if self.shards.has_unwritten() {
                own.writing_since.store(self.clock_ns(), SeqCst);
                self.monitor.note_activity();
                drop(driver);
                self.shards.write_log(&open, true);
                own.writing_since.store(0, SeqCst);
                driver = Self::take_back(own);
            }
            self.end_round(thread, &mut driver, &mut open);
        }
    }

    fn take_back(own: &EventLoop) -> MutexGuard<'_, Driver> {
        own.driver.try_lock().unwrap_or_else(|| {
            own.ring();
            own.driver.lock()
        })
    }

    /// Runs a loop for as long as its own thread is in the write that began at `since`.
    pub(super) fn stand_in(&self, thread: usize, since: u64) {
        let (other, mut open) = (&self.loops[thread], Vec::new());
        let Some(mut driver) = other.driver.try_lock() else {
            return;
        };
        // Their turns have been left open, perhaps with replies that need no write.
        (0..self.loops.len()).for_each(|shard| self.wake_shard(shard));
        while other.writing_since.load(SeqCst) == since {
            self.begin_round(thread, &mut driver, &mut open);
            self.shards.write_log(&open, false);
            self.end_round(thread, &mut driver, &mut open);
        }
    }

    #[inline]
    fn begin_round(&self, thread: usize, driver: &mut Driver, open: &mut Vec<usize>) {
        self.poll_sockets(thread, driver);
        self.ring_timers(driver);
        self.run_tasks(thread, driver);
        self.run_deferred_tasks(driver);
        for _ in 0..TURNS_PER_ROUND {
            self.queues.take_shards(thread, &mut driver.shards);
            if driver.shards.is_empty() {
                break;
            }
            let steps = (STEPS_PER_ROUND / driver.shards.len()).max(MIN_STEPS_PER_TURN);
            for shard in driver.shards.drain(..) {
                self.queues.begin_shard(shard);
                self.shards.begin_turn(shard, steps);
                if !open.contains(&shard) {
                    open.push(shard);
                }
            }
        }
    }

    #[inline]
    fn end_round(&self, thread: usize, driver: &mut Driver, open: &mut Vec<usize>) {
        if open.is_empty() {
            return;
        }
        for shard in open.drain(..) {
            driver.timers[shard] = UnixMs::MAX;
            match self.shards.end_turn(shard) {
                NextTurn::Now => self.wake_shard(shard),
                NextTurn::At(at) => {
                    (driver.timers[shard], driver.next_timer) = (at, at.min(driver.next_timer))
                }
                NextTurn::Never => {}
            }
        }
        self.run_tasks(thread, driver);
    }

    /// Only those that are queued now, so that one which wakes itself cannot keep the thread.
    #[inline]
    fn run_tasks(&self, thread: usize, driver: &mut Driver) {
        self.queues.take_tasks(thread, &mut driver.tasks);
        if driver.tasks.len() > TASKS_AT_ONCE {
            driver.deferred.extend(driver.tasks.drain(..));
            driver.deferred_among = self.threads_awake();
        }
        driver.tasks.drain(..).for_each(|task| _ = task.run());
    }

    #[inline]
    fn run_deferred_tasks(&self, driver: &mut Driver) {
        if driver.deferred.is_empty() {
            return;
        }
        if driver.deferred_among != self.threads_awake() {
            return driver.deferred.drain(..).for_each(Runnable::schedule);
        }
        let count = DEFERRED_TASKS_AT_ONCE.max(driver.deferred.len() / 32);
        let next = driver.deferred.drain(..count.min(driver.deferred.len()));
        next.for_each(|task| _ = task.run());
    }

    #[inline]
    fn poll_sockets(
        &self,
        thread: usize,
        Driver {
            poll,
            events,
            next_timer,
            deferred,
            ..
        }: &mut Driver,
    ) {
        let own = &self.loops[thread];
        let sleeps = deferred.is_empty() && self.queues.try_to_sleep(thread);
        own.rounds.set(own.rounds.get() + 1);
        let polled = if sleeps {
            self.monitor.note_setting(self.shards.may_park_threads());
            let since = self.clock_ns();
            own.asleep_since.store(since, Relaxed);
            let polled = poll.poll(
                events,
                (*next_timer != UnixMs::MAX).then(|| time_until(*next_timer)),
            );
            own.asleep_since.store(0, SeqCst);
            let slept_ns = self.clock_ns() - since;
            (own.slept_ns).store(own.slept_ns.load(Relaxed) + slept_ns, Relaxed);
            self.queues.note_awake(thread);
            if slept_ns < SHORT_SLEEP_NS {
                self.monitor.note_activity();
            }
            polled
        } else {
            self.monitor.note_activity();
            poll.poll(events, Some(Duration::ZERO))
        };
        if let Err(error) = polled {
            return assert!(
                error.kind() == io::ErrorKind::Interrupted,
                "cannot poll: {error}"
            );
        }
        let sockets = own.sockets.lock();
        for event in events.iter() {
            // The socket may have gone, or another have taken its token, which does no harm.
            (sockets.get(event.token().0)).inspect(|readiness| readiness.note(event));
        }
    }

    #[inline]
    fn ring_timers(
        &self,
        Driver {
            timers, next_timer, ..
        }: &mut Driver,
    ) {
        let now = if *next_timer == UnixMs::MAX {
            0
        } else {
            now_ms()
        };
        if *next_timer <= now {
            for (shard, at) in timers.iter_mut().enumerate().filter(|(_, at)| **at <= now) {
                *at = UnixMs::MAX;
                self.wake_shard(shard);
            }
            *next_timer = timers.iter().copied().min().unwrap_or(UnixMs::MAX);
        }
    }
}
