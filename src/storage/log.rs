//! The open log: appending records in one order, syncing them, and moving to a new segment.
//!
//! One thread appends at a time, which the engine sees to. A record that cannot be written whole
//! is cut off again, so a refused write leaves no trace.
//! After a failed sync nothing is known of what the disk holds, so the log refuses all writes
//! until a compaction has put everything on disk anew.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getrlimit};

use super::directory::{LogDirectory, sync_names, write_atomically};
use super::dump::write_dump;
use super::lineage::Lineage;
use super::segment::{self, HEADER_BYTES, Identity, RECORD_HEADER_BYTES};
use crate::keyspace::Partition;
use crate::telemetry::{Count, Histogram};

/// Smaller records are copied behind their header, and take one system call.
const COPIED_BYTES: usize = 256 << 10;

/// What the log asks of a file. Tests put a failing one here.
pub(super) trait Medium: Send + Sync {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn cut(&self, len_bytes: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// Takes the blocks for later writes, if it can, and leaves the length alone.
    fn reserve(&self, _offset: u64, _bytes: u64) -> io::Result<()> {
        Ok(())
    }
}

impl Medium for File {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn cut(&self, len_bytes: u64) -> io::Result<()> {
        self.set_len(len_bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn reserve(&self, offset: u64, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self, rustix::fs::FallocateFlags::KEEP_SIZE, offset, bytes) {
            Err(full @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(full.into()),
            Ok(()) | Err(_) => Ok(()),
        }
    }
}

fn free_bytes(path: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(path)
        .ok()
        .filter(|disk| disk.f_blocks > 0)?;
    let blocks = if geteuid().is_root() {
        disk.f_bfree
    } else {
        disk.f_bavail
    };
    Some(blocks.saturating_mul(disk.f_frsize))
}

/// Lives until its records are written.
pub struct Reservation<'a>(&'a Log, u64);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.reserved_bytes.fetch_sub(self.1, Relaxed);
    }
}

pub struct Segment {
    pub(super) file: Arc<dyn Medium>,
    pub(super) generation: u64,
    pub(super) len_bytes: u64,
}

impl Segment {
    pub(super) fn create(
        directory: &LogDirectory,
        identity: Identity,
        generation: u64,
    ) -> io::Result<Self> {
        let header = segment::header(identity, generation);
        let file = write_atomically(&directory.segment(generation), |file| {
            file.write_all(&header)
        })?;
        Ok(Self {
            file: Arc::new(file),
            generation,
            len_bytes: HEADER_BYTES as u64,
        })
    }
}

pub(super) struct Tail {
    pub segment: Segment,
    next_sequence: u64,
    /// Whether a write to this segment has been tried.
    is_used: bool,
    is_synced: bool,
    /// Why nothing may be appended until the next compaction.
    broken: Option<String>,
    buffer: Vec<u8>,
}

/// A point between two records, where a base was taken.
#[derive(Clone, Copy)]
pub struct Cut {
    generation: u64,
    next_sequence: u64,
}

/// A whole, synced dump under a temporary name. Unless the log takes it, it is removed.
pub struct NewBase {
    pub(super) path: PathBuf,
    pub(super) next_sequence: u64,
}

impl Drop for NewBase {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

#[derive(Default)]
pub struct LogStats {
    pub size_bytes: Count,
    pub base_bytes: Count,
    pub failures: Count,
    pub sync_duration: Histogram,
}

pub struct Log {
    directory: LogDirectory,
    identity: Identity,
    /// Held through each sync, and taken before `tail`. A sync that is still under way proves
    /// nothing, and of two at once only one would be told of a failure.
    syncing: Mutex<()>,
    pub(super) tail: Mutex<Tail>,
    is_failing: AtomicBool,
    reserved_bytes: AtomicU64,
    pub stats: LogStats,
}

impl Log {
    /// `first_generation` is that of the base; `segment` is the last one.
    pub(super) fn open(
        directory: LogDirectory,
        identity: Identity,
        first_generation: u64,
        segment: Segment,
        next_sequence: u64,
    ) -> Self {
        let (last, is_used) = (segment.generation, segment.len_bytes > HEADER_BYTES as u64);
        let tail = Tail {
            segment,
            next_sequence,
            is_used,
            is_synced: false,
            broken: None,
            buffer: Vec::new(),
        };
        let log = Self {
            directory,
            identity,
            syncing: Mutex::default(),
            tail: Mutex::new(tail),
            is_failing: AtomicBool::new(false),
            reserved_bytes: AtomicU64::new(0),
            stats: LogStats::default(),
        };
        log.measure(first_generation, last);
        log
    }

