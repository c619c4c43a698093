//! A counted B+ tree whose clones share nodes.
//!
//! Entries sort by a 64-bit order, then by name. Each branch knows how many entries are below
//! each child, so rank and select are O(log n). What a leaf holds is up to its type.

mod branch;
mod edit;
mod tidy;
mod walk;

use std::ops::Range;

use triomphe::Arc;

use super::{Evacuation, Loads, prefetch};
use branch::Branch;

pub type Key<'a> = (u64, &'a [u8]);

/// A leaf splits above this load. Below a quarter of it, it joins a sibling that has room.
pub const MAX_LEAF_LOAD: usize = 1024;

/// A level of up to this many branches is likely to be cached.
const CACHED_BRANCHES: usize = 128;

pub trait Leaf: Clone + Default + 'static {
    /// A tree of one leaf stays so up to this many entries, whatever their load.
    const ROOT_LEN: usize;

    fn len(&self) -> usize;
    /// How full the leaf is, on the scale of [`MAX_LEAF_LOAD`].
    fn load(&self) -> usize;
    fn order(&self, index: usize) -> u64;
    fn name(&self, index: usize) -> impl AsRef<[u8]>;
    /// Where `key` is, or else where it would go.
    fn search(&self, key: Key<'_>) -> Result<usize, usize>;
    fn split_off(&mut self, at: usize) -> Self;
    fn append(&mut self, next: Self);
    /// Where its allocation starts, with the reference count.
    fn address(&self) -> *const u8;
    /// Its reference count.
    fn owners(&self) -> usize;
    /// A copy in an allocation that just fits.
    fn moved(&self) -> Self;
    fn heap_bytes(&self) -> usize;

    #[inline]
    fn prefetch(&self) {
        // A length that depends on the leaf would be a branch to mispredict.
        prefetch(self.address(), MAX_LEAF_LOAD);
    }

    /// Has `loads` load as much as the leaf has, up to the size of a full one.
    #[inline]
    fn expect(&self, loads: &mut Loads) {
        loads.add(self.address(), self.load().min(MAX_LEAF_LOAD));
    }

    fn evacuate(&mut self, evacuation: &mut Evacuation) {
        if evacuation.takes(self.address(), self.owners()) {
            *self = evacuation.copy_out(|| self.moved(), Self::address);
        }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// The way from the root to a leaf. It holds until the tree is next changed.
#[derive(Clone, Copy, Default)]
pub struct Path {
    /// Room for twelve levels, which no memory could fill.
    steps: u64,
    bits: u32,
}

impl Path {
    const STEP_BITS: u32 = 5;

    #[inline]
    fn push(&mut self, child: usize) -> usize {
        self.steps |= (child as u64) << self.bits;
        self.bits += Self::STEP_BITS;
        child
    }

    #[inline]
    fn follow(&mut self) -> usize {
        let child = self.steps as usize % (1 << Self::STEP_BITS);
        self.steps >>= Self::STEP_BITS;
        child
    }
}

/// The first index in `range` for which `is_before` is false. It has no branch to mispredict.
#[inline]
pub fn partition_point(range: Range<usize>, is_before: impl Fn(usize) -> bool) -> usize {
    let (mut base, mut size) = (range.start, range.len());
    if size == 0 {
        return base;
    }
    while size > 1 {
        let half = size / 2;
        base = std::hint::select_unpredictable(is_before(base + half), base + half, base);
        size -= half;
    }
    base + usize::from(is_before(base))
}

#[derive(Clone)]
enum Node<L: Leaf> {
    Leaf(L),
    Branch(Arc<Branch<L>>),
}

impl<L: Leaf> Node<L> {
    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.len(),
            Self::Branch(branch) => branch.total(),
        }
    }

    #[inline]
    fn address(&self) -> *const u8 {
        match self {
            Self::Leaf(leaf) => leaf.address(),
            Self::Branch(branch) => branch.heap_ptr().cast(),
        }
    }

    #[inline]
    fn prefetch(&self) {
        match self {
            Self::Leaf(leaf) => leaf.prefetch(),
            Self::Branch(_) => prefetch(self.address(), size_of::<Branch<L>>()),
        }
    }

    #[inline]
    fn expect(&self, loads: &mut Loads) {
        // A branch fills as much as a full leaf.
        loads.add(self.address(), MAX_LEAF_LOAD);
    }

    /// Walks down to a leaf, and starts loading it unless it is the only one.
    #[inline]
    fn descend(&self, mut choose: impl FnMut(&Branch<L>) -> usize) -> &L {
        let mut branch = match self {
            Self::Leaf(leaf) => return leaf,
            Self::Branch(branch) => branch,
        };
        let cached_total = branch.total() / CACHED_BRANCHES;
        loop {
            let index = choose(branch);
            match &branch.children()[index] {
                Self::Branch(child) => {
                    if branch.count(index) < cached_total {
                        prefetch(child.heap_ptr(), size_of::<Branch<L>>());
                    }
                    branch = child;
                }
                Self::Leaf(leaf) => {
                    leaf.prefetch();
                    return leaf;
                }
            }
        }
    }

    /// Heap use, scaled up from a few children of each branch.
    fn estimate_heap_bytes(&self) -> usize {
        const SAMPLES: usize = 4;
        match self {
            Self::Leaf(leaf) => leaf.heap_bytes(),
            Self::Branch(branch) => {
                let sample = branch
                    .children()
                    .iter()
                    .step_by(branch.width().div_ceil(SAMPLES));
                let (bytes, len) = sample.fold((0, 0), |(bytes, len), child| {
                    (bytes + child.estimate_heap_bytes(), len + child.len())
                });
                let scale = branch.total() as f64 / len.max(1) as f64;
                size_of::<Branch<L>>() + (bytes as f64 * scale) as usize
            }
        }
    }
}

