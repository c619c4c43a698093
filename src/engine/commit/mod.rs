//! Group commit: one order for all jobs' effects, and the way from there to replicas.

mod feed;
mod sequencer;
mod shard_set;

pub use feed::{Fed, FedItems, Feed};
pub use sequencer::{Commit, Dependencies, Outcome, Refusal, Sequencer};
pub use shard_set::ShardSet;
