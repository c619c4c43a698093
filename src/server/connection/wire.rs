//! A connection's bytes in both directions, and the backpressure between them.
//!
//! Many clients write a whole pipeline before they read a reply. So while its commands wait, for
//! room or in a blocking pop, the wire reads ahead, as far as `client-query-buffer-limit`. A client
//! that stays past that and takes no reply would wait for ever, and is closed.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Sleep;

use super::spares::{self, Spares};
use crate::config::Config;
use crate::replication::Stream;
use crate::resp::{Protocol, Reply};
use crate::server::mailbox::Mailbox;

/// No more commands run while this much waits to be sent.
const OUTPUT_PAUSE_BYTES: usize = 32 << 20;
/// How long a client that is past its limit on input may go without taking any reply.
const STALL_TIME: Duration = Duration::from_secs(2);
/// The bound on input and on output before login: above the largest request allowed then.
const BEFORE_LOGIN_BYTES: usize = 256 << 10;
/// Messages stay in the mailbox, where subscribers share them, while this much waits to be sent.
const MAIL_BYTES: usize = 64 << 10;
/// A client that takes a huge reply as fast as it is sent must not keep the thread.
const SENT_BYTES_PER_TURN: usize = 1 << 20;
const MIN_READ_BYTES: usize = 1 << 10;
const MAX_READ_BYTES: usize = 64 << 10;
/// A buffer that has grown past this is given back once it is empty, .
const KEPT_INPUT_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    /// There is input that the parser has not seen, or the client has finished sending.
    Input,
    /// There is room for more replies.
    Room,
    /// The client has finished sending.
    HangUp,
    /// Every reply has been sent. Input is dropped meanwhile.
    Drained,
}

#[derive(Clone, Copy, Default)]
pub struct Bounds {
    pub query_bytes: usize,
    pause_bytes: usize,
    hard_output_bytes: usize,
}

impl Bounds {
    pub fn new(config: &Config, is_logged_in: bool, is_subscriber: bool) -> Self {
        // Publishers and the housekeeping hold a subscriber to its limit, as it need never speak.
        let limit = if is_subscriber {
            Default::default()
        } else {
            config.client_output_buffer_limit.normal
        };
        let cap = if is_logged_in {
            usize::MAX
        } else {
            BEFORE_LOGIN_BYTES
        };
        Self {
            query_bytes: config.client_query_buffer_limit.min(cap),
            // A client must be able to reach a limit that is set, or it would never be closed.
            pause_bytes: OUTPUT_PAUSE_BYTES
                .max(limit.hard.max(limit.soft).saturating_add(1))
                .min(cap),
            hard_output_bytes: limit.max_bytes(),
        }
    }
}

/// The error that closes a client, with a line in the log.
pub fn past_limit(setting: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::QuotaExceeded,
        format!("it has passed {setting}"),
    )
}

/// The bytes that wait in each direction.
pub struct Waiting {
    pub input_bytes: usize,
    pub unsent_bytes: usize,
    /// The room in its buffers, used or not.
    pub buffer_bytes: usize,
    /// What has left since it was last counted.
    pub sent_bytes: u64,
}

type Report = Box<dyn Fn(Waiting) + Send>;

