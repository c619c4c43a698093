//! DUMP and RESTORE, whose payloads pass both ways with Redis.

use crate::command::budget::cost;
use crate::command::parse::int;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Key, Reader, UnixMs, Value, View};
use crate::storage::{BadPayload, decode_payload, encode_payload, max_expansion_bytes};

/// A byte of a payload may be an element, or dozens if it is compressed.
const UNITS_PER_PAYLOAD_BYTE: usize = 2;
/// A payload that expands to more than this is heavy, however short it is.
const LIGHT_EXPANSION_BYTES: usize = 16 << 10;

pub fn dump(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let Some(entry) = reader.entry(call.key()) else {
        call.reply.null();
        return Ok(());
    };
    call.afford(entry.value.size(), cost::COMBINE)?;
    // The bytes are written, summed and copied.
    call.afford_bytes(entry.value.estimate_heap_bytes() * cost::COMBINE)?;
    let payload = encode_payload(entry, reader.now);
    (call.reply).bulk(payload.map_err(|error| Error::line(format!("ERR {error}")))?);
    Ok(())
}

fn decode(payload: &[u8], call: &mut Call<'_>) -> Result<Value, Error> {
    call.afford(payload.len(), UNITS_PER_PAYLOAD_BYTE)?;
    let most_bytes = max_expansion_bytes(payload.len());
    let affords_most = call.budget.covers(most_bytes / cost::BYTES_PER_UNIT);
    let room = if affords_most {
        most_bytes
    } else {
        LIGHT_EXPANSION_BYTES
    };
    decode_payload(payload, room).map_err(|problem| match problem {
        BadPayload::VersionOrChecksum => {
            Error::Invalid("DUMP payload version or checksum are wrong")
        }
        BadPayload::Contents => Error::Invalid("Bad data format"),
        BadPayload::ExpandsTooFar if affords_most => {
            Error::Invalid("the payload expands to too much for its size")
        }
        BadPayload::ExpandsTooFar => Error::Heavy,
    })
}

pub fn restore(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut replaces, mut is_absolute, mut idle_seconds, mut frequency) =
        (false, false, None, None);
    let mut options = call.options(4);
    while let Some(word) = options.word() {
        match word.get() {
            b"replace" => replaces = true,
            b"absttl" => is_absolute = true,
            b"idletime" if frequency.is_none() => {
                let seconds = u64::try_from(int(options.value()?)?);
                idle_seconds = Some(
                    seconds.map_err(|_| Error::Invalid("Invalid IDLETIME value, must be >= 0"))?,
                );
            }
            b"freq" if idle_seconds.is_none() => {
                let count = u8::try_from(int(options.value()?)?);
                frequency =
                    Some(count.map_err(|_| {
                        Error::Invalid("Invalid FREQ value, must be >= 0 and <= 255")
                    })?);
            }
            _ => return Err(Error::Syntax),
        }
    }
    let (key, payload) = (call.key(), call.args.at(3));
    if !replaces && view.reader().entry(key).is_some() {
        return Err(Error::line("BUSYKEY Target key name already exists."));
    }
    let ttl = UnixMs::try_from(int(call.args.at(2))?)
        .map_err(|_| Error::Invalid("Invalid TTL value, must be >= 0"))?;
    let value = decode(payload, call)?;
    let deadline = ttl + if is_absolute { 0 } else { view.now };
    match (ttl > 0).then_some(deadline.min(i64::MAX as UnixMs)) {
        Some(deadline) if deadline <= view.now => _ = view.remove(key),
        deadline => view.restore(key, value, deadline),
    }
    let clock = call.host.usage_clock();
    let usage = match clock.is_counting() {
        true => frequency.map(|frequency| clock.with_frequency(frequency)),
        false => idle_seconds.map(|seconds| clock.idle_for(seconds)),
    };
    (view.store).set_usage(Key::new(view.db, key), usage.unwrap_or(clock.fresh()));
    call.reply.ok();
    Ok(())
}
