//! The threads that run shards and connections, as few of them awake as the load needs.
//!
//! Each shard and each connection has a *home*, which is a thread's number. With `n` threads awake,
//! it is run by thread `home % n`. A parked thread is simply one that nothing is routed to.
//!
//! | file | job |
//! |---|---|
//! | `run_queues` | the hand-over: which thread gets a task, and when that must be woken |
//! | `event_loop` | what one thread does, over and over |
//! | `socket` | a connection's socket, which follows its task from thread to thread |
//! | `governor` | how many threads are to be awake |
//! | `monitor` | the thread that asks the governor, and stands in for one that the disk holds up |

mod event_loop;
mod governor;
mod monitor;
mod run_queues;
mod socket;

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Instant;

use async_task::Runnable;

pub use socket::Socket;

use crate::keyspace::UnixMs;
use crate::memory;
use crate::telemetry::Count;
use event_loop::EventLoop;
use monitor::Monitor;
use run_queues::RunQueues;

/// When a shard needs its next turn, if nothing wakes it first.
pub enum NextTurn {
    Now,
    At(UnixMs),
    Never,
}

/// What the threads are to run. Any of them may call any method.
pub trait Turns: Send + Sync + 'static {
    /// Starts no further job after about this many commands.
    fn begin_turn(&self, shard: usize, steps: usize);

    fn has_unwritten(&self) -> bool;

    /// Sees to it that what the turns have voted for gets to the log. Only if it `may_block` does it
    /// write that itself. The turns of the `open` shards are ended next, so those need no waking.
    fn write_log(&self, open: &[usize], may_block: bool);

    fn end_turn(&self, shard: usize) -> NextTurn;

    /// A count that rises with the work done.
    fn commands(&self) -> u64;

    fn may_park_threads(&self) -> bool;
}

pub struct Scheduler {
    shards: Box<dyn Turns>,
    queues: RunQueues<Runnable>,
    loops: Box<[EventLoop]>,
    monitor: Monitor,
    started: Instant,
    /// How often the number of threads awake has changed.
    pub changes: Count,
}

struct ShardWaker(Arc<Scheduler>, usize);

impl Wake for ShardWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.wake_shard(self.1);
    }
}

impl Scheduler {
    /// Starts a thread for each shard. Their tasks get timers and blocking threads from `runtime`.
    pub fn start(
        shards: impl Turns,
        count: usize,
        runtime: &tokio::runtime::Handle,
    ) -> io::Result<Arc<Self>> {
        let scheduler = Arc::new(Self {
            queues: RunQueues::new(count, if shards.may_park_threads() { 1 } else { count }),
            shards: Box::new(shards),
            loops: (0..count)
                .map(|_| EventLoop::new(count))
                .collect::<io::Result<_>>()?,
            monitor: Monitor::default(),
            started: Instant::now(),
            changes: Count::default(),
        });
        for thread in (0..count).map(Some).chain([None]) {
            let (scheduler, runtime) = (scheduler.clone(), runtime.clone());
            let name = thread.map_or("monitor".into(), |thread| format!("shard-{thread}"));
            std::thread::Builder::new().name(name).spawn(move || {
                let _context = runtime.enter();
                match thread {
                    Some(thread) => {
                        memory::keep_spare_blocks();
                        scheduler.run_loop(thread)
                    }
                    None => scheduler.run_monitor(),
                }
            })?;
        }
        Ok(scheduler)
    }

    pub fn thread_count(&self) -> usize {
        self.loops.len()
    }

    pub fn threads_awake(&self) -> usize {
        self.queues.awake()
    }

    /// Gives the shard a turn.
    pub fn shard_waker(self: &Arc<Self>, shard: usize) -> Waker {
        Arc::new(ShardWaker(self.clone(), shard)).into()
    }

    #[inline]
    fn wake_shard(&self, shard: usize) {
        self.ring(self.queues.push_shard(shard));
    }

    /// Runs `task` on whichever thread serves `home` at the time.
    pub fn spawn(self: &Arc<Self>, home: usize, task: impl Future<Output = ()> + Send + 'static) {
        let own = self.clone();
        let schedule = move |task| own.ring(own.queues.push_task(own.queues.route(home), task));
        let (runnable, task) = async_task::spawn(task, schedule);
        task.detach();
        runnable.schedule();
    }

    /// Runs `work` on this very thread, parked or not. The result is to be awaited or detached.
    pub fn run_on(
        self: &Arc<Self>,
        thread: usize,
        work: impl FnOnce() + Send + 'static,
    ) -> async_task::Task<()> {
        let own = self.clone();
        let schedule = move |task| own.ring(own.queues.push_task(thread, task));
        let (runnable, task) = async_task::spawn(async { work() }, schedule);
        runnable.schedule();
        task
    }

    pub async fn run_on_each(self: Arc<Self>, work: fn()) {
        for thread in 0..self.thread_count() {
            self.run_on(thread, work).await;
        }
    }

    #[inline]
    fn ring(&self, sleeper: Option<usize>) {
        sleeper.inspect(|&thread| self.loops[thread].ring());
    }

    /// Never 0.
    #[inline]
    fn clock_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64 + 1
    }
}
