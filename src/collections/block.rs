//! A leaf: sorted entries packed into one reference-counted allocation.
//!
//! ```text
//! | order × n | tag × n | record × n | spare |
//! ```
//!
//! `order` is what the tree sorts by, a score or a hash. A record is the member's bytes, after
//! its score if the format has one. A tag is the record's size and two flags. Long members live
//! beside the block, in entry order, and leave no bytes in their record.

use std::marker::PhantomData;
use std::ops::Range;

use triomphe::{Arc, HeaderSlice};

use super::member::{MAX_INLINE_BYTES, Member, Shared};
use super::prefetch;
use super::tree::{Key, Leaf, MAX_LEAF_LOAD, Tree};

/// What the entries of a block hold.
pub trait Format: Clone {
    const ORDER_BYTES: usize;
    const HAS_SCORE: bool;
}

/// Members in score order.
#[derive(Clone)]
pub struct ByScore;
/// Members in hash order.
#[derive(Clone)]
pub struct ByHash;
/// Members in hash order, each with its score.
#[derive(Clone)]
pub struct ByHashWithScore;

impl Format for ByScore {
    const ORDER_BYTES: usize = 8;
    const HAS_SCORE: bool = false;
}
impl Format for ByHash {
    const ORDER_BYTES: usize = 4;
    const HAS_SCORE: bool = false;
}
impl Format for ByHashWithScore {
    const ORDER_BYTES: usize = 4;
    const HAS_SCORE: bool = true;
}

const SIZE_MASK: u8 = 0x3f;
/// The score is an `f64` and not an `i32`.
const WIDE_SCORE: u8 = 0x40;
const SHARED_MEMBER: u8 = 0x80;
const _: () = assert!(MAX_INLINE_BYTES + 8 <= SIZE_MASK as usize);

/// The reference count and the header.
const OVERHEAD_BYTES: usize = 8 + size_of::<Header>();
/// Blocks are allocated as copies of a prefix of this; no block comes near its size.
static ZEROS: [u8; 1 << 15] = [0; 1 << 15];

#[derive(Clone, Default)]
struct Header {
    len: u16,
    used_bytes: u16,
    #[expect(
        clippy::box_collection,
        reason = "most blocks have none, and pay one word"
    )]
    shared: Option<Box<Vec<Shared>>>,
}

type Storage = HeaderSlice<Header, [u8]>;

#[derive(Clone)]
pub struct Block<F>(Arc<Storage>, PhantomData<F>);

/// An entry to be packed. `score` counts only in formats that have one.
#[derive(Clone)]
pub struct NewEntry<'a> {
    pub order: u64,
    pub score: f64,
    pub member: Member<'a>,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub order: u64,
    pub score: f64,
    pub member: &'a [u8],
}

impl NewEntry<'_> {
    #[inline]
    pub fn key(&self) -> Key<'_> {
        (self.order, self.member.bytes())
    }

    #[inline]
    fn tag<F: Format>(&self) -> u8 {
        let member = match self.member {
            Member::Inline(bytes) => bytes.len() as u8,
            Member::Shared(_) => SHARED_MEMBER,
        };
        member + score_tag::<F>(self.score)
    }

    #[inline]
    fn packed_bytes<F: Format>(&self) -> usize {
        F::ORDER_BYTES + 1 + record_bytes(self.tag::<F>())
    }
}

#[inline]
fn score_tag<F: Format>(score: f64) -> u8 {
    match F::HAS_SCORE {
        false => 0,
        true if f64::from(score as i32) == score => 4,
        true => WIDE_SCORE + 8,
    }
}

#[inline]
fn record_bytes(tag: u8) -> usize {
    usize::from(tag & SIZE_MASK)
}

#[inline]
fn score_bytes<F: Format>(tag: u8) -> usize {
    match F::HAS_SCORE {
        false => 0,
        true if tag & WIDE_SCORE == 0 => 4,
        true => 8,
    }
}

