//! The rows of one range of hashes: a small hash table with one writer and any number of readers.
//!
//! A bucket is one cache line. A row that finds its bucket full goes on to the next, and is
//! counted in each that it passes. Rows never move within a segment, so a reader cannot miss one
//! that stays. To grow, a segment is replaced.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::cell::{Cell, CellRef, Header};
use super::row::{Row, RowRef};
use crate::collections::{Loads, prefetch};
use crate::keyspace::{Entry, Key, UnixMs};
use crate::sync::{AtomicPtr, AtomicU32};

pub const WAYS: usize = 5;
/// A segment of more buckets is split, which bounds the time to copy one.
pub const MAX_BUCKETS: usize = 56;
/// The low bits of a bucket's address, which are free to hold the segment's size class.
const CLASS_BITS: usize = 63;
pub const NEVER: UnixMs = UnixMs::MAX;

#[repr(align(64))]
pub struct Bucket {
    hashes: [AtomicU32; WAYS],
    passed: AtomicU32,
    rows: [AtomicPtr<Header>; WAYS],
}

/// The classes past `MAX_BUCKETS` are for hashes so alike that splitting cannot part them.
#[inline]
fn bucket_count(class: usize) -> usize {
    match class.checked_sub(MAX_BUCKETS) {
        None => class + 1,
        Some(beyond) => MAX_BUCKETS << (3 * (beyond + 1)),
    }
}

#[derive(Clone, Copy)]
pub struct Slot {
    pub bucket: usize,
    way: usize,
}

/// Buckets whose rows stay alive for `'a`.
#[derive(Clone, Copy)]
pub struct Buckets<'a>(&'a [Bucket]);

impl<'a> Buckets<'a> {
    /// # Safety
    /// `address` came from [`Segment::address`]. That segment, and every row that is or comes to
    /// be in it, stays alive for `'a`.
    #[inline]
    pub unsafe fn at(address: *mut Bucket) -> Self {
        let first = address.map_addr(|address| address & !CLASS_BITS);
        // SAFETY: the segment has the number of buckets that its class gives.
        Self(unsafe {
            std::slice::from_raw_parts(first, bucket_count(address.addr() & CLASS_BITS))
        })
    }

