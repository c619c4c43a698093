//! Unions, intersections and differences with scores.

use super::range::{or_all, parse_score_bound};
use crate::collections::Direction;
use crate::collections::algebra::{Aggregate, Operation, Paged, Source};
use crate::command::common::algebra::{Request, parse_limit};
use crate::command::common::members::{MemberList, store};
use crate::command::parse::int;
use crate::command::{Call, Error, Outcome, cost};
use crate::keyspace::{Reader, Value, View};
use crate::resp::parse_float;

/// What becomes of the result, which decides the options that a command takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Reply,
    Store,
    Count,
}

fn parse<'a>(
    reader: Reader<'a>,
    call: &Call<'_>,
    operation: Operation,
    purpose: Use,
) -> Result<Request<'a>, Error> {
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
    let mut request = Request::new(operation, call.args.slice(first..end).iter().map(source))?;
    request.aggregate = (purpose != Use::Count).then_some(Aggregate::Sum);
    let combines_scores = operation != Operation::Difference && purpose != Use::Count;
    let mut options = call.options(end);
    while let Some(word) = options.word() {
        match word.get() {
            b"weights" if combines_scores && options.rest().len() >= request.inputs.len() => {
                for input in &mut request.inputs {
                    let weight = parse_float(options.value()?);
                    input.weight = weight.ok_or(Error::Invalid("weight value is not a float"))?;
                }
            }
            b"aggregate" if combines_scores => {
                request.aggregate = Some(match options.word().ok_or(Error::Syntax)?.get() {
                    b"sum" => Aggregate::Sum,
                    b"min" => Aggregate::Min,
                    b"max" => Aggregate::Max,
                    b"count" => Aggregate::Count,
                    _ => return Err(Error::Syntax),
                });
            }
            b"withscores" if purpose == Use::Reply => request.with_scores = true,
            b"limit" if purpose == Use::Count => request.limit = parse_limit(options.value()?)?,
            b"rev" if purpose != Use::Count => request.page.direction = Direction::Falling,
            b"byscore" if purpose != Use::Count => {
                let (min, max) = (options.value()?, options.value()?);
                request
                    .page
                    .set_scores(parse_score_bound(min)?, parse_score_bound(max)?);
            }
            b"limit" => {
                let (offset, count) = (options.value()?, options.value()?);
                (request.page.offset, request.page.count) =
                    (or_all(int(offset)?), or_all(int(count)?));
            }
            _ => return Err(Error::Syntax),
        }
    }
    Ok(request)
}

pub fn zcombine(reader: Reader<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let request = parse(reader, call, operation, Use::Reply)?;
    let (with_scores, direction) = (request.with_scores, request.page.direction);
    let page = match request.page.is_everything() {
        true => Paged::Listed(request.afford(call)?.to_ranking()),
        false => request.page(call)?,
    };
    let mut list = MemberList::start(call.reply, page.count(), with_scores);
    page.visit(direction, |member, score| list.push(member, score));
    Ok(())
}

pub fn zstore(view: &mut View<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let request = parse(view.reader(), call, operation, Use::Store)?;
    let result = match request.page.is_everything() {
        true => request.afford(call)?.to_sorted_set(),
        false => {
            let page = request.page(call)?;
            call.afford(page.count(), cost::COMBINE)?;
            page.into_sorted_set()
        }
    };
    store(view, call, Value::SortedSet(result))
}

pub fn zintercard(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    parse(reader, call, Operation::Intersection, Use::Count)?.reply_count(call)
}
