//! Start-up: choosing between the dump and the log, loading it, and opening the log.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::directory::{LogDirectory, examine, modified, sync_names, write_atomically};
use super::dump::{DumpSummary, load_dump, write_dump};
use super::error::At;
use super::lineage::{Lineage, fingerprint};
use super::log::Segment;
use super::progress::Progress;
use super::segment::{HEADER_BYTES, Identity, Next, SegmentReader, VERSION};
use super::{Directory, Error, Log, redis_log};
use crate::config::Config;
use crate::keyspace::{Partitions, Replay, now_ms};

pub struct Recovered {
    pub partitions: Partitions,
    pub log: Option<Log>,
    /// What the dumps of this run are to say of themselves.
    pub lineage: Lineage,
}

/// A log on disk.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub identity: Identity,
    pub first: u64,
    pub last: u64,
}

pub(super) struct Replayed {
    pub next_sequence: u64,
    pub records: u64,
    /// That of the last segment.
    version: u32,
    /// The segment that ends in an unfinished write, and where that starts.
    pub torn: Option<(PathBuf, u64)>,
}

fn require(path: &Path) -> Result<fs::Metadata, Error> {
    examine(path)?.ok_or_else(|| Error::damaged(path, 0, "the file is missing"))
}

pub(super) fn open_segment(path: &Path) -> Result<SegmentReader<Progress>, Error> {
    require(path)?;
    let file = Progress::open(path)?;
    let len_bytes = file.len_bytes;
    SegmentReader::new(file, len_bytes, path)
}

pub(super) fn find_log(log: &LogDirectory) -> Result<Option<Found>, Error> {
    let Some((first, last)) = log.extent()? else {
        return Ok(None);
    };
    let path = log.segment(first);
    let len_bytes = require(&path)?.len();
    let file = File::open(&path).at(&path)?;
    Ok(Some(Found {
        identity: SegmentReader::new(file, len_bytes, &path)?.identity,
        first,
        last,
    }))
}

/// Loads a log's base and replays its records. After damage, those before it are applied.
pub(super) fn load_log(
    log: &LogDirectory,
    found: Found,
    partitions: &mut Partitions,
) -> Result<Replayed, Error> {
    let base_path = log.base(found.first);
    let base = load_dump(&base_path, partitions, false)?;
    if let Some(offset) = base.doubtful_end {
        return Err(Error::damaged(
            &base_path,
            offset,
            "data follows the end marker",
        ));
    }
    let mut replayed = Replayed {
        next_sequence: base.lineage.next_sequence.unwrap_or(1),
        records: 0,
        version: VERSION,
        torn: None,
    };
    let mut replay = Replay::onto(partitions);
    for generation in found.first..=found.last {
        let path = log.segment(generation);
        let mut reader = open_segment(&path)?;
        if (reader.identity, reader.generation) != (found.identity, generation) {
            return Err(Error::damaged(
                &path,
                0,
                "it belongs to another log, or has been renamed",
            ));
        }
        replayed.version = reader.version;
        loop {
            let offset = reader.offset;
            match (reader.next_record()?, &replayed.torn) {
                (Next::End, _) => break,
                (_, Some((torn, at))) => {
                    return Err(Error::damaged(
                        torn,
                        *at,
                        "it is cut short, yet later records exist",
                    ));
                }
                (Next::TornTail, None) => break replayed.torn = Some((path, offset)),
                (Next::Record { sequence, .. }, None) if sequence != replayed.next_sequence => {
                    return Err(Error::damaged(
                        &path,
                        offset,
                        "records before this one are missing or repeated",
                    ));
                }
                (Next::Record { effects, .. }, None) => {
                    replay
                        .apply(effects)
                        .map_err(|error| Error::damaged(&path, offset, error))?;
                    replayed.next_sequence = replayed.next_sequence.wrapping_add(1);
                    replayed.records += 1;
                }
            }
        }
    }
    Ok(replayed)
}

/// What a start makes of the dump when there is a log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DumpRank {
    /// There is none, or the log has all that it has.
    Covered,
    /// It has nothing to do with the log, and seems older.
    Ignored,
    AboveLog,
}

