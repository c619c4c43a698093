//! Each kind of measurement, made once on one server.

mod cache;
mod memory;
mod persistence;
mod pubsub;
mod replication;
mod scripts;
mod speed;
mod stalls;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

use crate::bystander::Bystander;
use crate::figures::{Metric, Sample};
use crate::options::Scale;
use crate::server::Server;
use crate::workload::{Probe, Row};
use crate::{benchmark, traffic};

pub use speed::peak_rate;

/// `peak` is the `peak_rate` of a paced row.
pub fn measure(
    row: &Row,
    server: &mut Server,
    scale: Scale,
    round: u64,
    peak: Option<f64>,
) -> Result<Sample> {
    let data: Vec<_> = row
        .setup
        .data
        .iter()
        .map(|fill| fill.scaled(scale))
        .collect();
    let members: u64 = data.iter().map(|fill| fill.items()).sum();
    let address = server.address;
    server.settle()?;

    let mut sample = match row.probe {
        Probe::Benchmark(load) => speed::throughput(server, load, || {
            benchmark::drive(address, load.scaled(scale))
        })?,
        Probe::Client(load) => speed::throughput(server, load, || {
            traffic::drive(address, load.scaled(scale), round)
        })?,
        Probe::Instead(mut load, scripts) => {
            if server.call("ZSUM none").is_err() {
                load.scripts = scripts;
            }
            speed::throughput(server, load, || {
                traffic::drive(address, load.scaled(scale), round)
            })?
        }
        Probe::Scripted(source, load) => {
            scripts::load(address, source)?;
            speed::throughput(server, load, || {
                traffic::drive(address, load.scaled(scale), round)
            })?
        }
        Probe::Jobs { queue, count } => scripts::jobs(server, queue, scale.count(count))?,
        Probe::Paced(load, phases) => {
            let peak = peak.context("no peak rate was measured")?;
            speed::paced(server, load, phases, peak, scale, round)?
        }
        Probe::Publish {
            subscribers,
            pipeline,
        } => pubsub::publish(server, scale.count(subscribers), pipeline)?,
        Probe::Disturbed(load, disturbance) => {
            speed::disturbed(server, load, disturbance, scale, round)?
        }
        Probe::Cache { policy, requests } => {
            cache::hit_rate(server, policy, scale.count(requests))?
        }
        Probe::Idle => speed::idle(server, scale)?,
        Probe::Lateness => speed::lateness(address, scale.count(500).max(10))?,

        Probe::Memory => {
            memory::resident_after(server, scale.wait(memory::PURGE_WAIT))?;
            Sample::new()
        }
        Probe::Churn { remove, refill } => {
            memory::churn(server, remove.scaled(scale), refill.scaled(scale), scale)?
        }
        Probe::Reclaim {
            compacting,
            change,
            fresh,
        } => {
            if compacting {
                server.call("BGREWRITEAOF")?;
            }
            memory::reclaim(server, &row.setup, change, fresh, scale)?
        }
        Probe::Trim(count) => memory::trim(server, scale.count(count))?,

        Probe::Beside { bystander, heavy } => {
            stalls::beside(address, bystander.scaled(scale), heavy)?
        }
        Probe::Growth => speed::with_cpu(server, || {
            let load = || {
                data.iter()
                    .try_for_each(|fill| traffic::fill(address, *fill))
            };
            Ok((members, Bystander::WRITER.watch(address, load)?))
        })?,
        Probe::ExpiryWave => stalls::key_wave(server, members)?,
        Probe::MemberWave(count) => stalls::member_wave(server, scale.count(count))?,
        Probe::Delete(deletion) => stalls::delete(server, deletion.scaled(scale), scale)?,
        Probe::BlockedPop => stalls::blocked_pop(server, members)?,

        Probe::Replicated(load) => {
            replication::replicated(server, &row.setup, load.scaled(scale), round)?
        }
        Probe::FullSync => replication::full_sync(server, &row.setup)?,

        Probe::Save => persistence::save(server, members)?,
        Probe::Restart => {
            server.compact()?;
            persistence::restart(server, members, scale)?
        }
        Probe::Replay(load) => {
            traffic::drive(address, load.scaled(scale), round)?;
            server.settle()?;
            persistence::restart(server, members, scale)?
        }
    };

    let resident = server.resident_bytes()?;
    sample.entry(Metric::Resident).or_insert(mib(resident));
    if row.goal(Metric::BytesPerMember).is_some() {
        let grown = resident.saturating_sub(server.empty_bytes);
        sample.insert(Metric::BytesPerMember, grown as f64 / members as f64);
    }
    Ok(sample)
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / (1024.0 * 1024.0)
}

fn unix_time() -> Result<Duration> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?)
}
