//! The versions of each key: the published one, which any thread reads, and the uncommitted one,
//! which only the key's shard sees.

mod intents;
mod uncommitted;
mod versions;
mod write_sets;

pub use uncommitted::{Before, EXPECTED_ROWS, Uncommitted, Use, Version};
pub use versions::{IntentGuard, Seen, Versions, read_together};
pub use write_sets::{WriteSet, WriteSetId, WriteSets};
