//! A set: one tree, of integers in rising order for as long as it has no other member, and from
//! then on of members in hash order.
//!
//! Either order gives scans a stable cursor, and the tree's counts give uniform random picks.

use std::ops::Range;

use super::batch::Batch;
use super::block::{Block, FlatBlock, NewEntry};
use super::hash::hash_order;
use super::integers::{self, Numbers};
use super::sorter::Sorter;
use super::tree::{Leaf, Tree};
use super::{Evacuation, Loads, Lookahead, Member, SMALL_LEN};

#[derive(Clone)]
pub struct Set(pub(super) Form);

#[derive(Clone)]
pub(super) enum Form {
    Integers(Tree<Numbers>),
    General(Tree<Block>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Integers(Tree::default()))
    }
}

/// A member's entry in the general form.
#[inline]
pub(super) fn hashed(member: &[u8]) -> NewEntry<'_> {
    NewEntry {
        order: hash_order(member),
        score: None,
        member,
        shared: None,
    }
}

/// These integers, on their way into the general form.
pub(super) fn spell_out(numbers: &Tree<Numbers>) -> Sorter<Batch> {
    let mut sorter = Sorter::new(Batch::with_capacity(SMALL_LEN / 4));
    numbers.numbers(0..numbers.len()).for_each(|number| {
        integers::with_text(number, |text| sorter.pending().push(hashed(text)));
    });
    sorter
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(tree) => tree.len(),
            Form::General(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The members in rising order, if the set is in the integer form.
    pub fn integers(&self) -> Option<impl Iterator<Item = i64>> {
        let numbers = self.as_numbers()?.numbers(0..self.len());
        Some(numbers.map(integers::to_integer))
    }

    #[inline]
    pub(super) fn as_numbers(&self) -> Option<&Tree<Numbers>> {
        match &self.0 {
            Form::Integers(tree) => Some(tree),
            Form::General(_) => None,
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Integers(tree) => integers::parse(member).is_some_and(|number| tree.has(number)),
            Form::General(tree) => tree.find((hash_order(member), member)).is_some(),
        }
    }

    /// Has `ahead` load what a lookup of `member` will read.
    #[inline]
    pub fn expect_member<'a>(&'a self, ahead: &mut Lookahead<'a>, member: &'a [u8]) {
        match &self.0 {
            // So many fit in a leaf that the branches of all but huge sets are cached.
            Form::Integers(tree) => {
                _ = tree.approach(
                    &mut ahead.loads,
                    (integers::parse(member).unwrap_or(0), b""),
                );
            }
            Form::General(tree) => ahead.start(tree, (hash_order(member), member), None),
        }
    }

    /// Where any lookup starts. Sets with the same address are clones.
    #[inline]
    pub fn address(&self) -> *const u8 {
        match &self.0 {
            Form::Integers(tree) => tree.address(),
            Form::General(tree) => tree.address(),
        }
    }

    /// Has `loads` load the root, given what is at [`Self::address`].
    #[inline]
    pub fn expect_root(&self, loads: &mut Loads) {
        match &self.0 {
            Form::Integers(tree) => tree.expect_root(loads),
            Form::General(tree) => tree.expect_root(loads),
        }
    }

    /// The set's bytes, if it is one leaf of short members.
    #[inline]
    pub fn as_flat(&self) -> Option<FlatBlock<'_>> {
        match &self.0 {
            Form::Integers(_) => None,
            Form::General(tree) => tree.only_leaf()?.as_flat(),
        }
    }

    #[inline]
    pub fn from_flat(flat: FlatBlock<'_>) -> Self {
        Self(Form::General(Block::from_flat(flat).into()))
    }

    /// Whether inserting these would change the set's form, which is work on every member.
    #[inline]
    pub fn would_change_form<'m>(&self, mut members: impl Iterator<Item = &'m [u8]>) -> bool {
        self.as_numbers().is_some() && members.any(|member| integers::parse(member).is_none())
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(tree) => {
                if let Some(number) = integers::parse(member) {
                    return tree.insert(number);
                }
                self.0 = Form::General(generalize(tree, member));
            }
            Form::General(tree) => {
                let entry = hashed(member);
                // Looking first spares a shared tree the copies when nothing changes.
                let (block, path) = tree.locate((entry.order, member));
                let Err(index) = block.search((entry.order, member)) else {
                    return false;
                };
                tree.edit_along(path, 1, |block| block.insert(index, &entry));
            }
        }
        true
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(tree) => {
                integers::parse(member).is_some_and(|number| tree.remove(number))
            }
            Form::General(tree) => tree.remove_if_found((hash_order(member), member)),
        }
    }

    /// The member at a position in the set's order, which must be below `len`.
    pub fn at(&self, position: usize) -> Member<'_> {
        match &self.0 {
            Form::Integers(tree) => integers::to_member(tree.number_at(position)),
            Form::General(tree) => {
                let (block, index) = tree.leaf_at(position);
                block.member(index)
            }
        }
    }

    pub fn range(&self, positions: Range<usize>) -> impl Iterator<Item = Member<'_>> {
        let (numbers, entries) = match &self.0 {
            Form::Integers(tree) => (Some(tree.numbers(positions)), None),
            Form::General(tree) => (None, Some(tree.entries(positions))),
        };
        let members = entries.into_iter().flatten().map(|entry| entry.member);
        members.chain(numbers.into_iter().flatten().map(integers::to_member))
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        self.range(0..self.len())
    }

    /// Lends each member in turn, which is quicker than [`Self::iter`].
    #[inline]
    pub fn visit(&self, mut visit: impl FnMut(&[u8])) {
        match &self.0 {
            Form::Integers(tree) => (tree.numbers(0..tree.len()))
                .for_each(|number| integers::with_text(number, &mut visit)),
            Form::General(tree) => tree.visit(0..tree.len(), |entry| visit(entry.member)),
        }
    }

    /// About `count` members from `cursor` on, and the next cursor. A small set comes whole.
    ///
    /// A cursor of the other form starts the scan again: it repeats members, and misses none.
    pub fn scan(&self, cursor: u64, count: usize) -> (impl Iterator<Item = Member<'_>>, u64) {
        let hash_cursor = u32::try_from(cursor).map_or(0, u64::from);
        let (positions, next) = match &self.0 {
            Form::Integers(tree) => tree.scan_numbers(cursor, count),
            Form::General(tree) if tree.len() <= SMALL_LEN => {
                tree.scan_hashes(hash_cursor, SMALL_LEN)
            }
            Form::General(tree) => tree.scan_hashes(hash_cursor, count),
        };
        (self.range(positions), next)
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match &mut self.0 {
            Form::Integers(tree) => tree.evacuate(evacuation),
            Form::General(tree) => tree.evacuate(evacuation),
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Integers(tree) => tree.estimate_heap_bytes(),
            Form::General(tree) => tree.estimate_heap_bytes(),
        }
    }
}

/// The general form of `numbers` with one member more, which is no integer.
fn generalize(numbers: &Tree<Numbers>, member: &[u8]) -> Tree<Block> {
    if numbers.is_empty() {
        return Block::pack(&[hashed(member)]).into();
    }
    let mut sorter = spell_out(numbers);
    sorter.pending().push(hashed(member));
    sorter.finish().expect("a set's members differ")
}
