//! Strings as bitmaps.

use std::ops::Range;

use crate::collections::ByteString;
use crate::command::{Call, Error, Outcome, Word, cost, int};
use crate::keyspace::{Reader, Value, View};
use crate::resp::parse_int;

/// The place of a bit. With a `width`, `#n` is that of the nth field.
pub(super) fn parse_offset(
    call: &Call<'_>,
    arg: &[u8],
    width: Option<u32>,
) -> Result<usize, Error> {
    let offset = match (arg, width) {
        ([b'#', nth @ ..], Some(width)) => {
            parse_int(nth).and_then(|nth| nth.checked_mul(width.into()))
        }
        _ => parse_int(arg),
    };
    (offset.and_then(|offset| usize::try_from(offset).ok()))
        .filter(|offset| offset / 8 < call.max_string_bytes())
        .ok_or(Error::Invalid(
            "bit offset is not an integer or out of range",
        ))
}

pub fn getbit(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let at = parse_offset(call, call.args.at(2), None)?;
    let is_set = reader
        .string(call.key())?
        .is_some_and(|string| string.bit(at));
    call.reply.flag(is_set);
    Ok(())
}

pub fn setbit(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let at = parse_offset(call, call.args.at(2), None)?;
    let value = match call.args.at(3) {
        b"0" => 0,
        b"1" => u8::MAX,
        _ => return Err(Error::Invalid("bit is not an integer or out of range")),
    };
    call.afford(1, cost::CHANGE)?;
    let string = view
        .reader()
        .string(call.key())?
        .filter(|string| at / 8 < string.len());
    let (old, mask) = (string.map(|string| string.byte(at / 8)), 0x80 >> (at % 8));
    let new = old.unwrap_or(0) & !mask | value & mask;
    if old != Some(new) {
        view.set_range(call.key(), at / 8, &[new])?;
    }
    call.reply.flag(old.unwrap_or(0) & mask != 0);
    Ok(())
}

/// How many bits the numbers of a range count in.
fn parse_unit(arg: Option<&[u8]>) -> Result<usize, Error> {
    match Word::new(arg.unwrap_or(b"byte")).get() {
        b"byte" => Ok(8),
        b"bit" => Ok(1),
        _ => Err(Error::Syntax),
    }
}

fn bits_between(first: i64, last: i64, unit: usize, string: &ByteString) -> Range<usize> {
    let len = string.len() * 8 / unit;
    let place = |index: i64| match index {
        0.. => index as usize,
        _ => len.saturating_sub(index.unsigned_abs() as usize),
    };
    let end = len.min(place(last) + 1);
    place(first).min(end) * unit..end * unit
}

pub fn bitcount(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let args = call.args;
    let (first, last, unit) = match args.len() {
        2 => (0, -1, 8),
        4 | 5 => (int(args.at(2))?, int(args.at(3))?, parse_unit(args.get(4))?),
        _ => return Err(Error::Syntax),
    };
    let mut count = 0;
    if let Some(string) = reader
        .string(call.key())?
        .filter(|_| first >= 0 || first <= last)
    {
        let bits = bits_between(first, last, unit, string);
        call.afford_bytes(bits.len() / 8)?;
        count = string.count_bits(bits);
    }
    call.reply.count(count);
    Ok(())
}

