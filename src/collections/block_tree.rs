//! A tree of blocks, an entry at a time: what sets and sorted sets are both made of.

use std::ops::Range;

use super::block::{Block, Entry, NewEntry};
use super::member::Shared;
use super::tree::{Key, Leaf, Tree};

impl Tree<Block> {
    /// Builds a tree bottom-up from entries that are in order.
    pub(super) fn pack<'a>(entries: impl ExactSizeIterator<Item = NewEntry<'a>>) -> Self {
        Self::from_leaves(Block::pack_leaves(entries))
    }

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

/// The order and the position of each item, in tree order. `None` if two have the same key.
pub fn sorted_by<T>(
    items: &[T],
    order: impl Fn(&T) -> u64,
    member: impl Fn(&T) -> &[u8],
) -> Option<Vec<(u64, usize)>> {
    let mut sorted: Vec<_> = items.iter().map(order).zip(0..).collect();
    // Sorting by order alone first keeps member bytes, a cache miss each, out of most comparisons.
    sorted.sort_unstable_by_key(|&(order, _)| order);
    let member = |&(_, at): &(u64, usize)| member(&items[at]);
    let runs = sorted.chunk_by_mut(|a, b| a.0 == b.0);
    let is_distinct = runs.filter(|run| run.len() > 1).all(|run| {
        run.sort_unstable_by_key(member);
        run.is_sorted_by(|a, b| member(a) < member(b))
    });
    is_distinct.then_some(sorted)
}