#[inline]
fn write_score<F: Format>(record: &mut [u8], tag: u8, score: f64) {
    match score_bytes::<F>(tag) {
        4 => record[..4].copy_from_slice(&(score as i32).to_le_bytes()),
        8 => record[..8].copy_from_slice(&score.to_le_bytes()),
        _ => {}
    }
}

#[inline]
fn array_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[at..at + N]);
    array
}

/// The bytes of the records with these tags, summed a word at a time.
#[inline]
fn total_record_bytes(tags: &[u8]) -> usize {
    const LOW_BYTES: u64 = 0x003f_003f_003f_003f;
    let (words, rest) = tags.as_chunks::<8>();
    let lanes = words.iter().map(|word| u64::from_le_bytes(*word));
    let lanes: u64 = lanes
        .map(|word| (word & LOW_BYTES) + (word >> 8 & LOW_BYTES))
        .sum();
    let rest: usize = rest.iter().map(|&tag| record_bytes(tag)).sum();
    (lanes.wrapping_mul(0x0001_0001_0001_0001) >> 48) as usize + rest
}

fn count_shared(tags: &[u8]) -> usize {
    tags.iter().filter(|&&tag| tag & SHARED_MEMBER != 0).count()
}

/// Rounds up to the allocator's size class (four for each doubling), whose slack is ours anyway.
#[inline]
fn capacity_for(used_bytes: usize) -> usize {
    let total = used_bytes + OVERHEAD_BYTES;
    let step = (total.next_power_of_two() / 8).max(16);
    total.next_multiple_of(step) - OVERHEAD_BYTES
}

impl<F: Format> Default for Block<F> {
    fn default() -> Self {
        Self::pack(&[])
    }
}

impl<F: Format> Block<F> {
    fn allocate(header: Header, bytes: usize) -> Self {
        let storage = Arc::from_header_and_slice(header, &ZEROS[..capacity_for(bytes)]);
        Self(storage, PhantomData)
    }

    /// Packs entries that are in order.
    pub fn pack(entries: &[NewEntry<'_>]) -> Self {
        let used_bytes = entries.iter().map(NewEntry::packed_bytes::<F>).sum();
        let header = Header {
            len: entries.len() as u16,
            used_bytes: used_bytes as u16,
            shared: None,
        };
        let mut block = Self::allocate(header, used_bytes);
        let storage = block.unique();
        let mut record_at = entries.len() * (F::ORDER_BYTES + 1);
        for (index, entry) in entries.iter().enumerate() {
            record_at += Self::write_entry(storage, index, record_at, entry);
        }
        block
    }

    /// Fills the places made for an entry, and returns the size of its record.
    #[inline]
    fn write_entry(
        storage: &mut Storage,
        index: usize,
        record_at: usize,
        entry: &NewEntry<'_>,
    ) -> usize {
        let tag = entry.tag::<F>();
        let tags_at = usize::from(storage.header.len) * F::ORDER_BYTES;
        let bytes = &mut storage.slice;
        bytes[index * F::ORDER_BYTES..][..F::ORDER_BYTES]
            .copy_from_slice(&entry.order.to_le_bytes()[..F::ORDER_BYTES]);
        bytes[tags_at + index] = tag;
        let record = &mut bytes[record_at..][..record_bytes(tag)];
        write_score::<F>(record, tag, entry.score);
        match &entry.member {
            Member::Inline(member) => record[score_bytes::<F>(tag)..].copy_from_slice(member),
            Member::Shared(member) => {
                let position = count_shared(&bytes[tags_at..tags_at + index]);
                let shared = storage.header.shared.get_or_insert_default();
                shared.insert(position, member.clone());
            }
        }
        record_bytes(tag)
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        usize::from(self.0.header.used_bytes)
    }

    #[inline]
    fn tags(&self) -> &[u8] {
        &self.0.slice[self.len() * F::ORDER_BYTES..][..self.len()]
    }

    #[inline]
    fn shared(&self) -> &[Shared] {
        self.0.header.shared.as_deref().map_or(&[], Vec::as_slice)
    }

    #[inline]
    fn order(&self, index: usize) -> u64 {
        match F::ORDER_BYTES {
            4 => u32::from_le_bytes(array_at(&self.0.slice, index * 4)).into(),
            _ => u64::from_le_bytes(array_at(&self.0.slice, index * 8)),
        }
    }

    #[inline]
    fn record_at(&self, index: usize) -> usize {
        self.len() * (F::ORDER_BYTES + 1) + total_record_bytes(&self.tags()[..index])
    }

    #[inline]
    fn shared_before(&self, index: usize) -> usize {
        match self.0.header.shared {
            None => 0,
            Some(_) => count_shared(&self.tags()[..index]),
        }
    }

    #[inline]
    fn decode(&self, index: usize, record_at: usize, shared_before: usize) -> Entry<'_> {
        let tag = self.tags()[index];
        let record = &self.0.slice[record_at..][..record_bytes(tag)];
        let score = match score_bytes::<F>(tag) {
            4 => i32::from_le_bytes(array_at(record, 0)).into(),
            8 => f64::from_le_bytes(array_at(record, 0)),
            _ => 0.0,
        };
        let member = match tag & SHARED_MEMBER {
            0 => &record[score_bytes::<F>(tag)..],
            _ => &self.shared()[shared_before].slice,
        };
        Entry {
            order: self.order(index),
            score,
            member,
        }
    }

