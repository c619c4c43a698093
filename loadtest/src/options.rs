//! The command line.

use std::ffi::OsString;
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::thread::available_parallelism;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lexopt::prelude::*;

use crate::client::Address;

pub const HELP: &str = "\
Measures zshard beside Redis and Valkey on loopback.

Usage: cargo run --release -p zshard-loadtest -- [OPTIONS] [ROW or GROUP]...

With no names it runs the group `core`. `all` runs every row.

  --list            Show the rows and their groups
  --rounds N        Rounds for each repeatable row [3]
  --scale X         Multiply data sizes and request counts by X, at most 10 [1]
  --zshard PATH     Measure this binary instead of building the release one
  --peer NAME=PATH  Add a peer: Redis 7.0 or later, or Valkey. Another zshard build
                    gets a ratio of its own, and is not a peer for the targets
  --no-peers        Do not look for redis-server and valkey-server on PATH
  --smoke           Run every row once, tiny, and judge no targets; then try sweeps
  --out DIR         Where results and the servers' files go [target/loadtest]
  --help            Show this text

A sweep runs rows on each number of shards, and draws the curve. With no names it runs
strings, one-at-a-time and leagues.

  --sweep N,N,...   The numbers of shards
  --threads N       The client's threads [half the cores; with --host, all]
  --connections N   The client's connections [those of the row]
  --host HOST:PORT  Drive the zshard there, with the password in REDISCLI_AUTH, if any.
                    Without --start, waits for you to start it with each number
  --start COMMAND   A shell command that starts it, with {shards} for the number.
                    A server started so is shut down afterwards
  --wipe            Delete all that the server holds. Without this, it must be empty

A missed target is reported. Only a failure, such as an error reply, exits non-zero.
";

const SMOKE_SCALE: f64 = 0.002;
const MAX_SCALE: f64 = 10.0;
const MAX_SHARDS: usize = 256;
const SWEPT_ROWS: [&str; 3] = ["strings", "one-at-a-time", "leagues"];

pub enum Request {
    Help,
    List,
    Run(Box<Options>),
}

pub struct Options {
    pub names: Vec<String>,
    pub rounds: usize,
    pub scale: Scale,
    pub zshard: Option<PathBuf>,
    pub peers: Vec<(String, PathBuf)>,
    pub find_peers: bool,
    pub smoke: bool,
    pub out: PathBuf,
    pub sweep: Option<Sweep>,
}

impl Options {
    pub fn host(&self) -> Option<&Host> {
        self.sweep.as_ref()?.host.as_ref()
    }
}

pub struct Sweep {
    /// Rising, and not empty.
    pub shards: Vec<usize>,
    pub threads: usize,
    pub connections: Option<usize>,
    pub host: Option<Host>,
}

/// Where a sweep finds a zshard that is not the load test's child.
pub struct Host {
    pub address: Address,
    pub start: Option<String>,
    pub wipe: bool,
}

/// The options of a sweep as they were given, before they are checked together.
#[derive(Default, PartialEq)]
struct SweepFlags {
    shards: Option<String>,
    threads: Option<usize>,
    connections: Option<usize>,
    host: Option<String>,
    start: Option<String>,
    wipe: bool,
}

impl SweepFlags {
    fn check(self) -> Result<Option<Sweep>> {
        let Some(list) = &self.shards else {
            ensure!(
                self == Self::default(),
                "--threads, --connections, --host, --start and --wipe need --sweep"
            );
            return Ok(None);
        };
        let count = |text: &str| text.parse().ok().filter(|n| (1..=MAX_SHARDS).contains(n));
        let shards: Option<Vec<usize>> = list.split(',').map(count).collect();
        let mut shards = shards.with_context(|| {
            format!("--sweep takes numbers from 1 to {MAX_SHARDS}, such as 1,2,4")
        })?;
        shards.sort_unstable();
        shards.dedup();
        ensure!(
            self.threads != Some(0) && self.connections != Some(0),
            "--threads and --connections must be at least 1"
        );
        ensure!(
            self.host.is_some() || (self.start.is_none() && !self.wipe),
            "--start and --wipe need --host"
        );
        ensure!(
            self.start
                .as_ref()
                .is_none_or(|line| line.contains("{shards}")),
            "the command of --start must hold {{shards}}"
        );
        let address = self.host.as_deref().map(resolve).transpose()?;
        let cores = available_parallelism()?.get();
        let spare_cores = if address.is_some() {
            cores
        } else {
            cores.div_ceil(2)
        };
        Ok(Some(Sweep {
            shards,
            threads: self.threads.unwrap_or(spare_cores),
            connections: self.connections,
            host: address.map(|address| Host {
                address,
                start: self.start,
                wipe: self.wipe,
            }),
        }))
    }
}