#[derive(Clone)]
pub struct Tree<L: Leaf> {
    root: Node<L>,
}

impl<L: Leaf> Default for Tree<L> {
    fn default() -> Self {
        L::default().into()
    }
}

impl<L: Leaf> From<L> for Tree<L> {
    fn from(leaf: L) -> Self {
        Self {
            root: Node::Leaf(leaf),
        }
    }
}

impl<L: Leaf> Tree<L> {
    #[inline]
    pub fn len(&self) -> usize {
        self.root.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        self.root.estimate_heap_bytes()
    }

    #[inline]
    pub fn has_branches(&self) -> bool {
        matches!(self.root, Node::Branch(_))
    }

    #[inline]
    pub fn only_leaf(&self) -> Option<&L> {
        match &self.root {
            Node::Leaf(leaf) => Some(leaf),
            Node::Branch(_) => None,
        }
    }

    /// Trees with the same address are clones, and have the same entries.
    #[inline]
    pub fn address(&self) -> *const u8 {
        self.root.address()
    }

    /// Has `loads` load the root. If that is a leaf, its size is read now.
    #[inline]
    pub fn expect_root(&self, loads: &mut Loads) {
        match &self.root {
            Node::Leaf(leaf) => leaf.expect(loads),
            branch => branch.expect(loads),
        }
    }

    /// Has `loads` load the root's child that holds `rank`.
    #[inline]
    pub fn expect_rank(&self, loads: &mut Loads, mut rank: usize) {
        if let Node::Branch(branch) = &self.root {
            branch.children()[branch.child_at(&mut rank)].expect(loads);
        }
    }

