//! What becomes of a combination: a set, a sorted set, or members in score order for a reply.

use std::ops::Range;

use super::source::value_of;
use super::{Aggregate, Combination, Input, Inputs, Operation, Source, numbers};
use crate::collections::batch::Batch;
use crate::collections::block::Block;
use crate::collections::set::Form;
use crate::collections::sorter::Staging;
use crate::collections::tree::Tree;
use crate::collections::{SMALL_LEN, SMALL_MEMBER_BYTES, Score, Set, SortedSet, integers};

/// Changing one member of a clone costs as much as combining this many.
const COMBINED_PER_CHANGE: usize = 32;

/// Members in score order, for reading once.
pub struct Ranking(Batch);

impl Ranking {
    fn new(mut batch: Batch) -> Self {
        for row in &mut batch.rows {
            (row.order, row.score) = (Score::or_zero(row.score).order(), f64::NAN);
        }
        Self::from_orders(batch)
    }

    /// For rows whose orders are those of their scores.
    pub(super) fn from_orders(mut batch: Batch) -> Self {
        batch.sort();
        Self(batch)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], Score)> + DoubleEndedIterator {
        let entries = self.0.entries(0..self.0.len());
        entries.map(|entry| (entry.member, Score::from_order(entry.order)))
    }
}

/// Members in no order, for reading once.
pub struct Unordered(Vec<Batch>);

impl Unordered {
    pub fn count(&self) -> usize {
        self.0.iter().map(Batch::len).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (self.0.iter()).flat_map(|batch| batch.rows.iter().map(|row| batch.names.of(row)))
    }
}

/// One range of a result: the whole of it if it is small, or else leaves in hash order.
enum Piece {
    Whole(Batch),
    Leaves(Vec<Block>),
}

impl Piece {
    fn new(mut batch: Batch, is_whole: bool) -> Self {
        if is_whole && batch.len() <= SMALL_LEN {
            return Self::Whole(batch);
        }
        batch.sort();
        Self::Leaves(batch.pack_first(batch.len()))
    }

    fn join(pieces: Vec<Self>) -> Tree<Block> {
        Tree::from_pieces(pieces.into_iter().flat_map(|piece| match piece {
            Self::Leaves(leaves) => leaves,
            Self::Whole(mut batch) => {
                batch.sort();
                vec![batch.pack_one()]
            }
        }))
    }
}

