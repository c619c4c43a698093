//! Overlaps the cache misses of several lookups that are about to be made.
//!
//! A lookup in a large tree waits for its lower branches and then for its leaf. Here each step is
//! taken for all the lookups before the next, so that they wait together. It changes nothing.

use arrayvec::ArrayVec;

use super::block::Block;
use super::tree::{Approach, Key, Tree};
use super::{Loads, Score};

/// How many operations to look ahead for at once. Any more are ignored.
pub const WINDOW: usize = 16;
/// An operation has up to two lookups under way.
const MAX_WALKS: usize = 2 * WINDOW;

/// What follows the lookup of a member in a sorted set's index.
#[derive(Clone, Copy)]
pub(super) struct Sequel<'a> {
    /// The member's place in this tree will be read.
    pub order: &'a Tree<Block>,
    /// And then the place of its score plus this.
    pub increment: Option<Score>,
}

#[derive(Default)]
pub struct Lookahead<'a> {
    walks: ArrayVec<(Approach<'a, Block>, Key<'a>, Option<Sequel<'a>>), MAX_WALKS>,
    pub(super) loads: Loads,
}

impl<'a> Lookahead<'a> {
    #[inline]
    pub(super) fn start(&mut self, tree: &'a Tree<Block>, key: Key<'a>, then: Option<Sequel<'a>>) {
        if tree.has_branches() {
            let approach = tree.approach(&mut self.loads, key);
            let _ = self.walks.try_push((approach, key, then));
        } else {
            tree.expect_root(&mut self.loads);
        }
    }

    fn reach_leaves(&mut self) {
        while self.loads.start() {
            for (approach, key, _) in &mut self.walks {
                approach.advance(&mut self.loads, *key);
            }
        }
    }

    /// Takes the lookups that have been started to their leaves.
    pub fn finish(&mut self) {
        self.reach_leaves();
        let mut indexed = ArrayVec::<_, MAX_WALKS>::new();
        for (approach, key, then) in &self.walks {
            if let (Some(leaf), Some(then)) = (approach.leaf(), *then) {
                indexed.push((leaf, *key, then));
            }
        }
        self.walks.clear();
        for &(leaf, (hash, member), Sequel { order, increment }) in &indexed {
            // Another member of the same hash would only cost a wasted load.
            let Some(score) = leaf.run_of(hash).next().and_then(|index| leaf.score(index)) else {
                continue;
            };
            self.start(order, (score.order(), member), None);
            if let Some(increment) = increment {
                let sum = Score::or_zero(score.get() + increment.get());
                self.start(order, (sum.order(), member), None);
            }
        }
        self.reach_leaves();
        self.walks.clear();
    }
}
