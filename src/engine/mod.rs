//! Shards, published versions, the coordinator and blocked clients.
//!
//! A connection hands its pipeline to [`Engine::run`] as a [`Batch`]. Reads at its head run on
//! published versions. The rest becomes a job, which joins the queue of every shard it needs in
//! one step, so that all shards see all jobs in one order. Each key serves jobs in that order,
//! which is what makes them linearizable and keeps them from deadlock.

mod background;
mod batch;
mod blocked;
mod coordinator;
mod execute;
mod inbox;
mod job;
mod key_filter;
mod loan;
mod order;
mod prefetch;
mod published;
mod route;
mod runner;
mod saver;
mod shard;
mod snapshot;
mod sync;
#[cfg(test)]
pub(crate) mod tests;
mod visit;
mod waiting;
mod watch;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

pub use batch::{Batch, Caller, Command, Commands};
pub use blocked::{Answer, Blocked, Waiters};
pub use route::Progress;
pub use saver::{Activity, Busy, Saver};
pub use shard::Shard;
pub use watch::{Watch, Watches};

use crate::command::COMMANDS;
use crate::config::Config;
use crate::keyspace::{DATABASES, Entry, OwnedKey};
use crate::storage::Log;
use crate::telemetry::{Count, Stats};

/// Lines of published versions for each shard: room for about 49,000 keys in 512 KiB.
const PUBLISHED_LINES: usize = 8192;

type Versions = published::Published<OwnedKey, Option<Entry>>;

/// What other threads can see of a shard.
#[repr(align(128))]
pub struct ShardHandle {
    inbox: inbox::Inbox,
    versions: Versions,
    pub gauges: ShardGauges,
}

#[derive(Default)]
#[repr(align(128))]
pub struct ShardGauges {
    /// Jobs that have left the inbox and wait for their turn or their keys.
    waiting_jobs: Count,
    pub held_keys: Count,
    most_member_deadlines: Count,
    /// For each database: its keys, and those of them with a time to live.
    pub keys: [(Count, Count); DATABASES],
}

impl ShardHandle {
    pub fn queue_depth(&self) -> u64 {
        self.inbox.depth() + self.gauges.waiting_jobs.get()
    }
}

pub struct Engine {
    pub config: ArcSwap<Config>,
    pub stats: Stats,
    pub shards: Box<[ShardHandle]>,
    pub waiters: Arc<Waiters>,
    pub watches: Arc<Watches>,
    /// Set once the data is loaded, if `appendonly` is on.
    pub log: OnceLock<Log>,
    /// Keys that heavy jobs hold or wait for.
    heavy_keys: key_filter::KeyFilter,
    /// Blocking commands under way whose keys are on several shards.
    spanning_waits: Arc<AtomicUsize>,
    background: background::Background,
}

impl Engine {
    /// Each shard is then to be run, on a thread of its own, with [`Shard::run`].
    pub fn new(config: Config) -> std::io::Result<Arc<Self>> {
        let handle = |_| ShardHandle {
            inbox: inbox::Inbox::default(),
            versions: Versions::new(PUBLISHED_LINES),
            gauges: ShardGauges::default(),
        };
        Ok(Arc::new(Self {
            stats: Stats::new(config.shards, COMMANDS.len()),
            shards: (0..config.shards).map(handle).collect(),
            waiters: Arc::default(),
            watches: Arc::default(),
            log: OnceLock::new(),
            heavy_keys: key_filter::KeyFilter::default(),
            spanning_waits: Arc::default(),
            background: background::Background::start(config.shards)?,
            config: ArcSwap::from_pointee(config),
        }))
    }
}
