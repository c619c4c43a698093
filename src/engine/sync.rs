//! All that `published` and `waiting` use of threads. `tests/loom` compiles those two files
//! against loom's versions of these names.

pub use std::sync::Arc;
pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub use arc_swap::ArcSwapOption;
pub use parking_lot::Mutex;

pub type Guard<T> = arc_swap::Guard<Option<Arc<T>>>;
