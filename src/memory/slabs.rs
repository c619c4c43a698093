//! Blocks that fit long members closely.
//!
//! mimalloc has four sizes for each doubling, so a member of 1 KiB would take 1,280 bytes. Here
//! there are 64. A member asks for these by its alignment of four, which little else has.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

const MIN_BYTES: usize = 48;
const MAX_BYTES: usize = 4096;
const SLAB_BYTES: usize = 64 << 10;
/// Slabs are taken from the system this many at a time. They cost nothing until they are touched.
const SLABS_PER_CHUNK: usize = 256;
const CLASSES: usize = class_of(MAX_BYTES).0 + 1;
/// Threads take turns at these, so that they seldom meet at a lock.
const STRIPES: usize = 8;

/// The start of a slab, which is aligned to its size. Its bin's lock guards all but `bin`.
#[repr(C)]
struct Slab {
    bin: &'static Mutex<Bin>,
    previous: *mut Slab,
    next: *mut Slab,
    /// The offset of a block that has been freed, or 0. Each starts with that of the next.
    freed: u32,
    /// No block from this offset on has been used.
    untouched: u32,
    block_bytes: u32,
    blocks_in_use: u32,
}

/// The first of the slabs of one class that have room.
struct Bin(*mut Slab);

struct Empty {
    resident: Vec<*mut Slab>,
    released: Vec<*mut Slab>,
}

// SAFETY: slabs belong to no thread, and are reached only under these locks.
unsafe impl Send for Bin {}
// SAFETY: as above.
unsafe impl Send for Empty {}

// The standard locks never allocate. The vectors do, but not from here.
static BINS: [[Mutex<Bin>; CLASSES]; STRIPES] =
    [const { [const { Mutex::new(Bin(null_mut())) }; CLASSES] }; STRIPES];
static EMPTY: Mutex<Empty> = Mutex::new(Empty {
    resident: Vec::new(),
    released: Vec::new(),
});

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[inline]
pub fn serves(layout: Layout) -> bool {
    layout.align() == 4 && (MIN_BYTES..=MAX_BYTES).contains(&layout.size())
}

/// An index, and the size of its blocks.
#[inline]
const fn class_of(bytes: usize) -> (usize, usize) {
    let doublings = ((bytes - 1) | 0xff).ilog2().saturating_sub(8) as usize;
    let steps = bytes.div_ceil(4 << doublings);
    (doublings * 64 + steps, steps << (2 + doublings))
}

fn own_stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static STRIPE: Cell<usize> = const { Cell::new(STRIPES) };
    }
    if STRIPE.get() == STRIPES {
        STRIPE.set(THREADS.fetch_add(1, Relaxed) % STRIPES);
    }
    STRIPE.get()
}

#[cold]
fn take_empty() -> Option<*mut Slab> {
    let Empty { resident, released } = &mut *lock(&EMPTY);
    if resident.is_empty() && released.is_empty() {
        let layout = Layout::from_size_align(SLABS_PER_CHUNK * SLAB_BYTES, SLAB_BYTES).ok()?;
        // SAFETY: the layout is not empty.
        let chunk = Some(unsafe { System.alloc(layout) }).filter(|chunk| !chunk.is_null())?;
        let slabs = (0..SLABS_PER_CHUNK).rev();
        released.extend(slabs.map(|at| chunk.wrapping_add(at * SLAB_BYTES).cast()));
    }
    resident.pop().or_else(|| released.pop())
}

impl Slab {
    fn is_full(&self) -> bool {
        self.freed == 0 && (self.untouched + self.block_bytes) as usize > SLAB_BYTES
    }
}

impl Bin {
    /// # Safety
    /// The slab is of this bin, and not in its list.
    unsafe fn link(&mut self, slab: *mut Slab) {
        // SAFETY: the bin's slabs are alive, and `&mut self` stands for its lock.
        unsafe {
            ((*slab).previous, (*slab).next) = (null_mut(), self.0);
            if !self.0.is_null() {
                (*self.0).previous = slab;
            }
        }
        self.0 = slab;
    }

    /// # Safety
    /// The slab is in this bin's list.
    unsafe fn unlink(&mut self, slab: *mut Slab) {
        // SAFETY: as in `link`.
        unsafe {
            let (previous, next) = ((*slab).previous, (*slab).next);
            match previous.is_null() {
                true => self.0 = next,
                false => (*previous).next = next,
            }
            if !next.is_null() {
                (*next).previous = previous;
            }
        }
    }
}

