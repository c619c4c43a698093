//! Finding the keys of a hash slot, in cluster mode.
//!
//! The index has a number for each key: its slot, then its position, and then how many others
//! with those two came before it. So it takes a few bytes a key, whatever the names are.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{RowRef, Table, position};
use crate::keyspace::{Key, SLOTS, slot_of};

/// Positions are seeded hashes, so even a few alike are rare.
const TWIN_BITS: u32 = 8;

static IS_INDEXED: AtomicBool = AtomicBool::new(false);

/// Call before any table has a key.
pub fn index_slots() {
    IS_INDEXED.store(true, Relaxed);
}

fn number(slot: u16, position: u32) -> u64 {
    (u64::from(slot) << u32::BITS | u64::from(position)) << TWIN_BITS
}

fn numbers_of(slot: u16) -> Range<u64> {
    number(slot, 0)..number(slot + 1, 0)
}

impl Table {
    /// For a key that has just come or gone.
    #[inline]
    pub(super) fn note_in_slot(&mut self, key: Key<'_>, has_come: bool) {
        if IS_INDEXED.load(Relaxed) {
            self.update_index(number(slot_of(key.name), position(key)), has_come);
        }
    }

    #[inline(never)]
    fn update_index(&mut self, mut number: u64, has_come: bool) {
        if has_come {
            while !self.slots.insert(number) {
                number += 1;
            }
        } else {
            while self.slots.contains(number + 1) {
                number += 1;
            }
            self.slots.remove(number);
        }
    }

    pub fn count_in_slot(&self, slot: u16) -> usize {
        self.slots.count(numbers_of(slot))
    }

    pub fn filled_slots(&self) -> impl Iterator<Item = u16> {
        (0..SLOTS).filter(|&slot| self.count_in_slot(slot) > 0)
    }

    /// At least `count` of the slot's rows, or all of them.
    pub fn rows_in_slot(&self, slot: u16, count: usize) -> Vec<RowRef<'_>> {
        let rows = RefCell::new(Vec::new());
        let firsts = self
            .slots
            .range(numbers_of(slot))
            .filter(|number| number.trailing_zeros() >= TWIN_BITS);
        for position in firsts
            .take(count)
            .map(|number| (number >> TWIN_BITS) as u32)
        {
            let collect = |row| {
                rows.borrow_mut()
                    .extend(Some(row).filter(|row: &RowRef<'_>| slot_of(row.name()) == slot));
                false
            };
            self.locate(position)
                .and_then(|(_, part)| part.segment.buckets().find(position, collect));
        }
        rows.into_inner()
    }
}
