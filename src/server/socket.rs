//! A TCP or Unix socket for tokio.
//!
//! Tokio's own streams own their descriptor. This one shares it, so that other threads can close
//! a client or see that it has hung up.

use std::io::{self, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// With no descriptor to accept into, the listener stays readable; this keeps it from spinning.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Registers a socket with this thread's runtime.
#[allow(unsafe_code)]
pub fn register(socket: Arc<socket2::Socket>) -> io::Result<AsyncFd<Arc<socket2::Socket>>> {
    // SAFETY: the `AsyncFd` holds a reference to the socket, which owns its one descriptor and
    // closes it only when the last reference is dropped.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

pub struct Socket(AsyncFd<Arc<socket2::Socket>>);

impl Socket {
    /// It is to be used on this thread.
    pub fn new(socket: Arc<socket2::Socket>) -> io::Result<Self> {
        register(socket).map(Self)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.0.poll_read_ready(context))?;
            let space = buffer.initialize_unfilled();
            if let Ok(read) = readiness.try_io(|socket| (&**socket.get_ref()).read(space)) {
                let read = read?;
                // A short read has emptied the socket; asking again would cost a system call.
                if (1..space.len()).contains(&read) {
                    readiness.clear_ready();
                }
                buffer.advance(read);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.0.poll_write_ready(context))?;
            if let Ok(written) = readiness.try_io(|socket| socket.get_ref().send(bytes)) {
                return Poll::Ready(written);
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.get_ref().shutdown(std::net::Shutdown::Write))
    }
}
