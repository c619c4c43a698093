//! What a replica costs its primary, and how quickly it gets its data.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::speed::with_cpu;
use crate::figures::{Metric, Sample};
use crate::process::wait_until;
use crate::server::Server;
use crate::traffic;
use crate::workload::{Setup, Traffic};

/// Returns a replica whose link is up, and the seconds that its sync took.
fn attach(primary: &Server, setup: &Setup) -> Result<(Server, f64)> {
    let replica = primary.start_another(setup)?;
    primary.call("CONFIG SET repl-backlog-ttl 1")?;
    if !primary.program.is_zshard {
        // Their quickest: no wait for other replicas, and no dump on the disk at either end.
        primary.call("CONFIG SET repl-diskless-sync yes repl-diskless-sync-delay 0")?;
        replica.call("CONFIG SET repl-diskless-load swapdb")?;
    }
    let started = Instant::now();
    replica.call(&format!(
        "REPLICAOF 127.0.0.1 {}",
        primary.address.socket.port()
    ))?;
    wait_until("the sync to end", || {
        Ok(replica
            .call("INFO replication")?
            .contains("master_link_status:up"))
    })?;
    Ok((replica, started.elapsed().as_secs_f64()))
}

/// Leaves the primary as if it had never had a replica.
fn detach(primary: &Server, replica: Server) -> Result<()> {
    let sizes = [
        primary.call("DBSIZE; ZCARD big")?,
        replica.call("DBSIZE; ZCARD big")?,
    ];
    ensure!(
        sizes[0] == sizes[1],
        "the replica has other data: {sizes:?}"
    );
    drop(replica);
    wait_until("the backlog to go", || {
        Ok(primary.count("repl_backlog_active")? == 0)
    })
}

pub fn full_sync(primary: &Server, setup: &Setup) -> Result<Sample> {
    let (replica, seconds) = attach(primary, setup)?;
    detach(primary, replica)?;
    Ok(Sample::from([(Metric::Seconds, seconds)]))
}

pub fn replicated(primary: &Server, setup: &Setup, load: Traffic, round: u64) -> Result<Sample> {
    let alone = with_cpu(primary, || traffic::drive(primary.address, load, 2 * round))?;
    let (replica, _) = attach(primary, setup)?;
    primary.call("WAIT 1 0")?;
    replica.settle()?;
    primary.settle()?;
    let syncs = primary.count("sync_full")?;
    let mut sample = with_cpu(primary, || {
        let (requests, mut sample) = traffic::drive(primary.address, load, 2 * round + 1)?;
        let ended = Instant::now();
        // Redis waits only for a connection's own writes.
        primary.call("INCR last; WAIT 1 0")?;
        sample.insert(Metric::CatchUp, ended.elapsed().as_secs_f64() * 1e3);
        Ok((requests, sample))
    })?;
    ensure!(
        primary.count("sync_full")? == syncs,
        "the replica fell behind its limit"
    );
    sample.insert(
        Metric::CpuOverAlone,
        sample[&Metric::Cpu] / alone[&Metric::Cpu],
    );
    sample.insert(Metric::RateAlone, alone[&Metric::Rate]);
    detach(primary, replica)?;
    Ok(sample)
}
