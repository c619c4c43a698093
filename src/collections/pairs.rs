//! A leaf of names that each have a value, for hashes and streams.

use std::marker::PhantomData;
use std::ops::Range;

use super::pack::{Pack, Packed, into_leaves};
use super::tree::{Key, Leaf, Tree, partition_point};
use super::{Evacuation, Member};

pub type Pair<'a> = (Member<'a>, Member<'a>);

/// How a tree sorts its names. An order is worked out when needed, and takes no memory.
pub trait Ordering: Clone + Default + 'static {
    fn order(name: &[u8]) -> u64;
}

#[derive(Clone, Default)]
pub struct Pairs<O>(pub Pack, PhantomData<O>);

impl<O> From<Pack> for Pairs<O> {
    fn from(pack: Pack) -> Self {
        Self(pack, PhantomData)
    }
}

impl<O: Ordering> Pairs<O> {
    #[inline]
    pub fn value(&self, index: usize) -> Member<'_> {
        self.0.at(2 * index + 1)
    }

    #[inline]
    pub fn pairs(&self, range: Range<usize>) -> PairsIn<'_> {
        PairsIn(self.0.elements(2 * range.start..2 * range.end))
    }

    #[inline]
    pub fn insert(&mut self, index: usize, name: &[u8], value: &[u8]) {
        let pair = [name, value].map(Packed::new);
        self.0.splice(2 * index..2 * index, &pair);
    }

    #[inline]
    pub fn set_value(&mut self, index: usize, value: &[u8]) {
        let at = 2 * index + 1;
        self.0.splice(at..at + 1, &[Packed::new(value)]);
    }

    #[inline]
    pub fn remove(&mut self, range: Range<usize>) {
        self.0.splice(2 * range.start..2 * range.end, &[]);
    }
}

pub struct PairsIn<'a>(super::pack::Elements<'a>);

impl<'a> Iterator for PairsIn<'a> {
    type Item = Pair<'a>;

    #[inline]
    fn next(&mut self) -> Option<Pair<'a>> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl<'a> DoubleEndedIterator for PairsIn<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Pair<'a>> {
        let value = self.0.next_back()?;
        Some((self.0.next_back()?, value))
    }
}

impl<O: Ordering> Leaf for Pairs<O> {
    const ROOT_LEN: usize = 0;

    #[inline]
    fn len(&self) -> usize {
        self.0.count() / 2
    }

    #[inline]
    fn load(&self) -> usize {
        self.0.fullness()
    }

    fn order(&self, index: usize) -> u64 {
        O::order(&self.0.at(2 * index))
    }

    fn name(&self, index: usize) -> impl AsRef<[u8]> {
        self.0.at(2 * index)
    }

    fn search(&self, key: Key<'_>) -> Result<usize, usize> {
        let compare = |index: usize| {
            let name = self.0.at(2 * index);
            (O::order(&name), &*name).cmp(&key)
        };
        match partition_point(0..self.len(), |index| compare(index).is_lt()) {
            index if index < self.len() && compare(index).is_eq() => Ok(index),
            index => Err(index),
        }
    }

    fn split_off(&mut self, at: usize) -> Self {
        self.0.split(2 * at).into()
    }

    fn append(&mut self, next: Self) {
        self.0.append(next.0);
    }

    #[inline]
    fn address(&self) -> *const u8 {
        self.0.start()
    }

    fn owners(&self) -> usize {
        self.0.owners()
    }

    fn moved(&self) -> Self {
        self.0.moved().into()
    }

    fn evacuate(&mut self, evacuation: &mut Evacuation) {
        self.0.move_out(evacuation);
    }

    fn heap_bytes(&self) -> usize {
        self.0.allocated_bytes()
    }
}

impl<O: Ordering> Tree<Pairs<O>> {
    /// The pairs must be in the tree's order.
    pub(super) fn from_sorted<'a>(pairs: impl Iterator<Item = [&'a [u8]; 2]>) -> Self {
        Self::from_leaves(into_leaves(pairs).into_iter().map(Pairs::from).collect())
    }

    #[inline]
    pub(super) fn pairs(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Pair<'_>> {
        self.leaves(ranks)
            .flat_map(|(leaf, range)| leaf.pairs(range))
    }

    /// To be called after removing a pair for good.
    pub(super) fn tidy_pairs(&mut self) {
        const STEP_LEN: usize = 64;
        self.tidy(1, STEP_LEN);
    }
}
