//! `zshard check`: verifies stored files without changing them, and salvages into a copy.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::directory::{LogDirectory, examine};
use super::dump::{load_dump, write_dump};
use super::error::At;
use super::lineage::Lineage;
use super::recover::{DumpRank, find_log, load_log, open_segment, rank_dump};
use super::segment::Next;
use super::{Directory, Error, redis_log};
use crate::config::Config;
use crate::keyspace::{DATABASES, Db, Partitions};

enum Subject {
    Dump(PathBuf),
    Segment(PathBuf),
    Log(LogDirectory),
}

fn is_segment(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "log")
}

impl Subject {
    /// The last is the one that a start would load, and so the one to salvage.
    fn all_in(path: &Path, dump_name: &str) -> Vec<Self> {
        if !path.is_dir() {
            return vec![if is_segment(path) {
                Self::Segment(path.into())
            } else {
                Self::Dump(path.into())
            }];
        }
        let directory = Directory::unlocked(path, dump_name);
        let is_dump_newer = find_log(&directory.log)
            .ok()
            .flatten()
            .is_some_and(|found| {
                rank_dump(&directory, found).is_ok_and(|rank| rank == DumpRank::AboveLog)
            });
        let Directory { dump, log, .. } = directory;
        let log_in =
            |log: LogDirectory| (!matches!(log.extent(), Ok(None))).then_some(Self::Log(log));
        let dump = (!matches!(examine(&dump), Ok(None))).then_some(Self::Dump(dump));
        let mut subjects: Vec<_> = dump.into_iter().chain(log_in(log)).collect();
        if subjects.is_empty() {
            subjects.extend(log_in(LogDirectory(path.into())));
        } else if is_dump_newer {
            subjects.reverse();
        }
        subjects
    }

    /// Loads as much as is intact into `partitions`, and describes it if that is everything.
    fn verify(&self, partitions: &mut Partitions) -> Result<String, Error> {
        let torn_note =
            |offset| format!("; a torn tail at offset {offset} will be cut off at the next start");
        match self {
            Self::Dump(path) => {
                let summary = load_dump(path, partitions, true)?;
                let skipped = summary
                    .skipped
                    .iter()
                    .map(|(kind, count)| format!("; unsupported: {count} {kind}"));
                let unread = summary.doubtful_end.map(|offset| {
                    format!("; it has no checksum, and what follows offset {offset} is not read")
                });
                Ok(format!(
                    "{path:?} is OK: {} keys{}",
                    summary.keys,
                    skipped.chain(unread).collect::<String>()
                ))
            }
            Self::Segment(path) => {
                let (mut reader, mut records) = (open_segment(path)?, 0);
                let note = loop {
                    match reader.next_record()? {
                        Next::Record { .. } => records += 1,
                        Next::End => break String::new(),
                        Next::TornTail => break torn_note(reader.offset),
                    }
                };
                Ok(format!("{path:?} is OK: {records} records{note}"))
            }
            Self::Log(log) => {
                let found = find_log(log)
                    .or_else(|error| load_base_alone(log, partitions).and(Err(error)))?
                    .ok_or_else(|| Error::damaged(&log.0, 0, "its files are gone"))?;
                let replayed = load_log(log, found, partitions)?;
                let note = replayed
                    .torn
                    .map(|(_, offset)| torn_note(offset))
                    .unwrap_or_default();
                Ok(format!(
                    "{:?} is OK: {} keys after {} records{note}",
                    log.0,
                    key_count(partitions),
                    replayed.records
                ))
            }
        }
    }
}

/// With the first segment unreadable, the base is still worth salvaging.
fn load_base_alone(log: &LogDirectory, partitions: &mut Partitions) -> Result<(), Error> {
    log.extent()?.map_or(Ok(()), |(first, _)| {
        load_dump(&log.base(first), partitions, true).map(drop)
    })
}

fn key_count(partitions: &Partitions) -> usize {
    let count = |db| {
        partitions
            .shards
            .iter()
            .map(|partition| partition.database(db).key_count())
            .sum::<usize>()
    };
    (0..DATABASES as Db).map(count).sum()
}

/// Reports on `paths`, or on the data directory if there are none. Returns whether all is well,
/// or with `salvage`, whether a copy was written there.
pub fn check(
    config: &Config,
    paths: &[PathBuf],
    salvage: Option<&Path>,
    out: &mut impl Write,
) -> Result<bool, Error> {
    let paths = if paths.is_empty() {
        std::slice::from_ref(&config.dir)
    } else {
        paths
    };
    let subjects: Vec<_> = paths
        .iter()
        .flat_map(|path| Subject::all_in(path, &config.dbfilename))
        .collect();
    let mut say = |line: String| _ = writeln!(out, "{line}");
    let mut is_sound = true;
    for path in paths.iter().filter(|path| path.is_dir()) {
        let guarded = redis_log::guard(&Directory::unlocked(path, &config.dbfilename), config);
        // Any other error is about the dump or the log, and comes again below.
        if let Err(error @ (Error::RedisLog(_) | Error::RedisLogHidden(_))) = guarded {
            is_sound = false;
            say(error.to_string());
        }
    }
    if subjects.is_empty() {
        say(format!("No dump or log in {:?}", paths[0]));
        return Ok(false);
    }
    let (mut partitions, mut fault) = (Partitions::new(1), None);
    for subject in &subjects {
        partitions = Partitions::new(1);
        let report = subject.verify(&mut partitions);
        is_sound &= report.is_ok();
        say(report.as_ref().map_or_else(Error::to_string, String::clone));
        fault = report.err();
    }
    match (salvage, subjects.last()) {
        (None, _) => Ok(is_sound),
        (Some(_), Some(Subject::Segment(path))) => {
            say(format!(
                "{path:?} cannot be salvaged without its base: name its directory"
            ));
            Ok(false)
        }
        (Some(target), _) => write_salvage(config, target, &partitions, fault, say),
    }
}

/// `fault` is what ended the loading of `partitions`. Returns whether a copy was written.
fn write_salvage(
    config: &Config,
    target: &Path,
    partitions: &Partitions,
    fault: Option<Error>,
    mut say: impl FnMut(String),
) -> Result<bool, Error> {
    let is_unverified = match fault {
        None => false,
        Some(Error::Damaged { path, .. }) if key_count(partitions) > 0 => {
            !is_segment(&path) && path.exists()
        }
        // What could not be read is not known to be lost, so a copy without it would mislead.
        Some(_) => {
            say("Nothing was salvaged".into());
            return Ok(false);
        }
    };
    let Directory { dump, log, .. } = Directory::unlocked(target, &config.dbfilename);
    if examine(&dump)?.or(examine(&log.0)?).is_some() {
        return Err(io::Error::other(
            "it already holds data; salvage into a new directory",
        ))
        .at(target);
    }
    fs::create_dir_all(target).at(target)?;
    write_dump(&dump, &partitions.shards, Lineage::default(), None).at(&dump)?;
    say(format!(
        "Salvaged {} keys into {dump:?}. Start with --dir {target:?}",
        key_count(partitions)
    ));
    if is_unverified {
        say(
            "An RDB file has one checksum, at its end, so the damage may be in a salvaged key"
                .into(),
        );
    }
    Ok(true)
}
