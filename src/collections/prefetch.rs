//! Hints that memory is about to be read.

use arrayvec::ArrayVec;

const CACHE_LINE_BYTES: usize = 64;
const MAX_LOADS: usize = 64;

/// Starts loading `bytes` bytes at `start`, so that a node's cache misses overlap.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch<T>(start: *const T, bytes: usize) {
    for line in 0..bytes.div_ceil(CACHE_LINE_BYTES) {
        let address = start.cast::<i8>().wrapping_add(line * CACHE_LINE_BYTES);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory,
        // whatever the address.
        unsafe {
            std::arch::x86_64::_mm_prefetch(address, std::arch::x86_64::_MM_HINT_T0);
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
}

/// Stretches of memory that are to be loaded together.
///
/// A prefetch waits for its page's address to be translated, which among millions of keys takes as
/// long as the load. Those waits overlap only if the prefetches are a few instructions apart.
#[derive(Default)]
pub struct Loads(ArrayVec<(*const u8, usize), MAX_LOADS>);

impl Loads {
    /// Any beyond its room are ignored.
    #[inline]
    pub fn add<T>(&mut self, start: *const T, bytes: usize) {
        let _ = self.0.try_push((start.cast(), bytes));
    }

    /// Starts the loads that have been added since the last call. Returns whether there were any.
    pub fn start(&mut self) -> bool {
        self.0.iter().for_each(|&(start, _)| prefetch(start, 1));
        for &(start, bytes) in &self.0 {
            let first_bytes = CACHE_LINE_BYTES - start.addr() % CACHE_LINE_BYTES;
            let rest_bytes = bytes.saturating_sub(first_bytes);
            prefetch(start.wrapping_add(first_bytes), rest_bytes);
        }
        let has_started = !self.0.is_empty();
        self.0.clear();
        has_started
    }
}
