//! The server's settings. One table (`settings`) drives flags, redis.conf, `--help`,
//! CONFIG GET and CONFIG SET, so each value is parsed and checked in one place.

mod cluster;
mod events;
mod eviction;
mod file;
mod invocation;
mod loader;
mod other_directives;
mod rewrite;
mod settings;
#[cfg(test)]
mod tests;
mod types;
mod words;

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;

pub use cluster::{ClusterSettings, EndpointType};
pub use events::EventClasses;
pub use eviction::{Eviction, Order, Policy};
pub use file::read as read_file;
pub use invocation::{Invocation, parse_invocation};
use settings::{Change, SETTINGS};
pub use types::{
    Address, BindAddress, ClientAuth, Fsync, OutputLimit, OutputLimits, Password, SavePoint,
    Shutdown, Supervised, TlsVersion, UserLine, is_host,
};
use words::{GB, MB, Rejection, quoted};

pub const MAX_SHARDS: usize = 256;
pub const PASSWORD_VARIABLE: &str = "ZSHARD_REQUIREPASS";

/// Why the server cannot start as asked. One line, which never holds a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// CONFIG SET's error text, which follows `ERR `.
pub fn change_refused(name: &[u8], reason: impl Display) -> String {
    let name = quoted(name);
    format!("CONFIG SET failed (possibly related to argument {name}) - {reason}")
}

/// Every setting, under its directive's name. `docs/configuration.md` describes them.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// 0 turns plain TCP off.
    pub port: u16,
    /// Never empty.
    pub bind: Vec<BindAddress>,
    pub shards: usize,
    pub park_threads: bool,
    /// 0 turns the endpoint off.
    pub metrics_port: u16,
    /// `None` follows `bind`.
    pub metrics_bind: Option<IpAddr>,

    /// Absolute, as are all other paths.
    pub dir: PathBuf,
    pub dbfilename: String,
    pub save: Vec<SavePoint>,
    pub stop_writes_on_bgsave_error: bool,
    pub appendonly: bool,
    pub appendfsync: Fsync,
    pub auto_aof_rewrite_percentage: u64,
    pub auto_aof_rewrite_min_size: u64,
    pub aof_load_truncated: bool,
    /// Where Redis kept its log, which a first start loads.
    pub appenddirname: String,
    pub appendfilename: String,
    pub skip_unsupported_keys: bool,
    pub shutdown_on_sigint: Shutdown,
    pub shutdown_on_sigterm: Shutdown,

    pub maxclients: usize,
    /// Seconds; 0 is never.
    pub timeout: u64,
    /// Seconds; 0 is off.
    pub tcp_keepalive: u64,
    pub tcp_backlog: u32,
    pub proto_max_bulk_len: usize,
    /// Also bounds a queued transaction.
    pub client_query_buffer_limit: usize,
    pub client_output_buffer_limit: OutputLimits,
    pub max_reply_size: usize,
    /// 0 is no limit.
    pub maxmemory: u64,
    pub maxmemory_policy: Eviction,
    pub maxmemory_samples: usize,
    pub lfu_log_factor: u32,
    pub lfu_decay_time: u32,

    pub enable_scripts: bool,
    /// Milliseconds; 0 is never.
    pub busy_reply_threshold: u64,
    pub script_memory_limit: usize,
    pub script_cache_size: usize,

    pub requirepass: Option<Password>,
    pub users: Vec<UserLine>,
    pub aclfile: Option<PathBuf>,
    pub acllog_max_len: usize,
    /// Whether a new user may use all channels.
    pub acl_pubsub_default: bool,
    pub protected_mode: bool,
    pub notify_keyspace_events: EventClasses,
    /// 0 is no limit.
    pub tracking_table_max_keys: usize,
    /// Redis's limits on its small encodings, which are only shown.
    pub thresholds: [i64; 12],
    pub unixsocket: Option<PathBuf>,
    /// 0 leaves the mode to the umask.
    pub unixsocketperm: u32,

    /// 0 turns TLS off.
    pub tls_port: u16,
    pub tls_cert_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    pub tls_ca_cert_file: Option<PathBuf>,
    pub tls_ca_cert_dir: Option<PathBuf>,
    pub tls_auth_clients: ClientAuth,
    /// Empty allows TLS 1.2 and 1.3.
    pub tls_protocols: Vec<TlsVersion>,
    /// TLS 1.3 suites, separated by colons; empty allows all.
    pub tls_ciphersuites: String,
    pub tls_prefer_server_ciphers: bool,
    pub tls_session_caching: bool,

    pub replicaof: Option<Address>,
    pub masterauth: Option<Password>,
    pub masteruser: String,
    pub replica_read_only: bool,
    pub replica_serve_stale_data: bool,
    pub replica_priority: u64,
    pub replica_announced: bool,
    pub replica_announce_ip: String,
    pub replica_announce_port: u16,
    pub repl_backlog_size: u64,
    /// Seconds.
    pub repl_backlog_ttl: u64,
    /// Seconds.
    pub repl_timeout: u64,
    /// Seconds.
    pub repl_ping_replica_period: u64,
    pub min_replicas_to_write: u64,
    /// Seconds.
    pub min_replicas_max_lag: u64,
    pub tls_replication: bool,
    pub tls_client_cert_file: Option<PathBuf>,
    pub tls_client_key_file: Option<PathBuf>,

    pub cluster: ClusterSettings,

    /// Microseconds; negative turns the slow log off.
    pub slowlog_log_slower_than: i64,
    pub slowlog_max_len: usize,
    pub latency_monitor_threshold: u64,
    pub loglevel: LevelFilter,
    /// `None` stands for standard error.
    pub logfile: Option<PathBuf>,
    pub pidfile: Option<PathBuf>,
    pub supervised: Supervised,
}

