//! One client's loop: parse what has arrived into a batch, run it, send the replies.

mod execute;
mod fill;
pub mod spares;
mod wire;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Server;
use super::clients::Client;
use super::session::{Flow, Session};
use super::tls::Tls;
use crate::engine::Batch;
use crate::keyspace::now_ms;
use crate::memory;
use crate::replication::Stream;
use crate::resp::Parser;
use crate::scheduler::Socket;
use wire::{Until, Wire, past_limit};

struct Connection {
    wire: Wire,
    parser: Parser,
    session: Session,
    /// Shared with jobs while they run.
    batch: Arc<Batch>,
    /// The length of a request at the head of the input that is parsed, but not yet in a batch.
    parsed_bytes: Option<usize>,
    /// Whether the replies to this batch are dropped.
    is_muted: bool,
    /// Whether the last batch took a spare's room, as the next likely will.
    was_batch_large: bool,
}

/// Why a connection's loop has returned.
enum Exit {
    Closing,
    /// The next request is to be put in the batch on another thread.
    Bulky,
}

pub async fn serve(server: Arc<Server>, client: Arc<Client>, home: usize, tls: Option<Arc<Tls>>) {
    let socket = Socket::new(client.socket.clone(), &server.scheduler, home);
    let stream: Box<dyn Stream> = match tls {
        None => Box::new(socket),
        Some(tls) => match tls.accept(socket, &client.address).await {
            Some(stream) => Box::new(stream),
            None => return server.clients.remove(client.id),
        },
    };
    let (reported, engine) = (client.clone(), server.engine.clone());
    let wire = Wire::new(
        stream,
        client.mailbox.clone(),
        Box::new(move |waiting| {
            engine.stats.lane(home).sent_bytes.add(waiting.sent_bytes);
            reported.unsent_bytes.set(waiting.unsent_bytes as u64);
            reported.buffer_bytes.set(waiting.buffer_bytes as u64);
            // A client that is taking a long reply, or sending a long pipeline, is not idle.
            let mut activity = reported.activity.lock();
            (activity.at, activity.input_bytes) = (now_ms(), waiting.input_bytes);
        }),
    );
    let session = Session::new(server, client, home);
    Box::new(Connection {
        wire,
        parser: Parser::default(),
        batch: Arc::new(Batch::new(
            session.server.engine.shards.len(),
            Some(session.gate.clone()),
        )),
        session,
        parsed_bytes: None,
        is_muted: false,
        was_batch_large: false,
    })
    .run()
    .await;
}

impl Connection {
    async fn run(mut self: Box<Self>) {
        let mut filled = None;
        let mut ended = loop {
            match self.serve(filled.take()).await {
                Ok(Exit::Bulky) => {}
                other => break other.map(drop),
            }
            let fill = move || {
                let flow = self.fill_batch(true);
                memory::report();
                (flow, self)
            };
            let Ok((flow, connection)) = tokio::task::spawn_blocking(fill).await else {
                return;
            };
            (filled, self) = (Some(flow), connection);
        };
        self.session.end_subscriptions();
        if ended.is_ok() {
            self.wire.mailbox = None;
            ended = self.wire.pump(Until::Drained).await;
        }
        self.count_traffic();
        let Self {
            mut wire,
            mut session,
            ..
        } = *self;
        if wire.has_overflowed || session.client.has_overflowed.load(Relaxed) {
            session.server.engine.stats.output_limit_closes.add(1);
            ended = Err(past_limit("client-output-buffer-limit"));
        }
        if let Err(error) = &ended
            && error.kind() == io::ErrorKind::QuotaExceeded
        {
            tracing::warn!("Closing the client {}: {error}", session.client.address);
        }
        if let Some(request) = session.sync_request.take().filter(|_| ended.is_ok()) {
            session.client.is_replica.store(true, Relaxed);
            session.client.activity.lock().is_running = true;
            return session
                .server
                .replication
                .serve(wire.stream, *request)
                .await;
        }
        drop(session);
        if ended.is_ok() {
            let _ = wire.close().await;
        }
    }

    /// Goes on from a batch that has been `filled` elsewhere, if one has. After an error, the
    /// connection is to close without its last replies.
    async fn serve(&mut self, mut filled: Option<io::Result<Option<Flow>>>) -> io::Result<Exit> {
        loop {
            let Some(flow) = filled.take().unwrap_or_else(|| self.fill_batch(false))? else {
                return Ok(Exit::Bulky);
            };
            self.run_batch().await?;
            self.session.has_room = None;
            match flow {
                _ if self.session.is_closing => {}
                Flow::Admin => self.run_admin().await?,
                Flow::Full => {
                    self.note_activity(true);
                    self.session.has_room =
                        Some(memory::make_room(&*self.session.server.engine).await);
                }
                Flow::Paused => {
                    self.note_activity(true);
                    self.sit_out_pause().await?;
                }
                Flow::More | Flow::Run | Flow::Again | Flow::Close => {}
            }
            self.note_activity(false);
            self.count_traffic();
            if flow == Flow::Close
                || self.session.is_closing
                || (flow == Flow::More && self.wire.is_exhausted())
            {
                return Ok(Exit::Closing);
            }
            let until = if flow == Flow::More {
                Until::Input
            } else {
                Until::Room
            };
            if until == Until::Room || self.wire.is_flooded() {
                // Input that never runs dry must not keep the thread from its other clients.
                self.wire.pump(Until::Room).await?;
                tokio::task::yield_now().await;
            }
            self.wire.pump(until).await?;
            if self.wire.unsent_bytes() > 0 {
                self.wire.pump(Until::Room).await?;
            }
        }
    }

    fn count_traffic(&mut self) {
        let lane = self.session.lane();
        lane.received_bytes
            .add(std::mem::take(&mut self.wire.received));
        lane.sent_bytes.add(std::mem::take(&mut self.wire.sent));
    }

    fn note_activity(&self, is_running: bool) {
        *self.session.client.activity.lock() =
            self.session.activity(self.wire.input.len(), is_running);
    }
}
