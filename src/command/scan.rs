//! Cursors over keys and members, and KEYS.
//!
//! A cursor is a place in hash order, which no change to the collection moves. So whatever is
//! there from the start of a scan to its end is returned, and returned once.

use super::call::{cost, int};
use super::{Call, Error, Glob, Outcome};
use crate::keyspace::{Entry, Reader};

/// Pattern steps in a unit of work.
const STEPS_PER_UNIT: usize = 64;
/// The most steps that one name may take, so that no pattern holds a thread for long.
const MAX_STEPS: usize = 1 << 30;

struct Filter<'a> {
    count: usize,
    pattern: Option<Glob<'a>>,
    type_name: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(call: &mut Call<'a>, first: usize) -> Result<Self, Error> {
        let is_of_keys = first == 2;
        let mut filter = Self {
            count: 10,
            pattern: None,
            type_name: None,
        };
        let mut options = call.options(first);
        while let Some(word) = options.word() {
            match word.get() {
                b"count" => filter.count = int(options.value()?)?.max(0) as usize,
                b"match" => filter.pattern = Some(Glob(options.value()?)),
                b"type" if is_of_keys => filter.type_name = Some(options.value()?),
                b"novalues" => {
                    return Err(Error::Invalid("NOVALUES option can only be used in HSCAN"));
                }
                _ => return Err(Error::Syntax),
            }
            if filter.count == 0 {
                return Err(Error::Syntax);
            }
        }
        Ok(filter)
    }

    /// Adds the `items` whose names match to `found`.
    fn select<N: AsRef<[u8]>, T>(
        &self,
        call: &mut Call<'_>,
        items: impl Iterator<Item = (N, T)>,
        found: &mut Vec<(N, T)>,
    ) -> Outcome {
        for (name, item) in items {
            let steps = self
                .pattern
                .map_or(0, |pattern| pattern.steps(name.as_ref()));
            if steps > MAX_STEPS {
                return Err(Error::Invalid(
                    "pattern is too long to match against names this long",
                ));
            }
            call.afford(1, cost::READ + steps / STEPS_PER_UNIT)?;
            if self
                .pattern
                .is_none_or(|pattern| pattern.matches(name.as_ref()))
            {
                found.push((name, item));
            }
        }
        Ok(())
    }

    fn reply_keys(&self, call: &mut Call<'_>, mut found: Vec<(&[u8], &Entry)>, reader: Reader<'_>) {
        let has_type = |entry: &Entry, name: &[u8]| {
            name.eq_ignore_ascii_case(entry.value.kind().name().as_bytes())
        };
        found.retain(|(_, entry)| {
            !entry.is_gone(reader.now) && self.type_name.is_none_or(|name| has_type(entry, name))
        });
        call.reply.array(found.len());
        found.iter().for_each(|(name, _)| call.reply.bulk(name));
    }
}

fn parse_cursor(arg: &[u8]) -> Result<u64, Error> {
    str::from_utf8(arg)
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or(Error::Invalid("invalid cursor"))
}

fn reply_cursor(call: &mut Call<'_>, cursor: u64) {
    call.reply.array(2);
    call.reply.bulk(itoa::Buffer::new().format(cursor));
}

pub fn keys(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let filter = Filter {
        count: usize::MAX,
        pattern: Some(Glob(call.args.at(1))),
        type_name: None,
    };
    let mut found = Vec::new();
    filter.select(
        call,
        reader.shares().flat_map(|share| share.iter()),
        &mut found,
    )?;
    filter.reply_keys(call, found, reader);
    Ok(())
}

/// The cursor holds a shard in its high half, and a place in that shard in its low half.
pub fn scan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let cursor = parse_cursor(call.args.at(1))?;
    let filter = Filter::parse(call, 2)?;
    let (mut place, mut left, mut next, mut found) = (cursor as u32, filter.count, 0, Vec::new());
    for (share, shard) in reader.shares().zip(0u64..).skip((cursor >> 32) as usize) {
        if left > 0 {
            let positions;
            (positions, place) = share.scan(place, left);
            left = left.saturating_sub(positions.len());
            filter.select(call, share.entries(positions), &mut found)?;
            if place == 0 {
                continue;
            }
        } else if share.key_count() == 0 {
            continue;
        }
        next = shard << 32 | u64::from(place);
        break;
    }
    reply_cursor(call, next);
    filter.reply_keys(call, found, reader);
    Ok(())
}

pub fn sscan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut cursor, mut found) = (parse_cursor(call.args.at(2))?, Vec::new());
    if let Some(set) = reader.set(call.key())? {
        let filter = Filter::parse(call, 3)?;
        let members;
        (members, cursor) = set.scan(cursor, filter.count);
        filter.select(call, members.map(|member| (member, ())), &mut found)?;
    } else {
        cursor = 0;
    }
    reply_cursor(call, cursor);
    call.reply.array(found.len());
    found
        .iter()
        .for_each(|(member, ())| call.reply.bulk(member));
    Ok(())
}

pub fn zscan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut cursor, mut found) = (parse_cursor(call.args.at(2))?, Vec::new());
    if let Some(set) = reader.sorted_set(call.key())? {
        let filter = Filter::parse(call, 3)?;
        let members;
        (members, cursor) = set.scan(cursor, filter.count);
        filter.select(call, members, &mut found)?;
    } else {
        cursor = 0;
    }
    reply_cursor(call, cursor);
    call.reply.array(found.len() * 2);
    for (member, score) in found {
        call.reply.bulk(member);
        call.reply.double_as_bulk(score.get());
    }
    Ok(())
}
