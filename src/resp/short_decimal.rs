//! The quick way to print the scores that people use: whole numbers, and a few decimals.
//!
//! It gives Grisu2's digits, or declines. Grisu2 takes the interval of numbers that read back as
//! the value, narrows each end by under two of its own units, and cuts digits off the upper end
//! for as long as that stays inside. Half the interval is at least 512 such units. So if a
//! multiple of `10^-places` lies within 127/128 of that half from the value, it is inside. If the
//! interval is also shorter than `10^-places`, no other multiple is, and so neither is anything
//! with fewer digits: Grisu2 must stop at just this number.

const ASCII_ZEROS: u64 = u64::from_ne_bytes([b'0'; 8]);
const HIDDEN_BIT: u64 = 1 << 52;
/// Below this a double has over 64 bits of fraction.
const SMALLEST: f64 = 1.0 / 4096.0;

/// What [`ShortDecimal::write`] may write over.
pub const ROOM_BYTES: usize = 40;

/// The digits of each number below 1,000, a byte each, the first in the lowest.
static TRIPLES: [u32; 1000] = {
    let (mut triples, mut number) = ([0; 1000], 0);
    while number < 1000 {
        triples[number as usize] = (number / 100) | (number / 10 % 10) << 8 | (number % 10) << 16;
        number += 1;
    }
    triples
};

/// Digits, a byte each, the first in the lowest.
#[derive(Clone, Copy)]
pub struct ShortDecimal {
    whole: u128,
    /// After a byte for the point.
    fraction: u64,
    whole_len: usize,
    /// With the point.
    fraction_len: usize,
    is_negative: bool,
}

/// The eight digits of a number below 10^8.
#[inline(always)]
fn spread_digits(number: u32) -> u64 {
    let triple = |number: u32| u64::from(TRIPLES[number as usize]);
    let (millions, thousands) = (number / 1_000_000, number / 1000);
    triple(millions) >> 8
        | triple(thousands - millions * 1000) << 16
        | triple(number - thousands * 1000) << 40
}

/// The digits of a number below 10^16, and how many they are.
#[inline(always)]
fn whole_digits(number: u64) -> (u128, usize) {
    let unpadded = |number: u64| {
        let digits = spread_digits(number as u32);
        let zeros = (digits | 1 << 56).trailing_zeros() as usize / 8;
        (u128::from(digits >> (8 * zeros)), 8 - zeros)
    };
    if number < 100_000_000 {
        return unpadded(number);
    }
    let (high, len) = unpadded(number / 100_000_000);
    let low = spread_digits((number % 100_000_000) as u32);
    (high | u128::from(low) << (8 * len), len + 8)
}

/// The fraction of `magnitude` times `scale`, if that is as near to a whole number as the module's
/// header requires. A power of two, whose interval is lopsided, is either exactly one or far from any.
#[inline(always)]
fn scaled_fraction(magnitude: f64, scale: u64) -> Option<u64> {
    let bits = magnitude.to_bits();
    let spare_bits = (bits >> 52) - (1075 - 64);
    let fraction = (bits & (HIDDEN_BIT - 1) | HIDDEN_BIT) << spare_bits;
    let exact = u128::from(fraction) * u128::from(scale);
    // In these units, the gap between two doubles is `scale`.
    let distance = (exact as i64).unsigned_abs() >> spare_bits;
    (distance <= scale * 127 / 256).then_some(((exact + (1 << 63)) >> 64) as u64)
}

impl ShortDecimal {
    #[inline(always)]
    pub fn new(value: f64) -> Option<Self> {
        let magnitude = value.abs();
        let whole = magnitude as i64;
        let (fraction, fraction_len) = if whole as f64 == magnitude && magnitude < 1e16 {
            (0, 0)
        } else {
            // Below 4e9 doubles are under 10^-6 apart, and below 4e12 under 10^-3.
            let millionths = match magnitude {
                SMALLEST..4e9 => scaled_fraction(magnitude, 1_000_000)?,
                4e9..4e12 => scaled_fraction(magnitude, 1_000)? * 1000,
                _ => return None,
            };
            let [high, low] = [millionths as u32 / 1000, millionths as u32 % 1000];
            let digits =
                u64::from(TRIPLES[high as usize]) << 8 | u64::from(TRIPLES[low as usize]) << 32;
            (digits, (digits | 1).ilog2() as usize / 8 + 1)
        };
        let (whole, whole_len) = whole_digits(whole as u64);
        Some(Self {
            whole,
            fraction,
            whole_len,
            fraction_len,
            is_negative: value.is_sign_negative(),
        })
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        usize::from(self.is_negative) + self.whole_len + self.fraction_len
    }

    /// Writes [`Self::len`] bytes of text, and rubbish after them.
    #[inline(always)]
    pub fn write(self, room: &mut [u8; ROOM_BYTES]) {
        let whole = self.whole | u128::from(ASCII_ZEROS) << 64 | u128::from(ASCII_ZEROS);
        let fraction = self.fraction | ASCII_ZEROS << 8 | u64::from(b'.');
        let sign = usize::from(self.is_negative);
        room[0] = b'-';
        room[sign..][..16].copy_from_slice(&whole.to_le_bytes());
        room[sign + self.whole_len..][..8].copy_from_slice(&fraction.to_le_bytes());
    }
}
