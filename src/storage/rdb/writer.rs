//! Writes a dump, in the plain encodings that every Redis since 5.0 and Valkey load.

use std::io::{self, Write};

use super::format::{BUFFER_BYTES, Checksum, kind, length, new_checksum, opcode};
use super::{groups, stream};
use crate::collections::{ByteString, List, Stream};

/// The dump is incomplete until `finish`, and unusable after any error.
pub struct Writer<W: Write> {
    out: W,
    buffer: Vec<u8>,
    /// Of the bytes already handed to `out`.
    checksum: Checksum,
    /// For a value with no file and no key around it, whose version comes last.
    lone_version: Option<u16>,
}

impl<W: Write> Writer<W> {
    /// Starts a dump, in database 0. `out` needs no buffer.
    pub fn new(out: W, version: u16) -> io::Result<Self> {
        let mut writer = Self {
            out,
            buffer: Vec::with_capacity(BUFFER_BYTES),
            checksum: new_checksum(),
            lone_version: None,
        };
        writer.put(format!("REDIS{version:04}").as_bytes())?;
        Ok(writer)
    }

    /// Starts what DUMP gives: one value, whose name and deadline are left out.
    pub fn for_lone_value(out: W, version: u16) -> Self {
        Self {
            out,
            buffer: Vec::new(),
            checksum: new_checksum(),
            lone_version: Some(version),
        }
    }

    /// A field that other servers ignore unless they know its name. It may come between keys.
    pub fn aux(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.put(&[opcode::AUX])?;
        self.put_string(name)?;
        self.put_string(value)
    }

    pub fn select_db(&mut self, db: u64) -> io::Result<()> {
        self.put(&[opcode::SELECT_DB])?;
        self.put_number(db)
    }

    pub fn string(
        &mut self,
        name: &[u8],
        expires_at_ms: Option<u64>,
        value: &ByteString,
    ) -> io::Result<()> {
        self.put_key(kind::STRING, name, expires_at_ms)?;
        self.put_number(value.len() as u64)?;
        (value.pieces(0..value.len())).try_for_each(|piece| self.put(piece))
    }

    /// Fails unless `members` yields exactly `len`.
    pub fn set(
        &mut self,
        name: &[u8],
        expires_at_ms: Option<u64>,
        len: usize,
        members: impl Iterator<Item = impl AsRef<[u8]>>,
    ) -> io::Result<()> {
        self.put_key(kind::SET, name, expires_at_ms)?;
        self.put_members(len, members, |writer, member| {
            writer.put_string(member.as_ref())
        })
    }

    /// Fails unless `members` yields exactly `len`, with no NaN.
    pub fn sorted_set(
        &mut self,
        name: &[u8],
        expires_at_ms: Option<u64>,
        len: usize,
        members: impl Iterator<Item = (impl AsRef<[u8]>, f64)>,
    ) -> io::Result<()> {
        self.put_key(kind::ZSET_BINARY, name, expires_at_ms)?;
        self.put_members(len, members, |writer, (member, score)| {
            if score.is_nan() {
                return Err(invalid("a score is not a number"));
            }
            writer.put_string(member.as_ref())?;
            writer.put(&score.to_le_bytes())
        })
    }

    /// Fails unless `pairs` yields exactly `len`.
    pub fn hash<B: AsRef<[u8]>>(
        &mut self,
        name: &[u8],
        expires_at_ms: Option<u64>,
        len: usize,
        pairs: impl Iterator<Item = (B, B)>,
    ) -> io::Result<()> {
        self.put_key(kind::HASH, name, expires_at_ms)?;
        self.put_members(len, pairs, |writer, (field, value)| {
            writer.put_string(field.as_ref())?;
            writer.put_string(value.as_ref())
        })
    }

    pub fn list(&mut self, name: &[u8], expires_at_ms: Option<u64>, list: &List) -> io::Result<()> {
        self.put_key(kind::LIST, name, expires_at_ms)?;
        self.put_members(list.len(), list.iter(), |writer, element| {
            writer.put_string(&element)
        })
    }

    pub fn stream(
        &mut self,
        name: &[u8],
        expires_at_ms: Option<u64>,
        stream: &Stream,
    ) -> io::Result<()> {
        let kind = stream::kind_for(stream);

        self.put_key(kind, name, expires_at_ms)?;
        let count = stream::nodes(stream).count();
        self.put_members(count, stream::nodes(stream), |writer, node| {
            writer.put_string(&node[0].0.to_bytes())?;
            writer.put_string(&stream::encode_node(&node))
        })?;
        (stream::trailer(stream).into_iter()).try_for_each(|number| self.put_number(number))?;
        let all = stream.groups();
        self.put_members(all.len(), all.iter(), |writer, group| {
            groups::write(writer, kind, group)
        })
    }

    /// Ends the dump and flushes it. Syncing is up to the caller.
    pub fn finish(mut self) -> io::Result<W> {
        match self.lone_version {
            Some(version) => self.put(&version.to_le_bytes())?,
            None => self.put(&[opcode::END])?,
        }
        self.checksum.update(&self.buffer);
        self.buffer.extend(self.checksum.finalize().to_le_bytes());
        self.out.write_all(&self.buffer)?;
        self.out.flush()?;
        Ok(self.out)
    }

    pub(super) fn put_key(
        &mut self,
        kind: u8,
        name: &[u8],
        expires_at_ms: Option<u64>,
    ) -> io::Result<()> {
        if self.lone_version.is_some() {
            return self.put(&[kind]);
        }
        if let Some(time_ms) = expires_at_ms {
            self.put(&[opcode::EXPIRY_MS])?;
            self.put(&i64::try_from(time_ms).unwrap_or(i64::MAX).to_le_bytes())?;
        }
        self.put(&[kind])?;
        self.put_string(name)
    }

    pub(super) fn put_members<T>(
        &mut self,
        len: usize,
        members: impl Iterator<Item = T>,
        put_member: impl Fn(&mut Self, T) -> io::Result<()>,
    ) -> io::Result<()> {
        self.put_number(len as u64)?;
        let mut count = 0;
        for member in members {
            put_member(self, member)?;
            count += 1;
        }
        if count != len {
            return Err(invalid("a key's members do not match its length"));
        }
        Ok(())
    }

    #[inline]
    pub(super) fn put_string(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.put_number(bytes.len() as u64)?;
        self.put(bytes)
    }

    #[inline]
    pub(super) fn put_number(&mut self, number: u64) -> io::Result<()> {
        let bytes = number.to_be_bytes();
        let (first, rest) = match number {
            ..0x40 => return self.put(&bytes[7..]),
            0x40..0x4000 => (length::BITS_14 | bytes[6], &bytes[7..]),
            0x4000..=0xFFFF_FFFF => (length::BITS_32, &bytes[4..]),
            _ => (length::BITS_64, &bytes[..]),
        };
        self.put(&[first])?;
        self.put(rest)
    }

    #[inline]
    pub(super) fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER_BYTES {
            return self.write_through(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Hands over the buffer and then `bytes`, so that a large value is never copied.
    #[cold]
    fn write_through(&mut self, bytes: &[u8]) -> io::Result<()> {
        for part in [&self.buffer, bytes] {
            self.checksum.update(part);
            self.out.write_all(part)?;
        }
        self.buffer.clear();
        Ok(())
    }
}

fn invalid(message: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}
