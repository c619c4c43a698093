//! A table that its shard changes while any thread reads it, with no lock.
//!
//! Readers go from an arc-swapped directory to a bucket to a row, under an epoch guard. Whatever
//! leaves the table waits in limbo until every reader who could have it has let go.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::row::NEVER_READ;
use super::segment::{Bucket, Buckets, Segment};
use super::{Displaced, MAX_UNREAD_VERSIONS, Row, RowRef, Table, index_at, position};
use crate::collections::Loads;
use crate::keyspace::{Db, Entry, Garbage, Key, OwnedKey, UnixMs, Usage};
use crate::sync::{ArcSwapOption, AtomicPtr, Grace, Guard, pin};

/// A grace is started for about this many rows, which are still in the cache when it ends.
const ROWS_PER_GRACE: usize = 128;
/// A large version counts for more, as it holds the leaves that its successor has copied.
const LARGE_ROW_WEIGHT: usize = 64;

/// For each index of the table, the address of its segment.
struct Directory {
    depth: u32,
    segments: Box<[AtomicPtr<Bucket>]>,
}

impl Directory {
    #[inline]
    fn address(&self, key: Key<'_>) -> *mut Bucket {
        self.segments[index_at(self.depth, position(key))].load(SeqCst)
    }
}

/// What any thread may read of a [`LiveTable`].
#[derive(Clone)]
pub struct TableReader(Arc<ArcSwapOption<Directory>>);

impl Default for TableReader {
    fn default() -> Self {
        Self(Arc::new(ArcSwapOption::empty()))
    }
}

impl TableReader {
    /// Where the key is now. A later lookup must ask again, as the segment may be replaced.
    #[inline]
    pub fn buckets<'g>(&self, key: Key<'_>, _: &'g Guard) -> Option<Buckets<'g>> {
        let address = self.0.load().as_ref()?.address(key);
        // SAFETY: the segment was in the table at some time since the guard was taken. So it and
        // its rows go to limbo no earlier than that, and stay there while the guard lives.
        Some(unsafe { Buckets::at(address) })
    }

    #[inline]
    pub fn get<'g>(&self, key: Key<'_>, guard: &'g Guard) -> Option<RowRef<'g>> {
        self.buckets(key, guard)?.get(key)
    }
}

#[derive(Default)]
struct Retired {
    rows: Vec<Row>,
    segments: Vec<triomphe::Arc<Segment>>,
    bulky: Vec<Garbage>,
    weight: usize,
}

impl Retired {
    fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.segments.is_empty() && self.bulky.is_empty()
    }

    /// The rows have mostly left the cache during their grace, so they are loaded a few at a time.
    fn free(mut self, discard: impl FnMut(Garbage)) {
        const ROWS_AT_ONCE: usize = 32;
        let loads = &mut Loads::default();
        while !self.rows.is_empty() {
            let kept = self.rows.len().saturating_sub(ROWS_AT_ONCE);
            let rows = || self.rows[kept..].iter().map(Row::borrow);
            rows().for_each(|row| row.expect_start(loads));
            loads.start();
            let large = || rows().filter(|row| row.is_large());
            large().for_each(|row| row.expect_rest(loads));
            loads.start();
            rows()
                .filter_map(RowRef::value)
                .for_each(|value| value.expect_start(loads));
            loads.start();
            large()
                .filter_map(RowRef::value)
                .for_each(|value| value.expect_roots(loads));
            loads.start();
            self.rows.truncate(kept);
        }
        self.bulky.into_iter().for_each(discard);
    }
}

pub struct LiveTable {
    table: Table,
    reader: TableReader,
    directory: Option<Arc<Directory>>,
    retired: Retired,
    limbo: VecDeque<(Grace, Retired)>,
}

impl Deref for LiveTable {
    type Target = Table;

    #[inline]
    fn deref(&self) -> &Table {
        &self.table
    }
}

impl LiveTable {
    pub fn new(reader: TableReader) -> Self {
        Self {
            table: Table::default(),
            reader,
            directory: None,
            retired: Retired::default(),
            limbo: VecDeque::new(),
        }
    }

