//! Messages to many subscribers.

use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::speed::with_cpu;
use crate::client::Client;
use crate::figures::{Metric, Sample};
use crate::server::Server;

const PIPELINES: u64 = 3;
const SPARE_FILES: u64 = 100;

/// Sends each pipeline once everyone has read the last. A request is one message delivered.
pub fn publish(server: &Server, subscribers: u64, pipeline: usize) -> Result<Sample> {
    allow_open_files(subscribers + SPARE_FILES)?;
    let mut audience = Vec::new();
    for _ in 0..subscribers {
        let mut client = Client::connect(server.address)?;
        client.call("SUBSCRIBE news")?;
        audience.push(client);
    }
    let mut publisher = Client::connect(server.address)?;
    let script = vec!["PUBLISH news {uuid}"; pipeline].join(";");
    let expected = subscribers * pipeline as u64;
    server.settle()?;

    let sample = with_cpu(server, || {
        let started = Instant::now();
        for _ in 0..PIPELINES {
            let reached = publisher.call_with(&script, |_| {})?;
            ensure!(
                reached == expected as i64,
                "PUBLISH reached {reached} of {expected}"
            );
            for client in &mut audience {
                client.receive(pipeline)?;
            }
        }
        let delivered = PIPELINES * expected;
        let rate = delivered as f64 / started.elapsed().as_secs_f64();
        Ok((delivered, Sample::from([(Metric::Rate, rate)])))
    })?;
    // The server closes first, so that this end's ports are free for the next round.
    for client in &mut audience {
        client.call("QUIT")?;
    }
    Ok(sample)
}

fn allow_open_files(needed: u64) -> Result<()> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        hard >= needed,
        "this row needs {needed} open files, and `ulimit -Hn` allows {hard}"
    );
    Ok(setrlimit(Resource::RLIMIT_NOFILE, soft.max(needed), hard)?)
}
