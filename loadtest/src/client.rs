//! A small blocking RESP2 client for loopback. An error reply is an `Err`, also inside EXEC.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::template::{Script, Values};

/// The longest that any one step may take before the run is given up.
pub const PATIENCE: Duration = Duration::from_secs(300);

pub fn connect(port: u16) -> Result<TcpStream> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

pub struct Client {
    stream: BufReader<TcpStream>,
    text: Vec<u8>,
}

impl Client {
    pub fn connect(port: u16) -> Result<Self> {
        Ok(Self {
            stream: BufReader::new(connect(port)?),
            text: Vec::new(),
        })
    }

    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        Ok(self.stream.get_mut().write_all(requests)?)
    }

    /// Reads `replies` replies and returns the sum of the integers in them.
    pub fn receive(&mut self, replies: usize) -> Result<i64> {
        read_replies(&mut self.stream, replies, &mut self.text)
    }

    /// Runs one command and returns the last string or number in its reply.
    pub fn call(&mut self, command: &str) -> Result<String> {
        let mut request = Vec::new();
        let replies = Script::parse(command)?.write(1, &mut Values::new(0, 1), &mut request);
        self.send(&request)?;
        self.receive(replies).with_context(|| command.to_owned())?;
        Ok(String::from_utf8_lossy(&self.text).trim_end().into())
    }
}

/// Leaves the last scalar in `text`. Nothing else is kept, so that the client stays cheap.
fn read_replies(input: &mut impl BufRead, mut pending: usize, text: &mut Vec<u8>) -> Result<i64> {
    let mut sum = 0i64;
    while pending > 0 {
        pending -= 1;
        let mut kind = [0];
        input
            .read_exact(&mut kind)
            .context("no reply from the server")?;
        text.clear();
        input.read_until(b'\n', text)?;
        let number = || anyhow::Ok(str::from_utf8(text)?.trim_end().parse::<i64>()?);
        match kind[0] {
            b'+' => {}
            b':' => sum = sum.saturating_add(number()?),
            b'*' => pending = pending.saturating_add(usize::try_from(number()?).unwrap_or(0)),
            b'$' => {
                let length = u64::try_from(number()?).map_or(0, |length| length + 2);
                text.clear();
                let read = input.take(length).read_to_end(text)?;
                ensure!(read as u64 == length, "the reply was cut short");
            }
            b'-' => bail!("error reply: {}", String::from_utf8_lossy(text).trim_end()),
            other => bail!("a reply starts with {:?}", char::from(other)),
        }
    }
    Ok(sum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_replies_are_read_to_their_end_and_no_further() {
        let mut input = &b":2\r\n*3\r\n:3\r\n$-1\r\n*1\r\n$4\r\n-\r\na\r\n+NEXT\r\n"[..];
        let mut text = Vec::new();
        assert_eq!(read_replies(&mut input, 2, &mut text).unwrap(), 5);
        assert_eq!((&text[..], input), (&b"-\r\na\r\n"[..], &b"+NEXT\r\n"[..]));
    }

    #[test]
    fn errors_and_broken_replies_stop_the_run() {
        for reply in [
            "*2\r\n:1\r\n-ERR no\r\n",
            "$5\r\nab",
            "*2\r\n:1\r\n",
            "?\r\n",
        ] {
            assert!(
                read_replies(&mut reply.as_bytes(), 1, &mut Vec::new()).is_err(),
                "{reply}"
            );
        }
    }
}