    #[inline]
    pub fn entry(&self, index: usize) -> Entry<'_> {
        self.decode(index, self.record_at(index), self.shared_before(index))
    }

    #[inline]
    pub fn entries(&self, range: Range<usize>) -> Entries<'_, F> {
        Entries {
            block: self,
            records: self.record_at(range.start)..self.record_at(range.end),
            shared: self.shared_before(range.start)..self.shared_before(range.end),
            range,
        }
    }

    /// The entries in `range`, ready for another block, with their long members still shared.
    pub fn repack(&self, range: Range<usize>) -> impl Iterator<Item = NewEntry<'_>> {
        let mut shared = self.shared()[self.shared_before(range.start)..].iter();
        self.entries(range).map(move |entry| {
            let long = (entry.member.len() > MAX_INLINE_BYTES)
                .then(|| shared.next())
                .flatten();
            let member = long.map_or(Member::Inline(entry.member), |long| {
                Member::Shared(long.clone())
            });
            NewEntry {
                order: entry.order,
                score: entry.score,
                member,
            }
        })
    }

    /// The allocation of the member at `index`, if it has its own.
    #[inline]
    pub fn shared_member(&self, index: usize) -> Option<Shared> {
        (self.tags()[index] & SHARED_MEMBER != 0)
            .then(|| self.shared()[self.shared_before(index)].clone())
    }

    /// Finds a member without knowing its order.
    #[inline]
    pub fn position(&self, member: &[u8]) -> Option<usize> {
        let Some(ending) = member
            .last_chunk::<8>()
            .filter(|_| member.len() <= MAX_INLINE_BYTES)
        else {
            return self
                .entries(0..self.len())
                .position(|entry| entry.member == member);
        };
        // Members tend to share a prefix, so their last word tells them apart soonest.
        let bytes = &self.0.slice;
        let mut end = self.record_at(0);
        self.tags().iter().position(|&tag| {
            end += record_bytes(tag);
            record_bytes(tag) - score_bytes::<F>(tag) == member.len()
                && array_at::<8>(bytes, end - 8) == *ending
                && bytes[end - member.len()..end] == *member
        })
    }

    fn reallocate(&mut self, bytes: usize) {
        let header = match Arc::get_mut(&mut self.0) {
            Some(storage) => Header {
                shared: storage.header.shared.take(),
                ..storage.header
            },
            None => self.0.header.clone(),
        };
        let mut copy = Self::allocate(header, bytes);
        let used = self.used_bytes();
        copy.unique().slice[..used].copy_from_slice(&self.0.slice[..used]);
        *self = copy;
    }

    #[inline]
    fn unique(&mut self) -> &mut Storage {
        Arc::get_mut(&mut self.0).expect("the block was just allocated or checked")
    }

    /// The storage, unshared and with room for `extra_bytes` more.
    #[inline]
    fn writable(&mut self, extra_bytes: usize) -> &mut Storage {
        let needed = self.used_bytes() + extra_bytes;
        if needed > self.0.slice.len() || !self.0.is_unique() {
            self.reallocate(needed);
        }
        self.unique()
    }

    pub fn insert(&mut self, index: usize, entry: &NewEntry<'_>) {
        let order_at = index * F::ORDER_BYTES;
        let tag_at = self.len() * F::ORDER_BYTES + index;
        let (record_at, used) = (self.record_at(index), self.used_bytes());
        let added = entry.packed_bytes::<F>();
        let storage = self.writable(added);
        storage
            .slice
            .copy_within(record_at..used, record_at + added);
        storage
            .slice
            .copy_within(tag_at..record_at, tag_at + F::ORDER_BYTES + 1);
        storage
            .slice
            .copy_within(order_at..tag_at, order_at + F::ORDER_BYTES);
        storage.header.len += 1;
        storage.header.used_bytes += added as u16;
        Self::write_entry(storage, index, record_at + F::ORDER_BYTES + 1, entry);
    }

    /// Replaces the entry at `index` with one of the same order and member.
    pub fn replace(&mut self, index: usize, entry: &NewEntry<'_>) {
        let tag = entry.tag::<F>();
        if tag == self.tags()[index] {
            let record_at = self.record_at(index);
            write_score::<F>(&mut self.writable(0).slice[record_at..], tag, entry.score);
        } else {
            self.remove(index..index + 1);
            self.insert(index, entry);
        }
    }

    pub fn remove(&mut self, range: Range<usize>) {
        let Entries {
            records, shared, ..
        } = self.entries(range.clone());
        let (tags_at, used) = (self.len() * F::ORDER_BYTES, self.used_bytes());
        let orders_gone = range.len() * F::ORDER_BYTES;
        let columns_gone = orders_gone + range.len();
        let left = used - columns_gone - records.len();
        let storage = self.writable(0);
        let bytes = &mut storage.slice;
        bytes.copy_within(
            range.end * F::ORDER_BYTES..tags_at + range.start,
            range.start * F::ORDER_BYTES,
        );
        bytes.copy_within(
            tags_at + range.end..records.start,
            tags_at + range.start - orders_gone,
        );
        bytes.copy_within(records.end..used, records.start - columns_gone);
        storage.header.len -= range.len() as u16;
        storage.header.used_bytes = left as u16;
        if let Some(members) = &mut storage.header.shared {
            members.drain(shared);
        }
        // The margin keeps a block that hovers at a class boundary from moving on every change.
        if capacity_for(left + left / 8 + 32) < storage.slice.len() {
            self.reallocate(left);
        }
    }
}

