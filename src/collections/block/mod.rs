//! A leaf: sorted entries packed into one reference-counted allocation.
//!
//! ```text
//! | prefix | order × n | tag × n | record × n | spare |
//! ```
//!
//! `prefix` is a start that all the members have. `order` is what the tree sorts by, a score or
//! a hash; it takes four bytes if the low four are zero in every entry. A record is the rest of
//! the member, after its score if the entry has one. Long members live beside the block, whole
//! and in entry order. If every member ends in a UUID or a digest, that is packed to 16 bytes.

mod edit;
mod ending;
mod entries;
mod flat;
mod pack;
mod tag;

use std::cmp::Ordering;
use std::ops::Range;

use triomphe::{Arc, HeaderSlice};

use super::bytes::{are_equal, common_prefix_len};
use super::member::{MAX_INLINE_BYTES, Member, Shared};
use super::tree::{Key, Leaf, MAX_LEAF_LOAD};
use super::{Evacuation, SMALL_LEN, Score, prefetch};
use ending::Ending;
pub use flat::FlatBlock;
pub use pack::{FILL, allocate_zeroed, capacity_for};
use tag::{Tag, count_shared, total_record_bytes};

/// The reference count and the header.
pub const OVERHEAD_BYTES: usize = 8 + size_of::<Header>();
const UNLIKE: u8 = u8::MAX;

#[derive(Clone, Copy)]
struct Layout {
    len: u16,
    used_bytes: u16,
    prefix_bytes: u8,
    order_bytes: u8,
    /// The size of every record if they are known to be alike, or else [`UNLIKE`].
    record_bytes: u8,
    ending: Ending,
}

#[derive(Clone)]
struct Header {
    layout: Layout,
    #[expect(
        clippy::box_collection,
        reason = "most blocks have none, and pay one word"
    )]
    shared: Option<Box<Vec<Shared>>>,
}

type Storage = HeaderSlice<Header, [u8]>;

#[derive(Clone)]
pub struct Block(Arc<Storage>);

/// An entry to be packed.
#[derive(Clone, Copy)]
pub struct NewEntry<'a> {
    pub order: u64,
    pub score: Option<Score>,
    pub member: &'a [u8],
    /// An allocation that a long member already has.
    pub shared: Option<&'a Shared>,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub order: u64,
    pub score: Option<Score>,
    pub member: Member<'a>,
}

impl Layout {
    /// The tag that `entry` has in a block of this layout.
    #[inline]
    fn tag_for(self, entry: &NewEntry<'_>) -> Tag {
        let omitted_bytes = usize::from(self.prefix_bytes) + self.ending.saved_bytes();
        Tag::new(entry.score, entry.member.len(), omitted_bytes)
    }

    #[inline]
    fn order_at(self, index: usize) -> usize {
        usize::from(self.prefix_bytes) + index * usize::from(self.order_bytes)
    }

    #[inline]
    fn tag_at(self, index: usize) -> usize {
        self.order_at(self.len.into()) + index
    }

    #[inline]
    fn records_at(self) -> usize {
        self.tag_at(self.len.into())
    }
}

/// Where in sorted `orders` the entries of this order are, or would go.
#[inline]
fn equal_range<T>(orders: &[T], order: u64, read: impl Fn(&T) -> u64) -> Range<usize> {
    /// Most runs are shorter, and are walked.
    const LONG_RUN: usize = 4;
    let start = orders.partition_point(|other| read(other) < order);
    let (rest, is_equal) = (&orders[start..], |other: &T| read(other) == order);
    let walked = rest.iter().take(LONG_RUN).take_while(|&o| is_equal(o));
    match walked.count() {
        LONG_RUN => start..start + rest.partition_point(is_equal),
        len => start..start + len,
    }
}

#[inline]
fn narrow_order(bytes: &[u8; 4]) -> u64 {
    u64::from(u32::from_le_bytes(*bytes)) << 32
}

#[inline]
fn read_order(bytes: &[u8]) -> u64 {
    match (bytes.first_chunk(), bytes.first_chunk()) {
        (Some(wide), _) => u64::from_le_bytes(*wide),
        (None, narrow) => narrow.map_or(0, narrow_order),
    }
}

impl Block {
    #[inline]
    fn layout(&self) -> Layout {
        self.0.header.layout
    }

    #[inline]
    fn prefix(&self) -> &[u8] {
        &self.0.slice[..self.layout().order_at(0)]
    }

    #[inline]
    fn orders(&self) -> &[u8] {
        &self.0.slice[self.layout().order_at(0)..self.layout().tag_at(0)]
    }

