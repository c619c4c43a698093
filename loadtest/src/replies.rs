//! Walks RESP2 replies in place, so that a long reply costs the client less than the server.

use std::io::Read;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

/// A buffer that reads fill grows from the first to the second, so idle clients stay small.
const FIRST_BUFFER_BYTES: usize = 4 * 1024;
const BUFFER_BYTES: usize = 64 * 1024;

pub struct Replies<R> {
    pub input: R,
    pub received_bytes: u64,
    buffer: Vec<u8>,
    unread: Range<usize>,
}

impl<R: Read> Replies<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            received_bytes: 0,
            buffer: vec![0; FIRST_BUFFER_BYTES],
            unread: 0..0,
        }
    }

    /// Shows `visit` each string and number in the next `pending` replies, and returns the
    /// sum of the integers. An error reply is an `Err`, also inside EXEC.
    pub fn read(&mut self, mut pending: usize, mut visit: impl FnMut(&[u8])) -> Result<i64> {
        let mut sum = 0i64;
        while pending > 0 {
            pending -= 1;
            match self.line()? {
                [b'+', text @ ..] => visit(text),
                [b':', digits @ ..] => {
                    sum = sum.saturating_add(number(digits)?);
                    visit(digits);
                }
                [b'*', digits @ ..] => {
                    pending = pending.saturating_add(number(digits)?.try_into().unwrap_or(0));
                }
                [b'$', digits @ ..] => match number(digits)?.try_into() {
                    Ok(length) => visit(self.take(length)?),
                    Err(_) => visit(b""),
                },
                [b'-', text @ ..] => bail!("error reply: {}", text.escape_ascii()),
                other => bail!("not a reply: {}", other.escape_ascii()),
            }
        }
        Ok(sum)
    }

    fn line(&mut self) -> Result<&[u8]> {
        loop {
            let unread = &self.buffer[self.unread.clone()];
            match unread.iter().position(|byte| *byte == b'\r') {
                Some(length) => return self.take(length),
                None => self.refill()?,
            }
        }
    }

    /// The next `length` bytes, which a line ending follows.
    #[inline]
    fn take(&mut self, length: usize) -> Result<&[u8]> {
        while self.unread.len() < length + 2 {
            self.refill()?;
        }
        let start = self.unread.start;
        self.unread.start += length + 2;
        Ok(&self.buffer[start..start + length])
    }

    fn refill(&mut self) -> Result<()> {
        let kept = self.unread.len();
        self.buffer.copy_within(self.unread.clone(), 0);
        let size = self.buffer.len();
        if kept == size || (self.unread.end == size && size < BUFFER_BYTES) {
            self.buffer.resize(size * 2, 0);
        }
        let read = self.input.read(&mut self.buffer[kept..]);
        let read = read.context("no reply from the server")?;
        ensure!(read > 0, "the server closed the connection");
        self.unread = 0..kept + read;
        self.received_bytes += read as u64;
        Ok(())
    }
}

#[inline]
fn number(text: &[u8]) -> Result<i64> {
    let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    let value = digits.iter().try_fold(0i64, |value, digit| {
        let digit = char::from(*digit).to_digit(10)?;
        value.checked_mul(10)?.checked_add(digit.into())
    });
    Ok(sign * value.context("a reply holds a bad number")?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_replies_are_read_to_their_end_wherever_the_input_is_cut() {
        let input = b":2\r\n*3\r\n:3\r\n$-1\r\n*1\r\n$4\r\n-\r\na\r\n:-9\r\n";
        for cut in 0..input.len() {
            let mut replies = Replies::new(input[..cut].chain(&input[cut..]));
            let mut seen = Vec::new();
            assert_eq!(replies.read(2, |text| seen.push(text.to_vec())).unwrap(), 5);
            assert_eq!(seen, [&b"2"[..], b"3", b"", b"-\r\na"]);
            assert_eq!(replies.read(1, |_| {}).unwrap(), -9);
        }
    }

    #[test]
    fn a_string_may_be_longer_than_the_buffer() {
        let long = "x".repeat(3 * BUFFER_BYTES);
        let (reply, mut length) = (format!("${}\r\n{long}\r\n", long.len()), 0);
        let mut replies = Replies::new(reply.as_bytes());
        replies.read(1, |text| length = text.len()).unwrap();
        assert_eq!(length, long.len());
    }

    #[test]
    fn errors_and_broken_replies_stop_the_run() {
        for reply in [
            "*2\r\n:1\r\n-ERR no\r\n",
            "$5\r\nab",
            "*2\r\n:1\r\n",
            "?\r\n",
            ":1x\r\n",
        ] {
            let read = Replies::new(reply.as_bytes()).read(1, |_| {});
            assert!(read.is_err(), "{reply}");
        }
    }
}
