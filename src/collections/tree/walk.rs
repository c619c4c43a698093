//! Reaching many leaves in one go, with the loads of the next ones under way.

use std::ops::Range;

use super::branch::Branch;
use super::{Key, Leaf, Node, Tree};
use crate::collections::{Direction, prefetch};

impl<L: Leaf> Tree<L> {
    /// Visits the leaves that hold `ranks`, each with its share of them.
    #[inline]
    pub fn for_each_leaf<'a>(
        &'a self,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(&'a L, Range<usize>),
    ) {
        if !ranks.is_empty() {
            (self.root).for_each_leaf::<true>(ranks, direction, &mut visit);
        }
    }

    /// The same leaves, none of which it loads.
    pub fn list_leaves(&self, ranks: Range<usize>) -> Vec<(&L, Range<usize>)> {
        let mut leaves = Vec::new();
        if !ranks.is_empty() {
            let mut add = |leaf, range| leaves.push((leaf, range));
            (self.root).for_each_leaf::<false>(ranks, Direction::Rising, &mut add);
        }
        leaves
    }

    /// The leaves where `count` rising keys are or would go, each with its run of those keys.
    ///
    /// All go down a level together, so keys that are close share their way, and keys that are far
    /// apart overlap their cache misses.
    pub fn leaves_for<'k>(
        &self,
        count: usize,
        key: impl Fn(usize) -> Key<'k>,
        order: impl Fn(usize) -> u64,
    ) -> Vec<(&L, Range<usize>)> {
        const NODES_AHEAD: usize = 6;
        let (mut level, mut leaves) = (vec![(&self.root, 0..count)], Vec::new());
        while !level.is_empty() {
            let mut below = Vec::new();
            for (at, (node, keys)) in level.iter().enumerate() {
                let branch = match node {
                    Node::Branch(branch) => branch,
                    Node::Leaf(leaf) => {
                        leaves.reserve(level.len() - at);
                        leaves.push((leaf, keys.clone()));
                        continue;
                    }
                };
                if let Some((soon, _)) = level.get(at + NODES_AHEAD) {
                    Branch::<L>::prefetch_bounds(soon.address());
                }
                let mut start = keys.start;
                while start < keys.end {
                    let child = branch.child_for(key(start));
                    let limit = branch.order_after(child);
                    let end = (start + 1..keys.end).find(|&index| order(index) >= limit);
                    let (node, end) = (&branch.children()[child], end.unwrap_or(keys.end));
                    prefetch(node, 1);
                    below.push((node, start..end));
                    start = end;
                }
            }
            level = below;
        }
        leaves
    }
}

impl<L: Leaf> Node<L> {
    fn for_each_leaf<'a, const LOADS_AHEAD: bool>(
        &'a self,
        ranks: Range<usize>,
        direction: Direction,
        visit: &mut impl FnMut(&'a L, Range<usize>),
    ) {
        let branch = match self {
            Self::Leaf(leaf) => return visit(leaf, ranks),
            Self::Branch(branch) => branch,
        };
        let (mut start, mut last) = (ranks.start, ranks.end - 1);
        let span = branch.child_at(&mut start)..branch.child_at(&mut last) + 1;
        let mut children = span.clone();
        while let Some(child) = direction.next(&mut children) {
            if LOADS_AHEAD && let Some(next) = direction.next(&mut children.clone()) {
                branch.children()[next].prefetch();
            }
            let start = if child == span.start { start } else { 0 };
            let end = if child + 1 == span.end {
                last + 1
            } else {
                branch.count(child)
            };
            if start < end {
                branch.children()[child].for_each_leaf::<LOADS_AHEAD>(start..end, direction, visit);
            }
        }
    }
}
