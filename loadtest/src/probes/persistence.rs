//! Saves and restarts.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{memory, mib};
use crate::bystander::Bystander;
use crate::figures::{Metric, Sample};
use crate::options::Scale;
use crate::process::wait_until;
use crate::server::Server;

/// The writes are paced, so that a faster server is not given more of them to copy.
pub fn save(server: &Server, members: u64) -> Result<Sample> {
    let writer = Bystander {
        script: "ZADD big {r} m:{r}",
        range: members,
        pipeline: 32,
    };
    let (started, mut peak) = (Instant::now(), 0);
    let mut sample = writer.watch(server.address, || {
        server.call("BGSAVE")?;
        wait_until("the save to end", || {
            // Reading a fork's memory walks its page tables, so do it seldom.
            sleep(started.elapsed().min(Duration::from_millis(100)));
            peak = peak.max(server.process()?.resident_bytes_with_forks()?);
            Ok(!server.is_saving()?)
        })
    })?;
    ensure!(server.has_dump(), "BGSAVE wrote no dump");
    sample.insert(Metric::Seconds, started.elapsed().as_secs_f64());
    sample.insert(Metric::PeakMemory, mib(peak));
    Ok(sample)
}

pub fn restart(server: &mut Server, members: u64, scale: Scale) -> Result<Sample> {
    let before = server.resident_bytes()?;
    let took = server.restart()?;
    let found: u64 = server.call("ZCARD big")?.parse()?;
    ensure!(found == members, "{found} of {members} members came back");
    let after = memory::resident_after(server, scale.wait(memory::QUIET_WAIT))?;
    // The smaller, so that a load that never gives its peak back does not look frugal.
    let mut sample = memory::peak(server, before.min(after))?;
    sample.insert(Metric::Seconds, took.as_secs_f64());
    Ok(sample)
}