/// For a layout that it [`serves`]. Null if the system has no more.
pub fn allocate(bytes: usize) -> *mut u8 {
    let (class, block_bytes) = class_of(bytes);
    let own = &BINS[own_stripe()][class];
    let mut bin = lock(own);
    // SAFETY: an empty slab is nobody's, and the others are guarded by the lock. One that is in the
    // list has a freed block or room for a new one, and blocks are aligned for a `u32`.
    unsafe {
        if bin.0.is_null() {
            let Some(slab) = take_empty() else {
                return null_mut();
            };
            slab.write(Slab {
                bin: own,
                previous: null_mut(),
                next: null_mut(),
                freed: 0,
                untouched: size_of::<Slab>() as u32,
                block_bytes: block_bytes as u32,
                blocks_in_use: 0,
            });
            bin.link(slab);
        }
        let slab = bin.0;
        let block;
        if (*slab).freed == 0 {
            block = slab.cast::<u8>().add((*slab).untouched as usize);
            (*slab).untouched += (*slab).block_bytes;
        } else {
            block = slab.cast::<u8>().add((*slab).freed as usize);
            (*slab).freed = block.cast::<u32>().read();
        }
        (*slab).blocks_in_use += 1;
        if (*slab).is_full() {
            bin.unlink(slab);
        }
        block
    }
}

/// # Safety
/// The block came from [`allocate`], and is not used again.
pub unsafe fn free(block: *mut u8) {
    let slab = block
        .map_addr(|address| address & !(SLAB_BYTES - 1))
        .cast::<Slab>();
    // SAFETY: a slab keeps its bin while it has a block in use. It is in the list unless it is full.
    unsafe {
        let mut bin = lock((*slab).bin);
        if (*slab).is_full() {
            bin.link(slab);
        }
        block.cast::<u32>().write((*slab).freed);
        (*slab).freed = (block.addr() % SLAB_BYTES) as u32;
        (*slab).blocks_in_use -= 1;
        if (*slab).blocks_in_use == 0 {
            bin.unlink(slab);
            drop(bin);
            lock(&EMPTY).resident.push(slab);
        }
    }
}

/// Gives the memory of the empty slabs back to the system.
pub fn release_empty() {
    let slabs = std::mem::take(&mut lock(&EMPTY).resident);
    for &slab in &slabs {
        // SAFETY: the slab is whole pages that nobody has, and is written anew before its next use.
        unsafe { libc::madvise(slab.cast(), SLAB_BYTES, libc::MADV_DONTNEED) };
    }
    lock(&EMPTY).released.extend(slabs);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_has_one_class_that_wastes_little() {
        let mut sizes = [0; CLASSES];
        for bytes in MIN_BYTES..=MAX_BYTES {
            let (class, block_bytes) = class_of(bytes);
            assert!(
                (bytes..bytes + 4.max(bytes / 64)).contains(&block_bytes),
                "{bytes}"
            );
            assert!([0, block_bytes].contains(&std::mem::replace(&mut sizes[class], block_bytes)));
        }
    }

    #[test]
    fn blocks_keep_their_bytes_while_threads_free_each_others() {
        let shared = Mutex::new(Vec::<Vec<u32>>::new());
        std::thread::scope(|scope| {
            for seed in 0..4 {
                let shared = &shared;
                scope.spawn(move || {
                    let mut rng = fastrand::Rng::with_seed(seed);
                    for step in 0..40_000 {
                        let block = vec![rng.u32(..); [12, 51, 257, 1024][rng.usize(..4)]];
                        let mut all = lock(shared);
                        all.push(block);
                        let count = if step / 2000 % 2 == 0 {
                            0
                        } else {
                            all.len().min(2)
                        };
                        let taken = Vec::from_iter((0..count).map(|_| {
                            let at = rng.usize(..all.len());
                            all.swap_remove(at)
                        }));
                        drop(all);
                        assert!(
                            taken
                                .iter()
                                .all(|words| words.iter().all(|&word| word == words[0]))
                        );
                        if step % 5000 == 0 {
                            release_empty();
                        }
                    }
                });
            }
        });
    }
}