pub fn bitpos(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    /// It pays as it goes, since the bit is often near the start.
    const STEP_BITS: usize = 1 << 20;
    let args = call.args;
    let value = match int(args.at(2))? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::Invalid("The bit argument must be 1 or 0.")),
    };
    call.options(6).finish()?;
    let (first, unit) = (args.get(3).map_or(Ok(0), int)?, parse_unit(args.get(5))?);
    let last = args.get(4).map(int).transpose()?;
    let Some(string) = reader.string(call.key())? else {
        call.reply.int(-i64::from(value));
        return Ok(());
    };
    let (bits, mut found) = (bits_between(first, last.unwrap_or(-1), unit, string), None);
    for start in bits.clone().step_by(STEP_BITS) {
        let step = start..bits.end.min(start + STEP_BITS);
        found = string.find_bit(value, step.clone());
        call.afford_bytes((found.unwrap_or(step.end) - start) / 8)?;
        if found.is_some() {
            break;
        }
    }
    // With no end given, the zeros past the string count.
    let past_the_end = (!value && last.is_none() && !bits.is_empty()).then_some(bits.end);
    call.reply
        .int(found.or(past_the_end).map_or(-1, |at| at as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// In the first and no other.
    Diff,
    /// In some other, and not in the first.
    Diff1,
    /// In the first and some other.
    AndOr,
    /// In exactly one.
    One,
}

fn combine(into: &mut [u8], other: &[u8], operate: impl Fn(u8, u8) -> u8) {
    into.iter_mut()
        .zip(other)
        .for_each(|(own, &other)| *own = operate(*own, other));
}

impl Operator {
    /// Fills `result` from the bytes at `offset`. `rooms` are at least as long.
    fn apply(
        self,
        sources: &[&ByteString],
        offset: usize,
        result: &mut [u8],
        rooms: &mut [Vec<u8>; 2],
    ) {
        let [next, aside] = rooms.each_mut().map(|room| &mut room[..result.len()]);
        sources[0].read(offset, result);
        aside.fill(0);
        for source in &sources[1..] {
            source.read(offset, next);
            match self {
                Self::And => combine(result, next, |a, b| a & b),
                Self::Or => combine(result, next, |a, b| a | b),
                Self::Xor | Self::Not => combine(result, next, |a, b| a ^ b),
                Self::Diff | Self::Diff1 | Self::AndOr => combine(aside, next, |a, b| a | b),
                Self::One => {
                    for ((once, twice), &byte) in result.iter_mut().zip(&mut *aside).zip(&*next) {
                        (*once, *twice) = (*once | byte, *twice | *once & byte);
                    }
                }
            }
        }
        match self {
            Self::And | Self::Or | Self::Xor => {}
            Self::Not => combine(result, aside, |first, _| !first),
            Self::Diff | Self::One => combine(result, aside, |first, others| first & !others),
            Self::Diff1 => combine(result, aside, |first, others| !first & others),
            Self::AndOr => combine(result, aside, |first, others| first & others),
        }
    }
}

pub fn bitop(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    const STEP_BYTES: usize = 64 << 10;
    let (word, names) = (Word::new(call.args.at(1)), call.args.tail(3));
    let operator = match word.get() {
        b"and" => Operator::And,
        b"or" => Operator::Or,
        b"xor" => Operator::Xor,
        b"one" => Operator::One,
        b"not" if names.len() > 1 => {
            return Err(Error::Invalid(
                "BITOP NOT must be called with a single source key.",
            ));
        }
        b"not" => Operator::Not,
        name @ (b"diff" | b"diff1" | b"andor") if names.len() == 1 => {
            let rest = " must be called with at least two source keys.";
            return Err(Error::quoting("BITOP ", &name.to_ascii_uppercase(), rest));
        }
        b"diff" => Operator::Diff,
        b"diff1" => Operator::Diff1,
        b"andor" => Operator::AndOr,
        _ => return Err(Error::Syntax),
    };
    let (reader, empty) = (view.reader(), ByteString::default());
    let sources = names
        .iter()
        .map(|name| Ok(reader.string(name)?.unwrap_or(&empty)));
    let sources = sources.collect::<Result<Vec<_>, Error>>()?;
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    call.afford_bytes(len.saturating_mul(sources.len() + cost::COMBINE))?;
    let (mut result, mut step) = (ByteString::default(), vec![0; len.min(STEP_BYTES)]);
    let mut rooms = [step.clone(), step.clone()];
    for offset in (0..len).step_by(STEP_BYTES) {
        step.truncate(len - offset);
        operator.apply(&sources, offset, &mut step, &mut rooms);
        result.patch(offset + step.len(), offset, &step);
    }
    match len {
        0 => _ = view.remove(call.args.at(2)),
        _ => view.put(call.args.at(2), Value::String(result), None),
    }
    call.reply.count(len);
    Ok(())
}
