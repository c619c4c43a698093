//! A set of numbers in order, of which a copy costs nothing.

use std::ops::Range;

use super::integers::Numbers;
use super::tree::Tree;

#[derive(Clone, Default)]
pub struct NumberSet(Tree<Numbers>);

impl NumberSet {
    pub fn contains(&self, number: u64) -> bool {
        self.0.has(number)
    }

    /// Returns whether the number is new.
    pub fn insert(&mut self, number: u64) -> bool {
        self.0.insert(number)
    }

    pub fn remove(&mut self, number: u64) {
        self.0.remove(number);
    }

    pub fn count(&self, range: Range<u64>) -> usize {
        self.0.count_below(range.end) - self.0.count_below(range.start)
    }

    pub fn range(&self, range: Range<u64>) -> impl Iterator<Item = u64> {
        self.0
            .numbers(self.0.count_below(range.start)..self.0.count_below(range.end))
    }
}
