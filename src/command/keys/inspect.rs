//! Whether a key exists, and its type, encoding, size and usage.

use crate::collections::{SMALL_LEN, SMALL_MEMBER_BYTES};
use crate::command::parse::int;
use crate::command::set::INTSET_LEN;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Key, Reader, Usage, Value};
use crate::resp::parse_int;

pub fn exists(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.count(
        call.args
            .tail(1)
            .iter()
            .filter(|key| reader.entry(key).is_some())
            .count(),
    );
    Ok(())
}

pub fn type_of(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.simple(
        reader
            .value(call.key())
            .map_or("none", |value| value.kind().name()),
    );
    Ok(())
}

/// The name of the encoding that Redis, with its default limits, would give this value.
fn encoding(value: &Value) -> &'static str {
    const EMBEDDED_STRING_BYTES: usize = 44;
    const LISTPACK_BYTES: usize = 8192;
    match value {
        Value::String(string) if string.as_flat().and_then(parse_int).is_some() => "int",
        Value::String(bytes) if bytes.len() <= EMBEDDED_STRING_BYTES => "embstr",
        Value::String(_) => "raw",
        Value::Set(set)
            if set.len() <= INTSET_LEN && set.iter().all(|member| parse_int(&member).is_some()) =>
        {
            "intset"
        }
        Value::Set(set)
            if set.len() <= SMALL_LEN
                && set.iter().all(|member| member.len() <= SMALL_MEMBER_BYTES) =>
        {
            "listpack"
        }
        Value::Set(_) => "hashtable",
        Value::SortedSet(set) if set.is_small() => "listpack",
        Value::SortedSet(_) => "skiplist",
        Value::Hash(hash)
            if hash.is_ordered()
                && hash
                    .iter()
                    .all(|(_, value)| value.len() <= SMALL_MEMBER_BYTES) =>
        {
            "listpack"
        }
        Value::Hash(_) => "hashtable",
        Value::List(list) if list.estimate_heap_bytes() <= LISTPACK_BYTES => "listpack",
        Value::List(_) => "quicklist",
        Value::Stream(_) => "stream",
        Value::Expiring(_) => match encoding(value.plain()) {
            "listpack" if value.as_hash().is_ok() => "listpackex",
            plain => plain,
        },
    }
}

pub fn object_encoding(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply
        .bulk_or_null(reader.value(call.args.at(2)).map(encoding));
    Ok(())
}

/// `None` for a missing key.
pub(super) fn usage_of(reader: Reader<'_>, call: &Call<'_>, name: &[u8]) -> Option<Usage> {
    let key = Key::new(reader.db, name);
    reader.lookup.get(key)?;
    let usage = (reader.lookup.usage(key)).or_else(|| call.host.published_usage(key));
    usage.or_else(|| Some(call.host.usage_clock().fresh()))
}

const AFTER_A_SWITCH: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

pub fn object_idle_time(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let clock = call.host.usage_clock();
    match usage_of(reader, call, call.args.at(2)) {
        None => call.reply.null(),
        Some(_) if clock.is_counting() => {
            return Err(Error::line(format!(
                "ERR An LFU maxmemory policy is selected, idle time not tracked. {AFTER_A_SWITCH}"
            )));
        }
        Some(usage) => call.reply.int(usage.idle_seconds(clock).into()),
    }
    Ok(())
}

pub fn object_frequency(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let clock = call.host.usage_clock();
    match usage_of(reader, call, call.args.at(2)) {
        None => call.reply.null(),
        Some(usage) if clock.is_counting() => call.reply.int(usage.frequency(clock).into()),
        Some(_) => {
            return Err(Error::line(format!(
                "ERR An LFU maxmemory policy is not selected, access frequency not tracked. {AFTER_A_SWITCH}"
            )));
        }
    }
    Ok(())
}

pub fn object_references(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    match reader.entry(call.args.at(2)) {
        Some(_) => call.reply.int(1),
        None => call.reply.null(),
    }
    Ok(())
}

pub fn memory_usage(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let mut options = call.options(3);
    while options.take("samples") {
        if int(options.value()?)? < 0 {
            return Err(Error::Syntax);
        }
    }
    options.finish()?;
    let key = call.args.at(2);
    match reader.entry(key) {
        Some(entry) => call.reply.count(entry.estimate_bytes(key)),
        None => call.reply.null(),
    }
    Ok(())
}
