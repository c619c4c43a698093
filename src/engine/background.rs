//! The threads that do heavy work, and free large values, away from those that serve clients.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::keyspace::Garbage;
use crate::telemetry::memory;

/// A reader may still hold a value for some microseconds after its key is gone. Waiting for that
/// leaves the last reference, and so the work of freeing, to this thread.
const READERS_GRACE: Duration = Duration::from_millis(2);

pub struct Background {
    workers: Option<Runtime>,
    garbage: mpsc::Sender<Garbage>,
}

/// Lets the threads that serve clients go first when cores are short.
pub fn lower_priority() {
    // Only on Linux does a priority belong to one thread. Without it, work is merely less polite.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

impl Background {
    pub fn start(shards: usize) -> io::Result<Self> {
        let workers = Builder::new_current_thread()
            .max_blocking_threads(shards.max(4))
            .thread_name("worker")
            .on_thread_start(lower_priority)
            .on_thread_stop(memory::report)
            .build()?;
        let (garbage, arrivals) = mpsc::channel();
        std::thread::Builder::new()
            .name("reclaimer".into())
            .spawn(move || {
                while let Ok(first) = arrivals.recv() {
                    let arrived: Vec<Garbage> =
                        std::iter::once(first).chain(arrivals.try_iter()).collect();
                    std::thread::sleep(READERS_GRACE);
                    drop(arrived);
                    memory::report();
                }
            })?;
        Ok(Self {
            workers: Some(workers),
            garbage,
        })
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> tokio::task::JoinHandle<T> {
        self.workers
            .as_ref()
            .expect("set until dropped")
            .spawn_blocking(work)
    }

    pub fn discard(&self, garbage: Garbage) {
        // With the reclaimer gone, it is freed here.
        let _ = self.garbage.send(garbage);
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(workers) = self.workers.take() {
            workers.shutdown_background();
        }
    }
}
