//! The keyspace to and from an RDB file. What Redis has no place for goes in auxiliary fields,
//! which it skips.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use super::directory::write_atomically;
use super::error::At;
use super::rdb::{self, Item, RawValue, Reader, Writer};
use super::{Directory, Error};
use crate::collections::Hash;
use crate::keyspace::table::MAX_NAME_BYTES;
use crate::keyspace::{
    DATABASES, Db, Entry, Key, Partition, Store, UnixMs, Value, decode_deadlines, encode_deadlines,
    now_ms,
};

const WRITTEN_BY: &[u8] = b"zshard-version";
const MADE_FROM_LOG: &[u8] = b"zshard-log";
const REPLACES_LOG: &[u8] = b"zshard-replaces-log";
const NEXT_SEQUENCE: &[u8] = b"zshard-next-sequence";
const STREAM_DB: &[u8] = b"repl-stream-db";
/// Comes just before its key, and may repeat.
pub(super) const MEMBER_DEADLINES: &[u8] = b"zshard-member-deadlines";
const DEADLINES_PER_FIELD: usize = 1024;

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
    fn fields(&mut self) -> [(&'static [u8], &mut Option<u64>); 4] {
        [
            (MADE_FROM_LOG, &mut self.made_from_log),
            (REPLACES_LOG, &mut self.replaces_log),
            (NEXT_SEQUENCE, &mut self.next_sequence),
            (STREAM_DB, &mut self.stream_db),
        ]
    }

    fn note(&mut self, name: &[u8], value: &[u8]) {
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

/// Leaves out what has expired by `now`. A base gives none, as later records may still revive it.
pub fn encode_dump(
    out: impl Write,
    partitions: &[Partition],
    mut lineage: Lineage,
    now: Option<UnixMs>,
) -> io::Result<()> {
    let mut writer = Writer::new(out)?;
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
    write_deadlines(writer, entry, now)?;
    write_value(writer, name, entry, now)
}

pub(super) fn write_deadlines(
    writer: &mut Writer<impl Write>,
    entry: &Entry,
    now: UnixMs,
) -> io::Result<()> {
    let (value, expired) = (&entry.value, entry.expired_members(now));
    if let Some(deadlines) = value.deadlines() {
        for start in (expired..deadlines.len()).step_by(DEADLINES_PER_FIELD) {
            let ranks = start..deadlines.len().min(start + DEADLINES_PER_FIELD);
            writer.aux(MEMBER_DEADLINES, &encode_deadlines(deadlines.range(ranks)))?;
        }
    }
    Ok(())
}

pub(super) fn write_value(
    writer: &mut Writer<impl Write>,
    name: &[u8],
    entry: &Entry,
    now: UnixMs,
) -> io::Result<()> {
    let (value, expires_at, expired) =
        (&entry.value, entry.expires_at(), entry.expired_members(now));
    let len = value.size() - expired;
    let is_live = |member: &[u8]| {
        expired == 0 || value.deadline(member).is_none_or(|deadline| deadline > now)
    };
    match value.plain() {
        Value::Set(set) => writer.set(
            name,
            expires_at,
            len,
            set.iter().filter(|member| is_live(member)),
        ),
        Value::SortedSet(set) => {
            // Redis loads a sorted set quickest from its highest score down.
            let members = set.iter().rev().filter(|(member, _)| is_live(member));
            writer.sorted_set(
                name,
                expires_at,
                len,
                members.map(|(member, score)| (member, score.get())),
            )
        }
        Value::String(bytes) => writer.string(name, expires_at, bytes),
        Value::Hash(hash) => writer.hash(name, expires_at, hash),
        Value::List(list) => writer.list(name, expires_at, list),
        Value::Stream(stream) => writer.stream(name, expires_at, stream),
        Value::Expiring(_) => unreachable!("a plain value has no deadlines"),
    }
}

/// Makes a value of what was read, or says what is wrong with it.
pub(super) fn build_value(raw: RawValue, deadlines: &[u8]) -> Result<Value, &'static str> {
    const REPEATS: &str = "a set holds a member twice";
    let mut value = match raw {
        RawValue::String(bytes) => Value::String(bytes[..].into()),
        RawValue::Set(members) => Value::Set(members.into_set().ok_or(REPEATS)?),
        RawValue::SortedSet(members) => Value::SortedSet(members.into_sorted_set().ok_or(REPEATS)?),
        RawValue::Hash(strings) => {
            let strings: Vec<_> = strings.iter().map(|(string, _)| string).collect();
            let (pairs, []) = strings.as_chunks() else {
                return Err("a hash has a field with no value");
            };
            Value::Hash(Hash::from_distinct(pairs).ok_or("a hash holds a field twice")?)
        }
        RawValue::List(elements) => Value::List(elements.iter().map(|(it, _)| it).collect()),
        RawValue::Stream(entries) => Value::Stream(
            entries
                .build()
                .ok_or("a stream's entries are out of order or empty")?,
        ),
        RawValue::Unsupported(kind) => return Err(kind),
    };
    decode_deadlines(&mut value, deadlines)
        .map_err(|_| "a set's member deadlines do not fit it")?;
    Ok(value)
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
    let (mut summary, mut deadlines) = (DumpSummary::default(), Vec::new());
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
            Some(Item::Aux { name, value }) if name == MEMBER_DEADLINES => deadlines.extend(value),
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
                    raw => {
                        build_value(raw, &std::mem::take(&mut deadlines)).map_err(damaged_key)?
                    }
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