impl Default for Config {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            port: 6379,
            bind: vec![BindAddress {
                ip: Ipv4Addr::LOCALHOST.into(),
                optional: false,
            }],
            shards: cores.min(MAX_SHARDS),
            park_threads: true,
            metrics_port: 9121,
            metrics_bind: None,
            dir: std::env::current_dir().unwrap_or_else(|_| ".".into()),
            dbfilename: "dump.rdb".into(),
            save: [(3600, 1), (300, 100), (60, 10_000)]
                .map(|(seconds, changes)| SavePoint { seconds, changes })
                .into(),
            stop_writes_on_bgsave_error: false,
            appendonly: true,
            appendfsync: Fsync::EverySec,
            auto_aof_rewrite_percentage: 100,
            auto_aof_rewrite_min_size: 64 * MB as u64,
            aof_load_truncated: true,
            appenddirname: "appendonlydir".into(),
            appendfilename: "appendonly.aof".into(),
            skip_unsupported_keys: false,
            shutdown_on_sigint: Shutdown::default(),
            shutdown_on_sigterm: Shutdown::default(),
            maxclients: 10_000,
            timeout: 0,
            tcp_keepalive: 300,
            tcp_backlog: 511,
            proto_max_bulk_len: 512 * MB,
            client_query_buffer_limit: GB,
            client_output_buffer_limit: OutputLimits::default(),
            max_reply_size: 512 * MB,
            maxmemory: 0,
            maxmemory_policy: Eviction(None),
            maxmemory_samples: 5,
            lfu_log_factor: 10,
            lfu_decay_time: 1,
            enable_scripts: true,
            busy_reply_threshold: 5000,
            script_memory_limit: 512 * MB,
            script_cache_size: 64 * MB,
            requirepass: None,
            users: Vec::new(),
            aclfile: None,
            acllog_max_len: 128,
            acl_pubsub_default: false,
            protected_mode: true,
            notify_keyspace_events: EventClasses::empty(),
            tracking_table_max_keys: 1_000_000,
            thresholds: [128, 64, 512, 128, 64, 512, 64, -2, 100, 4096, 3000, 0],
            unixsocket: None,
            unixsocketperm: 0,
            tls_port: 0,
            tls_cert_file: None,
            tls_key_file: None,
            tls_ca_cert_file: None,
            tls_ca_cert_dir: None,
            tls_auth_clients: ClientAuth::Required,
            tls_protocols: Vec::new(),
            tls_ciphersuites: String::new(),
            tls_prefer_server_ciphers: false,
            tls_session_caching: true,
            replicaof: None,
            masterauth: None,
            masteruser: String::new(),
            replica_read_only: true,
            replica_serve_stale_data: true,
            replica_priority: 100,
            replica_announced: true,
            replica_announce_ip: String::new(),
            replica_announce_port: 0,
            repl_backlog_size: 16 * MB as u64,
            repl_backlog_ttl: 3600,
            repl_timeout: 60,
            repl_ping_replica_period: 10,
            min_replicas_to_write: 0,
            min_replicas_max_lag: 10,
            tls_replication: false,
            tls_client_cert_file: None,
            tls_client_key_file: None,
            cluster: ClusterSettings::default(),
            slowlog_log_slower_than: 10_000,
            slowlog_max_len: 128,
            latency_monitor_threshold: 0,
            loglevel: LevelFilter::INFO,
            logfile: None,
            pidfile: None,
            supervised: Supervised::No,
        }
    }
}

