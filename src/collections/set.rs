//! A set: one tree of members in hash order.
//!
//! That order gives scans a stable cursor, and the tree's counts give uniform random picks.

use super::block::{Block, NewEntry};
use super::build::in_hash_order;
use super::hash::hash_order;
use super::member::Candidate;
use super::tree::{Leaf, Tree};
use super::{Lookahead, Member, SMALL_LEN};

#[derive(Clone, Default)]
pub struct Set(Tree<Block>);

impl Set {
    /// Builds a set bottom-up. Returns `None` if a member repeats.
    pub fn from_distinct<'a>(members: impl Iterator<Item = impl Candidate<'a>>) -> Option<Self> {
        let members: Vec<_> = members.collect();
        let entries = members.iter().map(|member| NewEntry {
            order: hash_order(member.as_ref()),
            score: None,
            member: member.as_ref(),
            shared: member.shared(),
        });
        in_hash_order(entries).map(Self)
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

    /// Has `ahead` load what a lookup of `member` will read.
    #[inline]
    pub fn expect_member<'a>(&'a self, ahead: &mut Lookahead<'a>, member: &'a [u8]) {
        ahead.start(&self.0, (hash_order(member), member), None);
    }

    /// Starts loading what any lookup will read first.
    #[inline]
    pub fn expect_any(&self) {
        self.0.prefetch_root();
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        let order = hash_order(member);
        // Looking first spares a shared tree the copies when nothing changes.
        let (block, path) = self.0.locate((order, member));
        let Err(index) = block.search((order, member)) else {
            return false;
        };
        let entry = NewEntry {
            order,
            score: None,
            member,
            shared: None,
        };
        self.0
            .edit_along(path, 1, |block| block.insert(index, &entry));
        true
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let key = (hash_order(member), member);
        let (block, path) = self.0.locate(key);
        let Ok(index) = block.search(key) else {
            return false;
        };
        self.0
            .edit_along(path, -1, |block| block.remove(index..index + 1));
        true
    }

    /// The member at a position in hash order, which must be below `len`.
    pub fn at(&self, position: usize) -> Member<'_> {
        let (block, index) = self.0.leaf_at(position);
        block.member(index)
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        self.0.entries(0..self.len()).map(|entry| entry.member)
    }

    /// About `count` members from `cursor` on, and the next cursor. A small set comes whole.
    pub fn scan(&self, cursor: u64, count: usize) -> (impl Iterator<Item = Member<'_>>, u64) {
        let count = if self.len() <= SMALL_LEN {
            self.len()
        } else {
            count
        };
        let (entries, next) = self.0.scan_hashes(cursor, count);
        (entries.map(|entry| entry.member), next)
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        self.0.estimate_heap_bytes()
    }
}
