//! Hashes.

pub mod expire;

use crate::collections::Hash;
use crate::command::budget::cost;
use crate::command::common::random::{parse_picks, pick_positions};
use crate::command::common::scan::{Filter, parse_cursor, reply_cursor};
use crate::command::parse::int;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Kind, Reader, View};
use crate::resp::{LongDouble, parse_int};

/// This many fields of a hash in order of insertion are passed over in a unit of work.
const FIELDS_PER_UNIT: usize = 32;

/// Asks for the work of finding `count` fields.
#[inline]
fn afford_finding(call: &mut Call<'_>, hash: &Hash, count: usize) -> Outcome {
    let searched = if hash.is_ordered() { hash.len() } else { 0 };
    call.afford(count, searched / FIELDS_PER_UNIT)
}

/// Returns how many fields are new.
#[inline]
fn set_fields(view: &mut View<'_>, call: &mut Call<'_>) -> Result<usize, Error> {
    let args = call.args;
    if !args.len().is_multiple_of(2) {
        return Err(Error::Arity(call.name));
    }
    view.edit(Kind::Hash, call.key(), |editor| {
        afford_finding(call, editor.hash()?, args.len() / 2 - 1)?;
        let fields = (2..args.len()).step_by(2);
        let new = fields.filter(|&at| editor.set_field(args.at(at), args.at(at + 1)));
        Ok(new.count())
    })
}

pub fn hset(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    set_fields(view, call).map(|new| call.reply.count(new))
}

pub fn hmset(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    set_fields(view, call).map(|_| call.reply.ok())
}

pub fn hsetnx(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let field = call.args.at(2);
    view.edit(Kind::Hash, call.key(), |editor| {
        let is_new = editor.hash()?.get(field).is_none();
        (call.reply).flag(is_new && editor.set_field(field, call.args.at(3)));
        Ok(())
    })
}

pub fn hdel(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let fields = call.args.tail(2);
    view.edit(Kind::Hash, call.key(), |editor| {
        afford_finding(call, editor.hash()?, fields.len())?;
        let removed = fields.iter().filter(|field| editor.remove_field(field));
        call.reply.count(removed.count());
        Ok(())
    })
}

pub fn hincrby(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (field, amount) = (call.args.at(2), int(call.args.at(3))?);
    view.edit(Kind::Hash, call.key(), |editor| {
        let old = editor.hash()?.get(field);
        let new = (old.map_or(Some(0), |old| parse_int(&old)))
            .ok_or(Error::Invalid("hash value is not an integer"))?
            .checked_add(amount)
            .ok_or(Error::Overflow)?;
        editor.update_field(field, itoa::Buffer::new().format(new).as_bytes());
        call.reply.int(new);
        Ok(())
    })
}

pub fn hincrbyfloat(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (field, amount) = (call.args.at(2), LongDouble::parse(call.args.at(3)));
    let amount = amount.ok_or(Error::NotFloat)?;
    if !amount.is_finite() {
        return Err(Error::Invalid("value is NaN or Infinity"));
    }
    view.edit(Kind::Hash, call.key(), |editor| {
        let old = editor.hash()?.get(field);
        let new = (old.map_or(Some(LongDouble::ZERO), |old| LongDouble::parse(&old)))
            .ok_or(Error::Invalid("hash value is not a float"))?
            .sum_text(amount)
            .ok_or(Error::NotFinite)?;
        editor.update_field(field, new.as_bytes());
        call.reply.bulk(new);
        Ok(())
    })
}

pub fn hget(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let hash = reader.hash(call.key())?;
    call.reply_string(hash.and_then(|hash| hash.get(call.args.at(2))).as_deref())
}

pub fn hmget(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (hash, fields) = (reader.hash(call.key())?, call.args.tail(2));
    hash.map_or(Ok(()), |hash| afford_finding(call, hash, fields.len()))?;
    call.reply.array(fields.len());
    (fields.iter())
        .try_for_each(|field| call.reply_string(hash.and_then(|hash| hash.get(field)).as_deref()))
}

fn value_len(reader: Reader<'_>, call: &Call<'_>) -> Result<Option<usize>, Error> {
    let hash = reader.hash(call.key())?;
    Ok(hash.and_then(|hash| Some(hash.get(call.args.at(2))?.len())))
}

pub fn hexists(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    value_len(reader, call).map(|len| call.reply.flag(len.is_some()))
}

pub fn hstrlen(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    value_len(reader, call).map(|len| call.reply.count(len.unwrap_or(0)))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Fields,
    Values,
    Both,
}

pub fn list(reader: Reader<'_>, call: &mut Call<'_>, part: Part) -> Outcome {
    let hash = reader.hash(call.key())?;
    let len = hash.map_or(0, Hash::len);
    call.afford(len, 2 * cost::READ)?;
    match part {
        Part::Both => call.reply.map(len),
        Part::Fields | Part::Values => call.reply.array(len),
    }
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        if part != Part::Values {
            call.reply_string(Some(&field))?;
        }
        if part != Part::Fields {
            call.reply_string(Some(&value))?;
        }
    }
    Ok(())
}

pub fn hscan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut cursor, mut found) = (parse_cursor(call.args.at(2))?, Vec::new());
    let mut with_values = true;
    if let Some(hash) = reader.hash(call.key())? {
        let filter = Filter::parse(call.args, 3)?;
        let pairs;
        (pairs, cursor) = hash.scan(cursor, filter.count);
        filter.select(call, pairs, &mut found)?;
        with_values = filter.with_values;
    } else {
        cursor = 0;
    }
    reply_cursor(call, cursor);
    call.reply.array(found.len() << usize::from(with_values));
    for (field, value) in found {
        call.reply_string(Some(&field))?;
        if with_values {
            call.reply_string(Some(&value))?;
        }
    }
    Ok(())
}

pub fn hrandfield(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let Some((count, with_values)) = parse_picks(call, "withvalues")? else {
        let hash = reader.hash(call.key())?;
        let field = hash.map(|hash| hash.at(fastrand::usize(..hash.len())).0);
        return call.reply_string(field.as_deref());
    };
    let Some(hash) = reader.hash(call.key())? else {
        call.reply.array(0);
        return Ok(());
    };
    let (picks, positions) = pick_positions(call, hash.len(), count, |at| hash.at(at).0.len())?;
    let is_nested = with_values && call.reply.is_resp3();
    (call.reply).array(picks << usize::from(with_values && !is_nested));
    for (field, value) in positions.map(|at| hash.at(at)) {
        if is_nested {
            call.reply.array(2);
        }
        call.reply_string(Some(&field))?;
        if with_values {
            call.reply_string(Some(&value))?;
        }
    }
    Ok(())
}
