//! A request for a union, an intersection or a difference, of sorted sets or of plain ones.

use crate::collections::algebra::{Aggregate, Combination, Input, Inputs, Source};
use crate::collections::algebra::{Operation, Page, Paged, Work};
use crate::command::budget::cost;
use crate::command::parse::at_least;
use crate::command::{Call, Error, Outcome};

pub struct Request<'a> {
    pub operation: Operation,
    pub inputs: Inputs<'a>,
    /// `None` if the result has no scores.
    pub aggregate: Option<Aggregate>,
    pub with_scores: bool,
    /// 0 is no limit.
    pub limit: usize,
    pub page: Page,
}

impl<'a> Request<'a> {
    pub fn new(
        operation: Operation,
        sources: impl Iterator<Item = Result<Source<'a>, Error>>,
    ) -> Result<Self, Error> {
        let inputs = sources
            .map(|source| {
                Ok(Input {
                    source: source?,
                    weight: 1.0,
                })
            })
            .collect::<Result<_, Error>>()?;
        Ok(Self {
            operation,
            inputs,
            aggregate: None,
            with_scores: false,
            limit: 0,
            page: Page::default(),
        })
    }

    pub fn afford(self, call: &mut Call<'_>) -> Result<Combination<'a>, Error> {
        let combination = Combination::new(self.operation, self.inputs, self.aggregate);
        call.afford(combination.work(), cost::COMBINE)?;
        Ok(combination)
    }

    pub fn page(self, call: &mut Call<'_>) -> Result<Paged, Error> {
        let combination = Combination::new(self.operation, self.inputs, self.aggregate);
        let paged = combination.page(&self.page, |work| match work {
            Work::Combined(members) => call.afford(members, cost::COMBINE),
            Work::LookedUp(members) => call.afford(members, cost::PICK),
        })?;
        call.afford(paged.count(), cost::READ).map(|()| paged)
    }

    pub fn reply_count(self, call: &mut Call<'_>) -> Outcome {
        let limit = if self.limit == 0 {
            usize::MAX
        } else {
            self.limit
        };
        let count = Combination::new(self.operation, self.inputs, None)
            .count(limit, |members| call.afford(members, cost::COMBINE))?;
        call.reply.count(count);
        Ok(())
    }
}

pub fn parse_limit(arg: &[u8]) -> Result<usize, Error> {
    at_least(0, arg, Error::Invalid("LIMIT can't be negative"))
}
