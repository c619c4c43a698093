//! The syntax of redis.conf: encodings, lines, comments, quotes and escapes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::words::MB;

const MAX_FILE_BYTES: usize = 16 * MB;

/// The file's text, without a byte-order mark. Comments may be in any code page.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 16mb"));
    }
    let text = match bytes.as_slice() {
        [0xEF, 0xBB, 0xBF, text @ ..] => Some(text.to_vec()),
        [0xFF, 0xFE, text @ ..] => decode_utf16(text, u16::from_le_bytes),
        [0xFE, 0xFF, text @ ..] => decode_utf16(text, u16::from_be_bytes),
        _ => Some(bytes),
    };
    text.filter(|text| !text.contains(&0))
        .ok_or_else(|| io::Error::other("it is not UTF-8 text"))
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (pairs, []) = bytes.as_chunks() else {
        return None;
    };
    let units: Vec<u16> = pairs.iter().copied().map(to_unit).collect();
    String::from_utf16(&units).ok().map(String::into_bytes)
}

/// The lines that are neither blank nor comments, each with its number.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    // A lone CR ends a line too: otherwise one comment would hide the rest of such a file.
    let lines = text
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .flat_map(|line| line.split(|&byte| byte == b'\r'))
        .map(<[u8]>::trim_ascii);
    (1..)
        .zip(lines)
        .filter(|(_, line)| !matches!(line, [] | [b'#', ..]))
}

pub fn split_line(mut rest: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    // A password saved in a legacy code page would never match the one that clients send.
    if str::from_utf8(rest).is_err() {
        return Err(r#"not UTF-8; save the file as UTF-8, or write bytes as "\xHH""#);
    }
    let mut words = Vec::new();
    loop {
        rest = rest.trim_ascii_start();
        if rest.is_empty() {
            return Ok(words);
        }
        let plain_len = rest
            .iter()
            .take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte))
            .count();
        let mut word = rest[..plain_len].to_vec();
        rest = &rest[plain_len..];
        if let [quote @ (b'"' | b'\''), inside @ ..] = rest {
            rest = unquote(*quote, inside, &mut word).ok_or("a quote is never closed")?;
            if rest.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
                return Err("a closing quote must be followed by a space");
            }
        }
        words.push(word);
    }
}

/// Appends the text up to the closing `quote` to `word`, and returns what follows the quote.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let byte;
        (byte, rest) = match (quote, rest) {
            (_, []) => return None,
            (_, [first, tail @ ..]) if *first == quote => return Some(tail),
            (b'"', [b'\\', b'x', high, low, tail @ ..])
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex(high)? << 4 | hex(low)?, tail)
            }
            (b'"', [b'\\', escaped, tail @ ..]) => (unescape(*escaped), tail),
            (b'\'', [b'\\', b'\'', tail @ ..]) => (b'\'', tail),
            (_, [first, tail @ ..]) => (*first, tail),
        };
        word.push(byte);
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
