//! Reading a command's arguments: options, and numbers with Redis's errors.

use std::ops::Range;

use super::{Error, Outcome};
use crate::collections::Score;
use crate::keyspace::{DATABASES, Db};
use crate::resp::{Args, parse_float, parse_int};

/// An option's name in lower case, to match against. Anything too long to be one is empty.
pub struct Word {
    bytes: [u8; 24],
    len: usize,
}

impl Word {
    #[inline]
    pub fn new(arg: &[u8]) -> Self {
        let mut word = Self {
            bytes: [0; 24],
            len: 0,
        };
        if let Some(start) = word.bytes.get_mut(..arg.len()) {
            start.copy_from_slice(arg);
            word.bytes.make_ascii_lowercase();
            word.len = arg.len();
        }
        word
    }

    #[inline]
    pub fn get(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Walks the optional arguments at the end of a command.
pub struct Options<'a>(Args<'a>);

impl<'a> Options<'a> {
    pub fn new(args: Args<'a>) -> Self {
        Self(args)
    }

    #[inline]
    pub fn rest(&self) -> Args<'a> {
        self.0
    }

    #[inline]
    pub fn word(&mut self) -> Option<Word> {
        self.value().ok().map(Word::new)
    }

    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8], Error> {
        let Some(value) = self.0.get(0) else {
            return Err(Error::Syntax);
        };
        self.0 = self.0.tail(1);
        Ok(value)
    }

    /// Takes the next argument if it is this word.
    #[inline]
    pub fn take(&mut self, word: &str) -> bool {
        self.0
            .get(0)
            .is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()))
            && self.value().is_ok()
    }

    #[inline]
    pub fn finish(&self) -> Outcome {
        if self.0.is_empty() {
            Ok(())
        } else {
            Err(Error::Syntax)
        }
    }
}

#[inline]
pub fn int(arg: &[u8]) -> Result<i64, Error> {
    parse_int(arg).ok_or(Error::NotInteger)
}

/// An integer of at least `min`. Anything else gives `error`.
#[inline]
pub(super) fn at_least(min: i64, arg: &[u8], error: Error) -> Result<usize, Error> {
    parse_int(arg)
        .filter(|&value| value >= min)
        .map(|value| value as usize)
        .ok_or(error)
}

/// An integer that can be negated.
pub(super) fn signed_count(arg: &[u8]) -> Result<i64, Error> {
    match int(arg)? {
        i64::MIN => Err(Error::Invalid(
            "value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        )),
        count => Ok(count),
    }
}

/// The positions of the keys that the number at `at` announces.
pub(super) fn parse_numkeys(
    args: Args<'_>,
    at: usize,
    too_many: Error,
) -> Result<Range<usize>, Error> {
    let count = at_least(
        1,
        args.at(at),
        Error::Invalid("numkeys should be greater than 0"),
    )?;
    if count < args.len() - at {
        Ok(at + 1..at + 1 + count)
    } else {
        Err(too_many)
    }
}

#[inline]
pub(super) fn score(arg: &[u8]) -> Result<Score, Error> {
    parse_float(arg).and_then(Score::new).ok_or(Error::NotFloat)
}

pub fn parse_db(arg: &[u8]) -> Result<Db, Error> {
    match int(arg)? {
        db if (0..DATABASES as i64).contains(&db) => Ok(db as Db),
        db if i32::try_from(db).is_ok() => Err(Error::Invalid("DB index is out of range")),
        _ => Err(Error::Invalid(
            "value is out of range, value must between -2147483648 and 2147483647",
        )),
    }
}
