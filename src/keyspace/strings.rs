//! Changing part of a string. The log and the journal get only that part.

use super::effect::Effect;

use super::undo::Undo;
use super::{Key, Value, View, WrongType};
use crate::collections::ByteString;

impl View<'_> {
    /// Overwrites a string from `offset` on, and returns its new length. Zeros fill any gap.
    pub fn set_range(
        &mut self,
        name: &[u8],
        offset: usize,
        bytes: &[u8],
    ) -> Result<usize, WrongType> {
        let (key, end) = (Key::new(self.db, name), offset + bytes.len());
        let Some(old) = self.reader().string(name)? else {
            let mut string = ByteString::default();
            string.patch(end, offset, bytes);
            self.put(name, Value::String(string), None);
            return Ok(end);
        };
        let (old_len, len) = (old.len(), old.len().max(end));
        let start = offset.min(old_len);
        let overwritten = old.part(start..end.min(old_len)).into();
        self.begin_change(name);
        (self.journal).keep(false, || Undo::Range(old_len, start, overwritten));
        self.journal.keep(false, || Undo::Edited(key.owned()));
        self.journal.growth_bytes += (len - old_len) as i64;
        self.journal.touch(key);
        if let Some(Value::String(string)) = self.store.value_mut(key) {
            string.patch(len, offset, bytes);
            // With the zeros, so that a replay allocates no more than the log holds.
            (self.journal).log(Effect::SetRange(string, start..end));
            self.store.note_edit(key);
        }
        Ok(len)
    }
}
