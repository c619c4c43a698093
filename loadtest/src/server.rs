//! One server under test: its flags, its directory and its state.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::thread::{available_parallelism, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::client::{Address, Client};
use crate::process::{Process, wait_until};
use crate::programs::{Program, SUBJECT};
use crate::workload::{Lineup, Setup, Shards};

/// Peers free in the background and keep no histograms. They get no I/O threads, which
/// would raise their CPU for each request.
pub const PEER_FLAGS: &str = "--lazyfree-lazy-user-del yes --lazyfree-lazy-server-del yes \
    --lazyfree-lazy-expire yes --latency-tracking no";

const LOG: &str = "output.log";
const QUIET_WINDOW: Duration = Duration::from_millis(20);
const MAX_SETTLING: Duration = Duration::from_secs(10);

pub struct Server {
    pub program: Program,
    pub address: Address,
    /// Resident bytes before the setup's data went in.
    pub empty_bytes: u64,
    /// None for a server on another host, of which only INFO tells.
    local: Option<Local>,
}

struct Local {
    process: Process,
    command: Command,
    directory: TempDir,
}

const NOT_LOCAL: &str = "the server is on another host";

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
        command.args(["--appendonly", "yes", "--appendfsync", setup.fsync]);
        command.args(setup.flags);
        if program.is_zshard {
            command.args(["--metrics-port", &metrics_port.to_string()]);
            let shards = match setup.shards {
                Shards::Default => None,
                Shards::Even => Some(available_parallelism()?.get().next_multiple_of(2)),
                Shards::Exactly(shards) => Some(shards),
            };
            if let Some(shards) = program.shards.or(shards) {
                command.args(["--shards", &shards.to_string()]);
            }
        } else {
            command.args(PEER_FLAGS.split_whitespace());
        }

        let is_node = setup.lineup == Lineup::Clustered && program.name == SUBJECT;
        if is_node {
            let bus_port = free_ports()?
                .into_iter()
                .find(|free| ![port, metrics_port].contains(free))
                .context("no port is free")?;
            command.args([
                "--cluster-enabled",
                "yes",
                "--cluster-port",
                &bus_port.to_string(),
            ]);
        }

        let log = File::create(directory.path().join(LOG))?;
        let mut server = Self::at(Address::loopback(port), program.clone());
        server.local = Some(Local {
            process: Process::spawn(&mut command, &log)?,
            command,
            directory,
        });
        server.await_ready().with_context(|| server.describe())?;
        if is_node {
            server.call("CLUSTER ADDSLOTSRANGE 0 16383")?;
        }
        Ok(server)
    }

    /// A server that someone else runs.
    pub fn at(address: Address, program: Program) -> Self {
        Self {
            program,
            address,
            empty_bytes: 0,
            local: None,
        }
    }

    fn local(&self) -> Result<&Local> {
        self.local.as_ref().context(NOT_LOCAL)
    }

    pub fn process(&self) -> Result<&Process> {
        Ok(&self.local()?.process)
    }

    pub fn cpu(&self) -> Result<Duration> {
        if let Some(local) = &self.local {
            return local.process.cpu();
        }
        let (info, mut seconds) = (self.call("INFO cpu")?, 0.0);
        for name in ["used_cpu_user", "used_cpu_sys"] {
            seconds += info_field(&info, name)?.parse::<f64>()?;
        }
        Ok(Duration::try_from_secs_f64(seconds)?)
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        match &self.local {
            Some(local) => local.process.resident_bytes(),
            None => self.count("used_memory_rss"),
        }
    }

    /// Another server of the same program, empty.
    pub fn start_another(&self, setup: &Setup) -> Result<Self> {
        let parent = self.local()?.directory.path().parent();
        Self::start(
            &self.program,
            setup,
            parent.context("a directory has no parent")?,
        )
    }

    /// Kills the server, and returns how long the next one took from its start to serve data.
    pub fn restart(&mut self) -> Result<Duration> {
        let local = self.local.as_mut().context(NOT_LOCAL)?;
        local.process.kill();
        let log = File::create(local.directory.path().join(LOG))?;
        let started = Instant::now();
        local.process = Process::spawn(&mut local.command, &log)?;
        self.await_ready()?;
        Ok(started.elapsed())
    }

    fn await_ready(&mut self) -> Result<()> {
        wait_until("the server to start", || {
            let local = self.local.as_mut().context(NOT_LOCAL)?;
            if let Some(status) = local.process.exit_status()? {
                bail!("the server ended with {status}");
            }
            // Refused while it starts, and answered with LOADING while it loads.
            Ok(self.call("DBSIZE").is_ok())
        })
    }

    /// Its name and last output, for error messages.
    pub fn describe(&self) -> String {
        let Some(local) = &self.local else {
            return format!("on {} at {}", self.program.name, self.address.socket);
        };
        let log = fs::read_to_string(local.directory.path().join(LOG)).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(8)..].join("\n  ");
        format!("on {}, whose output ends:\n  {tail}", self.program.name)
    }

    pub fn call(&self, command: &str) -> Result<String> {
        Client::connect(self.address)?.call(command)
    }

    pub fn has_dump(&self) -> bool {
        self.local()
            .is_ok_and(|local| local.directory.path().join("dump.rdb").exists())
    }

    pub fn is_saving(&self) -> Result<bool> {
        let info = self.call("INFO persistence")?;
        let signs = [
            "rdb_bgsave_in_progress:1",
            "aof_rewrite_in_progress:1",
            "aof_rewrite_scheduled:1",
        ];
        Ok(signs.iter().any(|sign| info.contains(sign)))
    }

    pub fn field(&self, name: &str) -> Result<String> {
        info_field(&self.call("INFO")?, name).map(String::from)
    }

    /// A number in INFO.
    pub fn count(&self, field: &str) -> Result<u64> {
        Ok(self.field(field)?.parse()?)
    }

    /// Waits until a number in INFO has reached `least`.
    pub fn await_count(&self, field: &str, least: u64) -> Result<()> {
        wait_until(&format!("{field} to reach {least}"), || {
            Ok(self.count(field)? >= least)
        })
    }

    /// Leaves a log that is a dump and no records.
    pub fn compact(&self) -> Result<()> {
        let before = self.count("aof_rewrites")?;
        self.call("BGREWRITEAOF")?;
        self.await_count("aof_rewrites", before + 1)?;
        self.settle()
    }

    /// Waits for background work to end, so that it is charged to the round that caused it.
    pub fn settle(&self) -> Result<()> {
        wait_until("a background save to end", || Ok(!self.is_saving()?))?;
        let started = Instant::now();
        while started.elapsed() < MAX_SETTLING {
            let before = self.cpu()?;
            sleep(QUIET_WINDOW);
            if self.cpu()?.saturating_sub(before) < QUIET_WINDOW / 4 {
                return Ok(());
            }
        }
        eprintln!(
            "{} is still busy after {MAX_SETTLING:?}; going on",
            self.program.name
        );
        Ok(())
    }
}

pub fn info_field<'a>(info: &'a str, name: &str) -> Result<&'a str> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        .with_context(|| format!("INFO lacks {name}"))
}

pub fn free_ports() -> Result<[u16; 2]> {
    let listen = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (first, second) = (listen()?, listen()?);
    Ok([first.local_addr()?.port(), second.local_addr()?.port()])
}
