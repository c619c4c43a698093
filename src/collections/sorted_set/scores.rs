//! A large sorted set that is only being written, and so does without its tree in score order.

use super::{Index, SortedSet, indexed};
use crate::collections::block::NewEntry;
use crate::collections::hash::hash_order;
use crate::collections::tree::Leaf;
use crate::collections::{Lookahead, Score};

/// A change takes a third of the time that it does in a [`SortedSet`].
pub struct Scores(Index);

impl Scores {
    /// `None` for a small set.
    pub fn of(set: &SortedSet) -> Option<Self> {
        set.index().cloned().map(Self)
    }

    #[inline]
    pub fn expect_member<'a>(&'a self, ahead: &mut Lookahead<'a>, member: &'a [u8]) {
        ahead.start(&self.0, (hash_order(member), member), None);
    }

    #[inline]
    pub fn insert(&mut self, member: &[u8], score: Score) {
        let entry = indexed(NewEntry {
            order: score.order(),
            score: None,
            member,
            shared: None,
        });
        let (block, path) = self.0.locate((entry.order, member));
        match block.search((entry.order, member)) {
            Ok(at) => (self.0).edit_along(path, 0, |block| block.replace(at, &entry)),
            Err(at) => (self.0).edit_along(path, 1, |block| block.insert(at, &entry)),
        }
    }

    pub fn remove(&mut self, member: &[u8]) {
        self.0.remove_if_found((hash_order(member), member));
    }

    pub fn into_sorted_set(self) -> SortedSet {
        SortedSet::from_index(self.0)
    }
}
