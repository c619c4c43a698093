//! A member as a collection gives it out.

use std::fmt;
use std::ops::Deref;

pub(super) use super::shared::Shared;

/// A large sorted set holds each member in two trees. Past this length, one shared allocation
/// takes less memory than two copies.
pub(super) const MAX_INLINE_BYTES: usize = 46;

/// An allocation of its own for a member that is too long for a leaf.
#[inline]
pub(super) fn share_if_long(member: &[u8]) -> Option<Shared> {
    (member.len() > MAX_INLINE_BYTES).then(|| Shared::new(member))
}

/// A member's bytes. A leaf leaves out what its members have in common, and keeps integers as
/// numbers, so the bytes may have had to be spelled out.
#[derive(Clone, Copy)]
pub struct Member<'a>(Bytes<'a>);

#[derive(Clone, Copy)]
enum Bytes<'a> {
    Borrowed(&'a [u8]),
    Shared(&'a Shared),
    Spelled(u8, [u8; MAX_INLINE_BYTES]),
}

impl<'a> Member<'a> {
    /// The member that `spell` writes, and gives the length of.
    #[inline]
    pub(super) fn spelled(spell: impl FnOnce(&mut [u8; MAX_INLINE_BYTES]) -> usize) -> Self {
        let mut bytes = [0; MAX_INLINE_BYTES];
        Self(Bytes::Spelled(spell(&mut bytes) as u8, bytes))
    }

    #[inline]
    pub(super) fn from_shared(shared: &'a Shared) -> Self {
        Self(Bytes::Shared(shared))
    }
}

/// What a collection can be built from: plain bytes, or a member of another.
pub trait Candidate<'a>: AsRef<[u8]> {
    /// The allocation that it has to itself, if any.
    #[inline]
    fn shared(&self) -> Option<&'a Shared> {
        None
    }
}

impl<'a> Candidate<'a> for &'a [u8] {}

impl<'a> Candidate<'a> for Member<'a> {
    #[inline]
    fn shared(&self) -> Option<&'a Shared> {
        match self.0 {
            Bytes::Shared(shared) => Some(shared),
            _ => None,
        }
    }
}

impl<'a> From<&'a [u8]> for Member<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Bytes::Borrowed(bytes))
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Borrowed(bytes) => bytes,
            Bytes::Shared(shared) => shared,
            Bytes::Spelled(len, bytes) => &bytes[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Member<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Member<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Member<'_> {}

impl PartialOrd for Member<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Member<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (**self).cmp(other)
    }
}

impl std::hash::Hash for Member<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Member<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}
