//! How commands reach their keys, and take effect.
//!
//! A connection hands its pipeline to [`Engine::run`] as a [`Batch`]. Reads at its head run on
//! published rows. The rest becomes a job, which joins the queue of every shard it needs in one
//! step, so that all shards see all jobs in one order. Each key serves jobs in that order, and a job
//! commits after every earlier job on its keys. `docs/architecture.md` has a glossary.
//!
//! Each room imports only those above it:
//!
//! | room | job |
//! |---|---|
//! | `commit` | group commit, and the feed to replicas |
//! | `mvcc` | published and uncommitted versions, intents, write sets |
//! | `locks` | the lock table, with fair queues that can be left |
//! | `registry` | waiters, watchers, subscribers, monitors and caches |
//! | `txn` | batches, jobs, reasons to abort, and messages to shards |
//! | `exec` | running a job's commands, and acting on its outcome |
//! | `shard` | the owner of a share of the keys |
//! | `dispatch` | lock-free reads, routing, retries, and the coordinator |

mod commit;
mod dispatch;
mod exec;
mod locks;
mod mvcc;
mod registry;
mod shard;
#[cfg(test)]
pub(crate) mod tests;
mod txn;

pub use commit::{Commit, Fed, FedItems, Sequencer, ShardSet};
pub use dispatch::{Engine, Progress};
pub use exec::{Context, Role};
pub use registry::{
    Answer, Blocked, Cache, Channels, Frames, Monitors, Name, Subscriber, Tracker, Waiters, Watch,
};
pub use registry::{Caller, Occasion, SlotUse, Whereabouts};
pub use txn::{Batch, Command, Commands, Message, ScriptCall, ShardHandle, Shards, Standing};

pub type Saver = crate::storage::Saver<Engine>;
