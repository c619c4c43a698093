//! Byte strings in any order, packed into one reference-counted allocation: the leaf of hashes,
//! lists and streams.
//!
//! ```text
//! | tag × n | record × n | spare |
//! ```
//!
//! A tag's low seven bits are the size of its record, so an element is found by adding up tags.
//! With the high bit, the record is an integer that the element spells; or there is none, and the
//! element is long and lives beside the pack.

use std::ops::Range;

use triomphe::{Arc, HeaderSlice};

use super::block::{OVERHEAD_BYTES, allocate_zeroed, capacity_for};
use super::bytes::{are_equal, copy_short};
use super::member::Shared;
use super::{Evacuation, Member, integers, prefetch};

pub const MAX_INLINE_BYTES: usize = 0x7f;
const LONG: u8 = 0x80;

#[derive(Clone, Default)]
struct Header {
    len: u32,
    used_bytes: u32,
    #[expect(
        clippy::box_collection,
        reason = "most packs have none, and pay one word"
    )]
    long: Option<Box<Vec<Shared>>>,
}

type Storage = HeaderSlice<Header, [u8]>;

/// A count of elements and their packed bytes, to be kept in some other allocation.
pub type Flat<'a> = (u8, &'a [u8]);

#[derive(Clone)]
pub struct Pack(Arc<Storage>);

impl Default for Pack {
    fn default() -> Self {
        Self(allocate(0))
    }
}

fn allocate(bytes: usize) -> Arc<Storage> {
    /// Only a hash of one pack grows past this.
    const USUAL_BYTES: usize = 1 << 14;
    if bytes <= USUAL_BYTES {
        allocate_zeroed(Header::default(), bytes)
    } else {
        let zeros = std::iter::repeat_n(0, capacity_for(bytes));
        Arc::from_header_and_iter(Header::default(), zeros)
    }
}

#[inline]
fn record_bytes(tag: u8) -> usize {
    usize::from(tag & !LONG)
}

#[inline]
fn total_record_bytes(tags: &[u8]) -> usize {
    tags.iter().map(|&tag| u32::from(tag & !LONG)).sum::<u32>() as usize
}

/// An element as it is to be packed, or looked for.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    tag: u8,
    integer: [u8; 8],
    bytes: &'a [u8],
}

impl<'a> Packed<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        // Two digits would save one byte, which is not worth spelling them out for.
        let integer = (bytes.len() > 2).then(|| integers::parse(bytes)).flatten();
        let (tag, integer) = match integer.map(integers::to_integer) {
            Some(integer) => {
                let bits = i64::BITS + 1 - (integer ^ integer >> 63).leading_zeros();
                (LONG | bits.div_ceil(8) as u8, integer.to_le_bytes())
            }
            None => (bytes.len().min(LONG.into()) as u8, [0; 8]),
        };
        Self {
            tag,
            integer,
            bytes,
        }
    }

    /// What it takes of a pack.
    #[inline]
    pub fn packed_bytes(&self) -> usize {
        1 + record_bytes(self.tag)
    }

    #[inline]
    fn record(&self) -> &[u8] {
        if self.tag < LONG {
            self.bytes
        } else {
            &self.integer[..record_bytes(self.tag)]
        }
    }
}

impl Pack {
    pub fn of(elements: &[Packed<'_>]) -> Self {
        let mut pack = Self::default();
        pack.splice(0..0, elements);
        pack
    }

    /// Its count and its bytes, if those are all there is to it.
    #[inline]
    pub fn as_flat(&self) -> Option<Flat<'_>> {
        let count = u8::try_from(self.count()).ok()?;
        (self.0.header.long.is_none()).then(|| (count, &self.0.slice[..self.used_bytes()]))
    }

    #[inline]
    pub fn from_flat((count, bytes): Flat<'_>) -> Self {
        let mut storage = allocate(bytes.len());
        let own = Arc::get_mut(&mut storage).expect("it is new");
        own.slice[..bytes.len()].copy_from_slice(bytes);
        (own.header.len, own.header.used_bytes) = (count.into(), bytes.len() as u32);
        Self(storage)
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.0.header.len as usize
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.0.header.used_bytes as usize
    }

    #[inline]
    fn tags(&self) -> &[u8] {
        &self.0.slice[..self.count()]
    }

    #[inline]
    fn long(&self) -> &[Shared] {
        self.0.header.long.as_deref().map_or(&[], Vec::as_slice)
    }

    /// Where the records of these elements lie, counted from the nearer end.
    #[inline]
    fn records_of(&self, range: Range<usize>) -> Range<usize> {
        let tags = self.tags();
        let start = if range.start <= tags.len() / 2 {
            tags.len() + total_record_bytes(&tags[..range.start])
        } else {
            self.used_bytes() - total_record_bytes(&tags[range.start..])
        };
        start..start + total_record_bytes(&tags[range])
    }

