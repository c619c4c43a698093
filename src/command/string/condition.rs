//! Comparing a string, or its digest, before it is set or removed.

use xxhash_rust::xxh3::Xxh3Default;

use crate::collections::ByteString;
use crate::command::{Call, Error, Outcome, Word};
use crate::keyspace::{Reader, View};

const DIGEST_DIGITS: usize = 16;

fn digest_of(string: &ByteString, call: &mut Call<'_>) -> Result<String, Error> {
    call.afford_bytes(string.len())?;
    let mut hasher = Xxh3Default::new();
    string
        .pieces(0..string.len())
        .for_each(|piece| hasher.update(piece));
    Ok(format!("{:0DIGEST_DIGITS$x}", hasher.digest()))
}

#[derive(Clone, Copy)]
pub(super) struct Condition<'a> {
    is_of_digest: bool,
    must_match: bool,
    operand: &'a [u8],
}

impl<'a> Condition<'a> {
    pub fn parse(word: &[u8], operand: &'a [u8]) -> Option<Self> {
        matches!(word, b"ifeq" | b"ifne" | b"ifdeq" | b"ifdne").then(|| Self {
            is_of_digest: word.starts_with(b"ifd"),
            must_match: word.ends_with(b"eq"),
            operand,
        })
    }

    pub fn is_like(self, other: Self) -> bool {
        (self.is_of_digest, self.must_match) == (other.is_of_digest, other.must_match)
    }

    pub fn holds(self, string: Option<&ByteString>, call: &mut Call<'_>) -> Result<bool, Error> {
        let matches = match string {
            None => false,
            Some(_) if self.is_of_digest && self.operand.len() != DIGEST_DIGITS => {
                return Err(Error::Invalid("must be exactly 16 hexadecimal characters"));
            }
            Some(string) if self.is_of_digest => digest_of(string, call)?
                .as_bytes()
                .eq_ignore_ascii_case(self.operand),
            Some(string) => string.len() == self.operand.len() && *string.whole() == *self.operand,
        };
        Ok(matches == self.must_match)
    }
}

pub fn digest(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let digest = reader
        .string(call.key())?
        .map(|string| digest_of(string, call))
        .transpose()?;
    call.reply.bulk_or_null(digest);
    Ok(())
}

pub fn delex(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let applies = match (call.args.len(), view.reader().value(call.key())) {
        (2, _) | (4, None) => true,
        (4, Some(value)) => {
            let string = (value.as_string()).map_err(|_| {
                Error::Invalid("Key should be of string type if conditions are specified")
            })?;
            Condition::parse(Word::new(call.args.at(2)).get(), call.args.at(3))
                .ok_or(Error::Invalid(
                    "Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE",
                ))?
                .holds(Some(string), call)?
        }
        _ => return Err(Error::Arity(call.name)),
    };
    let is_removed = applies && view.remove(call.key());
    call.reply.flag(is_removed);
    Ok(())
}
