//! Large buffers that a thread's connections take turns with, so that an idle one has none.

use std::cell::RefCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::engine::Batch;
use crate::memory::{self, spare_bytes};

/// A connection keeps a buffer of up to this size for itself.
pub const KEPT_BYTES: usize = 4 << 10;
const MAX_SPARE_BYTES: usize = 256 << 10;
const MAX_TOTAL_BYTES: usize = 1 << 20;

pub struct Spares<T>(RefCell<Vec<(T, usize)>>);

thread_local! {
    pub static OUTPUTS: Spares<Vec<u8>> = const { Spares(RefCell::new(Vec::new())) };
    pub static BATCHES: Spares<Batch> = const { Spares(RefCell::new(Vec::new())) };
}

static IS_IN_USE: AtomicBool = AtomicBool::new(false);

/// Whether any thread has been given a spare since the last call.
pub fn were_used() -> bool {
    IS_IN_USE.swap(false, Relaxed)
}

/// Frees this thread's.
pub fn drop_all() {
    OUTPUTS.with(|spares| spares.0.take());
    BATCHES.with(|spares| spares.0.take());
    memory::report();
}

impl<T> Spares<T> {
    pub fn give(&self, spare: T, bytes: usize) {
        if !IS_IN_USE.load(Relaxed) {
            IS_IN_USE.store(true, Relaxed);
        }
        let mut spares = self.0.borrow_mut();
        // Each is listed with the size of all up to it.
        let total_bytes = bytes + spares.last().map_or(0, |&(_, total)| total);
        if bytes <= MAX_SPARE_BYTES && total_bytes <= spare_bytes(MAX_TOTAL_BYTES) {
            spares.push((spare, total_bytes));
        }
    }

    pub fn take(&self) -> Option<T> {
        Some(self.0.borrow_mut().pop()?.0)
    }
}
