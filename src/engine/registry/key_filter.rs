//! A counting filter, which spares most writes a look into the registries of special keys.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const COUNTERS: usize = 4096;

pub struct KeyFilter {
    total: AtomicU32,
    counters: Box<[AtomicU32]>,
}

impl Default for KeyFilter {
    fn default() -> Self {
        Self {
            total: AtomicU32::new(0),
            counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
        }
    }
}

impl KeyFilter {
    #[inline]
    fn counter(&self, hash: u64) -> &AtomicU32 {
        &self.counters[hash as usize % COUNTERS]
    }

    pub fn add(&self, hash: u64) {
        self.total.fetch_add(1, SeqCst);
        self.counter(hash).fetch_add(1, SeqCst);
    }

    pub fn remove(&self, hash: u64) {
        self.counter(hash).fetch_sub(1, SeqCst);
        self.total.fetch_sub(1, SeqCst);
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.total.load(SeqCst)
    }

    #[inline]
    pub fn may_contain(&self, hash: u64) -> bool {
        self.count() != 0 && self.counter(hash).load(SeqCst) != 0
    }
}
