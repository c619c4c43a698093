//! Resident memory: at its peak, and after it should have been given back.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::mib;
use super::speed::with_cpu;
use crate::figures::{Metric, Sample};
use crate::options::Scale;
use crate::server::Server;
use crate::traffic;
use crate::workload::{Fill, NO_COMPACTION, Setup};

/// Time for an allocator to hand freed pages back before memory is read.
pub const PURGE_WAIT: Duration = Duration::from_millis(1500);
/// Time for a server that has gone quiet to give back all that it will.
pub const QUIET_WAIT: Duration = Duration::from_secs(5);

pub fn resident_after(server: &Server, wait: Duration) -> Result<u64> {
    sleep(wait);
    server.resident_bytes()
}

/// The peak so far, and how many times `at_rest` that is.
pub fn peak(server: &Server, at_rest: u64) -> Result<Sample> {
    let peak = server.process()?.peak_bytes()?;
    Ok(Sample::from([
        (Metric::PeakMemory, mib(peak)),
        (Metric::PeakOverData, peak as f64 / at_rest as f64),
    ]))
}

/// Adds the peak during `work`, against what was resident before it.
pub fn with_peak(server: &Server, work: impl FnOnce() -> Result<Sample>) -> Result<Sample> {
    server.process()?.forget_peak()?;
    let before = server.resident_bytes()?;
    let mut sample = work()?;
    sample.extend(peak(server, before)?);
    Ok(sample)
}

pub fn churn(server: &Server, remove: Fill, refill: Fill, scale: Scale) -> Result<Sample> {
    with_cpu(server, || {
        traffic::fill(server.address, remove)?;
        let thinned = mib(resident_after(server, scale.wait(PURGE_WAIT))?);
        traffic::fill(server.address, refill)?;
        Ok((
            remove.items() + refill.items(),
            Sample::from([(Metric::ResidentThinned, thinned)]),
        ))
    })
}

pub fn reclaim(
    server: &Server,
    setup: &Setup,
    change: Fill,
    fresh: Fill,
    scale: Scale,
) -> Result<Sample> {
    let quiet_after = |server: &Server, fill: Fill| {
        traffic::fill(server.address, fill.scaled(scale))?;
        server.settle()?;
        resident_after(server, scale.wait(QUIET_WAIT))
    };
    let used = quiet_after(server, change)?;
    let other = server.start_another(&Setup {
        flags: NO_COMPACTION,
        ..*setup
    })?;
    let fresh = quiet_after(&other, fresh)?;
    Ok(Sample::from([
        (Metric::Resident, mib(used)),
        (Metric::ResidentFresh, mib(fresh)),
        (Metric::OverFresh, used as f64 / fresh as f64),
    ]))
}

pub fn trim(server: &Server, members: u64) -> Result<Sample> {
    with_peak(server, || {
        let (log_before, started) = (server.count("aof_current_size")?, Instant::now());
        let removed = server.call(&format!("ZREMRANGEBYRANK big 0 {}", members - 1))?;
        let took = started.elapsed();
        ensure!(
            removed == members.to_string(),
            "trimmed {removed} of {members}"
        );
        // Redis may put its write off while a sync is under way.
        server.await_count("aof_current_size", log_before + 1)?;
        let logged = server.count("aof_current_size")?.saturating_sub(log_before);
        server.settle()?;
        Ok(Sample::from([
            (Metric::Seconds, took.as_secs_f64()),
            (Metric::LogBytes, logged as f64),
        ]))
    })
}
