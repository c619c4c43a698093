//! A connection's bytes in both directions, and the backpressure between them.
//!
//! Many clients write a whole pipeline before they read a reply. So while replies are stuck, the
//! wire reads ahead, up to a bound; past that, the client waits for the server as it would for
//! any full socket.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::config::{Config, OutputLimit};
use crate::resp::{Protocol, Reply};

/// No more commands run while this much waits to be sent.
const OUTPUT_PAUSE_BYTES: usize = 32 << 20;
const READ_AHEAD_BYTES: usize = 64 << 20;
/// Both of those before login: above the largest request allowed then.
const BEFORE_LOGIN_BYTES: usize = 256 << 10;
const MIN_READ_BYTES: usize = 1 << 10;
const MAX_READ_BYTES: usize = 64 << 10;
/// A buffer that has grown past this is given back once it is empty, for the next client to use.
const KEPT_INPUT_BYTES: usize = 8 << 10;
const KEPT_OUTPUT_BYTES: usize = 128 << 10;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    /// More has arrived, or the client has finished sending.
    Input,
    /// There is room for more replies.
    Room,
    /// The client has finished sending.
    HangUp,
    /// Every reply has been sent.
    Drained,
}

#[derive(Clone, Copy, Default)]
pub struct Bounds {
    pub query_bytes: usize,
    read_ahead_bytes: usize,
    pause_bytes: usize,
    hard_output_bytes: usize,
}

impl Bounds {
    pub fn new(config: &Config, is_logged_in: bool) -> Self {
        let OutputLimit { hard, soft, .. } = config.client_output_buffer_limit;
        let cap = if is_logged_in {
            usize::MAX
        } else {
            BEFORE_LOGIN_BYTES
        };
        let query_bytes = config.client_query_buffer_limit.min(cap);
        Self {
            query_bytes,
            read_ahead_bytes: READ_AHEAD_BYTES.min(query_bytes),
            // A client must be able to reach a limit that is set, or it would never be closed.
            pause_bytes: OUTPUT_PAUSE_BYTES
                .max(hard.max(soft).saturating_add(1))
                .min(cap),
            hard_output_bytes: if hard == 0 { usize::MAX } else { hard },
        }
    }
}

pub struct Wire {
    pub stream: Box<dyn Stream>,
    pub input: BytesMut,
    pub output: Reply,
    pub bounds: Bounds,
    pub has_hung_up: bool,
    /// Bytes moved since they were last counted.
    pub received: u64,
    pub sent: u64,
    output_at: usize,
    needs_flush: bool,
    /// Grows with the client's pipelines, so that ten thousand quiet clients stay cheap.
    read_bytes: usize,
    is_input_large: bool,
    /// Tells others how much output is stuck.
    report_output: Box<dyn Fn(usize) + Send>,
    reported_output: usize,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, report_output: Box<dyn Fn(usize) + Send>) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            output: Reply::new(Protocol::default()),
            bounds: Bounds::default(),
            has_hung_up: false,
            received: 0,
            sent: 0,
            output_at: 0,
            needs_flush: false,
            read_bytes: MIN_READ_BYTES,
            is_input_large: false,
            report_output,
            reported_output: 0,
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.output.len() - self.output_at
    }

    /// Sends and receives until the condition holds. It is safe to cancel.
    pub async fn pump(&mut self, until: Until) -> io::Result<()> {
        poll_fn(|context| {
            self.send(context)?;
            loop {
                let wants_input = match until {
                    Until::Room if self.unsent_bytes() < self.bounds.pause_bytes => {
                        return Poll::Ready(Ok(()));
                    }
                    Until::Drained if self.unsent_bytes() == 0 && !self.needs_flush => {
                        return Poll::Ready(Ok(()));
                    }
                    Until::Input | Until::HangUp if self.has_hung_up => return Poll::Ready(Ok(())),
                    Until::Input => true,
                    _ => !self.has_hung_up && self.input.len() < self.bounds.read_ahead_bytes,
                };
                if !wants_input || self.receive(context)?.is_pending() {
                    return Poll::Pending;
                }
                if until == Until::Input {
                    return Poll::Ready(Ok(()));
                }
            }
        })
        .await
    }

    /// Sends as much as the socket takes.
    fn send(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        while self.unsent_bytes() > 0 {
            match Pin::new(&mut self.stream)
                .poll_write(context, &self.output.bytes()[self.output_at..])?
            {
                Poll::Pending => break,
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => {
                    self.output_at += written;
                    self.sent += written as u64;
                    self.needs_flush = true;
                }
            }
        }
        self.needs_flush =
            self.needs_flush && Pin::new(&mut self.stream).poll_flush(context)?.is_pending();
        let unsent = self.unsent_bytes();
        if self.output_at >= unsent {
            let buffer = self.output.buffer();
            buffer.drain(..std::mem::take(&mut self.output_at));
            if unsent == 0 && buffer.capacity() > KEPT_OUTPUT_BYTES {
                *buffer = Vec::new();
            }
        }
        if std::mem::replace(&mut self.reported_output, unsent) != unsent {
            (self.report_output)(unsent);
        }
        if unsent > self.bounds.hard_output_bytes {
            return Err(io::Error::new(
                io::ErrorKind::QuotaExceeded,
                "it has passed client-output-buffer-limit",
            ));
        }
        Ok(())
    }

    fn receive(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.input.reserve(self.read_bytes);
        self.is_input_large |= self.input.capacity() > KEPT_INPUT_BYTES;
        let mut space = (&mut self.input).limit(self.read_bytes);
        let Poll::Ready(read) = pin!(self.stream.read_buf(&mut space)).poll(context) else {
            self.consume(0);
            return Poll::Pending;
        };
        let read = match read {
            // Most TLS clients just close the socket.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        self.has_hung_up = read == 0;
        self.received += read as u64;
        if read == self.read_bytes {
            self.read_bytes = (read * 4).min(MAX_READ_BYTES);
        }
        Poll::Ready(Ok(()))
    }

    /// Drops input that has been dealt with.
    pub fn consume(&mut self, bytes: usize) {
        self.input.advance(bytes);
        if self.input.is_empty() && std::mem::take(&mut self.is_input_large) {
            self.input = BytesMut::new();
        }
    }

    /// Whether the client sends faster than one read takes.
    pub fn is_flooded(&self) -> bool {
        self.read_bytes == MAX_READ_BYTES
    }

    /// Sends what is left and closes. Input that is still on its way is read and dropped for a
    /// moment, as closing over it would reset the connection and could lose the last reply.
    pub async fn close(&mut self) -> io::Result<()> {
        const LINGER: Duration = Duration::from_millis(100);
        self.pump(Until::Drained).await?;
        let finish = async {
            self.stream.shutdown().await?;
            while !self.has_hung_up {
                self.input.clear();
                self.pump(Until::Input).await?;
            }
            Ok(())
        };
        tokio::time::timeout(LINGER, finish).await.unwrap_or(Ok(()))
    }
}
