//! All that the concurrent core uses of threads. `tests/loom` compiles the core's files against
//! loom's versions of these names.

pub use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicUsize};

pub use arc_swap::ArcSwapOption;
pub use crossbeam_epoch::{Guard, pin};
pub use parking_lot::{Condvar, Mutex};

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

/// The time until every reader who is pinned now has let go.
pub struct Grace(Arc<AtomicBool>);

impl Grace {
    pub fn start() -> Self {
        let (is_over, guard) = (Arc::new(AtomicBool::new(false)), pin());
        let flag = is_over.clone();
        guard.defer(move || flag.store(true, Release));
        guard.flush();
        Self(is_over)
    }

    pub fn is_over(&self) -> bool {
        self.0.load(Acquire)
    }

    /// Epochs move on only when someone asks, and a grace lasts two of them.
    pub fn hurry() {
        (0..3).for_each(|_| pin().flush());
    }
}
