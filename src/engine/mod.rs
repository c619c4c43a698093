//! How commands reach their keys, and take effect.
//!
//! A connection hands its pipeline to [`Engine::run`] as a [`Batch`]. Reads at its head run on
//! published rows. The rest becomes a job, which joins the queue of every shard it needs in one
//! step, so that all shards see all jobs in one order. Each key serves jobs in that order, which is
//! what makes them linearizable and keeps them from deadlock.
//!
//! | room | job |
//! |---|---|
//! | `job`, `route` | a stretch of a pipeline, and the path that it takes |
//! | `read` | lock-free reads |
//! | `shard` | the owner of a share of the keys |
//! | `coordinator` | lending keys to a job that needs several shards, or a worker |
//! | `execute` | running a job's commands, wherever its keys are |
//! | `reach` | keys that a job finds as it runs, and long scripts |
//! | `commit` | one order for all changes, and the log |
//! | `waiters`, `watch` | blocked clients, and WATCH |
//! | `role` | what differs on a primary and on a replica |
//! | `saver`, `repack` | work on a copy of the tables: dumps, and moving rows in memory |
//! | `channels` | pub/sub |

mod commit;
mod dispatch;
mod exec;
mod footprint;
mod locks;
mod mvcc;
mod reach;
mod registry;
mod repack;
mod role;
mod saver;
mod shard;
#[cfg(test)]
pub(crate) mod tests;
mod txn;

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

pub use commit::shard_set::ShardSet;
pub use commit::{Commit, Fed, FedItems, Feed, Sequencer};
pub use dispatch::route::Progress;
pub use registry::channels::{Channels, Interest, Name, Subscriber};
pub use registry::waiters::{Answer, Blocked, Waiters};
pub use registry::watch::{Watch, Watches};
pub use role::Role;
pub use saver::{Activity, Busy, Saver, Snapshot};
pub use shard::Shard;
pub use txn::{Batch, Caller, Command, Commands, ScriptCall};

use crate::command::COMMANDS;
use crate::config::Config;
use crate::keyspace::DATABASES;
use crate::scripting::Scripts;
use crate::storage::Log;
use crate::telemetry::{Count, Stats};
use mvcc::versions::Versions;

/// LockTable of intents for all shards together, and the least for one. With a few hundred keys marked
/// at a time, under 1% of the others are hidden along with them.
const MARK_LINES: usize = 1 << 16;
const MIN_MARK_LINES: usize = 1 << 11;

/// What other threads can see of a shard.
#[repr(align(128))]
pub struct ShardHandle {
    inbox: txn::inbox::Inbox,
    versions: Arc<Versions>,
    pub gauges: ShardGauges,
}

#[derive(Default)]
#[repr(align(128))]
pub struct ShardGauges {
    /// Jobs that have left the inbox and wait for their turn or their keys.
    waiting_jobs: Count,
    pub held_keys: Count,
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
    pub channels: Channels,
    pub scripts: Scripts,
    pub long_runs: reach::LongRuns,
    order: reach::Order,
    /// Set once the data is loaded, if `appendonly` is on.
    pub log: OnceLock<Log>,
    pub feed: Box<Feed>,
    standing: role::Standing,
    sequencer: Box<Sequencer>,
    /// Keys that heavy jobs hold or wait for.
    heavy_keys: Arc<registry::key_filter::KeyFilter>,
    /// The other keys of jobs that wait for those. Among the heavy ones, they would get the keys of
    /// further jobs listed, and under steady traffic the list would never empty.
    delayed_keys: Arc<registry::key_filter::KeyFilter>,
    /// A job with a fence holds this alone. One on the whole keyspace shares it until it is queued.
    wide_turns: Arc<tokio::sync::RwLock<()>>,
    footprint: footprint::Footprint,
    background: exec::workers::Workers,
}

impl Engine {
    /// Each shard is then to be run, on a thread of its own, with [`Shard::run`].
    pub fn new(config: Config) -> std::io::Result<Arc<Self>> {
        let lines = (MARK_LINES / config.shards)
            .next_power_of_two()
            .max(MIN_MARK_LINES);
        let handle = |_| ShardHandle {
            inbox: txn::inbox::Inbox::default(),
            versions: Arc::new(Versions::new(lines)),
            gauges: ShardGauges::default(),
        };
        Ok(Arc::new(Self {
            stats: Stats::new(config.shards, COMMANDS.len()),
            shards: (0..config.shards).map(handle).collect(),
            waiters: Arc::default(),
            watches: Arc::default(),
            channels: Channels::default(),
            scripts: Scripts::default(),
            long_runs: Default::default(),
            order: Default::default(),
            log: OnceLock::new(),
            feed: Box::default(),
            standing: Default::default(),
            sequencer: Box::default(),
            heavy_keys: Arc::default(),
            delayed_keys: Arc::default(),
            wide_turns: Arc::default(),
            footprint: Default::default(),
            background: exec::workers::Workers::start(config.shards)?,
            config: ArcSwap::from_pointee(config),
        }))
    }
}
