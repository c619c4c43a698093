//! Making blocks from entries that are in order.

use std::ops::Range;

use triomphe::Arc;

use super::tag::Tag;
use super::{Block, Entry, Header, Layout, NewEntry, OVERHEAD_BYTES, Storage};
use crate::collections::SMALL_LEN;
use crate::collections::member::{Candidate, MAX_INLINE_BYTES, share_if_long};
use crate::collections::tree::{Leaf, MAX_LEAF_LOAD};

/// Blocks are allocated as copies of a prefix of this; no block comes near its size.
static ZEROS: [u8; 1 << 15] = [0; 1 << 15];

/// Rounds up to the allocator's size class (four for each doubling), whose slack is ours anyway.
#[inline]
pub(super) fn capacity_for(used_bytes: usize) -> usize {
    let total = used_bytes + OVERHEAD_BYTES;
    let step = (total.next_power_of_two() / 8).max(16);
    ((total + step - 1) & !(step - 1)) - OVERHEAD_BYTES
}

/// The count of entries is bounded too, since one that breaks the prefix makes them all longer.
#[inline]
pub(super) fn load(len: usize, used_bytes: usize) -> usize {
    (used_bytes + OVERHEAD_BYTES).max(len * (MAX_LEAF_LOAD / SMALL_LEN))
}

#[inline]
pub(super) fn order_bytes(order: u64) -> u8 {
    if order as u32 == 0 { 4 } else { 8 }
}

/// What some entries have in common, and so how large their block is.
#[derive(Clone, Copy, Default)]
struct Plan<'a> {
    prefix: &'a [u8],
    order_bytes: u8,
    len: usize,
    inline_members: usize,
    /// With the prefix still in each.
    record_bytes: usize,
}

impl<'a> Plan<'a> {
    #[inline]
    fn with(mut self, entry: &NewEntry<'a>) -> Self {
        if self.len == 0 {
            self.prefix = &entry.member[..entry.member.len().min(MAX_INLINE_BYTES)];
        } else if !self.prefix.is_empty() && !entry.member.starts_with(self.prefix) {
            let pairs = self.prefix.iter().zip(entry.member);
            self.prefix = &self.prefix[..pairs.take_while(|(a, b)| a == b).count()];
        }
        let tag = Tag::new(entry.score, entry.member.len(), 0);
        self.order_bytes = self.order_bytes.max(order_bytes(entry.order));
        self.len += 1;
        self.inline_members += usize::from(!tag.is_shared());
        self.record_bytes += tag.record_bytes();
        self
    }

    #[inline]
    fn used_bytes(self) -> usize {
        let columns = self.len * (usize::from(self.order_bytes) + 1);
        self.prefix.len() + columns + self.record_bytes - self.inline_members * self.prefix.len()
    }

    fn pack(self, entries: &[NewEntry<'_>]) -> Block {
        let first_tag = entries
            .first()
            .map(|entry| Tag::new(entry.score, entry.member.len(), self.prefix.len()));
        let layout = Layout {
            len: self.len as u16,
            used_bytes: self.used_bytes() as u16,
            prefix_bytes: self.prefix.len() as u8,
            order_bytes: self.order_bytes.max(4),
            record_bytes: first_tag.map(|tag| tag.record_bytes() as u8),
        };
        let header = Header {
            layout,
            shared: None,
        };
        let mut block = Block::allocate(header, self.used_bytes());
        let storage = block.unique();
        storage.slice[..self.prefix.len()].copy_from_slice(self.prefix);
        let (mut record_at, mut shared_at) = (layout.records_at(), 0);
        for (index, entry) in entries.iter().enumerate() {
            let tag = write_entry(storage, index, record_at, shared_at, entry);
            record_at += tag.record_bytes();
            shared_at += usize::from(tag.is_shared());
        }
        block
    }
}

/// Fills the places made for an entry.
#[inline]
pub(super) fn write_entry(
    Storage {
        header,
        slice: bytes,
    }: &mut Storage,
    index: usize,
    record_at: usize,
    shared_at: usize,
    entry: &NewEntry<'_>,
) -> Tag {
    let (layout, order) = (header.layout, entry.order.to_le_bytes());
    let tag = Tag::new(entry.score, entry.member.len(), layout.prefix_bytes.into());
    match layout.order_bytes {
        4 => bytes[layout.order_at(index)..][..4].copy_from_slice(&order[4..]),
        _ => bytes[layout.order_at(index)..][..8].copy_from_slice(&order),
    }
    bytes[layout.tag_at(index)] = tag.0;
    let record = &mut bytes[record_at..][..tag.record_bytes()];
    tag.write_score(record, entry.score);
    if !tag.is_shared() {
        record[tag.score_bytes()..].copy_from_slice(&entry.member[layout.prefix_bytes.into()..]);
    } else if let Some(shared) = entry
        .shared
        .cloned()
        .or_else(|| share_if_long(entry.member))
    {
        header
            .shared
            .get_or_insert_default()
            .insert(shared_at, shared);
    }
    if layout.record_bytes != Some(tag.record_bytes() as u8) {
        header.layout.record_bytes = None;
    }
    tag
}

impl Entry<'_> {
    #[inline]
    pub fn as_new(&self) -> NewEntry<'_> {
        NewEntry {
            order: self.order,
            score: self.score,
            member: &self.member,
            shared: self.member.shared(),
        }
    }
}

