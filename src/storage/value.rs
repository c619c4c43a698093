//! A value to and from the RDB format, for a dump and for DUMP alike.

use std::io::{self, Write};

use super::rdb;
use super::rdb::{RawValue, Writer};
use crate::collections::Hash;
use crate::keyspace::{
    Entry, MAX_MEMBER_DEADLINE, UnixMs, Value, decode_deadlines, decode_groups, encode_consumers,
    encode_deadlines,
};

/// In a dump, these extras come just before their key. They may repeat.
const MEMBER_DEADLINES: &[u8] = b"zshard-member-deadlines";
const CONSUMERS: &[u8] = b"zshard-consumers";
const DEADLINES_PER_FIELD: usize = 1024;

pub(super) fn is_extra(name: &[u8]) -> bool {
    name == MEMBER_DEADLINES || name == CONSUMERS
}

/// The first deadline among the fields of a hash that are left.
fn first_field_deadline(entry: &Entry, now: UnixMs) -> Option<UnixMs> {
    let deadlines = entry
        .value
        .deadlines()
        .filter(|_| entry.value.as_hash().is_ok())?;
    let (_, at) = deadlines
        .range(entry.expired_members(now)..deadlines.len())
        .next()?;
    Some(at.get() as UnixMs)
}

/// The oldest RDB version that holds the value.
pub(super) fn version_for(entry: &Entry, now: UnixMs) -> u16 {
    match (entry.value.as_stream(), first_field_deadline(entry, now)) {
        (Ok(stream), _) => rdb::version_for(stream),
        (_, Some(_)) => rdb::version::FIELD_DEADLINES,
        (_, None) => rdb::version::OLDEST,
    }
}

pub(super) fn write_extras(
    writer: &mut Writer<impl Write>,
    entry: &Entry,
    now: UnixMs,
) -> io::Result<()> {
    let (value, expired) = (&entry.value, entry.expired_members(now));
    if let Ok(consumers) = value.as_stream().map(encode_consumers)
        && !consumers.is_empty()
    {
        writer.aux(CONSUMERS, &consumers)?;
    }
    if let Some(deadlines) = value.deadlines().filter(|_| value.as_hash().is_err()) {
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
        Value::Hash(hash) => {
            let pairs = hash.iter().filter(|(field, _)| is_live(field));
            let Some(earliest) = first_field_deadline(entry, now) else {
                return writer.hash(name, expires_at, len, pairs);
            };
            let fields = pairs.map(|(field, text)| (field, text, value.deadline(&field)));
            writer.expiring_hash(name, expires_at, (len, earliest), fields)
        }
        Value::List(list) => writer.list(name, expires_at, list),
        Value::Stream(stream) => writer.stream(name, expires_at, stream),
        Value::Expiring(_) => unreachable!("a plain value has no deadlines"),
    }
}

/// Makes a value of what was read, or says what is wrong with it.
pub(super) fn build_value(raw: RawValue, extras: &[u8]) -> Result<Value, &'static str> {
    const REPEATS: &str = "a set holds a member twice";
    let mut value = match raw {
        RawValue::String(bytes) => Value::String(bytes[..].into()),
        RawValue::Set(members) => Value::Set(members.into_set().ok_or(REPEATS)?),
        RawValue::SortedSet(members) => Value::SortedSet(members.into_sorted_set().ok_or(REPEATS)?),
        RawValue::Hash(strings, deadlines) => {
            let strings: Vec<_> = strings.iter().map(|(string, _)| string).collect();
            let (pairs, []) = strings.as_chunks() else {
                return Err("a hash has a field with no value");
            };
            let mut hash =
                Value::Hash(Hash::from_distinct(pairs).ok_or("a hash holds a field twice")?);
            for ([field, _], at) in pairs.iter().zip(deadlines).filter(|&(_, at)| at > 0) {
                hash.set_deadline(field, Some(at.min(MAX_MEMBER_DEADLINE)));
            }
            hash
        }
        RawValue::List(elements) => Value::List(elements.iter().map(|(it, _)| it).collect()),
        RawValue::Stream(mut stream) => {
            decode_groups(&mut stream, extras).map_err(|_| "a stream's consumers do not fit it")?;
            return Ok(Value::Stream(stream));
        }
        RawValue::Unsupported(kind) => return Err(kind),
    };
    decode_deadlines(&mut value, extras).map_err(|_| "a set's member deadlines do not fit it")?;
    Ok(value)
}
