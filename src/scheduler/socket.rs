//! A TCP or Unix socket that is watched by the thread which serves its home.
//!
//! It shares its descriptor, so that other threads can close a client or see that it has hung up.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};

use mio::unix::SourceFd;
use mio::{Interest, Token};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Scheduler;

/// Input that never runs dry gives the thread's other tasks a turn after this many reads.
const READS_PER_TURN: u32 = 16;

/// What the event loop has heard of a socket.
#[derive(Default)]
pub(super) struct Readiness {
    /// How many events have said that it can be read, and written.
    readable: AtomicU32,
    writable: AtomicU32,
    /// No further event will come, though a read has left the end of the input unseen.
    is_closed: AtomicBool,
    wakers: Mutex<Wakers>,
}

#[derive(Default)]
struct Wakers {
    /// It stays, as a reader nearly always waits again.
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Readiness {
    #[inline]
    pub fn note(&self, event: &mio::event::Event) {
        let is_closed = event.is_read_closed() || event.is_error();
        if is_closed {
            self.is_closed.store(true, SeqCst);
        }
        let mut wakers = self.wakers.lock();
        if is_closed || event.is_readable() {
            self.readable.fetch_add(1, SeqCst);
            wakers.reader.iter().for_each(Waker::wake_by_ref);
        }
        if is_closed || event.is_writable() || event.is_write_closed() {
            self.writable.fetch_add(1, SeqCst);
            wakers.writer.take().into_iter().for_each(Waker::wake);
        }
    }
}

pub struct Socket {
    socket: Arc<socket2::Socket>,
    scheduler: Arc<Scheduler>,
    home: usize,
    /// The thread that watches it, and its token there.
    watcher: Option<(usize, usize)>,
    readiness: Arc<Readiness>,
    /// The counts of events as of which it is known to be empty, and full.
    empty_as_of: Option<u32>,
    full_as_of: Option<u32>,
    /// A copy of the reader's waker, which spares taking the lock.
    reader: Option<Waker>,
    reads_in_a_row: u32,
}

impl Socket {
    pub fn new(socket: Arc<socket2::Socket>, scheduler: &Arc<Scheduler>, home: usize) -> Self {
        Self {
            socket,
            scheduler: scheduler.clone(),
            home,
            watcher: None,
            readiness: Arc::default(),
            empty_as_of: None,
            full_as_of: None,
            reader: None,
            reads_in_a_row: 0,
        }
    }

    /// Call before waiting. The new watcher hears at once of whatever is ready, so no event is lost.
    #[inline]
    fn follow_home(&mut self) -> io::Result<()> {
        let thread = self.scheduler.queues.route(self.home);
        if self.watcher.is_some_and(|(watcher, _)| watcher == thread) {
            return Ok(());
        }
        self.leave_watcher();
        let event_loop = &self.scheduler.loops[thread];
        let token = event_loop.sockets.lock().insert(self.readiness.clone());
        self.watcher = Some((thread, token));
        let interest = Interest::READABLE | Interest::WRITABLE;
        (event_loop.registry).register(
            &mut SourceFd(&self.socket.as_raw_fd()),
            Token(token),
            interest,
        )
    }

    fn leave_watcher(&mut self) {
        if let Some((thread, token)) = self.watcher.take() {
            let event_loop = &self.scheduler.loops[thread];
            // It fails only if registering has.
            let _ = (event_loop.registry).deregister(&mut SourceFd(&self.socket.as_raw_fd()));
            let readiness = event_loop.sockets.lock().remove(token);
            drop(readiness);
        }
    }

    #[inline]
    fn set_reader(&mut self, waker: &Waker) {
        if !(self.reader.as_ref()).is_some_and(|known| known.will_wake(waker)) {
            self.reader = Some(waker.clone());
            let replaced = self.readiness.wakers.lock().reader.replace(waker.clone());
            drop(replaced);
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.leave_watcher();
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.set_reader(context.waker());
        loop {
            let events = self.readiness.readable.load(SeqCst);
            if self.empty_as_of == Some(events) {
                self.reads_in_a_row = 0;
                self.follow_home()?;
                return Poll::Pending;
            }
            if self.reads_in_a_row == READS_PER_TURN {
                self.reads_in_a_row = 0;
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.reads_in_a_row += 1;
            let space = buffer.initialize_unfilled();
            match (&*self.socket).read(space) {
                Ok(read) => {
                    // A short read has emptied the socket; asking again would cost a system call.
                    if (1..space.len()).contains(&read) && !self.readiness.is_closed.load(SeqCst) {
                        self.empty_as_of = Some(events);
                    }
                    buffer.advance(read);
                    return Poll::Ready(Ok(()));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.empty_as_of = Some(events)
                }
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            let events = self.readiness.writable.load(SeqCst);
            if self.full_as_of != Some(events) {
                match self.socket.send(bytes) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        self.full_as_of = Some(events)
                    }
                    written => return Poll::Ready(written),
                }
            }
            self.follow_home()?;
            let replaced = (self.readiness.wakers.lock().writer).replace(context.waker().clone());
            drop(replaced);
            if self.readiness.writable.load(SeqCst) == events {
                return Poll::Pending;
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.shutdown(std::net::Shutdown::Write))
    }
}
