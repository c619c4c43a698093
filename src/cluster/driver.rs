//! Runs the bus on a real clock, disk and network.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use super::bus::{Bus, Output, Progress, TICK_MS};
use super::describe::Summary;
use super::layout::Layout;
use super::node::{Host, LinkId, NodeFlags};
use super::sockets::{Event, Sockets};
use super::steward::Chore;
use super::store::Store;
use super::{Cluster, Order, Premises, own_endpoint, wire};
use crate::command::{Message, MessageKind};
use crate::config::{Address, Config};
use crate::keyspace::UnixMs;
use crate::replication::{LinkState, Stream};

/// So many events share one write of the table.
const EVENTS_PER_ROUND: usize = 256;
/// How long a promotion may keep the bus waiting for the data to take writes.
const PROMOTION_WAIT: Duration = Duration::from_millis(200);

pub struct Driver {
    pub(super) bus: Bus,
    pub(super) store: Store,
    pub(super) sockets: Sockets,
    pub(super) cluster: Arc<Cluster>,
    premises: Arc<dyn Premises>,
    config: Arc<Config>,
    /// The primary that the steward has been told of.
    primary: Option<Address>,
    /// The bus's clock starts at the time of day, but never jumps.
    origin: (Instant, UnixMs),
    /// Replies that wait until their changes are in force.
    pub(super) answers: Vec<Box<dyn FnOnce() + Send>>,
    events: mpsc::Receiver<Event>,
}

pub(super) fn primary_address(bus: &Bus, config: &Config) -> Option<Address> {
    let endpoint = Some(bus.table.home())
        .filter(|home| !home.is(NodeFlags::MYSELF))?
        .endpoint;
    Some(Address {
        host: endpoint.host.to_string(),
        port: endpoint.ports.choose(config.tls_replication),
    })
}

fn host_of(address: std::io::Result<SocketAddr>) -> Option<Host> {
    Host::from(&address.ok()?.ip().to_canonical().to_string()).ok()
}

impl Driver {
    pub(super) fn new(
        bus: Bus,
        store: Store,
        cluster: Arc<Cluster>,
        premises: Arc<dyn Premises>,
    ) -> Self {
        let ((events_to, events), config) = (
            mpsc::channel(EVENTS_PER_ROUND),
            cluster.keys.0.config.load_full(),
        );
        Self {
            sockets: Sockets::new(events_to, bus.settings.is_tls),
            primary: primary_address(&bus, &config),
            origin: (Instant::now(), bus.now),
            answers: Vec::new(),
            bus,
            store,
            cluster,
            premises,
            config,
            events,
        }
    }

