//! Writing effects.

use std::ops::Range;

use super::Effect;
use super::code::*;
use crate::collections::{
    ByteString, Direction, History, Member, Score, Set, Side, StreamId, append_short,
};
use crate::keyspace::{Kind, UnixMs, Value};

#[derive(Default)]
pub(in crate::keyspace) struct Effects(pub Vec<u8>);

impl Effects {
    #[inline]
    pub fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    #[inline]
    pub fn number(&mut self, mut number: u64) -> &mut Self {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8)
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        append_short(&mut self.number(bytes.len() as u64).0, bytes);
        self
    }

    #[inline]
    fn part(&mut self, string: &ByteString, range: Range<usize>) -> &mut Self {
        self.number(range.len() as u64).0.reserve(range.len());
        (string.pieces(range)).for_each(|piece| append_short(&mut self.0, piece));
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

    pub fn stream_id(&mut self, id: StreamId) -> &mut Self {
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
            Value::String(string) => self.byte(PUT_STRING).part(string, 0..string.len()),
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
                let has_groups = !stream.groups().is_empty();
                self.byte(if has_groups {
                    PUT_GROUPED_STREAM
                } else {
                    PUT_STREAM
                });
                self.history(stream.history()).number(stream.len() as u64);
                stream
                    .iter()
                    .for_each(|(id, body)| _ = self.stream_id(id).bytes(&body));
                if has_groups {
                    self.groups(stream)
                } else {
                    self
                }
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
            Effect::Remove(Kind::Hash, field) => self.byte(FIELD_REMOVE).bytes(field),
            Effect::Remove(_, member) => self.byte(REMOVE_SCORED).bytes(member),
            Effect::Deadline(kind, member, at) => {
                let code = match kind {
                    Kind::Set => DEADLINE,
                    Kind::Hash => FIELD_DEADLINE,
                    _ => DEADLINE_SCORED,
                };
                self.byte(code).bytes(member).number(at.unwrap_or(0))
            }
            Effect::SetRange(offset, bytes) => {
                self.byte(SET_RANGE).number(offset as u64).bytes(bytes)
            }
            Effect::Swap(first, second) => self.byte(SWAP).byte(first).byte(second),
            Effect::Flush(db) => self.byte(FLUSH).byte(db),
            Effect::RemoveRange(first, last, ranks) => {
                self.byte(REMOVE_RANGE).bytes(first).bytes(last);
                self.number(ranks.start as u64).number(ranks.len() as u64)
            }
            Effect::Reap(until) => self.byte(REAP).number(until),
            Effect::SetField(field, value) => self.byte(FIELD_SET).bytes(field).bytes(value),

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
            Effect::Other(encode) => {
                encode(self);
                self
            }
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

/// Members and their deadlines, as a dump stores them beside their key.
pub fn encode_deadlines<'a>(deadlines: impl Iterator<Item = (Member<'a>, Score)>) -> Vec<u8> {
    let mut encoded = Effects::default();
    deadlines.for_each(|(member, at)| _ = encoded.bytes(&member).number(at.get() as UnixMs));
    encoded.0
}
