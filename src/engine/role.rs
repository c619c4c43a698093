//! What replication asks of the engine: who may write, who removes what has expired, and cuts.
//!
//! A *cut* is a point where all earlier commits have settled and no later job has started. The role
//! changes only at one, so no job sees two roles.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::commit::Commit;
use super::commit::shard_set::ShardSet;
use super::mvcc::intents::Intent;
use super::saver::Snapshot;
use super::{Batch, Engine};
use crate::command::{Access, Error};
use crate::keyspace::{Partitions, UnixMs, now_ms};

/// A writable replica has keys of its own. What the primary has left this long must be among them.
const OWN_KEYS_DELAY_MS: UnixMs = 60_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A primary that keeps no backlog.
    Alone,
    /// Its rounds and messages go to the feed.
    Primary,
    Replica,
    WritableReplica,
}

impl Role {
    #[inline]
    pub fn is_replica(self) -> bool {
        matches!(self, Self::Replica | Self::WritableReplica)
    }
}

#[derive(Default)]
pub(super) struct Standing {
    role: AtomicU8,
    is_paused: AtomicBool,
}

impl Engine {
    #[inline]
    pub fn role(&self) -> Role {
        use Role::{Alone, Primary, Replica, WritableReplica};
        [Alone, Primary, Replica, WritableReplica][usize::from(self.standing.role.load(SeqCst) & 3)]
    }

    /// Call it only at a cut, or before any client is served.
    pub fn assume_role(&self, role: Role) {
        let old = self.role();
        self.standing.role.store(role as u8, SeqCst);
        if role.is_replica() && (!old.is_replica() || role == Role::Replica && old != role) {
            self.waiters.unblock_all(|| Error::Demoted);
        }
    }

    /// While clients are paused, no time passes for the data either.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.standing.is_paused.load(SeqCst)
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.standing.is_paused.store(is_paused, SeqCst);
        self.nudge((0..self.shards.len()).collect(), None);
    }

    /// How long after its deadline a shard removes a key of its own accord, if it does.
    #[inline]
    pub(super) fn reaping_delay_ms(&self) -> Option<UnixMs> {
        match self.role() {
            _ if self.is_paused() => None,
            Role::Alone | Role::Primary => Some(0),
            Role::WritableReplica => Some(OWN_KEYS_DELAY_MS),
            Role::Replica => None,
        }
    }

    /// Whether a job of this batch must leave its keys as they were, expired or not.
    #[inline]
    pub(super) fn only_looks(&self, batch: &Batch) -> bool {
        self.reaping_delay_ms() != Some(0)
            && !batch.is_from_primary
            && (self.role() == Role::Replica || !batch.may_write())
    }

    /// All commands would queue behind a heavy one at a cut, so gives that a while.
    pub async fn await_lull(&self) {
        const PATIENCE: Duration = Duration::from_secs(5);
        let deadline = Instant::now() + PATIENCE;
        // A script may never end, so that is given as long as it takes.
        while (!self.heavy_keys.is_empty() && Instant::now() < deadline)
            || self.long_runs.has_old_run()
        {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Calls `task` at a cut, with the keyspace as it is then. `None` if the shards have stopped.
    pub async fn at_cut<T: Send + 'static>(
        self: &Arc<Self>,
        task: impl FnOnce(Snapshot) -> T + Send + 'static,
    ) -> Option<T> {
        let engine = self.clone();
        let task = move |all: &mut Partitions| (task(Snapshot::of(all, &engine, 0, 0)), false);
        (self.with_keyspace(Access::Exclusive, task).await.await).ok()
    }

    /// Has clients go on from `new` in one step, if `commit` succeeds at the cut.
    pub(super) async fn replace_keyspace<E: Send + 'static>(
        self: &Arc<Self>,
        new: Partitions,
        commit: impl FnOnce() -> Result<(), E> + Send + 'static,
    ) -> Option<Result<(), E>> {
        let engine = self.clone();
        let replace = move |all: &mut Partitions| {
            let committed = commit();
            let installs = committed.is_ok();
            if installs {
                *all = new;
                engine.announce_replacement();
            }
            (committed, installs)
        };
        let replaced = self.with_keyspace(Access::Exclusive, replace).await;
        let replaced = replaced.await.ok()?;
        if replaced.is_ok() {
            // Each shard comes to this only after it has published its new tables.
            let published = self.with_keyspace(Access::Shared, |_| ((), false)).await;
            published.await.ok()?;
            for shard in &self.shards {
                shard.versions.intents.unmark(None, Intent::Hide);
            }
            for key in self.waiters.keys() {
                self.waiters.retry_at(&key, now_ms());
            }
        }
        Some(replaced)
    }

    fn announce_replacement(&self) {
        for shard in &self.shards {
            shard.versions.intents.mark(None, Intent::Hide);
        }
        let kept = Commit::new(1, ShardSet::default());
        self.sequencer.vote(&kept, &[], &[]);
        for key in self.watches.keys() {
            self.watches.note_change(&key, &kept);
        }
    }
}
