//! A reference-counted allocation of bytes, with or without a body before them, behind one word.
//!
//! One word is what an atomic slot holds. With a header of eight bytes, a key of one member takes
//! 48 bytes, where two of triomphe's `ThinArc`s, one for each form, took 64 and 80.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, fence};

pub const MAX_BYTES: usize = (u32::MAX >> 1) as usize;
/// From this many bytes on, a word before them gives their number.
const LONG: usize = (u16::MAX >> 1) as usize;
/// Only copies of a table hold references. A count that still gets this far stays there, and its
/// cell is never freed.
const SATURATED: u16 = 1 << 15;
const HELD_AT: u16 = SATURATED + SATURATED / 2;

#[repr(C, align(8))]
pub struct Header {
    references: AtomicU16,
    /// Twice the number of bytes, up to `LONG`, plus one if there is a body.
    shape: u16,
    /// Any holder of the cell may change it.
    stamp: AtomicU32,
}

/// Points at a `Header`, then a `B` if the header says so, then the bytes.
pub struct Cell<B>(NonNull<Header>, PhantomData<B>);

// SAFETY: as for `Arc<B>`: the body is shared between threads, and dropped on any of them.
unsafe impl<B: Send + Sync> Send for Cell<B> {}
// SAFETY: as above.
unsafe impl<B: Send + Sync> Sync for Cell<B> {}

/// A cell that stays alive for `'a`.
pub struct CellRef<'a, B>(NonNull<Header>, PhantomData<&'a B>);

impl<B> Clone for CellRef<'_, B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<B> Copy for CellRef<'_, B> {}

#[inline]
fn bytes_offset<B>(has_body: bool, is_long: bool) -> usize {
    const { assert!(align_of::<B>() <= align_of::<Header>()) };
    size_of::<Header>()
        + usize::from(has_body) * size_of::<B>()
        + usize::from(is_long) * size_of::<usize>()
}

#[inline]
fn layout<B>(has_body: bool, len: usize) -> Layout {
    Layout::from_size_align(
        bytes_offset::<B>(has_body, len >= LONG) + len,
        align_of::<Header>(),
    )
    .expect("the length is bounded")
}

impl<B> Cell<B> {
    /// The pieces are joined, and must come to at most [`MAX_BYTES`].
    #[inline]
    pub fn new(body: Option<B>, pieces: &[&[u8]]) -> Self {
        let (len, has_body) = (pieces.iter().map(|piece| piece.len()).sum(), body.is_some());
        assert!(len <= MAX_BYTES);
        let layout = layout::<B>(has_body, len);
        // SAFETY: the layout is not empty. It has room, at these offsets and suitably aligned, for
        // the header, the body if there is one, and all the pieces; nobody else has it yet.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else {
                alloc::handle_alloc_error(layout)
            };
            start.cast().write(Header {
                references: AtomicU16::new(1),
                shape: (len.min(LONG) as u16) << 1 | u16::from(has_body),
                stamp: AtomicU32::new(0),
            });
            if let Some(body) = body {
                start.add(size_of::<Header>()).cast().write(body);
            }
            let mut next = start.add(bytes_offset::<B>(has_body, len >= LONG));
            if len >= LONG {
                next.cast::<usize>().sub(1).write_unaligned(len);
            }
            for piece in pieces {
                next.as_ptr()
                    .copy_from_nonoverlapping(piece.as_ptr(), piece.len());
                next = next.add(piece.len());
            }
            Self(start.cast(), PhantomData)
        }
    }

    #[inline]
    pub fn borrow(&self) -> CellRef<'_, B> {
        CellRef(self.0, PhantomData)
    }

    #[inline]
    pub fn into_raw(self) -> *mut Header {
        std::mem::ManuallyDrop::new(self).0.as_ptr()
    }

    /// # Safety
    /// `raw` is null, or came from [`Self::into_raw`] and gives up that reference.
    #[inline]
    pub unsafe fn from_raw(raw: *mut Header) -> Option<Self> {
        NonNull::new(raw).map(|header| Self(header, PhantomData))
    }
}

impl<'a, B> CellRef<'a, B> {
    /// # Safety
    /// `raw` is null, or came from [`Cell::into_raw`] and stays alive and unchanged for `'a`.
    #[inline]
    pub unsafe fn from_raw(raw: *mut Header) -> Option<Self> {
        NonNull::new(raw).map(|header| Self(header, PhantomData))
    }

    #[inline]
    pub fn address(self) -> *const Header {
        self.0.as_ptr()
    }

    #[inline]
    fn header(self) -> &'a Header {
        // SAFETY: the cell is alive for `'a`.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn body_address(self) -> Option<NonNull<B>> {
        // SAFETY: the end of the header lies within the allocation.
        (self.header().shape & 1 == 1).then(|| unsafe { self.0.add(1) }.cast())
    }

    #[inline]
    pub fn body(self) -> Option<&'a B> {
        // SAFETY: `Cell::new` wrote the body there.
        self.body_address().map(|body| unsafe { body.as_ref() })
    }

    /// # Safety
    /// Nothing else reads the cell during `'a`.
    #[inline]
    pub unsafe fn body_mut(self) -> Option<&'a mut B> {
        // SAFETY: as in `body`, and the caller has it alone.
        self.body_address().map(|mut body| unsafe { body.as_mut() })
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        let shape = usize::from(self.header().shape);
        let is_long = shape >> 1 == LONG;
        // SAFETY: `Cell::new` wrote this many bytes at this offset, and they never change.
        unsafe {
            let start = self
                .0
                .cast::<u8>()
                .add(bytes_offset::<B>(shape & 1 == 1, is_long));
            let len = if is_long {
                start.cast::<usize>().sub(1).read_unaligned()
            } else {
                shape >> 1
            };
            std::slice::from_raw_parts(start.as_ptr(), len)
        }
    }

    #[inline]
    pub fn is_unique(self) -> bool {
        self.header().references.load(Acquire) == 1
    }

    #[inline]
    pub fn stamp(self) -> &'a AtomicU32 {
        &self.header().stamp
    }

    #[inline]
    fn hold_if_saturated(self, count: u16) {
        if count >= SATURATED {
            self.header().references.store(HELD_AT, Relaxed);
        }
    }

    #[inline]
    pub fn to_cell(self) -> Cell<B> {
        self.hold_if_saturated(self.header().references.fetch_add(1, Relaxed));
        Cell(self.0, PhantomData)
    }
}

impl<B> Drop for Cell<B> {
    #[inline]
    fn drop(&mut self) {
        let cell = self.borrow();
        match cell.header().references.fetch_sub(1, Release) {
            1 => {}
            // The cell may be gone by now, unless it is saturated.
            count @ SATURATED.. => return cell.hold_if_saturated(count),
            _ => return,
        }
        fence(Acquire);
        let (body, len) = (cell.body_address(), cell.bytes().len());
        // SAFETY: this was the last reference, and the layout is the one it was allocated with.
        unsafe {
            if let Some(body) = body {
                body.drop_in_place();
            }
            alloc::dealloc(self.0.as_ptr().cast(), layout::<B>(body.is_some(), len));
        }
    }
}
