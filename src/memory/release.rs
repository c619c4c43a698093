//! Returns memory to the system: free pages within a second, and once the server is quiet, those
//! that are mostly holes.

use std::sync::Arc;
use std::time::Duration;

use super::repack::repack;
use super::room::await_frees;
use super::{Keeper, allocator};
use crate::collections::Evacuation;
use crate::telemetry::cpu;

const TICK: Duration = Duration::from_millis(500);
/// Less than this, or than this share of what is in use, is not worth a walk over all pages and
/// the faults of taking them back.
const RELEASE_BYTES: u64 = 2 << 20;
const RELEASE_ONE_IN: u64 = 64;
/// The same for a repack, which copies the data.
const REPACK_BYTES: u64 = 16 << 20;
const REPACK_ONE_IN: u64 = 5;
/// A repack goes on while each zone gives back this share of what is in use.
const GAIN_ONE_IN: u64 = 64;
/// A repack starts after so many ticks below this share of a core, and stops above this rate.
const QUIET_TICKS: u32 = 4;
const QUIET_ONE_IN: u32 = 20;
const QUIET_COMMANDS_PER_SECOND: u64 = 1000;

fn unused_resident_bytes() -> u64 {
    allocator::resident_bytes().saturating_sub(allocator::used_bytes())
}

/// `on_each_thread` calls a function on each of the threads that run shards.
pub async fn release_for_ever<F: Future>(
    keeper: Arc<impl Keeper>,
    on_each_thread: impl Fn(fn()) -> F,
) {
    // What no repack can give back, such as code, stacks, and the rounding of sizes.
    let mut needed_bytes = unused_resident_bytes();
    let (mut quiet_ticks, mut zones) = (0_u32, (0..Evacuation::ZONES).cycle());
    loop {
        let cpu_before = cpu::time();
        tokio::time::sleep(TICK).await;
        let is_quiet = cpu::time().saturating_sub(cpu_before) < TICK / QUIET_ONE_IN;
        quiet_ticks = if is_quiet {
            quiet_ticks.saturating_add(1)
        } else {
            0
        };
        let used_bytes = allocator::used_bytes();
        if allocator::take_drop_from_high_water(RELEASE_BYTES.max(used_bytes / RELEASE_ONE_IN)) {
            release_free_pages(&on_each_thread).await;
        }
        if quiet_ticks < QUIET_TICKS {
            continue;
        }
        let unused_bytes = unused_resident_bytes();
        needed_bytes = needed_bytes.min(unused_bytes);
        if unused_bytes - needed_bytes > REPACK_BYTES.max(used_bytes / REPACK_ONE_IN)
            && let Some(left_bytes) = repack_zones(&keeper, &mut zones, &on_each_thread).await
        {
            needed_bytes = left_bytes;
        }
    }
}

/// Returns the unused bytes that are left, or `None` if it has given way to other work.
async fn repack_zones<F: Future>(
    keeper: &Arc<impl Keeper>,
    zones: &mut impl Iterator<Item = usize>,
    on_each_thread: &impl Fn(fn()) -> F,
) -> Option<u64> {
    let mut unused_bytes = unused_resident_bytes();
    for zone in zones.take(Evacuation::ZONES) {
        // While a save holds the old rows, new ones would only add to them.
        if keeper.limit().is_saving()
            || keeper.stats().commands_per_second.get() > QUIET_COMMANDS_PER_SECOND
        {
            return None;
        }
        repack(keeper, zone).await;
        await_frees(&**keeper).await;
        release_free_pages(on_each_thread).await;
        let before = std::mem::replace(&mut unused_bytes, unused_resident_bytes());
        if before.saturating_sub(unused_bytes) < allocator::used_bytes() / GAIN_ONE_IN {
            break;
        }
    }
    Some(unused_bytes)
}

async fn release_free_pages<F: Future>(on_each_thread: &impl Fn(fn()) -> F) {
    on_each_thread(|| allocator::release_free_pages(false)).await;
    let _ = tokio::task::spawn_blocking(|| allocator::release_free_pages(true)).await;
}
