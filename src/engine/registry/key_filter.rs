//! A counting filter, which spares most writes a look into the registries of special keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const COUNTERS: usize = 4096;

pub struct KeyFilter {
    total: AtomicU32,
    /// While above 0, it may contain any key.
    wildcards: AtomicU32,
    counters: Box<[AtomicU32]>,
}

impl Default for KeyFilter {
    fn default() -> Self {
        Self {
            total: AtomicU32::new(0),
            wildcards: AtomicU32::new(0),
            counters: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
        }
    }
}

/// Keeps hashes in a filter until it is dropped.
pub struct Listed(Arc<KeyFilter>, Option<Vec<u64>>);

impl KeyFilter {
    fn counter(&self, hash: Option<u64>) -> &AtomicU32 {
        hash.map_or(&self.wildcards, |hash| {
            &self.counters[hash as usize % COUNTERS]
        })
    }

    /// `None` stands for every key.
    pub fn add(&self, hash: impl Into<Option<u64>>) {
        self.total.fetch_add(1, SeqCst);
        self.counter(hash.into()).fetch_add(1, SeqCst);
    }

    pub fn remove(&self, hash: impl Into<Option<u64>>) {
        self.counter(hash.into()).fetch_sub(1, SeqCst);
        self.total.fetch_sub(1, SeqCst);
    }

    pub fn list(self: &Arc<Self>, hashes: Option<Vec<u64>>) -> Listed {
        let listed = Listed(self.clone(), hashes);
        listed.hashes().for_each(|hash| self.add(hash));
        listed
    }

    #[inline]
    pub fn count(&self) -> u32 {
        self.total.load(SeqCst)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count() == 0
    }

    #[inline]
    pub fn may_contain(&self, hash: u64) -> bool {
        !self.is_empty()
            && [Some(hash), None]
                .iter()
                .any(|&hash| self.counter(hash).load(SeqCst) != 0)
    }
}

impl Listed {
    fn hashes(&self) -> impl Iterator<Item = Option<u64>> {
        let listed = self.1.iter().flatten().map(|&hash| Some(hash));
        listed.chain(self.1.is_none().then_some(None))
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.hashes().for_each(|hash| self.0.remove(hash));
    }
}
