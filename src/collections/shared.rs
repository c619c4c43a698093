//! A long member's own allocation, which trees and versions share.
//!
//! Its header is four bytes where `ThinArc`'s is sixteen, and by its alignment it gets a block of
//! the allocator that fits closely. Members of 200 bytes take a tenth less for that.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};

const WORD_BYTES: usize = size_of::<u32>();
/// The header's low bits are the length. From this one on, a second word has it.
const LONG: usize = 0xfff;
const ONE_REFERENCE: u32 = LONG as u32 + 1;
/// Past this, a clone is a copy. The rest of the count is room for the threads that find that out.
const MAX_REFERENCES: u32 = 1 << 31;

pub struct Shared(NonNull<AtomicU32>);

// SAFETY: as for `Arc<[u8]>`.
unsafe impl Send for Shared {}
// SAFETY: as above.
unsafe impl Sync for Shared {}

#[inline]
fn header_bytes(len: usize) -> usize {
    WORD_BYTES << usize::from(len >= LONG)
}

#[inline]
fn layout(len: usize) -> Layout {
    Layout::from_size_align(header_bytes(len) + len, WORD_BYTES).expect("the length is bounded")
}

impl Shared {
    pub fn new(bytes: &[u8]) -> Self {
        let (len, layout) = (bytes.len(), layout(bytes.len()));
        let long_len = u32::try_from(len).expect("no request or file gives a longer string");
        // SAFETY: the layout is not empty, and has room for the one or two words and the bytes.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else {
                alloc::handle_alloc_error(layout)
            };
            let words = start.cast::<u32>();
            words.write(ONE_REFERENCE | len.min(LONG) as u32);
            if len >= LONG {
                words.add(1).write(long_len);
            }
            (start.add(header_bytes(len)).as_ptr()).copy_from_nonoverlapping(bytes.as_ptr(), len);
            Self(start.cast())
        }
    }

    #[inline]
    fn header(&self) -> &AtomicU32 {
        // SAFETY: this reference keeps the allocation alive.
        unsafe { self.0.as_ref() }
    }

    pub fn address(&self) -> *const u8 {
        self.0.as_ptr().cast()
    }

    pub fn heap_bytes(&self) -> usize {
        layout(self.len()).size() + size_of::<Self>()
    }
}

impl Deref for Shared {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: `new` wrote the length and the bytes at these places, and they never change.
        unsafe {
            let len = match self.header().load(Relaxed) as usize & LONG {
                LONG => self.0.cast::<u32>().add(1).read() as usize,
                len => len,
            };
            std::slice::from_raw_parts(self.address().add(header_bytes(len)), len)
        }
    }
}

impl Clone for Shared {
    #[inline]
    fn clone(&self) -> Self {
        let clone = Self(self.0);
        match self.header().fetch_add(ONE_REFERENCE, Relaxed) {
            ..MAX_REFERENCES => clone,
            _ => Self::new(&clone),
        }
    }
}

impl Drop for Shared {
    #[inline]
    fn drop(&mut self) {
        if self.header().fetch_sub(ONE_REFERENCE, Release) / ONE_REFERENCE == 1 {
            fence(Acquire);
            // SAFETY: this was the last reference, and the layout is the one it was allocated with.
            unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout(self.len())) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_have_the_bytes_at_any_length_and_in_any_number() {
        for len in [0, 47, LONG - 1, LONG, LONG + 1, 100_000] {
            let bytes = Vec::from_iter((0..len).map(|at| at as u8));
            assert_eq!(*Shared::new(&bytes).clone(), bytes);
        }
        let first = Shared::new(b"member");
        let clones = Vec::from_iter((0..1_100_000).map(|_| first.clone()));
        assert_eq!(clones[0].address(), first.address());
        drop(first);
        assert!(clones.iter().all(|clone| **clone == *b"member"));
    }
}
