//! Returns memory to the system: free pages within a second, and once the server is quiet, those
//! that are mostly holes.

use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Server;
use crate::collections::Evacuation;
use crate::telemetry::memory;

const TICK: Duration = Duration::from_millis(500);
/// Less than this, or than this share of what is in use, is not worth a walk over all pages and
/// the faults of taking them back.
const RELEASE_BYTES: u64 = 2 << 20;
const RELEASE_ONE_IN: u64 = 64;
/// The same for a repack, which copies the data.
const REPACK_BYTES: u64 = 8 << 20;
const REPACK_ONE_IN: u64 = 8;
/// A server is quiet below this share of a core, and a repack stops above this rate.
const QUIET_ONE_IN: u32 = 20;
const QUIET_COMMANDS_PER_SECOND: u64 = 1000;
/// Time for the rows that a repack has replaced to be freed.
const FREEING: Duration = Duration::from_millis(100);

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}

fn unused_resident_bytes() -> u64 {
    memory::resident_bytes().saturating_sub(memory::used_bytes())
}

fn is_worth_repacking(needed_bytes: u64) -> bool {
    unused_resident_bytes() > needed_bytes + REPACK_BYTES.max(memory::used_bytes() / REPACK_ONE_IN)
}

pub async fn run(server: Arc<Server>) {
    // What no repack can give back, such as code, stacks, and the rounding of sizes.
    let (mut needed_bytes, mut zone) = (0, 0);
    loop {
        let cpu_before = cpu_time();
        tokio::time::sleep(TICK).await;
        let is_quiet = cpu_time().saturating_sub(cpu_before) < TICK / QUIET_ONE_IN;
        let worth_bytes = RELEASE_BYTES.max(memory::used_bytes() / RELEASE_ONE_IN);
        if memory::take_drop_from_high_water(worth_bytes) {
            release_free_pages(&server).await;
        }
        if !is_quiet {
            continue;
        }
        needed_bytes = needed_bytes.min(unused_resident_bytes());
        // While a save holds the old rows, new ones would only add to them.
        while is_worth_repacking(needed_bytes)
            && !server.engine.is_saving()
            && server.engine.stats.commands_per_second.get() < QUIET_COMMANDS_PER_SECOND
        {
            server.engine.repack(zone).await;
            tokio::time::sleep(FREEING).await;
            release_free_pages(&server).await;
            zone = (zone + 1) % Evacuation::ZONES;
            if zone == 0 {
                needed_bytes = unused_resident_bytes();
            }
        }
    }
}

async fn release_free_pages(server: &Server) {
    for thread in server.threads.handles() {
        let _ = thread
            .spawn(async { memory::release_free_pages(false) })
            .await;
    }
    let _ = tokio::task::spawn_blocking(|| memory::release_free_pages(true)).await;
}
