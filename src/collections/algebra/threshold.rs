//! The top of a combination by Fagin's threshold algorithm.
//!
//! The sorted inputs are walked from their best ends, and each member that is met is looked up in
//! the others. The scores that the walks have come to bound those of all members not yet met.
//! Rounding never reverses an order, so the same arithmetic that gives a score gives an exact bound.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::page::{Page, Work};
use super::{Aggregate, Combination, Operation, Source};
use crate::collections::tree::partition_point;
use crate::collections::{Direction, Member, Score, SortedSet};

/// The walks may take this share of the members that combining would, in lookups. A union builds
/// more, and so has more to save.
const UNION_WORK_PER_LOOKUP: usize = 8;
const WORK_PER_LOOKUP: usize = 16;
const MIN_STEP_LEN: usize = 16;

/// One sorted input. Its members are counted from its best end.
struct Walk<'a> {
    input: usize,
    set: &'a SortedSet,
    direction: Direction,
}

impl<'a> Walk<'a> {
    fn ranks(&self, depths: Range<usize>) -> Range<usize> {
        let len = self.set.len();
        let (near, far) = (depths.start.min(len), depths.end.min(len));
        match self.direction {
            Direction::Rising => near..far,
            Direction::Falling => len - far..len - near,
        }
    }

    fn at(&self, depth: usize) -> Option<(Member<'a>, Score)> {
        (self.ranks(depth..depth + 1).next()).map(|rank| self.set.at(rank))
    }

    /// The depth of the first member with a worse score.
    fn depth_after(&self, score: Score) -> usize {
        match self.direction {
            Direction::Rising => self.set.count_up_to(score),
            Direction::Falling => self.set.len() - self.set.count_below(score),
        }
    }
}

/// Sorts as the page does: the first is the least.
#[derive(PartialEq, Eq)]
struct Ranked<'a> {
    place: u64,
    member: Member<'a>,
    direction: Direction,
}

impl Ord for Ranked<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.place
            .cmp(&other.place)
            .then_with(|| match self.direction {
                Direction::Rising => self.member.cmp(&other.member),
                Direction::Falling => other.member.cmp(&self.member),
            })
    }
}

impl PartialOrd for Ranked<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

struct Search<'c, 'a> {
    combination: &'c Combination<'a>,
    walks: Vec<Walk<'a>>,
    direction: Direction,
    /// The places that the page's scores allow. A place is an order, counted in its direction.
    places: Range<u64>,
    wanted: usize,
    best: BinaryHeap<Ranked<'a>>,
}

/// Takes an order to its place, or back.
fn place_of(order: u64, direction: Direction) -> u64 {
    match direction {
        Direction::Rising => order,
        Direction::Falling => u64::MAX - order,
    }
}

impl<'a> Combination<'a> {
    /// The inputs that give a member its score.
    fn scoring_inputs(&self) -> usize {
        match self.operation {
            Operation::Difference => 1,
            Operation::Union | Operation::Intersection => self.inputs.len(),
        }
    }

