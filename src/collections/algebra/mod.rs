//! Union, intersection and difference over any mix of sets and sorted sets.
//!
//! Large inputs lie in hash order, or in rising order if they are of integers. So the work falls
//! into independent ranges, each small enough for the cache and free to run on another core, and
//! the leaves of the result come out in order.

pub(super) mod matching;
mod numbers;
mod output;
mod page;
mod sieve;
mod source;
mod threshold;
mod union;

use smallvec::SmallVec;

use super::batch::Batch;
use super::integers::Numbers;
use super::tree::Tree;
use super::{Score, cores};
use crate::collections::sorter::Staging;
pub use output::{Ranking, Unordered};
pub use page::{Page, Paged, Work};
use sieve::Sieve;
pub use source::Source;

/// Combining this many integers takes as long as combining one other member.
const INTEGERS_PER_MEMBER: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub source: Source<'a>,
    pub weight: f64,
}

pub type Inputs<'a> = SmallVec<[Input<'a>; 4]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
    /// The sum of the weights of the inputs that hold the member.
    Count,
}

impl Aggregate {
    #[inline]
    fn weigh(self, score: f64, weight: f64) -> f64 {
        if self == Self::Count {
            weight
        } else {
            score * weight
        }
    }

    /// `total` is never NaN, and neither is the result.
    #[inline]
    fn combine(self, total: f64, value: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => Score::or_zero(total + value).get(),
            Self::Min if value < total => value,
            Self::Max if value > total => value,
            Self::Min | Self::Max => total,
        }
    }
}

/// An operation on inputs of which none is empty or without effect. With none, it has no members.
pub struct Combination<'a> {
    operation: Operation,
    inputs: Inputs<'a>,
    aggregate: Aggregate,
    has_scores: bool,
    /// It is a difference of two, and the first has every member of the second.
    is_nested: bool,
}

fn drop_repeats(inputs: &mut Inputs<'_>) {
    inputs.sort_unstable_by_key(|input| (input.source.size(), input.source.address()));
    inputs.dedup_by_key(|input| input.source.address());
}

impl<'a> Combination<'a> {
    /// Without an `aggregate`, only the members of the result are wanted.
    pub fn new(operation: Operation, mut inputs: Inputs<'a>, aggregate: Option<Aggregate>) -> Self {
        let is_empty = |input: &Input<'_>| input.source.size() == 0;
        match operation {
            Operation::Intersection if inputs.iter().any(is_empty) => inputs.clear(),
            Operation::Union | Operation::Intersection if aggregate.is_none() => {
                drop_repeats(&mut inputs);
            }
            // Float addition is not associative: to agree with Redis, go smallest first.
            Operation::Union | Operation::Intersection => {
                inputs.sort_by_key(|input| input.source.size());
            }
            Operation::Difference if inputs.first().is_none_or(is_empty) => inputs.clear(),
            Operation::Difference => {
                let first = inputs.remove(0);
                drop_repeats(&mut inputs);
                if inputs
                    .iter()
                    .any(|other| other.source.address() == first.source.address())
                {
                    inputs.clear();
                } else {
                    // The largest go first, as they likely leave the least.
                    inputs.push(first);
                    inputs.reverse();
                }
            }
        }
        inputs.retain(|input| !is_empty(input));
        Self {
            operation,
            inputs,
            aggregate: aggregate.unwrap_or_default(),
            has_scores: aggregate.is_some(),
            is_nested: false,
        }
    }

    /// The members of `whole` that are not in `subset`, which must have no others.
    pub fn complement(whole: Source<'a>, subset: Source<'a>) -> Self {
        let inputs = [whole, subset].map(|source| Input {
            source,
            weight: 1.0,
        });
        let aggregate = matches!(whole, Source::SortedSet(_)).then_some(Aggregate::Sum);
        Self {
            is_nested: true,
            ..Self::new(
                Operation::Difference,
                inputs.into_iter().collect(),
                aggregate,
            )
        }
    }

    fn total_size(&self) -> usize {
        self.inputs.iter().map(|input| input.source.size()).sum()
    }

    /// How many lookups it takes to sift the first input through the others.
    fn lookups(&self) -> usize {
        let first = self.inputs.first().map_or(0, |first| first.source.size());
        first.saturating_mul(self.inputs.len())
    }

