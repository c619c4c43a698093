//! Each kind of measurement, made once on one server.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use crate::bystander::Bystander;
use crate::client::Client;
use crate::figures::{self, Metric, Sample};
use crate::options::Scale;
use crate::process::wait_until;
use crate::server::Server;
use crate::workload::{Fill, Probe, Row, Traffic};
use crate::{benchmark, traffic};

const MIB: f64 = 1024.0 * 1024.0;
/// Time for an allocator to hand freed pages back before memory is read.
const PURGE_WAIT: Duration = Duration::from_millis(1500);

pub fn measure(row: &Row, server: &mut Server, scale: Scale, round: u64) -> Result<Sample> {
    let data: Vec<_> = row
        .setup
        .data
        .iter()
        .map(|fill| fill.scaled(scale))
        .collect();
    let members: u64 = data.iter().map(|fill| fill.items()).sum();
    let port = server.port;
    server.settle()?;

    let mut sample = match row.probe {
        Probe::Benchmark(load) => {
            throughput(server, load, || benchmark::drive(port, load.scaled(scale)))?
        }
        Probe::Client(load) => throughput(server, load, || {
            traffic::drive(port, load.scaled(scale), round)
        })?,
        Probe::Memory => {
            sleep(scale.wait(PURGE_WAIT));
            Sample::new()
        }
        Probe::Idle => idle(server, scale)?,
        Probe::Beside { read, heavy } => {
            let range = data.first().map_or(1, |fill| fill.members);
            let reader = Bystander {
                script: read,
                range,
                pipeline: 1,
            };
            let mut client = Client::connect(port)?;
            reader.watch(port, || {
                (0..3).try_for_each(|_| client.call(heavy).map(drop))
            })?
        }
        Probe::Churn { remove, refill } => {
            churn(server, remove.scaled(scale), refill.scaled(scale), scale)?
        }
        Probe::Growth => with_cpu(server, || {
            let load = || data.iter().try_for_each(|fill| traffic::fill(port, *fill));
            Ok((members, Bystander::WRITER.watch(port, load)?))
        })?,
        Probe::ExpiryWave => expiry_wave(server, members)?,
        Probe::Delete => {
            let delete = || server.call("DEL big").and_then(|_| server.settle());
            let sample = Bystander::WRITER.watch(port, delete)?;
            sleep(scale.wait(PURGE_WAIT));
            sample
        }
        Probe::Save => save(server, members)?,
        Probe::Restart => restart(server, row.setup.fsync.is_some(), members)?,
        Probe::Lateness => lateness(port, scale.count(500).max(10))?,
    };

    let resident = server.process.resident_bytes()?;
    sample.insert(Metric::Resident, resident as f64 / MIB);
    if row.goal(Metric::BytesPerMember).is_some() {
        let grown = resident.saturating_sub(server.empty_bytes);
        sample.insert(Metric::BytesPerMember, grown as f64 / members as f64);
    }
    Ok(sample)
}

/// Adds the server's CPU for each of the requests that `work` reports, with the background
/// work that they leave behind.
fn with_cpu(server: &Server, work: impl FnOnce() -> Result<(u64, Sample)>) -> Result<Sample> {
    let before = server.process.cpu()?;
    let (requests, mut sample) = work()?;
    server.settle()?;
    let spent = server.process.cpu()?.saturating_sub(before);
    sample.insert(Metric::Cpu, spent.as_secs_f64() * 1e6 / requests as f64);
    Ok(sample)
}

fn throughput(
    server: &Server,
    load: Traffic,
    drive: impl FnOnce() -> Result<(u64, Sample)>,
) -> Result<Sample> {
    if load.flush {
        server.call("FLUSHALL SYNC")?;
        server.settle()?;
    }
    let before = server.reads_by_path()?;
    let mut sample = with_cpu(server, drive)?;
    if let (Some(before), Some(after)) = (before, server.reads_by_path()?) {
        let (snapshot, queue) = (after[0] - before[0], after[1] - before[1]);
        if snapshot + queue > 0.0 {
            sample.insert(Metric::SnapshotReads, 100.0 * snapshot / (snapshot + queue));
        }
    }
    Ok(sample)
}