    /// `None` if a score might pass through NaN, which counts as zero and so obeys no bound.
    fn walks(&self, direction: Direction) -> Option<Vec<Walk<'a>>> {
        let (mut walks, mut constants) = (Vec::new(), 0.0);
        for (input, own) in self.inputs[..self.scoring_inputs()].iter().enumerate() {
            let Source::SortedSet(set) = own.source else {
                constants += own.weight.abs();
                continue;
            };
            let is_finite = |rank| set.at(rank).1.get().is_finite();
            if !own.weight.is_finite()
                || own.weight == 0.0 && !(is_finite(0) && is_finite(set.len() - 1))
            {
                return None;
            }
            let direction = match (direction, own.weight < 0.0) {
                (Direction::Rising, false) | (Direction::Falling, true) => Direction::Rising,
                (Direction::Rising, true) | (Direction::Falling, false) => Direction::Falling,
            };
            // With no weight it is as good as a plain set.
            walks.extend((own.weight != 0.0).then_some(Walk {
                input,
                set,
                direction,
            }));
        }
        (!walks.is_empty() && self.aggregate != Aggregate::Count && constants < f64::MAX / 2.0)
            .then_some(walks)
    }

    /// A member's score in the result, given its `known` score in one input.
    fn score_of(&self, member: &[u8], known: (usize, Score)) -> Option<Score> {
        let mut total = None;
        for (at, input) in self.inputs.iter().enumerate() {
            let value = if at == known.0 {
                Some(known.1.get())
            } else {
                input.source.value(member)
            };
            match (value, self.operation) {
                (None, Operation::Intersection) => return None,
                (Some(_), Operation::Difference) if at > 0 => return None,
                (None, _) => {}
                (Some(value), _) => {
                    let value = value * input.weight;
                    total = Some(total.map_or(value, |total| self.aggregate.combine(total, value)));
                }
            }
        }
        total.map(Score::or_zero)
    }

    /// The first `page.depth()` members with their orders, unless the walks would take too much of
    /// the `work` of combining.
    pub(super) fn walk_to<E>(
        &self,
        page: &Page,
        work: usize,
        afford: &mut impl FnMut(Work) -> Result<(), E>,
    ) -> Result<Option<Vec<(u64, Member<'a>)>>, E> {
        let share = if self.operation == Operation::Union {
            UNION_WORK_PER_LOOKUP
        } else {
            WORK_PER_LOOKUP
        };
        let (direction, lookups_each) = (page.direction, (self.inputs.len() - 1).max(1));
        let Some(walks) = (work / share / lookups_each >= MIN_STEP_LEN)
            .then(|| self.walks(direction))
            .flatten()
        else {
            return Ok(None);
        };
        let max_depth = work / share / lookups_each / walks.len();
        let ends = [page.orders.start, page.orders.end - 1].map(|order| place_of(order, direction));
        let mut search = Search {
            combination: self,
            walks,
            direction,
            places: ends[0].min(ends[1])..ends[0].max(ends[1]).saturating_add(1),
            wanted: page.depth(),
            best: BinaryHeap::new(),
        };
        let is_found = search.run(max_depth, |members| {
            afford(Work::LookedUp(members * lookups_each))
        })?;
        let order = |ranked: Ranked<'a>| (place_of(ranked.place, direction), ranked.member);
        Ok(is_found.then(|| {
            search
                .best
                .into_sorted_vec()
                .into_iter()
                .map(order)
                .collect()
        }))
    }
}

