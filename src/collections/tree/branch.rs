//! An inner node: children, with each one's lower bound and entry count in arrays of their own.

use std::hint::select_unpredictable;

use arrayvec::ArrayVec;
use triomphe::Arc;

use super::{Key, Leaf, Node, partition_point};
use crate::collections::{Evacuation, prefetch};

/// Copying a branch touches every child's reference count, which keeps this small. With 30, a
/// branch fills an allocation of 1 KiB.
pub const FAN_OUT: usize = 30;
/// What a search of five halvings covers.
const SEARCHED: usize = 32;

/// The name part of a bound. `None` is the empty name, which serves unless entries of one order
/// lie on both sides.
type Tie = Option<Arc<[u8]>>;

/// No key in a child is below its bound, and no key in an earlier child reaches it.
#[derive(Clone, Default)]
pub struct Bound {
    order: u64,
    tie: Tie,
}

impl Bound {
    pub fn between<L: Leaf>(left: &L, right: &L) -> Self {
        let order = right.order(0);
        let tie = (left.order(left.len() - 1) == order).then(|| {
            let (below, name) = (left.name(left.len() - 1), right.name(0));
            let (below, name) = (below.as_ref(), name.as_ref());
            let common = below.iter().zip(name).take_while(|(a, b)| a == b).count();
            Arc::from(&name[..name.len().min(common + 1)])
        });
        Self { order, tie }
    }
}

/// How far the tidying of a shrinking tree has come.
#[derive(Clone, Copy, Default)]
pub struct Sweep {
    /// The greatest length lately, less the removals that steps have answered.
    pub high_water: usize,
    pub next_rank: usize,
}

#[derive(Clone)]
#[repr(C)]
pub struct Branch<L: Leaf> {
    total: usize,
    ties: Option<Box<[Tie; FAN_OUT]>>,
    /// Unused places hold `u64::MAX`. The first child's bound is never consulted.
    orders: [u64; SEARCHED],
    counts: [usize; FAN_OUT],
    children: ArrayVec<Node<L>, FAN_OUT>,
    /// Only a root's is used. It takes room that the allocation has to spare.
    pub sweep: Sweep,
}

impl<L: Leaf> Drop for Branch<L> {
    fn drop(&mut self) {
        self.prefetch_reference_counts();
    }
}

impl<L: Leaf> Branch<L> {
    pub fn new() -> Self {
        Self {
            total: 0,
            ties: None,
            orders: [u64::MAX; SEARCHED],
            counts: [0; FAN_OUT],
            children: ArrayVec::new(),
            sweep: Sweep::default(),
        }
    }

    #[inline]
    pub fn total(&self) -> usize {
        self.total
    }

    #[inline]
    pub fn width(&self) -> usize {
        self.children.len()
    }

    #[inline]
    pub fn children(&self) -> &[Node<L>] {
        &self.children
    }

    /// The child at `index`. A change to it must be followed by [`Self::recount`].
    #[inline]
    pub fn child_mut(&mut self, index: usize) -> &mut Node<L> {
        &mut self.children[index]
    }

    #[inline]
    pub fn recount(&mut self, index: usize) {
        let count = self.children[index].len();
        self.total = self.total - self.counts[index] + count;
        self.counts[index] = count;
    }

    /// The child at `index`, counted as having gained `added` entries.
    #[inline]
    pub fn enter(&mut self, index: usize, added: isize) -> &mut Node<L> {
        self.total = self.total.wrapping_add_signed(added);
        self.counts[index] = self.counts[index].wrapping_add_signed(added);
        &mut self.children[index]
    }

    /// The branch, copied first if another tree shares it.
    #[inline]
    pub fn unshared(this: &mut Arc<Self>) -> &mut Self {
        #[cold]
        fn copy<L: Leaf>(branch: &mut Arc<Branch<L>>) {
            branch.prefetch_reference_counts();
            Arc::make_mut(branch);
        }
        if !this.is_unique() {
            copy(this);
        }
        Arc::get_mut(this).expect("the branch was just copied or checked")
    }

    /// Moves the branch and the names in its bounds to new allocations.
    pub fn relocate(this: &mut Arc<Self>) -> &mut Self {
        let mut branch = std::mem::replace(Self::unshared(this), Self::new());
        let ties = branch
            .ties
            .take()
            .filter(|ties| ties.iter().any(Option::is_some));
        branch.ties =
            ties.map(|ties| Box::new(ties.each_ref().map(|tie| tie.as_deref().map(Arc::from))));
        *this = Arc::new(branch);
        Self::unshared(this)
    }

