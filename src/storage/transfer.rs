//! A primary's dump as it arrives. It is loaded on the way, and kept as it is for the log's next base.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use super::directory::temporary_for;
use super::dump::{DumpSummary, read_dump};
use super::error::At;
use super::lineage::Lineage;
use super::log::NewBase;
use super::{Error, Log};
use crate::keyspace::Partitions;

pub struct Received {
    pub partitions: Partitions,
    pub keys: u64,
    pub lineage: Lineage,
    pub base: Option<NewBase>,
}

struct Copying<'f, R> {
    source: R,
    copy: Option<&'f File>,
    bytes: u64,
    /// Has another thread sync the copy while the loading goes on.
    sync: SyncSender<()>,
}

impl<R: Read> Read for Copying<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const SYNC_EACH_BYTES: u64 = 16 << 20;
        let (count, before) = (self.source.read(buffer)?, self.bytes);
        self.bytes += count as u64;
        if let Some(copy) = &mut self.copy {
            copy.write_all(&buffer[..count])?;
        }
        if self.bytes / SYNC_EACH_BYTES > before / SYNC_EACH_BYTES {
            let _ = self.sync.try_send(());
        }
        Ok(count)
    }
}

impl<R: Read> Copying<'_, R> {
    fn load(mut self, path: &Path, partitions: &mut Partitions) -> Result<DumpSummary, Error> {
        let summary = read_dump(&mut self, u64::MAX, path, partitions, false)?;
        io::copy(&mut self, &mut io::sink()).at(path)?;
        if summary.len_bytes != self.bytes {
            return Err(Error::damaged(
                path,
                summary.len_bytes,
                "data follows the end marker",
            ));
        }
        Ok(summary)
    }
}

/// Reads `source` to its end, which must be the dump's. Nothing that is in use changes.
pub fn receive_dump(
    source: impl Read,
    shards: usize,
    log: Option<&Log>,
) -> Result<Received, Error> {
    let mut base = log.map(|log| NewBase {
        // One that has been given up may still be winding down.
        path: temporary_for(&log.path().join(format!("sync-{:x}", fastrand::u64(..)))),
        next_sequence: 1,
    });
    let path = (base.as_ref()).map_or(Path::new("dump"), |base| &base.path);
    let file = log.map(|_| File::create(path)).transpose().at(path)?;
    let (copy, mut partitions) = (file.as_ref(), Partitions::new(shards));
    let sync_copy = |()| copy.map_or(Ok(()), File::sync_all);
    let summary = thread::scope(|scope| {
        let (sync, requests) = sync_channel(1);
        let syncer = move || requests.iter().try_for_each(sync_copy);
        let syncer = thread::Builder::new()
            .spawn_scoped(scope, syncer)
            .at(path)?;
        let input = Copying {
            source,
            copy,
            bytes: 0,
            sync,
        };
        let summary = input.load(path, &mut partitions)?;
        let synced = syncer.join().expect("a panic ends the process");
        synced.and_then(sync_copy).at(path).map(|()| summary)
    })?;
    if let Some(base) = &mut base {
        base.next_sequence = summary.lineage.next_sequence.unwrap_or(1);
    }
    Ok(Received {
        partitions,
        keys: summary.keys,
        lineage: summary.lineage,
        base,
    })
}
