//! Changing part of a string. The log and the journal get only that part.

use smallvec::SmallVec;

use super::effect::{Decoded, Decoder, Effect};

use super::code::SKETCH_ADD;
use super::undo::Undo;
use super::{Entry, Event, Key, MalformedEffect, Value, View, WrongType};
use crate::collections::ByteString;
use crate::collections::hyperloglog::{BadSketch, Sketch};

impl View<'_> {
    /// Overwrites a string from `offset` on, and returns its new length. Zeros fill any gap.
    pub fn set_range(
        &mut self,
        name: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Result<usize, WrongType> {
        /// A longer gap in a new string is not spelled out in the log.
        const MAX_LOGGED_ZEROS: usize = 64;
        let (key, end) = (Key::new(self.db, name), offset + bytes.len());
        let Some(old) = self.reader().string(name)? else {
            let mut string = ByteString::default();
            if offset <= MAX_LOGGED_ZEROS {
                string.patch(end, offset, bytes);
                self.put(name, Value::String(string), None);
                return Ok(end);
            }
            self.put(name, Value::String(string), None);
            self.name_changes(Event::NONE);
            return self.set_range(name, offset, bytes);
        };
        let (old_len, len) = (old.len(), old.len().max(end));
        let (start, old_bytes) = (offset.min(old_len), old.estimate_heap_bytes());
        let overwritten = old.part(start..end.min(old_len)).into();
        self.begin_change(name);
        self.journal.log(Effect::SetRange(offset, bytes));
        (self.journal).keep(false, || Undo::Range(old_len, start, overwritten));
        self.journal.keep(false, || Undo::Edited(key.owned()));
        self.journal.touch(key);
        self.journal.notify_change(key);
        if let Some(Value::String(string)) = self.store.value_mut(key) {
            string.patch(len, offset, bytes);
            self.journal.growth_bytes += string.estimate_heap_bytes() as i64 - old_bytes as i64;
            self.store.note_edit(key);
        }
        Ok(len)
    }

    /// Adds to a HyperLogLog, which is made if it is missing. Returns whether anything has changed.
    pub fn add_to_sketch<'e, E: From<WrongType> + From<BadSketch>>(
        &mut self,
        name: &[u8],
        elements: impl Iterator<Item = &'e [u8]>,
    ) -> Result<bool, E> {
        let (old, mut added) = (self.reader().entry(name), SmallVec::<[_; 4]>::new());
        let mut sketch = match old {
            Some(entry) => Sketch::parse(entry.value.as_string()?)?,
            None => Sketch::default(),
        };
        for element in elements {
            added.extend(sketch.add(element)?.then_some(element));
        }
        let is_new = old.is_none();
        if added.is_empty() && !is_new {
            return Ok(false);
        }
        let entry = Entry::new(
            Value::String(sketch.bytes().into()),
            old.and_then(Entry::expires_at),
        );
        let key = self.begin_change(name);
        if is_new {
            self.journal.log(Effect::Delete);
        }
        self.journal.log(Effect::Other(&|out| {
            out.byte(SKETCH_ADD).number(added.len() as u64);
            added.iter().for_each(|element| _ = out.bytes(element));
        }));
        self.assign(key, entry);
        Ok(true)
    }
}

impl From<BadSketch> for MalformedEffect {
    fn from(_: BadSketch) -> Self {
        Self
    }
}

pub(super) fn replay(
    view: &mut View<'_>,
    name: &[u8],
    code: u8,
    input: &mut Decoder<'_>,
) -> Decoded<()> {
    if code == SKETCH_ADD {
        return view
            .add_to_sketch(name, input.items(Decoder::bytes)?.into_iter())
            .map(drop);
    }
    view.reader().string(name)?.ok_or(MalformedEffect)?;
    view.set_range(name, input.below(i32::MAX as usize)?, input.bytes()?)?;
    Ok(())
}
