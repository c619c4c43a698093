//! The thread that looks at the others every few milliseconds, for as long as they have work.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use super::Scheduler;
use super::governor::{Governor, Sample};
use crate::telemetry::cpu;

/// A look takes a few percent of a busy thread's time if it is frequent. So it is that only while a
/// thread is busy for this share of its time, and more threads may be tried.
const BUSY_SHARE: f64 = 0.5;
const BUSY_TICK: Duration = Duration::from_millis(2);
const QUIET_TICK: Duration = Duration::from_millis(8);
/// A thread that has been in one write to the log for this long gets a stand-in.
const SLOW_WRITE_NS: u64 = 1_000_000;

#[derive(Default)]
pub(super) struct Monitor {
    is_resting: AtomicBool,
    /// The setting, as it was at the last look.
    may_park: AtomicBool,
    thread: OnceLock<Thread>,
}

impl Monitor {
    #[inline]
    pub fn note_setting(&self, may_park: bool) {
        if self.may_park.load(SeqCst) != may_park {
            self.note_activity();
        }
    }

    #[inline]
    pub fn note_activity(&self) {
        if self.is_resting.load(SeqCst) && self.is_resting.swap(false, SeqCst) {
            self.thread.get().inspect(|thread| thread.unpark());
        }
    }
}

/// The counters as of the last look.
struct Readings {
    at_ns: u64,
    cpu: Duration,
    commands: u64,
    rounds: u64,
    idle_ns: Vec<u64>,
}

impl Scheduler {
    pub(super) fn run_monitor(&self) {
        let _ = self.monitor.thread.set(thread::current());
        // More threads than cores would only take turns.
        let cores = thread::available_parallelism().map_or(usize::MAX, usize::from);
        let mut governor = Governor::new(self.thread_count().min(cores));
        let mut readings = Readings {
            at_ns: 0,
            cpu: Duration::ZERO,
            commands: 0,
            rounds: 0,
            idle_ns: vec![0; self.thread_count()],
        };
        loop {
            let sample = self.take_sample(&mut readings);
            let may_park = self.shards.may_park_threads();
            self.monitor.may_park.store(may_park, SeqCst);
            let awake = match may_park {
                true => governor.decide(sample),
                false => self.thread_count(),
            };
            if awake != self.threads_awake() {
                self.queues.set_awake(awake);
                self.changes.add(1);
            }
            let has_stood_in = self.stand_in_for_slow_writer();
            let is_idle = sample.busy.is_zero() && (!may_park || governor.is_at_rest());
            if has_stood_in || (is_idle && self.rest()) {
                // That time says nothing of the load.
                self.take_sample(&mut readings);
            }
            let is_busy = sample.busiest > sample.duration.mul_f64(BUSY_SHARE);
            let is_urgent = is_busy && may_park && governor.may_try_more();
            thread::sleep(if is_urgent { BUSY_TICK } else { QUIET_TICK });
        }
    }

    fn take_sample(&self, last: &mut Readings) -> Sample {
        let (now_ns, cpu, commands) = (self.clock_ns(), cpu::time(), self.shards.commands());
        let rounds = self.loops.iter().map(|one| one.rounds.get()).sum();
        let duration = Duration::from_nanos(now_ns - std::mem::replace(&mut last.at_ns, now_ns));
        let mut sample = Sample {
            duration,
            cpu: cpu.saturating_sub(std::mem::replace(&mut last.cpu, cpu)),
            commands: commands - std::mem::replace(&mut last.commands, commands),
            rounds: rounds - std::mem::replace(&mut last.rounds, rounds),
            ..Sample::default()
        };
        for (event_loop, before) in self.loops.iter().zip(&mut last.idle_ns) {
            let idle_ns = event_loop.idle_ns(now_ns).max(*before);
            let busy = duration.saturating_sub(Duration::from_nanos(
                idle_ns - std::mem::replace(before, idle_ns),
            ));
            (sample.busy, sample.busiest) = (sample.busy + busy, sample.busiest.max(busy));
        }
        sample
    }

    fn stand_in_for_slow_writer(&self) -> bool {
        let writes = self.loops.iter().map(|one| one.writing_since.load(SeqCst));
        let is_slow =
            |&(_, since): &(usize, u64)| since != 0 && since + SLOW_WRITE_NS < self.clock_ns();
        let slow = writes.enumerate().find(is_slow);
        slow.map(|(thread, since)| self.stand_in(thread, since))
            .is_some()
    }

    /// Sleeps until a thread has much to do, or writes the log. Returns false if one is awake now.
    fn rest(&self) -> bool {
        self.monitor.is_resting.store(true, SeqCst);
        let rests = self.loops.iter().all(|one| one.is_asleep());
        while rests && self.monitor.is_resting.load(SeqCst) {
            thread::park();
        }
        self.monitor.is_resting.store(false, SeqCst);
        rests
    }
}
