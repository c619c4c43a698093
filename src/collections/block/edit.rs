//! Changing a block: in place, unless a clone shares it or it outgrows its allocation.

use std::ops::Range;

use triomphe::Arc;

use super::pack::{capacity_for, order_bytes, write_entry};
use super::{Block, Ending, Header, NewEntry, Storage};
use crate::collections::batch::Batch;
use crate::collections::member::{MAX_INLINE_BYTES, Shared};
use crate::collections::sorter::Staging;
use crate::collections::tree::Leaf;

impl Block {
    pub(super) fn reallocate(&mut self, bytes: usize) {
        let header = match Arc::get_mut(&mut self.0) {
            Some(storage) => Header {
                shared: storage.header.shared.take(),
                ..storage.header
            },
            None => self.0.header.clone(),
        };
        *self = match self.0.slice.get(..capacity_for(bytes)) {
            Some(bytes) => Self(Arc::from_header_and_slice(header, bytes)),
            None => {
                let mut larger = Self::allocate(header, bytes);
                larger.unique().slice[..self.0.slice.len()].copy_from_slice(&self.0.slice);
                larger
            }
        };
    }

    /// The storage, unshared and with room for `extra_bytes` more.
    #[inline]
    fn writable(&mut self, extra_bytes: usize) -> &mut Storage {
        let needed = usize::from(self.layout().used_bytes) + extra_bytes;
        if needed > self.0.slice.len() || !self.0.is_unique() {
            self.reallocate(needed);
        }
        self.unique()
    }

    /// Whether the member starts and ends as all here do.
    #[inline]
    fn suits(&self, entry: &NewEntry<'_>) -> bool {
        let (ending, is_inline) = (self.layout().ending, entry.member.len() <= MAX_INLINE_BYTES);
        let suffix = entry.member.strip_prefix(self.prefix());
        suffix.is_some_and(|suffix| ending == Ending::Any || is_inline && ending.fits(suffix))
    }

    pub fn insert(&mut self, index: usize, entry: &NewEntry<'_>) {
        let layout = self.layout();
        if layout.len == 0 || order_bytes(entry.order) > layout.order_bytes || !self.suits(entry) {
            return self.repack_with(index, entry);
        }
        let (order_at, tag_at) = (layout.order_at(index), layout.tag_at(index));
        let (record_at, used) = (self.record_at(index), layout.used_bytes.into());
        let shared_at = self.shared_of(index..index).start;
        let order_bytes = usize::from(layout.order_bytes);
        let tag = layout.tag_for(entry);
        let added = order_bytes + 1 + tag.record_bytes();
        let storage = self.writable(added);
        let bytes = &mut storage.slice;
        bytes.copy_within(record_at..used, record_at + added);
        bytes.copy_within(tag_at..record_at, tag_at + order_bytes + 1);
        bytes.copy_within(order_at..tag_at, order_at + order_bytes);
        storage.header.layout.len += 1;
        storage.header.layout.used_bytes += added as u16;
        write_entry(
            storage,
            storage.header.layout,
            index,
            record_at + order_bytes + 1,
            shared_at,
            entry,
        );
    }

    /// Inserts an entry whose key is not here.
    #[inline]
    pub fn add(&mut self, entry: &NewEntry<'_>) {
        let (Ok(index) | Err(index)) = self.search((entry.order, entry.member));
        self.insert(index, entry);
    }

    /// Removes an entry, and returns its member's own allocation if it had one.
    #[inline]
    pub fn take(&mut self, index: usize) -> Option<Shared> {
        let shared = self.shared_member(index).cloned();
        self.remove(index..index + 1);
        shared
    }

    /// Inserts an entry that lacks what the others have in common.
    #[cold]
    fn repack_with(&mut self, index: usize, entry: &NewEntry<'_>) {
        if self.is_empty() {
            *self = Self::pack(&[*entry]);
            return;
        }
        let mut all = Batch::with_capacity(self.len() + 1);
        all.push_range(self, 0..index);
        all.push(*entry);
        all.push_range(self, index..self.len());
        *self = all.pack_one();
    }

    /// Replaces the entry at `index` with one of the same order and member.
    #[inline]
    pub fn replace(&mut self, index: usize, entry: &NewEntry<'_>) {
        let tag = self.layout().tag_for(entry);
        if tag == self.tag(index) {
            let record_at = self.record_at(index);
            tag.write_score(&mut self.writable(0).slice[record_at..], entry.score);
        } else {
            self.remove(index..index + 1);
            self.insert(index, entry);
        }
    }

    pub fn remove(&mut self, range: Range<usize>) {
        let (layout, Range { start, end }) = (self.layout(), range.clone());
        let (records, shared) = (self.records_of(range.clone()), self.shared_of(range));
        let orders_gone = layout.order_at(end) - layout.order_at(start);
        let columns_gone = orders_gone + (end - start);
        let used = usize::from(layout.used_bytes);
        let left = used - columns_gone - records.len();
        let storage = self.writable(0);
        let bytes = &mut storage.slice;
        bytes.copy_within(
            layout.order_at(end)..layout.tag_at(start),
            layout.order_at(start),
        );
        bytes.copy_within(
            layout.tag_at(end)..records.start,
            layout.tag_at(start) - orders_gone,
        );
        bytes.copy_within(records.end..used, records.start - columns_gone);
        storage.header.layout.len -= (end - start) as u16;
        storage.header.layout.used_bytes = left as u16;
        if let Some(members) = &mut storage.header.shared {
            members.drain(shared);
        }
        // The margin keeps a block that hovers at a class boundary from moving on every change.
        if capacity_for(left + left / 8 + 32) < storage.slice.len() {
            self.reallocate(left);
        }
    }
}