    /// Whether a difference should unite its many small inputs, and look in that.
    fn unites_others(&self) -> bool {
        self.operation == Operation::Difference
            && self.inputs.len() > 2
            && self.lookups() > 3 * self.total_size()
    }

    /// Roughly how many members will be combined.
    pub fn work(&self) -> usize {
        let members = match self.operation == Operation::Union || self.unites_others() {
            true => self.total_size(),
            false => self.lookups(),
        };
        match self.as_numbers() {
            // Few integers against many are looked up one by one.
            Some(_) => members.min(self.total_size().max(members) / INTEGERS_PER_MEMBER),
            None => members,
        }
    }

    fn as_numbers(&self) -> Option<SmallVec<[&'a Tree<Numbers>; 4]>> {
        let trees = self.inputs.iter().map(|input| input.source.as_numbers());
        (!self.has_scores).then(|| trees.collect())?
    }

    /// Gives `finish` the members of each range of hashes, and whether that is the only one.
    fn parts<T: Send>(&self, finish: impl Fn(Batch, bool) -> T + Sync) -> Vec<T> {
        if self.operation == Operation::Union || self.inputs.is_empty() {
            union::union(&self.inputs, self.aggregate, finish)
        } else {
            Sieve::new(self).sift_all(finish)
        }
    }

    /// For a union, or a difference that sifting does not suit.
    fn count_at_once<E>(
        &self,
        limit: usize,
        mut afford: impl FnMut(usize) -> Result<(), E>,
    ) -> Result<usize, E> {
        let sizes = self.inputs.iter().map(|input| input.source.size());
        let at_least = match self.operation {
            Operation::Union => sizes.max().unwrap_or(0),
            Operation::Intersection | Operation::Difference => {
                sizes.reduce(usize::saturating_sub).unwrap_or(0)
            }
        };
        if at_least >= limit {
            return Ok(limit);
        }
        afford(self.work())?;
        let count = match self.has_dominant() || self.as_numbers().is_some() {
            true => self.to_set().len(),
            false => self.simplified(|this| this.parts(|batch, _| batch.len()).iter().sum()),
        };
        Ok(count.min(limit))
    }

    /// The size of the result, up to `limit`. It asks `afford` before each stage of work,
    /// and no stage more than doubles the work, so a low limit costs little.
    pub fn count<E>(
        &self,
        limit: usize,
        mut afford: impl FnMut(usize) -> Result<(), E>,
    ) -> Result<usize, E> {
        const MIN_STAGE_LEN: usize = 32;
        let len = self.inputs.first().map_or(0, |first| first.source.size());
        if self.inputs.len() < 2 {
            return Ok(len.min(limit));
        }
        if self.operation == Operation::Union || self.unites_others() || self.has_dominant() {
            return self.count_at_once(limit, afford);
        }
        let (trees, sieve) = (self.as_numbers(), std::sync::OnceLock::new());
        let keeps_found = self.operation == Operation::Intersection;
        let part_len = trees
            .as_ref()
            .map_or(sieve::PART_LEN, |_| numbers::PART_LEN);
        let (mut start, mut count) = (0, 0);
        while start < len && count < limit {
            let missing = limit - count;
            // At the rate so far, this many would find the rest.
            let likely = missing.saturating_mul(start) / count.max(1);
            let stage_len = likely.min(start).max(missing).max(MIN_STAGE_LEN);
            let stage_len = stage_len.min(len - start);
            afford(self.work().saturating_mul(stage_len) / len)?;
            let counts = cores::map(stage_len.div_ceil(part_len), |part| {
                let share = cores::share(stage_len, part_len, part);
                let (ranks, mut count) = (start + share.start..start + share.end, 0);
                match &trees {
                    Some(trees) => {
                        numbers::sift(trees, ranks, keeps_found, |left| count += left.len())
                    }
                    None => {
                        count = sieve
                            .get_or_init(|| Sieve::new(self))
                            .sift(ranks)
                            .rows
                            .len()
                    }
                }
                count
            });
            count += counts.iter().sum::<usize>();
            start += stage_len;
        }
        Ok(count.min(limit))
    }
}