    /// As [`Table::buckets`], through the directory, which takes less of the cache than the parts.
    #[inline]
    pub fn buckets(&self, key: Key<'_>) -> Option<Buckets<'_>> {
        // SAFETY: the directory points at this table's segments, which `&self` keeps as they are.
        Some(unsafe { Buckets::at(self.directory.as_ref()?.address(key)) })
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<RowRef<'_>> {
        self.buckets(key)?.get(key)
    }

    fn address_at(&self, index: usize) -> *mut Bucket {
        let part = self.table.locate(self.table.first_hash(index));
        part.expect("there is a part").1.segment.address()
    }

    fn publish_directory(&mut self) {
        let addresses = (0..self.table.parts.len()).map(|index| self.address_at(index));
        self.directory = (!self.table.parts.is_empty()).then(|| {
            Arc::new(Directory {
                depth: self.table.depth,
                segments: addresses.map(AtomicPtr::new).collect(),
            })
        });
        self.reader.0.store(self.directory.clone());
    }

    /// Puts another table in this one's place.
    pub fn install(&mut self, table: Table) {
        if table.is_same_as(&self.table) {
            return;
        }
        let old = std::mem::replace(&mut self.table, table);
        self.publish_directory();
        if !old.parts.is_empty() {
            self.retired.bulky.push(Box::new(old));
        }
    }

    /// Replaces a row where that changes nothing but its slot, as most writes do. It spares the
    /// cache misses of the part, the segment and the bucket's deadline.
    #[inline]
    fn overwrite(&mut self, key: Key<'_>, row: Option<Row>) -> Result<Option<Row>, Option<Row>> {
        if let Some(new) = row.as_ref().map(Row::borrow)
            && self.table.copies.is_unique()
            && let Some(buckets) = self.buckets(key)
            && let Some((slot, old)) = buckets.find(position(key), |old| old.is_named(key.name))
            && match (old.expires_at(), new.expires_at()) {
                (None, None) => new.next_deadline().is_none(),
                // The bucket is looked at by the old deadline.
                (old @ Some(_), Some(_)) => old <= new.next_deadline(),
                (None, Some(_)) | (Some(_), None) => false,
            }
        {
            // SAFETY: no copy of the table is left to share the segment, and `&mut self` ends every
            // borrow of its rows but the readers'. `put` keeps the old row in limbo for those.
            return Ok(unsafe { buckets.exchange(slot, row) });
        }
        Err(row)
    }

    /// [`Table::swap`], which keeps the directory in step. Returns the old row.
    fn swap(&mut self, key: Key<'_>, row: Option<Row>) -> Option<Row> {
        let Displaced { row, segment } = self.table.swap(key, row);
        match (&self.directory, &segment) {
            (Some(directory), _) if directory.depth != self.table.depth => self.publish_directory(),
            (Some(directory), Some((_, depth))) => {
                for index in self.table.indexes(*depth, position(key)) {
                    directory.segments[index].store(self.address_at(index), SeqCst);
                }
            }
            (Some(_), None) => {}
            (None, _) => self.publish_directory(),
        }
        self.retired
            .segments
            .extend(segment.map(|(segment, _)| segment));
        row
    }

    /// Replaces or removes a key's row. `may_be_last` is whether the old row may hold the last of
    /// much of its value, where a version that was merely edited shares nearly all with the next.
    #[inline]
    pub fn put(&mut self, key: Key<'_>, row: Option<Row>, may_be_last: bool) {
        let old = self
            .overwrite(key, row)
            .unwrap_or_else(|row| self.swap(key, row));
        if let Some(row) = old {
            self.retired.weight += if row.borrow().is_large() {
                LARGE_ROW_WEIGHT
            } else {
                1
            };
            match may_be_last && !row.borrow().is_packed() && row.borrow().entry().value.is_bulky()
            {
                true => self.retired.bulky.push(Box::new(row)),
                false => self.retired.rows.push(row),
            }
        }
        if self.table.len == 0 && self.table.depth > 0 {
            self.install(Table::default());
        }
    }

    /// Exchanges the entry of a row in place that no copy of the table shares.
    #[inline]
    fn exchange(&self, key: Key<'_>, row: RowRef<'_>, entry: Entry) -> Result<Entry, Entry> {
        match self.table.locate(position(key)) {
            Some((_, part)) if self.table.parts.is_unique() && part.segment.is_unique() => {
                row.exchange(entry)
            }
            _ => Err(entry),
        }
    }

    /// The key's entry and usage, and whether the entry has been moved out of a row in place. If so,
    /// the row means nothing until [`Self::publish`] is given the entry back.
    #[inline]
    pub fn take(&mut self, key: Key<'_>) -> (Option<(Entry, Usage)>, bool) {
        let row = self.get(key);
        let Some(row) = row.filter(|row| row.is_in_place()) else {
            return (
                row.map(|row| (row.entry().into_owned(), row.usage())),
                false,
            );
        };
        let usage = row.usage();
        if let Ok(entry) = self.exchange(key, row, row.stand_in()) {
            return (Some((entry, usage)), true);
        }
        let (entry, vacated) = (row.entry().into_owned(), row.vacated());
        vacated.borrow().set_usage(usage);
        self.put(key, Some(vacated), false);
        (Some((entry, usage)), true)
    }

    /// Makes `entry` the key's. A large one is kept in place unless it is being read or `is_wanted`
    /// by a reader. Returns whether readers can now find it.
    #[inline]
    pub fn publish(
        &mut self,
        key: Key<'_>,
        (entry, usage): (Option<Entry>, Usage),
        is_wanted: bool,
        may_be_last: bool,
    ) -> bool {
        let is_large = entry.as_ref().is_some_and(|entry| entry.value.is_large());
        let old = (is_large && !is_wanted).then(|| self.get(key)).flatten();
        let unread = old.map_or(if is_wanted { 0 } else { NEVER_READ }, RowRef::unread);
        let entry = match (entry, old) {
            (Some(entry), Some(old))
                if old.is_in_place() && old.expires_at() == entry.expires_at() =>
            {
                match self.exchange(key, old, entry) {
                    Ok(replaced) => {
                        old.set_usage(usage);
                        if replaced.value.is_bulky() {
                            self.retired.bulky.push(Box::new(replaced));
                        }
                        self.table.cover_key(key);
                        return false;
                    }
                    Err(entry) => Some(entry),
                }
            }
            (entry, _) => entry,
        };
        let row = entry.map(|entry| Row::after_unread(key.name, entry, unread));
        (row.iter()).for_each(|row| row.borrow().set_usage(usage));
        self.put(key, row, may_be_last);
        unread < MAX_UNREAD_VERSIONS
    }

    pub fn collect_due(
        &mut self,
        db: Db,
        now: UnixMs,
        retry_at: UnixMs,
        due: &mut Vec<OwnedKey>,
    ) -> bool {
        self.table.collect_due(db, now, retry_at, due)
    }

    /// Frees what readers have let go, and hands over what takes long to free. Unless `hurries`,
    /// a few rows are left to wait for more. Returns whether anything is left.
    #[inline]
    pub fn reclaim(&mut self, hurries: bool, discard: &mut impl FnMut(Garbage)) -> bool {
        let Retired { weight, bulky, .. } = &self.retired;
        if *weight >= ROWS_PER_GRACE || !bulky.is_empty() || (hurries && !self.retired.is_empty()) {
            let mut next = Retired::default();
            next.rows
                .reserve(if hurries { 0 } else { self.retired.rows.len() });
            self.limbo
                .push_back((Grace::start(), std::mem::replace(&mut self.retired, next)));
        }
        if !self.limbo.is_empty() && (hurries || self.limbo.len() > 1) {
            Grace::hurry();
        }
        while let Some((_, retired)) = self.limbo.pop_front_if(|(grace, _)| grace.is_over()) {
            retired.free(&mut *discard);
        }
        !self.limbo.is_empty() || !self.retired.is_empty()
    }
}

impl Drop for LiveTable {
    fn drop(&mut self) {
        self.install(Table::default());
        let rest = (
            std::mem::take(&mut self.retired),
            std::mem::take(&mut self.limbo),
        );
        pin().defer(move || drop(rest));
    }
}
