//! The form of a set whose members are all integers in their one canonical spelling: a tree of
//! numbers in rising order.
//!
//! A number is the integer with its sign bit flipped, so that it sorts as the integer does.

mod bits;
mod leaf;

use std::ops::Range;

use super::bytes::copy_short;
use super::tree::{Leaf, Tree, partition_point};
use super::{Direction, Member};
use crate::resp::parse_int;
pub use leaf::Numbers;

/// Up to this many are one leaf, and a scan gives them at once, as Redis does.
pub const WHOLE_LEN: usize = 512;
const SIGN: u64 = 1 << 63;
/// The cursor of 0. Those of all other integers are less than this away from it, by so much that
/// none is as low as a cursor in hash order.
const MIDDLE_CURSOR: u64 = 1 << 52;

#[inline]
pub fn from_integer(integer: i64) -> u64 {
    integer as u64 ^ SIGN
}

#[inline]
pub fn to_integer(number: u64) -> i64 {
    (number ^ SIGN) as i64
}

#[inline]
pub fn parse(member: &[u8]) -> Option<u64> {
    parse_int(member).map(from_integer)
}

#[inline]
pub fn with_text<T>(number: u64, read: impl FnOnce(&[u8]) -> T) -> T {
    read(itoa::Buffer::new().format(to_integer(number)).as_bytes())
}

#[inline]
pub fn to_member<'a>(number: u64) -> Member<'a> {
    Member::spelled(|bytes| {
        with_text(number, |text| {
            copy_short(&mut bytes[..text.len()], text);
            text.len()
        })
    })
}

/// Rises with the number, and stays below 2^53 for clients that keep a cursor in a double. For
/// that, integers of more than 48 bits share theirs with a few neighbours.
fn cursor_of(number: u64) -> u64 {
    const KEPT_BITS: u32 = 48;
    let shorten = |magnitude: u64| {
        let dropped = (u64::BITS - magnitude.leading_zeros()).saturating_sub(KEPT_BITS);
        (u64::from(dropped) << (KEPT_BITS - 1)) + (magnitude >> dropped)
    };
    match to_integer(number) {
        integer @ 0.. => MIDDLE_CURSOR + shorten(integer as u64),
        integer => MIDDLE_CURSOR - 1 - shorten(!integer as u64),
    }
}

impl Tree<Numbers> {
    #[inline]
    pub(super) fn has(&self, number: u64) -> bool {
        self.find((number, b"")).is_some()
    }

    #[inline]
    pub(super) fn number_at(&self, rank: usize) -> u64 {
        let (leaf, index) = self.leaf_at(rank);
        leaf.order(index)
    }

    pub(super) fn numbers(&self, ranks: Range<usize>) -> impl Iterator<Item = u64> {
        self.leaves(ranks)
            .flat_map(|(leaf, range)| leaf.numbers(range))
    }

    /// Appends the numbers at `ranks` to `numbers`.
    pub(super) fn unpack(&self, ranks: Range<usize>, numbers: &mut Vec<u64>) {
        numbers.reserve(ranks.len());
        self.for_each_leaf(ranks, Direction::Rising, |leaf, range| {
            numbers.extend(leaf.numbers(range));
        });
    }

    /// Returns whether the number is new.
    #[inline]
    pub(super) fn insert(&mut self, number: u64) -> bool {
        let (leaf, path) = self.locate((number, b""));
        let place = leaf.search((number, b"")).err();
        place
            .map(|index| self.edit_along(path, 1, |leaf| leaf.insert(index, number)))
            .is_some()
    }

    /// Returns whether the number was there.
    #[inline]
    pub(super) fn remove(&mut self, number: u64) -> bool {
        /// Leaves of numbers hold about eight times the entries of others.
        const STEP_LEN: usize = 512;
        let (leaf, path) = self.locate((number, b""));
        let Ok(index) = leaf.search((number, b"")) else {
            return false;
        };
        self.edit_along(path, -1, |leaf| leaf.remove(index));
        self.tidy(1, STEP_LEN);
        true
    }

    /// One step of a scan in rising order: about `count` ranks, and the next cursor.
    pub(super) fn scan_numbers(&self, cursor: u64, count: usize) -> (Range<usize>, u64) {
        let len = self.len();
        if len <= WHOLE_LEN {
            return (0..len, 0);
        }
        let cursor_at = |rank| cursor_of(self.number_at(rank));
        let start = partition_point(0..len, |rank| cursor_at(rank) < cursor);
        let end = start.saturating_add(count.max(1)).min(len);
        let last = cursor_at(end - 1);
        let mut following = self.numbers(end..len).map(cursor_of).zip(end..);
        let (next, end) = following.find(|&(next, _)| next > last).unwrap_or((0, len));
        (start..end, next)
    }
}
