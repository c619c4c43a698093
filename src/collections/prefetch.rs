//! A hint that memory is about to be read.

const CACHE_LINE_BYTES: usize = 64;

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