    /// Goes towards `key` through the cached branches, and has `loads` load the next node.
    #[inline]
    pub fn approach(&self, loads: &mut Loads, key: Key<'_>) -> Approach<'_, L> {
        let (mut node, mut total) = (&self.root, self.len());
        let cached_total = total / CACHED_BRANCHES;
        while let Node::Branch(branch) = node
            && total >= cached_total
        {
            let child = branch.child_for(key);
            (node, total) = (&branch.children()[child], branch.count(child));
        }
        node.expect(loads);
        Approach(node)
    }

    /// The leaf where `key` is or would go.
    #[inline]
    pub fn leaf_for(&self, key: Key<'_>) -> &L {
        self.root.descend(|branch| branch.child_for(key))
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<(&L, usize)> {
        let leaf = self.leaf_for(key);
        leaf.search(key).ok().map(|index| (leaf, index))
    }

    /// The leaf where `key` is or would go, and the way to it for a change that may follow.
    #[inline]
    pub fn locate(&self, key: Key<'_>) -> (&L, Path) {
        let mut path = Path::default();
        (
            self.root.descend(|branch| path.push(branch.child_for(key))),
            path,
        )
    }

    /// The leaf where `key` is or would go, and how many entries come before that leaf.
    #[inline]
    pub fn ranked_leaf_for(&self, key: Key<'_>) -> (&L, usize) {
        let mut before = 0;
        let leaf = self.root.descend(|branch| {
            let child = branch.child_for(key);
            before += branch.count_before(child);
            child
        });
        (leaf, before)
    }

    /// The rank that `key` has, or else would have.
    #[inline]
    pub fn rank(&self, key: Key<'_>) -> Result<usize, usize> {
        let (leaf, before) = self.ranked_leaf_for(key);
        leaf.search(key)
            .map(|index| before + index)
            .map_err(|index| before + index)
    }

    /// How many entries have a lower order.
    #[inline]
    pub fn count_below(&self, order: u64) -> usize {
        let (Ok(rank) | Err(rank)) = self.rank((order, b""));
        rank
    }

    /// The leaf that holds `rank`, the index within it, and the way to it.
    #[inline]
    pub fn locate_rank(&self, mut rank: usize) -> (&L, usize, Path) {
        let mut path = Path::default();
        let leaf = self
            .root
            .descend(|branch| path.push(branch.child_at(&mut rank)));
        (leaf, rank, path)
    }

    /// The leaf that holds `rank`, and the index within it.
    #[inline]
    pub fn leaf_at(&self, rank: usize) -> (&L, usize) {
        let (leaf, index, _) = self.locate_rank(rank);
        (leaf, index)
    }

    /// The leaves that hold `ranks`, each with its share of them.
    #[inline]
    pub fn leaves(&self, ranks: Range<usize>) -> Leaves<'_, L> {
        Leaves { tree: self, ranks }
    }

    /// One step of a scan in order: about `count` ranks from `cursor` on, and the next cursor,
    /// which is 0 at the end. Entries of equal order go out together, so none is missed.
    pub fn scan(&self, cursor: u64, count: usize) -> (Range<usize>, u64) {
        let order_at = |rank| {
            let (leaf, index) = self.leaf_at(rank);
            leaf.order(index)
        };
        let start = self.count_below(cursor);
        let mut end = start.saturating_add(count.max(1)).min(self.len());
        if end < self.len() {
            end = self.count_below(order_at(end - 1) + 1);
        }
        (start..end, if end < self.len() { order_at(end) } else { 0 })
    }
}

/// A descent that has paused while memory is loaded.
pub struct Approach<'a, L: Leaf>(&'a Node<L>);

impl<'a, L: Leaf> Approach<'a, L> {
    /// Goes down a level, if there is one, and has `loads` load the node there.
    #[inline]
    pub fn advance(&mut self, loads: &mut Loads, key: Key<'_>) {
        if let Node::Branch(branch) = self.0 {
            self.0 = &branch.children()[branch.child_for(key)];
            self.0.expect(loads);
        }
    }

    #[inline]
    pub fn leaf(&self) -> Option<&'a L> {
        match self.0 {
            Node::Leaf(leaf) => Some(leaf),
            Node::Branch(_) => None,
        }
    }
}

/// Finds each leaf from the root, which costs little beside reading it and needs no stack.
pub struct Leaves<'a, L: Leaf> {
    tree: &'a Tree<L>,
    ranks: Range<usize>,
}

impl<'a, L: Leaf> Iterator for Leaves<'a, L> {
    type Item = (&'a L, Range<usize>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.ranks.is_empty() {
            return None;
        }
        let (leaf, first) = self.tree.leaf_at(self.ranks.start);
        let taken = self.ranks.len().min(leaf.len() - first);
        self.ranks.start += taken;
        Some((leaf, first..first + taken))
    }
}

impl<L: Leaf> DoubleEndedIterator for Leaves<'_, L> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.ranks.is_empty() {
            return None;
        }
        let (leaf, last) = self.tree.leaf_at(self.ranks.end - 1);
        let taken = self.ranks.len().min(last + 1);
        self.ranks.end -= taken;
        Some((leaf, last + 1 - taken..last + 1))
    }
}
