//! The data directory: its lock, the names of its files, and how a file is replaced.

use std::fs::{self, File, Metadata, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::io::Errno;

use super::Error;
use super::error::At;
use super::segment::HEADER_BYTES;

const LOG_DIRECTORY: &str = "zshard-log";
const SEGMENT_SUFFIX: &str = ".log";
const BASE_SUFFIX: &str = ".base.rdb";
const TEMPORARY_SUFFIX: &str = ".zshard-tmp";

pub struct Directory {
    pub path: PathBuf,
    pub dump: PathBuf,
    pub log: LogDirectory,
    _lock: Option<File>,
}

impl Directory {
    /// For looking only: it takes no lock.
    pub fn unlocked(path: &Path, dump_name: &str) -> Self {
        let log = LogDirectory(path.join(LOG_DIRECTORY));
        Self {
            path: path.into(),
            dump: path.join(dump_name),
            log,
            _lock: None,
        }
    }

    /// Servers that write nothing by themselves may share a directory; one that does has it alone.
    pub fn lock(path: &Path, dump_name: &str, is_exclusive: bool) -> Result<Self, Error> {
        let lock = File::open(path).at(path)?;
        match if is_exclusive {
            lock.try_lock()
        } else {
            lock.try_lock_shared()
        } {
            Err(TryLockError::WouldBlock) => return Err(Error::Locked(path.into())),
            Err(TryLockError::Error(error)) if is_beyond_the_mount(&error) => {
                tracing::warn!("Cannot lock {path:?}: {error}. Run no other server in it");
            }
            Err(TryLockError::Error(error)) => return Err(error).at(path),
            Ok(()) => {}
        }
        let directory = Self {
            _lock: Some(lock),
            ..Self::unlocked(path, dump_name)
        };
        if is_exclusive {
            remove_temporaries(path);
            remove_temporaries(&directory.log.0);
        }
        Ok(directory)
    }

    /// When the dump or the log last changed.
    pub(super) fn last_written(&self) -> Result<Option<SystemTime>, Error> {
        Ok(modified(&self.dump)?.max(self.log.last_written()?))
    }
}

/// `None` only if nothing has that name. What cannot be examined may well hold data.
pub(super) fn examine(path: &Path) -> Result<Option<Metadata>, Error> {
    match fs::metadata(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error).at(path),
        Err(_) if path.is_symlink() => Err(Error::BrokenLink(path.into())),
        found => Ok(found.ok()),
    }
}

/// What is in a directory, which need not exist.
pub(super) fn entries(directory: &Path) -> Result<Vec<PathBuf>, Error> {
    if examine(directory)?.is_none() {
        return Ok(Vec::new());
    }
    fs::read_dir(directory)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .at(directory)
}

pub(super) fn modified(path: &Path) -> Result<Option<SystemTime>, Error> {
    let time = examine(path)?.map(|metadata| metadata.modified());
    time.transpose().at(path)
}

/// Whether the file system cannot sync or lock a directory at all, as with some shared mounts.
fn is_beyond_the_mount(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::INVAL | Errno::BADF | Errno::NOTSUP | Errno::NOSYS | Errno::NOLCK)
    )
}

/// Clears away what a crash left half written.
fn remove_temporaries(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry
            .file_name()
            .to_string_lossy()
            .ends_with(TEMPORARY_SUFFIX)
        {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
}

pub fn temporary_for(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(format!(".{}{TEMPORARY_SUFFIX}", std::process::id()));
    name.into()
}

/// Makes the names in a directory last, as far as the file system can.
pub(super) fn sync_names(directory: &Path) -> io::Result<()> {
    match File::open(directory)?.sync_all() {
        Err(error) if is_beyond_the_mount(&error) => Ok(()),
        synced => synced,
    }
}

fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    sync_names(to.parent().unwrap_or(Path::new(".")))
}

/// Writes a file under a temporary name, syncs it, and renames it: it is whole or it is not there.
pub fn write_atomically(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<File> {
    write_and_rename(path, write, rename_durably)
}

/// The same in half the time, but a loss of power soon after may bring the old file back.
pub fn replace_lazily(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<File> {
    write_and_rename(path, write, |from, to| fs::rename(from, to))
}

fn write_and_rename(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
    rename: fn(&Path, &Path) -> io::Result<()>,
) -> io::Result<File> {
    let temporary = temporary_for(path);
    let written = File::create(&temporary).and_then(|mut file| {
        write(&mut file)?;
        file.sync_all()?;
        rename(&temporary, path)?;
        Ok(file)
    });
    if written.is_err() {
        let _ = fs::remove_file(&temporary);
    }
    written
}

/// Base N is the data as it was when segment N began. The newest base and the segments from its
/// number on are the log; anything older is left over from a compaction.
#[derive(Clone)]
pub struct LogDirectory(pub PathBuf);

impl LogDirectory {
    pub fn segment(&self, generation: u64) -> PathBuf {
        self.0.join(format!("{generation:06}{SEGMENT_SUFFIX}"))
    }

    pub fn base(&self, generation: u64) -> PathBuf {
        self.0.join(format!("{generation:06}{BASE_SUFFIX}"))
    }

    fn generations(&self, suffix: &str) -> io::Result<Vec<u64>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let name = entry?.file_name();
            found.extend(
                name.to_str()
                    .and_then(|name| name.strip_suffix(suffix)?.parse::<u64>().ok()),
            );
        }
        Ok(found)
    }

    /// The generations of the newest base and of the last segment, if there is a log.
    pub fn extent(&self) -> Result<Option<(u64, u64)>, Error> {
        if examine(&self.0)?.is_none() {
            return Ok(None);
        }
        let newest = |suffix| {
            let found = self.generations(suffix).at(&self.0);
            found.map(|found| found.into_iter().max())
        };
        match (newest(BASE_SUFFIX)?, newest(SEGMENT_SUFFIX)?) {
            (None, None) => Ok(None),
            // A new log's base comes last, so this one was never finished.
            (None, Some(1)) if self.has_no_records(1) => Ok(None),
            (None, Some(last)) => Err(Error::damaged(&self.base(last), 0, "the file is missing")),
            (Some(base), last) => Ok(Some((base, last.unwrap_or(base).max(base)))),
        }
    }

    pub(super) fn has_no_records(&self, generation: u64) -> bool {
        fs::metadata(self.segment(generation)).is_ok_and(|file| file.len() == HEADER_BYTES as u64)
    }

    pub(super) fn last_written(&self) -> Result<Option<SystemTime>, Error> {
        let files = entries(&self.0)?;
        files
            .iter()
            .try_fold(None, |latest, file| Ok(latest.max(modified(file)?)))
    }

    pub fn remove_before(&self, generation: u64) -> io::Result<()> {
        let remove = |suffix, path: fn(&Self, u64) -> PathBuf| {
            let all = self.generations(suffix)?.into_iter();
            (all.filter(|&old| old < generation))
                .try_for_each(|old| fs::remove_file(path(self, old)))
        };
        remove(BASE_SUFFIX, Self::base)?;
        remove(SEGMENT_SUFFIX, Self::segment)
    }

    /// Removes the whole log in one step.
    pub fn remove(&self) -> io::Result<()> {
        let temporary = temporary_for(&self.0);
        // A process that crashed here may have had our id.
        let _ = fs::remove_dir_all(&temporary);
        rename_durably(&self.0, &temporary)?;
        fs::remove_dir_all(temporary)
    }
}
