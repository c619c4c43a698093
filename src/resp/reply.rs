//! A buffer of encoded replies, in the connection's protocol.

use super::number::FloatText;
use super::short_decimal::{ROOM_BYTES, ShortDecimal};

/// The line that announces each short length.
static BULK_HEADERS: [u64; ROOM_BYTES] = {
    let (mut headers, mut len) = ([0; ROOM_BYTES], 0);
    while len < ROOM_BYTES {
        let (tens, ones) = (len as u64 / 10, len as u64 % 10);
        headers[len] = match tens {
            0 => u64::from_le_bytes(*b"$0\r\n....") | ones << 8,
            _ => u64::from_le_bytes(*b"$00\r\n...") | tens << 8 | ones << 16,
        };
        len += 1;
    }
    headers
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> usize {
        if self == Self::Resp3 { 3 } else { 2 }
    }
}

pub struct Reply {
    bytes: Vec<u8>,
    pub protocol: Protocol,
    /// Strings that would take the buffer past this are dropped, and `overflowed` is set.
    limit_bytes: usize,
    overflowed: bool,
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            bytes: Vec::new(),
            protocol,
            limit_bytes: usize::MAX,
            overflowed: false,
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    /// Moves `other`'s replies to the end of this buffer.
    pub fn append(&mut self, other: Self) {
        if self.bytes.is_empty() && other.bytes.len() > self.bytes.capacity() {
            self.bytes = other.bytes;
        } else {
            self.raw(&other.bytes);
        }
    }

    /// Runs `write` with the buffer capped. Returns `None` if the reply did not fit, and so is cut.
    #[inline]
    pub fn within<T>(
        &mut self,
        limit_bytes: usize,
        write: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        self.limit_bytes = limit_bytes;
        let result = write(self);
        self.limit_bytes = usize::MAX;
        (!std::mem::take(&mut self.overflowed)).then_some(result)
    }

