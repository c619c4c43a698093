//! Loose entries on their way into leaves, with their members side by side in one buffer.

use std::hint::select_unpredictable;
use std::ops::{Deref, Range};

use super::block::{Block, NewEntry};
use super::bytes::{append_short, common_prefix_len, compare_short};
use super::member::{MAX_INLINE_BYTES, Shared, share_if_long};
use super::radix::sort_by_number;
use super::sorter::Staging;
use super::tree::{Key, Leaf};
use super::{Direction, Score, prefetch};

/// The length that marks a member with an allocation of its own.
const SHARED: usize = 0xff;

#[derive(Clone, Copy, Default)]
pub struct Row {
    pub order: u64,
    /// NaN if the entry has none.
    pub score: f64,
    /// Where the member starts, above a byte with its length.
    place: usize,
}

#[derive(Default)]
pub struct Names {
    bytes: Vec<u8>,
    shared: Vec<Shared>,
}

#[derive(Default)]
pub struct Batch {
    pub rows: Vec<Row>,
    pub names: Names,
}

impl Names {
    #[inline]
    pub fn of(&self, row: &Row) -> &[u8] {
        self.entry(row).member
    }

    #[inline]
    pub fn entry(&self, row: &Row) -> NewEntry<'_> {
        let (start, len) = (row.place >> 8, row.place & 0xff);
        let shared = (len == SHARED).then(|| &self.shared[start]);
        NewEntry {
            order: row.order,
            score: Score::new(row.score),
            member: shared.map_or_else(|| &self.bytes[start..start + len], Deref::deref),
            shared,
        }
    }

    /// Sorts rows of one order by member. Returns whether they all differ.
    fn sort_ties(&self, rows: &mut [Row]) -> bool {
        /// From this many on, it pays to sort by the first bytes that differ, as a number.
        const MANY: usize = 8;
        let compare = |a: &Row, b: &Row| compare_short(self.of(a), self.of(b));
        let by_member = |rows: &mut [Row]| {
            if let [first, second] = rows {
                let ordering = compare(first, second);
                (*first, *second) =
                    select_unpredictable(ordering.is_gt(), (*second, *first), (*first, *second));
                return ordering.is_ne();
            }
            rows.sort_unstable_by(compare);
            rows.is_sorted_by(|a, b| compare(a, b).is_lt())
        };
        if rows.len() < MANY {
            return by_member(rows);
        }
        let (order, first) = (rows[0].order, self.of(&rows[0]));
        let common = rows.iter().fold(first.len(), |common, row| {
            common_prefix_len(&first[..common], self.of(row))
        });
        for row in rows.iter_mut() {
            let rest = self.of(row)[common..].iter().chain(&[0; 8]).take(8);
            row.order = rest.fold(0, |number, &byte| number << 8 | u64::from(byte));
        }
        let is_distinct = sort_by_order(rows, by_member);
        rows.iter_mut().for_each(|row| row.order = order);
        is_distinct
    }
}

/// Leaves each run of equal orders to `sort_ties`, and returns whether all its calls gave true.
fn sort_by_order(rows: &mut [Row], sort_ties: impl FnMut(&mut [Row]) -> bool) -> bool {
    sort_by_number(rows, |row| row.order);
    let runs = rows.chunk_by_mut(|a, b| a.order == b.order);
    runs.filter(|run| run.len() > 1).all(sort_ties)
}

impl Batch {
    pub fn with_capacity(len: usize) -> Self {
        const TYPICAL_MEMBER_BYTES: usize = 16;
        Self {
            rows: Vec::with_capacity(len),
            names: Names {
                bytes: Vec::with_capacity((len + 1) * TYPICAL_MEMBER_BYTES),
                shared: Vec::new(),
            },
        }
    }

    pub fn concat(batches: Vec<Self>) -> Self {
        let mut batches = batches.into_iter();
        let mut all = batches.next().unwrap_or_default();
        all.rows
            .reserve(batches.as_slice().iter().map(Self::len).sum());
        for batch in batches {
            batch
                .entries(0..batch.len())
                .for_each(|entry| all.push(entry));
        }
        all
    }

    #[inline(always)]
    pub fn push(&mut self, entry: NewEntry<'_>) {
        let Names { bytes, shared } = &mut self.names;
        let place = if entry.member.len() <= MAX_INLINE_BYTES {
            let place = bytes.len() << 8 | entry.member.len();
            append_short(bytes, entry.member);
            place
        } else {
            let own = entry.shared.cloned();
            shared.extend(own.or_else(|| share_if_long(entry.member)));
            (shared.len() - 1) << 8 | SHARED
        };
        self.rows.push(Row {
            order: entry.order,
            score: entry.score.map_or(f64::NAN, Score::get),
            place,
        });
    }

    #[inline]
    pub fn key(&self, index: usize) -> Key<'_> {
        let row = &self.rows[index];
        (row.order, self.names.of(row))
    }

    /// Once sorted, the rows lead all over the buffer, so each member is loaded ahead of its turn.
    #[inline]
    pub fn entries(
        &self,
        range: Range<usize>,
    ) -> impl ExactSizeIterator<Item = NewEntry<'_>> + DoubleEndedIterator {
        const ROWS_AHEAD: usize = 16;
        range.map(|index| {
            if let Some(soon) = self.rows.get(index + ROWS_AHEAD) {
                prefetch(self.names.bytes.as_ptr().wrapping_add(soon.place >> 8), 1);
            }
            self.names.entry(&self.rows[index])
        })
    }

    pub fn push_range(&mut self, leaf: &Block, range: Range<usize>) {
        leaf.visit(range, Direction::Rising, |entry| self.push(entry));
    }
}

impl Staging for Batch {
    type Leaf = Block;

    #[inline]
    fn len(&self) -> usize {
        self.rows.len()
    }

    fn absorb(&mut self, leaf: &Block) {
        self.push_range(leaf, 0..leaf.len());
    }

    fn sort(&mut self) -> bool {
        sort_by_order(&mut self.rows, |run| self.names.sort_ties(run))
    }

    fn count_below(&self, key: Key<'_>) -> usize {
        self.rows
            .partition_point(|row| (row.order, self.names.of(row)) < key)
    }

    fn pack_one(&self) -> Block {
        Block::pack(&self.entries(0..self.len()).collect::<Vec<_>>())
    }

    fn pack_first(&self, count: usize) -> Vec<Block> {
        Block::pack_leaves(self.entries(0..count))
    }

    fn forget_first(&mut self, count: usize) {
        let mut rest = Self::with_capacity(self.len() - count);
        self.entries(count..self.len())
            .for_each(|entry| rest.push(entry));
        self.rows.clear();
        self.rows.append(&mut rest.rows);
        self.names.bytes.clear();
        self.names.bytes.append(&mut rest.names.bytes);
        self.names.shared = rest.names.shared;
    }
}