impl Default for Block {
    fn default() -> Self {
        Self::pack(&[])
    }
}

impl Block {
    pub(super) fn allocate(header: Header, bytes: usize) -> Self {
        let zeros = &ZEROS[..capacity_for(bytes)];
        Self(Arc::from_header_and_slice(header, zeros))
    }

    #[inline]
    pub(super) fn unique(&mut self) -> &mut Storage {
        Arc::get_mut(&mut self.0).expect("the block was just allocated or checked")
    }

    pub(super) fn pack(entries: &[NewEntry<'_>]) -> Self {
        entries
            .iter()
            .fold(Plan::default(), Plan::with)
            .pack(entries)
    }

    pub(super) fn repack<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Self {
        let entries: Vec<_> = entries.collect();
        Self::pack(&entries.iter().map(Entry::as_new).collect::<Vec<_>>())
    }

    /// Whether these entries alone would have narrower orders, or a prefix that is longer by
    /// enough to pay for the repacking.
    fn would_shrink(&self, mut range: Range<usize>) -> bool {
        let is_narrow = |index| order_bytes(self.order(index)) == 4;
        let next_bytes = |index| self.suffix(index).first_chunk::<2>();
        let first = next_bytes(range.start).filter(|_| self.prefix().len() < MAX_INLINE_BYTES);
        (self.layout().order_bytes == 8 && range.clone().all(is_narrow))
            || (first.is_some() && range.all(|index| next_bytes(index) == first))
    }

    /// A block of just these entries, of which there must be some.
    pub(super) fn part(&self, range: Range<usize>) -> Self {
        if self.would_shrink(range.clone()) {
            return Self::repack(self.entries(range));
        }
        let (whole, bytes) = (self.layout(), &self.0.slice);
        let columns = [
            self.prefix(),
            &bytes[whole.order_at(range.start)..whole.order_at(range.end)],
            &self.tags()[range.clone()],
            &bytes[self.records_of(range.clone())],
        ];
        let used_bytes = columns.iter().map(|column| column.len()).sum();
        let shared = &self.shared()[self.shared_of(range.clone())];
        let header = Header {
            layout: Layout {
                len: range.len() as u16,
                used_bytes: used_bytes as u16,
                ..whole
            },
            shared: (!shared.is_empty()).then(|| Box::new(shared.to_vec())),
        };
        let mut part = Self::allocate(header, used_bytes);
        let (bytes, mut at) = (&mut part.unique().slice, 0);
        for column in columns {
            bytes[at..at + column.len()].copy_from_slice(column);
            at += column.len();
        }
        part
    }

    /// The leaves of a tree of these entries.
    pub fn pack_leaves<'a>(entries: impl ExactSizeIterator<Item = NewEntry<'a>>) -> Vec<Self> {
        /// Leaves start short of full, so that the first inserts do not split them all.
        const FILL: usize = MAX_LEAF_LOAD * 7 / 8;
        let is_one_leaf = entries.len() <= SMALL_LEN;
        let mut pending = Vec::with_capacity(entries.len().min(SMALL_LEN));
        let (mut leaves, mut plan) = (Vec::new(), Plan::default());
        for entry in entries {
            let mut larger = plan.with(&entry);
            if !is_one_leaf && load(larger.len, larger.used_bytes()) > FILL {
                leaves.push(plan.pack(&pending));
                pending.clear();
                larger = Plan::default().with(&entry);
            }
            pending.push(entry);
            plan = larger;
        }
        leaves.push(plan.pack(&pending));
        leaves
    }
}
