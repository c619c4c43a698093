//! One input of a combination, whatever its type and form.

use std::borrow::Cow;
use std::ops::Range;

use crate::collections::batch::Batch;
use crate::collections::block::{Block, NewEntry};
use crate::collections::integers::{self, Numbers};
use crate::collections::set::{Form, hashed};
use crate::collections::sorted_set::indexed;
use crate::collections::sorter::Sorter;
use crate::collections::tree::Tree;
use crate::collections::{Direction, Score, Set, SortedSet};

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Missing,
    /// Every member of a plain set scores 1.
    Set(&'a Set),
    SortedSet(&'a SortedSet),
}

/// What an entry's score counts as.
#[inline]
pub fn value_of(score: Option<Score>) -> f64 {
    score.map_or(1.0, Score::get)
}

impl<'a> Source<'a> {
    pub(super) fn size(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
        }
    }

    /// Sources with the same address have the same members: one key, or a copy not yet changed.
    pub(super) fn address(self) -> *const u8 {
        match self {
            Self::Missing => std::ptr::null(),
            Self::Set(set) => set.address(),
            Self::SortedSet(set) => set.address(),
        }
    }

    pub(super) fn value(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Set(set) => set.contains(member).then_some(1.0),
            Self::SortedSet(set) => set.score(member).map(Score::get),
        }
    }

    pub(super) fn as_numbers(self) -> Option<&'a Tree<Numbers>> {
        match self {
            Self::Set(set) => set.as_numbers(),
            Self::Missing | Self::SortedSet(_) => None,
        }
    }

    /// Its members in hash order, if it keeps them so.
    pub(super) fn as_hashed(self) -> Option<&'a Tree<Block>> {
        match self {
            Self::Missing | Self::Set(Set(Form::Integers(_))) => None,
            Self::Set(Set(Form::General(tree))) => Some(tree),
            Self::SortedSet(set) => set.index(),
        }
    }

    pub(super) fn to_hashed(self) -> Cow<'a, Tree<Block>> {
        let sort = || {
            let mut sorter = Sorter::new(Batch::default());
            self.visit(0..self.size(), |entry| sorter.pending().push(entry));
            Cow::Owned(sorter.finish().expect("a set's members differ"))
        };
        self.as_hashed().map_or_else(sort, Cow::Borrowed)
    }

    /// Lends members with their hashes as orders, but in that order only if they are kept so.
    #[inline]
    pub(super) fn visit(self, positions: Range<usize>, mut visit: impl FnMut(NewEntry<'_>)) {
        if let Some(tree) = self.as_hashed() {
            tree.visit(positions, visit);
        } else if let Some(tree) = self.as_numbers() {
            let each = |number| integers::with_text(number, |text| visit(hashed(text)));
            tree.numbers(positions).for_each(each);
        } else if let Self::SortedSet(set) = self {
            set.visit_entries(positions, Direction::Rising, |entry| visit(indexed(entry)));
        }
    }
}
