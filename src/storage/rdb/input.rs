//! The bytes of a dump, as lengths and strings. The checksum is taken a buffer at a time.

use std::io::{ErrorKind, Read, Take};

use super::error::Problem;
use super::format::{BUFFER_BYTES, Checksum, length, new_checksum};
use super::lzf;
use crate::collections::StreamId;

/// The most memory that `len_bytes` of a dump may turn into.
pub fn max_expansion_bytes(len_bytes: usize) -> usize {
    /// More than LZF can give, so that only a stream's shared fields can pass it.
    const MAX_RATIO: usize = 128;
    /// For the streams of a Redis whose limits on nodes have been raised.
    const MIN_BYTES: usize = 32 << 20;
    len_bytes.saturating_mul(MAX_RATIO).max(MIN_BYTES)
}

pub struct Input<R> {
    source: Take<R>,
    len_bytes: u64,
    buffer: Box<[u8]>,
    /// `buffer[position..filled]` is unread.
    position: usize,
    filled: usize,
    /// The count and the checksum of the bytes before `buffer[0]`.
    passed_bytes: u64,
    passed_checksum: Checksum,
    compressed: Vec<u8>,
    /// How many more bytes may come of compression and of shared fields.
    pub expansion_room: u64,
}

impl<R: Read> Input<R> {
    pub fn new(source: R, len_bytes: u64) -> Self {
        Self {
            source: source.take(len_bytes),
            len_bytes,
            buffer: vec![0; len_bytes.min(BUFFER_BYTES as u64) as usize].into(),
            position: 0,
            filled: 0,
            passed_bytes: 0,
            passed_checksum: new_checksum(),
            compressed: Vec::new(),
            expansion_room: u64::MAX,
        }
    }

    pub fn make_room(&mut self, expanded_bytes: u64) -> Result<(), Problem> {
        let room = self.expansion_room.checked_sub(expanded_bytes);
        self.expansion_room = room.ok_or(Problem::ExpandsTooFar)?;
        Ok(())
    }

    pub fn offset(&self) -> u64 {
        self.passed_bytes + self.position as u64
    }

    pub fn bytes_left(&self) -> u64 {
        self.len_bytes - self.offset()
    }

    /// The checksum of everything before `offset`.
    pub fn checksum(&self) -> u64 {
        let mut checksum = self.passed_checksum.clone();
        checksum.update(&self.buffer[..self.position]);
        checksum.finalize()
    }

    /// Reads until `wanted` bytes, which are only a few, are unread in the buffer.
    #[cold]
    fn refill(&mut self, wanted: usize) -> Result<(), Problem> {
        self.passed_checksum.update(&self.buffer[..self.position]);
        self.passed_bytes += self.position as u64;
        self.buffer.copy_within(self.position..self.filled, 0);
        self.filled -= self.position;
        self.position = 0;
        while self.filled < wanted {
            match self.source.read(&mut self.buffer[self.filled..]) {
                Ok(0) => return Err(Problem::Truncated),
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Problem::Io(error)),
            }
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Problem> {
        if self.filled - self.position < N {
            self.refill(N)?;
        }
        let mut bytes = [0; N];
        bytes.copy_from_slice(&self.buffer[self.position..][..N]);
        self.position += N;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Problem> {
        self.array().map(|[byte]| byte)
    }

    /// Passes the next `len` bytes to `take`, in pieces.
    #[inline]
    pub fn pieces(&mut self, len: u64, mut take: impl FnMut(&[u8])) -> Result<(), Problem> {
        let mut left = self.fitting(len)?;
        while left > 0 {
            if self.position == self.filled {
                self.refill(1)?;
            }
            let count = left.min((self.filled - self.position) as u64) as usize;
            take(&self.buffer[self.position..][..count]);
            self.position += count;
            left -= count as u64;
        }
        Ok(())
    }

    pub fn skip(&mut self, len: u64) -> Result<(), Problem> {
        self.pieces(len, |_| {})
    }

    fn fitting(&self, len: u64) -> Result<u64, Problem> {
        if len > self.bytes_left() {
            return Err(Problem::TooLong(len));
        }
        Ok(len)
    }

    /// Any number in the encoding of lengths.
    pub fn number(&mut self) -> Result<u64, Problem> {
        let first = self.byte()?;
        self.number_from(first)
    }

    pub fn stream_id(&mut self) -> Result<StreamId, Problem> {
        Ok(StreamId {
            ms: self.number()?,
            sequence: self.number()?,
        })
    }

    /// The number of things that follow, each of which takes at least a byte.
    pub fn count(&mut self) -> Result<u64, Problem> {
        let count = self.number()?;
        self.fitting(count)
    }

    #[inline]
    fn number_from(&mut self, first: u8) -> Result<u64, Problem> {
        Ok(match first {
            ..length::BITS_14 => first.into(),
            length::BITS_14..length::BITS_32 => {
                u16::from_be_bytes([first - length::BITS_14, self.byte()?]).into()
            }
            length::BITS_32 => u32::from_be_bytes(self.array()?).into(),
            length::BITS_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Problem::Malformed("length")),
        })
    }

    pub fn string(&mut self) -> Result<Vec<u8>, Problem> {
        let mut string = Vec::new();
        self.append_string(&mut string)?;
        Ok(string)
    }

    #[inline]
    pub fn append_string(&mut self, out: &mut Vec<u8>) -> Result<(), Problem> {
        match self.byte()? {
            length::INT_8 => append_integer(i8::from_le_bytes(self.array()?).into(), out),
            length::INT_16 => append_integer(i16::from_le_bytes(self.array()?).into(), out),
            length::INT_32 => append_integer(i32::from_le_bytes(self.array()?).into(), out),
            length::LZF => self.append_compressed(out)?,
            first => {
                let len = self.number_from(first)?;
                self.pieces(len, |piece| out.extend_from_slice(piece))?;
            }
        }
        Ok(())
    }

    fn append_compressed(&mut self, out: &mut Vec<u8>) -> Result<(), Problem> {
        let (compressed_len, len) = (self.number()?, self.number()?);
        let mut compressed = std::mem::take(&mut self.compressed);
        compressed.clear();
        self.pieces(compressed_len, |piece| compressed.extend_from_slice(piece))?;
        self.make_room(len)?;
        lzf::expand(&compressed, len, out).ok_or(Problem::Malformed("compressed string"))?;
        self.compressed = compressed;
        Ok(())
    }

    pub fn skip_string(&mut self) -> Result<(), Problem> {
        let len = match self.byte()? {
            length::INT_8 => 1,
            length::INT_16 => 2,
            length::INT_32 => 4,
            length::LZF => {
                let (compressed_len, _) = (self.number()?, self.number()?);
                compressed_len
            }
            first => self.number_from(first)?,
        };
        self.skip(len)
    }
}

/// Redis stores a string that spells an integer as that integer.
pub fn append_integer(integer: i64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
}
