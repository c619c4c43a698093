//! Redis's replication protocol, from both ends.
//!
//! A history is one stream of Redis commands, named by a random id. A primary writes it by
//! translating the rounds that its log has accepted. A replica applies it, and passes the same
//! bytes on. So an offset means the same on every server, and any of them can take over.
//!
//! All of this runs on one thread of its own. Dumps are written and read on others.
//!
//! | room | job |
//! |---|---|
//! | `backlog` | the history's name and latest bytes, and the replicas that read them |
//! | `primary` | effects to commands, and sending them and dumps to replicas |
//! | `replica` | the link to a primary, and applying what comes over it |
//! | `intake`, `rewrite` | a stream of Redis commands as units that the engine can run |
//! | `redis_log` | the same stream from Redis's append-only files |
//! | `roles` | promotion and demotion |

mod backlog;
mod intake;
mod primary;
mod redis_log;
mod replica;
mod rewrite;
mod roles;

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

pub use backlog::{Phase, Replica, Summary};
pub use intake::Intake;
pub use primary::{Introduction, Request, Translator};
pub use redis_log::{RedisLogError, apply_stream, load_redis_log};
pub use replica::{LinkState, LinkStatus};

use crate::command::Error;
use crate::config::{Address, Config};
use crate::engine::{Engine, Role, Saver};
use crate::telemetry::Count;
use backlog::Backlog;

const TICK: Duration = Duration::from_secs(1);
/// A PING whose argument starts with this carries a command that only zshard is to run.
const ASIDE: &[u8] = b"zshard:";
/// Runs a command that an older Redis lacks. Sent as it is, that would fail its whole transaction there.
const IF_KNOWN: &str = "redis.pcall(ARGV[1],KEYS[1],unpack(ARGV,2))";
/// The length of a history's id, and of the mark that ends a dump of unstated length.
const ID_BYTES: usize = 40;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub type Handshake = Pin<Box<dyn Future<Output = io::Result<Box<dyn Stream>>> + Send>>;
/// Puts TLS over a connection to a primary.
pub type Secure = fn(&Config, TcpStream) -> Handshake;

#[derive(Default)]
pub struct SyncCounts {
    pub full: Count,
    pub partial: Count,
}

#[derive(Default)]
pub struct ReplicationStats {
    pub served: SyncCounts,
    pub refused_partial_syncs: Count,
    pub taken: SyncCounts,
    pub link_failures: Count,
    pub sent_bytes: Count,
    pub received_bytes: Count,
}

impl ReplicationStats {
    pub fn reset(&self) {
        let syncs = [&self.served, &self.taken]
            .into_iter()
            .flat_map(|it| [&it.full, &it.partial]);
        let others = [
            &self.refused_partial_syncs,
            &self.link_failures,
            &self.sent_bytes,
            &self.received_bytes,
        ];
        syncs.chain(others).for_each(|count| count.set(0));
    }
}

pub struct Replication {
    engine: Arc<Engine>,
    saver: OnceLock<Arc<Saver>>,
    thread: Handle,
    secure: Secure,
    backlog: Mutex<Backlog>,
    /// Held to change the role, to apply the primary's commands, and to take a cut for a replica.
    /// Whoever has it finds the data and the offset in step. It holds the link's task.
    turn: tokio::sync::Mutex<Option<JoinHandle<()>>>,
    link: Mutex<Option<LinkStatus>>,
    link_cut: Notify,
    /// A replica has confirmed more, or the role has changed.
    confirmed: Notify,
    lacks_replicas: AtomicBool,
    pub stats: ReplicationStats,
}

pub fn random_id() -> String {
    (0..ID_BYTES).map(|_| fastrand::digit(16)).collect()
}

/// Keeps the other end from timing out while `work` takes long. It passes over empty lines.
async fn keeping_alive<T>(out: &mut (impl AsyncWrite + Unpin), work: impl Future<Output = T>) -> T {
    let beat = async {
        loop {
            tokio::time::sleep(TICK / 2).await;
            // A dead connection shows when it is next needed.
            let _ = out.write_all(b"\n").await;
            let _ = out.flush().await;
        }
    };
    tokio::select! {
        done = work => done,
        never = beat => never,
    }
}

