//! A counted map from bytes to bytes, in the order of its names.

use std::ops::Range;

use super::pairs::{Ordering, Pair, Pairs};
use super::tree::{Key, Leaf, Tree};
use super::{Evacuation, Member};

#[derive(Clone, Default)]
struct ByName;

impl Ordering for ByName {
    #[inline]
    fn order(name: &[u8]) -> u64 {
        let padded = || std::array::from_fn(|at| name.get(at).copied().unwrap_or(0));
        u64::from_be_bytes(name.first_chunk().copied().unwrap_or_else(padded))
    }
}

fn key(name: &[u8]) -> Key<'_> {
    (ByName::order(name), name)
}

#[derive(Clone, Default)]
pub struct NameMap(Tree<Pairs<ByName>>);

impl NameMap {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<Member<'_>> {
        self.0
            .find(key(name))
            .map(|(leaf, index)| leaf.value(index))
    }

    /// How many names are before this one, and how many are up to it.
    pub fn ranks(&self, name: &[u8]) -> Range<usize> {
        self.0
            .rank(key(name))
            .map_or_else(|rank| rank..rank, |rank| rank..rank + 1)
    }

    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Pair<'_>> {
        self.0.pairs(ranks)
    }

    pub fn set(&mut self, name: &[u8], value: &[u8]) {
        let (leaf, path) = self.0.locate(key(name));
        match leaf.search(key(name)) {
            Ok(index) => self
                .0
                .edit_along(path, 0, |leaf| leaf.set_value(index, value)),
            Err(index) => self
                .0
                .edit_along(path, 1, |leaf| leaf.insert(index, name, value)),
        }
    }

    pub fn remove(&mut self, name: &[u8]) {
        let (leaf, path) = self.0.locate(key(name));
        if let Ok(index) = leaf.search(key(name)) {
            self.0
                .edit_along(path, -1, |leaf| leaf.remove(index..index + 1));
        }
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        self.0.evacuate(evacuation);
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        self.0.estimate_heap_bytes()
    }
}