impl Config {
    /// Whether the server writes to `dir` without a client's asking.
    pub fn writes_by_itself(&self) -> bool {
        let signals = [self.shutdown_on_sigint, self.shutdown_on_sigterm];
        self.appendonly
            || self.cluster.is_enabled
            || !self.save.is_empty()
            || signals.iter().any(|on| on.saves == Some(true))
    }

    /// How many replicas a write needs, and for how many seconds each may have been silent.
    pub fn min_replicas(&self) -> Option<(usize, u64)> {
        let (count, lag) = (self.min_replicas_to_write, self.min_replicas_max_lag);
        (count > 0 && lag > 0).then_some((count as usize, lag))
    }

    /// The port that a primary is to list for this replica.
    pub fn announced_port(&self) -> u16 {
        let secure = if self.tls_replication {
            self.tls_port
        } else {
            0
        };
        let ports = [self.replica_announce_port, secure, self.port, self.tls_port];
        ports.into_iter().find(|&port| port != 0).unwrap_or(0)
    }

    /// Redis changes into `dir`, so that is where its relative paths start.
    fn anchor_paths(&mut self) {
        let paths = [
            &mut self.unixsocket,
            &mut self.aclfile,
            &mut self.logfile,
            &mut self.pidfile,
            &mut self.tls_cert_file,
            &mut self.tls_key_file,
            &mut self.tls_ca_cert_file,
            &mut self.tls_ca_cert_dir,
            &mut self.tls_client_cert_file,
            &mut self.tls_client_key_file,
        ];
        for path in paths.into_iter().flatten() {
            *path = self.dir.join(&path);
        }
    }

    /// The names that CONFIG GET matches a pattern against.
    pub fn names() -> impl Iterator<Item = &'static str> {
        let own = SETTINGS.iter().map(|setting| setting.name);
        own.chain(settings::OLDER_NAMES)
    }

    /// A setting's value as CONFIG GET shows it, by any of its names.
    pub fn get(&self, name: &[u8]) -> Option<Vec<u8>> {
        settings::find(name).map(|setting| (setting.show)(self))
    }

    /// A copy with all of CONFIG SET's `pairs` applied, or the error text that follows `ERR `.
    pub fn with_changes(&self, pairs: &[(&[u8], &[u8])]) -> Result<Config, String> {
        let mut changed = self.clone();
        let mut seen = Vec::new();
        for &(name, value) in pairs {
            let failed = |reason: &str| change_refused(name, reason);
            let immutable = || failed("can't set immutable config");
            let setting = settings::find(name).ok_or_else(|| {
                let name = quoted(name);
                format!("Unknown option or number of arguments for CONFIG SET - {name}")
            })?;
            if setting.change == Change::AtStart {
                return Err(immutable());
            }
            if seen.contains(&setting.name) {
                return Err(failed("duplicate parameter"));
            }
            seen.push(setting.name);
            (setting.parse)(&mut changed, value).map_err(|rejection| match rejection {
                Rejection::Invalid(reason) => failed(&reason),
                Rejection::Unimplemented(reason) => failed(reason),
            })?;
            if setting.change == Change::ToSameValue
                && (setting.show)(&changed) != (setting.show)(self)
            {
                return Err(immutable());
            }
        }
        changed.anchor_paths();
        Ok(changed)
    }
}