fn idle(server: &Server, scale: Scale) -> Result<Sample> {
    let _clients: Vec<_> = (0..50)
        .map(|_| Client::connect(server.port))
        .collect::<Result<_>>()?;
    server.settle()?;
    let (before, started) = (server.process.cpu()?, Instant::now());
    sleep(scale.wait(Duration::from_secs(2)));
    let spent = server.process.cpu()?.saturating_sub(before);
    Ok(Sample::from([(
        Metric::IdleCpu,
        100.0 * spent.div_duration_f64(started.elapsed()),
    )]))
}

fn churn(server: &Server, remove: Fill, refill: Fill, scale: Scale) -> Result<Sample> {
    with_cpu(server, || {
        traffic::fill(server.port, remove)?;
        sleep(scale.wait(PURGE_WAIT));
        let thinned = server.process.resident_bytes()? as f64 / MIB;
        traffic::fill(server.port, refill)?;
        Ok((
            remove.items() + refill.items(),
            Sample::from([(Metric::ResidentThinned, thinned)]),
        ))
    })
}

fn unix_time() -> Result<Duration> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?)
}

fn expiry_wave(server: &Server, keys: u64) -> Result<Sample> {
    let expire_at = |deadline: Duration| {
        let command = &format!("PEXPIREAT k:{{k}} {}", deadline.as_millis());
        traffic::fill(
            server.port,
            Fill {
                command,
                item: "",
                keys,
                members: 0,
            },
        )
    };
    // A rehearsal shows how far ahead the deadline must lie for every key to get it in time.
    let rehearsal = Instant::now();
    expire_at(unix_time()? + Duration::from_secs(3600))?;
    let deadline = unix_time()? + rehearsal.elapsed() * 3 / 2 + Duration::from_millis(100);
    expire_at(deadline)?;
    match deadline.checked_sub(unix_time()?) {
        Some(ahead) => sleep(ahead.saturating_sub(Duration::from_millis(10))),
        None => eprintln!(
            "{}: the wave began before every key had its deadline",
            server.name
        ),
    }

    let (writer, mut client) = (Bystander::WRITER, Client::connect(server.port)?);
    let mut sample = writer.watch(server.port, || {
        wait_until("the keys to expire", || {
            Ok(client.call("DBSIZE")?.parse::<u64>()? <= writer.range)
        })?;
        server.settle()
    })?;
    sample.insert(
        Metric::Seconds,
        unix_time()?.saturating_sub(deadline).as_secs_f64(),
    );
    Ok(sample)
}

/// The writes are paced, so that a faster server is not given more of them to copy.
fn save(server: &Server, members: u64) -> Result<Sample> {
    let writer = Bystander {
        script: "ZADD big {r} m:{r}",
        range: members,
        pipeline: 32,
    };
    let (started, mut peak) = (Instant::now(), 0);
    let mut sample = writer.watch(server.port, || {
        server.call("BGSAVE")?;
        wait_until("the save to end", || {
            // Reading a fork's memory walks its page tables, so do it seldom.
            sleep(started.elapsed().min(Duration::from_millis(100)));
            peak = peak.max(server.process.resident_bytes_with_forks()?);
            Ok(!server.is_saving()?)
        })
    })?;
    ensure!(server.has_dump(), "BGSAVE wrote no dump");
    sample.insert(Metric::Seconds, started.elapsed().as_secs_f64());
    sample.insert(Metric::PeakMemory, peak as f64 / MIB);
    Ok(sample)
}

fn restart(server: &mut Server, has_log: bool, members: u64) -> Result<Sample> {
    if !has_log && !server.has_dump() {
        server.call("SAVE")?;
    }
    let took = server.restart()?;
    let found: u64 = server.call("ZCARD big")?.parse()?;
    ensure!(found == members, "{found} of {members} members came back");
    Ok(Sample::from([(Metric::Seconds, took.as_secs_f64())]))
}

fn lateness(port: u16, jobs: u64) -> Result<Sample> {
    let mut client = Client::connect(port)?;
    let mut delays = Vec::new();
    for job in 0..jobs {
        let due_ms = unix_time()?.as_millis() as u64 + 3;
        client.call(&format!("ZADD jobs {due_ms} job:{job}"))?;
        let score = client.call("BZPOPDUE 10 1 jobs MS")?;
        let delay = unix_time()?.checked_sub(Duration::from_millis(due_ms));
        ensure!(
            score == due_ms.to_string(),
            "BZPOPDUE gave {score}, not the job due at {due_ms}"
        );
        delays.push(delay.context("BZPOPDUE delivered a job early")?);
    }
    Ok(figures::percentiles(delays))
}