    #[inline]
    fn tags(&self) -> &[u8] {
        &self.0.slice[self.layout().tag_at(0)..self.layout().records_at()]
    }

    #[inline]
    fn tag(&self, index: usize) -> Tag {
        Tag(self.0.slice[self.layout().tag_at(index)])
    }

    #[inline]
    fn shared(&self) -> &[Shared] {
        self.0.header.shared.as_deref().map_or(&[], Vec::as_slice)
    }

    /// The size of the records of these entries.
    #[inline]
    fn record_bytes(&self, range: Range<usize>) -> usize {
        match self.layout().record_bytes {
            UNLIKE => total_record_bytes(&self.tags()[range]),
            each => (range.end - range.start) * usize::from(each),
        }
    }

    #[inline]
    fn record_at(&self, index: usize) -> usize {
        self.layout().records_at() + self.record_bytes(0..index)
    }

    /// Where the records of these entries lie.
    #[inline]
    fn records_of(&self, range: Range<usize>) -> Range<usize> {
        let start = self.record_at(range.start);
        start..start + self.record_bytes(range)
    }

    /// Which of the long members belong to these entries.
    #[inline]
    fn shared_of(&self, range: Range<usize>) -> Range<usize> {
        match self.shared().len() {
            0 => 0..0,
            all if all == self.len() => range,
            _ => {
                let start = count_shared(&self.tags()[..range.start]);
                start..start + count_shared(&self.tags()[range])
            }
        }
    }

    /// The allocation of the member at `index`, if it has its own.
    #[inline]
    pub fn shared_member(&self, index: usize) -> Option<&Shared> {
        let is_shared = self.tag(index).is_shared();
        is_shared.then(|| &self.shared()[self.shared_of(index..index).start])
    }

    /// The member at `index`, less the prefix, and with its ending still packed.
    #[inline]
    fn suffix(&self, index: usize) -> &[u8] {
        let tag = self.tag(index);
        match self.shared_member(index) {
            Some(shared) => &shared[self.prefix().len()..],
            None => &self.0.slice[self.record_at(index)..][tag.score_bytes()..tag.record_bytes()],
        }
    }

    #[inline]
    pub fn score(&self, index: usize) -> Option<Score> {
        self.tag(index)
            .read_score(&self.0.slice[self.record_at(index)..])
    }

