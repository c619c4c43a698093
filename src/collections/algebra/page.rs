//! A page of a combination in score order, without the rest of it.

use std::ops::Range;

use super::{Combination, Ranking};
use crate::collections::batch::{Batch, Row};
use crate::collections::block::NewEntry;
use crate::collections::sorter::Staging;
use crate::collections::{Candidate, Direction, Score, SortedSet};

#[derive(Clone)]
pub struct Page {
    /// The orders of the scores that it may have.
    pub(super) orders: Range<u64>,
    pub direction: Direction,
    pub offset: usize,
    pub count: usize,
}

impl Default for Page {
    fn default() -> Self {
        Self {
            orders: 0..u64::MAX,
            direction: Direction::Rising,
            offset: 0,
            count: usize::MAX,
        }
    }
}

impl Page {
    /// Each bound comes with whether its own score is taken in.
    pub fn set_scores(&mut self, (min, has_min): (Score, bool), (max, has_max): (Score, bool)) {
        self.orders = min.order() + u64::from(!has_min)..max.order() + u64::from(has_max);
    }

    pub fn is_everything(&self) -> bool {
        self.orders == Self::default().orders && (self.offset, self.count) == (0, usize::MAX)
    }

    /// How many members it has, with those that it skips.
    pub(super) fn depth(&self) -> usize {
        self.offset.saturating_add(self.count)
    }

    /// Its share of `ranks`, which are those of the members that its scores allow.
    fn within(&self, ranks: Range<usize>) -> Range<usize> {
        let (near, far) = (self.offset.min(ranks.len()), self.depth().min(ranks.len()));
        match self.direction {
            Direction::Rising => ranks.start + near..ranks.start + far,
            Direction::Falling => ranks.end - far..ranks.end - near,
        }
    }

    pub(super) fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        let start = set.count_below_order(self.orders.start);
        self.within(start..set.count_below_order(self.orders.end).max(start))
    }

    /// Keeps only the rows at `ranks`, in no order.
    fn select(batch: &mut Batch, ranks: Range<usize>) {
        let Batch { rows, names } = batch;
        let compare =
            |a: &Row, b: &Row| (a.order.cmp(&b.order)).then_with(|| names.of(a).cmp(names.of(b)));
        if ranks.end < rows.len() {
            rows.select_nth_unstable_by(ranks.end, compare);
            rows.truncate(ranks.end);
        }
        if (1..rows.len()).contains(&ranks.start) {
            rows.select_nth_unstable_by(ranks.start, compare);
        }
        rows.drain(..ranks.start);
    }

    /// What a part of the result may add to the page, with scores for orders.
    fn shortlist(&self, mut batch: Batch) -> Batch {
        let len = batch.len();
        batch.rows.retain_mut(|row| {
            (row.order, row.score) = (Score::or_zero(row.score).order(), f64::NAN);
            self.orders.contains(&row.order)
        });
        let from_start = Self {
            offset: 0,
            count: self.depth(),
            ..self.clone()
        };
        let ranks = from_start.within(0..batch.len());
        Self::select(&mut batch, ranks);
        if batch.len() > len / 4 {
            return batch;
        }
        let mut compact = Batch::with_capacity(batch.len());
        (batch.entries(0..batch.len())).for_each(|entry| compact.push(entry));
        compact
    }
}

/// What is asked for before each stage of work.
#[derive(Clone, Copy)]
pub enum Work {
    Combined(usize),
    LookedUp(usize),
}

/// A page, from its lowest score on.
pub enum Paged {
    Listed(Ranking),
    /// These ranks of the whole result, which it has cost little to make.
    Ranks(SortedSet, Range<usize>),
}

impl Paged {
    pub fn count(&self) -> usize {
        match self {
            Self::Listed(ranking) => ranking.iter().len(),
            Self::Ranks(_, ranks) => ranks.len(),
        }
    }

    pub fn visit(&self, direction: Direction, mut visit: impl FnMut(&[u8], Score)) {
        match self {
            Self::Listed(ranking) => {
                let mut members = ranking.iter();
                while let Some((member, score)) = direction.next(&mut members) {
                    visit(member, score);
                }
            }
            Self::Ranks(set, ranks) => set.visit(ranks.clone(), direction, visit),
        }
    }

    pub fn into_sorted_set(self) -> SortedSet {
        match self {
            Self::Listed(ranking) => {
                SortedSet::from_distinct(ranking.iter()).expect("a set's members differ")
            }
            Self::Ranks(set, ranks) => set.part(ranks),
        }
    }
}

impl Combination<'_> {
    /// Exactly what that range of [`Self::to_sorted_set`] has.
    pub fn page<E>(
        &self,
        page: &Page,
        mut afford: impl FnMut(Work) -> Result<(), E>,
    ) -> Result<Paged, E> {
        let mut batch = Batch::default();
        if page.count == 0 || page.orders.is_empty() || self.inputs.is_empty() {
            return Ok(Paged::Listed(Ranking::from_orders(batch)));
        }
        let changes = self.changes_to_clone();
        let work = changes.map_or_else(|| self.work(), |changes| changes.min(self.work()));
        if let Some(first) = self.walk_to(page, work, &mut afford)? {
            for (order, member) in first.iter().skip(page.offset) {
                let (order, shared) = (*order, member.shared());
                batch.push(NewEntry {
                    order,
                    score: None,
                    member,
                    shared,
                });
            }
            return Ok(Paged::Listed(Ranking::from_orders(batch)));
        }
        afford(Work::Combined(work))?;
        if changes.is_some() {
            let whole = self.to_sorted_set();
            let ranks = page.ranks_in(&whole);
            return Ok(Paged::Ranks(whole, ranks));
        }
        batch = Batch::concat(self.simplified(|this| this.parts(|part, _| page.shortlist(part))));
        let ranks = page.within(0..batch.len());
        Page::select(&mut batch, ranks);
        Ok(Paged::Listed(Ranking::from_orders(batch)))
    }
}
