//! What memory management asks of the running server, and of each shard.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Limit, Reclaimer};
use crate::config::Config;
use crate::keyspace::table::Row;
use crate::keyspace::{Db, OwnedKey, Partition};
use crate::telemetry::Stats;

/// A key that may be evicted.
pub struct Victim {
    pub key: OwnedKey,
    /// The highest goes first.
    pub(super) rank: u64,
    pub(super) estimated_bytes: usize,
}

/// Rows for one database, which equal the shard's own but lie elsewhere in memory.
pub struct Repacked {
    pub db: Db,
    /// Each with the address of the row that it equals. The repack's copy of the table keeps that
    /// row alive and unchanged until this is dropped.
    pub rows: Vec<(usize, Row)>,
    pub _in_hand: oneshot::Sender<()>,
}

pub enum Chore {
    /// Free what has left the tables so far, or hand it to the reclaimer.
    Free(oneshot::Sender<()>),
    /// Name the keys that the policy would evict first, if about this many are to go.
    Sample(usize, oneshot::Sender<Vec<Victim>>),
    /// Remove those of the keys that no job is using, and say how many that was.
    Evict(Vec<Victim>, oneshot::Sender<usize>),
    Repacked(Repacked),
}

#[derive(Clone, Copy, Default)]
pub struct KeyCounts {
    pub all: u64,
    /// Those with a time to live.
    pub volatile: u64,
}

pub trait Keeper: Send + Sync + 'static {
    fn config(&self) -> Arc<Config>;

    fn stats(&self) -> &Stats;

    fn limit(&self) -> &Limit;

    fn reclaimer(&self) -> &Reclaimer;

    /// A replica may not, and neither may a server whose clients are paused.
    fn may_remove_keys(&self) -> bool;

    /// For each shard.
    fn key_counts(&self) -> impl Iterator<Item = KeyCounts>;

    fn assign(&self, shard: usize, chore: Chore);

    /// A copy of each shard's tables, or `None` if the server is stopping.
    fn copy_tables(
        self: &Arc<Self>,
    ) -> impl Future<Output = Option<impl AsRef<[Partition]> + Send + 'static>> + Send;
}