    fn measure(&self, first: u64, last: u64) {
        let size = |path| fs::metadata(path).map_or(0, |metadata| metadata.len());
        let segments: u64 = (first..=last)
            .map(|generation| size(self.directory.segment(generation)))
            .sum();
        self.stats.base_bytes.set(size(self.directory.base(first)));
        self.stats
            .size_bytes
            .set(self.stats.base_bytes.get() + segments);
    }

    pub fn id(&self) -> u64 {
        self.identity.id
    }

    pub(super) fn path(&self) -> &Path {
        &self.directory.0
    }

    /// Whether the latest write or sync failed.
    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    pub fn needs_compaction_to_recover(&self) -> bool {
        self.is_failing() && self.tail.lock().broken.is_some()
    }

    /// Sets room aside for several records that count only together. Those that fitted could not
    /// be cut off again, and would leave no room for any other write.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation<'_>, String> {
        let reservation = Reservation(self, bytes);
        let reserved_bytes = self.reserved_bytes.fetch_add(bytes, Relaxed) + bytes;
        let (file, start) = {
            let tail = self.tail.lock();
            (tail.segment.file.clone(), tail.segment.len_bytes)
        };
        let reserved = if getrlimit(Resource::Fsize)
            .current
            .is_some_and(|most| start + reserved_bytes > most)
        {
            Err(Errno::FBIG.into())
        } else if free_bytes(self.path()).is_some_and(|free| free < bytes) {
            Err(Errno::NOSPC.into())
        } else {
            file.reserve(start, reserved_bytes).inspect_err(|_| {
                let tail = self.tail.lock();
                let _ = tail.segment.file.cut(tail.segment.len_bytes);
            })
        };
        self.stats.failures.add(reserved.is_err().into());
        reserved
            .map(|()| reservation)
            .map_err(|error| error.to_string())
    }

    /// Hands one record to the operating system and, if it `syncs`, waits until it is on disk.
    pub fn append(&self, effects: &[u8], syncs: bool) -> Result<(), String> {
        let checksum = crc32fast::hash(effects);
        let _syncing = syncs.then(|| self.syncing.lock());
        self.all_or_nothing(&mut self.tail.lock(), |tail| {
            tail.write(effects, checksum)?;
            if syncs {
                self.timed_sync(&*tail.segment.file)
                    .inspect_err(|error| tail.broken = Some(error.to_string()))?;
                tail.is_synced = true;
            }
            Ok(())
        })
    }

    fn all_or_nothing(
        &self,
        tail: &mut Tail,
        write: impl FnOnce(&mut Tail) -> io::Result<()>,
    ) -> Result<(), String> {
        if let Some(reason) = &tail.broken {
            return Err(reason.clone());
        }
        let (len_bytes, next_sequence) = (tail.segment.len_bytes, tail.next_sequence);
        let Err(error) = write(tail) else {
            self.stats
                .size_bytes
                .add(tail.segment.len_bytes - len_bytes);
            self.note_success();
            return Ok(());
        };
        (tail.segment.len_bytes, tail.next_sequence) = (len_bytes, next_sequence);
        if tail.segment.file.cut(len_bytes).is_err() {
            tail.broken = Some(error.to_string());
        }
        self.note_failure(&error);
        Err(error.to_string())
    }

    fn note_success(&self) {
        if self.is_failing() && self.is_failing.swap(false, Relaxed) {
            tracing::info!("The log takes writes again");
        }
    }

    fn note_failure(&self, error: &io::Error) {
        self.stats.failures.add(1);
        if !self.is_failing.swap(true, Relaxed) {
            tracing::error!(
                "Cannot write the log in {:?}: {error}. Writes are refused until it works",
                self.directory.0
            );
        }
    }

    fn timed_sync(&self, file: &dyn Medium) -> io::Result<()> {
        let started = Instant::now();
        let result = file.sync();
        self.stats.sync_duration.record(started.elapsed());
        result
    }