    /// Replaces the branch with a copy outside the zone.
    pub fn copy_out<'a>(this: &'a mut Arc<Self>, evacuation: &mut Evacuation) -> &'a mut Self {
        let mut copy = (**this).clone();
        if let Some(ties) = &mut copy.ties {
            *ties = evacuation.copy_out(|| ties.clone(), |ties| ties.as_ptr().cast());
        }
        // A plug with children would make them look shared.
        *this = evacuation.copy_out(|| Arc::new(Self::new()), |empty| empty.heap_ptr().cast());
        let branch = Self::unshared(this);
        *branch = copy;
        branch
    }

    /// Atomic changes to the counts would each wait for their own cache miss.
    fn prefetch_reference_counts(&self) {
        for child in &self.children {
            prefetch(child.address(), 1);
        }
    }

    #[inline]
    pub fn child_for(&self, key: Key<'_>) -> usize {
        let mut last = 0;
        for step in [16, 8, 4, 2, 1] {
            last = select_unpredictable(self.orders[last | step] <= key.0, last | step, last);
        }
        // Only an order of `u64::MAX` can reach the unused places.
        match &self.ties {
            _ if last >= self.width() => self.width() - 1,
            Some(ties) if self.orders[last] == key.0 => self.break_tie(&**ties, last, key),
            _ => last,
        }
    }

    /// Keys of a lower order belong in `child` or before it.
    #[inline]
    pub fn order_after(&self, child: usize) -> u64 {
        self.orders[child + 1]
    }

    /// Starts loading the bounds of the branch at `address`.
    #[inline]
    pub fn prefetch_bounds(address: *const u8) {
        prefetch(
            address,
            size_of::<usize>() + std::mem::offset_of!(Self, counts),
        );
    }

    fn break_tie(&self, ties: &[Tie], last: usize, (order, name): Key<'_>) -> usize {
        let reached = |index: usize| {
            self.orders[index] < order || ties[index].as_deref().is_none_or(|tie| tie <= name)
        };
        partition_point(1..last + 1, reached) - 1
    }

    #[inline]
    pub fn count(&self, child: usize) -> usize {
        self.counts[child]
    }

    #[inline]
    pub fn count_before(&self, child: usize) -> usize {
        self.counts[..child].iter().sum()
    }

    /// The child that holds `rank`, which becomes a rank within that child.
    #[inline]
    pub fn child_at(&self, rank: &mut usize) -> usize {
        let mut child = 0;
        while *rank >= self.counts[child] && child + 1 < self.width() {
            *rank -= self.counts[child];
            child += 1;
        }
        child
    }

    pub fn insert(&mut self, index: usize, bound: Bound, child: Node<L>) {
        let width = self.width();
        self.orders.copy_within(index..width, index + 1);
        self.counts.copy_within(index..width, index + 1);
        self.orders[index] = bound.order;
        self.counts[index] = child.len();
        self.total += child.len();
        self.children.insert(index, child);
        if bound.tie.is_some() || self.ties.is_some() {
            let ties = self.ties.get_or_insert_default();
            ties[index..=width].rotate_right(1);
            ties[index] = bound.tie;
        }
    }

    pub fn push(&mut self, bound: Bound, child: Node<L>) {
        self.insert(self.width(), bound, child);
    }

    pub fn remove(&mut self, index: usize) -> (Bound, Node<L>) {
        let width = self.width();
        let order = self.orders[index];
        self.total -= self.counts[index];
        self.orders.copy_within(index + 1..width, index);
        self.counts.copy_within(index + 1..width, index);
        self.orders[width - 1] = u64::MAX;
        let tie = self.ties.as_mut().and_then(|ties| {
            ties[index..width].rotate_left(1);
            ties[width - 1].take()
        });
        (Bound { order, tie }, self.children.remove(index))
    }

    /// Moves the children from `at` on into a new branch, and returns it with its bound.
    pub fn split_off(&mut self, at: usize) -> (Bound, Self) {
        let mut right = Self::new();
        let (bound, first) = self.remove(at);
        right.push(Bound::default(), first);
        while self.width() > at {
            let (bound, child) = self.remove(at);
            right.push(bound, child);
        }
        (bound, right)
    }

    /// Takes children from the front of `next`, whose bound is `bound`, until this branch has
    /// `width` of them. Returns the new bound of `next` if it has any left.
    pub fn take_from(&mut self, next: &mut Self, mut bound: Bound, width: usize) -> Option<Bound> {
        while self.width() < width {
            self.push(bound, next.remove(0).1);
            if next.width() == 0 {
                return None;
            }
            let (first_bound, first) = next.remove(0);
            next.insert(0, Bound::default(), first);
            bound = first_bound;
        }
        Some(bound)
    }
}
