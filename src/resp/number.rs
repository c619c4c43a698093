//! Numbers as Redis reads and prints them.

use std::io::Write;

use super::grisu::{self, Decimal};

/// A decimal integer in its one canonical spelling: no `+`, spaces or leading zeros.
#[inline]
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (is_negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if matches!(digits, [] | [b'0', ..]) {
        return None;
    }
    let magnitude = parse_digits(digits)?;
    if is_negative {
        0i64.checked_sub_unsigned(magnitude)
    } else {
        magnitude.try_into().ok()
    }
}

#[inline]
fn parse_digits(digits: &[u8]) -> Option<u64> {
    if digits.len() > 19 {
        return None;
    }
    let (words, rest) = digits.as_chunks();
    let value = words.iter().try_fold(0, |value, word| {
        Some(value * 100_000_000 + eight_digits(u64::from_le_bytes(*word))?)
    })?;
    rest.iter().try_fold(value, |value, digit| {
        let digit = digit.wrapping_sub(b'0');
        (digit < 10).then(|| value * 10 + u64::from(digit))
    })
}

/// Eight ASCII digits, the first in the lowest byte, joined into pairs, fours and the whole.
#[inline]
fn eight_digits(word: u64) -> Option<u64> {
    const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
    let digits = word ^ (EACH_BYTE * 0x30);
    if (digits | digits.wrapping_add(EACH_BYTE * 6)) & (EACH_BYTE * 0xf0) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours.wrapping_mul(10_000) + (fours >> 32)) & 0xffff_ffff)
}

/// A score: what C's `strtod` reads, but for NaN, spaces, and values that a double cannot hold.
#[inline]
pub fn parse_float(text: &[u8]) -> Option<f64> {
    let value = parse_any_float(text)?;
    if value == 0.0 || value.is_infinite() {
        let is_hex = text.iter().any(|byte| matches!(byte, b'x' | b'X'));
        let exponent_mark = if is_hex { b'p' } else { b'e' };
        let mut mantissa = text
            .iter()
            .take_while(|byte| byte.to_ascii_lowercase() != exponent_mark);
        let is_out_of_range = mantissa.any(|&byte| {
            byte != b'0' && byte.is_ascii_hexdigit() && (is_hex || byte.is_ascii_digit())
        });
        return (!is_out_of_range).then_some(value);
    }
    Some(value)
}

/// A bound of a score range, which may also be empty, start with spaces or be out of range.
#[inline]
pub fn parse_float_loosely(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        Some(0.0)
    } else {
        parse_any_float(text.trim_ascii_start())
    }
}

/// Most scores are whole, or have a few decimals. Up to 15 digits convert exactly, as does their
/// power of ten, so one division rounds as `strtod` does.
#[inline]
fn parse_short_decimal(text: &[u8]) -> Option<f64> {
    const POWERS_OF_TEN: [u32; 8] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000];
    if !(1..=15).contains(&text.len()) {
        return None;
    }
    if let Some(whole) = parse_digits(text) {
        return Some(whole as f64);
    }
    let places = text[1..].iter().rev().position(|&byte| byte == b'.')?;
    let (point, scale) = (text.len() - places - 1, *POWERS_OF_TEN.get(places)?);
    let digits =
        parse_digits(&text[..point])? * u64::from(scale) + parse_digits(&text[point + 1..])?;
    Some(digits as f64 / f64::from(scale))
}

#[inline]
fn parse_any_float(text: &[u8]) -> Option<f64> {
    if let Some(value) = parse_short_decimal(text) {
        return Some(value);
    }
    let text = str::from_utf8(text).ok()?;
    text.parse()
        .ok()
        .or_else(|| parse_hex_float(text))
        .filter(|value| !value.is_nan())
}

#[cold]
fn parse_hex_float(text: &str) -> Option<f64> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let body = unsigned
        .strip_prefix("0x")
        .or(unsigned.strip_prefix("0X"))?;
    let (digits, exponent) = body.split_once(['p', 'P']).unwrap_or((body, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut exponent = i64::from(exponent.parse::<i32>().ok()?) - 4 * fraction.len() as i64;
    let mut mantissa: u64 = 0;
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = u64::from(digit.to_digit(16)?);
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | digit;
        } else {
            // Digits past a double's precision only decide the rounding.
            mantissa |= u64::from(digit != 0);
            exponent += 4;
        }
    }
    // Two steps, since the whole power of two may be out of range where the product is not.
    let exponent = exponent.clamp(-2000, 2000) as i32;
    let value = mantissa as f64 * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2);
    Some(if text.starts_with('-') { -value } else { value })
}

/// Any float as Redis 7.2 and later print it.
pub struct FloatText {
    buffer: [u8; 32],
    len: usize,
}

