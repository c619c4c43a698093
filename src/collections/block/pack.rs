//! Making blocks from entries that are in order.

use std::ops::Range;

use triomphe::{Arc, HeaderSlice};

use super::tag::Tag;
use super::{Block, Ending, Header, Layout, NewEntry, OVERHEAD_BYTES, Storage, UNLIKE};
use crate::collections::SMALL_LEN;
use crate::collections::batch::Batch;
use crate::collections::bytes::{common_prefix_len, copy_short};
use crate::collections::member::{MAX_INLINE_BYTES, share_if_long};
use crate::collections::sorter::Staging;
use crate::collections::tree::{Leaf, MAX_LEAF_LOAD};

/// Leaves start short of full, so that the first inserts do not split them all.
pub const FILL: usize = MAX_LEAF_LOAD * 7 / 8;

/// Room for at least `bytes`, after a header as large as a block's.
pub fn allocate_zeroed<H>(header: H, bytes: usize) -> Arc<HeaderSlice<H, [u8]>> {
    /// No leaf comes near this size.
    static ZEROS: [u8; 1 << 15] = [0; 1 << 15];
    Arc::from_header_and_slice(header, &ZEROS[..capacity_for(bytes)])
}

/// Rounds up to the allocator's size class (four for each doubling), whose slack is ours anyway.
#[inline]
pub fn capacity_for(used_bytes: usize) -> usize {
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

/// What some entries have in common, and so how large their block is. It is copied for each
/// entry, which padding would make slow.
#[derive(Clone, Copy, Default)]
struct Plan<'a> {
    prefix: &'a [u8],
    ending: Ending,
    /// The shortest that a member is without that ending.
    start_bytes: u8,
    /// Every order's bits together.
    orders: u64,
    len: u16,
    inline_members: u16,
    /// With nothing omitted from any.
    record_bytes: u16,
}

impl<'a> Plan<'a> {
    #[inline(always)]
    fn with(mut self, entry: &NewEntry<'a>) -> Self {
        let (member, tag) = (entry.member, Tag::new(entry.score, entry.member.len(), 0));
        if self.len == 0 {
            self.prefix = &member[..member.len().min(MAX_INLINE_BYTES)];
            (self.ending, self.start_bytes) = (Ending::of(member), self.prefix.len() as u8);
        } else if !self.prefix.is_empty() {
            self.prefix = &self.prefix[..common_prefix_len(self.prefix, member)];
        }
        if self.ending != Ending::Any {
            if !tag.is_shared() && self.ending.fits(member) {
                self.start_bytes = self
                    .start_bytes
                    .min((member.len() - self.ending.text_bytes()) as u8);
            } else {
                self.ending = Ending::Any;
            }
        }
        self.orders |= entry.order;
        self.len += 1;
        self.inline_members += u16::from(!tag.is_shared());
        self.record_bytes += tag.record_bytes() as u16;
        self
    }

    /// A prefix that reaches into the ending is cut short for it, unless it saves more.
    #[inline(always)]
    fn omitted(self) -> (&'a [u8], Ending) {
        if self.ending != Ending::Any {
            let prefix = &self.prefix[..self.prefix.len().min(self.start_bytes.into())];
            if prefix.len() + self.ending.saved_bytes() > self.prefix.len() {
                return (prefix, self.ending);
            }
        }
        (self.prefix, Ending::Any)
    }

    #[inline(always)]
    fn used_bytes(self) -> usize {
        let (prefix, ending) = self.omitted();
        let columns = usize::from(self.len) * (usize::from(order_bytes(self.orders)) + 1);
        let omitted = usize::from(self.inline_members) * (prefix.len() + ending.saved_bytes());
        prefix.len() + columns + usize::from(self.record_bytes) - omitted
    }

    fn pack(self, entries: &[NewEntry<'_>]) -> Block {
        let (prefix, ending) = self.omitted();
        let mut layout = Layout {
            len: self.len,
            used_bytes: self.used_bytes() as u16,
            prefix_bytes: prefix.len() as u8,
            order_bytes: order_bytes(self.orders),
            record_bytes: UNLIKE,
            ending,
        };
        if let Some(first) = entries.first() {
            layout.record_bytes = layout.tag_for(first).record_bytes() as u8;
        }
        let header = Header {
            layout,
            shared: None,
        };
        let mut block = Block::allocate(header, self.used_bytes());
        let storage = block.unique();
        copy_short(&mut storage.slice[..prefix.len()], prefix);
        let (mut record_at, mut shared_at) = (layout.records_at(), 0);
        for (index, entry) in entries.iter().enumerate() {
            let tag = write_entry(storage, layout, index, record_at, shared_at, entry);
            record_at += tag.record_bytes();
            shared_at += usize::from(tag.is_shared());
        }
        block
    }
}

/// Fills the places made for an entry.
#[inline(always)]
pub(super) fn write_entry(
    Storage {
        header,
        slice: bytes,
    }: &mut Storage,
    layout: Layout,
    index: usize,
    record_at: usize,
    shared_at: usize,
    entry: &NewEntry<'_>,
) -> Tag {
    let (tag, order) = (layout.tag_for(entry), entry.order.to_le_bytes());
    match layout.order_bytes {
        4 => bytes[layout.order_at(index)..][..4].copy_from_slice(&order[4..]),
        _ => bytes[layout.order_at(index)..][..8].copy_from_slice(&order),
    }
    bytes[layout.tag_at(index)] = tag.0;
    let record = &mut bytes[record_at..][..tag.record_bytes()];
    tag.write_score(record, entry.score);
    if !tag.is_shared() {
        let suffix = &entry.member[layout.prefix_bytes.into()..];
        match layout.ending {
            Ending::Any => copy_short(&mut record[tag.score_bytes()..], suffix),
            ending => ending.pack(suffix, &mut record[tag.score_bytes()..]),
        }
    } else if let Some(shared) = entry
        .shared
        .cloned()
        .or_else(|| share_if_long(entry.member))
    {
        let members = header.shared.get_or_insert_default();
        if members.len() == members.capacity() {
            // Doubling would cost each member some ten bytes.
            members.reserve_exact(2 + members.len() / 8);
        }
        members.insert(shared_at, shared);
    }
    if layout.record_bytes != tag.record_bytes() as u8 {
        header.layout.record_bytes = UNLIKE;
    }
    tag
}

impl Default for Block {
    fn default() -> Self {
        Self::pack(&[])
    }
}

impl Block {
    pub(super) fn allocate(header: Header, bytes: usize) -> Self {
        Self(allocate_zeroed(header, bytes))
    }