impl<F: Format> Leaf for Block<F> {
    const ROOT_LEN: usize = super::SMALL_LEN;

    #[inline]
    fn len(&self) -> usize {
        usize::from(self.0.header.len)
    }

    #[inline]
    fn load(&self) -> usize {
        self.used_bytes() + OVERHEAD_BYTES
    }

    #[inline]
    fn order(&self, index: usize) -> u64 {
        self.order(index)
    }

    #[inline]
    fn name(&self, index: usize) -> &[u8] {
        self.entry(index).member
    }

    fn split_off(&mut self, at: usize) -> Self {
        let entries: Vec<_> = self.repack(0..self.len()).collect();
        let (left, right) = (Self::pack(&entries[..at]), Self::pack(&entries[at..]));
        drop(entries);
        *self = left;
        right
    }

    fn append(&mut self, next: Self) {
        let entries: Vec<_> = self
            .repack(0..self.len())
            .chain(next.repack(0..next.len()))
            .collect();
        let merged = Self::pack(&entries);
        drop(entries);
        *self = merged;
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(
            self.0.heap_ptr(),
            (self.0.slice.len() + OVERHEAD_BYTES).min(MAX_LEAF_LOAD),
        );
    }

    fn heap_bytes(&self) -> usize {
        let shared = self.shared().iter().map(|member| member.slice.len() + 24);
        // The two trees of a sorted set share long members: the one with scores leaves them out.
        self.0.slice.len() + OVERHEAD_BYTES + if F::HAS_SCORE { 0 } else { shared.sum() }
    }
}