pub struct Wire {
    pub stream: Box<dyn Stream>,
    pub input: BytesMut,
    pub output: Reply,
    pub bounds: Bounds,
    /// Its messages go out between whole replies, until the connection is closing.
    pub mailbox: Option<Arc<Mailbox>>,
    /// Set by every read, whatever it was waiting for, and cleared by whoever parses.
    pub has_unseen_input: bool,
    has_hung_up: bool,
    /// Bytes moved since they were last counted.
    pub received: u64,
    pub sent: u64,
    /// Whether the output has passed its limit.
    pub has_overflowed: bool,
    output_at: usize,
    needs_flush: bool,
    /// Grows with the client's pipelines, so that ten thousand quiet clients stay cheap.
    read_bytes: usize,
    is_input_large: bool,
    was_output_large: bool,
    /// Runs while the input is past its limit and nothing moves.
    stall: Option<Pin<Box<Sleep>>>,
    /// Tells others when what waits has changed.
    report: Report,
    /// The unsent bytes, and the room in the buffers.
    reported_output: (usize, usize),
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, mailbox: Arc<Mailbox>, report: Report) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            output: Reply::new(Protocol::default()),
            bounds: Bounds::default(),
            mailbox: Some(mailbox),
            has_unseen_input: false,
            has_hung_up: false,
            received: 0,
            sent: 0,
            has_overflowed: false,
            output_at: 0,
            needs_flush: false,
            read_bytes: MIN_READ_BYTES,
            is_input_large: false,
            was_output_large: false,
            stall: None,
            report,
            reported_output: (0, 0),
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.output.len() - self.output_at
    }

    /// Sends and receives until the condition holds. It is safe to cancel.
    pub async fn pump(&mut self, until: Until) -> io::Result<()> {
        poll_fn(|context| {
            self.send(context)?;
            self.send_mail(context)?;
            while !self.has_reached(until) {
                if self.has_hung_up {
                    return Poll::Pending;
                }
                match until {
                    Until::Input => ready!(self.receive(context))?,
                    Until::Room | Until::HangUp => ready!(self.read_ahead(context))?,
                    Until::Drained => {
                        self.drop_input();
                        ready!(self.receive(context))?;
                    }
                }
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Puts the messages that have come so far ahead of the next reply.
    #[inline]
    pub fn take_mail(&mut self) {
        if let Some(mailbox) = self.mailbox.as_ref().filter(|it| it.is_stirred()) {
            mailbox.move_to(&mut self.output, usize::MAX);
        }
    }

    #[inline]
    fn send_mail(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let has_room = self.unsent_bytes() < MAIL_BYTES;
        let Some(mailbox) = self.mailbox.as_ref().filter(|it| it.is_stirred()) else {
            return Ok(());
        };
        let has_more = has_room && mailbox.move_to(&mut self.output, MAIL_BYTES);
        let has_more = mailbox.watch(context.waker()) || has_more;
        self.send(context)?;
        // With some unsent, the socket wakes the task.
        if (has_more || !has_room) && self.unsent_bytes() == 0 {
            context.waker().wake_by_ref();
        }
        if self.sent > 0 {
            self.report_waiting();
        }
        Ok(())
    }

    fn has_reached(&self, until: Until) -> bool {
        match until {
            Until::Input => self.has_unseen_input || self.has_hung_up,
            Until::Room => self.unsent_bytes() < self.bounds.pause_bytes,
            Until::HangUp => self.has_hung_up,
            Until::Drained => self.unsent_bytes() == 0 && !self.needs_flush,
        }
    }

    fn read_ahead(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.input.len() <= self.bounds.query_bytes {
            ready!(self.receive(context))?;
            self.report_waiting();
            return Poll::Ready(Ok(()));
        }
        let stall = self
            .stall
            .get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIME)));
        ready!(stall.as_mut().poll(context));
        Poll::Ready(Err(past_limit("client-query-buffer-limit")))
    }

    /// The input's room is rounded, so that this seldom changes.
    fn buffer_bytes(&mut self) -> usize {
        let input_bytes = match self.is_input_large {
            true => self.input.capacity(),
            false => self.read_bytes.min(KEPT_INPUT_BYTES),
        };
        input_bytes + self.output.buffer().capacity()
    }

    fn report_waiting(&mut self) {
        let buffer_bytes = self.buffer_bytes();
        (self.report)(Waiting {
            input_bytes: self.input.len(),
            unsent_bytes: self.unsent_bytes(),
            buffer_bytes,
            sent_bytes: std::mem::take(&mut self.sent),
        });
    }

    /// Sends as much as the socket takes.
    fn send(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let end = (self.output.len()).min(self.output_at + SENT_BYTES_PER_TURN);
        while self.unsent_bytes() > 0 {
            if self.output_at == end {
                context.waker().wake_by_ref();
                break;
            }
            let bytes = &self.output.bytes()[self.output_at..end];
            match Pin::new(&mut self.stream).poll_write(context, bytes)? {
                Poll::Pending => break,
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => {
                    self.output_at += written;
                    self.sent += written as u64;
                    self.needs_flush = true;
                    self.stall = None;
                }
            }
        }
        let has_sent_its_share = self.output_at == end;
        self.needs_flush =
            self.needs_flush && Pin::new(&mut self.stream).poll_flush(context)?.is_pending();
        let unsent = self.unsent_bytes();
        if self.output_at >= unsent {
            let buffer = self.output.buffer();
            buffer.drain(..std::mem::take(&mut self.output_at));
            if unsent == 0 && buffer.capacity() > spares::KEPT_BYTES {
                self.give_back_output();
            }
        }
        let output = (unsent, self.buffer_bytes());
        if std::mem::replace(&mut self.reported_output, output) != output {
            self.report_waiting();
        }
        if !has_sent_its_share && unsent > self.bounds.hard_output_bytes {
            self.has_overflowed = true;
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(())
    }

    fn give_back_output(&mut self) {
        let buffer = std::mem::take(self.output.buffer());
        self.was_output_large = true;
        let bytes = buffer.capacity();
        spares::OUTPUTS.with(|spares| spares.give(buffer, bytes));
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
        self.has_unseen_input |= read > 0;
        self.received += read as u64;
        if read > 0
            && std::mem::take(&mut self.was_output_large)
            && self.output.buffer().capacity() == 0
        {
            *self.output.buffer() = spares::OUTPUTS.with(Spares::take).unwrap_or_default();
        }
        if read == self.read_bytes {
            self.read_bytes = (read * 4).min(MAX_READ_BYTES);
        }
        Poll::Ready(Ok(()))
    }

    /// Drops input that has been dealt with.
    pub fn consume(&mut self, bytes: usize) {
        self.input.advance(bytes);
        self.stall = None;
        if self.input.is_empty() && std::mem::take(&mut self.is_input_large) {
            self.input = BytesMut::new();
        }
    }

    fn drop_input(&mut self) {
        self.has_unseen_input = false;
        self.consume(self.input.len());
    }

    /// Whether the client has finished sending, and the parser has seen all of it.
    pub fn is_exhausted(&self) -> bool {
        self.has_hung_up && !self.has_unseen_input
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
                self.drop_input();
                self.pump(Until::Input).await?;
            }
            Ok(())
        };
        tokio::time::timeout(LINGER, finish).await.unwrap_or(Ok(()))
    }
}