impl<'a> Search<'_, 'a> {
    /// The best place that a member can have if no walk meets it before `depth`. `None` if there
    /// can be no such member.
    fn bound(&self, depth: usize) -> Option<u64> {
        let Combination {
            operation,
            aggregate,
            inputs,
            ..
        } = self.combination;
        // With this sign, more is better.
        let sign = if self.direction == Direction::Falling {
            1.0
        } else {
            -1.0
        };
        let (mut walks, mut values) = (self.walks.iter().peekable(), Vec::new());
        for (at, input) in inputs[..self.combination.scoring_inputs()]
            .iter()
            .enumerate()
        {
            match walks
                .next_if(|walk| walk.input == at)
                .map(|walk| walk.at(depth))
            {
                None => values.push(sign * input.weight),
                Some(Some((_, score))) => values.push(sign * (score.get() * input.weight)),
                Some(None) if *operation == Operation::Union => {}
                Some(None) => return None,
            }
        }
        let (values, takes_best) = (
            values.into_iter(),
            (*aggregate == Aggregate::Max) == (sign > 0.0),
        );
        let most = values.clone().reduce(f64::max)?;
        let bound = match (*aggregate == Aggregate::Sum, *operation == Operation::Union) {
            // A member of a union may be missing from those that would make it worse.
            (true, true) if most > 0.0 => values.filter(|&value| value > 0.0).sum(),
            (true, false) => values.sum(),
            (false, false) if !takes_best => values.fold(most, f64::min),
            _ => most,
        };
        // Until the infinities have been passed, a sum may be anything.
        let bound = if bound.is_nan() { f64::INFINITY } else { bound };
        Some(place_of(
            Score::or_zero(sign * bound).order(),
            self.direction,
        ))
    }

    /// Whether the bound is the very score of the walk's member, if that is in the result.
    fn is_ordered(&self) -> bool {
        self.walks.len() == 1 && self.combination.operation != Operation::Union
    }

    /// Whether no member from `depth` on can be among the best.
    fn is_done_at(&self, depth: usize) -> bool {
        let Some(bound) = self.bound(depth).filter(|&bound| bound < self.places.end) else {
            return true;
        };
        let Some(last) = self.best.peek().filter(|_| self.best.len() == self.wanted) else {
            return false;
        };
        // Members of one score come in the order of their names, so a long tie need not be walked.
        let loses_tie = |walk: &Walk<'a>| {
            walk.direction == self.direction
                && walk.at(depth).is_some_and(|(member, score)| {
                    Ranked { member, ..*last } > *last
                        && self
                            .bound(walk.depth_after(score))
                            .is_none_or(|next| next > bound)
                })
        };
        last.place < bound || last.place == bound && self.is_ordered() && loses_tie(&self.walks[0])
    }

    fn offer(&mut self, member: Member<'a>, score: Score) {
        let (place, direction) = (place_of(score.order(), self.direction), self.direction);
        let ranked = Ranked {
            place,
            member,
            direction,
        };
        if !self.places.contains(&place) {
            return;
        }
        if self.best.len() < self.wanted {
            self.best.push(ranked);
        } else if let Some(mut last) = self.best.peek_mut().filter(|last| ranked < **last) {
            *last = ranked;
        }
    }

    /// Whether the page is likely to be whole by the depth `end`, having come from `start` to `depth`.
    fn has_hope(&self, start: usize, depth: usize, end: usize) -> bool {
        let likely =
            (self.best.len() + 3) * (end - start) / (depth - start).max(1) * self.walks.len();
        match self.best.len() < self.wanted {
            true => likely >= self.wanted || self.is_done_at(end),
            false => depth - start < (end - start) / 8 || self.is_done_at(end),
        }
    }

    /// Returns whether it has found the best within `max_len` members of each walk.
    fn run<E>(
        &mut self,
        max_len: usize,
        mut afford: impl FnMut(usize) -> Result<(), E>,
    ) -> Result<bool, E> {
        let longest = self
            .walks
            .iter()
            .map(|walk| walk.set.len())
            .max()
            .unwrap_or(0);
        let is_before = |depth| {
            self.bound(depth)
                .is_some_and(|bound| bound < self.places.start)
        };
        let start = if self.is_ordered() && is_before(0) {
            partition_point(0..longest, is_before)
        } else {
            0
        };
        let (end, mut depth) = (longest.min(start + max_len), start);
        if self.wanted > (end - start) * self.walks.len() && !self.is_done_at(end) {
            return Ok(false);
        }
        let mut met = foldhash::HashSet::default();
        while !self.is_done_at(depth) {
            if depth == end || !self.has_hope(start, depth, end) {
                return Ok(false);
            }
            let next = end.min(depth + MIN_STEP_LEN.max((depth - start) / 4));
            afford((next - depth) * self.walks.len())?;
            for at in 0..self.walks.len() {
                let walk @ &Walk { input, set, .. } = &self.walks[at];
                for (member, score) in set.range(walk.ranks(depth..next)) {
                    if (self.walks.len() == 1 || met.insert(member))
                        && let Some(score) = self.combination.score_of(&member, (input, score))
                    {
                        self.offer(member, score);
                    }
                }
            }
            depth = next;
        }
        Ok(true)
    }
}