    /// Which of the long elements are among these.
    #[inline]
    fn long_of(&self, range: Range<usize>) -> Range<usize> {
        if self.0.header.long.is_none() {
            return 0..0;
        }
        let count = |range: Range<usize>| memchr::memchr_iter(LONG, &self.tags()[range]).count();
        let start = count(0..range.start);
        start..start + count(range)
    }

    #[inline]
    pub fn elements(&self, range: Range<usize>) -> Elements<'_> {
        Elements {
            records: &self.0.slice[self.records_of(range.clone())],
            long: &self.long()[self.long_of(range.clone())],
            tags: &self.tags()[range],
        }
    }

    #[inline]
    pub fn at(&self, index: usize) -> Member<'_> {
        match self.tags()[index] {
            LONG => Member::from_shared(&self.long()[self.long_of(index..index).start]),
            tag => unpack(tag, &self.0.slice[self.records_of(index..index + 1)]),
        }
    }

    /// About how many bytes these elements have.
    #[inline]
    pub fn bytes_in(&self, range: Range<usize>) -> usize {
        let long = self.long()[self.long_of(range.clone())].iter();
        total_record_bytes(&self.tags()[range]) + long.map(|it| it.len()).sum::<usize>()
    }

    /// Which pair of elements starts with `first`.
    #[inline]
    pub fn find_pair(&self, first: &[u8]) -> Option<usize> {
        let wanted = Packed::new(first);
        if wanted.tag == LONG {
            let mut firsts = self.elements(0..self.count()).step_by(2);
            return firsts.position(|element| *element == *first);
        }
        let (record, mut start) = (wanted.record(), self.count());
        let mut pairs = self.tags().as_chunks().0.iter();
        pairs.position(|&[tag, second]| {
            let at = start;
            start += record_bytes(tag) + record_bytes(second);
            tag == wanted.tag && {
                // The last byte tells most apart.
                let found = &self.0.slice[at..at + record.len()];
                found.last() == record.last() && are_equal(found, record)
            }
        })
    }

    /// Where in `range` the elements equal `wanted`, counted from its start.
    #[inline]
    pub fn places_of(
        &self,
        wanted: &Packed<'_>,
        range: Range<usize>,
    ) -> impl Iterator<Item = usize> {
        let (
            Elements {
                tags,
                records,
                long,
            },
            record,
        ) = (self.elements(range), wanted.record());
        let (mut long, mut end) = (long.iter(), 0);
        let is_wanted = move |&(_, &tag): &(usize, &u8)| {
            end += record_bytes(tag);
            tag == wanted.tag
                && match record.last() {
                    // The last byte tells most apart.
                    Some(&last) => {
                        records[end - 1] == last
                            && are_equal(&records[end - record.len()..end], record)
                    }
                    None => tag != LONG || long.next().is_some_and(|it| **it == *wanted.bytes),
                }
        };
        tags.iter().enumerate().filter(is_wanted).map(|(at, _)| at)
    }

    /// Replaces the elements in `range`.
    #[inline]
    pub fn splice(&mut self, range: Range<usize>, elements: &[Packed<'_>]) {
        let bytes = elements.iter().map(|it| record_bytes(it.tag)).sum();
        let long = elements.iter().filter(|it| it.tag == LONG);
        let long = long.map(|it| Shared::new(it.bytes));
        let (tags, mut records) = self.make_room(range, elements.len(), bytes, long.collect());
        for (tag, element) in tags.iter_mut().zip(elements) {
            let (record, rest) = records.split_at_mut(record_bytes(element.tag));
            copy_short(record, element.record());
            (*tag, records) = (element.tag, rest);
        }
    }

    /// Inserts some of the elements of `other`.
    pub fn insert_from(&mut self, at: usize, other: &Self, range: Range<usize>) {
        let new = other.elements(range);
        let (tags, records) =
            self.make_room(at..at, new.tags.len(), new.records.len(), new.long.to_vec());
        tags.copy_from_slice(new.tags);
        records.copy_from_slice(new.records);
    }

    /// Puts room for `count` tags and `bytes` of records in the place of `range`, and returns it.
    fn make_room(
        &mut self,
        range: Range<usize>,
        count: usize,
        bytes: usize,
        new_long: Vec<Shared>,
    ) -> (&mut [u8], &mut [u8]) {
        let (records, long) = (self.records_of(range.clone()), self.long_of(range.clone()));
        let (middle, tail) = (range.end..records.start, records.end..self.used_bytes());
        let middle_to = range.start + count;
        let gap = middle_to + middle.len();
        let (len, used) = (self.count() - range.len() + count, gap + bytes + tail.len());
        let capacity = self.0.slice.len();

        let fits = used <= capacity && capacity <= 2 * used + 2 * OVERHEAD_BYTES;
        let copy = (!fits || !self.0.is_unique()).then(|| allocate(used));
        let old = copy.map(|copy| std::mem::replace(&mut self.0, copy));
        let own = Arc::get_mut(&mut self.0).expect("the pack was just copied or checked");
        if let Some(mut old) = old {
            own.slice[..range.start].copy_from_slice(&old.slice[..range.start]);
            own.slice[middle_to..gap].copy_from_slice(&old.slice[middle]);
            own.slice[gap + bytes..used].copy_from_slice(&old.slice[tail]);
            own.header.long = match Arc::get_mut(&mut old) {
                Some(old) => old.header.long.take(),
                None => old.header.long.clone(),
            };
        } else if count > range.len() {
            own.slice.copy_within(tail, gap + bytes);
            own.slice.copy_within(middle, middle_to);
        } else if (count, bytes) != (range.len(), records.len()) {
            own.slice.copy_within(middle, middle_to);
            own.slice.copy_within(tail, gap + bytes);
        }
        (own.header.len, own.header.used_bytes) = (len as u32, used as u32);
        if !long.is_empty() || !new_long.is_empty() {
            own.header
                .long
                .get_or_insert_default()
                .splice(long, new_long);
            own.header.long.take_if(|long| long.is_empty());
        }
        let (tags, records) = own.slice.split_at_mut(len);
        (
            &mut tags[range.start..middle_to],
            &mut records[gap - len..][..bytes],
        )
    }

    /// Some of the elements, in a new allocation.
    pub fn part(&self, range: Range<usize>) -> Self {
        let mut part = Self::default();
        part.insert_from(0, self, range);
        part
    }

    /// Keeps the elements before `at`, and returns the rest.
    pub fn split(&mut self, at: usize) -> Self {
        let rest = self.part(at..self.count());
        *self = self.part(0..at);
        rest
    }

    /// How full it is as a leaf. Each element counts for some, since finding one takes a sum.
    #[inline]
    pub fn fullness(&self) -> usize {
        fullness(self.count(), self.used_bytes())
    }

    #[inline]
    pub fn start(&self) -> *const u8 {
        self.0.heap_ptr().cast()
    }

    #[inline]
    pub fn prefetch_start(&self, bytes: usize) {
        prefetch(self.start(), bytes);
    }

    /// Moves its long elements out of the zone too.
    pub fn move_out(&mut self, evacuation: &mut Evacuation) {
        if evacuation.takes_leaf(self.start(), self.reference_count(), self.long()) {
            *self = evacuation.copy_out(|| self.part(0..self.count()), Self::start);
            let own = Arc::get_mut(&mut self.0).expect("it is new");
            (own.header.long.iter_mut()).for_each(|long| evacuation.move_members(long));
        }
    }

    pub fn reference_count(&self) -> usize {
        Arc::count(&self.0)
    }

    pub fn allocated_bytes(&self) -> usize {
        let long = self.long().iter().map(Shared::heap_bytes);
        OVERHEAD_BYTES + self.0.slice.len() + long.sum::<usize>()
    }
}

