//! The table of settings. Adding one takes a field of `Config`, a row here and a row in
//! `docs/configuration.md`.

use std::ops::RangeInclusive;

use tracing::level_filters::LevelFilter;

use super::cluster::announced;
use super::types::{
    Address, BindAddress, ClientAuth, Fsync, Password, SavePoint, Shutdown, Supervised, TlsVersion,
    host, parse_ip,
};
use super::words::{
    GB, Keywords, MB, Parsed, Rejection, directory, file_mode, file_name, integer, keyword, path,
    show, show_keyword, show_list, show_path, show_yes_no, size, text, yes_no,
};
use super::{Config, EndpointType, Eviction, MAX_SHARDS};

pub struct Setting {
    pub name: &'static str,
    pub help: &'static str,
    pub change: Change,
    pub arity: Arity,
    /// Several words arrive joined by spaces.
    pub parse: fn(&mut Config, &[u8]) -> Parsed<()>,
    pub show: fn(&Config) -> Vec<u8>,
}

/// What CONFIG SET may do to a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Live,
    AtStart,
    /// Fixed at start, but scripts that set it to the value it has may go on.
    ToSameValue,
    /// It is kept and shown, for the programs that set it.
    WithoutEffect,
}

/// How many words follow the name in a file or on the command line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arity {
    One,
    /// As a flag with no value, it means yes.
    OneOrBare,
    Many,
}

/// The older names that Redis still lists in CONFIG GET.
pub const OLDER_NAMES: [&str; 17] = [
    "cluster-slave-validity-factor",
    "cluster-slave-no-failover",
    "zset-max-ziplist-entries",
    "zset-max-ziplist-value",
    "hash-max-ziplist-entries",
    "hash-max-ziplist-value",
    "list-max-ziplist-size",
    "slaveof",
    "slave-read-only",
    "slave-serve-stale-data",
    "slave-priority",
    "slave-announce-ip",
    "slave-announce-port",
    "repl-ping-slave-period",
    "min-slaves-to-write",
    "min-slaves-max-lag",
    "lua-time-limit",
];

/// It knows Redis's older names and Valkey's newer ones too.
pub fn find(name: &[u8]) -> Option<&'static Setting> {
    let name = str::from_utf8(name).ok()?.to_ascii_lowercase();
    let name = name
        .replace("slave", "replica")
        .replace("primary", "master")
        .replace("ziplist", "listpack")
        .replace("lua-time-limit", "busy-reply-threshold");
    SETTINGS.iter().find(|setting| name == setting.name)
}

fn show_password(password: Option<&Password>) -> Vec<u8> {
    password.map_or_else(Vec::new, |password| password.as_bytes().into())
}

const PORTS: RangeInclusive<u16> = 0..=u16::MAX;
const INT_MAX: u64 = i32::MAX as u64;
const LONG_MAX: u64 = i64::MAX as u64;

const LOG_LEVELS: &Keywords<LevelFilter> = &[
    ("debug", LevelFilter::TRACE),
    ("verbose", LevelFilter::DEBUG),
    ("notice", LevelFilter::INFO),
    ("warning", LevelFilter::WARN),
    ("nothing", LevelFilter::OFF),
];

const CHANNELS: &Keywords<bool> = &[("allchannels", true), ("resetchannels", false)];

const fn threshold<const AT: usize>(name: &'static str) -> Setting {
    Setting {
        name,
        help: "Accepted without effect",
        change: Change::WithoutEffect,
        arity: Arity::One,
        parse: |config, value| {
            let number = size(value, 0..=i64::MAX).or_else(|_| integer(value, -5..=i64::MAX))?;
            set(number, &mut config.thresholds[AT])
        },
        show: |config| show(config.thresholds[AT]),
    }
}

fn set<T>(value: T, field: &mut T) -> Parsed<()> {
    *field = value;
    Ok(())
}

