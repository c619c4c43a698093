//! Traffic that runs Lua.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::speed::with_cpu;
use crate::client::{Address, Client};
use crate::figures::{Metric, Sample};
use crate::server::Server;

const QUEUES: u64 = 4;

pub fn load(address: Address, source: &str) -> Result<()> {
    Client::connect(address)?.call_verbatim(&["SCRIPT", "LOAD", source])
}

/// Has BullMQ itself add and complete jobs. A request is one job.
pub fn jobs(server: &Server, queue: &str, count: u64) -> Result<Sample> {
    let driver =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/libraries/node/load_bullmq.js");
    ensure!(
        driver.exists(),
        "BullMQ is missing: run tests/libraries/install"
    );
    let count = count.max(1).next_multiple_of(QUEUES);
    server.call("FLUSHALL SYNC")?;
    server.call("CONFIG RESETSTAT")?;
    server.settle()?;
    let mut sample = with_cpu(server, || {
        let (mut node, started) = (Command::new("node"), Instant::now());
        node.arg(&driver).args([
            &server.address.socket.port().to_string(),
            &count.to_string(),
            queue,
        ]);
        let output = node.output().context("cannot run node")?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        let rate = count as f64 / started.elapsed().as_secs_f64();
        Ok((count, Sample::from([(Metric::Rate, rate)])))
    })?;
    if server.program.is_zshard {
        let stats = server.call("INFO commandstats")?;
        let calls = stats.lines().filter_map(|line| {
            let calls = line.strip_prefix("cmdstat_eval")?.split_once("calls=")?.1;
            calls.split(',').next()?.parse::<f64>().ok()
        });
        let runs: f64 = calls.sum();
        for (metric, field) in [
            (Metric::WholeKeyspaceRuns, "script_whole_keyspace_runs"),
            (Metric::ScriptRetries, "script_retries"),
        ] {
            sample.insert(metric, 100.0 * server.count(field)? as f64 / runs);
        }
    }
    Ok(sample)
}
