//! Words with Redis's quoting, as inline commands and configuration lines have them.

use super::Span;

#[derive(Debug, thiserror::Error)]
pub enum BadQuotes {
    #[error("a quote is never closed")]
    Unclosed,
    #[error("a closing quote must be followed by a space")]
    TextAfter,
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// The byte that the escape at the start of `rest` stands for, and the escape's length.
fn unescape(quote: u8, rest: &[u8]) -> Option<(u8, usize)> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    match (quote, rest) {
        (b'\'', [b'\\', b'\'', ..]) => Some((b'\'', 2)),
        (b'"', &[b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
            Some((hex(high)? << 4 | hex(low)?, 4))
        }
        (b'"', &[b'\\', escaped, ..]) => Some((
            match escaped {
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                b'b' => 0x08,
                b'a' => 0x07,
                other => other,
            },
            2,
        )),
        _ => None,
    }
}

/// Splits `line` into words, unquoting each in place.
pub fn split_words(line: &mut [u8], words: &mut Vec<Span>) -> Result<(), BadQuotes> {
    let mut read = 0;
    loop {
        read += line[read..]
            .iter()
            .take_while(|&&byte| is_space(byte))
            .count();
        if read == line.len() {
            return Ok(());
        }
        let (start, mut write, mut quote) = (read, read, None);
        loop {
            let (byte, width) = match (quote, line.get(read).copied()) {
                (None, None | Some(b' ' | b'\n' | b'\r' | b'\t')) => break,
                (Some(_), None) => return Err(BadQuotes::Unclosed),
                (None, Some(opening @ (b'"' | b'\''))) => {
                    quote = Some(opening);
                    read += 1;
                    continue;
                }
                (Some(opening), Some(byte)) if byte == opening => {
                    read += 1;
                    if line.get(read).is_some_and(|&next| !is_space(next)) {
                        return Err(BadQuotes::TextAfter);
                    }
                    break;
                }
                (Some(opening), Some(byte)) => {
                    unescape(opening, &line[read..]).unwrap_or((byte, 1))
                }
                (None, Some(byte)) => (byte, 1),
            };
            line[write] = byte;
            write += 1;
            read += width;
        }
        words.push(Span::new(start..write));
    }
}