pub(super) fn rank_dump(directory: &Directory, found: Found) -> Result<DumpRank, Error> {
    let Directory { dump, log, .. } = directory;
    if examine(dump)?.is_none() {
        return Ok(DumpRank::Covered);
    }
    let (lineage, id) = (Lineage::peek(dump)?, Some(found.identity.id));
    if lineage.replaces_log == id {
        return Ok(DumpRank::AboveLog);
    }
    if lineage.made_from_log == id || fingerprint(dump).at(dump)? == found.identity.origin {
        return Ok(DumpRank::Covered);
    }
    if found.identity.origin == 0 && found.last == 1 && log.has_no_records(1) {
        return Ok(DumpRank::AboveLog);
    }
    if modified(dump)? > log.last_written()? {
        return Err(Error::ForeignDump {
            dump: dump.clone(),
            log: log.0.clone(),
        });
    }
    Ok(DumpRank::Ignored)
}

pub fn recover(directory: &Directory, config: &Config) -> Result<Recovered, Error> {
    redis_log::guard(directory, config)?;
    let mut partitions = Partitions::new(config.shards);
    let found = find_log(&directory.log)?;
    let rank = found.map(|found| rank_dump(directory, found)).transpose()?;
    let log = match found {
        Some(found) if rank != Some(DumpRank::AboveLog) => {
            let replayed = load_log(&directory.log, found, &mut partitions)?;
            if let (Some((path, offset)), false) = (&replayed.torn, config.aof_load_truncated) {
                let (path, offset) = (path.clone(), *offset);
                return Err(Error::TornTail { path, offset });
            }
            tracing::info!(
                "Loaded the log in {:?}: its base and {} records",
                directory.log.0,
                replayed.records
            );
            if rank == Some(DumpRank::Ignored) {
                set_dump_aside(directory)?;
            }
            reopen_log(&directory.log, found, replayed, config.appendonly)?
        }
        _ => {
            let is_whole = examine(&directory.dump)?.is_some()
                && import_dump(directory, config, &mut partitions)?;
            let log = config
                .appendonly
                .then(|| create_log(directory, &partitions, is_whole));
            log.transpose().at(&directory.log.0)?
        }
    };
    Ok(finish(partitions, log, found))
}

/// A first start, with the data of Redis's append-only files.
pub fn start_from(directory: &Directory, partitions: Partitions) -> Result<Recovered, Error> {
    let log = create_log(directory, &partitions, false).at(&directory.log.0)?;
    Ok(finish(partitions, Some(log), None))
}

fn finish(mut partitions: Partitions, log: Option<Log>, found: Option<Found>) -> Recovered {
    let expiry = partitions.reap_all(now_ms());
    if let Some(log) = log.as_ref().filter(|_| !expiry.is_empty()) {
        // On a full disk, later effects still replay rightly over what has expired.
        let _ = log.append(&expiry, false);
    }
    let lineage = Lineage {
        made_from_log: log.as_ref().map(Log::id),
        replaces_log: found
            .filter(|_| log.is_none())
            .map(|found| found.identity.id),
        ..Lineage::default()
    };
    Recovered {
        partitions,
        log,
        lineage,
    }
}

/// Its age may mislead, as after a copy, and the next save would replace it.
fn set_dump_aside(Directory { dump, log, .. }: &Directory) -> Result<(), Error> {
    let kept = keep_original(dump).at(dump)?;
    tracing::warn!(
        "Ignoring {dump:?}, which is older than the log; it is kept as {kept:?}. To load it \
         instead, move {:?} away",
        log.0
    );
    Ok(())
}

