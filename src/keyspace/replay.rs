//! Applying the log's effects to a keyspace.

use super::effect::code::*;
use super::effect::{Decoded, Decoder, MAX_MEMBER_DEADLINE};
use super::foresight::foresee;
use super::rescoring::Rescoring;
use super::{Db, Editor, Journal, Key, Kind, MalformedEffect, Store, UnixMs, Value, View, strings};
use super::{hashes, lists, streams};

/// Follows one log from record to record. The keyspace is whole once this is dropped.
pub struct Replay<'a> {
    store: &'a mut dyn Store,
    journal: Journal,
    /// Long runs of effects whose ends have not come, by id.
    pieces: foldhash::HashMap<u64, Vec<u8>>,
    rescoring: Rescoring,
}

impl Drop for Replay<'_> {
    fn drop(&mut self) {
        self.rescoring.end_all(self.store);
    }
}

impl<'a> Replay<'a> {
    /// `store` is the whole keyspace.
    pub fn onto(store: &'a mut dyn Store) -> Self {
        Self {
            store,
            journal: Journal::default(),
            pieces: Default::default(),
            rescoring: Rescoring::default(),
        }
    }

    /// Applies a record's effects. After an error, some may have been applied.
    pub fn apply(&mut self, effects: &[u8]) -> Decoded<()> {
        self.apply_run(effects, true)
    }

    /// No time passes in a replay: only its effects remove what has expired.
    fn view(&mut self, db: Db) -> View<'_> {
        View {
            store: self.store,
            journal: &mut self.journal,
            db,
            now: 0,
        }
    }

    fn apply_run(&mut self, effects: &[u8], has_pieces: bool) -> Decoded<()> {
        let (mut input, mut current) = (Decoder(effects), None);
        let mut unforeseen_bytes = effects.len();
        while !input.0.is_empty() {
            if input.0.len() <= unforeseen_bytes {
                unforeseen_bytes = input.0.len() - foresee(self.store, &self.rescoring, input.0);
            }
            let code = input.byte()?;
            if matches!(code, FLUSH | SWAP | COPY) {
                self.rescoring.end_all(self.store);
            }
            match code {
                KEY => current = Some(Key::new(input.db()?, input.bytes()?)),
                FLUSH => self.view(input.db()?).flush(),
                SWAP => self.view(input.db()?).swap_with(input.db()?),
                PIECE if has_pieces => self.add_piece(&mut input)?,
                PIECE_END if has_pieces => {
                    let (run, len) = (self.pieces.remove(&input.number()?), input.number()?);
                    let run = run.filter(|run| run.len() as u64 == len);
                    self.apply_run(&run.ok_or(MalformedEffect)?, false)?;
                }
                _ => self.change(current.ok_or(MalformedEffect)?, code, &mut input)?,
            }
            self.journal.clear(drop);
        }
        Ok(())
    }

    fn change(&mut self, key: Key<'_>, code: u8, input: &mut Decoder<'_>) -> Decoded<()> {
        if !Rescoring::takes(code) {
            self.rescoring.end(self.store, key);
            return apply_to_key(&mut self.view(key.db), key.name, code, input);
        }
        let bytes_before = input.0.len();
        if !self.rescoring.apply(key, code, input)? {
            apply_to_key(&mut self.view(key.db), key.name, code, input)?;
            (self.rescoring).count(self.store, key, bytes_before - input.0.len());
        }
        Ok(())
    }

    /// A run that never ended leaves its id free for another, which starts again at 0.
    fn add_piece(&mut self, input: &mut Decoder<'_>) -> Decoded<()> {
        let (run, offset) = (
            self.pieces.entry(input.number()?).or_default(),
            input.number()?,
        );
        if offset == 0 {
            run.clear();
        }
        if offset != run.len() as u64 {
            return Err(MalformedEffect);
        }
        run.extend_from_slice(input.bytes()?);
        Ok(())
    }
}

fn apply_to_key(
    view: &mut View<'_>,
    name: &[u8],
    code: u8,
    input: &mut Decoder<'_>,
) -> Decoded<()> {
    if let Some(value) = input.value(code)? {
        view.put(name, value, None);
        return Ok(());
    }
    match code {
        DELETE => _ = view.remove(name),
        COPY => view.copy(Key::new(input.db()?, input.bytes()?), name),
        EXPIRE => view.set_expiry(name, input.time(i64::MAX as UnixMs)?),
        SET_RANGE | SKETCH_ADD => strings::replay(view, name, code, input)?,
        REAP => {
            view.now = input.time(i64::MAX as UnixMs)?.ok_or(MalformedEffect)?;
            view.reap(name);
        }
        FIELD_SET | FIELD_REMOVE | FIELD_DEADLINE => view.edit(Kind::Hash, name, |editor| {
            hashes::replay(editor, code, input)
        })?,
        LIST_PUSH..=LIST_REMOVE => view.edit(Kind::List, name, |editor| {
            lists::replay(editor, code, input)
        })?,
        STREAM_ADD..=STREAM_GROUP => view.edit(Kind::Stream, name, |editor| {
            streams::replay(editor, code, input)
        })?,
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

/// Version 1 did not log expiry, so a member that is added anew may still be here with its deadline.
fn apply_to_member(editor: &mut Editor<'_>, code: u8, input: &mut Decoder<'_>) -> Decoded<()> {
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
        REMOVE | REMOVE_SCORED => _ = editor.remove(input.bytes()?),
        REMOVE_RANGE => {
            let mut rank = || {
                Decoded::Ok(
                    editor
                        .sorted_set()?
                        .rank(input.bytes()?)
                        .ok_or(MalformedEffect)?
                        .0,
                )
            };
            let ranks = rank()?..rank()? + 1;
            let _for_replicas = (input.number()?, input.number()?);
            editor.remove_ranks(
                Some(ranks)
                    .filter(|ranks| !ranks.is_empty())
                    .ok_or(MalformedEffect)?,
            );
        }
        DEADLINE | DEADLINE_SCORED => {
            editor.set_deadline(input.bytes()?, input.time(MAX_MEMBER_DEADLINE)?)
        }
        _ => return Err(MalformedEffect),
    }
    Ok(())
}
