//! The allocator, mimalloc, and a count of the bytes it has handed out, for `maxmemory`.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use mimalloc::MiMalloc;

use super::{slabs, spare_blocks};

/// A thread reports once it is this far from its last report, so allocations share no cache line.
const REPORT_BYTES: isize = 32 * 1024;

/// The system maps a block this large by itself, so it grows without a copy and goes back as it is
/// freed. mimalloc would keep each smaller size that a huge request or reply had passed through.
/// A memory checker sees only the blocks of the system, so for one they all are.
const MAPPED_BYTES: usize = if cfg!(memory_checker) { 1 } else { 8 << 20 };

static USED_BYTES: AtomicIsize = AtomicIsize::new(0);

static PEAK_BYTES: AtomicIsize = AtomicIsize::new(0);
/// The peak since memory was last given back.
static HIGH_WATER_BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[inline]
fn count(bytes: isize) {
    UNREPORTED_BYTES.set(UNREPORTED_BYTES.get() + bytes);
    if UNREPORTED_BYTES.get().abs() >= REPORT_BYTES {
        report();
    }
}

/// Adds this thread's unreported bytes to the total.
pub fn report() {
    let bytes = UNREPORTED_BYTES.replace(0);
    let used = USED_BYTES.fetch_add(bytes, Relaxed) + bytes;
    if used > HIGH_WATER_BYTES.load(Relaxed) {
        HIGH_WATER_BYTES.store(used, Relaxed);
        PEAK_BYTES.fetch_max(used, Relaxed);
    }
}

// SAFETY: every call goes unchanged to one of three allocators, which a block's layout decides, and
// counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller keeps `GlobalAlloc`'s contract.
        unsafe {
            if layout.size() >= MAPPED_BYTES {
                System.alloc(layout)
            } else if slabs::serves(layout) {
                slabs::allocate(layout.size())
            } else if layout.align() <= size_of::<usize>() {
                // Every block is aligned to a word. Asked for that, mimalloc would add it to the
                // size, and serve a request that fills its size class from the next.
                spare_blocks::take(layout.size())
                    .unwrap_or_else(|| libmimalloc_sys::mi_malloc(layout.size()).cast())
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as in `alloc`, and the pointer came from the allocator for its size.
        // mimalloc's blocks are whole words, and aligned to one.
        unsafe {
            if layout.size() >= MAPPED_BYTES {
                System.dealloc(pointer, layout)
            } else if slabs::serves(layout) {
                slabs::free(pointer)
            } else if !spare_blocks::keep(pointer, layout.size()) {
                MiMalloc.dealloc(pointer, layout)
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let is_mapped = layout.size() >= MAPPED_BYTES;
        // SAFETY: as in `dealloc`. The caller vouches that the new size is valid for the alignment,
        // and the two blocks are distinct and at least as long as what is copied.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
            if is_mapped == (new_size >= MAPPED_BYTES)
                && !slabs::serves(layout)
                && !slabs::serves(new_layout)
            {
                count(new_size as isize - layout.size() as isize);
                return if is_mapped {
                    System.realloc(pointer, layout, new_size)
                } else {
                    MiMalloc.realloc(pointer, layout, new_size)
                };
            }
            let moved = self.alloc(new_layout);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(pointer, layout.size().min(new_size));
                self.dealloc(pointer, layout);
            }
            moved
        }
    }
}

#[inline]
pub fn used_bytes() -> u64 {
    USED_BYTES.load(Relaxed).max(0) as u64
}

pub fn peak_bytes() -> u64 {
    PEAK_BYTES.load(Relaxed) as u64
}

/// To be called once, at the start.
pub fn configure() {
    // Huge pages cost a sixth more memory, and save a tenth of the CPU at most.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    // Once it has freed a mapped block, glibc would serve that size from a heap that it keeps.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointers, and changes a setting under the allocator's own lock.
    let _ = unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, MAPPED_BYTES as i32) };
}

/// Whether use has fallen by at least `bytes` since this last returned true.
pub fn take_drop_from_high_water(bytes: u64) -> bool {
    let used = USED_BYTES.load(Relaxed);
    let has_dropped = HIGH_WATER_BYTES.load(Relaxed) - used >= bytes as isize;
    if has_dropped {
        HIGH_WATER_BYTES.store(used, Relaxed);
    }
    has_dropped
}

/// The resident set size, or 0 where the system does not give it.
pub fn resident_bytes() -> u64 {
    let pages = std::fs::read_to_string("/proc/self/statm").ok();
    let pages: Option<u64> = pages.and_then(|line| line.split(' ').nth(1)?.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size() as u64
}

/// Hands this thread's empty pages back to the allocator, and with `to_system`, all such pages
/// on to the system, which is slow. mimalloc does both by itself only in the course of later
/// allocations, which an idle server never makes.
pub fn release_free_pages(to_system: bool) {
    // SAFETY: a spare block came from mimalloc, and nobody else has it.
    spare_blocks::drain().for_each(|block| unsafe { libmimalloc_sys::mi_free(block.cast()) });
    if to_system {
        slabs::release_empty();
    }
    // SAFETY: `mi_collect` takes no pointers, and may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(to_system) }
}
