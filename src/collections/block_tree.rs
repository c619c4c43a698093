//! A tree of blocks: what sorted sets, and sets that are not of integers, are made of.

use std::ops::Range;

use super::batch::Batch;
use super::block::{Block, Entry, NewEntry};
use super::member::Shared;
use super::tree::{Key, Leaf, Tree};
use super::{Direction, Score};

impl Tree<Block> {
    #[inline]
    pub(super) fn entries(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.leaves(ranks)
            .flat_map(|(block, range)| block.entries(range))
    }

    #[inline]
    pub(super) fn visit(&self, ranks: Range<usize>, mut visit: impl FnMut(NewEntry<'_>)) {
        self.for_each_leaf(ranks, Direction::Rising, |block, range| {
            block.visit(range, Direction::Rising, &mut visit);
        });
    }

    /// Calls `found` with the index of each row of a sorted batch that is here, and its score here.
    pub(super) fn find_each(&self, batch: &Batch, mut found: impl FnMut(usize, Option<Score>)) {
        const LEAVES_AHEAD: usize = 6;
        let rows = &batch.rows;
        let leaves = self.leaves_for(rows.len(), |row| batch.key(row), |row| rows[row].order);
        let Some(&(first, _)) = leaves.first().filter(|_| !self.is_empty()) else {
            return;
        };
        // With few rows to a leaf, most of it is never read.
        let is_sparse = self.has_branches() && rows.len() < 4 * leaves.len();
        let (mut hits, mut count) = (vec![(0, first, 0); rows.len()], 0);
        for (at, (leaf, run)) in leaves.iter().enumerate() {
            match leaves.get(at + LEAVES_AHEAD) {
                Some((soon, _)) if is_sparse => soon.prefetch_orders(),
                Some((soon, _)) => soon.prefetch(),
                None => {}
            }
            for row in run.clone() {
                let index = leaf.nearest(rows[row].order);
                if is_sparse {
                    leaf.prefetch_record(index);
                }
                hits[count] = (row, leaf, index);
                count += usize::from(leaf.order(index) == rows[row].order);
            }
        }
        for &(row, leaf, index) in &hits[..count] {
            let key = batch.key(row);
            if leaf.has_member_at(index, key.1) {
                found(row, leaf.score(index));
            } else if let Ok(index) = leaf.search(key) {
                found(row, leaf.score(index));
            }
        }
    }

    /// Adds an entry whose key is not in the tree.
    #[inline]
    pub(super) fn insert(&mut self, entry: &NewEntry<'_>) {
        self.edit((entry.order, entry.member), 1, |block| block.add(entry));
    }

    /// Removes an entry that is in the tree, and returns its member's own allocation if it had one.
    #[inline]
    pub(super) fn remove(&mut self, key: Key<'_>) -> Option<Shared> {
        self.edit(key, -1, |block| block.take(block.index_of(key)))
    }

    /// Removes an entry for good. Looking first spares a shared tree the copies if it is absent.
    #[inline]
    pub(super) fn remove_if_found(&mut self, key: Key<'_>) -> bool {
        let (block, path) = self.locate(key);
        let Ok(index) = block.search(key) else {
            return false;
        };
        self.edit_along(path, -1, |block| block.remove(index..index + 1));
        self.tidy_blocks(1);
        true
    }

    /// Visits the entries at `ranks` that `subset` lacks. All of its keys must be here, so that an
    /// order that only one entry has is enough to tell, and few members are read at all.
    pub(super) fn visit_outside(
        &self,
        subset: &Self,
        ranks: Range<usize>,
        mut visit: impl FnMut(NewEntry<'_>),
    ) {
        let ours = self.orders(ranks.clone());
        let (Some(&first), Some(&last)) = (ours.first(), ours.last()) else {
            return;
        };
        let theirs = subset.orders(subset.count_below(first)..subset.count_below(last + 1));
        let mut their_at = 0;
        for (at, &order) in ours.iter().enumerate() {
            while theirs.get(their_at).is_some_and(|&theirs| theirs < order) {
                their_at += 1;
            }
            let differs = |other: usize| ours.get(other).is_some_and(|&other| other != order);
            let is_matched = theirs.get(their_at) == Some(&order);
            if is_matched && differs(at.wrapping_sub(1)) && differs(at + 1) {
                continue;
            }
            let (block, index) = self.leaf_at(ranks.start + at);
            block.visit(index..index + 1, Direction::Rising, |entry| {
                if !is_matched || subset.find((order, entry.member)).is_none() {
                    visit(entry);
                }
            });
        }
    }

    fn orders(&self, ranks: Range<usize>) -> Vec<u64> {
        const LEAVES_AHEAD: usize = 12;
        let (mut orders, leaves) = (Vec::with_capacity(ranks.len()), self.list_leaves(ranks));
        for (at, (block, range)) in leaves.iter().enumerate() {
            if let Some((soon, _)) = leaves.get(at + LEAVES_AHEAD) {
                soon.prefetch_orders();
            }
            orders.extend(range.clone().map(|index| block.order(index)));
        }
        orders
    }

    /// To be called after removing entries for good.
    #[inline]
    pub(super) fn tidy_blocks(&mut self, removed: usize) {
        /// With some 300 entries under a branch, a sweep ends before the tree shrinks by a sixth.
        const STEP_LEN: usize = 48;
        self.tidy(removed, STEP_LEN);
    }

    /// One step of a scan in hash order. A cursor is the high half of an order.
    pub(super) fn scan_hashes(&self, cursor: u64, count: usize) -> (Range<usize>, u64) {
        let (positions, next) = self.scan(cursor.saturating_mul(1 << 32), count);
        (positions, next >> 32)
    }
}