#[inline]
fn fullness(count: usize, used_bytes: usize) -> usize {
    (used_bytes + OVERHEAD_BYTES).max(count * 8)
}

/// Packs groups of elements into leaves, and keeps each group together.
pub fn into_leaves<'a, const GROUP: usize>(
    groups: impl Iterator<Item = [&'a [u8]; GROUP]>,
) -> Vec<Pack> {
    let (mut leaves, mut pending, mut bytes) = (Vec::new(), Vec::new(), 0);
    for group in groups.map(|group| group.map(Packed::new)) {
        let more: usize = group.iter().map(Packed::packed_bytes).sum();
        if fullness(pending.len() + GROUP, bytes + more) > super::block::FILL {
            leaves.push(Pack::of(&pending));
            pending.clear();
            bytes = 0;
        }
        pending.extend(group);
        bytes += more;
    }
    leaves.push(Pack::of(&pending));
    leaves
}

#[inline]
fn unpack(tag: u8, record: &[u8]) -> Member<'_> {
    if tag < LONG {
        return record.into();
    }
    let integer = (record.iter()).fold(0u64, |high, &byte| high >> 8 | u64::from(byte) << 56);
    let integer = integer.cast_signed() >> (64 - 8 * record.len());
    integers::to_member(integers::from_integer(integer))
}

pub struct Elements<'a> {
    tags: &'a [u8],
    records: &'a [u8],
    long: &'a [Shared],
}

impl<'a> Iterator for Elements<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        match *self.tags.split_off_first()? {
            LONG => self.long.split_off_first().map(Member::from_shared),
            tag => Some(unpack(tag, self.records.split_off(..record_bytes(tag))?)),
        }
    }
}

impl<'a> DoubleEndedIterator for Elements<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Member<'a>> {
        match *self.tags.split_off_last()? {
            LONG => self.long.split_off_last().map(Member::from_shared),
            tag => {
                let start = self.records.len() - record_bytes(tag);
                Some(unpack(tag, self.records.split_off(start..)?))
            }
        }
    }
}
