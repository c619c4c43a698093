//! Removing a range of ranks, in time for the least of: the range, what is left, and one pass.
//!
//! In score order whole leaves go. The work is in the index, where the range is scattered.

use std::ops::Range;

use arrayvec::ArrayVec;
use triomphe::Arc;

use super::{Form, Large, SortedSet, index_of};
use crate::collections::batch::Batch;
use crate::collections::block::Block;
use crate::collections::hash::hash_order;
use crate::collections::sorter::Staging;
use crate::collections::tree::{Key, Leaf, Tree};
use crate::collections::{Direction, Lookahead, SMALL_LEN, Score, WINDOW, cores};

/// Taking one member out of the index costs as much as passing over and keeping this many.
const PASSED_PER_REMOVAL: usize = 12;
/// Indexing a member anew costs as much as passing over and dropping this many.
const PASSED_PER_INDEXING: usize = 8;
/// The index is filtered in parts of this many entries.
const PART_LEN: usize = 16 * 1024;

impl SortedSet {
    /// Removes the members at `ranks`, which must lie within the set.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let len = self.len();
        match &mut self.0 {
            _ if ranks.is_empty() => {}
            Form::Small(block) => block.remove(ranks),
            Form::Large(large) if ranks.len() <= SMALL_LEN.max(len / PASSED_PER_REMOVAL) => {
                Arc::make_mut(large).remove_each(ranks);
            }
            Form::Large(large) => *large = Arc::new(large.without(ranks)),
        }
    }

    /// The members at `ranks`, which must lie within the set.
    pub fn part(&self, ranks: Range<usize>) -> Self {
        match &self.0 {
            _ if ranks.len() == self.len() => self.clone(),
            Form::Large(large) if ranks.len() > SMALL_LEN => {
                let order = Tree::from_pieces(leaves_at(&large.order, ranks.clone(), ranks.len()));
                let index = index_of(&order);
                Self::large(order, index)
            }
            _ => Self::from_distinct(self.range(ranks)).expect("a set's members differ"),
        }
    }
}

/// The leaves at `ranks`. If most of their neighbours are to go, they would keep all their pages
/// in use, and so are copied.
fn leaves_at(tree: &Tree<Block>, ranks: Range<usize>, kept_len: usize) -> Vec<Block> {
    let mut leaves = Vec::new();
    tree.for_each_leaf(ranks, Direction::Rising, |leaf, range| {
        leaves.push(match range.len() == leaf.len() {
            true if kept_len > tree.len() / 2 => leaf.clone(),
            true => leaf.moved(),
            false => leaf.part(range),
        });
    });
    leaves
}

impl Large {
    fn remove_each(&mut self, ranks: Range<usize>) {
        let mut left = ranks.len();
        while left > 0 {
            let (block, first, path) = self.order.locate_rank(ranks.start);
            let range = first..block.len().min(first + left.min(WINDOW));
            let entries = block.entries(range.clone());
            let keys: ArrayVec<_, WINDOW> = entries
                .map(|entry| (hash_order(&entry.member), entry.member))
                .collect();
            if keys.len() > 1 {
                let mut ahead = Lookahead::default();
                for (hash, member) in &keys {
                    ahead.start(&self.index, (*hash, member), None);
                }
                ahead.finish();
            }
            for (hash, member) in keys {
                self.index.remove((hash, &member));
            }
            let count = range.len();
            self.order
                .edit_along(path, -(count as isize), |block| block.remove(range));
            self.tidy(count);
            left -= count;
        }
    }

    fn without(&self, ranks: Range<usize>) -> Self {
        let len = self.order.len();
        let kept = [0..ranks.start, ranks.end..len]
            .map(|kept| leaves_at(&self.order, kept, len - ranks.len()));
        let order = Tree::from_pieces(kept.into_iter().flatten());
        let index = if order.len() < len / PASSED_PER_INDEXING {
            index_of(&order)
        } else {
            let [first, last] = [ranks.start, ranks.end - 1].map(|rank| {
                let (block, index) = self.order.leaf_at(rank);
                (block.order(index), block.member(index))
            });
            self.index_outside((first.0, &first.1), (last.0, &last.1))
        };
        Self { order, index }
    }

    /// The index, less the members from `first` to `last` in score order.
    fn index_outside(&self, first: Key<'_>, last: Key<'_>) -> Tree<Block> {
        let len = self.index.len();
        let parts = cores::map(len.div_ceil(PART_LEN), |part| {
            let ranks = cores::share(len, PART_LEN, part);
            let mut kept = Batch::with_capacity(ranks.len());
            self.index.visit(ranks, |entry| {
                let key = (entry.score.map_or(0, Score::order), entry.member);
                if key < first || key > last {
                    kept.push(entry);
                }
            });
            kept.pack_first(kept.len())
        });
        Tree::from_pieces(parts.into_iter().flatten())
    }
}
