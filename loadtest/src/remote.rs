//! A zshard on another host, for as long as it has one number of shards.
//!
//! Nothing is written to it until it is known to be empty, or `--wipe` was given. Only a
//! server that `--start` started is shut down.

use std::fs::File;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::client::Address;
use crate::options::Host;
use crate::process::{Process, wait_until};
use crate::programs::Program;
use crate::server::{Server, info_field};

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Remote {
    pub server: Server,
    /// The user's start command, which may end at once or last as long as the server.
    starter: Option<Process>,
    /// Whether the server is the one that `starter` was to start.
    is_ours: bool,
    may_wipe: bool,
}

impl Remote {
    /// Starts the server, or waits for the user to. The start command's output goes in `out`.
    pub fn open(host: &Host, shards: usize, out: &Path) -> Result<Self> {
        let mut remote = Self {
            server: Server::at(host.address, Program::remote().on_shards(shards)),
            starter: None,
            is_ours: false,
            may_wipe: false,
        };
        match &host.start {
            Some(template) => remote.start(template, shards, &out.join("start.log"))?,
            None => remote.await_user(shards)?,
        }
        let info = remote.server.call("INFO keyspace")?;
        ensure!(
            host.wipe || !info.contains("keys="),
            "the server at {} holds data; --wipe deletes it, in every database",
            host.address.socket
        );
        remote.may_wipe = true;
        remote.server.program.version = remote.server.field("zshard_version")?;
        Ok(remote)
    }

    pub fn wipe(&self) -> Result<()> {
        assert!(self.may_wipe);
        self.server.call("FLUSHALL SYNC")?;
        self.server.settle()
    }

    fn start(&mut self, template: &str, shards: usize, log: &Path) -> Result<()> {
        let address = self.server.address;
        ensure!(
            !is_listening(address),
            "a server already listens at {}; stop it, or leave out --start",
            address.socket
        );
        let line = template.replace("{shards}", &shards.to_string());
        let mut command = Command::new("sh");
        command.args(["-c", &line]);
        let starter = Process::spawn(&mut command, &File::create(log)?)?;
        let starter = self.starter.insert(starter);
        let mut found = None;
        wait_until("the server to start", || {
            if let Some(status) = starter.exit_status()?.filter(|status| !status.success()) {
                bail!("it ended with {status}");
            }
            found = shards_once_ready(&self.server)?;
            Ok(found.is_some())
        })
        .with_context(|| format!("`{line}` failed; its output is in {}", log.display()))?;
        self.is_ours = true;
        ensure!(
            found == Some(shards),
            "`{line}` started a server that does not have {shards} shards"
        );
        Ok(())
    }

    fn await_user(&self, shards: usize) -> Result<()> {
        let is_ready = || anyhow::Ok(shards_once_ready(&self.server)? == Some(shards));
        if is_ready()? {
            return Ok(());
        }
        let socket = self.server.address.socket;
        eprintln!("Waiting for you to start zshard at {socket} with --shards {shards}");
        wait_until("that server", || {
            sleep(Duration::from_millis(100));
            is_ready()
        })
    }

    fn shut_down(&mut self) -> Result<()> {
        // It answers by closing the connection.
        let _ = self.server.call("SHUTDOWN NOSAVE");
        wait_until("the server to end", || {
            let starter = self.starter.as_mut().context("nothing was started")?;
            Ok(starter.exit_status()?.is_some() && !is_listening(self.server.address))
        })
    }
}

impl Drop for Remote {
    /// Takes the load's data away, which the next start would otherwise find in the log.
    fn drop(&mut self) {
        let wiped = self.may_wipe.then(|| self.wipe());
        let ended = self.is_ours.then(|| self.shut_down());
        for error in [wiped, ended].into_iter().filter_map(|step| step?.err()) {
            eprintln!("Cannot tidy up {}: {error:#}", self.server.address.socket);
        }
    }
}

fn is_listening(address: Address) -> bool {
    TcpStream::connect_timeout(&address.socket, CONNECT_PATIENCE).is_ok()
}

/// None while the server is away or loading. A refusal, such as of the password, is an error.
fn shards_once_ready(server: &Server) -> Result<Option<usize>> {
    if !is_listening(server.address) {
        return Ok(None);
    }
    let asked = server
        .call("EXISTS big")
        .and_then(|_| server.call("INFO server"));
    let info = match asked {
        Ok(info) => info,
        Err(error) => {
            let text = format!("{error:#}");
            let is_refusal = text.contains("error reply") && !text.contains("LOADING");
            return if is_refusal { Err(error) } else { Ok(None) };
        }
    };
    let shards = info_field(&info, "shards");
    Ok(Some(shards.context("that server is not zshard")?.parse()?))
}
