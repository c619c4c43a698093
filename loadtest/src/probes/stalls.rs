//! What other clients wait, and what memory does, while something heavy happens.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{memory, mib, unix_time};
use crate::bystander::Bystander;
use crate::client::{Address, Client, PATIENCE};
use crate::figures::{Metric, Sample};
use crate::options::Scale;
use crate::server::Server;
use crate::traffic;
use crate::workload::Fill;

pub fn beside(address: Address, bystander: Bystander, heavy: &str) -> Result<Sample> {
    let mut client = Client::connect(address)?;
    bystander.watch(address, || {
        (0..3).try_for_each(|_| client.call(heavy).map(drop))
    })
}

/// The time of `work`, and a writer's waits and the peak of memory until the server is quiet.
fn watched(server: &Server, work: impl FnOnce() -> Result<()>) -> Result<Sample> {
    memory::with_peak(server, || {
        let mut took = Duration::ZERO;
        let mut sample = Bystander::WRITER.watch(server.address, || {
            let started = Instant::now();
            work()?;
            took = started.elapsed();
            server.settle()
        })?;
        sample.insert(Metric::Seconds, took.as_secs_f64());
        Ok(sample)
    })
}

pub fn delete(server: &Server, deletion: Fill, scale: Scale) -> Result<Sample> {
    let mut sample = watched(server, || traffic::fill(server.address, deletion))?;
    let left = memory::resident_after(server, scale.wait(memory::QUIET_WAIT))?;
    sample.insert(
        Metric::ResidentLeft,
        mib(left.saturating_sub(server.empty_bytes)),
    );
    Ok(sample)
}

pub fn blocked_pop(server: &Server, members: u64) -> Result<Sample> {
    let mut waiter = Client::connect(server.address)?;
    let timeout = PATIENCE.as_secs();
    let replies = waiter.begin(&format!("BZMPOP {timeout} 1 queue MIN COUNT {members}"))?;
    server.await_count("blocked_clients", 1)?;
    let sample = watched(server, || {
        server.call("RENAME big queue")?;
        waiter.receive(replies).map(drop)
    })?;
    let left = server.call("ZCARD queue")?;
    ensure!(left == "0", "the waiter left {left} members");
    Ok(sample)
}

pub fn key_wave(server: &Server, keys: u64) -> Result<Sample> {
    let expired = server.count("expired_keys")?;
    await_shared_deadline(server, keys, |ms| format!("PEXPIREAT k:{{k}} {ms}"))?;
    watched(server, || {
        server.await_count("expired_keys", expired + keys)
    })
}

pub fn member_wave(server: &Server, members: u64) -> Result<Sample> {
    let expired = server.count("expired_subkeys")?;
    await_shared_deadline(server, members, |ms| {
        format!("ZPEXPIREAT big {ms} MEMBERS 1 m:{{k}}")
    })?;
    let mut sample = Sample::new();
    let reads = Bystander::reader("ZREVRANK big m:{r}", members).watch(server.address, || {
        sample = watched(server, || {
            server.await_count("expired_subkeys", expired + members)
        })?;
        Ok(())
    })?;
    sample.insert(Metric::ReaderWorst, reads[&Metric::Worst]);
    Ok(sample)
}

/// Gives `count` subjects one deadline, and returns just before it. `command` takes Unix
/// milliseconds.
fn await_shared_deadline(
    server: &Server,
    count: u64,
    command: impl Fn(u128) -> String,
) -> Result<()> {
    /// Time for the watching clients to connect and begin.
    const LEAD: Duration = Duration::from_millis(20);
    let expire_at = |deadline: Duration| {
        traffic::fill(
            server.address,
            Fill::each(&command(deadline.as_millis()), count),
        )?;
        server.settle()
    };
    // A rehearsal shows how far ahead the deadline must lie for all to get it in time.
    let rehearsal = Instant::now();
    expire_at(unix_time()? + Duration::from_secs(3600))?;
    let deadline = unix_time()? + rehearsal.elapsed() * 3 + Duration::from_millis(200);
    expire_at(deadline)?;
    match deadline.checked_sub(unix_time()? + LEAD) {
        Some(ahead) => sleep(ahead),
        None => eprintln!(
            "{}: the wave began before it was watched",
            server.program.name
        ),
    }
    Ok(())
}
