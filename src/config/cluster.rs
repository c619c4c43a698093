//! The settings of cluster mode.

use super::is_host;
use super::words::{Keywords, MB, Parsed, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointType {
    Ip,
    Hostname,
    Unknown,
}

impl EndpointType {
    pub(super) const KEYWORDS: &Keywords<Self> = &[
        ("ip", Self::Ip),
        ("hostname", Self::Hostname),
        ("unknown-endpoint", Self::Unknown),
    ];
}

/// Times are in milliseconds.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterSettings {
    pub is_enabled: bool,
    pub is_tls: bool,
    pub config_file: String,
    pub port: u16,
    pub node_timeout: u64,
    pub ping_interval: u64,
    pub replica_validity_factor: u64,
    pub replica_no_failover: bool,
    pub migration_barrier: usize,
    pub allow_replica_migration: bool,
    pub require_full_coverage: bool,
    pub allow_reads_when_down: bool,
    pub allow_pubsubshard_when_down: bool,
    pub allow_cross_slot: bool,
    pub link_sendbuf_limit: usize,
    pub announce_ip: String,
    pub announce_hostname: String,
    pub announce_human_nodename: String,
    pub announce_port: u16,
    pub announce_tls_port: u16,
    pub announce_bus_port: u16,
    pub preferred_endpoint_type: EndpointType,
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            is_enabled: false,
            is_tls: false,
            config_file: "nodes.conf".into(),
            port: 0,
            node_timeout: 15_000,
            ping_interval: 0,
            replica_validity_factor: 10,
            replica_no_failover: false,
            migration_barrier: 1,
            allow_replica_migration: true,
            require_full_coverage: true,
            allow_reads_when_down: false,
            allow_pubsubshard_when_down: true,
            allow_cross_slot: false,
            link_sendbuf_limit: 256 * MB,
            announce_ip: String::new(),
            announce_hostname: String::new(),
            announce_human_nodename: String::new(),
            announce_port: 0,
            announce_tls_port: 0,
            announce_bus_port: 0,
            preferred_endpoint_type: EndpointType::Ip,
        }
    }
}

/// A name for other nodes, or nothing.
pub(super) fn announced(word: &[u8], max_bytes: usize) -> Parsed<String> {
    match word {
        [_, ..] if !is_host(word) => Err("argument must be a host name or an address".into()),
        _ if word.len() > max_bytes => Err("argument is too long".into()),
        _ => text(word),
    }
}
