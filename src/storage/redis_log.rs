//! Redis's append-only files. A first start loads them. They may hold more than the dump, so no
//! start passes over them in silence.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use super::directory::{entries, examine};
use super::dump::load_dump;
use super::error::At;
use super::lineage::is_written_by_zshard;
use super::{Directory, Error};
use crate::config::Config;
use crate::keyspace::Partitions;
use crate::resp::split_words;

/// The files with anything in them, and what to move away to be rid of each.
fn find(directory: &Path, config: &Config) -> Result<Vec<(PathBuf, PathBuf)>, Error> {
    let (folder, single) = (
        directory.join(&config.appenddirname),
        directory.join(&config.appendfilename),
    );
    // Just after a rewrite, all of the data is in the base, which is an RDB file.
    let is_part = |path: &PathBuf| {
        path.extension()
            .is_some_and(|end| end == "aof" || end == "rdb")
            || path.ends_with(&config.appendfilename)
    };
    let parts = entries(&folder)?.into_iter().filter(is_part);
    let mut found = Vec::new();
    for (file, whole) in parts
        .map(|part| (part, folder.clone()))
        .chain([(single.clone(), single)])
    {
        if examine(&file)?.is_some_and(|file| file.len() > 0) {
            found.push((file, whole));
        }
    }
    Ok(found)
}

fn is_first_start(directory: &Directory) -> Result<bool, Error> {
    let Directory { dump, log, .. } = directory;
    let has_own_dump = examine(dump)?.is_some() && is_written_by_zshard(dump)?;
    Ok(!has_own_dump && log.extent()?.is_none())
}

/// The base and then the increments that a manifest lists. Each line is pairs of a name and a value.
fn read_manifest(path: &Path, folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let (mut text, mut files, mut offset) = (fs::read(path).at(path)?, Vec::new(), 0);
    for line in text.split_inclusive_mut(|&byte| byte == b'\n') {
        let (at, mut spans) = (offset, Vec::new());
        let damaged = || Error::damaged(path, at, "the line does not describe a file");
        offset += line.len() as u64;
        if matches!(line.trim_ascii(), [] | [b'#', ..]) {
            continue;
        }
        split_words(line, &mut spans).map_err(|_| damaged())?;
        let words: Vec<_> = spans.iter().map(|span| &line[span.range()]).collect();
        let (pairs, _) = words.as_chunks();
        let field = |name: &[u8]| {
            pairs
                .iter()
                .find_map(|&[key, value]| (key == name).then_some(value))
        };
        let name = field(b"file").and_then(|name| str::from_utf8(name).ok());
        let file = folder.join(
            name.filter(|name| !name.contains('/'))
                .ok_or_else(damaged)?,
        );
        match field(b"type") {
            Some(b"b") => files.insert(0, file),
            Some(b"i") => files.push(file),
            Some(b"h") => {}
            _ => return Err(damaged()),
        }
    }
    Ok(files)
}

/// The files that this start is to load, in order. With none, [`guard`] has the say.
pub fn redis_log_to_load(directory: &Directory, config: &Config) -> Result<Vec<PathBuf>, Error> {
    let found = find(&directory.path, config).unwrap_or_default();
    if !config.appendonly || found.is_empty() || !is_first_start(directory)? {
        return Ok(Vec::new());
    }
    let folder = directory.path.join(&config.appenddirname);
    let manifest = folder.join(format!("{}.manifest", config.appendfilename));
    match (examine(&manifest)?, &found[..]) {
        (Some(_), _) => read_manifest(&manifest, &folder),
        // That of Redis 6.2 and earlier.
        (None, [(file, whole)]) if file == whole => Ok(vec![file.clone()]),
        (None, _) => Ok(Vec::new()),
    }
}

/// Loads the dump that an append-only file may start with, and returns where that ends.
pub fn load_preamble(path: &Path, partitions: &mut Partitions) -> Result<u64, Error> {
    let mut start = Vec::new();
    (File::open(path).and_then(|file| file.take(5).read_to_end(&mut start))).at(path)?;
    match &start[..] {
        b"REDIS" | b"VALKE" => Ok(load_dump(path, partitions, false)?.len_bytes),
        _ => Ok(0),
    }
}

/// Fails if the start must not go on, and warns of files that it will ignore.
pub(super) fn guard(directory: &Directory, config: &Config) -> Result<(), Error> {
    let is_first = is_first_start(directory)?;
    let is_expected_to_load = is_first && config.appendonly;
    let found = match find(&directory.path, config) {
        Err(error) if is_expected_to_load => return Err(Error::RedisLogHidden(error.into())),
        Err(error) => {
            tracing::warn!("Ignoring any append-only files of Redis: {error}");
            return Ok(());
        }
        Ok(found) => found,
    };
    for (file, whole) in &found {
        // A copy resets times, so an old one proves nothing. A new one is still reason to stop.
        let written = file.metadata().and_then(|file| file.modified()).at(file)?;
        if is_expected_to_load || Some(written) > directory.last_written()? {
            return Err(Error::RedisLog(whole.clone()));
        }
    }
    let ignored = match found.into_iter().next() {
        Some((_, whole)) => Some(whole),
        None if is_first => under_another_name(&directory.path),
        None => None,
    };
    if let Some(path) = ignored {
        tracing::warn!(
            "Ignoring {path:?}: only a first start with appendonly yes loads Redis's append-only files"
        );
    }
    Ok(())
}

/// What Redis would load with other settings. This is only for a hint, so errors do not matter.
fn under_another_name(directory: &Path) -> Option<PathBuf> {
    let ends_in = |path: &Path, wanted: &str| path.extension().is_some_and(|end| end == wanted);
    let list = |path: &Path| entries(path).unwrap_or_default();
    list(directory).into_iter().find(|path| {
        let is_part = |file: &PathBuf| ends_in(file, "aof");
        ends_in(path, "aof") || list(path).iter().any(is_part)
    })
}
