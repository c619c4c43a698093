//! This server as a node of a Redis Cluster.
//!
//! The bus runs on one thread of its own. Requests never wait for it: they go by the latest [`Layout`].
//!
//! | room | job |
//! |---|---|
//! | `slots`, `node`, `table` | what a node knows |
//! | `message`, `wire`, `nodes_file` | the same as messages, as bytes and as text |
//! | `bus` | the protocol, with no I/O |
//! | `driver`, `sockets`, `store`, `steward`, `keys` | the bus on a real server |
//! | `layout` | MOVED, ASK and the other refusals |
//! | `commands`, `describe` | the CLUSTER commands |
//! | `courier` | MIGRATE's connections, which need no cluster |

mod bus;
mod commands;
mod courier;
mod describe;
mod driver;
mod keys;
mod layout;
mod message;
mod node;
mod nodes_file;
mod slots;
mod sockets;
mod steward;
mod store;
mod table;
mod wire;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};

use bus::Bus;
pub use courier::{Couriers, Duplex};
pub use describe::{Asker, Summary};
pub use layout::Layout;
pub use store::OpenError;

use crate::command::{Error, Message, MessageKind};
use crate::config::{Address, Config};
use crate::engine::Engine;
use crate::keyspace::{Partitions, now_ms};
use crate::replication::{Handshake, Replication};
use driver::Driver;
use keys::Keys;
use node::{Endpoint, Ports};
use steward::Chore;
use store::Store;

const BUS_PORT_OFFSET: u16 = 10_000;
/// Messages that are published faster than the bus takes them are dropped beyond this.
const MAX_RELAYED_BYTES: usize = 256 << 20;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// What the cluster needs of the server around it.
pub trait Premises: Send + Sync {
    /// Ends once no write is under way.
    fn pause_writes(
        self: Arc<Self>,
        duration: Duration,
    ) -> Pin<Box<dyn Future<Output = ()> + Send>>;

    fn resume_writes(&self);

    fn note_new_layout(&self);

    fn secure_inbound(&self, socket: TcpStream) -> Handshake;

    fn secure_outbound(&self, socket: TcpStream) -> Handshake;
}

type Order = Box<dyn FnOnce(&mut Driver) + Send>;

pub struct Cluster {
    pub layout: ArcSwap<Layout>,
    pub summary: Mutex<Summary>,
    keys: Keys,
    replication: Arc<Replication>,
    orders: mpsc::UnboundedSender<Order>,
    chores: mpsc::UnboundedSender<Chore>,
    relayed_bytes: AtomicUsize,
}

/// Node ids must differ even between processes that start at the same instant.
fn random_seed() -> u64 {
    RandomState::new().hash_one(0)
}

pub fn bus_port(config: &Config) -> Option<u16> {
    let port = Ports {
        tcp: config.port,
        tls: config.tls_port,
    }
    .choose(config.cluster.is_tls);
    Some(config.cluster.port)
        .filter(|&port| port != 0)
        .or(port.checked_add(BUS_PORT_OFFSET).filter(|_| port != 0))
}

fn own_endpoint(config: &Config) -> Endpoint {
    let (settings, or) = (&config.cluster, |announced, own| {
        if announced == 0 { own } else { announced }
    });
    // With TLS on the bus, Redis takes a lone announced port for the TLS port.
    let announced_tls = or(
        settings.announce_tls_port,
        if settings.is_tls {
            settings.announce_port
        } else {
            0
        },
    );
    let ports = Ports {
        tcp: or(settings.announce_port, config.port),
        tls: or(announced_tls, config.tls_port),
    };
    Endpoint {
        ports,
        bus_port: or(settings.announce_bus_port, bus_port(config).unwrap_or(0)),
        ..Endpoint::default()
    }
}

/// A node that has read its file, and waits for its data.
pub struct Dormant {
    bus: Bus,
    store: Store,
    orders: (mpsc::UnboundedSender<Order>, mpsc::UnboundedReceiver<Order>),
    chores: (mpsc::UnboundedSender<Chore>, mpsc::UnboundedReceiver<Chore>),
}

impl Dormant {
    /// Call before any key is loaded.
    pub fn open(config: &Config) -> Result<Self, OpenError> {
        if config.replicaof.is_some() {
            return Err(OpenError::Unfit("replicaof is set; use CLUSTER REPLICATE"));
        }
        bus_port(config).ok_or(OpenError::Unfit(
            "the bus needs cluster-port, or a port from 1 to 55535",
        ))?;
        crate::keyspace::table::index_slots();
        let (store, table) = Store::open(config)?;
        let mut bus = Bus::new(table, config.cluster.clone(), now_ms(), random_seed());
        bus.configure(&config.cluster, own_endpoint(config));
        tracing::info!("This is the node {}", bus.table.own_id);
        Ok(Self {
            bus,
            store,
            orders: mpsc::unbounded_channel(),
            chores: mpsc::unbounded_channel(),
        })
    }

    pub fn primary(&self, config: &Config) -> Option<Address> {
        driver::primary_address(&self.bus, config)
    }

