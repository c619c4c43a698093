//! What `--smoke` checks beyond the rows: sweeps, with loopback in place of another host.

use std::path::Path;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::client::Address;
use crate::options::{Host, Options, Sweep};
use crate::programs::Program;
use crate::server::{Server, free_ports};
use crate::{rows, run};

pub fn sweeps(options: &Options, zshard: &Program) -> Result<()> {
    let sweep = |shards: &[usize], host: Option<Host>| {
        run(&Options {
            names: vec!["leagues".into()],
            zshard: Some(zshard.path.clone()),
            peers: Vec::new(),
            find_peers: false,
            out: options.out.join("sweep"),
            sweep: Some(Sweep {
                shards: shards.to_vec(),
                threads: 2,
                connections: Some(5),
                host,
            }),
            ..*options
        })
    };
    let host = |address, start: Option<&str>, wipe| {
        Some(Host {
            address,
            start: start.map(String::from),
            wipe,
        })
    };
    sweep(&[1, 2], None)?;

    // Both starts share a directory, so the second fails if the first left data.
    let directory = TempDir::with_prefix_in("server-", &options.out)?;
    let [port, _] = free_ports()?;
    let start = format!(
        "exec {} --port {port} --metrics-port 0 --dir {} --requirepass smoke --shards {{shards}}",
        quoted(&zshard.path),
        quoted(directory.path())
    );
    let address = Address {
        password: Some("smoke"),
        ..Address::loopback(port)
    };
    sweep(&[1, 2], host(address, Some(&start), false))?;

    let setup = rows::select(&["ping".into()])?[0].setup;
    let users = Server::start(&zshard.on_shards(2), &setup, &options.out)?;
    let is_intact = || anyhow::Ok(users.call("SELECT 3; GET precious")? == "data");
    users.call("SELECT 3; SET precious data")?;
    ensure!(
        sweep(&[2], host(users.address, None, false)).is_err() && is_intact()?,
        "a sweep used a server that held data"
    );
    ensure!(
        sweep(&[2], host(users.address, Some(&start), true)).is_err() && is_intact()?,
        "a sweep took a running server for the one that it was to start"
    );
    sweep(&[2], host(users.address, None, true))?;
    ensure!(
        !users.call("INFO keyspace")?.contains("keys="),
        "a sweep left data behind"
    );
    Ok(())
}

/// As one word for the shell.
fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}
