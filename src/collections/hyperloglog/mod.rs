//! HyperLogLog, in the bytes that Redis keeps in a string. No crate has that layout and hash.
//!
//! A header is `HYLL`, a form, three unused bytes and a count, whose top bit says that it is stale.
//! Then come the registers: as runs while they are sparse, and else six bits each.

mod estimate;
mod runs;

use std::borrow::Cow;

pub use estimate::estimate;
use runs::{Change, Runs};

pub const REGISTERS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
const HEADER_BYTES: usize = 16;
const FORM_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
/// Redis's default for `hll-sparse-max-bytes`.
const MAX_SPARSE_BYTES: usize = 3000;

pub type Registers = [u8; REGISTERS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadSketch {
    /// The string is something else.
    Foreign,
    Damaged,
}

#[derive(Clone)]
pub struct Sketch<'a>(Cow<'a, [u8]>);

impl Default for Sketch<'_> {
    fn default() -> Self {
        Self(Cow::Borrowed(b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff"))
    }
}

/// MurmurHash64A, with Redis's seed.
fn hash(element: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let stir = |word: u64| word ^ (word >> 47);
    let (words, rest) = element.as_chunks();
    let mut hash = 0xadc8_3b19 ^ (element.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        let mixed = stir(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
        hash = (hash ^ mixed).wrapping_mul(FACTOR);
    }
    if !rest.is_empty() {
        let last = rest
            .iter()
            .rfold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = (hash ^ last).wrapping_mul(FACTOR);
    }
    stir(stir(hash).wrapping_mul(FACTOR))
}

/// Three bytes hold four registers, the first in the lowest bits.
fn unpack([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 63)
}

fn pack(registers: [u8; 4]) -> [u8; 3] {
    let bits = registers
        .iter()
        .rfold(0, |bits, &register| bits << 6 | u32::from(register));
    let [low, middle, high, _] = bits.to_le_bytes();
    [low, middle, high]
}

impl<'a> Sketch<'a> {
    pub fn parse(string: &'a super::ByteString) -> Result<Self, BadSketch> {
        let mut header = [0; HEADER_BYTES];
        string.read(0, &mut header);
        match (header[FORM_AT], string.len()) {
            _ if !header.starts_with(b"HYLL") => Err(BadSketch::Foreign),
            (DENSE, DENSE_BYTES) => Ok(Self(string.whole())),
            // No run takes more than two bytes.
            (SPARSE, len @ HEADER_BYTES..) if len <= HEADER_BYTES + 2 * REGISTERS => {
                Ok(Self(string.whole()))
            }
            (SPARSE, HEADER_BYTES..) => Err(BadSketch::Damaged),
            _ => Err(BadSketch::Foreign),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_dense(&self) -> bool {
        self.0[FORM_AT] == DENSE
    }

    /// The count that Redis has left in the header, unless that is stale.
    pub fn stored_count(&self) -> Option<u64> {
        let count = *self.0[..HEADER_BYTES].last_chunk()?;
        (count[7] & STALE == 0).then_some(u64::from_le_bytes(count))
    }

    /// Raises each of `registers` to this one's.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), BadSketch> {
        let body = &self.0[HEADER_BYTES..];
        if !self.is_dense() {
            return Runs(body).merge_into(registers).ok_or(BadSketch::Damaged);
        }
        for (four, &packed) in registers
            .as_chunks_mut::<4>()
            .0
            .iter_mut()
            .zip(body.as_chunks().0)
        {
            four.iter_mut()
                .zip(unpack(packed))
                .for_each(|(most, own)| *most = own.max(*most));
        }
        Ok(())
    }

    fn store_densely(&mut self, registers: &Registers) {
        let bytes = self.0.to_mut();
        bytes.truncate(HEADER_BYTES);
        bytes[FORM_AT] = DENSE;
        bytes.extend(registers.as_chunks().0.iter().flat_map(|&four| pack(four)));
    }

    /// Returns whether the register was lower.
    fn raise(&mut self, index: usize, value: u8) -> Result<bool, BadSketch> {
        if self.is_dense() {
            let at = HEADER_BYTES + index / 4 * 3;
            let mut four = unpack([self.0[at], self.0[at + 1], self.0[at + 2]]);
            let is_lower = std::mem::replace(&mut four[index % 4], value) < value;
            if is_lower {
                self.0.to_mut()[at..at + 3].copy_from_slice(&pack(four));
            }
            return Ok(is_lower);
        }
        let room = MAX_SPARSE_BYTES.saturating_sub(self.0.len());
        match Runs(&self.0[HEADER_BYTES..])
            .plan(index, value, room)
            .ok_or(BadSketch::Damaged)?
        {
            Change::None => return Ok(false),
            Change::Split(split) => split.apply(self.0.to_mut(), HEADER_BYTES),
            Change::Outgrown => {
                let mut registers = [0; REGISTERS];
                self.merge_into(&mut registers)?;
                registers[index] = registers[index].max(value);
                self.store_densely(&registers);
            }
        }
        Ok(true)
    }

    /// Returns whether that has changed it.
    pub fn add(&mut self, element: &[u8]) -> Result<bool, BadSketch> {
        let hash = hash(element);
        let zeros = (hash >> INDEX_BITS)
            .trailing_zeros()
            .min(u64::BITS - INDEX_BITS);
        let has_changed = self.raise(hash as usize % REGISTERS, zeros as u8 + 1)?;
        if has_changed {
            self.0.to_mut()[HEADER_BYTES - 1] |= STALE;
        }
        Ok(has_changed)
    }

    /// Takes on registers that have had its own merged into them.
    pub fn raise_all(&mut self, registers: &Registers, is_dense: bool) -> Result<(), BadSketch> {
        self.0.to_mut()[HEADER_BYTES - 1] |= STALE;
        if is_dense {
            self.store_densely(registers);
            return Ok(());
        }
        let mut set = registers
            .iter()
            .enumerate()
            .filter(|&(_, &value)| value > 0);
        set.try_for_each(|(index, &value)| self.raise(index, value).map(drop))
    }
}
