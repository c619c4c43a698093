//! Finds the servers to measure, and builds zshard when none is given.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::options::{Options, workspace_root};

pub const SUBJECT: &str = "zshard";

#[derive(Clone)]
pub struct Program {
    pub name: String,
    pub path: PathBuf,
    pub version: String,
    pub is_zshard: bool,
    /// A zshard among the peers. It shows what a change did, and no target is judged by it.
    pub is_other_build: bool,
    pub has_field_deadlines: bool,
    /// Overrides the shards that a row asks for.
    pub shards: Option<usize>,
}

pub struct Programs {
    pub subject: Program,
    pub peers: Vec<Program>,
}

impl Program {
    fn inspect(name: &str, path: &Path) -> Result<Self> {
        let output = Command::new(path)
            .arg("--version")
            .output()
            .with_context(|| format!("cannot run {}", path.display()))?;
        let banner = String::from_utf8_lossy(&output.stdout);
        let version = banner
            .split_whitespace()
            .map(|word| word.trim_start_matches("v="))
            .find(|word| word.starts_with(|c: char| c.is_ascii_digit()))
            .with_context(|| format!("{} --version names no version", path.display()))?;
        let is_zshard = banner.starts_with(SUBJECT);
        let numbers = Vec::from_iter(
            version
                .split('.')
                .filter_map(|part| part.parse::<u32>().ok()),
        );
        let first_with_them = if banner.starts_with("Redis") {
            [7, 4]
        } else {
            [9, 0]
        };
        Ok(Self {
            name: name.into(),
            path: path.into(),
            version: version.into(),
            is_zshard,
            is_other_build: is_zshard && name != SUBJECT,
            has_field_deadlines: numbers >= first_with_them.into(),
            shards: None,
        })
    }

    /// The zshard on another host, whose version is known only once it runs.
    pub fn remote() -> Self {
        Self {
            name: SUBJECT.into(),
            path: PathBuf::new(),
            version: String::new(),
            is_zshard: true,
            is_other_build: false,
            has_field_deadlines: true,
            shards: None,
        }
    }

    /// This zshard on a number of shards, and named for it.
    pub fn on_shards(&self, shards: usize) -> Self {
        Self {
            name: format!("{shards} shard{}", if shards == 1 { "" } else { "s" }),
            shards: Some(shards),
            ..self.clone()
        }
    }
}

impl Programs {
    pub fn find(options: &Options) -> Result<Self> {
        let mut peers = Vec::new();
        if options.host().is_some() {
            let subject = Program::remote();
            return Ok(Self { subject, peers });
        }
        if options.find_peers {
            for (name, binary) in [("Redis", "redis-server"), ("Valkey", "valkey-server")] {
                match Program::inspect(name, Path::new(binary)) {
                    Ok(mut peer) => {
                        let series: Vec<_> = peer.version.split('.').take(2).collect();
                        peer.name = format!("{name} {}", series.join("."));
                        peers.push(peer);
                    }
                    Err(error) => eprintln!("Going on without {name}: {error:#}"),
                }
            }
        }
        for (name, path) in &options.peers {
            let taken = name == SUBJECT || peers.iter().any(|peer| peer.name == *name);
            ensure!(!taken, "two servers are named {name}");
            peers.push(Program::inspect(name, path)?);
        }
        let path = options.zshard.clone().map_or_else(build_zshard, Ok)?;
        let subject = Program::inspect(SUBJECT, &path)?;
        Ok(Self { subject, peers })
    }
}

fn build_zshard() -> Result<PathBuf> {
    let output = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
        .args(["build", "--release", "--package=zshard", "--bin=zshard"])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(workspace_root())
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo; pass --zshard PATH")?;
    ensure!(output.status.success(), "zshard did not build");
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .context("cargo reported no executable")
}