    #[inline]
    pub(super) fn unique(&mut self) -> &mut Storage {
        Arc::get_mut(&mut self.0).expect("the block was just allocated or checked")
    }

    pub fn pack(entries: &[NewEntry<'_>]) -> Self {
        entries
            .iter()
            .fold(Plan::default(), Plan::with)
            .pack(entries)
    }

    /// Whether these entries alone would have narrower orders, an ending in common, or a prefix
    /// that is longer by enough to pay for the repacking.
    fn would_shrink(&self, mut range: Range<usize>) -> bool {
        let is_narrow = |index| order_bytes(self.order(index)) == 4;
        let has_ending =
            |index| !self.tag(index).is_shared() && Ending::of(self.suffix(index)) != Ending::Any;
        let next_bytes = |index| self.suffix(index).first_chunk::<2>();
        let first = next_bytes(range.start).filter(|_| self.prefix().len() < MAX_INLINE_BYTES);
        (self.layout().order_bytes == 8 && range.clone().all(is_narrow))
            || range.clone().all(has_ending)
            || (first.is_some() && range.all(|index| next_bytes(index) == first))
    }

    /// A block of just these entries, of which there must be some.
    pub fn part(&self, range: Range<usize>) -> Self {
        if self.would_shrink(range.clone()) {
            let mut part = Batch::with_capacity(range.len());
            part.push_range(self, range);
            return part.pack_one();
        }
        Self::from_stretches(&[(self, range)])
    }

    /// The entries of this block and then those of `next`.
    pub(super) fn joined(&self, next: &Self) -> Self {
        let form = |block: &Self| (block.layout().order_bytes, block.layout().ending);
        if form(self) == form(next) && self.prefix() == next.prefix() {
            return Self::from_stretches(&[(self, 0..self.len()), (next, 0..next.len())]);
        }
        let mut both = Batch::with_capacity(self.len() + next.len());
        both.absorb(self);
        both.absorb(next);
        both.pack_one()
    }

    /// Copies entries as they are stored, from blocks that store them in the same way.
    fn from_stretches<const N: usize>(stretches: &[(&Self, Range<usize>); N]) -> Self {
        let (first, mut shared) = (stretches[0].0, Vec::new());
        let mut layout = Layout {
            len: 0,
            used_bytes: first.prefix().len() as u16,
            ..first.layout()
        };
        let columns = stretches.each_ref().map(|(block, range)| {
            let (own, bytes) = (block.layout(), &block.0.slice);
            let columns = [
                &bytes[own.order_at(range.start)..own.order_at(range.end)],
                &block.tags()[range.clone()],
                &bytes[block.records_of(range.clone())],
            ];
            layout.len += range.len() as u16;
            layout.used_bytes += columns
                .iter()
                .map(|column| column.len() as u16)
                .sum::<u16>();
            if own.record_bytes != layout.record_bytes {
                layout.record_bytes = UNLIKE;
            }
            shared.extend_from_slice(&block.shared()[block.shared_of(range.clone())]);
            columns
        });
        let shared = (!shared.is_empty()).then(|| Box::new(shared));
        let mut block = Self::allocate(Header { layout, shared }, layout.used_bytes.into());
        let (bytes, mut at) = (&mut block.unique().slice, 0);
        let in_order = (0..3).flat_map(|column| columns.iter().map(move |own| own[column]));
        for piece in std::iter::once(first.prefix()).chain(in_order) {
            bytes[at..at + piece.len()].copy_from_slice(piece);
            at += piece.len();
        }
        block
    }

    /// Leaves for these entries, none of them empty.
    pub fn pack_leaves<'a>(entries: impl Iterator<Item = NewEntry<'a>>) -> Vec<Self> {
        let mut pending = Vec::with_capacity(SMALL_LEN);
        let (mut leaves, mut plan) = (Vec::new(), Plan::default());
        for entry in entries {
            let mut larger = plan.with(&entry);
            if load(larger.len.into(), larger.used_bytes()) > FILL {
                leaves.push(plan.pack(&pending));
                pending.clear();
                larger = Plan::default().with(&entry);
            }
            pending.push(entry);
            plan = larger;
        }
        if !pending.is_empty() {
            leaves.push(plan.pack(&pending));
        }
        leaves
    }
}
