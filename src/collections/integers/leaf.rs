//! A leaf of numbers, in the code of Elias and Fano.
//!
//! ```text
//! | low bytes × n | bits | spare |
//! ```
//!
//! Each number is a distance from a base. Its low `width` bytes are stored as they are. What is
//! above them is its bucket, and the number at `index` sets bit `bucket + index`. So the ones are
//! the numbers, and a zero ends each bucket.

use std::ops::Range;

use triomphe::{Arc, HeaderSlice};

use super::WHOLE_LEN;
use super::bits::{self, WORD_BITS, Word};
use crate::collections::block::{FILL, OVERHEAD_BYTES, allocate_zeroed, capacity_for};
use crate::collections::sorter::Staging;
use crate::collections::tree::{Key, Leaf, MAX_LEAF_LOAD, partition_point};

const WORD_BYTES: usize = size_of::<Word>();
/// The count of numbers is bounded too, since one that is far off makes them all wider.
const MIN_LOAD_EACH: usize = MAX_LEAF_LOAD / WHOLE_LEN;

#[derive(Clone, Copy)]
struct Header {
    base: u64,
    len: u16,
    width: u8,
    /// Never 0, so the low bytes of the last number too can be read as a word.
    words: u16,
}

#[derive(Clone)]
pub struct Numbers(Arc<HeaderSlice<Header, [u8]>>);

impl Header {
    /// The smallest layout for these numbers that leaves some room on both sides of them.
    fn of(numbers: &[u64]) -> Self {
        let (len, low) = (numbers.len() as u64, numbers.first().copied().unwrap_or(0));
        let span = numbers.last().map_or(0, |high| high - low);
        let margin = span / 16;
        let words = |width: u64| {
            let buckets = span.saturating_add(2 * margin) >> (8 * width);
            buckets / 64 + len / 64 + 2
        };
        let width = (0..8).min_by_key(|&width| len * width + 8 * words(width));
        let width = width.unwrap_or(0);
        Self {
            base: low.saturating_sub(margin),
            len: len as u16,
            width: width as u8,
            words: words(width) as u16,
        }
    }

    #[inline]
    fn low_at(self, index: usize) -> usize {
        index * usize::from(self.width)
    }

    #[inline]
    fn bits(self) -> Range<usize> {
        let start = self.low_at(self.len.into());
        start..start + usize::from(self.words) * WORD_BYTES
    }

    #[inline]
    fn load(self) -> usize {
        (OVERHEAD_BYTES + self.bits().end).max(usize::from(self.len) * MIN_LOAD_EACH)
    }

    #[inline]
    fn low_of(self, distance: u64) -> u64 {
        distance & !(u64::MAX << (8 * self.width))
    }

    #[inline]
    fn bucket_of(self, distance: u64) -> usize {
        usize::try_from(distance >> (8 * self.width)).unwrap_or(usize::MAX)
    }

    #[inline]
    fn read_low(self, bytes: &[u8], index: usize) -> u64 {
        let word = bytes[self.low_at(index)..].first_chunk();
        self.low_of(word.map_or(0, |word| u64::from_le_bytes(*word)))
    }
}

impl Default for Numbers {
    fn default() -> Self {
        Self::pack(&[])
    }
}

impl Numbers {
    fn pack(numbers: &[u64]) -> Self {
        let header = Header::of(numbers);
        let mut leaf = Self(allocate_zeroed(header, header.bits().end));
        let bytes = &mut leaf.writable().slice;
        // Each word's surplus is written over by the next.
        for (index, number) in numbers.iter().enumerate() {
            let low = header.low_of(number - header.base).to_le_bytes();
            bytes[header.low_at(index)..][..WORD_BYTES].copy_from_slice(&low);
        }
        let bits = &mut bytes[header.bits()];
        for (index, number) in numbers.iter().enumerate() {
            let place = header.bucket_of(number - header.base) + index;
            bits[place / 8] |= 1 << (place % 8);
        }
        leaf
    }

    #[inline]
    fn writable(&mut self) -> &mut HeaderSlice<Header, [u8]> {
        if !self.0.is_unique() {
            self.0 = Arc::from_header_and_slice(self.0.header, &self.0.slice);
        }
        Arc::get_mut(&mut self.0).expect("the leaf was just copied or checked")
    }

    #[inline]
    fn bits(&self) -> &[Word] {
        self.0.slice[self.0.header.bits()].as_chunks().0
    }

    /// The place of the bit of the number at `index`, or 0 if there is none.
    #[inline]
    fn place_of(&self, index: usize) -> usize {
        bits::select(self.bits(), true, index).unwrap_or(0)
    }

    #[inline]
    pub fn numbers(&self, range: Range<usize>) -> impl Iterator<Item = u64> {
        let (header, bytes) = (self.0.header, &self.0.slice);
        let mut next_place = bits::ones_from(self.bits(), self.place_of(range.start));
        range.map(move |index| {
            let high = ((next_place() - index) as u64) << (8 * header.width);
            header.base + (high | header.read_low(bytes, index))
        })
    }

    fn to_vec(&self) -> Vec<u64> {
        let mut numbers = Vec::with_capacity(self.len() + 1);
        numbers.absorb(self);
        numbers
    }

