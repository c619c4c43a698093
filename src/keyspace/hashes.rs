//! Changes to a hash: how they are made, logged, replayed and taken back.

use super::code::FIELD_DEADLINE;
use super::effect::code::{FIELD_REMOVE, FIELD_SET};
use super::effect::{Decoded, Decoder, Effect, MAX_MEMBER_DEADLINE};
use super::undo::{OldField, Undo};
use super::{Editor, Kind, MalformedEffect, Name, Value, WrongType};
use crate::collections::{Hash, Score, Slot};

/// What a field and its value take beside their bytes.
const FIELD_OVERHEAD_BYTES: usize = 4;

impl Editor<'_> {
    #[inline]
    pub fn hash(&self) -> Result<&Hash, WrongType> {
        self.value.as_hash()
    }

    /// Finds a field, and notes that it is to have `new` for its value. Returns its slot and
    /// whether it is there, or `None` if nothing is to change.
    #[inline]
    fn note_field(&mut self, field: &[u8], new: Option<&[u8]>) -> Option<(Slot, bool)> {
        let hash = self.value.as_hash().ok()?;
        let (slot, old) = hash.locate(field);
        let old = old.as_deref();
        old.or(new)?;
        self.journal.changes += 1;
        if !self.is_new_key {
            let bytes = |value: Option<&[u8]>| {
                value.map_or(0, |value| field.len() + value.len() + FIELD_OVERHEAD_BYTES)
            };
            self.journal.growth_bytes += bytes(new) as i64 - bytes(old) as i64;
            if Undo::wants_version(1, bytes(old)) || old.is_none() && hash.would_change_form(field)
            {
                self.journal.keep_version(self.value);
            } else {
                self.journal.keep(false, || {
                    Undo::Field(OldField {
                        field: field.into(),
                        value: old.map(Name::from),
                        position: slot.position() as u32,
                    })
                });
            }
        }
        Some((slot, old.is_some()))
    }

    /// Takes a field's deadline away, as the effect that follows implies.
    #[inline]
    fn drop_deadline(&mut self, field: &[u8]) {
        if self.value.deadline(field).is_some() {
            self.note(field, Some(Score::default()), -1);
            self.value.set_deadline(field, None);
        }
    }

    /// As [`Self::set_field`], but the field keeps its deadline.
    pub fn update_field(&mut self, field: &[u8], value: &[u8]) {
        let deadline = self.value.deadline(field);
        self.set_field(field, value);
        self.set_deadline(field, deadline);
    }

    /// Returns whether the field is new. It loses any deadline.
    #[inline]
    pub fn set_field(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.drop_deadline(field);
        let (Some((slot, was_there)), Value::Hash(hash)) = (
            self.note_field(field, Some(value)),
            self.value.parts_mut().0,
        ) else {
            return false;
        };
        hash.put(slot, field, value);
        self.log(Effect::SetField(field, value));
        !was_there
    }

    /// Returns whether the field was there.
    pub fn remove_field(&mut self, field: &[u8]) -> bool {
        self.drop_deadline(field);
        let (Some((slot, _)), Value::Hash(hash)) =
            (self.note_field(field, None), self.value.parts_mut().0)
        else {
            return false;
        };
        hash.remove(slot);
        self.log(Effect::Remove(Kind::Hash, field));
        true
    }
}

pub(super) fn replay(editor: &mut Editor<'_>, code: u8, input: &mut Decoder<'_>) -> Decoded<()> {
    match code {
        FIELD_SET => _ = editor.set_field(input.bytes()?, input.bytes()?),
        FIELD_REMOVE => _ = editor.remove_field(input.bytes()?),
        FIELD_DEADLINE => editor.set_deadline(input.bytes()?, input.time(MAX_MEMBER_DEADLINE)?),
        _ => return Err(MalformedEffect),
    }
    Ok(())
}
