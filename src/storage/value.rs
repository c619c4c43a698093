//! A value to and from the RDB format, for a dump and for DUMP alike.

use std::io::{self, Write};

use super::rdb::{RawValue, Writer};
use crate::collections::Hash;
use crate::keyspace::{Entry, UnixMs, Value, decode_deadlines, encode_deadlines};

/// In a dump it comes just before its key. It may repeat.
pub(super) const MEMBER_DEADLINES: &[u8] = b"zshard-member-deadlines";
const DEADLINES_PER_FIELD: usize = 1024;

pub(super) fn write_deadlines(
    writer: &mut Writer<impl Write>,
    entry: &Entry,
    now: UnixMs,
) -> io::Result<()> {
    let (value, expired) = (&entry.value, entry.expired_members(now));
    if let Some(deadlines) = value.deadlines() {
        for start in (expired..deadlines.len()).step_by(DEADLINES_PER_FIELD) {
            let ranks = start..deadlines.len().min(start + DEADLINES_PER_FIELD);
            writer.aux(MEMBER_DEADLINES, &encode_deadlines(deadlines.range(ranks)))?;
        }
    }
    Ok(())
}

pub(super) fn write_value(
    writer: &mut Writer<impl Write>,
    name: &[u8],
    entry: &Entry,
    now: UnixMs,
) -> io::Result<()> {
    let (value, expires_at, expired) =
        (&entry.value, entry.expires_at(), entry.expired_members(now));
    let len = value.size() - expired;
    let is_live = |member: &[u8]| {
        expired == 0 || value.deadline(member).is_none_or(|deadline| deadline > now)
    };
    match value.plain() {
        Value::Set(set) => writer.set(
            name,
            expires_at,
            len,
            set.iter().filter(|member| is_live(member)),
        ),
        Value::SortedSet(set) => {
            // Redis loads a sorted set quickest from its highest score down.
            let members = set.iter().rev().filter(|(member, _)| is_live(member));
            writer.sorted_set(
                name,
                expires_at,
                len,
                members.map(|(member, score)| (member, score.get())),
            )
        }
        Value::String(bytes) => writer.string(name, expires_at, bytes),
        Value::Hash(hash) => writer.hash(name, expires_at, hash),
        Value::List(list) => writer.list(name, expires_at, list),
        Value::Stream(stream) => writer.stream(name, expires_at, stream),
        Value::Expiring(_) => unreachable!("a plain value has no deadlines"),
    }
}

/// Makes a value of what was read, or says what is wrong with it.
pub(super) fn build_value(raw: RawValue, deadlines: &[u8]) -> Result<Value, &'static str> {
    const REPEATS: &str = "a set holds a member twice";
    let mut value = match raw {
        RawValue::String(bytes) => Value::String(bytes[..].into()),
        RawValue::Set(members) => Value::Set(members.into_set().ok_or(REPEATS)?),
        RawValue::SortedSet(members) => Value::SortedSet(members.into_sorted_set().ok_or(REPEATS)?),
        RawValue::Hash(strings) => {
            let strings: Vec<_> = strings.iter().map(|(string, _)| string).collect();
            let (pairs, []) = strings.as_chunks() else {
                return Err("a hash has a field with no value");
            };
            Value::Hash(Hash::from_distinct(pairs).ok_or("a hash holds a field twice")?)
        }
        RawValue::List(elements) => Value::List(elements.iter().map(|(it, _)| it).collect()),
        RawValue::Stream(entries) => Value::Stream(
            entries
                .build()
                .ok_or("a stream's entries are out of order or empty")?,
        ),
        RawValue::Unsupported(kind) => return Err(kind),
    };
    decode_deadlines(&mut value, deadlines)
        .map_err(|_| "a set's member deadlines do not fit it")?;
    Ok(value)
}
