//! A shard's loop. Scripts on several shards and the write to the log happen between the steps of a
//! turn, while the shard has no owner.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::engine::Engine;
use crate::engine::shard::NextTurn;
use crate::keyspace::{now_ms, time_until};

impl Engine {
    pub async fn run_shard(self: Arc<Self>, id: usize) {
        let (inbox, lane) = (&self.shards[id].inbox, self.stats.lane(id));
        let mut timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        let mut timer_is_for = None;
        loop {
            let started = Instant::now();
            let next = self.take_turn(id);
            lane.busy_ns.add(started.elapsed().as_nanos() as u64);
            match next {
                NextTurn::Never => inbox.arrival().await,
                NextTurn::At(at) if at > now_ms() => {
                    if timer_is_for.replace(at) != Some(at) || timer.is_elapsed() {
                        (timer.as_mut()).reset(tokio::time::Instant::now() + time_until(at));
                    }
                    tokio::select! {
                        biased;
                        () = inbox.arrival() => {}
                        () = &mut timer => {}
                    }
                }
                NextTurn::Now | NextTurn::At(_) => tokio::task::yield_now().await,
            }
        }
    }

    fn take_turn(self: &Arc<Self>, id: usize) -> NextTurn {
        let mut shard = self.cells[id].0.lock();
        shard.begin_turn();
        if !shard.gathered.is_empty() {
            let gathered = std::mem::take(&mut shard.gathered);
            MutexGuard::unlocked(&mut shard, || {
                gathered
                    .into_iter()
                    .for_each(|job| self.coordinate(id, job))
            });
            // Its own votes need not wait for the next turn.
            shard.receive();
            shard.admit();
        }
        let to_wake = MutexGuard::unlocked(&mut shard, || self.write_if_quick());
        shard.to_wake.add_all(to_wake);
        shard.end_turn()
    }
}
