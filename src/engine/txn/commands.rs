//! Requests copied out of a connection's buffer, for a batch or for a transaction that is open.

use std::ops::Range;

use crate::command::Spec;
use crate::keyspace::Db;
use crate::resp::{Args, Span};

/// A batch that has held more than this gives its memory back.
pub const KEPT_BYTES: usize = 128 * 1024;

#[derive(Clone, Copy)]
pub struct Command<'a> {
    pub spec: &'static Spec,
    pub db: Db,
    pub args: Args<'a>,
}

struct Stored {
    spec: &'static Spec,
    db: Db,
    bytes: Range<usize>,
    spans: Range<usize>,
}

#[derive(Default)]
pub struct Commands {
    pub bytes: Vec<u8>,
    spans: Vec<Span>,
    list: Vec<Stored>,
}

impl Commands {
    #[inline]
    pub fn push(&mut self, spec: &'static Spec, db: Db, args: Args<'_>) {
        let (bytes_at, spans_at) = (self.bytes.len(), self.spans.len());
        self.bytes.extend_from_slice(args.bytes());
        self.spans.extend_from_slice(args.spans());
        self.list.push(Stored {
            spec,
            db,
            bytes: bytes_at..self.bytes.len(),
            spans: spans_at..self.spans.len(),
        });
    }

    #[inline]
    pub fn get(&self, index: usize) -> Command<'_> {
        let Stored {
            spec,
            db,
            bytes,
            spans,
        } = &self.list[index];
        Command {
            spec,
            db: *db,
            args: Args::new(&self.bytes[bytes.clone()], &self.spans[spans.clone()]),
        }
    }

    /// Growing in one step leaves no trail of smaller buffers.
    pub fn reserve(&mut self, request_bytes: usize) {
        self.bytes.reserve_exact(request_bytes.min(KEPT_BYTES));
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// The memory that the commands take.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.list[..])
    }

    #[inline]
    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
            + self.spans.capacity() * size_of::<Span>()
            + self.list.capacity() * size_of::<Stored>()
    }

    /// Starts loading the first commands.
    #[inline]
    pub fn prefetch(&self) {
        prefetch_start(&self.list);
        prefetch_start(&self.spans);
        prefetch_start(&self.bytes);
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
        self.list.clear();
    }
}

#[inline]
pub fn prefetch_start<T>(items: &[T]) {
    crate::collections::prefetch(items.as_ptr(), size_of_val(items).min(2048));
}