    /// The place for the bit of a new number, if the leaf has room for it as it is laid out.
    #[inline]
    fn room_for(&self, index: usize, number: u64) -> Option<usize> {
        let header = self.0.header;
        let place = header
            .bucket_of(number.checked_sub(header.base)?)
            .saturating_add(index);
        let has_room = place < usize::from(header.words) * WORD_BITS
            && self.bits().last()?[WORD_BYTES - 1] < 0x80
            && header.bits().end + usize::from(header.width) <= self.0.slice.len();
        has_room.then_some(place)
    }

    #[inline]
    pub fn insert(&mut self, index: usize, number: u64) {
        let Some(place) = self.room_for(index, number) else {
            let mut numbers = self.to_vec();
            numbers.insert(index, number);
            *self = Self::pack(&numbers);
            return;
        };
        let HeaderSlice { header, slice } = self.writable();
        let low = header.low_at(index)..header.low_at(index + 1);
        slice.copy_within(low.start..header.bits().end, low.end);
        slice[low].copy_from_slice(&(number - header.base).to_le_bytes()[..header.width.into()]);
        header.len += 1;
        bits::insert_one(slice[header.bits()].as_chunks_mut().0, place);
    }

    #[inline]
    pub fn remove(&mut self, index: usize) {
        let place = self.place_of(index);
        let HeaderSlice { header, slice } = self.writable();
        slice.copy_within(
            header.low_at(index + 1)..header.bits().end,
            header.low_at(index),
        );
        header.len -= 1;
        bits::remove(slice[header.bits()].as_chunks_mut().0, place);
        // The margin keeps a leaf that hovers at a size class's boundary where it is.
        let used = header.bits().end;
        let is_too_narrow = header.bits().len() > 2 * usize::from(header.len) + 64;
        if is_too_narrow || capacity_for(used + used / 8 + 32) < slice.len() {
            *self = self.moved();
        }
    }
}

impl Leaf for Numbers {
    const ROOT_LEN: usize = WHOLE_LEN;

    #[inline]
    fn len(&self) -> usize {
        self.0.header.len.into()
    }

    #[inline]
    fn load(&self) -> usize {
        self.0.header.load()
    }

    #[inline]
    fn order(&self, index: usize) -> u64 {
        self.numbers(index..index + 1).next().unwrap_or(0)
    }

    fn name(&self, _: usize) -> impl AsRef<[u8]> {
        b""
    }

    #[inline]
    fn search(&self, (number, _): Key<'_>) -> Result<usize, usize> {
        let (header, bits) = (self.0.header, self.bits());
        let distance = number.checked_sub(header.base).ok_or(0_usize)?;
        let (bucket, low) = (header.bucket_of(distance), header.low_of(distance));
        let place = match bucket.checked_sub(1) {
            Some(before) => bits::select(bits, false, before).ok_or(self.len())? + 1,
            None => 0,
        };
        let (start, low_at) = (place - bucket, |index| {
            header.read_low(&self.0.slice, index)
        });
        let end = start + bits::run_from(bits, place);
        match partition_point(start..end, |index| low_at(index) < low) {
            index if index < end && low_at(index) == low => Ok(index),
            index => Err(index),
        }
    }

    fn split_off(&mut self, at: usize) -> Self {
        let numbers = self.to_vec();
        *self = Self::pack(&numbers[..at]);
        Self::pack(&numbers[at..])
    }

    fn append(&mut self, next: Self) {
        let mut numbers = self.to_vec();
        numbers.absorb(&next);
        *self = Self::pack(&numbers);
    }

    #[inline]
    fn address(&self) -> *const u8 {
        self.0.heap_ptr().cast()
    }

    fn owners(&self) -> usize {
        Arc::count(&self.0)
    }

    fn moved(&self) -> Self {
        Self::pack(&self.to_vec())
    }

    fn heap_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.0.slice.len()
    }
}

impl Staging for Vec<u64> {
    type Leaf = Numbers;

    #[inline]
    fn len(&self) -> usize {
        self.len()
    }

    fn absorb(&mut self, leaf: &Numbers) {
        self.extend(leaf.numbers(0..leaf.len()));
    }

    fn sort(&mut self) -> bool {
        self.sort_unstable();
        self.is_sorted_by(|a, b| a < b)
    }

    fn count_below(&self, (limit, _): Key<'_>) -> usize {
        self.partition_point(|&number| number < limit)
    }

    fn pack_one(&self) -> Numbers {
        Numbers::pack(self)
    }

    fn pack_first(&self, count: usize) -> Vec<Numbers> {
        let (mut rest, mut leaves) = (&self[..count], Vec::new());
        while !rest.is_empty() {
            let most = rest.len().min(FILL / MIN_LOAD_EACH);
            let len = partition_point(1..most, |len| Header::of(&rest[..=len]).load() <= FILL);
            let numbers;
            (numbers, rest) = rest.split_at(len);
            leaves.push(Numbers::pack(numbers));
        }
        leaves
    }

    fn forget_first(&mut self, count: usize) {
        self.drain(..count);
    }
}
