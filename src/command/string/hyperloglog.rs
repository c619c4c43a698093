//! Strings as HyperLogLogs.

use std::cell::RefCell;
use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::collections::hyperloglog::{BadSketch, REGISTERS, Registers, Sketch, estimate};
use crate::command::{Call, Error, Outcome, cost};
use crate::keyspace::{Entry, Reader, Value, View};
use crate::resp::Args;

/// The work of going over all registers once.
const PASS_COST: usize = 200;
/// That of finding one among sparse registers.
const SEARCH_COST: usize = 40;
const REMEMBERED_COUNTS: usize = 1024;

thread_local! {
    /// By the hash of their sketches. Redis stores a count in its sketch, but our PFCOUNT only reads.
    static COUNTS: RefCell<Vec<(u128, u64)>> = RefCell::new(vec![(0, 0); REMEMBERED_COUNTS]);
}

impl From<BadSketch> for Error {
    fn from(problem: BadSketch) -> Self {
        Self::line(match problem {
            BadSketch::Foreign => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            BadSketch::Damaged => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

fn sketch<'a>(reader: Reader<'a>, key: &[u8]) -> Result<Option<Sketch<'a>>, Error> {
    Ok(reader.string(key)?.map(Sketch::parse).transpose()?)
}

/// The greatest of each register, and whether any of the sketches is dense.
fn merge(
    reader: Reader<'_>,
    keys: Args<'_>,
    call: &mut Call<'_>,
) -> Result<(Registers, bool), Error> {
    call.afford(keys.len() + 1, PASS_COST)?;
    let (mut registers, mut is_dense) = ([0; REGISTERS], false);
    for key in keys.iter() {
        if let Some(sketch) = sketch(reader, key)? {
            sketch.merge_into(&mut registers)?;
            is_dense |= sketch.is_dense();
        }
    }
    Ok((registers, is_dense))
}

pub fn pfadd(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let elements = call.args.tail(2);
    if elements.len() > 1 && !sketch(view.reader(), call.key())?.is_some_and(|it| it.is_dense()) {
        call.afford(elements.len(), SEARCH_COST)?;
    }
    call.afford(1, cost::CHANGE)?;
    let has_changed = view.add_to_sketch::<Error>(call.key(), elements.iter())?;
    call.reply.flag(has_changed);
    Ok(())
}

fn count_one(reader: Reader<'_>, call: &mut Call<'_>) -> Result<u64, Error> {
    static SEED: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));
    let Some(sketch) = sketch(reader, call.key())? else {
        return Ok(0);
    };
    if let Some(count) = sketch.stored_count() {
        return Ok(count);
    }
    call.afford_bytes(sketch.bytes().len())?;
    let hash = xxh3_128_with_seed(sketch.bytes(), *SEED);
    COUNTS.with_borrow_mut(|counts| {
        let remembered = &mut counts[hash as usize % REMEMBERED_COUNTS];
        if remembered.0 != hash {
            *remembered = (hash, estimate(&merge(reader, call.args.tail(1), call)?.0));
        }
        Ok(remembered.1)
    })
}

pub fn pfcount(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let count = match call.args.len() {
        2 => count_one(reader, call)?,
        _ => estimate(&merge(reader, call.args.tail(1), call)?.0),
    };
    call.reply.int(count.cast_signed());
    Ok(())
}

pub fn pfmerge(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let reader = view.reader();
    let (registers, is_dense) = merge(reader, call.args.tail(1), call)?;
    if !is_dense {
        call.afford(
            registers.iter().filter(|&&value| value > 0).count(),
            SEARCH_COST,
        )?;
    }
    let mut merged = sketch(reader, call.key())?.unwrap_or_default();
    merged.raise_all(&registers, is_dense)?;
    let (value, deadline) = (
        merged.bytes().into(),
        reader.entry(call.key()).and_then(Entry::expires_at),
    );
    view.put(call.key(), Value::String(value), deadline);
    call.reply.ok();
    Ok(())
}
