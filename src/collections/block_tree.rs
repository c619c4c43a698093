//! A tree of blocks, an entry at a time: what sets and sorted sets are both made of.

use std::ops::Range;

use super::block::{Block, Entry, NewEntry};
use super::member::Shared;
use super::tree::{Key, Leaf, Tree};

impl Tree<Block> {
    #[inline]
    pub(super) fn entries(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.leaves(ranks)
            .flat_map(|(block, range)| block.entries(range))
    }

    /// Adds an entry whose key is not in the tree.
    #[inline]
    pub(super) fn insert(&mut self, entry: &NewEntry<'_>) {
        let key = (entry.order, entry.member);
        self.edit(key, 1, |block| {
            let (Ok(index) | Err(index)) = block.search(key);
            block.insert(index, entry);
        });
    }

    /// Removes an entry that is in the tree, and returns its member's own allocation if it had one.
    #[inline]
    pub(super) fn remove(&mut self, key: Key<'_>) -> Option<Shared> {
        self.edit(key, -1, |block| {
            let index = block.index_of(key);
            let shared = block.shared_member(index).cloned();
            block.remove(index..index + 1);
            shared
        })
    }

    /// One step of a scan in hash order. A cursor is the high half of an order.
    pub(super) fn scan_hashes(
        &self,
        cursor: u64,
        count: usize,
    ) -> (impl Iterator<Item = Entry<'_>>, u64) {
        let (positions, next) = self.scan(cursor.saturating_mul(1 << 32), count);
        (self.entries(positions), next >> 32)
    }
}