impl<'a> Combination<'a> {
    /// Runs `compute` on this combination, or on one with the same result for less work.
    pub(super) fn simplified<T>(&self, compute: impl FnOnce(&Combination<'_>) -> T) -> T {
        if !self.unites_others() {
            return compute(self);
        }
        let others = Combination::new(Operation::Union, self.inputs[1..].into(), None).to_set();
        let source = Source::Set(&others);
        compute(&Combination {
            inputs: Inputs::from_slice(&[
                self.inputs[0],
                Input {
                    source,
                    weight: 1.0,
                },
            ]),
            ..*self
        })
    }

    /// An input so much larger than the rest that the result is best made by changing its clone,
    /// and where those others are.
    fn dominant(&self) -> Option<(Input<'a>, Range<usize>)> {
        let last = self.inputs.len().checked_sub(1)?;
        let (input, others) = match self.operation {
            Operation::Difference => (self.inputs[0], 1..last + 1),
            Operation::Intersection if last > 0 => return None,
            Operation::Union | Operation::Intersection => (self.inputs[last], 0..last),
        };
        let size = input.source.size();
        (self.total_size() - size <= size / COMBINED_PER_CHANGE).then_some((input, others))
    }

    fn visit_members(&self, inputs: Range<usize>, mut visit: impl FnMut(&[u8])) {
        for Input { source, .. } in &self.inputs[inputs] {
            source.visit(0..source.size(), |entry| visit(entry.member));
        }
    }

    pub fn to_set(&self) -> Set {
        if let Some((input, others)) = self.dominant()
            && let Source::Set(set) = input.source
        {
            let mut set = set.clone();
            self.visit_members(others, |member| match self.operation {
                Operation::Difference => _ = set.remove(member),
                Operation::Union | Operation::Intersection => _ = set.insert(member),
            });
            return set;
        }
        self.simplified(|this| match this.as_numbers() {
            Some(trees) if trees.is_empty() => Set::default(),
            Some(trees) => Set(Form::Integers(numbers::combine(this.operation, &trees))),
            None => this.to_general_set(),
        })
    }

    /// The members without the work of packing them, unless [`Self::to_set`] is quicker still.
    pub fn to_unordered(&self) -> Option<Unordered> {
        (self.as_numbers().is_none() && self.dominant().is_none())
            .then(|| Unordered(self.simplified(|this| this.parts(|batch, _| batch))))
    }

    fn to_general_set(&self) -> Set {
        let tree = Piece::join(self.parts(|mut batch, is_whole| {
            batch.rows.iter_mut().for_each(|row| row.score = f64::NAN);
            Piece::new(batch, is_whole)
        }));
        let set = Set(Form::General(tree));
        if set.iter().all(|member| integers::parse(&member).is_some()) {
            return Set::from_distinct(set.iter()).expect("a set's members differ");
        }
        set
    }

    pub(super) fn has_dominant(&self) -> bool {
        self.dominant().is_some()
    }

    /// The input whose clone is best changed into the sorted result, and where the others are.
    fn sorted_set_to_clone(&self) -> Option<(&'a SortedSet, Range<usize>)> {
        let (
            Input {
                source: Source::SortedSet(set),
                weight: 1.0,
            },
            others,
        ) = self.dominant()?
        else {
            return None;
        };
        // A large set that has shrunk is built anew, to give a small one.
        let keeps_form = set.is_small() || set.len() > 2 * SMALL_LEN;
        (keeps_form && self.aggregate != Aggregate::Count).then_some((set, others))
    }

    /// If there is one, the work of that, in members combined.
    pub(super) fn changes_to_clone(&self) -> Option<usize> {
        let (set, _) = self.sorted_set_to_clone()?;
        Some((self.total_size() - set.len()) * COMBINED_PER_CHANGE)
    }

    pub fn to_sorted_set(&self) -> SortedSet {
        if let Some((set, others)) = self.sorted_set_to_clone() {
            return self.change_clone(set.clone(), others);
        }
        let mut pieces = self.simplified(|this| this.parts(Piece::new));
        if let [Piece::Whole(batch)] = &mut pieces[..]
            && (batch.rows.iter()).all(|row| batch.names.of(row).len() <= SMALL_MEMBER_BYTES)
        {
            return SortedSet::small(Ranking::new(std::mem::take(batch)).0.pack_one());
        }
        let index = Piece::join(pieces);
        if index.len() > SMALL_LEN {
            return SortedSet::from_index(index);
        }
        let members = index.entries(0..index.len());
        SortedSet::from_distinct(
            members.map(|entry| (entry.member, entry.score.unwrap_or_default())),
        )
        .expect("a set's members differ")
    }

    fn change_clone(&self, mut set: SortedSet, others: Range<usize>) -> SortedSet {
        if self.operation == Operation::Difference {
            self.visit_members(others, |member| _ = set.remove(member));
            return set;
        }
        let others = Self::new(
            Operation::Union,
            self.inputs[others].into(),
            Some(self.aggregate),
        );
        for batch in others.parts(|batch, _| batch) {
            for entry in batch.entries(0..batch.len()) {
                let (total, place) = (value_of(entry.score), set.locate(entry.member));
                // The largest input is the last to be counted.
                let total =
                    (place.score).map_or(total, |own| self.aggregate.combine(total, own.get()));
                set.put(entry.member, place, Score::or_zero(total));
            }
        }
        set
    }

    pub fn to_ranking(&self) -> Ranking {
        Ranking::new(Batch::concat(
            self.simplified(|this| this.parts(|batch, _| batch)),
        ))
    }
}
