//! The sockets of the bus's links. Each has a task, which reads messages and writes what is queued.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::message::Message;
use super::node::LinkId;
use super::wire;
use crate::replication::Handshake;

pub enum Event {
    Received(LinkId, Box<Message>),
    Closed { link: LinkId, was_malformed: bool },
}

struct Socket {
    queue: mpsc::UnboundedSender<Arc<Vec<u8>>>,
    queued_bytes: Arc<AtomicUsize>,
    task: AbortHandle,
}

pub struct Sockets {
    open: HashMap<LinkId, Socket>,
    events: mpsc::Sender<Event>,
    is_tls: bool,
}

/// `None` for bytes that are no message.
async fn read_message(
    input: &mut (impl AsyncRead + Unpin),
    is_tls: bool,
) -> io::Result<Option<Message>> {
    let mut prefix = [0; wire::PREFIX_BYTES];
    input.read_exact(&mut prefix).await?;
    let Some(len) = wire::length(&prefix) else {
        return Ok(None);
    };
    // It grows as the bytes come, whatever length is claimed.
    let mut bytes = Vec::with_capacity(len.min(2 * wire::HEADER_BYTES));
    bytes.extend(prefix);
    input
        .take((len - prefix.len()) as u64)
        .read_to_end(&mut bytes)
        .await?;
    if bytes.len() < len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(wire::decode(&bytes, is_tls))
}

async fn write_queue(
    output: impl AsyncWrite + Unpin,
    mut queue: mpsc::UnboundedReceiver<Arc<Vec<u8>>>,
    queued_bytes: &AtomicUsize,
) -> io::Result<()> {
    let mut output = BufWriter::with_capacity(4 * wire::HEADER_BYTES, output);
    while let Some(bytes) = queue.recv().await {
        output.write_all(&bytes).await?;
        queued_bytes.fetch_sub(bytes.len(), Relaxed);
        if queue.is_empty() {
            output.flush().await?;
        }
    }
    Ok(())
}

impl Sockets {
    pub fn new(events: mpsc::Sender<Event>, is_tls: bool) -> Self {
        Self {
            open: HashMap::new(),
            events,
            is_tls,
        }
    }

    /// What is sent before `opening` ends waits for it.
    pub fn open(&mut self, link: LinkId, opening: Handshake) {
        let ((queue, queued), queued_bytes) =
            (mpsc::unbounded_channel(), Arc::new(AtomicUsize::new(0)));
        let (events, is_tls, counted) = (self.events.clone(), self.is_tls, queued_bytes.clone());
        let task = tokio::spawn(async move {
            let serve = async {
                let (input, output) = tokio::io::split(opening.await?);
                let read = async {
                    let mut input = BufReader::new(input);
                    while let Some(message) = read_message(&mut input, is_tls).await? {
                        let _ = events.send(Event::Received(link, Box::new(message))).await;
                    }
                    io::Result::Ok(true)
                };
                tokio::select! {
                    was_malformed = read => was_malformed,
                    written = write_queue(output, queued, &counted) => written.map(|()| false),
                }
            };
            let was_malformed = serve
                .await
                .inspect_err(|error| tracing::debug!("A link of the bus has ended: {error}"))
                .unwrap_or(false);
            let _ = events
                .send(Event::Closed {
                    link,
                    was_malformed,
                })
                .await;
        });
        self.open.insert(
            link,
            Socket {
                queue,
                queued_bytes,
                task: task.abort_handle(),
            },
        );
    }

    pub fn send(&self, link: LinkId, bytes: &Arc<Vec<u8>>) {
        if let Some(socket) = self.open.get(&link) {
            socket.queued_bytes.fetch_add(bytes.len(), Relaxed);
            let _ = socket.queue.send(bytes.clone());
        }
    }

    pub fn queued_bytes(&self, link: LinkId) -> usize {
        self.open
            .get(&link)
            .map_or(0, |socket| socket.queued_bytes.load(Relaxed))
    }

    pub fn close(&mut self, link: LinkId) {
        self.open
            .remove(&link)
            .inspect(|socket| socket.task.abort());
    }
}
