//! A shard thread's stacks of small blocks that it has just freed, for its next allocations.
//!
//! Each write to a small key frees a row and a leaf somewhere among millions, and allocates their
//! like. The allocator would take each block back to its page, and then go from page to page for
//! those single holes, with a cache miss at each. That took a seventh of a fan-out to feeds.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr;

const WORD_BYTES: usize = size_of::<usize>();
/// Larger blocks are mostly the leaves of large trees, whose pages must be able to drain.
const MAX_BYTES: usize = 512;
/// Rows are freed some hundred at a time.
const MAX_BLOCKS: u32 = 256;
const SIZES: usize = MAX_BYTES / WORD_BYTES + 1;

/// Each block starts with the address of the next.
struct Stack {
    top: Cell<*mut u8>,
    /// Zero on a thread that keeps none.
    room: Cell<u32>,
}

thread_local! {
    /// By size in words, to which the allocator rounds every block up.
    static STACKS: [Stack; SIZES] = const {
        [const {
            Stack {
                top: Cell::new(ptr::null_mut()),
                room: Cell::new(0),
            }
        }; SIZES]
    };
}

/// Has this thread keep blocks from now on. Any that it has when it ends are lost.
pub fn keep_on_this_thread() {
    STACKS.with(|stacks| (stacks[1..].iter()).for_each(|stack| stack.room.set(MAX_BLOCKS)));
}

/// A block of at least `bytes`, which [`keep`] was given.
#[inline]
pub fn take(bytes: usize) -> Option<*mut u8> {
    STACKS.with(|stacks| {
        let stack = stacks.get(bytes.div_ceil(WORD_BYTES))?;
        let block = Some(stack.top.get()).filter(|block| !block.is_null())?;
        // SAFETY: `keep` wrote an address there, and nobody else has had the block since.
        stack.top.set(unsafe { block.cast::<*mut u8>().read() });
        crate::collections::prefetch(stack.top.get(), 1);
        stack.room.set(stack.room.get() + 1);
        Some(block)
    })
}

/// Returns whether it has kept the block.
///
/// # Safety
/// The block is the caller's to give away, is aligned to a word, and has `bytes` rounded up to words.
#[inline]
pub unsafe fn keep(block: *mut u8, bytes: usize) -> bool {
    STACKS.with(|stacks| {
        let stack = stacks.get(bytes.div_ceil(WORD_BYTES));
        let Some(stack) = stack.filter(|stack| stack.room.get() > 0) else {
            return false;
        };
        // SAFETY: only a size of at least one word has room.
        unsafe { block.cast::<*mut u8>().write(stack.top.replace(block)) };
        stack.room.set(stack.room.get() - 1);
        true
    })
}

/// Takes all of this thread's blocks.
pub fn drain() -> impl Iterator<Item = *mut u8> {
    (0..SIZES).flat_map(|words| std::iter::from_fn(move || take(words * WORD_BYTES)))
}
