//! A set: one tree of members in hash order.
//!
//! That order gives scans a stable cursor, and the tree's counts give uniform random picks.

use super::block::{Block, NewEntry};
use super::block_tree::sorted_by;
use super::hash::hash_order;
use super::tree::{Leaf, Tree};
use super::{Lookahead, Member, SMALL_LEN};

#[derive(Clone, Default)]
pub struct Set(Tree<Block>);

impl Set {
    /// Builds a set bottom-up. Returns `None` if a member repeats.
    pub fn from_distinct<'a>(members: impl Iterator<Item = impl Into<Member<'a>>>) -> Option<Self> {
        let members: Vec<Member<'_>> = members.map(Into::into).collect();
        let sorted = sorted_by(&members, |member| hash_order(member), |member| member)?;
        Some(Self(Tree::pack(sorted.iter().map(|&(order, at)| {
            NewEntry {
                order,
                score: None,
                member: &members[at],
                shared: members[at].shared(),
            }
        }))))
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
