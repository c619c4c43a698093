//! Changes to a list: how they are made, logged, replayed and taken back.

use std::ops::Range;

use super::effect::code::{LIST_INSERT, LIST_POP, LIST_PUSH, LIST_REMOVE, LIST_SET};
use super::effect::{Decoded, Decoder, Effect};
use super::undo::{OldElement, Undo};
use super::{Editor, MalformedEffect, Value, WrongType};
use crate::collections::{List, SMALL_LEN, Side};

/// What an element takes beside its bytes.
const ELEMENT_OVERHEAD_BYTES: usize = 2;

impl Editor<'_> {
    #[inline]
    pub fn list(&self) -> Result<&List, WrongType> {
        self.value.as_list()
    }

    #[inline]
    fn list_len(&self) -> usize {
        self.list().map_or(0, List::len)
    }

    #[inline]
    fn insert_element(&mut self, index: usize, element: &[u8]) {
        if let Value::List(list) = self.value {
            list.insert(index, element);
            self.journal.changes += 1;
            if !self.is_new_key {
                self.journal.growth_bytes += (element.len() + ELEMENT_OVERHEAD_BYTES) as i64;
                self.journal
                    .keep(false, || Undo::Element(OldElement::Inserted(index)));
            }
        }
    }

    /// Removes ranges that come highest first, and have about `bytes` in all.
    #[inline]
    fn remove_elements(
        &mut self,
        ranges: impl Iterator<Item = Range<usize>> + Clone,
        bytes: usize,
    ) {
        let count: usize = ranges.clone().map(|range| range.len()).sum();
        let bytes = bytes + count * ELEMENT_OVERHEAD_BYTES;
        let keeps_version = Undo::wants_version(count, bytes);
        self.journal.changes += count as u64;
        if !self.is_new_key {
            self.journal.growth_bytes -= bytes as i64;
            if keeps_version {
                self.journal.keep_version(self.value);
            }
        }
        let Value::List(list) = self.value else {
            return;
        };
        for range in ranges {
            if self.journal.is_undoable && !keeps_version && !self.is_new_key {
                let old = |element: &[u8]| OldElement::Removed(range.start, element.into());
                match range.len() {
                    1 => (self.journal.undo).push(Undo::Element(old(&list.at(range.start)))),
                    _ => (self.journal.undo)
                        .extend(list.range(range.clone()).map(|it| Undo::Element(old(&it)))),
                }
            }
            list.remove(range);
        }
    }

    #[inline]
    pub fn push(&mut self, side: Side, element: &[u8]) {
        self.log(Effect::Push(side, element));
        self.insert_element(side.span(0, self.list_len()).start, element);
    }

    /// Removes up to `count` elements from one side.
    #[inline]
    pub fn pop(&mut self, side: Side, count: usize) {
        let range = side.span(count, self.list_len());
        let bytes = match self.list() {
            Ok(list) if range.len() > SMALL_LEN => {
                list.estimate_heap_bytes() / list.len() * range.len()
            }
            Ok(list) if range.len() > 1 => list.bytes_in(range.clone()),
            Ok(list) if !range.is_empty() => list.at(range.start).len(),
            Ok(_) | Err(WrongType) => return,
        };
        self.log(Effect::Pop(side, range.len()));
        self.remove_elements(std::iter::once(range), bytes);
    }

    /// Replaces the element at an index within the list.
    pub fn set_element(&mut self, index: usize, element: &[u8]) {
        let bytes = self.list().map_or(0, |list| list.at(index).len());
        self.log(Effect::SetElement(index, element));
        self.remove_elements(std::iter::once(index..index + 1), bytes);
        self.insert_element(index, element);
        self.journal.changes -= 1;
    }

    /// Inserts at one side of `pivot`, which is first found at `index`.
    pub fn insert_beside(&mut self, index: usize, pivot: &[u8], side: Side, element: &[u8]) {
        self.log(Effect::Insert {
            index,
            pivot,
            side,
            element,
        });
        self.insert_element(index + usize::from(side == Side::Right), element);
    }

    /// Removes the first few elements from `side` that equal `element`, which are at `found`.
    pub fn remove_found(&mut self, element: &[u8], side: Side, mut found: Vec<usize>) {
        if side == Side::Left {
            found.reverse();
        }
        if !found.is_empty() {
            self.log(Effect::RemoveElements(side, found.len(), element));
            let runs = found.chunk_by(|&higher, &lower| higher == lower + 1);
            let ranges = runs.map(|run| run[run.len() - 1]..run[0] + 1);
            self.remove_elements(ranges, found.len() * element.len());
        }
    }
}

pub(super) fn replay(editor: &mut Editor<'_>, code: u8, input: &mut Decoder<'_>) -> Decoded<()> {
    let len = editor.list_len();
    match code {
        LIST_PUSH => editor.push(input.side()?, input.bytes()?),
        LIST_POP => editor.pop(input.side()?, input.below(len + 1)?),
        LIST_SET => editor.set_element(input.below(len)?, input.bytes()?),
        LIST_INSERT => {
            let (index, pivot) = (input.below(len)?, input.bytes()?);
            editor.insert_beside(index, pivot, input.side()?, input.bytes()?);
        }
        LIST_REMOVE => {
            let (side, count, element) = (input.side()?, input.below(len + 1)?, input.bytes()?);
            let is_free = |_, _| Decoded::Ok(());
            let found = editor.list()?.find(element, (side, len), count, is_free)?;
            editor.remove_found(element, side, found);
        }
        _ => return Err(MalformedEffect),
    }
    Ok(())
}