fn resolve(host: &str) -> Result<Address> {
    let sockets = host.to_socket_addrs();
    let sockets =
        sockets.with_context(|| format!("--host takes HOST:PORT, and cannot find {host}"))?;
    // IPv4 first, which is all that zshard binds by default.
    let socket = sockets.min_by_key(|socket| socket.is_ipv6());
    let password = std::env::var("REDISCLI_AUTH").ok();
    Ok(Address {
        socket: socket.with_context(|| format!("{host} has no address"))?,
        password: password.map(|password| &*password.leak()),
    })
}

/// The factor between the table's sizes and this run's.
#[derive(Clone, Copy)]
pub struct Scale(pub f64);

impl Scale {
    pub fn count(self, full: u64) -> u64 {
        ((full as f64 * self.0).round() as u64).max(1)
    }

    /// Waits shrink with a small run but do not grow with a large one.
    pub fn wait(self, full: Duration) -> Duration {
        full.mul_f64(self.0.clamp(0.02, 1.0))
    }
}

pub fn workspace_root() -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.parent().unwrap_or(package)
}

pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Request> {
    let mut options = Options {
        names: Vec::new(),
        rounds: 3,
        scale: Scale(1.0),
        zshard: None,
        peers: Vec::new(),
        find_peers: true,
        smoke: false,
        out: workspace_root().join("target/loadtest"),
        sweep: None,
    };
    let mut sweep = SweepFlags::default();
    let (mut rounds, mut scale) = (None, None);
    let mut parser = lexopt::Parser::from_args(arguments);
    while let Some(argument) = parser.next()? {
        match argument {
            Long("help") | Short('h') => return Ok(Request::Help),
            Long("list") => return Ok(Request::List),
            Long("rounds") => rounds = Some(parser.value()?.parse()?),
            Long("scale") => scale = Some(Scale(parser.value()?.parse()?)),
            Long("zshard") => options.zshard = Some(parser.value()?.into()),
            Long("peer") => {
                let value = parser.value()?.string()?;
                let (name, path) = value.split_once('=').context("--peer takes NAME=PATH")?;
                let plain = |c: char| c.is_ascii_alphanumeric() || " .-_".contains(c);
                ensure!(
                    !name.is_empty() && name.chars().all(plain),
                    "a peer's name holds letters, digits, spaces, '.', '-' and '_'"
                );
                options.peers.push((name.into(), path.into()));
            }
            Long("no-peers") => options.find_peers = false,
            Long("smoke") => options.smoke = true,
            Long("out") => options.out = parser.value()?.into(),
            Long("sweep") => sweep.shards = Some(parser.value()?.string()?),
            Long("threads") => sweep.threads = Some(parser.value()?.parse()?),
            Long("connections") => sweep.connections = Some(parser.value()?.parse()?),
            Long("host") => sweep.host = Some(parser.value()?.string()?),
            Long("start") => sweep.start = Some(parser.value()?.string()?),
            Long("wipe") => sweep.wipe = true,
            Value(name) => options.names.push(name.string()?),
            _ => return Err(argument.unexpected().into()),
        }
    }

    if options.smoke {
        (options.rounds, options.scale) = (1, Scale(SMOKE_SCALE));
    }
    options.rounds = rounds.unwrap_or(options.rounds);
    options.scale = scale.unwrap_or(options.scale);
    options.sweep = sweep.check()?;
    ensure!(
        options.host().is_none() || (options.peers.is_empty() && options.zshard.is_none()),
        "--peer and --zshard name local programs, and do not go with --host"
    );
    if options.names.is_empty() && options.sweep.is_some() {
        options.names = SWEPT_ROWS.map(String::from).to_vec();
    } else if options.names.is_empty() {
        let group = if options.smoke { "all" } else { "core" };
        options.names.push(group.into());
    }
    ensure!(options.rounds > 0, "--rounds must be at least 1");
    ensure!(
        options.scale.0 > 0.0 && options.scale.0 <= MAX_SCALE,
        "--scale must be above 0 and at most {MAX_SCALE}"
    );
    Ok(Request::Run(Box::new(options)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn explicit_options_win_over_smoke_in_any_order() {
        let Ok(Request::Run(options)) = parse(["--rounds", "2", "--smoke", "zadd"]) else {
            panic!("not a run");
        };
        assert_eq!((options.rounds, options.scale.0), (2, SMOKE_SCALE));
        assert_eq!(options.names, ["zadd"]);
    }

    #[test]
    fn bad_values_are_refused() {
        for bad in [
            "--rounds=0",
            "--scale=nan",
            "--scale=11",
            "--peer=x",
            "--peer=<=x",
            "--what",
            "--sweep=",
            "--sweep=1,0",
            "--sweep=257",
            "--sweep=1 --threads=0",
            "--sweep=1 --wipe",
            "--sweep=1 --host=127.0.0.1",
            "--sweep=1 --host=127.0.0.1:1 --start=true",
            "--sweep=1 --host=127.0.0.1:1 --peer=a=b",
            "--host=127.0.0.1:1",
        ] {
            assert!(parse(bad.split(' ')).is_err(), "{bad}");
        }
    }
}
