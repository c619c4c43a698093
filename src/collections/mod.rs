//! Sets, sorted sets, hashes, lists, streams and strings whose clones share structure. No I/O.
//!
//! Every collection is one counted B+ tree ([`tree`]) over packed leaves, of members ([`block`]), of
//! [`integers`] or of any strings ([`pack`]). A clone costs one reference count; a change is made
//! in place unless a clone still shares the node.

pub mod algebra;
mod batch;
mod block;
mod block_tree;
mod build;
mod bytes;
mod cores;
mod evacuation;
mod field_map;
mod hash;
pub mod hyperloglog;
mod integers;
mod list;
mod lookahead;
mod member;
mod name_map;
mod number_set;
mod pack;
mod pairs;
mod prefetch;
mod processor;
mod radix;
mod score;
mod set;
mod shared;
mod sorted_set;
mod sorter;
mod stream;
mod string;
#[cfg(test)]
mod tests;
pub mod tree;

pub use block::FlatBlock;
pub use build::{SetBuilder, SortedSetBuilder};
pub use bytes::append_short;
pub use evacuation::Evacuation;
pub use field_map::{Hash, Slot};
pub use hash::hash_bytes;
pub use list::{List, Side};
pub use lookahead::{Lookahead, WINDOW};
pub use member::{Candidate, Member};
pub use number_set::NumberSet;
pub use prefetch::{Loads, prefetch};
pub use score::Score;
pub use set::Set;
pub use sorted_set::{Place, Scores, SortedSet};
pub use stream::{
    Activity, Body, Delivery, Group, GroupChange, History, Pending, Progress, Stream, StreamId,
};
pub use string::ByteString;

/// A collection that has never had more members than this is one leaf.
pub const SMALL_LEN: usize = 128;
/// A longer member makes a search from end to end too slow, so its sorted set gets an index.
pub const SMALL_MEMBER_BYTES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Rising,
    Falling,
}

impl Direction {
    #[inline(always)]
    fn next<T>(self, items: &mut impl DoubleEndedIterator<Item = T>) -> Option<T> {
        match self {
            Self::Rising => items.next(),
            Self::Falling => items.next_back(),
        }
    }
}
