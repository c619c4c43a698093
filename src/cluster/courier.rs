//! MIGRATE's connections to other servers. They block, as only workers use them.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::command::{Courier, Destination, Mishap, Receipt};
use crate::resp::{Protocol, Reply};

const MAX_KEPT: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 1024;

pub trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

/// Puts TLS over a new connection, if the settings ask for it.
pub type Wrap = Box<dyn Fn(TcpStream) -> io::Result<Box<dyn Duplex>> + Send + Sync>;

struct Line {
    to: Destination,
    stream: BufReader<Box<dyn Duplex>>,
    used_at: Instant,
}

pub struct Couriers {
    kept: Mutex<Vec<Line>>,
    wrap: Wrap,
}

impl Line {
    fn exchange(
        &mut self,
        requests: &[u8],
        count: usize,
        receipts: &mut Vec<Receipt>,
    ) -> Result<(), (Mishap, io::Error)> {
        let output = self.stream.get_mut();
        output
            .write_all(requests)
            .and_then(|()| output.flush())
            .map_err(|error| (Mishap::Writing, error))?;
        for _ in 0..count {
            let mut line = Vec::new();
            self.stream
                .by_ref()
                .take(MAX_REPLY_BYTES)
                .read_until(b'\n', &mut line)
                .map_err(|error| (Mishap::Reading, error))?;
            receipts.push(match &line[..] {
                [b'+', .., b'\n'] => Ok(()),
                [b'-', reason @ .., b'\n'] => Err(reason.trim_ascii_end().into()),
                _ => return Err((Mishap::Reading, io::ErrorKind::InvalidData.into())),
            });
        }
        Ok(())
    }
}

impl Couriers {
    pub fn new(wrap: Wrap) -> Self {
        Self {
            kept: Mutex::default(),
            wrap,
        }
    }

    pub fn close_idle(&self) {
        self.kept
            .lock()
            .retain(|line| line.used_at.elapsed() < MAX_IDLE);
    }

    fn connect(&self, to: &Destination) -> io::Result<Box<dyn Duplex>> {
        let mut addresses = (to.address.host.as_str(), to.address.port).to_socket_addrs()?;
        let socket = addresses
            .find_map(|address| TcpStream::connect_timeout(&address, to.timeout).ok())
            .ok_or(io::ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(to.timeout))?;
        socket.set_write_timeout(Some(to.timeout))?;
        (self.wrap)(socket)
    }

    /// No key is sent before the login and the database are accepted.
    fn open(&self, to: &Destination) -> Result<Line, Mishap> {
        let stream = BufReader::new(self.connect(to).map_err(|_| Mishap::Connecting)?);
        let (mut line, mut requests, mut receipts) = (
            Line {
                to: to.clone(),
                stream,
                used_at: Instant::now(),
            },
            Reply::new(Protocol::Resp2),
            Vec::new(),
        );
        if !to.login.is_empty() {
            requests.bulk_array(&[&[b"AUTH".into()], &to.login[..]].concat());
        }
        requests.bulk_array(&["SELECT", &to.db.to_string()]);
        line.exchange(
            requests.bytes(),
            1 + usize::from(!to.login.is_empty()),
            &mut receipts,
        )
        .map_err(|(mishap, _)| mishap)?;
        receipts
            .into_iter()
            .collect::<Receipt>()
            .map_err(Mishap::Refused)
            .map(|()| line)
    }
}

impl Courier for Couriers {
    fn deliver(
        &self,
        to: &Destination,
        requests: &[u8],
        count: usize,
        receipts: &mut Vec<Receipt>,
    ) -> Result<(), Mishap> {
        let mut kept = self
            .kept
            .lock()
            .extract_if(.., |line| line.to == *to)
            .next();
        loop {
            let (was_kept, before) = (kept.is_some(), receipts.len());
            let mut line = kept.take().map_or_else(|| self.open(to), Ok)?;
            match line.exchange(requests, count, receipts) {
                Ok(()) => {
                    line.used_at = Instant::now();
                    let mut all = self.kept.lock();
                    all.insert(0, line);
                    all.truncate(MAX_KEPT);
                    return Ok(());
                }
                // The other end has closed it while it was idle.
                Err((_, error))
                    if was_kept
                        && receipts.len() == before
                        && !matches!(
                            error.kind(),
                            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut
                        ) => {}
                Err((mishap, _)) => return Err(mishap),
            }
        }
    }
}
