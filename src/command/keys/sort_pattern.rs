//! The patterns after SORT's BY and GET, and what they lead to.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::collections::{ByteString, Member};
use crate::command::budget::cost;
use crate::command::{Budget, Error};
use crate::keyspace::Reader;

#[derive(Clone, Copy)]
pub enum Pattern<'a> {
    /// `#`.
    Element,
    /// It has no `*`.
    Nothing,
    Key {
        before: &'a [u8],
        after: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" {
                Self::Element
            } else {
                Self::Nothing
            };
        };
        let rest = &text[star + 1..];
        let arrow = memchr::memmem::find(rest, b"->").filter(|at| at + 2 < rest.len());
        Self::Key {
            before: &text[..star],
            after: &rest[..arrow.unwrap_or(rest.len())],
            field: arrow.map(|at| &rest[at + 2..]),
        }
    }

    pub fn key(self, element: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Key { before, after, .. } => Some([before, element, after].concat()),
            Self::Element | Self::Nothing => None,
        }
    }

    /// The length of its keys, less that of the element.
    pub fn fixed_bytes(self) -> usize {
        match self {
            Self::Key { before, after, .. } => before.len() + after.len(),
            Self::Element | Self::Nothing => 0,
        }
    }

    fn find<'v>(self, reader: Reader<'v>, element: Member<'v>) -> Option<Found<'v>> {
        match self {
            Self::Element => Some(Found::Member(element)),
            Self::Nothing => None,
            Self::Key { field, .. } => {
                let value = reader.value(&self.key(&element)?)?;
                match field {
                    None => {
                        let string = value.as_string().ok()?;
                        let flat = string.as_flat().map(|bytes| Found::Member(bytes.into()));
                        Some(flat.unwrap_or(Found::LongString(string)))
                    }
                    Some(field) => value.as_hash().ok()?.get(field).map(Found::Member),
                }
            }
        }
    }

    /// Borrows what it finds, as any number of elements may lead to one long string.
    pub fn look_up<'v>(
        self,
        reader: Reader<'v>,
        element: Member<'v>,
        budget: &mut Budget,
    ) -> Result<Option<Found<'v>>, Error> {
        let found = self.find(reader, element);
        budget.spend(found.map_or(0, |found| found.size_bytes()) / cost::BYTES_PER_UNIT)?;
        Ok(found)
    }
}

#[derive(Clone, Copy)]
pub enum Found<'v> {
    Member(Member<'v>),
    LongString(&'v ByteString),
}

impl Found<'_> {
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Member(member) => member.len(),
            Self::LongString(string) => string.len(),
        }
    }

    pub fn whole(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Member(member) => Cow::Borrowed(member),
            Self::LongString(string) => string.whole(),
        }
    }
}

impl PartialEq for Found<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for Found<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(match (self, other) {
            // All long strings are cut at the same places.
            (Self::LongString(ours), Self::LongString(theirs))
                if ours.address() != theirs.address() =>
            {
                (ours.pieces(0..ours.len())).cmp(theirs.pieces(0..theirs.len()))
            }
            (Self::LongString(_), Self::LongString(_)) => Ordering::Equal,
            (Self::LongString(long), Self::Member(member)) => {
                (*long.part(0..long.len().min(member.len() + 1))).cmp(member)
            }
            (Self::Member(_), Self::LongString(_)) => other.partial_cmp(self)?.reverse(),
            (Self::Member(ours), Self::Member(theirs)) => ours.cmp(theirs),
        })
    }
}
