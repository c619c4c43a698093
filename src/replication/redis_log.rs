//! Loading Redis's append-only files at a first start: a dump, and then what a primary would send.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::intake::{Intake, IntakeError};
use crate::command::{Budget, Call, Handler, Host};
use crate::engine::{Commands, Context};
use crate::keyspace::{Journal, Partitions, View};
use crate::resp::{Protocol, Reply};
use crate::storage;

const READ_BYTES: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RedisLogError {
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error(
        "cannot load Redis's append-only file {path:?}: {reason}. Nothing was changed. Start Redis \
         on it, run SAVE and stop Redis; then move its append-only files away"
    )]
    Commands { path: PathBuf, reason: String },
}

fn run(host: &dyn Host, commands: &Commands, store: &mut Partitions) -> Result<(), IntakeError> {
    let (mut journal, mut reply) = (Journal::default(), Reply::new(Protocol::Resp2));
    for command in (0..commands.count()).map(|index| commands.get(index)) {
        let Handler::Write(handler) = command.spec.handler else {
            continue;
        };
        let mut view = View {
            store,
            journal: &mut journal,
            db: command.db,
            now: 0,
        };
        let mut call = Call {
            name: command.spec.name,
            args: command.args,
            reply: &mut reply,
            budget: &mut { Budget::UNLIMITED },
            host,
            outbox: &mut Vec::new(),
            is_replayed: true,
            is_in_script: false,
            wait: None,
        };
        handler(&mut view, &mut call)
            .map_err(|error| IntakeError::unsupported(command.spec.name.as_bytes(), error))?;
    }
    Ok(())
}

/// Applies the commands in `source`. Returns how many bytes at its end are an unfinished unit.
pub fn apply_stream(
    host: &dyn Host,
    mut source: impl Read,
    partitions: &mut Partitions,
) -> io::Result<usize> {
    let (mut intake, mut input) = (Intake::new(0), Vec::new());
    while source.by_ref().take(READ_BYTES).read_to_end(&mut input)? > 0 {
        let mut at = 0;
        while let Some((unit, len)) =
            (intake.next_unit(&mut input[at..])).map_err(io::Error::other)?
        {
            run(host, &unit.commands, partitions).map_err(io::Error::other)?;
            at += len;
        }
        input.drain(..at);
    }
    Ok(input.len())
}

fn apply_file(engine: &Context, path: &Path, from: u64, all: &mut Partitions) -> io::Result<usize> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(from))?;
    apply_stream(engine, file, all)
}

/// `files` are in the order that they were written.
pub fn load_redis_log(engine: &Context, files: &[PathBuf]) -> Result<Partitions, RedisLogError> {
    let (config, mut partitions) = (engine.config.load(), Partitions::new(engine.shards.len()));
    for path in files {
        let failed = |reason: String| RedisLogError::Commands {
            path: path.clone(),
            reason,
        };
        let start = storage::load_preamble(path, &mut partitions).map_err(|error| match error {
            // A skipped key's later commands would fail, or else make a part of it.
            storage::Error::Unsupported { what, .. } => failed(format!("it holds {what}")),
            other => other.into(),
        })?;
        let applied = apply_file(engine, path, start, &mut partitions);
        match applied.map_err(|error| failed(error.to_string()))? {
            0 => tracing::info!("Loaded Redis's append-only file {path:?}"),
            bytes if Some(path) == files.last() && config.aof_load_truncated => {
                tracing::warn!("Loaded {path:?}, but for an unfinished write of {bytes} bytes")
            }
            _ => return Err(failed("it ends in an unfinished write".into())),
        }
    }
    Ok(partitions)
}
