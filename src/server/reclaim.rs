//! Returns memory to the system: free pages within a second, and once the server is quiet, those
//! that are mostly holes.

use std::sync::Arc;
use std::time::Duration;

use super::Server;
use crate::collections::Evacuation;
use crate::telemetry::{cpu, memory};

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
/// Time for the rows that a repack has replaced to be freed. Large ones may take several.
const FREEING: Duration = Duration::from_millis(100);
const MAX_FREEING_WAITS: u32 = 100;

fn unused_resident_bytes() -> u64 {
    memory::resident_bytes().saturating_sub(memory::used_bytes())
}

pub async fn run(server: Arc<Server>) {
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
        let used_bytes = memory::used_bytes();
        if memory::take_drop_from_high_water(RELEASE_BYTES.max(used_bytes / RELEASE_ONE_IN)) {
            release_free_pages(&server).await;
        }
        if quiet_ticks < QUIET_TICKS {
            continue;
        }
        let unused_bytes = unused_resident_bytes();
        needed_bytes = needed_bytes.min(unused_bytes);
        if unused_bytes - needed_bytes > REPACK_BYTES.max(used_bytes / REPACK_ONE_IN)
            && let Some(left_bytes) = repack(&server, &mut zones).await
        {
            needed_bytes = left_bytes;
        }
    }
}

/// Returns the unused bytes that are left, or `None` if it has given way to other work.
async fn repack(server: &Server, zones: &mut impl Iterator<Item = usize>) -> Option<u64> {
    let (engine, mut unused_bytes) = (&server.engine, unused_resident_bytes());
    for zone in zones.take(Evacuation::ZONES) {
        // While a save holds the old rows, new ones would only add to them.
        if engine.is_saving() || engine.stats.commands_per_second.get() > QUIET_COMMANDS_PER_SECOND
        {
            return None;
        }
        engine.repack(zone).await;
        await_freeing().await;
        release_free_pages(server).await;
        let before = std::mem::replace(&mut unused_bytes, unused_resident_bytes());
        if before.saturating_sub(unused_bytes) < memory::used_bytes() / GAIN_ONE_IN {
            break;
        }
    }
    Some(unused_bytes)
}

async fn await_freeing() {
    for _ in 0..MAX_FREEING_WAITS {
        tokio::time::sleep(FREEING).await;
        if !memory::has_doomed() {
            break;
        }
    }
}

async fn release_free_pages(server: &Server) {
    for thread in 0..server.scheduler.thread_count() {
        (server
            .scheduler
            .run_on(thread, || memory::release_free_pages(false)))
        .await;
    }
    let _ = tokio::task::spawn_blocking(|| memory::release_free_pages(true)).await;
}
