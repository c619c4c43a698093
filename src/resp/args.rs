//! The arguments of one request, borrowed from the buffer that holds it.

use std::ops::Range;

/// Where an argument lies in its request. Requests are bounded well below 4 GiB.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: u32,
    len: u32,
}

impl Span {
    #[inline]
    pub fn new(range: Range<usize>) -> Self {
        Self {
            start: range.start as u32,
            len: range.len() as u32,
        }
    }

    #[inline]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }
}

/// The text as C would take it.
#[inline]
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// Argument 0 is the command's name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], spans: &'a [Span]) -> Self {
        Self { bytes, spans }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn spans(self) -> &'a [Span] {
        self.spans
    }

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// An argument that the command's arity guarantees.
    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        &self.bytes[self.spans[index].range()]
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| self.at(index))
    }

    #[inline]
    pub fn slice(self, range: Range<usize>) -> Self {
        Self {
            spans: &self.spans[range],
            ..self
        }
    }

    /// The arguments from `index` on, which may be none.
    #[inline]
    pub fn tail(self, index: usize) -> Self {
        self.slice(index.min(self.len())..self.len())
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans.iter().map(move |span| &self.bytes[span.range()])
    }
}

/// A request that has been put together here.
#[derive(Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    pub fn of<'a>(args: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self::default().and(args)
    }

    pub fn and<'a>(mut self, args: impl IntoIterator<Item = &'a [u8]>) -> Self {
        for arg in args {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(arg);
            self.spans.push(Span::new(start..self.bytes.len()));
        }
        self
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }
}
