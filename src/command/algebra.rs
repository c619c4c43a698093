//! Unions, intersections and differences, of sorted sets and of plain ones.

use smallvec::SmallVec;

use super::call::{at_least, cost, int, reply_members};
use super::pop::parse_numkeys;
use super::{Call, Error, Outcome};
use crate::collections::algebra::{self, Aggregate, Input, Scored, Source};
use crate::collections::{Set, SortedSet};
use crate::keyspace::{Reader, Value, View};
use crate::resp::{Args, parse_float};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result, which decides the options that a command takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Reply,
    Store,
    Count,
}

struct Request<'a> {
    operation: Operation,
    inputs: SmallVec<[Input<'a>; 4]>,
    aggregate: Aggregate,
    with_scores: bool,
    /// 0 is no limit.
    limit: usize,
}

impl<'a> Request<'a> {
    fn new(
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
            aggregate: Aggregate::Sum,
            with_scores: false,
            limit: 0,
        })
    }

    fn of_sets(reader: Reader<'a>, keys: Args<'_>, operation: Operation) -> Result<Self, Error> {
        Self::new(
            operation,
            keys.iter()
                .map(|key| Ok(reader.set(key)?.map_or(Source::Missing, Source::Set))),
        )
    }

    fn of_sorted_sets(
        reader: Reader<'a>,
        call: &Call<'_>,
        operation: Operation,
        purpose: Use,
    ) -> Result<Self, Error> {
        let first = if purpose == Use::Store { 3 } else { 2 };
        let end = match int(call.args.at(first - 1))? {
            ..1 => return Err(Error::NoInputKeys(call.name)),
            count if count as usize > call.args.len() - first => return Err(Error::Syntax),
            count => first + count as usize,
        };
        let source = |key| match reader.value(key).map(Value::plain) {
            None => Ok(Source::Missing),
            Some(Value::Set(set)) => Ok(Source::Set(set)),
            Some(value) => Ok(Source::SortedSet(value.as_sorted_set()?)),
        };
        let mut request = Self::new(operation, call.args.slice(first..end).iter().map(source))?;
        let combines_scores = operation != Operation::Difference && purpose != Use::Count;
        let mut options = call.options(end);
        while let Some(word) = options.word() {
            match word.get() {
                b"weights" if combines_scores && options.rest().len() >= request.inputs.len() => {
                    for input in &mut request.inputs {
                        let weight = parse_float(options.value()?);
                        input.weight =
                            weight.ok_or(Error::Invalid("weight value is not a float"))?;
                    }
                }
                b"aggregate" if combines_scores => {
                    request.aggregate = match options.word().ok_or(Error::Syntax)?.get() {
                        b"sum" => Aggregate::Sum,
                        b"min" => Aggregate::Min,
                        b"max" => Aggregate::Max,
                        b"count" => Aggregate::Count,
                        _ => return Err(Error::Syntax),
                    };
                }
                b"withscores" if purpose == Use::Reply => request.with_scores = true,
                b"limit" if purpose == Use::Count => request.limit = parse_limit(options.value()?)?,
                _ => return Err(Error::Syntax),
            }
        }
        Ok(request)
    }

    fn afford(&self, call: &mut Call<'_>) -> Outcome {
        let sizes = self.inputs.iter().map(|input| input.source.size());
        let members = match self.operation {
            Operation::Union => sizes.sum(),
            Operation::Intersection => sizes.min().unwrap_or(0).saturating_mul(self.inputs.len()),
            Operation::Difference => self.inputs[0]
                .source
                .size()
                .saturating_mul(self.inputs.len()),
        };
        call.afford(members, cost::COMBINE)
    }

    fn compute(mut self, call: &mut Call<'_>) -> Result<Scored<'a>, Error> {
        self.afford(call)?;
        Ok(match self.operation {
            Operation::Union => algebra::union(&mut self.inputs, self.aggregate),
            Operation::Intersection => {
                algebra::intersection(&mut self.inputs, self.aggregate).collect()
            }
            Operation::Difference => algebra::difference(&self.inputs),
        })
    }

    fn reply_count(mut self, call: &mut Call<'_>) -> Outcome {
        self.afford(call)?;
        let limit = if self.limit == 0 {
            usize::MAX
        } else {
            self.limit
        };
        call.reply.count(
            algebra::intersection(&mut self.inputs, self.aggregate)
                .take(limit)
                .count(),
        );
        Ok(())
    }
}

fn parse_limit(arg: &[u8]) -> Result<usize, Error> {
    at_least(0, arg, Error::Invalid("LIMIT can't be negative"))
}

/// Makes `result` the value of the command's first key, and replies with its size.
pub(super) fn store(view: &mut View<'_>, call: &mut Call<'_>, result: Value) -> Outcome {
    call.reply.count(result.size());
    view.put(call.key(), result, None);
    Ok(())
}

pub fn zcombine(reader: Reader<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let request = Request::of_sorted_sets(reader, call, operation, Use::Reply)?;
    let with_scores = request.with_scores;
    let mut members = request.compute(call)?;
    members.sort_unstable_by_key(|&(member, score)| (score, member));
    reply_members(call.reply, members.len(), with_scores, members.into_iter());
    Ok(())
}

pub fn zstore(view: &mut View<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let members =
        Request::of_sorted_sets(view.reader(), call, operation, Use::Store)?.compute(call)?;
    let result = SortedSet::from_distinct(members.into_iter()).expect("a result's members differ");
    store(view, call, Value::SortedSet(result))
}

pub fn zintercard(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    Request::of_sorted_sets(reader, call, Operation::Intersection, Use::Count)?.reply_count(call)
}

pub fn scombine(reader: Reader<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let members = Request::of_sets(reader, call.args.tail(1), operation)?.compute(call)?;
    super::set::reply_set(
        call.reply,
        members.len(),
        members.into_iter().map(|(member, _)| member),
    );
    Ok(())
}

pub fn sstore(view: &mut View<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let members = Request::of_sets(view.reader(), call.args.tail(2), operation)?.compute(call)?;
    let result = Set::from_distinct(members.into_iter().map(|(member, _)| member));
    store(
        view,
        call,
        Value::Set(result.expect("a result's members differ")),
    )
}

pub fn sintercard(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let keys = parse_numkeys(
        call,
        1,
        Error::Invalid("Number of keys can't be greater than number of args"),
    )?;
    let mut limit = 0;
    let mut options = call.options(keys.end);
    while options.take("limit") {
        limit = parse_limit(options.value()?)?;
    }
    options.finish()?;
    let request = Request::of_sets(reader, call.args.slice(keys), Operation::Intersection)?;
    Request { limit, ..request }.reply_count(call)
}