    /// Whether `bytes` more would fit. If not, the reply counts as cut.
    #[inline]
    pub fn admit(&mut self, bytes: usize) -> bool {
        if self.bytes.len().saturating_add(bytes) > self.limit_bytes {
            self.overflowed = true;
        }
        !self.overflowed
    }

    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.reserve(text.len() + 3);
        self.bytes.push(kind);
        self.raw(text);
        self.raw(b"\r\n");
    }

    #[inline]
    fn header(&mut self, kind: u8, number: usize) {
        let digit = |value: usize| b'0' + value as u8;
        match number {
            0..10 => self.raw(&[kind, digit(number), b'\r', b'\n']),
            10..100 => self.raw(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']),
            _ => self.line(kind, itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    pub fn error(&mut self, message: impl AsRef<[u8]>) {
        self.foreign_line(b'-', message.as_ref());
    }

    /// A line whose text a client may have supplied. Line breaks in it become spaces.
    pub fn foreign_line(&mut self, kind: u8, text: &[u8]) {
        let on_one_line = |&byte: &u8| {
            if matches!(byte, b'\r' | b'\n') {
                b' '
            } else {
                byte
            }
        };
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(on_one_line));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn int(&mut self, value: i64) {
        self.line(b':', itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline]
    pub fn count(&mut self, value: usize) {
        self.header(b':', value);
    }

    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.count(value.into());
    }

    #[inline(always)]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if self.admit(bytes.len()) {
            match bytes.len() {
                8..=16 => self.bulk_by_ends::<8>(bytes),
                _ => self.any_bulk(bytes),
            }
        }
    }

    /// A string of `len` bytes that come in pieces.
    pub fn bulk_of<'a>(&mut self, len: usize, pieces: impl Iterator<Item = &'a [u8]>) {
        if self.admit(len) {
            self.bytes.reserve(len + 24);
            self.header(b'$', len);
            pieces.for_each(|piece| self.raw(piece));
            self.raw(b"\r\n");
        }
    }

    /// Two words that overlap copy most members without a call.
    #[inline(always)]
    fn bulk_by_ends<const BYTES: usize>(&mut self, bytes: &[u8]) {
        let last = bytes.len() - BYTES;
        self.short_bulk(bytes.len(), |room| {
            room[..BYTES].copy_from_slice(&bytes[..BYTES]);
            room[last..][..BYTES].copy_from_slice(&bytes[last..]);
        });
    }

    fn any_bulk(&mut self, bytes: &[u8]) {
        match bytes.len() {
            4..8 => return self.bulk_by_ends::<4>(bytes),
            16..=32 => return self.bulk_by_ends::<16>(bytes),
            _ => {}
        }
        self.bytes.reserve(bytes.len() + 24);
        self.header(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    /// A line of `len` bytes, which `write` puts in place after the first `header_len` of `header`.
    #[inline(always)]
    fn short_line(
        &mut self,
        (header, header_len): (u64, usize),
        len: usize,
        write: impl FnOnce(&mut [u8; ROOM_BYTES]),
    ) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&[0; 8 + ROOM_BYTES]);
        let line = &mut self.bytes[start..];
        line[..8].copy_from_slice(&header.to_le_bytes());
        if let Some(room) = line[header_len..].first_chunk_mut() {
            write(room);
            room[len..len + 2].copy_from_slice(b"\r\n");
        }
        self.bytes.truncate(start + header_len + len + 2);
    }

    #[inline(always)]
    fn short_bulk(&mut self, len: usize, write: impl FnOnce(&mut [u8; ROOM_BYTES])) {
        self.short_line((BULK_HEADERS[len], 4 + usize::from(len >= 10)), len, write);
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Text for people, which RESP3 marks as such.
    pub fn text(&mut self, text: &str) {
        if self.is_resp3() {
            self.header(b'=', text.len() + 4);
            self.raw(&[b"txt:", text.as_bytes(), b"\r\n"].concat());
        } else {
            self.bulk(text);
        }
    }

    #[inline(always)]
    pub fn double(&mut self, value: f64) {
        self.double_in(self.protocol, value);
    }

    pub fn double_as_bulk(&mut self, value: f64) {
        self.double_in(Protocol::Resp2, value);
    }

    #[inline(always)]
    fn double_in(&mut self, protocol: Protocol, value: f64) {
        let Some(text) = ShortDecimal::new(value) else {
            return self.any_double_in(protocol, value);
        };
        match protocol {
            Protocol::Resp2 if self.admit(text.len()) => {
                self.short_bulk(text.len(), |to| text.write(to))
            }
            Protocol::Resp3 if self.admit(0) => {
                self.short_line((b','.into(), 1), text.len(), |to| text.write(to))
            }
            Protocol::Resp2 | Protocol::Resp3 => {}
        }
    }

    #[inline(never)]
    fn any_double_in(&mut self, protocol: Protocol, value: f64) {
        let text = FloatText::new(value);
        if protocol == Protocol::Resp2 {
            self.bulk(text.bytes());
        } else if self.admit(0) {
            self.line(b',', text.bytes());
        }
    }

    /// A double with digits of the caller's choice.
    pub fn double_text(&mut self, text: &str) {
        if !self.is_resp3() {
            self.bulk(text);
        } else if self.admit(0) {
            self.line(b',', text.as_bytes());
        }
    }

    #[inline]
    pub fn double_or_null(&mut self, value: Option<f64>) {
        match value {
            Some(value) => self.double(value),
            None => self.null(),
        }
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() {
            b"_\r\n"
        } else {
            b"$-1\r\n"
        });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() {
            b"_\r\n"
        } else {
            b"*-1\r\n"
        });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// Starts what a RESP3 client did not ask for, or not in its turn.
    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// Adds an encoded array as a push.
    pub fn push_from_array(&mut self, array: &[u8]) {
        self.bytes.push(if self.is_resp3() && array[0] == b'*' {
            b'>'
        } else {
            array[0]
        });
        self.raw(&array[1..]);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() {
            self.header(b'%', pairs)
        } else {
            self.array(pairs * 2)
        }
    }

    pub fn bulk_array<T: AsRef<[u8]>>(&mut self, items: &[T]) {
        self.array(items.len());
        items.iter().for_each(|item| self.bulk(item));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_of_every_short_length_are_framed_alike() {
        let (mut reply, mut expected) = (Reply::new(Protocol::Resp2), String::new());
        for len in 0..120 {
            let text: String = ('a'..='z').cycle().take(len).collect();
            reply.bulk(&text);
            expected += &format!("${len}\r\n{text}\r\n");
        }
        assert_eq!(reply.bytes(), expected.as_bytes());
    }
}
