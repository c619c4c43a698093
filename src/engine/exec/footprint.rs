//! The memory that counts against `maxmemory`.
//!
//! What is about to be freed does not count, and neither does what only a save still holds. The
//! allocator cannot tell that from the rest. So while a save runs, the count is the one at its
//! start, plus the journal's estimate of what commands have added and removed since.

use std::sync::Arc;

use parking_lot::Mutex;

use super::context::Context;
use crate::telemetry::memory;

#[derive(Default)]
pub struct Footprint {
    /// How many saves hold versions, and the count at the start of the first, less the growth by then.
    saves: Mutex<(usize, i64)>,
}

/// Lives for as long as a save holds its versions.
pub struct Saving(Arc<Context>);

impl Context {
    fn growth_bytes(&self) -> i64 {
        self.stats.sum(|lane| &lane.growth_bytes) as i64
    }

    #[inline]
    pub fn is_over_memory_limit(&self, limit_bytes: u64) -> bool {
        limit_bytes > 0 && memory::lasting_bytes() > limit_bytes && {
            let (saves, base_bytes) = *self.footprint.saves.lock();
            saves == 0 || base_bytes + self.growth_bytes() > limit_bytes as i64
        }
    }

    /// Whether a copy of the tables keeps replaced rows alive.
    pub fn is_saving(&self) -> bool {
        self.footprint.saves.lock().0 > 0
    }

    pub fn begin_saving(self: &Arc<Self>) -> Saving {
        let (saves, base_bytes) = &mut *self.footprint.saves.lock();
        if *saves == 0 {
            *base_bytes = memory::lasting_bytes() as i64 - self.growth_bytes();
        }
        *saves += 1;
        Saving(self.clone())
    }
}

impl Drop for Saving {
    fn drop(&mut self) {
        memory::report();
        self.0.footprint.saves.lock().0 -= 1;
    }
}
