//! Moves a tree in memory: out of a zone, or while it shrinks, a few leaves at a time.
//!
//! Removals leave a survivor on nearly every page of the allocator, which then can give none back.
//! So while a tree shrinks, a sweep goes round it that joins thin nodes and moves the rest. The
//! allocator fills one page before the next, and so the others drain.

use super::branch::{Branch, FAN_OUT};
use super::edit::merge_children;
use super::{Leaf, MAX_LEAF_LOAD, Node, Tree};
use crate::collections::Evacuation;

/// A smaller tree holds few pages, and one step would move much of it.
const MIN_LEN: usize = 4096;

impl<L: Leaf> Tree<L> {
    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        self.root.evacuate(evacuation);
    }

    /// To be called after removing entries. Each `step_len` by which the tree has shrunk moves the
    /// leaves of one branch, so a tree that gains as many as it loses pays nothing.
    #[inline]
    pub fn tidy(&mut self, removed: usize, step_len: usize) {
        let len = self.len();
        while let Node::Branch(root) = &mut self.root
            && len >= MIN_LEN
        {
            let root = Branch::unshared(root);
            root.sweep.high_water = root.sweep.high_water.max(len + removed);
            if root.sweep.high_water < len + removed + step_len {
                return;
            }
            root.sweep.high_water -= step_len;
            let rank = Some(root.sweep.next_rank).filter(|&rank| rank < len);
            let next_rank = self.root.refresh(rank.unwrap_or(0));
            if let Node::Branch(root) = &mut self.root {
                Branch::unshared(root).sweep.next_rank = next_rank;
            }
        }
    }
}

impl<L: Leaf> Node<L> {
    fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match self {
            Self::Leaf(leaf) => leaf.evacuate(evacuation),
            Self::Branch(branch) if Evacuation::is_shared(branch) => {}
            // Nearly every branch has a leaf in the zone, and so must be copied.
            Self::Branch(branch) => {
                let branch = Branch::copy_out(branch, evacuation);
                (0..branch.width()).for_each(|child| branch.child_mut(child).evacuate(evacuation));
            }
        }
    }

    /// Moves the lowest branch over `rank`, its leaves and the way to it. Returns the rank after.
    fn refresh(&mut self, rank: usize) -> usize {
        let branch = match self {
            Self::Branch(branch) => branch,
            Self::Leaf(leaf) => {
                *leaf = leaf.moved();
                return leaf.len();
            }
        };
        let branch = Branch::relocate(branch);
        if let Self::Branch(_) = branch.children()[0] {
            let mut within = rank;
            let child = branch.child_at(&mut within);
            let end = rank - within + branch.child_mut(child).refresh(within);
            if !join_if_thin(branch, child.saturating_sub(1)) {
                join_if_thin(branch, child);
            }
            return end;
        }
        branch.children().iter().for_each(Self::prefetch);
        let mut child = 0;
        while child < branch.width() {
            if !join_if_thin(branch, child) {
                branch.child_mut(child).refresh(0);
            }
            child += 1;
        }
        branch.total()
    }
}

/// Joins the child at `index` with the next, if they fit in one with room to spare.
fn join_if_thin<L: Leaf>(parent: &mut Branch<L>, index: usize) -> bool {
    let is_thin = match &parent.children()[index..] {
        // An empty leaf has no sibling to join if it is left alone in its branch.
        [_, _] if index == 0 => false,
        [Node::Leaf(left), Node::Leaf(right), ..] => {
            left.load() + right.load() <= MAX_LEAF_LOAD * 7 / 8
        }
        [Node::Branch(left), Node::Branch(right), ..] => {
            left.width() + right.width() <= FAN_OUT * 7 / 8
                || left.width().min(right.width()) < FAN_OUT / 4
        }
        _ => false,
    };
    if is_thin {
        merge_children(parent, index);
    }
    is_thin
}
