//! CPU, rates and timeliness.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::unix_time;
use crate::bystander::repeat_during;
use crate::client::{Address, Client};
use crate::figures::{self, Metric, Sample, Spread};
use crate::options::Scale;
use crate::server::Server;
use crate::workload::{Disturbance, Phase, Traffic};
use crate::{paced, traffic};

/// Adds the server's CPU for each of the requests that `work` reports, with the background
/// work that they leave behind.
pub fn with_cpu(server: &Server, work: impl FnOnce() -> Result<(u64, Sample)>) -> Result<Sample> {
    let before = server.cpu()?;
    let (requests, mut sample) = work()?;
    server.settle()?;
    let spent = server.cpu()?.saturating_sub(before);
    sample.insert(Metric::Cpu, spent.as_secs_f64() * 1e6 / requests as f64);
    Ok(sample)
}

pub fn throughput(
    server: &Server,
    load: Traffic,
    drive: impl FnOnce() -> Result<(u64, Sample)>,
) -> Result<Sample> {
    if load.flush {
        server.call("FLUSHALL SYNC")?;
        server.settle()?;
    }
    if !server.program.is_zshard {
        return with_cpu(server, drive);
    }
    let reads = || {
        anyhow::Ok([
            server.count("snapshot_reads")?,
            server.count("queued_reads")?,
        ])
    };
    let (before, mut sample, after) = (reads()?, with_cpu(server, drive)?, reads()?);
    let [snapshot, queued] = [0, 1].map(|path| (after[path] - before[path]) as f64);
    if snapshot + queued > 0.0 {
        sample.insert(
            Metric::SnapshotReads,
            100.0 * snapshot / (snapshot + queued),
        );
    }
    Ok(sample)
}

/// The best peer's median rate when it is sent all that it will take. With no peer, zshard's.
pub fn peak_rate(servers: &[Server], load: Traffic, rounds: usize) -> Result<f64> {
    let has_peers = servers.iter().any(|server| !server.program.is_zshard);
    let mut peak = 0f64;
    for server in servers
        .iter()
        .filter(|server| server.program.is_zshard != has_peers)
    {
        let rate = |round| {
            server.settle()?;
            Ok(traffic::drive(server.address, load, round)?.1[&Metric::Rate])
        };
        let rates = (0..rounds as u64).map(rate).collect::<Result<_>>();
        let rates = Spread::of(rates.with_context(|| server.describe())?);
        peak = peak.max(rates.context("no rounds")?.median);
    }
    Ok(peak)
}

pub fn paced(
    server: &Server,
    load: Traffic,
    phases: &[Phase],
    peak: f64,
    scale: Scale,
    round: u64,
) -> Result<Sample> {
    let schedule = paced::schedule(phases, peak / load.pipeline as f64, scale, round);
    let mut sample = with_cpu(server, || {
        paced::drive(server.address, load.scaled(scale), &schedule, round)
    })?;
    sample.insert(Metric::Peak, peak);
    Ok(sample)
}

pub fn disturbed(
    server: &Server,
    load: Traffic,
    disturbance: Disturbance,
    scale: Scale,
    round: u64,
) -> Result<Sample> {
    let drive = || Ok(traffic::drive(server.address, load.scaled(scale), round)?.1);
    let alone: Sample = drive()?;
    server.settle()?;
    let mut sample = match disturbance {
        Disturbance::Loop(command) => beside_loop(
            server.address,
            |client| client.call(command).map(drop),
            drive,
        )?,
        Disturbance::Scan => {
            let mut cursor = String::from("0");
            beside_loop(
                server.address,
                |client| scan_step(client, &mut cursor),
                drive,
            )?
        }
        Disturbance::Expiry { add, deadlines } => {
            let expired = server.count("expired_subkeys")?;
            traffic::fill(server.address, add.scaled(scale))?;
            traffic::fill(server.address, deadlines.scaled(scale))?;
            let sample = drive()?;
            // None may be left to disturb the next round's first half.
            server.await_count("expired_subkeys", expired + add.scaled(scale).items())?;
            sample
        }
    };
    let (alone, disturbed) = (alone[&Metric::Rate], sample[&Metric::Rate]);
    sample.insert(Metric::RateAlone, alone);
    sample.insert(Metric::RateKept, 100.0 * disturbed / alone);
    Ok(sample)
}

/// Reports the looping client's rate too, since starving it would spare the others.
fn beside_loop(
    address: Address,
    mut step: impl FnMut(&mut Client) -> Result<()> + Send,
    drive: impl FnOnce() -> Result<Sample>,
) -> Result<Sample> {
    let (mut client, mut steps, started) = (Client::connect(address)?, 0.0, Instant::now());
    let turn = || {
        steps += 1.0;
        step(&mut client).map(|()| Duration::ZERO)
    };
    let mut sample = repeat_during(turn, drive)?;
    sample.insert(
        Metric::NeighbourRate,
        steps / started.elapsed().as_secs_f64(),
    );
    Ok(sample)
}

fn scan_step(client: &mut Client, cursor: &mut String) -> Result<()> {
    let mut next = None;
    client.call_with(&format!("SCAN {cursor}"), |text| {
        next.get_or_insert_with(|| String::from_utf8_lossy(text).into_owned());
    })?;
    *cursor = next.context("SCAN gave no cursor")?;
    Ok(())
}

pub fn idle(server: &Server, scale: Scale) -> Result<Sample> {
    let _clients: Vec<_> = (0..50)
        .map(|_| Client::connect(server.address))
        .collect::<Result<_>>()?;
    server.settle()?;
    let (before, started) = (server.cpu()?, Instant::now());
    sleep(scale.wait(Duration::from_secs(2)));
    let spent = server.cpu()?.saturating_sub(before);
    Ok(Sample::from([(
        Metric::IdleCpu,
        100.0 * spent.div_duration_f64(started.elapsed()),
    )]))
}

pub fn lateness(address: Address, jobs: u64) -> Result<Sample> {
    let mut client = Client::connect(address)?;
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
