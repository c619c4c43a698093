//! A member on its way into a leaf.

use triomphe::ThinArc;

/// A large sorted set holds each member in two trees. Past this length, one shared allocation
/// takes less memory than two copies.
pub const MAX_INLINE_BYTES: usize = 48;

pub type Shared = ThinArc<(), u8>;

#[derive(Clone)]
pub enum Member<'a> {
    Inline(&'a [u8]),
    Shared(Shared),
}

impl<'a> Member<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        if bytes.len() <= MAX_INLINE_BYTES {
            Self::Inline(bytes)
        } else {
            Self::Shared(ThinArc::from_header_and_slice((), bytes))
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Shared(shared) => &shared.slice,
        }
    }
}
