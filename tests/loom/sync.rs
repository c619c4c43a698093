//! The names of `src/engine/sync.rs`, in terms of loom.
//!
//! Loom takes a `SeqCst` access for `AcqRel`, and would report orders that cannot happen. It does
//! know `SeqCst` fences, so each such access gets one. They also order the relaxed accesses near
//! them, which the real code does not rely on.

use std::sync::atomic::Ordering::{self, SeqCst};

use loom::sync::atomic;

/// No model depends on when a count drops, so loom need not interleave the counting.
pub use std::sync::Arc;

fn fenced<T>(order: Ordering, access: impl FnOnce() -> T) -> T {
    let fence = || (order == SeqCst).then(|| atomic::fence(SeqCst));
    fence();
    let result = access();
    fence();
    result
}

macro_rules! fenced_atomic {
    ($name:ident, $value:ty, $($change:ident -> $result:ty),*) => {
        pub struct $name(atomic::$name);

        impl $name {
            pub fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub fn load(&self, order: Ordering) -> $value {
                fenced(order, || self.0.load(order))
            }

            $(pub fn $change(&self, value: $value, order: Ordering) -> $result {
                fenced(order, || self.0.$change(value, order))
            })*
        }
    };
}

fenced_atomic!(AtomicBool, bool, store -> (), swap -> bool);
fenced_atomic!(AtomicU32, u32, fetch_add -> u32, fetch_sub -> u32);
fenced_atomic!(AtomicU64, u64, store -> ());

pub type Guard<T> = Option<Arc<T>>;

/// Stands for what arc-swap promises: a pointer with `SeqCst` loads and stores, whose target
/// outlives its readers. Here the pointer is an index, and nothing is freed until the end.
pub struct ArcSwapOption<T> {
    current: AtomicU64,
    /// Loom does not see this lock, so it orders nothing.
    stored: std::sync::Mutex<Vec<Option<Arc<T>>>>,
}

impl<T> ArcSwapOption<T> {
    pub fn empty() -> Self {
        Self {
            current: AtomicU64::new(0),
            stored: std::sync::Mutex::new(vec![None]),
        }
    }

    pub fn load(&self) -> Guard<T> {
        let index = self.current.load(SeqCst) as usize;
        self.stored.lock().unwrap()[index].clone()
    }

    pub fn store(&self, value: Option<Arc<T>>) {
        let mut stored = self.stored.lock().unwrap();
        let index = stored.len() as u64;
        stored.push(value);
        drop(stored);
        self.current.store(index, SeqCst);
    }
}

/// Stands for parking_lot's, which has no poisoning.
pub struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}
