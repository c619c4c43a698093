//! Quiescent points: moments at which every commit so far is in the log and in the tables, and no
//! other is under way. Snapshots are taken at one, and only there does the role change.

use std::io;
use std::sync::{Arc, OnceLock, mpsc};

use super::engine::Engine;
use crate::config::Config;
use crate::engine::commit::Commit;
use crate::engine::mvcc::IntentGuard;
use crate::engine::txn::Message;
use crate::keyspace::{Partition, now_ms};
use crate::storage::{Dataset, Log, Snapshot};

impl Engine {
    /// Calls `task` with a copy of the tables while the shards stand still. They go on from the
    /// tables that it returns, if it does. This blocks, but waits for no job that is still running.
    fn quiesce<T>(&self, task: impl FnOnce(Vec<Partition>) -> (T, Option<Vec<Partition>>)) -> T {
        let (_alone, shards) = (self.long_commit_lock.write(), 0..self.shards.len());
        let (reached, copies) = mpsc::channel();
        (self.shards).deliver(
            shards
                .clone()
                .map(|shard| (shard, Message::Quiesce(reached.clone()))),
        );
        let mut copies: Vec<_> = copies.iter().take(shards.len()).collect();
        copies.sort_unstable_by_key(|&(shard, _)| shard);
        let (result, replacement) = task(copies.into_iter().map(|(_, copy)| copy).collect());
        let mut replacement = replacement.into_iter().flatten();
        self.shards.deliver(shards.map(|shard| {
            let intent = || IntentGuard::new(&self.shards[shard].versions, [None]);
            (
                shard,
                Message::Resume(replacement.next().map(|tables| (tables, intent()))),
            )
        }));
        result
    }

    /// [`Dataset::with_snapshot`], for a thread that must not block. `None` if the engine has stopped.
    pub async fn at_quiescent_point<T: Send + 'static>(
        self: &Arc<Self>,
        task: impl FnOnce(Snapshot) -> T + Send + 'static,
    ) -> Option<T> {
        let engine = self.clone();
        (self
            .workers
            .spawn_at_once(move || engine.with_snapshot(task))
            .await)
            .ok()
    }

    fn announce_replacement(&self) {
        self.begin_epoch();
        let change = Commit::coordinated();
        self.sequencer.vote(&change, &[], &[]);
        (self.watches.keys().iter()).for_each(|key| self.watches.note_change(key, &change));
        (self.waiters.keys().iter()).for_each(|key| self.waiters.retry_at(key, now_ms()));
    }
}

impl Dataset for Engine {
    fn settings(&self) -> Arc<Config> {
        self.config.load_full()
    }

    fn log(&self) -> &OnceLock<Log> {
        &self.log
    }

    fn changes(&self) -> u64 {
        self.stats.sum(|lane| &lane.changes)
    }

    fn with_snapshot<T>(&self, task: impl FnOnce(Snapshot) -> T) -> T {
        self.quiesce(|partitions| {
            let (changes, saving) = (self.changes(), self.limit.begin_saving(&self.stats));
            (task(Snapshot::new(partitions, changes, saving)), None)
        })
    }

    fn replace(
        &self,
        new: Vec<Partition>,
        changes: u64,
        commit: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let replaced = self.quiesce(|_| match commit() {
            Ok(()) => {
                self.stats.background_lane().changes.add(changes);
                self.announce_replacement();
                (Ok(()), Some(new))
            }
            failure => (failure, None),
        });
        // By now, readers are sent behind the new tables.
        replaced.inspect(|()| self.invalidate_all())
    }
}
