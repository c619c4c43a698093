//! Reading effects, from bytes that may be damaged.

use super::MAX_MEMBER_DEADLINE;
use super::code::*;
use super::groups::decode_groups;
use crate::collections::{
    Hash, History, Score, SetBuilder, Side, SortedSetBuilder, Stream, StreamId,
};
use crate::keyspace::{DATABASES, Db, UnixMs, Value, WrongType};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its contents do not make sense")]
pub struct MalformedEffect;

impl From<WrongType> for MalformedEffect {
    fn from(_: WrongType) -> Self {
        Self
    }
}

pub type Decoded<T> = Result<T, MalformedEffect>;

pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    pub fn byte(&mut self) -> Decoded<u8> {
        self.0.split_off_first().copied().ok_or(MalformedEffect)
    }

    pub fn db(&mut self) -> Decoded<Db> {
        Some(self.byte()?)
            .filter(|&db| usize::from(db) < DATABASES)
            .ok_or(MalformedEffect)
    }

    pub fn number(&mut self) -> Decoded<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(MalformedEffect)
    }

    pub fn time(&mut self, latest: UnixMs) -> Decoded<Option<UnixMs>> {
        match self.number()? {
            0 => Ok(None),
            at if at <= latest => Ok(Some(at)),
            _ => Err(MalformedEffect),
        }
    }

    /// A number that must be below `limit`.
    pub fn below(&mut self, limit: usize) -> Decoded<usize> {
        let number = usize::try_from(self.number()?).ok();
        number
            .filter(|&number| number < limit)
            .ok_or(MalformedEffect)
    }

    pub fn side(&mut self) -> Decoded<Side> {
        Ok([Side::Left, Side::Right][self.below(2)?])
    }

    pub fn stream_id(&mut self) -> Decoded<StreamId> {
        let (ms, sequence) = (self.number()?, self.number()?);
        Ok(StreamId { ms, sequence })
    }

    pub fn history(&mut self) -> Decoded<History> {
        Ok(History {
            last_id: self.stream_id()?,
            max_deleted_id: self.stream_id()?,
            entries_added: self.number()?,
        })
    }

    /// Grows as items are read, so a wrong count allocates nothing.
    pub fn items<T>(&mut self, item: impl Fn(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
        (0..self.number()?).map(|_| item(self)).collect()
    }

    /// The next effect's code, if that is about a member.
    pub fn member_code(&mut self) -> Option<u8> {
        let is_for_member = matches!(
            self.0.first(),
            Some(ADD..=DEADLINE | &REMOVE_RANGE | &REMOVE_SCORED | &DEADLINE_SCORED)
        );
        is_for_member.then(|| self.byte().ok())?
    }

    pub fn bytes(&mut self) -> Decoded<&'a [u8]> {
        let len = usize::try_from(self.number()?).map_err(|_| MalformedEffect)?;
        self.0.split_off(..len).ok_or(MalformedEffect)
    }

    pub fn scored(&mut self) -> Decoded<(&'a [u8], Score)> {
        let member = self.bytes()?;
        let (bits, rest) = self.0.split_first_chunk().ok_or(MalformedEffect)?;
        self.0 = rest;
        Ok((
            member,
            Score::new(f64::from_le_bytes(*bits)).ok_or(MalformedEffect)?,
        ))
    }

    /// The value that follows `code`, or `None` if that is not the code of a whole value.
    pub fn value(&mut self, code: u8) -> Decoded<Option<Value>> {
        let value = match code {
            PUT_STRING => Some(Value::String(self.bytes()?.into())),
            PUT_SET => {
                let mut set = SetBuilder::default();
                for _ in 0..self.number()? {
                    set.push(self.bytes()?);
                }
                set.finish().map(Value::Set)
            }
            PUT_INTEGERS => {
                let (mut set, mut integer) = (SetBuilder::default(), i64::MIN);
                for _ in 0..self.number()? {
                    let next = integer.checked_add_unsigned(self.number()?);
                    integer = next.ok_or(MalformedEffect)?;
                    set.push_integer(integer);
                }
                set.finish().map(Value::Set)
            }
            PUT_SORTED_SET => {
                let mut set = SortedSetBuilder::default();
                for _ in 0..self.number()? {
                    let (member, score) = self.scored()?;
                    set.push(member, score);
                }
                set.finish().map(Value::SortedSet)
            }
            PUT_HASH => {
                let pairs = self.items(|input| Ok([input.bytes()?, input.bytes()?]))?;
                Hash::from_distinct(&pairs).map(Value::Hash)
            }
            PUT_LIST => Some(Value::List(self.items(Self::bytes)?.into_iter().collect())),
            PUT_STREAM | PUT_GROUPED_STREAM => {
                let history = self.history()?;
                let entries = self.items(|input| Ok((input.stream_id()?, input.bytes()?)))?;
                let mut stream = Stream::from_entries(&entries, history).ok_or(MalformedEffect)?;
                if code == PUT_GROUPED_STREAM {
                    decode_groups(&mut stream, self.bytes()?)?;
                }
                Some(Value::Stream(stream))
            }
            _ => return Ok(None),
        };
        value.ok_or(MalformedEffect).map(Some)
    }
}

/// Gives the members of `value` the deadlines that [`encode_deadlines`] wrote.
pub fn decode_deadlines(value: &mut Value, encoded: &[u8]) -> Result<(), MalformedEffect> {
    let mut input = Decoder(encoded);
    while !input.0.is_empty() {
        let member = input.bytes()?;
        value.score(member).ok_or(MalformedEffect)?;
        value.set_deadline(member, input.time(MAX_MEMBER_DEADLINE)?);
    }
    Ok(())
}
