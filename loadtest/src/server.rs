//! One server under test: its flags, its directory and its state.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::client::{self, Client};
use crate::process::{Process, wait_until};
use crate::programs::Program;
use crate::workload::{Lineup, Setup};

/// Peers free in the background and keep no histograms. They get no I/O threads, which
/// would raise their CPU for each request.
pub const PEER_FLAGS: &str = "--lazyfree-lazy-user-del yes --lazyfree-lazy-server-del yes \
    --lazyfree-lazy-expire yes --latency-tracking no";

const LOG: &str = "output.log";
const QUIET_WINDOW: Duration = Duration::from_millis(20);
const MAX_SETTLING: Duration = Duration::from_secs(10);

pub struct Server {
    pub name: String,
    pub port: u16,
    pub process: Process,
    /// Resident bytes before the setup's data went in.
    pub empty_bytes: u64,
    metrics_port: Option<u16>,
    command: Command,
    directory: TempDir,
}

impl Server {
    pub fn start(program: &Program, setup: &Setup, parent: &Path) -> Result<Self> {
        // Not under /tmp, where syncs may never reach a disk.
        let directory = TempDir::with_prefix_in("server-", parent)?;
        let [port, metrics_port] = free_ports()?;
        let mut command = Command::new(&program.path);
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--save",
            "",
        ]);
        command.arg("--dir").arg(directory.path());
        match setup.fsync {
            Some(policy) => command.args(["--appendonly", "yes", "--appendfsync", policy]),
            None => command.args(["--appendonly", "no"]),
        };
        if program.is_zshard {
            command.args(["--metrics-port", &metrics_port.to_string()]);
            if let Lineup::Shards(shards) = setup.lineup {
                command.args(["--shards", &shards.to_string()]);
            }
        } else {
            command.args(PEER_FLAGS.split_whitespace());
        }

        let mut server = Self {
            name: program.name.clone(),
            port,
            process: Process::spawn(&mut command, &File::create(directory.path().join(LOG))?)?,
            empty_bytes: 0,
            metrics_port: program.is_zshard.then_some(metrics_port),
            command,
            directory,
        };
        server.await_ready().with_context(|| server.describe())?;
        Ok(server)
    }

    /// Kills the server, and returns how long the next one took from its start to serve data.
    pub fn restart(&mut self) -> Result<Duration> {
        self.process.kill();
        let log = File::create(self.directory.path().join(LOG))?;
        let started = Instant::now();
        self.process = Process::spawn(&mut self.command, &log)?;
        self.await_ready()?;
        Ok(started.elapsed())
    }

    fn await_ready(&mut self) -> Result<()> {
        wait_until("the server to start", || {
            if let Some(status) = self.process.exit_status()? {
                bail!("the server ended with {status}");
            }
            // Refused while it starts, and answered with LOADING while it loads.
            Ok(self.call("EXISTS big").is_ok())
        })
    }

    /// Its name and last output, for error messages.
    pub fn describe(&self) -> String {
        let log = fs::read_to_string(self.directory.path().join(LOG)).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(8)..].join("\n  ");
        format!("on {}, whose output ends:\n  {tail}", self.name)
    }

    pub fn call(&self, command: &str) -> Result<String> {
        Client::connect(self.port)?.call(command)
    }

    pub fn has_dump(&self) -> bool {
        self.directory.path().join("dump.rdb").exists()
    }

    pub fn is_saving(&self) -> Result<bool> {
        let info = self.call("INFO persistence")?;
        Ok(info.contains("rdb_bgsave_in_progress:1") || info.contains("aof_rewrite_in_progress:1"))
    }

    /// Waits for background work to end, so that it is charged to the round that caused it.
    pub fn settle(&self) -> Result<()> {
        wait_until("a background save to end", || Ok(!self.is_saving()?))?;
        let started = Instant::now();
        while started.elapsed() < MAX_SETTLING {
            let before = self.process.cpu()?;
            sleep(QUIET_WINDOW);
            if self.process.cpu()?.saturating_sub(before) < QUIET_WINDOW / 4 {
                return Ok(());
            }
        }
        eprintln!(
            "{} is still busy after {MAX_SETTLING:?}; going on",
            self.name
        );
        Ok(())
    }

    /// zshard's counts of reads served from snapshots and from queues.
    pub fn reads_by_path(&self) -> Result<Option<[f64; 2]>> {
        let Some(port) = self.metrics_port else {
            return Ok(None);
        };
        let (mut stream, mut page) = (client::connect(port)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\nConnection: close\r\n\r\n")?;
        stream.read_to_string(&mut page)?;
        let reads = |path| {
            let series = format!("zshard_reads_total{{path=\"{path}\"}}");
            page.lines()
                .find_map(|line| line.strip_prefix(&series)?.trim().parse().ok())
                .with_context(|| format!("/metrics lacks {series}"))
        };
        Ok(Some([reads("snapshot")?, reads("queue")?]))
    }
}

fn free_ports() -> Result<[u16; 2]> {
    let listen = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (first, second) = (listen()?, listen()?);
    Ok([first.local_addr()?.port(), second.local_addr()?.port()])
}
