//! The names of `src/sync.rs`, in terms of loom.
//!
//! Loom takes a `SeqCst` access for `AcqRel`, and would report orders that cannot happen. It does
//! know `SeqCst` fences, so each such access gets one. They also order the relaxed accesses near
//! them, which the real code does not rely on.

use std::sync::Arc;
use std::sync::atomic::Ordering::{self, SeqCst};

use loom::sync::atomic;

fn fenced<T>(order: Ordering, access: impl FnOnce() -> T) -> T {
    let fence = || (order == SeqCst).then(|| atomic::fence(SeqCst));
    fence();
    let result = access();
    fence();
    result
}

macro_rules! fenced_atomic {
    ($name:ident $(<$target:ident>)?, $value:ty, $($change:ident -> $result:ty),*) => {
        pub struct $name $(<$target>)? (atomic::$name $(<$target>)?);

        impl $(<$target>)? $name $(<$target>)? {
            pub fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub fn load(&self, order: Ordering) -> $value {
                fenced(order, || self.0.load(order))
            }

            pub fn store(&self, value: $value, order: Ordering) {
                fenced(order, || self.0.store(value, order))
            }

            $(pub fn $change(&self, value: $value, order: Ordering) -> $result {
                fenced(order, || self.0.$change(value, order))
            })*
        }
    };
}

fenced_atomic!(AtomicBool, bool, swap -> bool);
fenced_atomic!(AtomicUsize, usize, fetch_add -> usize, fetch_sub -> usize);
fenced_atomic!(AtomicU8, u8,);
fenced_atomic!(AtomicU32, u32, fetch_add -> u32, fetch_sub -> u32);
fenced_atomic!(AtomicPtr<T>, *mut T, swap -> *mut T);

/// Stands for what arc-swap promises: a pointer with `SeqCst` loads and stores, whose target
/// outlives its readers. Here the pointer is an index, and nothing is freed until the end.
pub struct ArcSwapOption<T> {
    current: AtomicU32,
    /// Loom does not see this lock, so it orders nothing.
    stored: std::sync::Mutex<Vec<Option<Arc<T>>>>,
}

impl<T> ArcSwapOption<T> {
    pub fn empty() -> Self {
        Self {
            current: AtomicU32::new(0),
            stored: std::sync::Mutex::new(vec![None]),
        }
    }

    pub fn load(&self) -> Option<Arc<T>> {
        let index = self.current.load(SeqCst) as usize;
        self.stored.lock().unwrap()[index].clone()
    }

    pub fn store(&self, value: Option<Arc<T>>) {
        let mut stored = self.stored.lock().unwrap();
        let index = stored.len() as u32;
        stored.push(value);
        drop(stored);
        self.current.store(index, SeqCst);
    }
}

/// Stands for crossbeam-epoch. No grace ends, and each model drops its tables after its readers.
pub struct Guard;

pub fn pin() -> Guard {
    Guard
}

impl Guard {
    pub fn defer(&self, work: impl FnOnce()) {
        work();
    }
}

pub struct Grace;

impl Grace {
    pub fn start() -> Self {
        Self
    }

    pub fn is_over(&self) -> bool {
        false
    }

    pub fn hurry() {}
}

/// Stands for parking_lot's, which has no poisoning.
pub struct Mutex<T>(loom::sync::Mutex<T>);

pub struct MutexGuard<'a, T>(Option<loom::sync::MutexGuard<'a, T>>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard(Some(self.0.lock().unwrap()))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap()
    }
}

impl<T> std::ops::Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().unwrap()
    }
}

impl<T> std::ops::DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().unwrap()
    }
}

pub struct Condvar(loom::sync::Condvar);

impl Condvar {
    pub fn new() -> Self {
        Self(loom::sync::Condvar::new())
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    pub fn wait_while<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut waits: impl FnMut(&mut T) -> bool,
    ) {
        while waits(guard) {
            guard.0 = Some(self.0.wait(guard.0.take().unwrap()).unwrap());
        }
    }
}