pub struct Entries<'a, F> {
    block: &'a Block<F>,
    range: Range<usize>,
    records: Range<usize>,
    shared: Range<usize>,
}

impl<'a, F: Format> Iterator for Entries<'a, F> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let index = self.range.next()?;
        let entry = self
            .block
            .decode(index, self.records.start, self.shared.start);
        let tag = self.block.tags()[index];
        self.records.start += record_bytes(tag);
        self.shared.start += usize::from(tag & SHARED_MEMBER != 0);
        Some(entry)
    }
}

impl<'a, F: Format> DoubleEndedIterator for Entries<'a, F> {
    #[inline]
    fn next_back(&mut self) -> Option<Entry<'a>> {
        let index = self.range.next_back()?;
        let tag = self.block.tags()[index];
        self.records.end -= record_bytes(tag);
        self.shared.end -= usize::from(tag & SHARED_MEMBER != 0);
        Some(self.block.decode(index, self.records.end, self.shared.end))
    }
}

impl<F: Format> Tree<Block<F>> {
    /// Builds a tree bottom-up from entries that are in order.
    pub fn pack(entries: &[NewEntry<'_>]) -> Self {
        /// Leaves start short of full, so that the first inserts do not split them all.
        const FILL_BYTES: usize = MAX_LEAF_LOAD * 4 / 5 - OVERHEAD_BYTES;
        if entries.len() <= super::SMALL_LEN {
            return Self::from_leaves(vec![Block::pack(entries)]);
        }
        let mut leaves = Vec::new();
        let (mut start, mut bytes) = (0, 0);
        for (index, entry) in entries.iter().enumerate() {
            if bytes + entry.packed_bytes::<F>() > FILL_BYTES {
                leaves.push(Block::pack(&entries[start..index]));
                (start, bytes) = (index, 0);
            }
            bytes += entry.packed_bytes::<F>();
        }
        leaves.push(Block::pack(&entries[start..]));
        Self::from_leaves(leaves)
    }

    #[inline]
    pub fn entries(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.leaves(ranks)
            .flat_map(|(block, range)| block.entries(range))
    }

    #[inline]
    pub fn entry_at(&self, rank: usize) -> Entry<'_> {
        let (block, index) = self.leaf_at(rank);
        block.entry(index)
    }

    /// Adds an entry whose key is not in the tree.
    #[inline]
    pub fn insert(&mut self, entry: &NewEntry<'_>) {
        self.edit(entry.key(), |block| {
            let (Ok(index) | Err(index)) = block.search(entry.key());
            block.insert(index, entry);
        });
    }

    /// Removes an entry, and returns its member's own allocation if it had one.
    #[inline]
    pub fn remove(&mut self, key: Key<'_>) -> Option<Shared> {
        self.edit(key, |block| {
            let index = block.search(key).ok()?;
            let shared = block.shared_member(index);
            block.remove(index..index + 1);
            shared
        })
    }
}

/// Puts entries in tree order. Returns whether all their keys differ.
pub fn sort_entries(entries: &mut [NewEntry<'_>]) -> bool {
    // Sorting by order alone first keeps member bytes, a cache miss each, out of most comparisons.
    entries.sort_unstable_by_key(|entry| entry.order);
    let mut distinct = true;
    for run in entries
        .chunk_by_mut(|a, b| a.order == b.order)
        .filter(|run| run.len() > 1)
    {
        run.sort_unstable_by(|a, b| a.member.bytes().cmp(b.member.bytes()));
        distinct &= run
            .windows(2)
            .all(|pair| pair[0].member.bytes() != pair[1].member.bytes());
    }
    distinct
}
