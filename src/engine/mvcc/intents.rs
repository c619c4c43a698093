//! What tells a lock-free reader that a key's row may be behind, so that it must take the queue.
//!
//! A job on one key takes effect when its row is published, and needs no intent. A job on several
//! keys puts an *intent* on each that has an unpublished change, its own or an earlier job's, before
//! it votes. The intent goes once the row is out. So a reader who has seen one effect of a commit
//! cannot then find a key as it was before that commit.
//!
//! Intents are counted for each stripe of hashes, and so apply to all its keys.

use std::sync::atomic::Ordering::SeqCst;

use crate::collections::prefetch;
use crate::sync::AtomicU32;

/// One key's hash, or `None` for every key of the shard.
pub type Target = Option<u64>;

/// The first counter is the whole shard's, and the rest of its cache line is left empty.
const FIRST_STRIPE: usize = 16;

pub struct Intents {
    counts: Box<[AtomicU32]>,
    removals: Box<[AtomicU32]>,
    mask: usize,
}

impl Intents {
    pub fn new(stripes: usize) -> Self {
        assert!(stripes.is_power_of_two());
        let zeros = || {
            (0..FIRST_STRIPE + stripes)
                .map(|_| AtomicU32::new(0))
                .collect()
        };
        Self {
            counts: zeros(),
            removals: zeros(),
            mask: stripes - 1,
        }
    }

    #[inline]
    fn index(&self, target: Target) -> usize {
        target.map_or(0, |hash| FIRST_STRIPE + (hash as usize & self.mask))
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.counts[self.index(Some(hash))], 1);
    }

    #[inline]
    pub fn cover(&self, hash: u64) -> bool {
        let count = |target| self.counts[self.index(target)].load(SeqCst);
        count(None) != 0 || count(Some(hash)) != 0
    }

    #[inline]
    pub fn add(&self, target: Target) {
        self.counts[self.index(target)].fetch_add(1, SeqCst);
    }

    /// The change that it stands for must have been published or undone.
    #[inline]
    pub fn remove(&self, target: Target) {
        let before = self.counts[self.index(target)].fetch_sub(1, SeqCst);
        assert!(before > 0, "an intent was removed twice");
    }

    /// Call before a row is removed. A key that is missing twice may have been there in between.
    #[inline]
    pub fn note_removal(&self, target: Target) {
        self.removals[self.index(target)].fetch_add(1, SeqCst);
    }

    #[inline]
    pub fn removals(&self, hash: u64) -> u32 {
        let count = |target| self.removals[self.index(target)].load(SeqCst);
        count(None).wrapping_add(count(Some(hash)))
    }

    #[cfg(test)]
    pub fn is_clear(&self) -> bool {
        self.counts.iter().all(|count| count.load(SeqCst) == 0)
    }
}
