//! Intersections and differences: a stretch of the first input is sifted through each other one.

use std::borrow::Cow;
use std::ops::Range;

use super::source::value_of;
use super::{Aggregate, Combination, Input, Operation, Source};
use crate::collections::batch::Batch;
use crate::collections::block::{Block, NewEntry};
use crate::collections::sorter::Staging;
use crate::collections::tree::Tree;
use crate::collections::{SMALL_LEN, Score, cores};

/// This many members, and the leaves that they are looked for in, stay in the cache.
pub const PART_LEN: usize = 4 * 1024;

enum Mesh<'a> {
    Hashed(Cow<'a, Tree<Block>>),
    OneByOne(Source<'a>),
}

pub struct Sieve<'a> {
    first: Input<'a>,
    others: Vec<(Mesh<'a>, f64)>,
    keeps_found: bool,
    is_nested: bool,
    aggregate: Aggregate,
}

impl<'a> Sieve<'a> {
    pub fn new(combination: &Combination<'a>) -> Self {
        let (first, others) = (combination.inputs[0], &combination.inputs[1..]);
        let mesh = |source: Source<'a>| {
            // A small sorted set is searched from end to end, which suits only few lookups.
            let is_worth_sorting = source.as_numbers().is_none() && first.source.size() > SMALL_LEN;
            if source.as_hashed().is_some() || is_worth_sorting {
                Mesh::Hashed(source.to_hashed())
            } else {
                Mesh::OneByOne(source)
            }
        };
        Self {
            first,
            others: others
                .iter()
                .map(|other| (mesh(other.source), other.weight))
                .collect(),
            keeps_found: combination.operation == Operation::Intersection,
            is_nested: combination.is_nested,
            aggregate: combination.aggregate,
        }
    }

    /// What is left of the members at `positions` in the first input, in hash order.
    pub fn sift(&self, positions: Range<usize>) -> Batch {
        let (mut batch, aggregate) = (Batch::with_capacity(positions.len()), self.aggregate);
        let push = |entry: NewEntry<'_>| {
            let value = aggregate.weigh(value_of(entry.score), self.first.weight);
            let score = Some(Score::or_zero(value));
            batch.push(NewEntry { score, ..entry });
        };
        if self.is_nested
            && let (Some(whole), [(Mesh::Hashed(subset), _)]) =
                (self.first.source.as_hashed(), &self.others[..])
        {
            whole.visit_outside(subset, positions, push);
            return batch;
        }
        self.first.source.visit(positions, push);
        if self.first.source.as_hashed().is_none() {
            batch.sort();
        }
        // Each row's value in the other input, or NaN.
        let mut values = Vec::new();
        for (mesh, weight) in &self.others {
            values.clear();
            match mesh {
                _ if batch.rows.is_empty() => break,
                Mesh::Hashed(tree) => {
                    values.resize(batch.len(), f64::NAN);
                    tree.find_each(&batch, |row, score| values[row] = value_of(score));
                }
                Mesh::OneByOne(source) => {
                    let found = batch
                        .rows
                        .iter()
                        .map(|row| source.value(batch.names.of(row)));
                    values.extend(found.map(|value| value.unwrap_or(f64::NAN)));
                }
            }
            let mut kept = 0;
            for (index, &value) in values.iter().enumerate() {
                let mut row = batch.rows[index];
                if self.keeps_found {
                    row.score = aggregate.combine(row.score, aggregate.weigh(value, *weight));
                }
                batch.rows[kept] = row;
                kept += usize::from(value.is_nan() != self.keeps_found);
            }
            batch.rows.truncate(kept);
        }
        batch
    }

    /// Gives `finish` what is left of each range of hashes, and whether that is the only one.
    pub fn sift_all<T: Send>(&self, finish: impl Fn(Batch, bool) -> T + Sync) -> Vec<T> {
        let len = self.first.source.size();
        if len <= PART_LEN {
            return vec![finish(self.sift(0..len), true)];
        }
        let sift_part = |part| self.sift(cores::share(len, PART_LEN, part));
        if self.first.source.as_hashed().is_some() {
            return cores::map(len.div_ceil(PART_LEN), |part| {
                finish(sift_part(part), false)
            });
        }
        // Stretches of integers are not ranges of hashes.
        vec![finish(
            Batch::concat(cores::map(len.div_ceil(PART_LEN), sift_part)),
            true,
        )]
    }
}