    pub(super) async fn run(mut self, mut orders: mpsc::UnboundedReceiver<Order>) {
        let mut ticks = tokio::time::interval(Duration::from_millis(TICK_MS));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut events, mut taken) = (Vec::new(), Vec::new());
        loop {
            let is_tick = tokio::select! {
                _ = ticks.tick() => true,
                _ = self.events.recv_many(&mut events, EVENTS_PER_ROUND) => false,
                _ = orders.recv_many(&mut taken, EVENTS_PER_ROUND) => false,
            };
            self.observe();
            events.drain(..).for_each(|event| self.take(event));
            taken.drain(..).for_each(|order| order(&mut self));
            if is_tick {
                self.bus.tick();
                crate::memory::report();
            }
            self.act(is_tick).await;
        }
    }

    /// Tells the bus the time, the settings, and how far the data has come.
    fn observe(&mut self) {
        self.bus.now = self.origin.1 + self.origin.0.elapsed().as_millis() as UnixMs;
        let config = self.cluster.keys.0.config.load_full();
        if !Arc::ptr_eq(&config, &self.config) {
            self.bus.configure(&config.cluster, own_endpoint(&config));
            self.config = config;
        }
        let link =
            self.cluster.replication.link().filter(|link| {
                Some(&link.primary) == self.primary.as_ref() && !link.has_missed_writes
            });
        let heard_at = link.and_then(|link| match link.state {
            LinkState::Connected => Some(link.heard_at),
            _ => link.down_since,
        });
        self.bus.progress = Progress {
            // To the others, a replica at 0 is still loading.
            offset: self
                .cluster
                .replication
                .summary()
                .offset
                .max(heard_at.is_some().into()),
            data_age_ms: heard_at.map(|at| at.elapsed().as_millis() as UnixMs),
            ping_period_ms: self.config.repl_ping_replica_period * 1000,
        };
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Received(link, message) => self.bus.receive(link, *message),
            Event::Closed {
                link,
                was_malformed,
            } => {
                self.bus.counts.malformed_messages += u64::from(was_malformed);
                self.bus.close(link);
            }
        }
    }

    pub(super) fn accept(&mut self, socket: TcpStream) {
        let hosts = host_of(socket.peer_addr()).zip(host_of(socket.local_addr()));
        if let Some(link) = hosts.and_then(|(from, to)| self.bus.accept(from, to)) {
            let _ = socket.set_nodelay(true);
            let opening = match self.bus.settings.is_tls {
                true => self.premises.secure_inbound(socket),
                false => Box::pin(async { Ok(Box::new(socket) as Box<dyn Stream>) }),
            };
            self.sockets.open(link, opening);
        }
    }

    fn connect(&mut self, link: LinkId, host: Host, port: u16) {
        let premises = self.bus.settings.is_tls.then(|| self.premises.clone());
        let opening = async move {
            let socket = TcpStream::connect((host.as_str(), port)).await?;
            socket.set_nodelay(true)?;
            match premises {
                Some(premises) => premises.secure_outbound(socket).await,
                None => Ok(Box::new(socket) as Box<dyn Stream>),
            }
        };
        self.sockets.open(link, Box::pin(opening));
    }

    /// The disk comes first, then this server, and then the other nodes.
    async fn act(&mut self, is_tick: bool) {
        let has_changed = self.bus.settle();
        if has_changed || (is_tick && self.store.is_behind) {
            self.store.update(&self.bus.table);
        }
        let may_speak = self.store.has_epochs_of(&self.bus.table);
        if has_changed {
            self.put_in_force().await;
        }
        if has_changed || is_tick {
            *self.cluster.summary.lock() = Summary::of(&self.bus);
        }
        while !self.bus.outputs.is_empty() {
            std::mem::take(&mut self.bus.outputs)
                .into_iter()
                .for_each(|output| self.perform(output, may_speak));
        }
        self.answers.drain(..).for_each(|answer| answer());
    }

    async fn put_in_force(&mut self) {
        let primary = primary_address(&self.bus, &self.config);
        let is_new = std::mem::replace(&mut self.primary, primary.clone()) != primary;
        // A node takes writes before it draws them, and sends them away before it refuses them.
        if is_new && primary.is_none() {
            self.cluster.assign(Chore::Follow(None));
            let _ = tokio::time::timeout(PROMOTION_WAIT, self.cluster.await_role()).await;
        }
        let layout = Layout::of(&self.bus);
        if layout != **self.cluster.layout.load() {
            self.cluster.layout.store(Arc::new(layout));
            self.cluster.keys.0.announce_rules();
            self.premises.note_new_layout();
        }
        if is_new && primary.is_some() {
            self.cluster.assign(Chore::Follow(primary));
        }
    }

    fn perform(&mut self, output: Output, may_speak: bool) {
        match output {
            Output::Connect(link, host, port) => self.connect(link, host, port),
            Output::Send(links, _) if !may_speak => {
                links.into_iter().for_each(|link| self.bus.close(link))
            }
            Output::Send(links, message) => {
                let (bytes, limit) = (
                    Arc::new(wire::encode(&message, self.bus.settings.is_tls)),
                    self.bus.settings.link_sendbuf_limit,
                );
                for link in links {
                    if limit > 0 && self.sockets.queued_bytes(link) > limit {
                        tracing::warn!(
                            "Closing a link of the bus, which has passed cluster-link-sendbuf-limit"
                        );
                        self.bus.counts.overflowed_links += 1;
                        self.sockets.close(link);
                        self.bus.close(link);
                    }
                    self.sockets.send(link, &bytes);
                }
            }
            Output::Close(link) => self.sockets.close(link),
            Output::Deliver {
                is_sharded,
                channel,
                payload,
            } => {
                let kind = if is_sharded {
                    MessageKind::ShardedElsewhere
                } else {
                    MessageKind::Local
                };
                self.cluster.keys.0.publish([Message {
                    kind,
                    channel,
                    payload,
                }]);
            }
            Output::PauseWrites(ms) => self
                .cluster
                .assign(Chore::PauseWrites(Duration::from_millis(ms))),
            Output::ResumeWrites => self.cluster.assign(Chore::ResumeWrites),
            Output::DropKeys(slots) => self.cluster.assign(Chore::DropKeys(slots)),
            Output::Follow => self.cluster.assign(Chore::Follow(self.primary.clone())),
        }
    }
}