    /// A segment's hashes share their high bits, so those are mixed with the rest first.
    #[inline]
    fn home(self, hash: u32) -> usize {
        ((u64::from(hash.wrapping_mul(0x9e37_79b1)) * self.0.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(self, bucket: usize) -> usize {
        if bucket + 1 == self.0.len() {
            0
        } else {
            bucket + 1
        }
    }

    #[inline]
    pub fn row(self, Slot { bucket, way }: Slot) -> Option<RowRef<'a>> {
        // SAFETY: slots hold null or a row, which is alive for `'a`.
        unsafe { CellRef::from_raw(self.0[bucket].rows[way].load(SeqCst)) }.map(RowRef)
    }

    #[inline]
    pub fn find(self, hash: u32, is_it: impl Fn(RowRef<'a>) -> bool) -> Option<(Slot, RowRef<'a>)> {
        let mut bucket = self.home(hash);
        for _ in 0..self.0.len() {
            let Bucket { hashes, passed, .. } = &self.0[bucket];
            for (way, own) in hashes.iter().enumerate() {
                if own.load(SeqCst) == hash
                    && let Some(row) = self.row(Slot { bucket, way }).filter(|&row| is_it(row))
                {
                    return Some((Slot { bucket, way }, row));
                }
            }
            if passed.load(SeqCst) == 0 {
                break;
            }
            bucket = self.after(bucket);
        }
        None
    }

    #[inline]
    pub fn get(self, key: Key<'_>) -> Option<RowRef<'a>> {
        self.find(super::position(key), |row| row.is_named(key.name))
            .map(|(_, row)| row)
    }

    #[inline]
    pub fn expect(self, loads: &mut Loads, hash: u32) {
        loads.add(&self.0[self.home(hash)], size_of::<Bucket>());
    }

    /// The first row of this hash, which it does not read.
    #[inline]
    pub fn first_of(self, hash: u32) -> Option<RowRef<'a>> {
        self.find(hash, |_| true).map(|(_, row)| row)
    }

    /// Puts `row`, or nothing, in `slot`, and returns what was there.
    ///
    /// # Safety
    /// The caller is the only writer of the segment, which no other table has. Nobody uses a
    /// reference to the old row after that is dropped.
    #[inline]
    pub unsafe fn exchange(self, Slot { bucket, way }: Slot, row: Option<Row>) -> Option<Row> {
        let raw = row.map_or(ptr::null_mut(), |row| row.0.into_raw());
        // SAFETY: the slot held this reference, and no longer does.
        unsafe { Cell::from_raw(self.0[bucket].rows[way].swap(raw, SeqCst)) }.map(Row)
    }

    pub fn rows_in(self, bucket: usize) -> impl Iterator<Item = (u32, RowRef<'a>)> {
        (0..WAYS).filter_map(move |way| {
            let row = self.row(Slot { bucket, way })?;
            Some((self.0[bucket].hashes[way].load(Relaxed), row))
        })
    }

    pub fn count(self) -> usize {
        self.0.len()
    }

    pub fn rows(self) -> impl Iterator<Item = (u32, RowRef<'a>)> {
        (0..self.count()).flat_map(move |bucket| self.rows_in(bucket))
    }
}

/// What changes a slot takes `&mut self`, and so cannot free a row that [`Self::buckets`] gave out.
pub struct Segment {
    /// Never a unique borrow, as readers point into it.
    buckets: Vec<Bucket>,
    class: usize,
    /// False once the rows have moved to a successor, while readers may still be here.
    owns_rows: bool,
    /// For each bucket, a time no later than its rows' next deadline.
    deadlines: OnceLock<Box<[AtomicU64]>>,
}

impl Segment {
    pub fn with_buckets(at_least: usize) -> Self {
        let class = (0..CLASS_BITS).find(|&class| bucket_count(class) >= at_least);
        let class = class.unwrap_or(CLASS_BITS);
        let bucket = |_| Bucket {
            hashes: std::array::from_fn(|_| AtomicU32::new(0)),
            passed: AtomicU32::new(0),
            rows: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
        };
        Self {
            buckets: (0..bucket_count(class)).map(bucket).collect(),
            class,
            owns_rows: true,
            deadlines: OnceLock::new(),
        }
    }

    #[inline]
    pub fn buckets(&self) -> Buckets<'_> {
        Buckets(&self.buckets)
    }

    pub fn address(&self) -> *mut Bucket {
        let first = self.buckets.as_ptr().cast_mut();
        first.map_addr(|address| address | self.class)
    }

    /// Adds a row whose name is not here, and returns its bucket. There must be room.
    #[inline]
    pub fn insert(&mut self, hash: u32, row: Row) -> usize {
        let mut at = self.buckets().home(hash);
        loop {
            let bucket = &self.buckets[at];
            let is_free = |&way: &usize| bucket.rows[way].load(Relaxed).is_null();
            if let Some(way) = (0..WAYS).find(is_free) {
                bucket.hashes[way].store(hash, Release);
                bucket.rows[way].store(row.0.into_raw(), Release);
                return at;
            }
            bucket
                .passed
                .store(bucket.passed.load(Relaxed) + 1, Release);
            at = self.buckets().after(at);
        }
    }

    /// Replaces or removes the row of this hash in `slot`. Readers may still have the old one.
    #[inline]
    pub fn replace(&mut self, slot: Slot, hash: u32, row: Option<Row>) -> Option<Row> {
        let is_removed = row.is_none();
        // SAFETY: the segment is borrowed uniquely, so no row that it gave out is.
        let old = unsafe { self.buckets().exchange(slot, row) };
        let mut at = self.buckets().home(hash);
        while is_removed && at != slot.bucket {
            self.buckets[at].passed.fetch_sub(1, SeqCst);
            at = self.buckets().after(at);
        }
        old
    }

    /// The entry in `slot`, unless it is packed or shared.
    ///
    /// # Safety
    /// No reader has been given this segment's address.
    #[inline]
    pub unsafe fn entry_mut(&mut self, slot: Slot) -> Option<&mut Entry> {
        let row = self.buckets().row(slot).filter(|row| row.0.is_unique())?;
        // SAFETY: this segment alone has the row, and is itself borrowed uniquely.
        unsafe { row.0.body_mut() }.map(|body| body.entry_mut())
    }

    fn each_row(&self, mut visit: impl FnMut(u32, RowRef<'_>, UnixMs)) {
        for bucket in 0..self.buckets.len() {
            let rows = self.buckets().rows_in(bucket);
            rows.for_each(|(hash, row)| visit(hash, row, self.deadline(bucket)));
        }
    }

    /// Gives out a reference to each row, with its hash and a time no later than its deadline.
    pub fn share_rows(&self, mut take: impl FnMut(u32, Row, UnixMs)) {
        let rows = self.buckets().rows();
        rows.for_each(|(_, row)| prefetch(row.address(), 1));
        self.each_row(|hash, row, deadline| take(hash, Row(row.0.to_cell()), deadline));
    }

    /// [`Self::share_rows`], without touching them.
    ///
    /// # Safety
    /// Only readers who are here already may use this segment again, and the rows must outlive them.
    pub unsafe fn give_up_rows(&mut self, mut take: impl FnMut(u32, Row, UnixMs)) {
        self.owns_rows = false;
        self.each_row(|hash, row, deadline| {
            // SAFETY: this segment's reference, which it will no longer drop.
            if let Some(cell) = unsafe { Cell::from_raw(row.0.address().cast_mut()) } {
                take(hash, Row(cell), deadline);
            }
        });
    }

    #[inline]
    pub fn deadline(&self, bucket: usize) -> UnixMs {
        self.deadlines
            .get()
            .map_or(NEVER, |all| all[bucket].load(Relaxed))
    }

    #[inline]
    pub fn set_deadline(&self, bucket: usize, at: UnixMs) {
        let none = || self.buckets.iter().map(|_| AtomicU64::new(NEVER)).collect();
        if at != self.deadline(bucket) {
            self.deadlines.get_or_init(none)[bucket].store(at, Relaxed);
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        if self.owns_rows {
            // SAFETY: nobody is left to use it.
            unsafe { self.give_up_rows(|_, row, _| drop(row)) }
        }
    }
}
