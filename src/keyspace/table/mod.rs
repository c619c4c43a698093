//! The keys of one database on one shard: an extendible hash table of small segments.
//!
//! Each segment has a range of hashes, so a scan's cursor is a hash that no growth moves. Segments
//! grow and split one at a time, so the table never stalls to rehash. A copy of the table shares
//! them and their list, and whichever side then changes either copies it first.
//!
//! A [`Table`] belongs to one thread. A [`LiveTable`] is one that others read while it changes.

mod cell;
mod live;
mod row;
mod sample;
mod segment;
mod slots;
mod timers;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;

use triomphe::Arc;

pub use cell::MAX_BYTES as MAX_NAME_BYTES;
pub use live::{LiveTable, TableReader};
pub use row::{MAX_NEVER_READ_VERSIONS, MAX_UNREAD_VERSIONS, Row, RowRef};
pub use segment::Buckets;
pub use slots::index_slots;

use crate::collections::NumberSet;
use crate::keyspace::{Entry, Key, UnixMs};
use segment::{MAX_BUCKETS, NEVER, Segment, WAYS};

/// A segment is replaced when it would be fuller than this, by one that is as full as that.
const MAX_LOAD_PERCENT: usize = 82;
const NEW_LOAD_PERCENT: usize = 62;
const MIN_LOAD_PERCENT: usize = 25;

#[derive(Clone)]
struct Part {
    segment: Arc<Segment>,
    len: usize,
    /// How many high bits its hashes share.
    depth: u32,
    /// Its entry in the table's timers: no later than any deadline in it.
    timer: UnixMs,
}

#[derive(Clone, Default)]
pub struct Table {
    /// Indexed by the high `depth` bits of a hash. A part of less depth has several indexes, and
    /// stands at the first.
    parts: Arc<Vec<Option<Part>>>,
    depth: u32,
    len: usize,
    volatile_keys: usize,
    /// A time, and the first hash of a part.
    timers: Arc<BTreeSet<(UnixMs, u32)>>,
    /// Empty outside cluster mode.
    slots: NumberSet,
    /// Counts the tables that may share segments with this one. It is dropped after the parts.
    copies: Arc<()>,
}

/// What a change has taken out of the table.
#[derive(Default)]
struct Displaced {
    row: Option<Row>,
    /// And how many high bits the hashes in it share.
    segment: Option<(Arc<Segment>, u32)>,
}

/// A key's place in hash order.
#[inline]
pub fn position(key: Key<'_>) -> u32 {
    (key.hash >> 32) as u32
}

#[inline]
fn index_at(depth: u32, hash: u32) -> usize {
    (u64::from(hash) << depth >> 32) as usize
}

fn buckets_for(len: usize) -> usize {
    (len * 100).div_ceil(WAYS * NEW_LOAD_PERCENT)
}

impl Part {
    fn new(len: usize, depth: u32) -> Self {
        Self {
            segment: Arc::new(Segment::with_buckets(buckets_for(len))),
            len: 0,
            depth,
            timer: NEVER,
        }
    }

    /// Whether its segment suits this many rows.
    #[inline]
    fn fits(&self, len: usize) -> bool {
        let slots = self.segment.buckets().count() * WAYS;
        len * 100 <= slots * MAX_LOAD_PERCENT
            && (len >= self.len || len * 100 >= slots * MIN_LOAD_PERCENT || slots == WAYS)
    }

    fn row_at(&self, index: usize) -> Option<RowRef<'_>> {
        self.segment.buckets().rows().nth(index).map(|(_, row)| row)
    }

    #[inline]
    fn segment_mut(&mut self) -> &mut Segment {
        Arc::get_mut(&mut self.segment).expect("a part is unshared before it changes")
    }
}

impl Table {
    pub fn key_count(&self) -> usize {
        self.len
    }

    /// How many keys have a time to live.
    pub fn volatile_keys(&self) -> usize {
        self.volatile_keys
    }

    #[inline]
    fn locate(&self, hash: u32) -> Option<(usize, &Part)> {
        let mut index = index_at(self.depth, hash);
        loop {
            match self.parts.get(index)? {
                Some(part) => return Some((index, part)),
                None => index &= index - 1,
            }
        }
    }

    /// Call before asking whether a segment is unique, as a shared list counts as one reference.
    #[inline]
    fn parts_mut(&mut self) -> &mut Vec<Option<Part>> {
        Arc::make_mut(&mut self.parts)
    }

    #[inline]
    fn part_mut(&mut self, index: usize) -> &mut Part {
        (self.parts_mut()[index].as_mut()).expect("a part was found there")
    }

    fn timers_mut(&mut self) -> &mut BTreeSet<(UnixMs, u32)> {
        Arc::make_mut(&mut self.timers)
    }

