//! Lists: pushing, reading, and changing in the middle. `pop` takes from their ends.

pub mod pop;

use std::ops::Range;

use super::budget::cost;
use super::parse::{Word, at_least, int, signed_count};
use super::{Call, Error, Outcome};
use crate::collections::{List, Side};
use crate::keyspace::{Kind, Reader, View};

/// This many short elements are compared, or dropped from an end, in a unit of work.
const ELEMENTS_PER_UNIT: usize = 8;

#[inline]
pub fn push(view: &mut View<'_>, call: &mut Call<'_>, side: Side) -> Outcome {
    view.edit(Kind::List, call.key(), |editor| {
        for element in call.args.tail(2).iter() {
            editor.push(side, element);
        }
        call.reply.count(editor.list()?.len());
        Ok(())
    })
}

pub fn push_if_exists(view: &mut View<'_>, call: &mut Call<'_>, side: Side) -> Outcome {
    if view.reader().list_at(call.key())?.is_some() {
        return push(view, call, side);
    }
    call.reply.count(0);
    Ok(())
}

/// An index, which counts from the right if negative, if it is within the list.
fn parse_index(arg: &[u8], len: usize) -> Result<Option<usize>, Error> {
    let index = match int(arg)? {
        index @ 0.. => Some(index as usize),
        index => len.checked_sub(index.unsigned_abs() as usize),
    };
    Ok(index.filter(|&index| index < len))
}

/// The indexes from `start` to `stop`, which is included.
fn span(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_left = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_left(stop).saturating_add(1).clamp(0, len as i64);
    from_left(start).clamp(0, end) as usize..end as usize
}

pub fn lindex(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let element = match reader.list_at(call.key())? {
        Some(list) => parse_index(call.args.at(2), list.len())?.map(|index| list.at(index)),
        None => None,
    };
    call.reply_string(element.as_deref())
}

pub fn lrange(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (start, stop) = (int(call.args.at(2))?, int(call.args.at(3))?);
    let Some(list) = reader.list_at(call.key())? else {
        call.reply.array(0);
        return Ok(());
    };
    let range = span(start, stop, list.len());
    call.afford(range.len(), cost::READ)?;
    call.afford_bytes(list.bytes_in(range.clone()))?;
    call.reply.array(range.len());
    list.visit(range, |element| call.reply.bulk(element));
    Ok(())
}

pub fn lset(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    view.edit(Kind::List, call.key(), |editor| {
        let len @ 1.. = editor.list()?.len() else {
            return Err(Error::NoSuchKey);
        };
        let index = parse_index(call.args.at(2), len)?;
        let index = index.ok_or(Error::Invalid("index out of range"))?;
        editor.set_element(index, call.args.at(3));
        call.reply.ok();
        Ok(())
    })
}

pub fn ltrim(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (start, stop) = (int(call.args.at(2))?, int(call.args.at(3))?);
    let len = view.reader().list_at(call.key())?.map_or(0, List::len);
    let kept = span(start, stop, len);
    if kept.is_empty() {
        view.remove_emptied(call.key());
    } else if kept.len() < len {
        call.afford((len - kept.len()) / ELEMENTS_PER_UNIT, cost::READ)?;
        view.edit(Kind::List, call.key(), |editor| {
            editor.pop(Side::Right, len - kept.end);
            editor.pop(Side::Left, kept.start);
            Outcome::Ok(())
        })?;
    } else {
        view.notify(view.journal.event, call.key());
    }
    call.reply.ok();
    Ok(())
}

/// [`List::find`], on the call's budget.
fn search(
    call: &mut Call<'_>,
    list: &List,
    wanted: &[u8],
    among: (Side, usize),
    limit: usize,
) -> Result<Vec<usize>, Error> {
    list.find(wanted, among, limit, |elements, bytes| {
        call.afford(elements.div_ceil(ELEMENTS_PER_UNIT), cost::READ)?;
        call.afford_bytes(bytes)
    })
}

/// Zero stands for no limit.
fn or_all(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

fn side_for(signed: i64) -> Side {
    if signed < 0 { Side::Right } else { Side::Left }
}

pub fn linsert(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let side = match Word::new(call.args.at(2)).get() {
        b"before" => Side::Left,
        b"after" => Side::Right,
        _ => return Err(Error::Syntax),
    };
    let (pivot, element) = (call.args.at(3), call.args.at(4));
    view.edit(Kind::List, call.key(), |editor| {
        let list = editor.list()?;
        let len = list.len();
        match search(call, list, pivot, (Side::Left, len), 1)?[..] {
            [index] => {
                editor.insert_beside(index, pivot, side, element);
                call.reply.count(len + 1);
            }
            _ => call.reply.int(if len == 0 { 0 } else { -1 }),
        }
        Ok(())
    })
}

pub fn lrem(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (count, element) = (signed_count(call.args.at(2))?, call.args.at(3));
    let (side, limit) = (side_for(count), or_all(count.unsigned_abs() as usize));
    view.edit(Kind::List, call.key(), |editor| {
        let found = search(call, editor.list()?, element, (side, usize::MAX), limit)?;
        call.afford(found.len(), cost::CHANGE)?;
        call.reply.count(found.len());
        editor.remove_found(element, side, found);
        Ok(())
    })
}

pub fn lpos(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    let mut options = call.options(3);
    while let Some(word) = options.word() {
        let mut natural = |error| at_least(0, options.value()?, Error::Invalid(error));
        match word.get() {
            b"count" => count = Some(natural("COUNT can't be negative")?),
            b"maxlen" => max_len = natural("MAXLEN can't be negative")?,
            b"rank" => rank = signed_count(options.value()?)?,
            _ => return Err(Error::Syntax),
        }
        if rank == 0 {
            return Err(Error::Invalid(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let skipped = rank.unsigned_abs() as usize - 1;
    let limit = count.map_or(1, or_all).saturating_add(skipped);
    let found = match reader.list_at(call.key())? {
        Some(list) => {
            let among = (side_for(rank), or_all(max_len));
            search(call, list, call.args.at(2), among, limit)?
        }
        None => Vec::new(),
    };
    let found = found.get(skipped..).unwrap_or_default();
    match count {
        Some(_) => call.reply.array(found.len()),
        None if found.is_empty() => call.reply.null(),
        None => {}
    }
    found.iter().for_each(|&index| call.reply.count(index));
    Ok(())
}
