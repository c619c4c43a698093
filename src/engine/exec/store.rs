//! What a job asks of the place where its keys are: their shard, or the coordinator's copies.

use crate::command::Access;
use crate::engine::txn::{Batch, Step};
use crate::keyspace::{Entry, Key, Store, UnixMs, UsageClock};

/// Why a job cannot have an undeclared key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unavailable {
    /// Another job has it, or comes first.
    Taken,
    /// It is not on the shard that runs the job.
    Elsewhere,
    /// The job can be given no further key by itself.
    NeedsKeyspace,
}

pub trait JobStore: Store {
    /// Readies one of the job's keys for the next command. Returns whether any of it has expired.
    fn hold(&mut self, key: Key<'_>, _: Access, now: UnixMs) -> bool {
        self.get(key).is_some_and(|entry| entry.is_stale(now))
    }

    /// Notes a command's use of a key that is held.
    fn note_use(&mut self, key: Key<'_>, clock: UsageClock);

    /// Whether the job has the key, and its changes to that count.
    fn is_writable(&self, key: Key<'_>) -> bool;

    /// Replaces an entry that is not writable, for this job alone.
    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>);

    /// Makes an undeclared key one of the job's, if that takes no waiting.
    fn acquire(&mut self, key: Key<'_>, now: UnixMs) -> Result<(), Unavailable>;

    /// Whether all the jobs whose keys it has been given are sequenced.
    fn follows_only_sequenced(&self) -> bool;

    /// Starts loading what these commands will read.
    fn prefetch<'b>(&self, _: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {}
}
