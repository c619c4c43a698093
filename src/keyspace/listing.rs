//! What DBSIZE, SCAN, RANDOMKEY and KEYS learn of one shard's keys.

use super::key::Name;
use super::table::{RowRef, position};
use super::{Entry, Key, Kind, Table, UnixMs, slot_of};

/// A few, as some may have expired.
const SAMPLE_KEYS: usize = 8;

/// Which keys are listed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// None; they are only counted.
    Count,
    /// About `count` from a position in hash order on.
    From { position: u32, count: usize },
    /// A few at random, which may repeat.
    Sample,
    /// At least `count` of a hash slot, expired or not. Only the slot's keys are counted.
    Slot { slot: u16, count: usize },
}

impl Extent {
    pub const ALL: Self = Self::From {
        position: 0,
        count: usize::MAX,
    };
}

#[derive(Clone)]
pub struct Listing {
    pub extent: Extent,
    /// All the shard's keys, expired or not.
    pub key_count: usize,
    /// Those in the extent that have not expired.
    pub keys: Vec<(Name, Kind)>,
    /// The position after the extent, or 0 at the end.
    pub next: u32,
}

impl Listing {
    /// The table's rows in `extent`, and a listing to add them to.
    pub fn start(table: &Table, extent: Extent) -> (Vec<RowRef<'_>>, Self) {
        let key_count = match extent {
            Extent::Slot { slot, .. } => table.count_in_slot(slot),
            _ => table.key_count(),
        };
        let (rows, next) = match extent {
            Extent::From { position, count } => table.scan(position, count),
            Extent::Sample => (
                (0..SAMPLE_KEYS)
                    .filter_map(|_| table.random_row())
                    .collect(),
                0,
            ),
            Extent::Count => (Vec::new(), 0),
            Extent::Slot { slot, count } => (table.rows_in_slot(slot, count), 0),
        };
        let listing = Self {
            extent,
            key_count,
            keys: Vec::with_capacity(rows.len()),
            next,
        };
        (rows, listing)
    }

    /// Whether the key is among those that are counted.
    pub fn counts(&self, key: Key<'_>) -> bool {
        !matches!(self.extent, Extent::Slot { slot, .. } if slot != slot_of(key.name))
    }

    /// Whether a key that the table did not give belongs here, if it exists.
    pub fn covers(&self, key: Key<'_>) -> bool {
        match self.extent {
            Extent::From { position: from, .. } => {
                position(key) >= from && (self.next == 0 || position(key) < self.next)
            }
            Extent::Slot { .. } => self.counts(key),
            Extent::Count | Extent::Sample => false,
        }
    }

    /// Counts a key that was left out, and lists it if it belongs here.
    pub fn add_late(&mut self, key: Key<'_>, entry: Option<&Entry>, now: UnixMs) {
        self.key_count += usize::from(entry.is_some());
        if let Some(entry) = entry.filter(|_| self.covers(key)) {
            self.add(key.name, entry, now);
        }
    }

    pub fn add(&mut self, name: &[u8], entry: &Entry, now: UnixMs) {
        if !entry.is_gone(now) || matches!(self.extent, Extent::Slot { .. }) {
            self.keys.push((name.into(), entry.value.kind()));
        }
    }
}
