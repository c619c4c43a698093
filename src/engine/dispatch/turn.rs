//! The steps of a shard's turn, for the scheduler. Jobs on several shards and the write to the log
//! happen between them, while the shard has no owner.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::engine::Engine;
use crate::scheduler::{NextTurn, Scheduler, Turns};

impl Engine {
    /// Starts the threads that run the shards.
    pub fn start_threads(
        self: &Arc<Self>,
        runtime: &tokio::runtime::Handle,
    ) -> io::Result<Arc<Scheduler>> {
        let scheduler = Scheduler::start(self.clone(), self.shards.len(), runtime)?;
        for (id, shard) in self.shards.iter().enumerate() {
            shard.inbox.set_waker(scheduler.shard_waker(id));
        }
        Ok(scheduler)
    }

    #[inline]
    fn timed<T>(&self, shard: usize, step: impl FnOnce() -> T) -> T {
        let (started, result) = (Instant::now(), step());
        (self.stats.lane(shard).busy_ns).add(started.elapsed().as_nanos() as u64);
        result
    }
}

impl Turns for Arc<Engine> {
    fn begin_turn(&self, id: usize, steps: usize) {
        self.timed(id, || {
            let mut shard = self.cells[id].0.lock();
            shard.begin_turn(steps);
            if !shard.gathered.is_empty() {
                let gathered = std::mem::take(&mut shard.gathered);
                drop(shard);
                gathered
                    .into_iter()
                    .for_each(|job| self.coordinate(id, job));
            }
        })
    }

    fn has_unwritten(&self) -> bool {
        self.sequencer.has_unwritten()
    }

    fn write_log(&self, open: &[usize], may_block: bool) {
        let to_wake = self.write_if_quick(may_block);
        self.shards.notify(to_wake, open.iter().copied().collect());
    }

    fn end_turn(&self, id: usize) -> NextTurn {
        self.timed(id, || self.cells[id].0.lock().end_turn())
    }

    fn commands(&self) -> u64 {
        self.stats.sum(|lane| &lane.calls)
    }

    fn may_park_threads(&self) -> bool {
        self.config.load().park_threads
    }
}