impl FloatText {
    pub fn new(value: f64) -> Self {
        const LARGEST_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;
        let mut text = Self {
            buffer: [0; 32],
            len: 0,
        };
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude <= LARGEST_PLAIN_INTEGER && magnitude as i64 as f64 == magnitude {
            text.push(itoa::Buffer::new().format(magnitude as i64).as_bytes());
        } else if magnitude.is_finite() {
            text.push_decimal(&grisu::to_decimal(magnitude));
        } else {
            text.push(b"inf");
        }
        text
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    #[inline]
    fn push(&mut self, bytes: &[u8]) {
        self.buffer[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_decimal(&mut self, decimal: &Decimal) {
        const ZEROS: &[u8] = b"00000000";
        let mut buffer = itoa::Buffer::new();
        let (digits, exponent) = (buffer.format(decimal.number).as_bytes(), decimal.exponent);
        let whole_digits = digits.len() as i32 + exponent;
        let scientific_exponent = whole_digits - 1;
        if (0..8).contains(&exponent) {
            self.push(digits);
            self.push(&ZEROS[..exponent as usize]);
        } else if exponent < 0 && (exponent > -7 || scientific_exponent.abs() < 4) {
            let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push(&ZEROS[..(-whole_digits).max(0) as usize]);
            self.push(fraction);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            let mut rest = &mut self.buffer[self.len..];
            // The longest exponent takes five bytes, and there is room for more.
            let _ = write!(rest, "e{scientific_exponent:+}");
            self.len = 32 - rest.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::short_decimal::{ROOM_BYTES, ShortDecimal};

    fn print(value: f64) -> String {
        String::from_utf8(FloatText::new(value).bytes().to_vec()).unwrap()
    }

    #[test]
    fn digits_parse_as_the_standard_library_parses_them() {
        let digits = b"9876543210918273645";
        for len in 1..=digits.len() {
            for (at, byte) in (0..len).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
                let mut text = digits[..len].to_vec();
                text[at] = byte;
                let expected = str::from_utf8(&text)
                    .ok()
                    .and_then(|text| text.parse().ok());
                assert_eq!(parse_digits(&text), expected.filter(|_| byte != b'+'));
            }
        }
    }

    #[test]
    fn short_decimals_parse_as_the_standard_library_parses_them() {
        let (mut rng, mut taken) = (fastrand::Rng::with_seed(5), 0);
        for _ in 0..100_000 {
            let bytes = (0..rng.usize(..18)).map(|_| rng.choice(*b"01234567890123456789..-e"));
            let text: String = bytes.flatten().map(char::from).collect();
            if let Some(value) = parse_short_decimal(text.as_bytes()) {
                assert_eq!(Ok(value), text.parse(), "{text}");
                taken += usize::from(text.contains('.'));
            }
        }
        assert!(taken > 5000, "{taken}");
    }

    #[test]
    fn floats_print_as_redis_prints_them() {
        let recorded = [
            (1e-7, "1e-7"),
            (1e-6, "0.000001"),
            (0.000123456789, "1.23456789e-4"),
            (0.001234567890123, "0.001234567890123"),
            (12345.123456789012, "1.2345123456789011e+4"),
            (5e18, "5e+18"),
            (9223372036854775807.0, "9223372036854776000"),
            (1e23, "99999999999999990000000"),
            (1234567890123456e8, "1.234567890123456e+23"),
            (5e-324, "5e-324"),
            (-0.0, "-0"),
            (f64::NEG_INFINITY, "-inf"),
        ];
        for (value, text) in recorded {
            assert_eq!(print(value), text);
        }
    }

    #[test]
    fn printed_floats_read_back_exactly() {
        let mut rng = fastrand::Rng::with_seed(3);
        for value in (0..50_000)
            .map(|_| f64::from_bits(rng.u64(..)))
            .filter(|value| !value.is_nan())
        {
            assert_eq!(parse_float(print(value).as_bytes()), Some(value));
        }
    }

    /// Whether the quick printer took the value.
    fn check_short_decimal(value: f64) -> bool {
        let short = ShortDecimal::new(value).inspect(|short| {
            let mut room = [0; ROOM_BYTES];
            short.write(&mut room);
            assert_eq!(str::from_utf8(&room[..short.len()]), Ok(&*print(value)));
        });
        short.is_some()
    }

    #[test]
    fn short_decimals_have_the_digits_of_the_general_printer() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..300_000 {
            let (digits, places) = (rng.u32(1..=17), rng.i32(0..=8));
            let value = rng.u64(..10u64.pow(digits)) as f64 / 10f64.powi(places);
            let is_taken = check_short_decimal(value);
            assert!(is_taken || places > 3 || value >= 4e12, "{value}");
            for other in [-value, value.next_up(), value.next_down()] {
                check_short_decimal(other);
            }
        }
        let powers_of_two = (-1074..1024).map(|power| 2f64.powi(power));
        for edge in powers_of_two.chain([0.0, 1e-6, 0.999999, 1e8, 4e9, 4e12, 1e16, f64::INFINITY])
        {
            for value in [edge, -edge, edge.next_up(), edge.next_down()] {
                check_short_decimal(value);
            }
        }
    }

    #[test]
    fn scores_read_as_strtod_reads_them() {
        for (text, value) in [
            ("0x1.8p1", 3.0),
            ("-0x10", -16.0),
            ("1e-310", 1e-310),
            ("0e9", 0.0),
            ("INFINITY", f64::INFINITY),
        ] {
            assert_eq!(parse_float(text.as_bytes()), Some(value), "{text}");
        }
        for text in [
            "", " 1", "1 ", "nan", "1e999", "1e-400", "0x", "0xfp9999", "--1", ".",
        ] {
            assert_eq!(parse_float(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn integers_have_one_spelling() {
        assert_eq!(parse_int(b"-9223372036854775808"), Some(i64::MIN));
        for text in [
            "",
            "-",
            "-0",
            "01",
            "+1",
            "1 ",
            "9223372036854775808",
            "99999999999999999999",
        ] {
            assert_eq!(parse_int(text.as_bytes()), None, "{text}");
        }
    }
}