impl Replication {
    /// Takes its first role. Nothing moves until [`Self::start`].
    pub fn new(
        engine: Arc<Engine>,
        secure: Secure,
        primary: Option<Address>,
    ) -> io::Result<Arc<Self>> {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .thread_name("sync")
            .on_thread_stop(crate::memory::report)
            .build()?;
        let (thread, config) = (runtime.handle().clone(), engine.config.load_full());
        std::thread::Builder::new()
            .name("replication".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        if primary.is_some() {
            engine.assume_role(roles::replica_role(&config));
        }
        Ok(Arc::new(Self {
            backlog: Mutex::new(Backlog::new(engine.limit.replica_bytes.clone())),
            engine,
            saver: OnceLock::new(),
            thread,
            secure,

            turn: Default::default(),
            link: Mutex::new(primary.map(|to| LinkStatus::new(to, false))),
            link_cut: Notify::new(),
            confirmed: Notify::new(),
            lacks_replicas: AtomicBool::new(config.min_replicas().is_some()),
            stats: ReplicationStats::default(),
        }))
    }

    /// Call once the data is loaded.
    pub async fn start(self: &Arc<Self>, saver: Arc<Saver>) {
        let _ = self.saver.set(saver);
        self.thread.spawn(self.clone().feed_backlog());
        self.thread.spawn(self.clone().tend_replicas());
        if let Some(primary) = self.link().map(|link| link.primary) {
            *self.turn.lock().await = Some(self.thread.spawn(self.clone().follow(primary)));
        }
    }

    /// Why a client may not write, if it may not.
    #[inline]
    pub fn admit_write(&self) -> Result<(), Error> {
        match self.engine.role() {
            Role::Replica => Err(Error::ReadOnly),
            Role::Alone | Role::Primary if self.lacks_replicas.load(Relaxed) => {
                Err(Error::line("NOREPLICAS Not enough good replicas to write."))
            }
            Role::Alone | Role::Primary | Role::WritableReplica => Ok(()),
        }
    }

    /// `None` on a primary.
    pub fn link(&self) -> Option<LinkStatus> {
        self.link.lock().clone()
    }

    pub fn is_link_down(&self) -> bool {
        self.engine.role().is_replica()
            && (self.link.lock().as_ref()).is_some_and(|link| link.state != LinkState::Connected)
    }

    /// Closes the connection to the primary, which is then made anew. Returns whether there was one.
    pub fn cut_link(&self) -> bool {
        let is_up = self.engine.role().is_replica() && !self.is_link_down();
        if is_up {
            self.link_cut.notify_one();
        }
        is_up
    }

    /// As far as the translation has come, without waiting.
    pub fn summary(&self) -> Summary {
        self.backlog.lock().summary()
    }

    /// With all writes that have been answered.
    pub async fn exact_summary(self: &Arc<Self>) -> Summary {
        if self.engine.role() == Role::Primary {
            let _ = self.after_feed(|_| ()).await;
        }
        self.summary()
    }

    /// Calls `task` once the backlog has all that the engine has handed over by now, and no more.
    fn after_feed<T: Send + 'static>(
        self: &Arc<Self>,
        task: impl FnOnce(&mut Backlog) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (own, (result_to, result)) = (self.clone(), oneshot::channel());
        let reached = move || _ = result_to.send(task(&mut own.backlog.lock()));
        self.engine.feed.mark(reached);
        result
    }

    fn timeout(&self) -> Duration {
        Duration::from_secs(self.engine.config.load().repl_timeout)
    }

    /// Fails `work` if it takes longer than `repl-timeout`.
    async fn in_time<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let late = |_| io::Error::new(io::ErrorKind::TimedOut, "nothing moved within repl-timeout");
        (tokio::time::timeout(self.timeout(), work).await).map_err(late)?
    }

    async fn send(&self, out: &mut (impl AsyncWrite + Unpin), mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.in_time(out.write(bytes)).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => bytes = &bytes[written..],
            }
        }
        self.in_time(out.flush()).await
    }
}
