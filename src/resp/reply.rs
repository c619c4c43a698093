//! A buffer of encoded replies, in the connection's protocol.

use super::number::FloatText;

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
        self.overflowed |= self.bytes.len().saturating_add(bytes) > self.limit_bytes;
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

    /// An error line. Line breaks in it, which a client may have supplied, become spaces.
    pub fn error(&mut self, message: impl AsRef<[u8]>) {
        let on_one_line = |&byte: &u8| {
            if matches!(byte, b'\r' | b'\n') {
                b' '
            } else {
                byte
            }
        };
        self.bytes.push(b'-');
        self.bytes.extend(message.as_ref().iter().map(on_one_line));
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

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if self.admit(bytes.len()) {
            self.bytes.reserve(bytes.len() + 24);
            self.header(b'$', bytes.len());
            self.raw(bytes);
            self.raw(b"\r\n");
        }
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

    #[inline]
    pub fn double(&mut self, value: f64) {
        if !self.is_resp3() {
            self.double_as_bulk(value);
        } else if self.admit(0) {
            self.line(b',', FloatText::new(value).bytes());
        }
    }

    #[inline]
    pub fn double_as_bulk(&mut self, value: f64) {
        self.bulk(FloatText::new(value).bytes());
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
