//! What a job asks of the place where its keys are: a shard's drafts, a loan, or its claims.

use crate::command::Access;
use crate::engine::reach::Whereabouts;
use crate::engine::txn::{Batch, Step};
use crate::keyspace::{Entry, Key, Store, UnixMs};

pub trait JobStore: Store {
    /// Says how many keys are about to be held together.
    fn expect_keys(&mut self, _count: usize) {}

    /// Readies one of the job's keys for the next command. Returns whether any of it has expired.
    fn hold(&mut self, key: Key<'_>, _: Access, now: UnixMs) -> bool {
        self.get(key).is_some_and(|entry| entry.is_stale(now))
    }

    /// False if the entry is only a copy, which commands may not change.
    fn is_live(&self, key: Key<'_>) -> bool;

    /// Replaces such a copy.
    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>);

    /// Where a key of this shard is, if the job has not declared it.
    fn locate(&self, _: Key<'_>, _shard: usize) -> Whereabouts {
        Whereabouts::Held
    }

    /// Makes such a key one of the job's, if it is free.
    fn reach(&mut self, _: Key<'_>, _now: UnixMs) -> bool {
        false
    }

    /// Whether it can reach no more keys.
    fn is_full(&self) -> bool {
        false
    }

    /// Starts loading what these commands will read.
    fn prefetch<'b>(&self, _: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {}
}
