//! Reads one value, in any of its type's encodings.

use std::io::Read;

use super::error::Problem;
use super::format::{Dialect, kind};
use super::input::Input;
use super::members::{Members, parse_score};
use super::packed::{self, List};
use super::{expiring_hash, stream};
use crate::collections::Stream;

/// A key's value as the file has it. Only a string or a stream is ever empty: as in Redis, other
/// such keys are left out.
#[derive(Debug, PartialEq)]
pub enum RawValue {
    String(Vec<u8>),
    Set(Members),
    SortedSet(Members),
    /// Fields and values in turn, and perhaps a deadline for each, where 0 is none.
    Hash(Members, Vec<u64>),
    List(Members),
    Stream(Stream),
    /// Stepped over, and named.
    Unsupported(&'static str),
}

impl RawValue {
    pub(super) fn is_void(&self) -> bool {
        match self {
            Self::Set(items)
            | Self::SortedSet(items)
            | Self::Hash(items, _)
            | Self::List(items) => items.is_empty(),
            Self::String(_) | Self::Stream(_) | Self::Unsupported(_) => false,
        }
    }
}

type ValueReader<R> = fn(&mut Input<R>, u8) -> Result<RawValue, Problem>;

/// `None` for a type that zshard does not store.
pub(super) fn value_reader<R: Read>(code: u8, dialect: Dialect) -> Option<ValueReader<R>> {
    use RawValue::{Set, SortedSet};
    fn hash(pairs: Members) -> RawValue {
        RawValue::Hash(pairs, Vec::new())
    }
    Some(match code {
        kind::STRING => |input, _| input.string().map(RawValue::String),
        kind::SET => |input, _| set_members(input, |_, _| Ok(())).map(Set),
        kind::SET_LISTPACK => |input, _| List::Listpack.strings(&input.string()?).map(Set),
        kind::SET_INTSET => |input, _| {
            let members = packed::intset(&input.string()?);
            members.map(Set).ok_or(Problem::Malformed("intset"))
        },
        kind::ZSET_BINARY => |input, _| set_members(input, binary_score).map(SortedSet),
        kind::ZSET_TEXT => |input, _| set_members(input, text_score).map(SortedSet),
        kind::ZSET_LISTPACK => {
            |input, _| List::Listpack.sorted_set(&input.string()?).map(SortedSet)
        }
        kind::ZSET_ZIPLIST => |input, _| List::Ziplist.sorted_set(&input.string()?).map(SortedSet),
        kind::HASH => |input, _| {
            let value = |input: &mut Input<R>, pairs: &mut Members| {
                pairs.push_with(|out| input.append_string(out))
            };
            members(input, value).map(hash)
        },
        kind::HASH_LISTPACK => |input, _| List::Listpack.strings(&input.string()?).map(hash),
        kind::HASH_ZIPLIST => |input, _| List::Ziplist.strings(&input.string()?).map(hash),
        kind::HASH_ZIPMAP => |input, _| {
            let pairs = packed::zipmap(&input.string()?);
            pairs.map(hash).ok_or(Problem::Malformed("zipmap"))
        },
        kind::LIST => |input, _| members(input, |_, _| Ok(())).map(RawValue::List),
        kind::LIST_ZIPLIST => {
            |input, _| List::Ziplist.strings(&input.string()?).map(RawValue::List)
        }
        kind::LIST_QUICKLIST | kind::LIST_QUICKLIST_2 => quicklist,
        kind::VALKEY_HASH_TTL if dialect == Dialect::Valkey => expiring_hash::read_valkeys,
        kind::HASH_TTL_DRAFT.. if dialect == Dialect::Valkey => return None,
        kind::HASH_TTL_DRAFT..=kind::HASH_LISTPACK_TTL => expiring_hash::read,
        kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 | kind::STREAM_4 | kind::STREAM_5 => {
            |input, code| stream::read(input, code).map(RawValue::Stream)
        }
        _ => return None,
    })
}

fn quicklist<R: Read>(input: &mut Input<R>, code: u8) -> Result<RawValue, Problem> {
    const LONE_ELEMENT: u64 = 1;
    const LISTPACK: u64 = 2;
    let mut elements = Members::default();
    for _ in 0..input.count()? {
        match (code == kind::LIST_QUICKLIST_2)
            .then(|| input.number())
            .transpose()?
        {
            None => elements.append(&List::Ziplist.strings(&input.string()?)?),
            Some(LISTPACK) => elements.append(&List::Listpack.strings(&input.string()?)?),
            Some(LONE_ELEMENT) => elements.push_with(|out| input.append_string(out))?,
            Some(_) => return Err(Problem::Malformed("list")),
        }
    }
    Ok(RawValue::List(elements))
}

fn set_members<R: Read>(
    input: &mut Input<R>,
    read_score: impl Fn(&mut Input<R>, &mut Members) -> Result<(), Problem>,
) -> Result<Members, Problem> {
    read_members(input, Members::hand_on_if_many, read_score)
}

fn members<R: Read>(
    input: &mut Input<R>,
    read_rest: impl Fn(&mut Input<R>, &mut Members) -> Result<(), Problem>,
) -> Result<Members, Problem> {
    read_members(input, |_| {}, read_rest)
}

fn read_members<R: Read>(
    input: &mut Input<R>,
    make_room: impl Fn(&mut Members),
    read_score: impl Fn(&mut Input<R>, &mut Members) -> Result<(), Problem>,
) -> Result<Members, Problem> {
    let count = input.count()?;
    let mut members = Members::expecting(count);
    for _ in 0..count {
        make_room(&mut members);
        members.push_with(|out| input.append_string(out))?;
        read_score(input, &mut members)?;
    }
    Ok(members)
}

fn binary_score<R: Read>(input: &mut Input<R>, members: &mut Members) -> Result<(), Problem> {
    members.push_score(f64::from_le_bytes(input.array()?))
}

fn text_score<R: Read>(input: &mut Input<R>, members: &mut Members) -> Result<(), Problem> {
    members.push_score(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => {
            let mut text = arrayvec::ArrayVec::<u8, 256>::new();
            input.pieces(len.into(), |piece| text.extend(piece.iter().copied()))?;
            parse_score(&text)?
        }
    })
}
