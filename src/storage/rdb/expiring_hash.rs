//! Hashes whose fields have deadlines, in the five encodings of Redis and Valkey.

use std::io::{self, Read, Write};

use super::Writer;
use super::error::Problem;
use super::format::kind;
use super::input::Input;
use super::members::Members;
use super::packed::List;
use super::value::RawValue;
use crate::resp::parse_int;

const MALFORMED: Problem = Problem::Malformed("hash");

/// In Redis's encodings. A deadline of 0 is none.
pub fn read<R: Read>(input: &mut Input<R>, code: u8) -> Result<RawValue, Problem> {
    let (mut pairs, mut deadlines) = (Members::default(), Vec::new());
    let has_earliest = matches!(code, kind::HASH_TTL | kind::HASH_LISTPACK_TTL);
    let earliest = if has_earliest {
        u64::from_le_bytes(input.array()?)
    } else {
        1
    };
    if matches!(code, kind::HASH_TTL | kind::HASH_TTL_DRAFT) {
        for _ in 0..input.count()? {
            let later_by = input.number()?.checked_sub(1);
            deadlines.push(later_by.map_or(0, |ms| earliest.saturating_add(ms).max(1)));
            (0..2).try_for_each(|_| pairs.push_with(|out| input.append_string(out)))?;
        }
    } else {
        let triples = List::Listpack.strings(&input.string()?)?;
        for (index, (string, _)) in triples.iter().enumerate() {
            match index % 3 {
                2 => deadlines.push(
                    parse_int(string)
                        .and_then(|at| at.try_into().ok())
                        .ok_or(MALFORMED)?,
                ),
                _ => pairs.push_with(|out| out.extend_from_slice(string)),
            }
        }
    }
    let is_whole = pairs.iter().len() == 2 * deadlines.len();
    is_whole
        .then_some(RawValue::Hash(pairs, deadlines))
        .ok_or(MALFORMED)
}

pub fn read_valkeys<R: Read>(input: &mut Input<R>, _: u8) -> Result<RawValue, Problem> {
    let (mut pairs, mut deadlines) = (Members::default(), Vec::new());
    for _ in 0..input.count()? {
        (0..2).try_for_each(|_| pairs.push_with(|out| input.append_string(out)))?;
        deadlines.push(i64::from_le_bytes(input.array()?).max(0) as u64);
    }
    Ok(RawValue::Hash(pairs, deadlines))
}

impl<W: Write> Writer<W> {
    /// `earliest` is the first of the deadlines.
    pub fn expiring_hash<B: AsRef<[u8]>>(
        &mut self,
        name: &[u8],
        expires_at_ms: Option<u64>,
        (len, earliest): (usize, u64),
        fields: impl Iterator<Item = (B, B, Option<u64>)>,
    ) -> io::Result<()> {
        self.put_key(kind::HASH_TTL, name, expires_at_ms)?;
        self.put(&earliest.to_le_bytes())?;
        self.put_members(len, fields, |writer, (field, value, deadline)| {
            writer.put_number(deadline.map_or(0, |at| at - earliest + 1))?;
            writer.put_string(field.as_ref())?;
            writer.put_string(value.as_ref())
        })
    }
}
