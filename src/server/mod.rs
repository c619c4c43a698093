//! Listeners, connections, sessions, admin commands and the metrics endpoint.
//!
//! The shards' threads serve connections too. The main thread accepts them, answers scrapes,
//! and does the housekeeping.
//!
//! A request's way is `listen`, `accept`, `connection`, `session`, and then the engine or `admin`.

mod accept;
mod admin;
mod clients;
mod connection;
mod descriptors;
mod gate;
mod housekeeping;
mod http;
mod listen;
mod logging;
mod mailbox;
mod metrics;
mod pause;
mod premises;
mod session;
mod start;
mod stop;
mod subscriptions;
mod supervisor;
mod tls;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub use start::serve;

use crate::access::{Refusals, Users};
use crate::cluster::{Cluster, Couriers};
use crate::command::{Error, Outcome};
use crate::config::Config;
use crate::engine::{Engine, Saver};
use crate::keyspace::UnixMs;
use crate::replication::Replication;
use crate::scheduler::Scheduler;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The Redis whose replies these are. Clients choose their features by it.
const REDIS_VERSION: &str = "7.4.0";

struct Server {
    engine: Arc<Engine>,
    clients: clients::Clients,
    replication: Arc<Replication>,
    cluster: Option<Arc<Cluster>>,
    couriers: Arc<Couriers>,
    users: arc_swap::ArcSwap<Users>,
    /// Held while the users change.
    users_change: Mutex<()>,
    refusals: Refusals,
    pause: pause::Pause,
    scheduler: Arc<Scheduler>,
    tls: Option<Arc<tls::Tls>>,
    /// Set once the data is loaded.
    saver: OnceLock<Arc<Saver>>,
    /// Held while the settings change, so that no change is lost.
    config_change: Mutex<()>,
    config_file: Option<PathBuf>,
    started_at: UnixMs,
    run_id: String,
}

impl Server {
    /// As INFO and HELLO name it.
    fn mode(&self) -> &'static str {
        if self.cluster.is_some() {
            "cluster"
        } else {
            "standalone"
        }
    }

    fn is_loading(&self) -> bool {
        self.saver.get().is_none()
    }

    /// Why no client may write now, if none may.
    #[inline]
    fn admit_write(&self, config: &Config) -> Outcome {
        if config.stop_writes_on_bgsave_error
            && !config.save.is_empty()
            && (self.saver.get()).is_some_and(|saver| saver.saves.has_failed())
        {
            return Err(Error::line(
                "MISCONF The last save failed, and stop-writes-on-bgsave-error refuses writes until one succeeds. The server's log says why.",
            ));
        }
        self.replication.admit_write()
    }

    /// As in Redis, the start counts as the first save.
    fn last_save_seconds(&self) -> u64 {
        self.saver.get().map_or(self.started_at / 1000, |saver| {
            saver.last_save_seconds.get()
        })
    }
}
