//! Effects: what commands did, in the bytes that the log stores and a restart replays.
//!
//! An effect depends on no clock, seed or shard count. `docs/persistence.md` gives the format.

use super::{DATABASES, Db, Journal, Key, Kind, Store, UnixMs, Value, View, WrongType};
use crate::collections::{Member, Score, Set, SortedSet};

/// All but `Key` and `Flush` apply to the key that the latest `Key` named.
pub(super) enum Effect<'a> {
    Key(Db, &'a [u8]),
    Delete,
    Put(&'a Value),
    Copy(Db, &'a [u8]),
    Expire(Option<UnixMs>),
    Add(&'a [u8]),
    AddScored(&'a [u8], Score),
    Rescore(&'a [u8], Score),
    Remove(&'a [u8]),
    Deadline(&'a [u8], Option<UnixMs>),
    Flush(Db),
}

const KEY: u8 = 1;
const DELETE: u8 = 2;
const PUT_STRING: u8 = 3;
const PUT_SET: u8 = 4;
const PUT_SORTED_SET: u8 = 5;
const COPY: u8 = 6;
const EXPIRE: u8 = 7;
const ADD: u8 = 8;
const ADD_SCORED: u8 = 9;
const RESCORE: u8 = 10;
const REMOVE: u8 = 11;
const DEADLINE: u8 = 12;
const FLUSH: u8 = 13;

/// A member's deadline is kept as a score, which holds no later time exactly.
const MAX_MEMBER_DEADLINE: UnixMs = 1 << f64::MANTISSA_DIGITS;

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
        self.number(bytes.len() as u64).0.extend_from_slice(bytes);
        self
    }

    #[inline]
    fn score(&mut self, score: Score) -> &mut Self {
        self.0.extend_from_slice(&score.get().to_le_bytes());
        self
    }

    fn value(&mut self, value: &Value) -> &mut Self {
        match value {
            Value::String(bytes) => self.byte(PUT_STRING).bytes(bytes),
            Value::Set(set) => set.iter().fold(
                self.byte(PUT_SET).number(set.len() as u64),
                |effects, member| effects.bytes(&member),
            ),
            Value::SortedSet(set) => {
                let start = self.byte(PUT_SORTED_SET).number(set.len() as u64);
                set.iter().fold(start, |effects, (member, score)| {
                    effects.bytes(&member).score(score)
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
            Effect::Remove(member) => self.byte(REMOVE).bytes(member),
            Effect::Deadline(member, at) => {
                self.byte(DEADLINE).bytes(member).number(at.unwrap_or(0))
            }
            Effect::Flush(db) => self.byte(FLUSH).byte(db),
        };
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its contents do not make sense")]
pub struct MalformedEffect;

impl From<WrongType> for MalformedEffect {
    fn from(_: WrongType) -> Self {
        Self
    }
}

type Decoded<T> = Result<T, MalformedEffect>;

struct Decoder<'a>(&'a [u8]);

impl<'a> Decoder<'a> {
    fn byte(&mut self) -> Decoded<u8> {
        self.0.split_off_first().copied().ok_or(MalformedEffect)
    }

    fn db(&mut self) -> Decoded<Db> {
        Some(self.byte()?)
            .filter(|&db| usize::from(db) < DATABASES)
            .ok_or(MalformedEffect)
    }

    fn number(&mut self) -> Decoded<u64> {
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

    fn time(&mut self, latest: UnixMs) -> Decoded<Option<UnixMs>> {
        match self.number()? {
            0 => Ok(None),
            at if at <= latest => Ok(Some(at)),
            _ => Err(MalformedEffect),
        }
    }

    /// The next effect's code, if that is about a member.
    fn member_code(&mut self) -> Option<u8> {
        let is_for_member = matches!(self.0.first(), Some(ADD..=DEADLINE));
        is_for_member.then(|| self.byte().ok())?
    }

    fn bytes(&mut self) -> Decoded<&'a [u8]> {
        let len = usize::try_from(self.number()?).map_err(|_| MalformedEffect)?;
        self.0.split_off(..len).ok_or(MalformedEffect)
    }

    fn scored(&mut self) -> Decoded<(&'a [u8], Score)> {
        let member = self.bytes()?;
        let (bits, rest) = self.0.split_first_chunk().ok_or(MalformedEffect)?;
        self.0 = rest;
        Ok((
            member,
            Score::new(f64::from_le_bytes(*bits)).ok_or(MalformedEffect)?,
        ))
    }

    /// Grows as items are read, so a wrong count allocates nothing.
    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
        let mut items = Vec::new();
        for _ in 0..self.number()? {
            items.push(item(self)?);
        }
        Ok(items)
    }
}

/// Applies encoded effects to the whole keyspace. After an error, some may have been applied.
pub fn replay(store: &mut dyn Store, effects: &[u8]) -> Result<(), MalformedEffect> {
    let mut journal = Journal::default();
    let mut input = Decoder(effects);
    let mut current = None;
    while !input.0.is_empty() {
        // No time passes in a replay: nothing expires until it is over.
        let mut view = View {
            store,
            journal: &mut journal,
            db: 0,
            now: 0,
        };
        match input.byte()? {
            KEY => current = Some((input.db()?, input.bytes()?)),
            FLUSH => view.select(input.db()?).flush(),
            code => {
                let (db, name) = current.ok_or(MalformedEffect)?;
                apply(&mut view.select(db), name, code, &mut input)?;
            }
        }
        journal.clear(drop);
    }
    Ok(())
}

fn apply(view: &mut View<'_>, name: &[u8], code: u8, input: &mut Decoder<'_>) -> Decoded<()> {
    match code {
        DELETE => _ = view.remove(name),
        PUT_STRING => view.put(name, Value::String(input.bytes()?.into()), None),
        PUT_SET => {
            let set = Set::from_distinct(input.list(Decoder::bytes)?.into_iter());
            view.put(name, Value::Set(set.ok_or(MalformedEffect)?), None);
        }
        PUT_SORTED_SET => {
            let set = SortedSet::from_distinct(input.list(Decoder::scored)?.into_iter());
            view.put(name, Value::SortedSet(set.ok_or(MalformedEffect)?), None);
        }
        COPY => view.copy(Key::new(input.db()?, input.bytes()?), name),
        EXPIRE => view.set_expiry(name, input.time(i64::MAX as UnixMs)?),
        _ => {
            let kind = match code {
                ADD => Kind::Set,
                REMOVE | DEADLINE
                    if view.reader().value(name).map(Value::kind) == Some(Kind::Set) =>
                {
                    Kind::Set
                }
                _ => Kind::SortedSet,
            };
            // One edit, as when it was logged: a set that is empty only midway keeps its key.
            view.edit(kind, name, |editor| {
                apply_to_member(editor, code, input)?;
                while let Some(code) = input.member_code() {
                    apply_to_member(editor, code, input)?;
                }
                Decoded::Ok(())
            })?;
        }
    }
    Ok(())
}

/// A member that is added anew may still be here, expired but not reaped, with its old deadline.
fn apply_to_member(
    editor: &mut super::Editor<'_>,
    code: u8,
    input: &mut Decoder<'_>,
) -> Decoded<()> {
    match code {
        ADD => {
            let member = input.bytes()?;
            editor.set()?;
            editor.add(member);
            editor.set_deadline(member, None);
        }
        ADD_SCORED | RESCORE => {
            let (member, score) = input.scored()?;
            editor.put(member, editor.sorted_set()?.locate(member), score);
            if code == ADD_SCORED {
                editor.set_deadline(member, None);
            }
        }
        REMOVE => _ = editor.remove(input.bytes()?),
        DEADLINE => editor.set_deadline(input.bytes()?, input.time(MAX_MEMBER_DEADLINE)?),
        _ => return Err(MalformedEffect),
    }
    Ok(())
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