    pub fn cluster(&self, engine: Arc<Engine>, replication: Arc<Replication>) -> Arc<Cluster> {
        Arc::new(Cluster {
            layout: ArcSwap::from_pointee(Layout::of(&self.bus)),
            summary: Mutex::default(),
            keys: Keys(engine),
            replication,
            orders: self.orders.0.clone(),
            chores: self.chores.0.clone(),
            relayed_bytes: AtomicUsize::new(0),
        })
    }

    pub fn adopt(&mut self, data: &Partitions) -> Result<(), OpenError> {
        if data
            .shards
            .iter()
            .any(|shard| shard.0[1..].iter().any(|table| table.key_count() > 0))
        {
            return Err(OpenError::Unfit(
                "there are keys in a database other than 0",
            ));
        }
        self.bus.adopt(
            &data
                .shards
                .iter()
                .flat_map(|shard| shard.database(0).filled_slots())
                .collect(),
        );
        Ok(())
    }

    /// Returns once the first layout is in force.
    pub async fn wake(
        self,
        cluster: &Arc<Cluster>,
        premises: Arc<dyn Premises>,
        listeners: Vec<std::net::TcpListener>,
    ) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        for listener in listeners {
            let _inside = runtime.enter();
            runtime.spawn(cluster.clone().accept(TcpListener::from_std(listener)?));
        }
        runtime.spawn(steward::run(
            cluster.clone(),
            premises.clone(),
            self.chores.1,
        ));
        let (driver, relay) = (
            Driver::new(self.bus, self.store, cluster.clone(), premises),
            cluster.clone(),
        );
        let _ = cluster
            .keys
            .0
            .relay
            .set(Box::new(move |message| relay.relay(message)));
        std::thread::Builder::new()
            .name("cluster".into())
            .spawn(move || runtime.block_on(driver.run(self.orders.1)))?;
        cluster.take_up_settings().await;
        Ok(())
    }
}

impl Cluster {
    fn tell(&self, order: impl FnOnce(&mut Driver) + Send + 'static) {
        let _ = self.orders.send(Box::new(order));
    }

    /// Answers once what `order` has changed is in force.
    async fn ask<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Driver) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (answer_to, answer) = oneshot::channel();
        self.tell(move |driver| {
            let result = order(driver);
            driver
                .answers
                .push(Box::new(move || _ = answer_to.send(result)));
        });
        answer
            .await
            .unwrap_or(Err(Error::Invalid("the server is stopping")))
    }

    /// Call after CONFIG SET.
    pub async fn take_up_settings(&self) {
        let _ = self.ask(|_| Ok(())).await;
    }

    fn assign(&self, chore: Chore) {
        let _ = self.chores.send(chore);
    }

    /// Waits until replication has the role that the bus has last chosen.
    async fn await_role(&self) {
        let (reached, mark) = oneshot::channel();
        self.assign(Chore::Mark(reached));
        let _ = mark.await;
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((socket, _)) => {
                    let take = |driver: &mut Driver| {
                        driver.accept(socket);
                        Ok(())
                    };
                    let _ = self.ask(take).await;
                }
                Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
            }
        }
    }

    fn relay(
        &self,
        Message {
            kind,
            channel,
            payload,
        }: &Message,
    ) {
        let bytes = wire::HEADER_BYTES + channel.len() + payload.len();
        if self.summary.lock().nodes > 1 && self.relayed_bytes.load(Relaxed) < MAX_RELAYED_BYTES {
            self.relayed_bytes.fetch_add(bytes, Relaxed);
            let (is_sharded, channel, payload) = (
                *kind == MessageKind::Sharded,
                channel.clone(),
                payload.clone(),
            );
            self.tell(move |driver| {
                driver.cluster.relayed_bytes.fetch_sub(bytes, Relaxed);
                driver.bus.publish(is_sharded, channel, payload);
            });
        }
    }
}

/// For the fuzzer: gives a node that has one peer whatever messages are in `bytes`.
pub fn feed_bus(mut bytes: &[u8]) {
    let (a, b) = ("a".repeat(node::ID_BYTES), "b".repeat(node::ID_BYTES));
    let text = format!(
        "{a} :1@2 myself,master - 0 0 1 connected 0-99\n{b} h:3@4 master - 0 0 2 connected 100-16383\nvars currentEpoch 2 lastVoteEpoch 0"
    );
    let table = nodes_file::parse(&text, false, 1 << 40).expect("the text is sound");
    let mut bus = Bus::new(table, Config::default().cluster, 1 << 40, 0);
    bus.tick();
    while let Some(frame) = bytes
        .first_chunk()
        .and_then(wire::length)
        .and_then(|len| bytes.split_off(..len))
        && let Some(message) = wire::decode(frame, false)
    {
        assert_eq!(
            wire::decode(&wire::encode(&message, false), false).as_ref(),
            Some(&message)
        );
        let inbound = (message.header.offset % 2 == 0)
            .then(|| bus.accept(node::Host::new(), node::Host::new()));
        bus.receive(inbound.flatten().unwrap_or(1), message);
        bus.now += 5000;
        bus.tick();
        bus.settle();
        Layout::of(&bus);
        nodes_file::parse(&nodes_file::write(&bus.table), false, 0)
            .expect("a node can read its own file");
    }
}