pub static SETTINGS: &[Setting] = &[
    Setting {
        name: "port",
        help: "TCP port; 0 turns plain TCP off",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(integer(value, PORTS)?, &mut config.port),
        show: |config| show(config.port),
    },
    Setting {
        name: "bind",
        help: "Addresses to listen on; a leading - makes one optional",
        change: Change::AtStart,
        arity: Arity::Many,
        parse: |config, value| set(BindAddress::parse_list(value)?, &mut config.bind),
        show: |config| show_list(&config.bind),
    },
    Setting {
        name: "unixsocket",
        help: "Path of a Unix socket to listen on",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.unixsocket),
        show: |config| show_path(config.unixsocket.as_deref()),
    },
    Setting {
        name: "unixsocketperm",
        help: "Octal mode of the Unix socket; 0 leaves it to the umask",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(file_mode(value)?, &mut config.unixsocketperm),
        show: |config| show(format_args!("{:o}", config.unixsocketperm)),
    },
    Setting {
        name: "shards",
        help: "Threads that own keys and serve clients, 1 to 256",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 1..=MAX_SHARDS)?, &mut config.shards),
        show: |config| show(config.shards),
    },
    Setting {
        name: "park-threads",
        help: "Keep only as many threads awake as the load needs; with no, each shard has its own",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.park_threads),
        show: |config| show_yes_no(config.park_threads),
    },
    Setting {
        name: "metrics-port",
        help: "HTTP port of /metrics, /healthz and /readyz; 0 turns it off",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(integer(value, PORTS)?, &mut config.metrics_port),
        show: |config| show(config.metrics_port),
    },
    Setting {
        name: "metrics-bind",
        help: "Address of the metrics port; unset means the first bind address that the machine has",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| {
            set(
                (!value.is_empty()).then(|| parse_ip(value)).transpose()?,
                &mut config.metrics_bind,
            )
        },
        show: |config| show_list(config.metrics_bind.as_slice()),
    },
    Setting {
        name: "databases",
        help: "Number of databases, which is always 16",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |_, value| match integer(value, 1..=INT_MAX)? {
            16 => Ok(()),
            _ => Err(Rejection::Unimplemented("there are always 16")),
        },
        show: |_| show(16),
    },
    Setting {
        name: "dir",
        help: "Directory of the dump and the log",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(directory(&config.dir, value)?, &mut config.dir),
        show: |config| show_path(Some(&config.dir)),
    },
    Setting {
        name: "dbfilename",
        help: "File name of the dump",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(file_name(value)?, &mut config.dbfilename),
        show: |config| show(&config.dbfilename),
    },
    Setting {
        name: "save",
        help: "Pairs of seconds and changes after which to dump; \"\" for never",
        change: Change::Live,
        arity: Arity::Many,
        parse: |config, value| set(SavePoint::parse_list(value)?, &mut config.save),
        show: |config| show_list(&config.save),
    },
    Setting {
        name: "stop-writes-on-bgsave-error",
        help: "Refuse writes while there are save points and the last save has failed",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.stop_writes_on_bgsave_error),
        show: |config| show_yes_no(config.stop_writes_on_bgsave_error),
    },
    Setting {
        name: "appendonly",
        help: "Log every write before replying to it",
        change: Change::ToSameValue,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.appendonly),
        show: |config| show_yes_no(config.appendonly),
    },
    Setting {
        name: "appendfsync",
        help: "When to sync the log: always, everysec or no",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(keyword(value, Fsync::KEYWORDS)?, &mut config.appendfsync),
        show: |config| show_keyword(config.appendfsync, Fsync::KEYWORDS),
    },
    Setting {
        name: "auto-aof-rewrite-percentage",
        help: "Growth of the log, in percent, that starts a compaction; 0 for never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX)?,
                &mut config.auto_aof_rewrite_percentage,
            )
        },
        show: |config| show(config.auto_aof_rewrite_percentage),
    },
    Setting {
        name: "auto-aof-rewrite-min-size",
        help: "Size below which the log is not compacted",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                size(value, 0..=LONG_MAX)?,
                &mut config.auto_aof_rewrite_min_size,
            )
        },
        show: |config| show(config.auto_aof_rewrite_min_size),
    },
    Setting {
        name: "aof-load-truncated",
        help: "Start though the log ends in an unfinished write",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.aof_load_truncated),
        show: |config| show_yes_no(config.aof_load_truncated),
    },
    Setting {
        name: "appenddirname",
        help: "Directory of Redis's append-only files, which a first start loads",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(file_name(value)?, &mut config.appenddirname),
        show: |config| show(&config.appenddirname),
    },
    Setting {
        name: "appendfilename",
        help: "Name of Redis's append-only file, likewise",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(file_name(value)?, &mut config.appendfilename),
        show: |config| show(&config.appendfilename),
    },
    Setting {
        name: "shutdown-on-sigint",
        help: "Options of the SHUTDOWN that SIGINT stands for: default, save, nosave, now, force",
        change: Change::Live,
        arity: Arity::Many,
        parse: |config, value| set(Shutdown::parse(value)?, &mut config.shutdown_on_sigint),
        show: |config| show(config.shutdown_on_sigint),
    },
    Setting {
        name: "shutdown-on-sigterm",
        help: "The same for SIGTERM",
        change: Change::Live,
        arity: Arity::Many,
        parse: |config, value| set(Shutdown::parse(value)?, &mut config.shutdown_on_sigterm),
        show: |config| show(config.shutdown_on_sigterm),
    },
    Setting {
        name: "skip-unsupported-keys",
        help: "Load a dump without its module values, functions and databases above 15",
        change: Change::AtStart,
        arity: Arity::OneOrBare,
        parse: |config, value| set(yes_no(value)?, &mut config.skip_unsupported_keys),
        show: |config| show_yes_no(config.skip_unsupported_keys),
    },
    Setting {
        name: "maxclients",
        help: "Most clients connected at once",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 1..=u32::MAX as usize)?,
                &mut config.maxclients,
            )
        },
        show: |config| show(config.maxclients),
    },
    Setting {
        name: "timeout",
        help: "Seconds after which an idle client is closed; 0 for never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 0..=INT_MAX)?, &mut config.timeout),
        show: |config| show(config.timeout),
    },
    Setting {
        name: "tcp-keepalive",
        help: "Idle seconds before TCP keepalive probes; 0 turns them off",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 0..=INT_MAX)?, &mut config.tcp_keepalive),
        show: |config| show(config.tcp_keepalive),
    },
    Setting {
        name: "tcp-backlog",
        help: "Connections that may wait to be accepted",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 0..=INT_MAX as u32)?, &mut config.tcp_backlog),
        show: |config| show(config.tcp_backlog),
    },
    Setting {
        name: "proto-max-bulk-len",
        help: "Largest argument of a request, 1mb to 2gb",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(size(value, MB..=2 * GB)?, &mut config.proto_max_bulk_len),
        show: |config| show(config.proto_max_bulk_len),
    },
    Setting {
        name: "client-query-buffer-limit",
        help: "Largest request or queued transaction, 1mb to 2gb",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                size(value, MB..=2 * GB)?,
                &mut config.client_query_buffer_limit,
            )
        },
        show: |config| show(config.client_query_buffer_limit),
    },
    Setting {
        name: "client-output-buffer-limit",
        help: "Unread output that closes a client: normal, replica or pubsub, HARD SOFT SECONDS; 0 is off",
        change: Change::Live,
        arity: Arity::Many,
        parse: |config, value| {
            set(
                config.client_output_buffer_limit.updated(value)?,
                &mut config.client_output_buffer_limit,
            )
        },
        show: |config| show(config.client_output_buffer_limit),
    },
    Setting {
        name: "max-reply-size",
        help: "Largest reply to one read or one transaction, at least 1mb",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                size(value, MB..=isize::MAX as usize)?,
                &mut config.max_reply_size,
            )
        },
        show: |config| show(config.max_reply_size),
    },
    Setting {
        name: "maxmemory",
        help: "Memory above which keys are evicted, or growing writes refused; 0 for no limit",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(size(value, 0..=u64::MAX)?, &mut config.maxmemory),
        show: |config| show(config.maxmemory),
    },
    Setting {
        name: "maxmemory-policy",
        help: "Which keys are evicted to make room",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| match &value.to_ascii_lowercase()[..] {
            b"volatile-lrm" | b"allkeys-lrm" => {
                Err(Rejection::Unimplemented("LRM is not implemented"))
            }
            _ => set(
                keyword(value, Eviction::KEYWORDS)?,
                &mut config.maxmemory_policy,
            ),
        },
        show: |config| show(config.maxmemory_policy.name()),
    },
    Setting {
        name: "maxmemory-samples",
        help: "Keys that are looked at for each that is evicted",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 1..=64)?, &mut config.maxmemory_samples),
        show: |config| show(config.maxmemory_samples),
    },
    Setting {
        name: "lfu-log-factor",
        help: "The higher, the more uses each step of a key's frequency takes",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX as u32)?,
                &mut config.lfu_log_factor,
            )
        },
        show: |config| show(config.lfu_log_factor),
    },
    Setting {
        name: "lfu-decay-time",
        help: "Minutes in which a key's frequency falls by one; 0 for never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX as u32)?,
                &mut config.lfu_decay_time,
            )
        },
        show: |config| show(config.lfu_decay_time),
    },
    Setting {
        name: "requirepass",
        help: "Password that clients must give with AUTH",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(Password::new(value), &mut config.requirepass),
        show: |config| show_password(config.requirepass.as_ref()),
    },
    Setting {
        name: "aclfile",
        help: "File of users, for ACL LOAD and ACL SAVE",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.aclfile),
        show: |config| show_path(config.aclfile.as_deref()),
    },
    Setting {
        name: "acllog-max-len",
        help: "Entries that ACL LOG keeps",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=isize::MAX as usize)?,
                &mut config.acllog_max_len,
            )
        },
        show: |config| show(config.acllog_max_len),
    },
    Setting {
        name: "acl-pubsub-default",
        help: "Channels of a new user: resetchannels or allchannels",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(keyword(value, CHANNELS)?, &mut config.acl_pubsub_default),
        show: |config| show_keyword(config.acl_pubsub_default, CHANNELS),
    },
    Setting {
        name: "protected-mode",
        help: "Serve only local clients while there is no password",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.protected_mode),
        show: |config| show_yes_no(config.protected_mode),
    },
    Setting {
        name: "tls-port",
        help: "TLS port; 0 turns TLS off",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(integer(value, PORTS)?, &mut config.tls_port),
        show: |config| show(config.tls_port),
    },
    Setting {
        name: "tls-cert-file",
        help: "The server's certificate chain, in PEM",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.tls_cert_file),
        show: |config| show_path(config.tls_cert_file.as_deref()),
    },
    Setting {
        name: "tls-key-file",
        help: "The server's private key, in PEM and unencrypted",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.tls_key_file),
        show: |config| show_path(config.tls_key_file.as_deref()),
    },
    Setting {
        name: "tls-ca-cert-file",
        help: "PEM file of the authorities that sign client certificates",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.tls_ca_cert_file),
        show: |config| show_path(config.tls_ca_cert_file.as_deref()),
    },
    Setting {
        name: "tls-ca-cert-dir",
        help: "Directory of such authorities, indexed by openssl rehash",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.tls_ca_cert_dir),
        show: |config| show_path(config.tls_ca_cert_dir.as_deref()),
    },
    Setting {
        name: "tls-auth-clients",
        help: "Require a client certificate: yes, no or optional",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                keyword(value, ClientAuth::KEYWORDS)?,
                &mut config.tls_auth_clients,
            )
        },
        show: |config| show_keyword(config.tls_auth_clients, ClientAuth::KEYWORDS),
    },
    Setting {
        name: "tls-protocols",
        help: "TLSv1.2, TLSv1.3 or both; unset means both",
        change: Change::AtStart,
        arity: Arity::Many,
        parse: |config, value| set(TlsVersion::parse_list(value)?, &mut config.tls_protocols),
        show: |config| show_list(&config.tls_protocols),
    },
    Setting {
        name: "tls-ciphersuites",
        help: "TLS 1.3 suites, separated by colons; unset means all",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(text(value)?, &mut config.tls_ciphersuites),
        show: |config| show(&config.tls_ciphersuites),
    },
    Setting {
        name: "tls-prefer-server-ciphers",
        help: "Choose a suite in the server's order, not the client's",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.tls_prefer_server_ciphers),
        show: |config| show_yes_no(config.tls_prefer_server_ciphers),
    },
    Setting {
        name: "tls-session-caching",
        help: "Let TLS clients resume sessions",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.tls_session_caching),
        show: |config| show_yes_no(config.tls_session_caching),
    },
    Setting {
        name: "replicaof",
        help: "Host and port of the primary to follow; REPLICAOF changes it",
        change: Change::AtStart,
        arity: Arity::Many,
        parse: |config, value| set(Address::parse_setting(value)?, &mut config.replicaof),
        show: |config| show_list(config.replicaof.as_slice()),
    },
    Setting {
        name: "masterauth",
        help: "Password to give the primary",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(Password::new(value), &mut config.masterauth),
        show: |config| show_password(config.masterauth.as_ref()),
    },
    Setting {
        name: "masteruser",
        help: "ACL user to log in as on the primary",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(text(value)?, &mut config.masteruser),
        show: |config| show(&config.masteruser),
    },
    Setting {
        name: "replica-read-only",
        help: "Refuse clients' writes on a replica",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.replica_read_only),
        show: |config| show_yes_no(config.replica_read_only),
    },
    Setting {
        name: "replica-serve-stale-data",
        help: "Answer reads while the link to the primary is down",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.replica_serve_stale_data),
        show: |config| show_yes_no(config.replica_serve_stale_data),
    },
    Setting {
        name: "replica-priority",
        help: "Sentinel promotes the lowest first, and 0 never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 0..=INT_MAX)?, &mut config.replica_priority),
        show: |config| show(config.replica_priority),
    },
    Setting {
        name: "replica-announced",
        help: "Let Sentinel tell clients of this replica",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.replica_announced),
        show: |config| show_yes_no(config.replica_announced),
    },
    Setting {
        name: "replica-announce-ip",
        help: "Address that the primary is to list for this replica",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(host(value)?, &mut config.replica_announce_ip),
        show: |config| show(&config.replica_announce_ip),
    },
    Setting {
        name: "replica-announce-port",
        help: "Port that the primary is to list; 0 means the one in use",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, PORTS)?, &mut config.replica_announce_port),
        show: |config| show(config.replica_announce_port),
    },
    Setting {
        name: "repl-backlog-size",
        help: "Latest commands kept for replicas that come back",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(size(value, 1..=LONG_MAX)?, &mut config.repl_backlog_size),
        show: |config| show(config.repl_backlog_size),
    },
    Setting {
        name: "repl-backlog-ttl",
        help: "Seconds with no replica after which a primary drops the backlog; 0 for never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 0..=INT_MAX)?, &mut config.repl_backlog_ttl),
        show: |config| show(config.repl_backlog_ttl),
    },
    Setting {
        name: "repl-timeout",
        help: "Seconds of silence after which either end closes a link",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, 1..=INT_MAX)?, &mut config.repl_timeout),
        show: |config| show(config.repl_timeout),
    },
    Setting {
        name: "repl-ping-replica-period",
        help: "Seconds between a primary's pings; keep it below repl-timeout",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 1..=INT_MAX)?,
                &mut config.repl_ping_replica_period,
            )
        },
        show: |config| show(config.repl_ping_replica_period),
    },
    Setting {
        name: "min-replicas-to-write",
        help: "Refuse writes with fewer good replicas than this",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX)?,
                &mut config.min_replicas_to_write,
            )
        },
        show: |config| show(config.min_replicas_to_write),
    },
    Setting {
        name: "min-replicas-max-lag",
        help: "Seconds of silence for which a replica still counts as good",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX)?,
                &mut config.min_replicas_max_lag,
            )
        },
        show: |config| show(config.min_replicas_max_lag),
    },
    Setting {
        name: "tls-replication",
        help: "Connect to the primary with TLS",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.tls_replication),
        show: |config| show_yes_no(config.tls_replication),
    },
    Setting {
        name: "tls-client-cert-file",
        help: "Certificate to show the primary; unset means tls-cert-file",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.tls_client_cert_file),
        show: |config| show_path(config.tls_client_cert_file.as_deref()),
    },
    Setting {
        name: "tls-client-key-file",
        help: "Private key of that certificate",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.tls_client_key_file),
        show: |config| show_path(config.tls_client_key_file.as_deref()),
    },
    Setting {
        name: "notify-keyspace-events",
        help: "Letters of the keyspace events to publish; unset means none",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                super::EventClasses::parse(value)?,
                &mut config.notify_keyspace_events,
            )
        },
        show: |config| show(config.notify_keyspace_events),
    },
    Setting {
        name: "tracking-table-max-keys",
        help: "Keys that are tracked for clients' caches; 0 for no limit",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=isize::MAX as usize)?,
                &mut config.tracking_table_max_keys,
            )
        },
        show: |config| show(config.tracking_table_max_keys),
    },
    Setting {
        name: "enable-scripts",
        help: "Run Lua scripts",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.enable_scripts),
        show: |config| show_yes_no(config.enable_scripts),
    },
    Setting {
        name: "busy-reply-threshold",
        help: "Milliseconds of a script after which requests for its keys get BUSY; 0 for never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX)?,
                &mut config.busy_reply_threshold,
            )
        },
        show: |config| show(config.busy_reply_threshold),
    },
    Setting {
        name: "script-memory-limit",
        help: "Most memory for one run of a script, from 1mb to 1gb",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(size(value, MB..=GB)?, &mut config.script_memory_limit),
        show: |config| show(config.script_memory_limit),
    },
    Setting {
        name: "script-cache-size",
        help: "Most memory for cached scripts, at least 1mb",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                size(value, MB..=isize::MAX as usize)?,
                &mut config.script_cache_size,
            )
        },
        show: |config| show(config.script_cache_size),
    },
    Setting {
        name: "cluster-enabled",
        help: "Be a node of a Redis Cluster",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.is_enabled),
        show: |config| show_yes_no(config.cluster.is_enabled),
    },
    Setting {
        name: "cluster-config-file",
        help: "File for the node's id and table, in dir",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(text(value)?, &mut config.cluster.config_file),
        show: |config| show(&config.cluster.config_file),
    },
    Setting {
        name: "cluster-port",
        help: "Port of the bus; 0 means port plus 10000",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(integer(value, PORTS)?, &mut config.cluster.port),
        show: |config| show(config.cluster.port),
    },
    Setting {
        name: "cluster-node-timeout",
        help: "Milliseconds of silence after which a node is suspected",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 1..=INT_MAX)?,
                &mut config.cluster.node_timeout,
            )
        },
        show: |config| show(config.cluster.node_timeout),
    },
    Setting {
        name: "cluster-ping-interval",
        help: "Milliseconds between pings; 0 means half the timeout",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX)?,
                &mut config.cluster.ping_interval,
            )
        },
        show: |config| show(config.cluster.ping_interval),
    },
    Setting {
        name: "cluster-replica-validity-factor",
        help: "Timeouts without its primary after which a replica does not take over; 0 is no limit",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX)?,
                &mut config.cluster.replica_validity_factor,
            )
        },
        show: |config| show(config.cluster.replica_validity_factor),
    },
    Setting {
        name: "cluster-replica-no-failover",
        help: "Take over only when told to",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.replica_no_failover),
        show: |config| show_yes_no(config.cluster.replica_no_failover),
    },
    Setting {
        name: "cluster-migration-barrier",
        help: "Replicas that a primary keeps when another has none",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=INT_MAX as usize)?,
                &mut config.cluster.migration_barrier,
            )
        },
        show: |config| show(config.cluster.migration_barrier),
    },
    Setting {
        name: "cluster-allow-replica-migration",
        help: "Let spare replicas and emptied primaries follow another primary",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.allow_replica_migration),
        show: |config| show_yes_no(config.cluster.allow_replica_migration),
    },
    Setting {
        name: "cluster-require-full-coverage",
        help: "Count the cluster as down if any slot is",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.require_full_coverage),
        show: |config| show_yes_no(config.cluster.require_full_coverage),
    },
    Setting {
        name: "cluster-allow-reads-when-down",
        help: "Serve reads while the cluster is down",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.allow_reads_when_down),
        show: |config| show_yes_no(config.cluster.allow_reads_when_down),
    },
    Setting {
        name: "cluster-allow-pubsubshard-when-down",
        help: "Serve shard channels while it is down",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                yes_no(value)?,
                &mut config.cluster.allow_pubsubshard_when_down,
            )
        },
        show: |config| show_yes_no(config.cluster.allow_pubsubshard_when_down),
    },
    Setting {
        name: "cluster-allow-cross-slot",
        help: "Take keys of several slots, if one node has them all",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.allow_cross_slot),
        show: |config| show_yes_no(config.cluster.allow_cross_slot),
    },
    Setting {
        name: "cluster-link-sendbuf-limit",
        help: "Unsent bytes at which a link of the bus is closed; 0 is no limit",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                size(value, 0..=LONG_MAX as usize)?,
                &mut config.cluster.link_sendbuf_limit,
            )
        },
        show: |config| show(config.cluster.link_sendbuf_limit),
    },
    Setting {
        name: "cluster-announce-ip",
        help: "Address that others are to use",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(announced(value, 45)?, &mut config.cluster.announce_ip),
        show: |config| show(&config.cluster.announce_ip),
    },
    Setting {
        name: "cluster-announce-hostname",
        help: "Host name that clients may use",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                announced(value, 255)?,
                &mut config.cluster.announce_hostname,
            )
        },
        show: |config| show(&config.cluster.announce_hostname),
    },
    Setting {
        name: "cluster-announce-human-nodename",
        help: "Name in other nodes' logs",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                announced(value, 255)?,
                &mut config.cluster.announce_human_nodename,
            )
        },
        show: |config| show(&config.cluster.announce_human_nodename),
    },
    Setting {
        name: "cluster-announce-port",
        help: "Port that others are to use; 0 is the real one",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| set(integer(value, PORTS)?, &mut config.cluster.announce_port),
        show: |config| show(config.cluster.announce_port),
    },
    Setting {
        name: "cluster-announce-tls-port",
        help: "The same for TLS",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, PORTS)?,
                &mut config.cluster.announce_tls_port,
            )
        },
        show: |config| show(config.cluster.announce_tls_port),
    },
    Setting {
        name: "cluster-announce-bus-port",
        help: "The same for the bus",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, PORTS)?,
                &mut config.cluster.announce_bus_port,
            )
        },
        show: |config| show(config.cluster.announce_bus_port),
    },
    Setting {
        name: "cluster-preferred-endpoint-type",
        help: "What redirects name: ip, hostname or unknown-endpoint",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                keyword(value, EndpointType::KEYWORDS)?,
                &mut config.cluster.preferred_endpoint_type,
            )
        },
        show: |config| {
            show_keyword(
                config.cluster.preferred_endpoint_type,
                EndpointType::KEYWORDS,
            )
        },
    },
    Setting {
        name: "tls-cluster",
        help: "Use TLS on the bus, and for MIGRATE",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(yes_no(value)?, &mut config.cluster.is_tls),
        show: |config| show_yes_no(config.cluster.is_tls),
    },
    Setting {
        name: "slowlog-log-slower-than",
        help: "Microseconds from which a command enters SLOWLOG; -1 for never",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, -1..=i64::MAX)?,
                &mut config.slowlog_log_slower_than,
            )
        },
        show: |config| show(config.slowlog_log_slower_than),
    },
    Setting {
        name: "slowlog-max-len",
        help: "Entries that SLOWLOG keeps",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=isize::MAX as usize)?,
                &mut config.slowlog_max_len,
            )
        },
        show: |config| show(config.slowlog_max_len),
    },
    Setting {
        name: "latency-monitor-threshold",
        help: "Milliseconds from which a command enters LATENCY HISTORY; 0 is off",
        change: Change::Live,
        arity: Arity::One,
        parse: |config, value| {
            set(
                integer(value, 0..=LONG_MAX)?,
                &mut config.latency_monitor_threshold,
            )
        },
        show: |config| show(config.latency_monitor_threshold),
    },
    Setting {
        name: "loglevel",
        help: "debug, verbose, notice, warning or nothing",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(keyword(value, LOG_LEVELS)?, &mut config.loglevel),
        show: |config| show_keyword(config.loglevel, LOG_LEVELS),
    },
    Setting {
        name: "logfile",
        help: "File to append messages to; unset means standard error",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.logfile),
        show: |config| show_path(config.logfile.as_deref()),
    },
    Setting {
        name: "pidfile",
        help: "File that holds the process id while the server runs",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| set(path(value), &mut config.pidfile),
        show: |config| show_path(config.pidfile.as_deref()),
    },
    Setting {
        name: "supervised",
        help: "Tell systemd when the data is loaded: systemd, auto or no",
        change: Change::AtStart,
        arity: Arity::One,
        parse: |config, value| match keyword(value, Supervised::KEYWORDS)? {
            Some(supervised) => set(supervised, &mut config.supervised),
            None => Err(Rejection::Unimplemented("upstart is not implemented")),
        },
        show: |config| show_keyword(Some(config.supervised), Supervised::KEYWORDS),
    },
    threshold::<0>("zset-max-listpack-entries"),
    threshold::<1>("zset-max-listpack-value"),
    threshold::<2>("set-max-intset-entries"),
    threshold::<3>("set-max-listpack-entries"),
    threshold::<4>("set-max-listpack-value"),
    threshold::<5>("hash-max-listpack-entries"),
    threshold::<6>("hash-max-listpack-value"),
    threshold::<7>("list-max-listpack-size"),
    threshold::<8>("stream-node-max-entries"),
    threshold::<9>("stream-node-max-bytes"),
    threshold::<10>("hll-sparse-max-bytes"),
    threshold::<11>("list-compress-depth"),
];
