//! Where a dump comes from: who wrote it, how it relates to a log, and what tells it from another.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use super::Error;
use super::error::At;
use super::rdb::{Item, Reader};

pub(super) const WRITTEN_BY: &[u8] = b"zshard-version";
const MADE_FROM_LOG: &[u8] = b"zshard-log";
const REPLACES_LOG: &[u8] = b"zshard-replaces-log";
const NEXT_SEQUENCE: &[u8] = b"zshard-next-sequence";
const STREAM_DB: &[u8] = b"repl-stream-db";

/// How a dump relates to a log, which tells a later start which of them is newer.
#[derive(Clone, Copy, Default)]
pub struct Lineage {
    /// The log with this id has all that the dump has.
    pub made_from_log: Option<u64>,
    /// The dump has all that the log with this id has.
    pub replaces_log: Option<u64>,
    /// In a base: the number of the first record after it.
    pub next_sequence: Option<u64>,
    /// In a dump for a replica: the database that the commands after it start in.
    pub stream_db: Option<u64>,
}

impl Lineage {
    pub(super) fn fields(&mut self) -> [(&'static [u8], &mut Option<u64>); 4] {
        [
            (MADE_FROM_LOG, &mut self.made_from_log),
            (REPLACES_LOG, &mut self.replaces_log),
            (NEXT_SEQUENCE, &mut self.next_sequence),
            (STREAM_DB, &mut self.stream_db),
        ]
    }

    pub(super) fn note(&mut self, name: &[u8], value: &[u8]) {
        if let Some((_, field)) = self.fields().into_iter().find(|(known, _)| *known == name) {
            *field = str::from_utf8(value)
                .ok()
                .and_then(|text| text.parse().ok());
        }
    }

    /// Reads the start of a dump only. A dump that is unreadable there has no lineage.
    pub(super) fn peek(path: &Path) -> Result<Self, Error> {
        let mut lineage = Self::default();
        peek_fields(path, |name, value| lineage.note(name, value))?;
        Ok(lineage)
    }
}

fn peek_fields(path: &Path, mut note: impl FnMut(&[u8], &[u8])) -> Result<(), Error> {
    let mut start = Vec::new();
    File::open(path)
        .and_then(|file| file.take(1024).read_to_end(&mut start))
        .at(path)?;
    if let Ok(mut reader) = Reader::new(&start[..], start.len() as u64) {
        while let Ok(Some(Item::Aux { name, value })) = reader.next_item() {
            note(&name, &value);
        }
    }
    Ok(())
}

pub(super) fn is_written_by_zshard(path: &Path) -> Result<bool, Error> {
    let mut is_ours = false;
    peek_fields(path, |name, _| is_ours |= name == WRITTEN_BY)?;
    Ok(is_ours)
}

/// Tells one dump from another by its length and its trailing checksum.
pub(super) fn fingerprint(path: &Path) -> io::Result<u64> {
    let (mut file, mut checksum) = (File::open(path)?, [0; 8]);
    let len = file.metadata()?.len();
    if len >= 8 && Reader::new(&file, len).map_or(true, |reader| reader.has_checksum()) {
        file.seek(SeekFrom::End(-8))?;
        file.read_exact(&mut checksum)?;
    }
    if checksum != [0; 8] {
        return Ok(u64::from_le_bytes(checksum) ^ len);
    }
    // Redis leaves the checksum out under `rdbchecksum no`, and early versions have none.
    file.rewind()?;
    let (mut hasher, mut buffer) = (crc32fast::Hasher::new(), vec![0; 1 << 16]);
    while let count @ 1.. = file.read(&mut buffer)? {
        hasher.update(&buffer[..count]);
    }
    Ok(u64::from(hasher.finalize()) << 32 ^ len)
}
