//! Changing a tree: copying shared nodes on the way down, and rebalancing on the way up.

use triomphe::Arc;

use super::branch::{Bound, Branch, FAN_OUT};
use super::{Key, Leaf, MAX_LEAF_LOAD, Node, Tree};

impl<L: Leaf> Tree<L> {
    /// Builds the branches over leaves that are in order and, unless alone, not empty.
    pub fn from_leaves(leaves: Vec<L>) -> Self {
        let bounds = leaves
            .windows(2)
            .map(|pair| Bound::between(&pair[0], &pair[1]));
        let bounds: Vec<Bound> = std::iter::once(Bound::default()).chain(bounds).collect();
        let mut level: Vec<_> = bounds
            .into_iter()
            .zip(leaves.into_iter().map(Node::Leaf))
            .collect();
        while level.len() > 1 {
            let parents = level.len().div_ceil(FAN_OUT * 3 / 4);
            let mut children = level.into_iter();
            level = Vec::with_capacity(parents);
            for parents_left in (1..=parents).rev() {
                let width = children.len() / parents_left;
                let mut branch = Branch::new();
                let mut first_bound = None;
                for (bound, child) in children.by_ref().take(width) {
                    first_bound.get_or_insert_with(|| bound.clone());
                    branch.push(bound, child);
                }
                level.push((
                    first_bound.unwrap_or_default(),
                    Node::Branch(Arc::new(branch)),
                ));
            }
        }
        level
            .pop()
            .map_or_else(Self::default, |(_, root)| Self { root })
    }

    /// The leaf for `key`, for a change that adds and removes no entry.
    #[inline]
    pub fn leaf_mut(&mut self, key: Key<'_>) -> &mut L {
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(leaf) => return leaf,
                Node::Branch(branch) => {
                    let child = branch.child_for(key);
                    node = Arc::make_mut(branch).child_mut(child);
                }
            }
        }
    }

    /// Changes the leaf for `key`. The change may add that key, and remove any.
    #[inline]
    pub fn edit<R>(&mut self, key: Key<'_>, change: impl FnOnce(&mut L) -> R) -> R {
        let result = self
            .root
            .edit(&|branch, _| branch.child_for(key), 0, |leaf, _| {
                change(leaf)
            });
        self.balance_root();
        result
    }

    /// Changes the leaf that holds `rank`, given the index within it. The change may only remove.
    #[inline]
    pub fn edit_at<R>(&mut self, rank: usize, change: impl FnOnce(&mut L, usize) -> R) -> R {
        let result = self.root.edit(&Branch::child_at, rank, change);
        self.balance_root();
        result
    }

    #[inline]
    fn balance_root(&mut self) {
        match &self.root {
            Node::Leaf(leaf) if leaf.len() <= L::ROOT_LEN => {}
            Node::Branch(branch) if branch.width() == 1 => self.root = branch.children()[0].clone(),
            root if root.is_overfull() => self.grow(),
            _ => {}
        }
    }

    #[cold]
    fn grow(&mut self) {
        let (bound, right) = self.root.split();
        let mut root = Branch::new();
        root.push(Bound::default(), self.root.clone());
        root.push(bound, right);
        self.root = Node::Branch(Arc::new(root));
    }
}

impl<L: Leaf> Node<L> {
    fn edit<R>(
        &mut self,
        choose: &impl Fn(&Branch<L>, &mut usize) -> usize,
        mut rank: usize,
        change: impl FnOnce(&mut L, usize) -> R,
    ) -> R {
        let branch = match self {
            Self::Leaf(leaf) => return change(leaf, rank),
            Self::Branch(branch) => branch,
        };
        let index = choose(branch, &mut rank);
        branch.children()[index].prefetch();
        let branch = Arc::make_mut(branch);
        let result = branch.child_mut(index).edit(choose, rank, change);
        branch.recount(index);
        let child = &branch.children()[index];
        if child.is_overfull() {
            split_child(branch, index);
        } else if child.is_underfull() {
            merge_children(branch, index.saturating_sub(1));
        }
        result
    }

    #[inline]
    fn is_overfull(&self) -> bool {
        match self {
            Self::Leaf(leaf) => leaf.load() > MAX_LEAF_LOAD,
            Self::Branch(branch) => branch.width() == FAN_OUT,
        }
    }

    #[inline]
    fn is_underfull(&self) -> bool {
        match self {
            Self::Leaf(leaf) => leaf.load() < MAX_LEAF_LOAD / 4,
            Self::Branch(branch) => branch.width() < FAN_OUT / 4,
        }
    }

    fn split(&mut self) -> (Bound, Self) {
        match self {
            Self::Leaf(leaf) => {
                // Even splits would make all leaves grow in step, through one allocator size
                // class after another, leaving each class's pages half empty behind them.
                let noise = leaf
                    .order(leaf.len() / 2)
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let noise = (noise ^ noise >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
                let third = leaf.len() / 3;
                let right = leaf.split_off(third + noise as usize % (third + 1));
                (Bound::between(leaf, &right), Self::Leaf(right))
            }
            Self::Branch(branch) => {
                let middle = branch.width() / 2;
                let (bound, right) = Arc::make_mut(branch).split_off(middle);
                (bound, Self::Branch(Arc::new(right)))
            }
        }
    }
}

#[cold]
fn split_child<L: Leaf>(parent: &mut Branch<L>, index: usize) {
    let (bound, right) = parent.child_mut(index).split();
    parent.recount(index);
    parent.insert(index + 1, bound, right);
}

/// Joins the children at `index` and `index + 1`, then splits the result if it is too large.
#[cold]
fn merge_children<L: Leaf>(parent: &mut Branch<L>, index: usize) {
    let (bound, right) = parent.remove(index + 1);
    let rest = match (parent.child_mut(index), right) {
        (Node::Leaf(left), Node::Leaf(right)) => {
            left.append(right);
            None
        }
        (Node::Branch(left), Node::Branch(mut right)) => {
            let (left, next) = (Arc::make_mut(left), Arc::make_mut(&mut right));
            let total = left.width() + next.width();
            let width = if total < FAN_OUT { total } else { total / 2 };
            let bound = if left.width() > width {
                let (moved_bound, mut moved) = left.split_off(width);
                moved.take_from(next, bound, total - width);
                *next = moved;
                Some(moved_bound)
            } else {
                left.take_from(next, bound, width)
            };
            bound.map(|bound| (bound, Node::Branch(right)))
        }
        _ => unreachable!("siblings are of one height"),
    };
    parent.recount(index);
    if let Some((bound, right)) = rest {
        parent.insert(index + 1, bound, right);
    } else if parent.children()[index].is_overfull() {
        split_child(parent, index);
    }
}
