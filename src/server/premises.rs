//! The server as its node of the cluster sees it.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;

use super::clients::Client;
use super::pause::{Paused, Pauser};
use super::{Server, tls};
use crate::cluster::Premises;
use crate::command::Interest;
use crate::engine::{Frames, Subscriber};
use crate::keyspace::slot_of;
use crate::replication::{Handshake, Stream};
use crate::resp::{Protocol, Reply};

impl Premises for Server {
    fn pause_writes(
        self: Arc<Self>,
        duration: Duration,
    ) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(async move {
            self.pause_clients(Pauser::Failover, Paused::Writes, duration)
                .await
        })
    }

    fn resume_writes(&self) {
        self.lift_pause(Pauser::Failover, None);
    }

    fn note_new_layout(&self) {
        if self.engine.channels.name_count(Interest::ShardChannel) > 0 {
            self.clients
                .all()
                .iter()
                .for_each(|client| self.leave_foreign_channels(client));
        }
    }

    fn secure_inbound(&self, socket: TcpStream) -> Handshake {
        let acceptor = tls::bus_acceptor(&self.engine.config.load());
        Box::pin(async move {
            Ok(
                Box::new(acceptor.map_err(io::Error::other)?.accept(socket).await?)
                    as Box<dyn Stream>,
            )
        })
    }

    fn secure_outbound(&self, socket: TcpStream) -> Handshake {
        tls::secure(&self.engine.config.load(), socket)
    }
}

impl Server {
    /// Ends the client's subscriptions to the channels of slots that have left, and tells it so.
    pub(super) fn leave_foreign_channels(&self, client: &Client) {
        let Some(layout) = self
            .cluster
            .as_ref()
            .filter(|_| client.is_subscriber())
            .map(|cluster| cluster.layout.load())
        else {
            return;
        };
        let foreign = Vec::from_iter(
            client
                .subscriptions
                .lock()
                .of(Interest::ShardChannel)
                .iter()
                .filter(|name| !layout.holds(slot_of(name)))
                .cloned(),
        );
        for name in foreign
            .iter()
            .filter(|name| self.unsubscribe(client, Interest::ShardChannel, name))
        {
            let mut reply = Reply::new(Protocol::Resp2);
            client.subscriptions.lock().confirm(
                Interest::ShardChannel,
                "unsubscribe",
                Some(name),
                &mut reply,
            );
            client.receive(
                &Frames::of_one(std::mem::take(reply.buffer())),
                self.engine.config.load().client_output_buffer_limit.pubsub,
            );
        }
    }
}
