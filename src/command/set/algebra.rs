//! Unions, intersections and differences of plain sets.

use super::members::{in_order_if_few_integers, reply_set};
use crate::collections::algebra::{Operation, Source};
use crate::command::common::algebra::{Request, parse_limit};
use crate::command::common::members::store;
use crate::command::parse::parse_numkeys;
use crate::command::{Call, Error, Outcome, cost};
use crate::keyspace::{Reader, Value, View};
use crate::resp::Args;

fn parse<'a>(
    reader: Reader<'a>,
    keys: Args<'_>,
    operation: Operation,
) -> Result<Request<'a>, Error> {
    Request::new(
        operation,
        keys.iter()
            .map(|key| Ok(reader.set(key)?.map_or(Source::Missing, Source::Set))),
    )
}

pub fn scombine(reader: Reader<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let request = parse(reader, call.args.tail(1), operation)?;
    let combination = request.afford(call)?;
    let Some(members) = combination.to_unordered() else {
        return reply_set(call, &combination.to_set());
    };
    if let Some(sorted) = in_order_if_few_integers(members.count(), || members.iter()) {
        return reply_set(call, &sorted);
    }
    call.afford(members.count(), cost::READ)?;
    call.reply.set(members.count());
    members.iter().for_each(|member| call.reply.bulk(member));
    Ok(())
}

pub fn sstore(view: &mut View<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let request = parse(view.reader(), call.args.tail(2), operation)?;
    let result = request.afford(call)?.to_set();
    store(view, call, Value::Set(result))
}

pub fn scount(reader: Reader<'_>, call: &mut Call<'_>, operation: Operation) -> Outcome {
    let keys = parse_numkeys(
        call.args,
        1,
        Error::Invalid("Number of keys can't be greater than number of args"),
    )?;
    let mut limit = 0;
    let mut options = call.options(keys.end);
    while let Some(word) = options.word() {
        match word.get() {
            b"limit" => limit = parse_limit(options.value()?)?,
            // An exact count is as quick.
            b"approx" if operation == Operation::Union => {}
            _ => return Err(Error::Syntax),
        }
    }
    let request = parse(reader, call.args.slice(keys), operation)?;
    Request { limit, ..request }.reply_count(call)
}