    #[inline]
    pub fn member(&self, index: usize) -> Member<'_> {
        self.shared_member(index)
            .map_or_else(|| self.restore(self.suffix(index)), Member::from_shared)
    }

    /// In a leaf in hash order, the first entry of this hash, or else one of another. There must
    /// be some.
    #[inline]
    pub fn nearest(&self, order: u64) -> usize {
        debug_assert_eq!(self.layout().order_bytes, 4);
        let (orders, high) = (self.orders().as_chunks().0, (order >> 32) as u32);
        let all_but_last = &orders[..orders.len() - 1];
        all_but_last.partition_point(|&other| u32::from_le_bytes(other) < high)
    }

    #[inline]
    pub fn has_member_at(&self, index: usize, member: &[u8]) -> bool {
        let prefix = self.prefix();
        match self.layout().ending {
            Ending::Any => {
                common_prefix_len(prefix, member) == prefix.len()
                    && are_equal(self.suffix(index), &member[prefix.len()..])
            }
            _ => *self.member(index) == *member,
        }
    }

    /// It wraps.
    #[inline]
    pub fn sum_of_orders(&self, range: Range<usize>) -> u64 {
        match self.layout().order_bytes {
            4 => self.orders().as_chunks().0[range]
                .iter()
                .map(narrow_order)
                .fold(0, u64::wrapping_add),
            _ => self.orders().as_chunks().0[range]
                .iter()
                .map(|bytes| u64::from_le_bytes(*bytes))
                .fold(0, u64::wrapping_add),
        }
    }

    /// Starts loading the header and, unless the members are very short, all orders and tags.
    #[inline]
    pub fn prefetch_orders(&self) {
        prefetch(self.address(), MAX_LEAF_LOAD / 4);
    }

    #[inline]
    pub fn prefetch_record(&self, index: usize) {
        let record = self.0.slice[self.records_of(index..index + 1)].as_ptr_range();
        prefetch(record.start, 1);
        prefetch(record.end, 1);
    }

    /// Where the entries of this order are, or would go.
    #[inline]
    pub fn run_of(&self, order: u64) -> Range<usize> {
        match self.layout().order_bytes {
            4 => equal_range(self.orders().as_chunks().0, order, narrow_order),
            _ => equal_range(self.orders().as_chunks().0, order, |bytes| {
                u64::from_le_bytes(*bytes)
            }),
        }
    }

    /// Where `member` is or would go in a run of equal orders.
    fn search_run(&self, mut run: Range<usize>, member: &[u8]) -> Result<usize, usize> {
        let Some(suffix) = member.strip_prefix(self.prefix()) else {
            let is_first = member < self.prefix();
            return Err(if is_first { run.start } else { run.end });
        };
        while run.start < run.end {
            let middle = (run.start + run.end) / 2;
            let ordering = match self.layout().ending {
                Ending::Any => self.suffix(middle).cmp(suffix),
                _ => (*self.member(middle)).cmp(member),
            };
            match ordering {
                Ordering::Less => run.start = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => run.end = middle,
            }
        }
        Err(run.start)
    }

    /// The index of an entry that is known to be here.
    #[inline]
    pub fn index_of(&self, (order, member): Key<'_>) -> usize {
        let run = self.run_of(order);
        // If it is none of the others, it is the last, and a lone one needs no comparing.
        if run.len() <= 1 {
            return run.start;
        }
        let (Ok(index) | Err(index)) = self.search_run(run.start..run.end - 1, member);
        index
    }

    /// Finds a member without knowing its order, among entries that have no score.
    #[inline]
    pub fn position(&self, member: &[u8]) -> Option<usize> {
        if member.len() > MAX_INLINE_BYTES {
            return self
                .entries(0..self.len())
                .position(|entry| *entry.member == *member);
        }
        let mut suffix = member.strip_prefix(self.prefix())?;
        let (ending, mut packed) = (self.layout().ending, [0; MAX_INLINE_BYTES]);
        if ending != Ending::Any {
            ending.fits(suffix).then_some(())?;
            let packed = &mut packed[..suffix.len() - ending.saved_bytes()];
            ending.pack(suffix, packed);
            suffix = packed;
        }
        let wanted = Tag::new(None, suffix.len(), 0);
        let (bytes, mut end) = (&self.0.slice, self.layout().records_at());
        self.tags().iter().position(|&tag| {
            end += Tag(tag).record_bytes();
            // The last byte tells most members apart.
            Tag(tag) == wanted
                && suffix.last().is_none_or(|&last| bytes[end - 1] == last)
                && bytes[end - suffix.len()..end] == *suffix
        })
    }
}

impl Leaf for Block {
    const ROOT_LEN: usize = SMALL_LEN;

    #[inline]
    fn len(&self) -> usize {
        self.layout().len.into()
    }

    #[inline]
    fn load(&self) -> usize {
        pack::load(self.len(), self.layout().used_bytes.into())
    }

    #[inline]
    fn order(&self, index: usize) -> u64 {
        match self.layout().order_bytes {
            4 => narrow_order(&self.orders().as_chunks().0[index]),
            _ => u64::from_le_bytes(self.orders().as_chunks().0[index]),
        }
    }

    fn name(&self, index: usize) -> impl AsRef<[u8]> {
        self.member(index)
    }

    #[inline]
    fn search(&self, (order, member): Key<'_>) -> Result<usize, usize> {
        match self.run_of(order) {
            run if run.is_empty() => Err(run.start),
            run => self.search_run(run, member),
        }
    }

    fn split_off(&mut self, at: usize) -> Self {
        let right = self.part(at..self.len());
        *self = self.part(0..at);
        right
    }

    fn append(&mut self, next: Self) {
        *self = self.joined(&next);
    }

    #[inline]
    fn address(&self) -> *const u8 {
        self.0.heap_ptr().cast()
    }

    fn owners(&self) -> usize {
        Arc::count(&self.0)
    }

    fn moved(&self) -> Self {
        let mut copy = self.clone();
        copy.reallocate(self.layout().used_bytes.into());
        copy
    }

    fn evacuate(&mut self, evacuation: &mut Evacuation) {
        if evacuation.takes_leaf(self.address(), self.owners(), self.shared()) {
            *self = evacuation.copy_out(|| self.moved(), Self::address);
            (self.unique().header.shared.iter_mut()).for_each(|long| evacuation.move_members(long));
        }
    }

    fn heap_bytes(&self) -> usize {
        // The two trees of a sorted set share long members: the one with scores leaves them out.
        let has_scores = !self.is_empty() && self.score(0).is_some();
        let shared = self.shared().iter().map(Shared::heap_bytes);
        capacity_for(self.0.slice.len())
            + OVERHEAD_BYTES
            + if has_scores { 0 } else { shared.sum() }
    }
}
