//! Changes to a stream: how they are made, logged, replayed and taken back.

use std::ops::Range;

use super::code::STREAM_GROUP;
use super::effect::code::{STREAM_ADD, STREAM_DELETE, STREAM_HISTORY, STREAM_TRIM};
use super::effect::{Decoded, Decoder, Effect};
use super::undo::{OldEntry, Undo};
use super::{Editor, MalformedEffect, Value, WrongType};
use crate::collections::{Body, History, SMALL_LEN, Stream, StreamId};

/// What an entry takes beside its body.
const ENTRY_OVERHEAD_BYTES: usize = 20;

impl Editor<'_> {
    #[inline]
    pub fn stream(&self) -> Result<&Stream, WrongType> {
        self.value.as_stream()
    }

    /// Adds an entry whose id is above the stream's last.
    pub fn append(&mut self, id: StreamId, body: &[u8]) {
        self.log(Effect::Append(id, body));
        if let Value::Stream(stream) = self.value {
            self.journal.changes += 1;
            if !self.is_new_key {
                self.journal.growth_bytes += (body.len() + ENTRY_OVERHEAD_BYTES) as i64;
                (self.journal).keep(false, || Undo::Stream(OldEntry::Appended(stream.history())));
            }
            stream.append(id, body);
        }
    }

    fn remove_entries(&mut self, ranks: Range<usize>) {
        self.journal.changes += ranks.len() as u64;
        if let (Ok(stream), false) = (self.value.as_stream(), self.is_new_key) {
            let bytes = match ranks.len() {
                ..=SMALL_LEN => stream.bytes_in(ranks.clone()),
                count => stream.estimate_heap_bytes() / stream.len() * count,
            };
            self.journal.growth_bytes -= bytes as i64;
            if Undo::wants_version(ranks.len(), bytes) {
                self.journal.keep_version(self.value);
            } else if self.journal.is_undoable {
                let old = stream.range(ranks.clone());
                let old = old.map(|(id, body)| OldEntry::Removed(id, (*body).into()));
                self.journal.undo.extend(old.map(Undo::Stream));
            }
        }
        if let Value::Stream(stream) = self.value {
            stream.remove(ranks);
        }
    }

    /// Removes the oldest entries but for `kept`.
    pub fn trim_stream(&mut self, kept: usize) {
        if let count @ 1.. = self.stream().map_or(0, Stream::len).saturating_sub(kept) {
            self.log(Effect::Trim(kept));
            self.remove_entries(0..count);
        }
    }

    /// Returns whether the entry was there.
    pub fn delete_entry(&mut self, id: StreamId) -> bool {
        let find = |stream: &Stream| Some((stream.rank(id).ok()?, stream.history()));
        let Some((rank, mut history)) = self.stream().ok().and_then(find) else {
            return false;
        };
        self.log(Effect::DeleteEntry(id));
        self.remove_entries(rank..rank + 1);
        history.max_deleted_id = history.max_deleted_id.max(id);
        self.replace_history(history);
        true
    }

    /// The last id must not be below any entry's.
    pub fn set_history(&mut self, history: History) {
        self.log(Effect::History(history));
        self.journal.changes += 1;
        self.replace_history(history);
    }

    fn replace_history(&mut self, history: History) {
        if let Value::Stream(stream) = self.value {
            if !self.is_new_key {
                (self.journal).keep(false, || Undo::Stream(OldEntry::History(stream.history())));
            }
            stream.set_history(history);
        }
    }
}

pub(super) fn replay(editor: &mut Editor<'_>, code: u8, input: &mut Decoder<'_>) -> Decoded<()> {
    let stream = editor.stream()?;
    match code {
        STREAM_ADD => match (input.stream_id()?, input.bytes()?) {
            (id, body) if id > stream.history().last_id && Body(body).is_sound() => {
                editor.append(id, body);
            }
            _ => return Err(MalformedEffect),
        },
        STREAM_TRIM => editor.trim_stream(input.below(stream.len())?),
        STREAM_DELETE => _ = editor.delete_entry(input.stream_id()?),
        STREAM_HISTORY => match input.history()? {
            history if history.last_id >= stream.top_id() => editor.set_history(history),
            _ => return Err(MalformedEffect),
        },
        STREAM_GROUP => {
            let (group, change) = input.group_change()?;
            editor.change_group(group, change).ok_or(MalformedEffect)?;
        }
        _ => return Err(MalformedEffect),
    }
    Ok(())
}
