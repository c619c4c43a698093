//! The request scanner. It resumes where it stopped, never recurses, and allocates only for
//! arguments that have arrived.

use super::{Args, Span, parse_int, split_words};

/// The longest inline command, and the longest line that may announce a length.
const MAX_LINE_BYTES: usize = 64 * 1024;
const MAX_ARGS: i64 = 8 * 1024 * 1024;
const MAX_ARGS_BEFORE_LOGIN: i64 = 10;
const MAX_BULK_BYTES_BEFORE_LOGIN: i64 = 16 * 1024;
const KEPT_SPANS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_bulk_bytes: usize,
    pub is_logged_in: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    LongInline,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    LongCountLine,
    #[error("too big bulk count string")]
    LongLengthLine,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("invalid bulk length")]
    BadLength,
    #[error("unauthenticated multibulk length")]
    CountBeforeLogin,
    #[error("unauthenticated bulk length")]
    LengthBeforeLogin,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
}

impl ProtocolError {
    pub fn message(&self) -> Vec<u8> {
        // Each character stands for one byte, which may be the client's and not ASCII.
        format!("ERR Protocol error: {self}")
            .chars()
            .map(|character| character as u8)
            .collect()
    }
}

#[derive(Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// How much of the unfinished request has been scanned.
    scanned: usize,
    args_left: usize,
}

/// The number on the line that starts at `at`, if it is one, and where the next line starts.
#[inline(always)]
fn number_line(input: &[u8], at: usize) -> Option<(Option<i64>, usize)> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match input[at..] {
        [_, ones @ b'0'..=b'9', b'\r', _, _, ..] => Some((Some(digit(ones)), at + 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            Some((Some(digit(tens) * 10 + digit(ones)), at + 5))
        }
        _ => any_number_line(input, at),
    }
}

#[cold]
fn any_number_line(input: &[u8], at: usize) -> Option<(Option<i64>, usize)> {
    let end = at + memchr::memchr(b'\r', &input[at..])?;
    (end + 1 < input.len()).then(|| (input.get(at + 1..end).and_then(parse_int), end + 2))
}

fn incomplete(line: &[u8], too_long: ProtocolError) -> Result<Option<usize>, ProtocolError> {
    if line.len() > MAX_LINE_BYTES {
        Err(too_long)
    } else {
        Ok(None)
    }
}

impl Parser {
    /// Scans the request at the start of `input`. Once it is whole, returns its length, and
    /// [`Self::args`] gives its arguments, of which there may be none. Until then, call again
    /// with the same start and more bytes.
    #[inline]
    pub fn parse(
        &mut self,
        input: &mut [u8],
        limits: Limits,
    ) -> Result<Option<usize>, ProtocolError> {
        if self.args_left == 0 {
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, next)) = number_line(input, 0) else {
                return incomplete(input, ProtocolError::LongCountLine);
            };
            let count = count
                .filter(|&count| count <= MAX_ARGS)
                .ok_or(ProtocolError::BadCount)?;
            if !limits.is_logged_in && count > MAX_ARGS_BEFORE_LOGIN {
                return Err(ProtocolError::CountBeforeLogin);
            }
            (self.scanned, self.args_left) = (next, count.max(0) as usize);
        }
        while self.args_left > 0 {
            let Some((len, start)) = number_line(input, self.scanned) else {
                return incomplete(&input[self.scanned..], ProtocolError::LongLengthLine);
            };
            if input[self.scanned] != b'$' {
                return Err(ProtocolError::NotBulk(input[self.scanned]));
            }
            let len = len.filter(|len| (0..=limits.max_bulk_bytes as i64).contains(len));
            let len = len.ok_or(ProtocolError::BadLength)?;
            if !limits.is_logged_in && len > MAX_BULK_BYTES_BEFORE_LOGIN {
                return Err(ProtocolError::LengthBeforeLogin);
            }
            let end = start + len as usize;
            if input.len() < end + 2 {
                return Ok(None);
            }
            self.spans.push(Span::new(start..end));
            self.scanned = end + 2;
            self.args_left -= 1;
        }
        Ok(Some(self.scanned))
    }

    fn parse_inline(&mut self, input: &mut [u8]) -> Result<Option<usize>, ProtocolError> {
        let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) else {
            return incomplete(input, ProtocolError::LongInline);
        };
        split_words(&mut input[..end], &mut self.spans)
            .map_err(|_| ProtocolError::UnbalancedQuotes)?;
        Ok(Some(end + 1))
    }

    /// The arguments of the `request` just parsed.
    #[inline]
    pub fn args<'a>(&'a self, request: &'a [u8]) -> Args<'a> {
        Args::new(request, &self.spans)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use redis_protocol::resp2::{decode::decode, types::OwnedFrame};

    use super::*;

    const LIMITS: Limits = Limits {
        max_bulk_bytes: 1 << 20,
        is_logged_in: true,
    };
    type Parsed = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

    fn parse_in_steps(input: &[u8], step: usize) -> Parsed {
        let (mut parser, mut buffer, mut requests) = (Parser::default(), Vec::new(), Vec::new());
        for chunk in input.chunks(step) {
            buffer.extend_from_slice(chunk);
            loop {
                match parser.parse(&mut buffer, LIMITS) {
                    Ok(None) => break,
                    Ok(Some(len)) => {
                        requests.push(
                            parser
                                .args(&buffer[..len])
                                .iter()
                                .map(<[u8]>::to_vec)
                                .collect(),
                        );
                        buffer.drain(..len);
                    }
                    Err(error) => return (requests, Some(error)),
                }
            }
        }
        (requests, None)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn agrees_with_the_reference_decoder(args in vec(vec(any::<u8>(), 0..150), 1..14), step in 1..40usize) {
            let mut input = format!("*{}\r\n", args.len()).into_bytes();
            for arg in &args {
                input.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
            }
            let (mut requests, error) = parse_in_steps(&input, step);
            prop_assert_eq!((requests.len(), error), (1, None));
            let ours = OwnedFrame::Array(requests.remove(0).into_iter().map(OwnedFrame::BulkString).collect());
            prop_assert_eq!(decode(&input).unwrap(), Some((ours, input.len())));
        }

        #[test]
        fn junk_parses_alike_however_it_is_cut(input in "([*$][-0-3]{0,2}\r\n|[a\"'\\\\x4 \r\n]){0,30}", step in 1..9usize) {
            prop_assert_eq!(parse_in_steps(input.as_bytes(), step), parse_in_steps(input.as_bytes(), 1 << 20));
        }
    }

    #[test]
    fn inline_commands_are_unquoted() {
        let (requests, _) = parse_in_steps(b"SET \"a\\x41\\n\"  'it\\'s' \"\"\r\n", 3);
        assert_eq!(requests, [[&b"SET"[..], b"aA\n", b"it's", b""]]);
        assert_eq!(
            parse_in_steps(b"GET \"a\"b\r\n", 3).1,
            Some(ProtocolError::UnbalancedQuotes)
        );
    }

    #[test]
    fn nested_arrays_are_refused() {
        assert_eq!(
            parse_in_steps(&b"*1\r\n".repeat(100_000), 4096).1,
            Some(ProtocolError::NotBulk(b'*'))
        );
    }
}
