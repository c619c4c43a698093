//! A small blocking RESP2 client. An error reply is an `Err`.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::replies::Replies;
use crate::template::{Script, Values, array_header};

/// The longest that any one step may take before the run is given up.
pub const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub struct Address {
    pub socket: SocketAddr,
    pub password: Option<&'static str>,
}

impl Address {
    pub fn loopback(port: u16) -> Self {
        Self {
            socket: (Ipv4Addr::LOCALHOST, port).into(),
            password: None,
        }
    }
}

pub struct Client(Replies<TcpStream>);

impl Client {
    pub fn connect(address: Address) -> Result<Self> {
        let stream = TcpStream::connect(address.socket)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut client = Self(Replies::new(stream));
        if let Some(password) = address.password {
            client.call_verbatim(&["AUTH", password])?;
        }
        Ok(client)
    }

    /// Runs one command whose arguments are not templates.
    pub fn call_verbatim(&mut self, arguments: &[&str]) -> Result<()> {
        let mut request = array_header(arguments.len() as u64);
        for argument in arguments {
            request += &format!("${}\r\n{argument}\r\n", argument.len());
        }
        self.send(request.as_bytes())?;
        self.receive(1).map(drop)
    }

    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        Ok(self.0.input.write_all(requests)?)
    }

    /// Reads `replies` replies and returns the sum of the integers in them.
    pub fn receive(&mut self, replies: usize) -> Result<i64> {
        self.0.read(replies, |_| {})
    }

    /// Shows `visit` each string and number in the replies. A nil is empty.
    pub fn receive_with(&mut self, replies: usize, visit: impl FnMut(&[u8])) -> Result<i64> {
        self.0.read(replies, visit)
    }

    pub fn received_bytes(&self) -> u64 {
        self.0.received_bytes
    }

    /// Sends a script once, and returns how many replies are to come.
    pub fn begin(&mut self, script: &str) -> Result<usize> {
        let mut request = Vec::new();
        let replies = Script::parse(script)?.write(1, &mut Values::new(0, 1), &mut request);
        self.send(&request)?;
        Ok(replies)
    }

    /// Runs a script once, and shows `visit` each string and number in the replies.
    pub fn call_with(&mut self, script: &str, visit: impl FnMut(&[u8])) -> Result<i64> {
        let replies = self.begin(script)?;
        self.0
            .read(replies, visit)
            .with_context(|| script.to_owned())
    }

    /// Runs a script once, and returns the last string or number in the replies.
    pub fn call(&mut self, script: &str) -> Result<String> {
        let mut last = Vec::new();
        self.call_with(script, |text| text.clone_into(&mut last))?;
        Ok(String::from_utf8_lossy(&last).into())
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.input.as_fd()
    }
}