/// Returns whether all of the file was loaded.
fn import_dump(
    directory: &Directory,
    config: &Config,
    partitions: &mut Partitions,
) -> Result<bool, Error> {
    let dump = &directory.dump;
    let DumpSummary {
        keys,
        skipped,
        doubtful_end,
        ..
    } = load_dump(dump, partitions, config.skip_unsupported_keys)?;
    tracing::info!("Loaded {keys} keys from {dump:?}");
    if !skipped.is_empty() {
        let kept = keep_original(dump).at(dump)?;
        let counts: Vec<_> = skipped
            .iter()
            .map(|(kind, count)| format!("{count} {kind}"))
            .collect();
        tracing::warn!(
            "Skipped what zshard does not support: {}. The original is kept as {kept:?}",
            counts.join(", ")
        );
    }
    if let Some(offset) = doubtful_end {
        let kept = keep_original(dump).at(dump)?;
        tracing::warn!(
            "{dump:?} has no checksum, and what follows its end at offset {offset} was not read. \
             The original is kept as {kept:?}"
        );
    }
    Ok(skipped.is_empty() && doubtful_end.is_none())
}

fn copy_durably(from: &Path, to: &Path) -> io::Result<()> {
    write_atomically(to, |file| io::copy(&mut File::open(from)?, file).map(drop)).map(drop)
}

/// Copies a dump to where no save will replace it, without replacing another such copy.
fn keep_original(dump: &Path) -> io::Result<PathBuf> {
    let mut kept = dump.with_added_extension("original");
    let mut copies = 1;
    while kept.try_exists()? {
        if fingerprint(&kept)? == fingerprint(dump)? {
            return Ok(kept);
        }
        copies += 1;
        kept = dump.with_added_extension(format!("original{copies}"));
    }
    copy_durably(dump, &kept).map(|()| kept)
}

fn reopen_log(
    log: &LogDirectory,
    found: Found,
    replayed: Replayed,
    is_wanted: bool,
) -> Result<Option<Log>, Error> {
    let open = |path: &Path| File::options().write(true).open(path);
    if let Some((path, offset)) = &replayed.torn {
        let fate = if is_wanted { "Cutting off" } else { "Ignoring" };
        tracing::warn!("{fate} a torn tail, an unfinished write, at offset {offset} of {path:?}");
    }
    if !is_wanted {
        return Ok(None);
    }
    if let Some((path, offset)) = &replayed.torn {
        open(path).and_then(|file| file.set_len(*offset)).at(path)?;
    }
    // What a killed server wrote may be in memory only, and nothing may be built on that.
    for path in (found.first..=found.last).map(|generation| log.segment(generation)) {
        open(&path).and_then(|file| file.sync_data()).at(&path)?;
    }
    sync_names(&log.0).at(&log.0)?;
    log.remove_before(found.first).at(&log.0)?;
    let path = log.segment(found.last);
    let file = open(&path).at(&path)?;
    let mut segment = Segment {
        len_bytes: file.metadata().at(&path)?.len(),
        file: Arc::new(file),
        generation: found.last,
    };
    if replayed.version < VERSION {
        // Then an earlier release says that the log is too new for it, and not that it is damaged.
        let generation = found.last + u64::from(segment.len_bytes > HEADER_BYTES as u64);
        segment = Segment::create(log, found.identity, generation).unwrap_or(segment);
    }
    Ok(Some(Log::open(
        log.clone(),
        found.identity,
        found.first,
        segment,
        replayed.next_sequence,
    )))
}

/// Starts a log, in place of any that the dump outranks. It is no log until its base is there.
fn create_log(
    directory: &Directory,
    partitions: &Partitions,
    is_dump_whole: bool,
) -> io::Result<Log> {
    let Directory { dump, log, .. } = directory;
    let origin = if dump.try_exists()? {
        fingerprint(dump)?
    } else {
        0
    };
    let identity = Identity {
        id: fastrand::u64(..),
        origin,
    };
    // An empty directory may be a mount point or a link, and so is filled where it is.
    if log.extent().is_ok_and(|extent| extent.is_some()) {
        log.remove()?;
    }
    fs::create_dir_all(&log.0)?;
    sync_names(&directory.path)?;
    let segment = Segment::create(log, identity, 1)?;
    if is_dump_whole && Lineage::peek(dump).is_ok_and(|lineage| lineage.next_sequence.is_none()) {
        copy_durably(dump, &log.base(1))?;
    } else {
        write_dump(&log.base(1), &partitions.shards, Lineage::default(), None)?;
    }
    Ok(Log::open(log.clone(), identity, 1, segment, 1))
}
