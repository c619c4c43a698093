//! Small collections, which Redis dumps as one string: intsets, listpacks, and the ziplists and
//! zipmaps that came before listpacks.

use super::error::Problem;
use super::input::append_integer;
use super::members::{Members, parse_score};

const END: u8 = 0xFF;

/// A list's header holds this in place of a count that does not fit.
const UNCOUNTED: u16 = u16::MAX;

enum Entry<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl Entry<'_> {
    fn append_to(self, out: &mut Vec<u8>) {
        match self {
            Self::Bytes(bytes) => out.extend_from_slice(bytes),
            Self::Integer(integer) => append_integer(integer, out),
        }
    }
}

#[derive(Clone, Copy)]
pub enum List {
    Listpack,
    Ziplist,
}

impl List {
    /// Every entry: a set's members, a list's elements, or a hash's fields and values in turn.
    pub fn strings(self, packed: &[u8]) -> Result<Members, Problem> {
        self.members(packed, false)
    }

    /// Members and scores alternate.
    pub fn sorted_set(self, packed: &[u8]) -> Result<Members, Problem> {
        self.members(packed, true)
    }

    fn members(self, packed: &[u8], scored: bool) -> Result<Members, Problem> {
        let malformed = || match self {
            Self::Listpack => Problem::Malformed("listpack"),
            Self::Ziplist => Problem::Malformed("ziplist"),
        };
        let entries_per_member = 1 + usize::from(scored);
        let (count, mut rest) = self.open(packed).ok_or_else(malformed)?;
        let mut members = Members::expecting(u64::from(count) / entries_per_member as u64);
        while !rest.is_empty() {
            let member = self.entry(&mut rest).ok_or_else(malformed)?;
            members.push_with(|out| member.append_to(out));
            if scored {
                members.push_score(match self.entry(&mut rest).ok_or_else(malformed)? {
                    Entry::Bytes(text) => parse_score(text)?,
                    Entry::Integer(integer) => integer as f64,
                })?;
            }
        }
        if count != UNCOUNTED && usize::from(count) != members.iter().len() * entries_per_member {
            return Err(malformed());
        }
        Ok(members)
    }

    /// The declared count of entries, and their bytes.
    fn open(self, packed: &[u8]) -> Option<(u16, &[u8])> {
        let mut rest = packed.strip_suffix(&[END])?;
        let total_bytes = u32::from_le_bytes(array(&mut rest)?);
        if let Self::Ziplist = self {
            let _last_entry_offset: [u8; 4] = array(&mut rest)?;
        }
        let count = u16::from_le_bytes(array(&mut rest)?);
        (total_bytes as usize == packed.len()).then_some((count, rest))
    }

    fn entry<'a>(self, rest: &mut &'a [u8]) -> Option<Entry<'a>> {
        match self {
            Self::Listpack => listpack_entry(rest),
            Self::Ziplist => ziplist_entry(rest),
        }
    }
}

fn listpack_entry<'a>(rest: &mut &'a [u8]) -> Option<Entry<'a>> {
    let len_before = rest.len();
    let [tag] = array(rest)?;
    let entry = match tag {
        0x00..=0x7F => Entry::Integer(tag.into()),
        0x80..=0xBF => bytes((tag & 0x3F).into(), rest)?,
        0xC0..=0xDF => {
            // Shifting up and down again extends the sign of 13 bits.
            Entry::Integer((with_next_byte(tag, rest)?.cast_signed() << 3 >> 3).into())
        }
        0xE0..=0xEF => bytes(with_next_byte(tag & 0x0F, rest)?.into(), rest)?,
        0xF0 => bytes(u32::from_le_bytes(array(rest)?), rest)?,
        0xF1 => integer(2, rest)?,
        0xF2 => integer(3, rest)?,
        0xF3 => integer(4, rest)?,
        0xF4 => integer(8, rest)?,
        _ => return None,
    };
    // The entry's length follows, 7 bits to a byte. Redis pads some lengths with a zero.
    let entry_bits = (len_before - rest.len()).ilog2() as usize + 1;
    let padding = usize::from(*rest.first()? == 0);
    rest.split_off(..entry_bits.div_ceil(7) + padding)?;
    Some(entry)
}

fn ziplist_entry<'a>(rest: &mut &'a [u8]) -> Option<Entry<'a>> {
    // The length of the entry before, in 1 byte or 5.
    match array(rest)? {
        [END] => return None,
        [0xFE] => *rest = rest.get(4..)?,
        [_] => {}
    }
    let [tag] = array(rest)?;
    match tag {
        0x00..=0x3F => bytes(tag.into(), rest),
        0x40..=0x7F => bytes(with_next_byte(tag & 0x3F, rest)?.into(), rest),
        0x80 => bytes(u32::from_be_bytes(array(rest)?), rest),
        0xFE => integer(1, rest),
        0xC0 => integer(2, rest),
        0xF0 => integer(3, rest),
        0xD0 => integer(4, rest),
        0xE0 => integer(8, rest),
        0xF1..=0xFD => Some(Entry::Integer((tag - 0xF1).into())),
        _ => None,
    }
}

pub fn intset(mut rest: &[u8]) -> Option<Members> {
    let width = u32::from_le_bytes(array(&mut rest)?);
    let count = u64::from(u32::from_le_bytes(array(&mut rest)?));
    if !matches!(width, 2 | 4 | 8) || count * u64::from(width) != rest.len() as u64 {
        return None;
    }
    let mut members = Members::expecting(count);
    while let Some(member) = integer(width as usize, &mut rest) {
        members.push_with(|out| member.append_to(out));
    }
    Some(members)
}

/// Fields and values in turn.
pub fn zipmap(packed: &[u8]) -> Option<Members> {
    let len = |rest: &mut &[u8]| match array(rest)? {
        [END] => None,
        [0xFE] => array(rest).map(u32::from_le_bytes),
        [len] => Some(len.into()),
    };
    // The first byte is a count that may have overflowed.
    let (rest, mut members) = (
        &mut packed.strip_suffix(&[END])?.get(1..)?,
        Members::default(),
    );
    while !rest.is_empty() {
        let field = bytes(len(rest)?, rest)?;
        let (value_len, [unused]) = (len(rest)?, array(rest)?);
        for entry in [field, bytes(value_len, rest)?] {
            members.push_with(|out| entry.append_to(out));
        }
        bytes(unused.into(), rest)?;
    }
    Some(members)
}

fn array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn with_next_byte(high: u8, rest: &mut &[u8]) -> Option<u16> {
    Some(u16::from_be_bytes([high, *rest.split_off_first()?]))
}

fn bytes<'a>(len: u32, rest: &mut &'a [u8]) -> Option<Entry<'a>> {
    rest.split_off(..len as usize).map(Entry::Bytes)
}

/// A signed little-endian integer of 1 to 8 bytes.
fn integer(width: usize, rest: &mut &[u8]) -> Option<Entry<'static>> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(Entry::Integer(
        i64::from_le_bytes(bytes) >> (64 - 8 * width),
    ))
}
