//! The bytes of a log segment: a header, then checksummed records of effects.

use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use super::Error;
use super::error::At;

const MAGIC: &[u8; 8] = b"ZSHARDLG";
/// Each version has more kinds of effect than the one before, and is otherwise the same.
pub const VERSION: u32 = 3;
pub const HEADER_BYTES: usize = 40;
pub const RECORD_HEADER_BYTES: usize = 24;
/// A power cut may leave whole sectors of a file's end unwritten, which read as zeros.
const SECTOR_BYTES: u64 = 512;

/// What all the segments of one log have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    pub id: u64,
    /// The fingerprint of the dump that the log began from, or 0.
    pub origin: u64,
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

/// Joins `fields`, and fills the last four bytes with their checksum.
fn sealed<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut bytes = [0; N];
    bytes
        .iter_mut()
        .zip(fields.iter().copied().flatten())
        .for_each(|(to, from)| *to = *from);
    let checksum = crc32fast::hash(&bytes[..N - 4]);
    bytes[N - 4..].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

fn is_sealed(bytes: &[u8]) -> bool {
    crc32fast::hash(&bytes[..bytes.len() - 4]) == u32_at(bytes, bytes.len() - 4)
}

pub fn header(identity: Identity, generation: u64) -> [u8; HEADER_BYTES] {
    let (id, origin) = (identity.id.to_le_bytes(), identity.origin.to_le_bytes());
    sealed(&[
        MAGIC,
        &VERSION.to_le_bytes(),
        &id,
        &origin,
        &generation.to_le_bytes(),
    ])
}

pub fn record_header(len: u64, sequence: u64, checksum: u32) -> [u8; RECORD_HEADER_BYTES] {
    sealed(&[
        &len.to_le_bytes(),
        &sequence.to_le_bytes(),
        &checksum.to_le_bytes(),
    ])
}

pub enum Next<'a> {
    Record {
        sequence: u64,
        effects: &'a [u8],
    },
    End,
    /// The file ends in a write that never finished.
    TornTail,
}

/// What follows a record that fails a checksum.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Nothing,
    Zeros,
    Junk,
    /// Something that was written whole, so the file is damaged and not merely cut short.
    Record,
}

pub struct SegmentReader<R> {
    input: BufReader<R>,
    path: PathBuf,
    len_bytes: u64,
    /// Where the next record starts.
    pub offset: u64,
    pub identity: Identity,
    pub generation: u64,
    pub version: u32,
    effects: Vec<u8>,
}

impl<R: Read> SegmentReader<R> {
    pub fn new(input: R, len_bytes: u64, path: &Path) -> Result<Self, Error> {
        let mut input = BufReader::with_capacity(1 << 16, input);
        let mut header = [0; HEADER_BYTES];
        if len_bytes >= HEADER_BYTES as u64 {
            input.read_exact(&mut header).at(path)?;
        }
        if !header.starts_with(MAGIC) || !is_sealed(&header) {
            return Err(Error::damaged(
                path,
                0,
                "it does not start with a log's header",
            ));
        }
        if !(1..=VERSION).contains(&u32_at(&header, 8)) {
            return Err(Error::LaterVersion {
                path: path.into(),
                version: u32_at(&header, 8),
            });
        }
        Ok(Self {
            input,
            path: path.into(),
            len_bytes,
            offset: HEADER_BYTES as u64,
            identity: Identity {
                id: u64_at(&header, 12),
                origin: u64_at(&header, 20),
            },
            generation: u64_at(&header, 28),
            version: u32_at(&header, 8),
            effects: Vec::new(),
        })
    }

    /// The next record. Nothing may be read after any other result.
    pub fn next_record(&mut self) -> Result<Next<'_>, Error> {
        let Some(left) = (self.len_bytes - self.offset).checked_sub(RECORD_HEADER_BYTES as u64)
        else {
            return Ok(if self.offset == self.len_bytes {
                Next::End
            } else {
                Next::TornTail
            });
        };
        let mut header = [0; RECORD_HEADER_BYTES];
        self.input.read_exact(&mut header).at(&self.path)?;
        let len = u64_at(&header, 0);
        if !is_sealed(&header) {
            let is_torn = match self.read_rest(&header).at(&self.path)? {
                Rest::Nothing | Rest::Zeros => true,
                Rest::Junk => len != left,
                Rest::Record => false,
            };
            return self.torn_or_damaged(is_torn, "a record's header fails its checksum");
        }
        if len > left {
            return Ok(Next::TornTail);
        }
        self.effects.resize(len as usize, 0);
        self.input.read_exact(&mut self.effects).at(&self.path)?;
        let end = self.offset + RECORD_HEADER_BYTES as u64 + len;
        if crc32fast::hash(&self.effects) != u32_at(&header, 16) {
            let zeros = self
                .effects
                .iter()
                .rev()
                .take_while(|&&byte| byte == 0)
                .count() as u64;
            let is_unwritten = zeros == len || zeros > (end - 1) % SECTOR_BYTES;
            let is_torn = match self.read_rest(&header).at(&self.path)? {
                Rest::Zeros => is_unwritten,
                // A score of 0 ends a sound record in eight zeros, which alone prove nothing.
                Rest::Nothing | Rest::Junk => is_unwritten && (zeros == len || zeros > 16),
                Rest::Record => false,
            };
            return self.torn_or_damaged(is_torn, "a record fails its checksum");
        }
        self.offset = end;
        Ok(Next::Record {
            sequence: u64_at(&header, 8),
            effects: &self.effects,
        })
    }

    fn torn_or_damaged(&self, is_torn: bool, reason: &str) -> Result<Next<'_>, Error> {
        if is_torn {
            Ok(Next::TornTail)
        } else {
            Err(Error::damaged(&self.path, self.offset, reason))
        }
    }

    /// Reads to the end, looking for a later record's header or the effects that `header` promised.
    fn read_rest(&mut self, header: &[u8; RECORD_HEADER_BYTES]) -> io::Result<Rest> {
        let (mut window, mut checksum) = (*header, crc32fast::Hasher::new());
        let mut rest = Rest::Nothing;
        for byte in self.input.by_ref().bytes() {
            let byte = byte?;
            window.rotate_left(1);
            window[RECORD_HEADER_BYTES - 1] = byte;
            if u64_at(&window, 0) < self.len_bytes && u64_at(&window, 8) != 0 && is_sealed(&window)
            {
                return Ok(Rest::Record);
            }
            checksum.update(&[byte]);
            let is_zeros = byte == 0 && rest != Rest::Junk;
            rest = if is_zeros { Rest::Zeros } else { Rest::Junk };
        }
        let has_effects = rest == Rest::Junk && checksum.finalize() == u32_at(header, 16);
        Ok(if has_effects { Rest::Record } else { rest })
    }
}
