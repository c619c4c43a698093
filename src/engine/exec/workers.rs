//! The threads that do heavy work, away from those that serve clients.

use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::memory;
use crate::telemetry::cpu::lower_priority;

/// Scripts have workers of their own, as they may never end.
const SCRIPT_WORKERS: usize = 8;

/// So has MIGRATE, which may wait for a worker of another server that is waiting for ours.
const COURIERS: usize = 16;

/// One job at a time has all keys. The others are for quiescent points, which also take turns.
const URGENT_THREADS: usize = 8;

/// The pages that a worker has allocated from can be given back only once it has ended.
const IDLE_WORKER_LIFE: Duration = Duration::from_secs(1);

pub struct Workers {
    workers: Option<Runtime>,
    script_workers: Option<Runtime>,
    couriers: Option<Runtime>,
    urgent: Option<Runtime>,
}

fn spawn_on<T: Send + 'static>(
    pool: &Option<Runtime>,
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    pool.as_ref()
        .expect("set until dropped")
        .spawn_blocking(work)
}

impl Workers {
    pub fn start(shards: usize) -> io::Result<Self> {
        let pool = |name, threads, on_start: fn()| {
            Builder::new_current_thread()
                .max_blocking_threads(threads)
                .thread_keep_alive(IDLE_WORKER_LIFE)
                .thread_name(name)
                .on_thread_start(on_start)
                .on_thread_stop(memory::report)
                .build()
        };
        Ok(Self {
            workers: Some(pool("worker", shards.max(4), lower_priority)?),
            script_workers: Some(pool("script", shards.max(SCRIPT_WORKERS), lower_priority)?),
            couriers: Some(pool("courier", COURIERS, || ())?),
            urgent: Some(pool("urgent", URGENT_THREADS, || ())?),
        })
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        spawn_on(&self.workers, work)
    }

    pub fn spawn_script<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        spawn_on(&self.script_workers, work)
    }

    pub fn spawn_courier<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        spawn_on(&self.couriers, work)
    }

    /// For work that all shards wait for, and that so must not wait for a worker.
    pub fn spawn_at_once<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        spawn_on(&self.urgent, work)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let pools = [
            self.workers.take(),
            self.script_workers.take(),
            self.couriers.take(),
            self.urgent.take(),
        ];
        pools
            .into_iter()
            .flatten()
            .for_each(Runtime::shutdown_background);
    }
}
