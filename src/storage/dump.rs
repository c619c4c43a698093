//! The keyspace to and from an RDB file. What Redis has no place for goes in auxiliary fields,
//! which it skips.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::Path;

use super::directory::write_atomically;
use super::lineage::{Lineage, WRITTEN_BY};
use super::progress::Progress;
use super::rdb::{self, Item, RawValue, Reader, Writer};
use super::value::{build_value, is_extra, version_for, write_extras, write_value};
use super::{Directory, Error};
use crate::keyspace::table::MAX_NAME_BYTES;
use crate::keyspace::{DATABASES, Db, Entry, Key, Partition, Partitions, Store, UnixMs, now_ms};

impl Directory {
    /// Replaces the dump, and then removes the log that it replaces, if any.
    pub fn save(
        &self,
        partitions: &[Partition],
        lineage: Lineage,
        taken_at: UnixMs,
    ) -> io::Result<()> {
        write_dump(&self.dump, partitions, lineage, Some(taken_at))?;
        if lineage.replaces_log.is_some() && self.log.0.try_exists()? {
            self.log.remove()?;
            tracing::info!(
                "Removed the log in {:?}, as the dump is now newer",
                self.log.0
            );
        }
        Ok(())
    }
}

pub(super) fn write_dump(
    path: &Path,
    partitions: &[Partition],
    lineage: Lineage,
    now: Option<UnixMs>,
) -> io::Result<()> {
    write_atomically(path, |file| encode_dump(file, partitions, lineage, now)).map(drop)
}

fn oldest_version(partitions: &[Partition], now: UnixMs) -> u16 {
    let tables = partitions.iter().flat_map(|partition| partition.0.iter());
    // Only plain values are packed.
    let rows = tables
        .flat_map(|table| table.rows())
        .filter(|row| !row.is_packed());
    rows.fold(rdb::version::OLDEST, |version, row| {
        version.max(version_for(&row.entry(), now))
    })
}

/// Leaves out what has expired by `now`. A base gives none, as later records may still revive it.
pub fn encode_dump(
    out: impl Write,
    partitions: &[Partition],
    mut lineage: Lineage,
    now: Option<UnixMs>,
) -> io::Result<()> {
    let mut writer = Writer::new(out, oldest_version(partitions, now.unwrap_or(0)))?;
    writer.aux(WRITTEN_BY, env!("CARGO_PKG_VERSION").as_bytes())?;
    writer.aux(b"ctime", (now_ms() / 1000).to_string().as_bytes())?;
    for (name, value) in lineage.fields() {
        value.map_or(Ok(()), |value| {
            writer.aux(name, value.to_string().as_bytes())
        })?;
    }
    for db in 0..DATABASES as Db {
        let mut entries = partitions
            .iter()
            .flat_map(|partition| partition.database(db).iter())
            .peekable();
        if entries.peek().is_some() {
            writer.select_db(db.into())?;
        }
        entries
            .try_for_each(|(name, entry)| write_key(&mut writer, name, &entry, now.unwrap_or(0)))?;
    }
    writer.finish().map(drop)
}

fn write_key(
    writer: &mut Writer<impl Write>,
    name: &[u8],
    entry: &Entry,
    now: UnixMs,
) -> io::Result<()> {
    if entry.is_gone(now) {
        return Ok(());
    }
    write_extras(writer, entry, now)?;
    write_value(writer, name, entry, now)
}

#[derive(Default)]
pub struct DumpSummary {
    pub lineage: Lineage,
    pub keys: u64,
    /// How many of each unsupported type were left out.
    pub skipped: BTreeMap<&'static str, u64>,
    /// Where reading ended, if more follows and no checksum says that the end was the real one.
    pub doubtful_end: Option<u64>,
    pub len_bytes: u64,
}

/// Adds a dump's keys to `store`, expired ones too. After an error, those before it are there.
pub fn read_dump(
    input: impl Read,
    len_bytes: u64,
    path: &Path,
    store: &mut dyn Store,
    skips_unsupported: bool,
) -> Result<DumpSummary, Error> {
    let damaged = |error: rdb::Error| match error.into_io() {
        Ok(source) => Error::Io {
            path: path.into(),
            source,
        },
        Err(error) => Error::damaged(path, error.offset, error),
    };
    let mut reader = Reader::new(input, len_bytes).map_err(damaged)?;
    let (mut summary, mut extras) = (DumpSummary::default(), Vec::new());
    loop {
        let offset = reader.offset();
        let damaged_key = |reason: &str| Error::damaged(path, offset, reason);
        let mut skip = |kind, what: String| {
            *summary.skipped.entry(kind).or_default() += 1;
            if skips_unsupported {
                Ok(())
            } else {
                Err(Error::Unsupported {
                    path: path.into(),
                    what,
                })
            }
        };
        match reader.next_item().map_err(damaged)? {
            None => {
                summary.doubtful_end = reader.is_end_doubtful().then(|| reader.offset());
                summary.len_bytes = reader.offset();
                return Ok(summary);
            }
            Some(Item::Aux { name, value }) if is_extra(&name) => extras.extend(value),
            Some(Item::Aux { name, value }) => summary.lineage.note(&name, &value),
            Some(Item::Function) => skip("function library", "a function library".into())?,
            Some(Item::Key {
                db,
                name,
                expires_at_ms,
                raw,
            }) => {
                let key = || {
                    format!(
                        "'{}' in database {db}",
                        name[..name.len().min(128)].escape_ascii()
                    )
                };
                let value = match raw {
                    _ if db >= DATABASES as u64 => {
                        skip("key beyond database 15", format!("the key {}", key()))?;
                        continue;
                    }
                    RawValue::Unsupported(kind) => {
                        skip(kind, format!("a {kind}, the key {}", key()))?;
                        continue;
                    }
                    raw => build_value(raw, &std::mem::take(&mut extras)).map_err(damaged_key)?,
                };
                if name.len() > MAX_NAME_BYTES {
                    return Err(damaged_key("a key's name is longer than any request"));
                }
                let entry = Entry::new(value, expires_at_ms.map(|at| at.max(0) as UnixMs));
                if store.put(Key::new(db as Db, &name), Some(entry)).is_some() {
                    return Err(damaged_key("a key comes twice"));
                }
                summary.keys += 1;
            }
        }
    }
}

pub(super) fn load_dump(
    path: &Path,
    partitions: &mut Partitions,
    skips_unsupported: bool,
) -> Result<DumpSummary, Error> {
    let file = Progress::open(path)?;
    let len_bytes = file.len_bytes;
    read_dump(file, len_bytes, path, partitions, skips_unsupported)
}
