//! Reading a block's entries one after another.

use std::ops::Range;

use super::ending::Ending;
use super::tag::Tag;
use super::{Block, Entry, NewEntry, read_order};
use crate::collections::Direction;
use crate::collections::bytes::copy_short;
use crate::collections::member::{MAX_INLINE_BYTES, Member, Shared};

pub struct Entries<'a> {
    block: &'a Block,
    order_bytes: usize,
    orders: &'a [u8],
    tags: std::slice::Iter<'a, u8>,
    records: &'a [u8],
    shared: std::slice::Iter<'a, Shared>,
}

impl Block {
    #[inline]
    pub fn entries(&self, range: Range<usize>) -> Entries<'_> {
        let layout = self.layout();
        Entries {
            block: self,
            order_bytes: layout.order_bytes.into(),
            orders: &self.0.slice[layout.order_at(range.start)..layout.order_at(range.end)],
            tags: self.tags()[range.clone()].iter(),
            records: &self.0.slice[self.records_of(range.clone())],
            shared: self.shared()[self.shared_of(range)].iter(),
        }
    }

    /// Lends each entry in turn, which is quicker than [`Self::entries`] as no member is moved.
    #[inline]
    pub fn visit(
        &self,
        range: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(NewEntry<'_>),
    ) {
        let (prefix, ending) = (self.prefix(), self.layout().ending);
        let is_whole = prefix.is_empty() && ending == Ending::Any;
        let (mut entries, mut text) = (self.entries(range), [0; MAX_INLINE_BYTES]);
        copy_short(&mut text[..prefix.len()], prefix);
        while let Some(mut entry) = entries.next_stored(direction) {
            if let Some(shared) = entry.shared {
                entry.member = shared;
            } else if !is_whole {
                let len = spell(prefix.len(), ending, entry.member, &mut text);
                entry.member = &text[..len];
            }
            visit(entry);
        }
    }

    /// The member that is kept here as `stored`.
    #[inline]
    pub(super) fn restore<'a>(&self, stored: &'a [u8]) -> Member<'a> {
        let (prefix, ending) = (self.prefix(), self.layout().ending);
        if prefix.is_empty() && ending == Ending::Any {
            return stored.into();
        }
        Member::spelled(|text| {
            copy_short(&mut text[..prefix.len()], prefix);
            spell(prefix.len(), ending, stored, text)
        })
    }
}

/// Completes a member whose prefix is in `text`, and returns its length.
#[inline]
fn spell(prefix_bytes: usize, ending: Ending, stored: &[u8], text: &mut [u8]) -> usize {
    let len = prefix_bytes + stored.len();
    if ending == Ending::Any {
        copy_short(&mut text[prefix_bytes..len], stored);
        return len;
    }
    ending.unpack(stored, &mut text[prefix_bytes..len + ending.saved_bytes()]);
    len + ending.saved_bytes()
}

impl<'a> Entries<'a> {
    /// The next entry, with only as much of its member as its record holds.
    #[inline(always)]
    fn next_stored(&mut self, direction: Direction) -> Option<NewEntry<'a>> {
        let take = |column: &mut &'a [u8], bytes: usize| match direction {
            Direction::Rising => column.split_off(..bytes),
            Direction::Falling => column.split_off(column.len().checked_sub(bytes)?..),
        };
        let tag = Tag(*direction.next(&mut self.tags)?);
        let record = take(&mut self.records, tag.record_bytes())?;
        let shared = tag.is_shared().then(|| direction.next(&mut self.shared));
        Some(NewEntry {
            order: read_order(take(&mut self.orders, self.order_bytes)?),
            score: tag.read_score(record),
            member: &record[tag.score_bytes()..],
            shared: shared.flatten(),
        })
    }

    #[inline]
    fn next_entry(&mut self, direction: Direction) -> Option<Entry<'a>> {
        let stored = self.next_stored(direction)?;
        let inline = || self.block.restore(stored.member);
        Some(Entry {
            order: stored.order,
            score: stored.score,
            member: stored.shared.map_or_else(inline, Member::from_shared),
        })
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.next_entry(Direction::Rising)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.tags.size_hint()
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_entry(Direction::Falling)
    }
}