    /// Whether one is a copy of the other, and neither has changed since.
    fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.parts, &other.parts)
    }

    fn first_hash(&self, index: usize) -> u32 {
        ((index as u64) << 32 >> self.depth) as u32
    }

    fn last_hash(&self, index: usize, part: &Part) -> u32 {
        self.first_hash(index) | (u64::from(u32::MAX) >> part.depth) as u32
    }

    /// The indexes of the part of this depth that has `hash`.
    fn indexes(&self, depth: u32, hash: u32) -> Range<usize> {
        let (first, spread) = (index_at(depth, hash), self.depth - depth);
        first << spread..(first + 1) << spread
    }

    #[inline]
    pub fn buckets(&self, key: Key<'_>) -> Option<Buckets<'_>> {
        Some(self.locate(position(key))?.1.segment.buckets())
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<RowRef<'_>> {
        self.buckets(key)?.get(key)
    }

    /// Starts loading what a change to the key will read beside its bucket.
    #[inline]
    pub fn expect_change(&self, key: Key<'_>) {
        if let Some(part) = self.parts.get(index_at(self.depth, position(key))) {
            crate::collections::prefetch(part, 1);
        }
    }

    /// Moves a part's rows to a new segment, or two, with room for `len`. Returns the old one.
    #[cold]
    #[allow(unsafe_code)]
    fn rebuild(&mut self, index: usize, len: usize) -> (Arc<Segment>, u32) {
        let first = self.first_hash(index);
        let mut old = self.parts_mut()[index]
            .take()
            .expect("a part was found there");
        self.timers_mut().remove(&(old.timer, first));
        // Keys whose hashes are all alike must not double the directory for ever.
        let splits = buckets_for(len) > MAX_BUCKETS && 16 << old.depth <= self.len;
        let depth = old.depth + u32::from(splits);
        let half = |hash: u32| index_at(depth, hash) - index_at(depth, first);
        let mut counts = [len - old.len.min(len); 2];
        let hashes = old.segment.buckets().rows().map(|(hash, _)| hash);
        hashes.for_each(|hash| counts[half(hash)] += 1);
        let halves = &counts[..1 + usize::from(splits)];
        let mut parts: Vec<_> = halves.iter().map(|&len| Part::new(len, depth)).collect();
        let add = |hash, row, deadline: UnixMs| {
            let part = &mut parts[half(hash)];
            let segment = part.segment_mut();
            let bucket = segment.insert(hash, row);
            segment.set_deadline(bucket, deadline.min(segment.deadline(bucket)));
            (part.len, part.timer) = (part.len + 1, part.timer.min(deadline));
        };
        match Arc::get_mut(&mut old.segment) {
            // SAFETY: it leaves the table. A `LiveTable` keeps it, and any row that is displaced
            // later, until the readers who are in it have gone.
            Some(segment) => unsafe { segment.give_up_rows(add) },
            None => old.segment.share_rows(add),
        }
        if depth > self.depth {
            let doubled = self.parts_mut().drain(..).flat_map(|part| [part, None]);
            (self.parts, self.depth) = (Arc::new(doubled.collect()), depth);
        }
        let indexes = self.indexes(old.depth, first);
        let step = indexes.len() / parts.len();
        for (index, part) in indexes.step_by(step).zip(parts) {
            if part.timer != NEVER {
                let timer = (part.timer, self.first_hash(index));
                self.timers_mut().insert(timer);
            }
            self.parts_mut()[index] = Some(part);
        }
        (old.segment, old.depth)
    }

    /// Puts `row` in the key's place, or removes the key.
    #[inline]
    fn swap(&mut self, key: Key<'_>, row: Option<Row>) -> Displaced {
        let (hash, mut displaced) = (position(key), Displaced::default());
        if self.parts_mut().is_empty() {
            self.parts_mut().push(Some(Part::new(1, 0)));
        }
        let (index, slot, len) = loop {
            let (index, part) = self.locate(hash).expect("there is a part");
            let found = part
                .segment
                .buckets()
                .find(hash, |row| row.is_named(key.name));
            if found.is_none() && row.is_none() {
                return displaced;
            }
            let len = part.len + usize::from(row.is_some()) - usize::from(found.is_some());
            if displaced.segment.is_some() || (part.segment.is_unique() && part.fits(len)) {
                break (index, found.map(|(slot, _)| slot), len);
            }
            displaced.segment = Some(self.rebuild(index, len));
        };
        let is_volatile = |row: &Option<Row>| {
            usize::from(
                row.as_ref()
                    .is_some_and(|row| row.borrow().expires_at().is_some()),
            )
        };
        let deadline = row.as_ref().and_then(|row| row.borrow().next_deadline());
        self.volatile_keys += is_volatile(&row);
        let part = self.part_mut(index);
        let bucket = match (slot, row) {
            (Some(slot), row) => {
                displaced.row = part.segment_mut().replace(slot, hash, row);
                slot.bucket
            }
            (None, row) => part.segment_mut().insert(hash, row.expect("checked above")),
        };
        let before = std::mem::replace(&mut part.len, len);
        self.len = self.len + len - before;
        if len != before {
            self.note_in_slot(key, len > before);
        }
        self.volatile_keys -= is_volatile(&displaced.row);
        self.cover(index, bucket, deadline);
        displaced
    }

    /// Replaces or removes a key's row, and returns the old one, whose usage the new one takes.
    #[inline]
    pub fn put(&mut self, key: Key<'_>, row: Option<Row>) -> Option<Row> {
        if let Some((new, old)) = row.as_ref().zip(self.get(key)) {
            new.borrow().set_usage(old.usage());
        }
        self.swap(key, row).row
    }

    /// The key's entry, whose own deadline must not change. Call [`Self::note_edit`] afterwards.
    #[allow(unsafe_code)]
    pub fn entry_mut(&mut self, key: Key<'_>) -> Option<&mut Entry> {
        self.parts_mut();
        loop {
            let (index, part) = self.locate(position(key))?;
            let buckets = part.segment.buckets();
            let (slot, row) = buckets.find(position(key), |row| row.is_named(key.name))?;
            if part.segment.is_unique() && row.0.is_unique() && !row.is_packed() {
                // SAFETY: a `LiveTable` never lends its table mutably, and a segment or row that
                // it shares with this one is not unique until its readers have gone.
                return unsafe { self.part_mut(index).segment_mut().entry_mut(slot) };
            }
            let own = Row::unpacked(key.name, row.entry().into_owned());
            self.put(key, Some(own));
        }
    }

    pub fn note_edit(&mut self, key: Key<'_>) {
        match self.get(key) {
            Some(row) if row.is_in_best_form() => self.cover_key(key),
            Some(row) => _ = self.put(key, Some(Row::new(key.name, row.entry().into_owned()))),
            None => {}
        }
    }

    pub fn rows(&self) -> impl Iterator<Item = RowRef<'_>> {
        let parts = self.parts.iter().flatten();
        parts.flat_map(|part| part.segment.buckets().rows().map(|(_, row)| row))
    }

    /// A row at random. Parts are filled in proportion to their ranges of hashes, so in a large
    /// table a random hash picks nearly as fairly as counting would.
    pub fn random_row(&self) -> Option<RowRef<'_>> {
        const MAX_COUNTED_PARTS: usize = 64;
        const TRIES: usize = 64;
        let by_hash = |_| {
            let (_, part) = self.locate(fastrand::u32(..))?;
            part.row_at(fastrand::choice(0..part.len)?)
        };
        let by_count = || {
            let mut skipped = fastrand::choice(0..self.len)?;
            let mut parts = self.parts.iter().flatten();
            let part = parts.find(|part| {
                skipped
                    .checked_sub(part.len)
                    .map(|rest| skipped = rest)
                    .is_none()
            })?;
            part.row_at(skipped)
        };
        let tries = if self.parts.len() > MAX_COUNTED_PARTS {
            TRIES
        } else {
            0
        };
        (0..tries).find_map(by_hash).or_else(by_count)
    }

    /// Every key, expired or not.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Cow<'_, Entry>)> {
        self.rows().map(|row| (row.name(), row.entry()))
    }

    /// About `count` rows from the position `cursor` on, and the next position or 0.
    pub fn scan(&self, mut cursor: u32, count: usize) -> (Vec<RowRef<'_>>, u32) {
        let mut rows = Vec::new();
        // Most parts may have been emptied.
        for _ in 0..count.saturating_mul(10) {
            let Some((index, part)) = self.locate(cursor) else {
                return (rows, 0);
            };
            let ahead = part.segment.buckets().rows();
            let mut ahead: Vec<_> = ahead.filter(|&(hash, _)| hash >= cursor).collect();
            let wanted = count - rows.len();
            let is_last = ahead.len() >= wanted;
            let mut last = self.last_hash(index, part);
            if ahead.len() > wanted {
                last = ahead
                    .select_nth_unstable_by_key(wanted - 1, |&(hash, _)| hash)
                    .1
                    .0;
            }
            rows.extend(
                ahead
                    .iter()
                    .filter(|(hash, _)| *hash <= last)
                    .map(|(_, row)| *row),
            );
            cursor = last.wrapping_add(1);
            if is_last || cursor == 0 {
                break;
            }
        }
        (rows, cursor)
    }

    /// From a sample, if the table is large.
    pub fn estimate_heap_bytes(&self) -> usize {
        const SAMPLE: usize = 4096;
        let sample = self.iter().take(SAMPLE);
        let bytes: usize = sample.map(|(name, entry)| entry.estimate_bytes(name)).sum();
        bytes / self.len.clamp(1, SAMPLE) * self.len
    }
}
