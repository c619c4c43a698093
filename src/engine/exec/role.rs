//! Who may write and who removes what has expired: on a primary, on a replica, and in a pause.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

use super::context::Context;
use crate::engine::commit::ShardSet;
use crate::engine::txn::Batch;
use crate::keyspace::UnixMs;

/// A writable replica has keys of its own. What the primary has left this long must be among them.
const OWN_KEYS_DELAY_MS: UnixMs = 60_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A primary that keeps no backlog.
    Alone,
    /// Its commit groups and messages go to the feed.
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
pub struct Status {
    role: AtomicU8,
    is_paused: AtomicBool,
}

impl Context {
    #[inline]
    pub fn role(&self) -> Role {
        use Role::{Alone, Primary, Replica, WritableReplica};
        [Alone, Primary, Replica, WritableReplica][usize::from(self.status.role.load(SeqCst) & 3)]
    }

    /// Call it only at a quiescent point, or before any client is served.
    pub fn assume_role(&self, role: Role) {
        let old = self.role();
        self.status.role.store(role as u8, SeqCst);
        self.begin_epoch();
        if role.is_replica() && (!old.is_replica() || role == Role::Replica && old != role) {
            self.waiters.demote();
        }
    }

    /// Has every job that holds keys now run again.
    pub fn begin_epoch(&self) {
        self.shards.begin_epoch();
        self.long_scripts.interrupt();
    }

    /// While clients are paused, none of their writes commits, and no time passes for the data.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.status.is_paused.load(SeqCst)
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.status.is_paused.store(is_paused, SeqCst);
        self.shards
            .notify((0..self.shards.len()).collect(), ShardSet::default());
    }

    /// How long after its deadline a shard removes a key of its own accord, if it does.
    #[inline]
    pub fn reaping_delay_ms(&self) -> Option<UnixMs> {
        match self.role() {
            _ if self.is_paused() => None,
            Role::Alone | Role::Primary => Some(0),
            Role::WritableReplica => Some(OWN_KEYS_DELAY_MS),
            Role::Replica => None,
        }
    }

    /// Whether it may remove keys of its own accord, as soon as it likes.
    #[inline]
    pub fn may_remove_keys(&self) -> bool {
        self.reaping_delay_ms() == Some(0)
    }

    /// Whether a job of this batch must leave its keys as they were, expired or not.
    #[inline]
    pub fn only_looks(&self, batch: &Batch) -> bool {
        !self.may_remove_keys()
            && !batch.is_from_primary
            && (self.role() == Role::Replica || !batch.may_write())
    }
}
