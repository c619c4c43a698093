//! A set: one tree of members in hash order.
//!
//! That order gives scans a stable cursor, and the tree's counts give uniform random picks.

use std::ops::Range;

use super::block::{Block, ByHash, NewEntry, sort_entries};
use super::hash::hash_order;
use super::member::Member;
use super::tree::Tree;

#[derive(Clone, Default)]
pub struct Set(Tree<Block<ByHash>>);

fn new_entry(member: &[u8]) -> NewEntry<'_> {
    NewEntry {
        order: hash_order(member),
        score: 0.0,
        member: Member::new(member),
    }
}

impl Set {
    /// Builds a set bottom-up. Returns `None` if a member repeats.
    pub fn from_distinct<'a>(members: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut entries: Vec<_> = members.map(new_entry).collect();
        sort_entries(&mut entries).then(|| Self(Tree::pack(&entries)))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        self.0.find((hash_order(member), member)).is_some()
    }

    /// Starts loading what a lookup of `member` will read.
    #[inline]
    pub fn prefetch(&self, member: &[u8]) {
        self.0.leaf_for((hash_order(member), member));
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        // Looking first spares a shared tree the copies when nothing changes.
        let is_new = !self.contains(member);
        if is_new {
            self.0.insert(&new_entry(member));
        }
        is_new
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let key = (hash_order(member), member);
        let found = self.0.find(key).is_some();
        if found {
            self.0.remove(key);
        }
        found
    }

    /// The member at a position in hash order, which must be below `len`.
    pub fn at(&self, position: usize) -> &[u8] {
        self.0.entry_at(position).member
    }

    pub fn range(&self, positions: Range<usize>) -> impl Iterator<Item = &[u8]> {
        self.0.entries(positions).map(|entry| entry.member)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// About `count` members from `cursor` on, and the next cursor. A small set comes whole.
    pub fn scan(&self, cursor: u64, count: usize) -> (impl Iterator<Item = &[u8]>, u64) {
        let count = if self.len() <= super::SMALL_LEN {
            self.len()
        } else {
            count
        };
        let (positions, next) = self.0.scan(cursor, count);
        (self.range(positions), next)
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        self.0.estimate_heap_bytes()
    }
}
