//! Sets and sorted sets whose clones share structure. No I/O and no threads.
//!
//! Everything here is one counted B+ tree ([`tree`]) over packed leaves ([`block`]). A clone
//! costs one reference count; a change is made in place unless a clone still shares the node.

pub mod algebra;
mod block;
mod block_tree;
mod build;
mod hash;
mod lookahead;
mod member;

mod prefetch;
mod score;
mod set;
mod sorted_set;
#[cfg(test)]
mod tests;
pub mod tree;

pub use hash::hash_bytes;
pub use lookahead::{Lookahead, WINDOW};
pub use member::Member;
pub use prefetch::prefetch;
pub use score::Score;
pub use set::Set;
pub use sorted_set::{Place, SortedSet};

/// A collection that has never had more members than this is one leaf.
pub const SMALL_LEN: usize = 128;
/// A longer member makes a search from end to end too slow, so its sorted set gets an index.
pub const SMALL_MEMBER_BYTES: usize = 64;