    /// Syncs what has been appended, while appends go on. After a failure, it fails until the
    /// next compaction.
    pub fn sync(&self) -> io::Result<()> {
        let _syncing = self.syncing.lock();
        let unsynced = {
            let mut tail = self.tail.lock();
            (!std::mem::replace(&mut tail.is_synced, true)).then(|| tail.segment.file.clone())
        };
        let result = unsynced.map_or(Ok(()), |file| self.timed_sync(&*file));
        let mut tail = self.tail.lock();
        if let Err(error) = result {
            tail.broken = Some(error.to_string());
            self.note_failure(&error);
        }
        let broken = tail.broken.clone();
        broken.map_or(Ok(()), |reason| Err(io::Error::other(reason)))
    }

    /// Puts everything on disk: by a sync, or else by a whole compaction. No command may run.
    pub fn secure(&self, partitions: &[Partition]) -> io::Result<()> {
        self.sync().or_else(|_| {
            let cut = self.switch_to(self.prepare_segment()?);
            self.write_base(cut, partitions)
        })
    }

    /// The first step of a compaction: the slow part of starting a segment.
    pub fn prepare_segment(&self) -> io::Result<Segment> {
        let generation = self.tail.lock().segment.generation + 1;
        let segment = Segment::create(&self.directory, self.identity, generation)?;
        // A failure marks the log as broken, which is what this compaction mends.
        let _ = self.sync();
        Ok(segment)
    }

    /// The second step, taken while no command runs: later records go to `next`.
    pub fn switch_to(&self, next: Segment) -> Cut {
        // A later segment must never reach the disk before the end of an earlier one.
        let _ = self.sync();
        let mut tail = self.tail.lock();
        if std::mem::take(&mut tail.is_used) {
            tail.segment = next;
        } else {
            let _ = fs::remove_file(self.directory.segment(next.generation));
        }
        Cut {
            generation: tail.segment.generation,
            next_sequence: tail.next_sequence,
        }
    }

    /// The last step: writes the data as it was at `cut`, and removes the files before it.
    pub fn write_base(&self, cut: Cut, partitions: &[Partition]) -> io::Result<()> {
        let lineage = Lineage {
            next_sequence: Some(cut.next_sequence),
            ..Lineage::default()
        };
        write_dump(
            &self.directory.base(cut.generation),
            partitions,
            lineage,
            None,
        )?;
        let mut tail = self.tail.lock();
        self.measure(cut.generation, cut.generation);
        // Records since the cut may be the ones that failed; those need another compaction.
        if !tail.is_used && tail.broken.take().is_some() {
            self.note_success();
        }
        drop(tail);
        self.directory.remove_before(cut.generation)
    }

    /// Starts over from `base`, while no command runs. Its rename is the one step that counts:
    /// until then, `next` is merely an empty segment at the end of the old log.
    pub fn restart(&self, next: Segment, base: NewBase) -> io::Result<()> {
        let (_syncing, mut tail) = (self.syncing.lock(), self.tail.lock());
        let generation = next.generation;
        fs::rename(&base.path, self.directory.base(generation))?;
        (tail.segment, tail.next_sequence) = (next, base.next_sequence);
        (tail.is_used, tail.is_synced, tail.broken) = (false, true, None);
        self.measure(generation, generation);
        match sync_names(&self.directory.0) {
            Ok(()) => self.note_success(),
            Err(error) => {
                tail.broken = Some(error.to_string());
                self.note_failure(&error);
            }
        }
        Ok(())
    }

    /// Call after [`Self::restart`]. They stay if the new base may not be on disk.
    pub fn remove_earlier_files(&self) -> io::Result<()> {
        let tail = self.tail.lock();
        let (generation, is_sound) = (tail.segment.generation, tail.broken.is_none());
        drop(tail);
        if is_sound {
            self.directory.remove_before(generation)?;
        }
        Ok(())
    }
}

impl Tail {
    fn write(&mut self, effects: &[u8], checksum: u32) -> io::Result<()> {
        (self.is_used, self.is_synced) = (true, false);
        let header = segment::record_header(effects.len() as u64, self.next_sequence, checksum);
        let Segment {
            file, len_bytes, ..
        } = &mut self.segment;
        if effects.len() <= COPIED_BYTES {
            self.buffer.clear();
            self.buffer.extend_from_slice(&header);
            self.buffer.extend_from_slice(effects);
            file.write_at(&self.buffer, *len_bytes)?;
        } else {
            file.write_at(&header, *len_bytes)?;
            file.write_at(effects, *len_bytes + RECORD_HEADER_BYTES as u64)?;
        }
        *len_bytes += (RECORD_HEADER_BYTES + effects.len()) as u64;
        self.next_sequence = self.next_sequence.wrapping_add(1);
        Ok(())
    }
}
