//! What counts against `maxmemory`: all that is allocated, but for two things that pass.
//!
//! One is what waits for replicas, which evictions would only add to. The other is what only a save
//! still holds. The allocator cannot tell that from the rest, so it is taken to be the growth that
//! commands do not account for, but never more than there was when the save began.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::allocator::{self, used_bytes};
use crate::config::Config;
use crate::telemetry::{Count, Stats};

#[derive(Default)]
struct Saves {
    count: usize,
    /// What was in use as the first began, and what commands had added by then.
    start_bytes: u64,
    start_growth_bytes: u64,
}

#[derive(Default)]
pub struct Limit {
    /// What replication holds beyond `repl-backlog-size`.
    pub replica_bytes: Arc<Count>,
    saves: Arc<Mutex<Saves>>,
    bulky_requests: Arc<()>,
    /// Writers who wait to be told whether there is room.
    pub(super) waiting: Mutex<Vec<oneshot::Sender<bool>>>,
    pub(super) wanted: Notify,
    pub(super) is_eviction_wanted: AtomicBool,
}

/// Lives for as long as a save holds its versions.
struct Saving(Arc<Mutex<Saves>>);

impl Drop for Saving {
    fn drop(&mut self) {
        allocator::report();
        self.0.lock().count -= 1;
    }
}

/// Eviction starts this far below the limit, so that writers seldom wait for it.
#[inline]
pub(super) fn margin_bytes(limit_bytes: u64) -> u64 {
    (limit_bytes / 64).min(32 << 20)
}

static SPARE_BYTES: AtomicUsize = AtomicUsize::new(usize::MAX);

/// How much one of a thread's pools of idle buffers may hold, if it would like `wanted_bytes`.
#[inline]
pub fn spare_bytes(wanted_bytes: usize) -> usize {
    wanted_bytes.min(SPARE_BYTES.load(Relaxed))
}

/// Idle buffers take the place of keys, so under a small limit each pool gets little.
pub fn share_out_spares(config: &Config) {
    const ONE_IN: usize = 128;
    let share = usize::try_from(config.maxmemory)
        .ok()
        .filter(|&bytes| bytes > 0)
        .map(|bytes| bytes / ONE_IN / config.shards);
    SPARE_BYTES.store(share.unwrap_or(usize::MAX), Relaxed);
}

impl Limit {
    /// To be held while a large request runs. Its copies pass, so no key is evicted for them.
    pub fn note_bulky_request(&self) -> Arc<()> {
        self.bulky_requests.clone()
    }

    pub(super) fn has_bulky_requests(&self) -> bool {
        Arc::strong_count(&self.bulky_requests) > 1
    }

    fn own_bytes(&self) -> u64 {
        used_bytes().saturating_sub(self.replica_bytes.get())
    }

    pub fn counted_bytes(&self, stats: &Stats) -> u64 {
        let (mut saves, bytes) = (self.saves.lock(), self.own_bytes());
        if saves.count == 0 {
            return bytes;
        }
        let growth = stats.sum(|lane| &lane.growth_bytes);
        let growth = growth.wrapping_sub(saves.start_growth_bytes).cast_signed();
        // What was about to be freed as the save began shows as a fall.
        saves.start_bytes = saves
            .start_bytes
            .min(bytes.saturating_add_signed(-growth.min(0)));
        let accounted = saves.start_bytes.saturating_add_signed(growth);
        accounted.clamp(bytes.saturating_sub(saves.start_bytes), bytes)
    }

    /// Whether a write must wait for room. Has eviction start if the limit is near.
    #[inline]
    pub fn is_passed(&self, config: &Config, stats: &Stats) -> bool {
        let near_bytes = config.maxmemory - margin_bytes(config.maxmemory);
        if config.maxmemory == 0 || used_bytes() <= near_bytes {
            return false;
        }
        let bytes = self.counted_bytes(stats);
        if bytes > near_bytes
            && config.maxmemory_policy.0.is_some()
            && !self.is_eviction_wanted.load(Relaxed)
        {
            self.is_eviction_wanted.store(true, Relaxed);
            self.wanted.notify_one();
        }
        bytes > config.maxmemory
    }

    /// Whether a copy of the tables keeps replaced rows alive.
    pub(super) fn is_saving(&self) -> bool {
        self.saves.lock().count > 0
    }

    /// The result is to be dropped after the save's copy of the tables.
    pub fn begin_saving(&self, stats: &Stats) -> Box<dyn Send> {
        let mut saves = self.saves.lock();
        if saves.count == 0 {
            saves.start_bytes = self.own_bytes();
            saves.start_growth_bytes = stats.sum(|lane| &lane.growth_bytes);
        }
        saves.count += 1;
        Box::new(Saving(self.saves.clone()))
    }
}
