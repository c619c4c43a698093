//! Effects: what commands did, in the bytes that the log stores and a restart replays.
//!
//! An effect depends on no clock, seed or shard count. `docs/formats.md` gives the format.

use std::ops::Range;

use super::{DATABASES, Db, Kind, UnixMs, Value, WrongType};
use crate::collections::{
    Direction, Hash, History, Member, Score, Set, SetBuilder, Side, SortedSetBuilder, Stream,
    StreamId, append_short,
};

/// All but `Key`, `Flush` and `Swap` apply to the key that the latest `Key` named.
pub(super) enum Effect<'a> {
    Key(Db, &'a [u8]),
    Delete,
    Put(&'a Value),
    Copy(Db, &'a [u8]),
    Expire(Option<UnixMs>),
    Add(&'a [u8]),
    AddScored(&'a [u8], Score),
    Rescore(&'a [u8], Score),
    Remove(Kind, &'a [u8]),
    Deadline(Kind, &'a [u8], Option<UnixMs>),
    Flush(Db),
    /// Removes these two members of a sorted set, and all between them. Replicas go by the ranks.
    RemoveRange(&'a [u8], &'a [u8], Range<usize>),
    /// Removes the members whose deadlines are no later than this.
    Reap(UnixMs),
    /// Overwrites a string from an offset that is within it, or at its end.
    SetRange(usize, &'a [u8]),
    Swap(Db, Db),
    SetField(&'a [u8], &'a [u8]),
    RemoveField(&'a [u8]),
    Push(Side, &'a [u8]),
    Pop(Side, usize),
    SetElement(usize, &'a [u8]),
    /// The index spares a replay the search, and the pivot is what LINSERT needs.
    Insert {
        index: usize,
        pivot: &'a [u8],
        side: Side,
        element: &'a [u8],
    },
    /// Removes this many equal elements, the first from one side.
    RemoveElements(Side, usize, &'a [u8]),
    Append(StreamId, &'a [u8]),
    /// Keeps this many of a stream's latest entries.
    Trim(usize),
    DeleteEntry(StreamId),
    History(History),
}

pub mod code {
    pub const KEY: u8 = 1;
    pub const DELETE: u8 = 2;
    pub const PUT_STRING: u8 = 3;
    pub const PUT_SET: u8 = 4;
    pub const PUT_SORTED_SET: u8 = 5;
    pub const COPY: u8 = 6;
    pub const EXPIRE: u8 = 7;
    pub const ADD: u8 = 8;
    pub const ADD_SCORED: u8 = 9;
    pub const RESCORE: u8 = 10;
    pub const REMOVE: u8 = 11;
    pub const DEADLINE: u8 = 12;
    pub const FLUSH: u8 = 13;
    pub const REMOVE_RANGE: u8 = 14;
    pub const REAP: u8 = 15;
    pub const PIECE: u8 = 16;
    pub const PIECE_END: u8 = 17;
    pub const PUT_INTEGERS: u8 = 18;
    pub const REMOVE_SCORED: u8 = 19;
    pub const DEADLINE_SCORED: u8 = 20;
    pub const SET_RANGE: u8 = 24;
    pub const SWAP: u8 = 25;
    pub const PUT_HASH: u8 = 32;
    pub const FIELD_SET: u8 = 33;
    pub const FIELD_REMOVE: u8 = 34;
    pub const PUT_LIST: u8 = 35;
    pub const LIST_PUSH: u8 = 36;
    pub const LIST_POP: u8 = 37;
    pub const LIST_SET: u8 = 38;
    pub const LIST_INSERT: u8 = 39;
    pub const LIST_REMOVE: u8 = 40;
    pub const PUT_STREAM: u8 = 41;
    pub const STREAM_ADD: u8 = 42;
    pub const STREAM_TRIM: u8 = 43;
    pub const STREAM_DELETE: u8 = 44;
    pub const STREAM_HISTORY: u8 = 45;
}

use code::*;

/// A member's deadline is kept as a score, which holds no later time exactly.
pub(super) const MAX_MEMBER_DEADLINE: UnixMs = 1 << f64::MANTISSA_DIGITS;

#[derive(Default)]
pub(super) struct Effects(pub Vec<u8>);

impl Effects {
    #[inline]
    fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    #[inline]
    fn number(&mut self, mut number: u64) -> &mut Self {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8)
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        append_short(&mut self.number(bytes.len() as u64).0, bytes);
        self
    }

    #[inline]
    fn score(&mut self, score: Score) -> &mut Self {
        self.0.extend_from_slice(&score.get().to_le_bytes());
        self
    }

    #[inline]
    fn side(&mut self, side: Side) -> &mut Self {
        self.byte((side == Side::Right).into())
    }

    fn stream_id(&mut self, id: StreamId) -> &mut Self {
        self.number(id.ms).number(id.sequence)
    }

    fn history(&mut self, history: History) -> &mut Self {
        self.stream_id(history.last_id)
            .stream_id(history.max_deleted_id)
            .number(history.entries_added)
    }

    fn set(&mut self, set: &Set) -> &mut Self {
        if let Some(integers) = set.integers() {
            self.byte(PUT_INTEGERS).number(set.len() as u64);
            integers.fold(i64::MIN, |previous, integer| {
                self.number(integer.abs_diff(previous));
                integer
            });
        } else {
            self.byte(PUT_SET).number(set.len() as u64);
            set.visit(|member| _ = self.bytes(member));
        }
        self
    }

    fn value(&mut self, value: &Value) -> &mut Self {
        match value {
            Value::String(bytes) => self.byte(PUT_STRING).bytes(bytes),
            Value::Set(set) => self.set(set),
            Value::SortedSet(set) => {
                self.byte(PUT_SORTED_SET).number(set.len() as u64);
                set.visit(0..set.len(), Direction::Rising, |member, score| {
                    self.bytes(member).score(score);
                });
                self
            }
            Value::Hash(hash) => hash.iter().fold(
                self.byte(PUT_HASH).number(hash.len() as u64),
                |effects, (field, value)| effects.bytes(&field).bytes(&value),
            ),
            Value::List(list) => list.iter().fold(
                self.byte(PUT_LIST).number(list.len() as u64),
                |effects, element| effects.bytes(&element),
            ),
            Value::Stream(stream) => {
                self.byte(PUT_STREAM).history(stream.history());
                stream
                    .iter()
                    .fold(self.number(stream.len() as u64), |effects, (id, body)| {
                        effects.stream_id(id).bytes(&body)
                    })
            }
            Value::Expiring(_) => {
                unreachable!("values with member deadlines are copied, never put")
            }
        }
    }

    #[inline]
    pub fn push(&mut self, effect: Effect<'_>) {
        match effect {
            Effect::Key(db, name) => self.byte(KEY).byte(db).bytes(name),
            Effect::Delete => self.byte(DELETE),
            Effect::Put(value) => self.value(value),
            Effect::Copy(db, name) => self.byte(COPY).byte(db).bytes(name),
            Effect::Expire(at) => self.byte(EXPIRE).number(at.unwrap_or(0)),
            Effect::Add(member) => self.byte(ADD).bytes(member),
            Effect::AddScored(member, score) => self.byte(ADD_SCORED).bytes(member).score(score),
            Effect::Rescore(member, score) => self.byte(RESCORE).bytes(member).score(score),
            Effect::Remove(Kind::Set, member) => self.byte(REMOVE).bytes(member),
            Effect::Remove(_, member) => self.byte(REMOVE_SCORED).bytes(member),
            Effect::Deadline(kind, member, at) => {
                let code = if kind == Kind::Set {
                    DEADLINE
                } else {
                    DEADLINE_SCORED
                };
                self.byte(code).bytes(member).number(at.unwrap_or(0))
            }
            Effect::SetRange(at, bytes) => self.byte(SET_RANGE).number(at as u64).bytes(bytes),
            Effect::Swap(first, second) => self.byte(SWAP).byte(first).byte(second),
            Effect::Flush(db) => self.byte(FLUSH).byte(db),
            Effect::RemoveRange(first, last, ranks) => {
                self.byte(REMOVE_RANGE).bytes(first).bytes(last);
                self.number(ranks.start as u64).number(ranks.len() as u64)
            }
            Effect::Reap(until) => self.byte(REAP).number(until),
            Effect::SetField(field, value) => self.byte(FIELD_SET).bytes(field).bytes(value),
            Effect::RemoveField(field) => self.byte(FIELD_REMOVE).bytes(field),
            Effect::Push(side, element) => self.byte(LIST_PUSH).side(side).bytes(element),
            Effect::Pop(side, count) => self.byte(LIST_POP).side(side).number(count as u64),
            Effect::SetElement(index, element) => {
                self.byte(LIST_SET).number(index as u64).bytes(element)
            }
            Effect::Insert {
                index,
                pivot,
                side,
                element,
            } => {
                self.byte(LIST_INSERT).number(index as u64);
                self.bytes(pivot).side(side).bytes(element)
            }
            Effect::RemoveElements(side, count, element) => {
                self.byte(LIST_REMOVE).side(side);
                self.number(count as u64).bytes(element)
            }
            Effect::Append(id, body) => self.byte(STREAM_ADD).stream_id(id).bytes(body),
            Effect::Trim(kept) => self.byte(STREAM_TRIM).number(kept as u64),
            Effect::DeleteEntry(id) => self.byte(STREAM_DELETE).stream_id(id),
            Effect::History(history) => self.byte(STREAM_HISTORY).history(history),
        };
    }
}

/// A stretch of a long run of effects, which takes effect only at its [`encode_piece_end`].
pub fn encode_piece(id: u64, offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut encoded = Effects::default();
    encoded
        .byte(PIECE)
        .number(id)
        .number(offset as u64)
        .bytes(bytes);
    encoded.0
}

pub fn encode_piece_end(id: u64, len: usize) -> Vec<u8> {
    let mut encoded = Effects::default();
    encoded.byte(PIECE_END).number(id).number(len as u64);
    encoded.0
}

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
    fn items<T>(&mut self, item: impl Fn(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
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
            PUT_STREAM => {
                let history = self.history()?;
                let entries = self.items(|input| Ok((input.stream_id()?, input.bytes()?)))?;
                Stream::from_entries(&entries, history).map(Value::Stream)
            }
            _ => return Ok(None),
        };
        value.ok_or(MalformedEffect).map(Some)
    }
}

/// Members and their deadlines, as a dump stores them beside their key.
pub fn encode_deadlines<'a>(deadlines: impl Iterator<Item = (Member<'a>, Score)>) -> Vec<u8> {
    let mut encoded = Effects::default();
    deadlines.for_each(|(member, at)| _ = encoded.bytes(&member).number(at.get() as UnixMs));
    encoded.0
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
