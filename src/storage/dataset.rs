//! What the saver needs of the running server.

use std::io;
use std::sync::{Arc, OnceLock};

use super::Log;
use crate::config::Config;
use crate::keyspace::{Partition, UnixMs, now_ms};

/// The keyspace at one instant.
pub struct Snapshot {
    pub partitions: Vec<Partition>,
    /// Changes counted before it was taken.
    pub(super) changes: u64,
    pub(super) taken_at: UnixMs,
    /// Goes after the partitions.
    _guard: Box<dyn Send>,
}

impl Snapshot {
    pub fn new(partitions: Vec<Partition>, changes: u64, guard: Box<dyn Send>) -> Self {
        Self {
            partitions,
            changes,
            taken_at: now_ms(),
            _guard: guard,
        }
    }
}

pub trait Dataset: Send + Sync + 'static {
    fn settings(&self) -> Arc<Config>;

    /// Set once the data is loaded, if `appendonly` is on.
    fn log(&self) -> &OnceLock<Log>;

    /// How many keys and members have been changed.
    fn changes(&self) -> u64;

    /// Calls `task` while no write goes on, with exactly what the log holds.
    fn with_snapshot<T>(&self, task: impl FnOnce(Snapshot) -> T) -> T;

    /// Calls `commit` while no write goes on. If that succeeds, clients go on from `new` in one
    /// step, which counts as this many changes.
    fn replace(
        &self,
        new: Vec<Partition>,
        changes: u64,
        commit: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()>;
}

impl AsRef<[Partition]> for Snapshot {
    fn as_ref(&self) -> &[Partition] {
        &self.partitions
    }
}
