//! Directives of Redis and Valkey that are not settings here. Most are safe to go without.
//! Those that guard something, or give the server another role, stop the start.

use super::{Config, TlsVersion};

pub enum Verdict {
    NoEffect,
    /// Stops the start, for the reason given.
    Refused(When, &'static str),
}

/// When it would be unsafe to go without a directive.
pub enum When {
    Always,
    WithTls,
    WithTls12,
}

impl When {
    pub fn holds(&self, config: &Config) -> bool {
        let protocols = &config.tls_protocols;
        let allows_tls12 = protocols.is_empty() || protocols.contains(&TlsVersion::V1_2);
        let has_tls = config.tls_port != 0
            || config.tls_replication
            || (config.cluster.is_enabled && config.cluster.is_tls);
        match self {
            Self::Always => true,
            Self::WithTls => has_tls,
            Self::WithTls12 => has_tls && allows_tls12,
        }
    }
}

/// `None` for an unknown directive. `name` is in lower case.
pub fn judge(name: &str, arguments: &[Vec<u8>]) -> Option<Verdict> {
    use Verdict::{NoEffect, Refused};
    use When::{Always, WithTls, WithTls12};

    let value = arguments.join(&b' ');
    let unless = |harmless: &str, refusal| {
        if !arguments.is_empty() && value.eq_ignore_ascii_case(harmless.as_bytes()) {
            NoEffect
        } else {
            refusal
        }
    };
    Some(match name {
        "rename-command" => Refused(Always, "commands cannot be renamed or disabled"),
        "loadmodule" => Refused(Always, "modules are not implemented"),
        "sentinel" => Refused(Always, "Sentinel is not implemented"),
        "unixsocketgroup" => unless(
            "",
            Refused(Always, "the socket takes the server's own group"),
        ),
        "tls-auth-clients-user" => unless(
            "off",
            Refused(WithTls, "a certificate does not log a user in"),
        ),
        "tls-key-file-pass" | "tls-client-key-file-pass" => {
            unless("", Refused(WithTls, "encrypted keys are not implemented"))
        }
        "tls-ciphers" => unless(
            "",
            Refused(
                WithTls12,
                "OpenSSL cipher lists are not implemented for TLS 1.2",
            ),
        ),
        _ if is_about_the_cluster(name) => NoEffect,
        _ if WITHOUT_EFFECT.split_whitespace().any(|known| known == name) => NoEffect,
        _ => return None,
    })
}

/// Each release adds some.
fn is_about_the_cluster(name: &str) -> bool {
    let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    name.starts_with("cluster-") && name.bytes().all(is_name_byte)
}

const WITHOUT_EFFECT: &str = "
    active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing always-show-logo
    aof-disable-auto-gc aof-load-broken aof-load-broken-max-size aof-load-corrupt-tail-max-size
    aof-rewrite-cpulist aof-rewrite-incremental-fsync aof-timestamp-enabled aof-use-rdb-preamble
    aof_rewrite_cpulist auto-failover-on-shutdown availability-zone bgsave-cpulist bgsave_cpulist
    bind-source-addr bio-cpulist bio_cpulist client-default-resp commandlog-execution-slower-than
    commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than
    commandlog-request-larger-than commandlog-slow-execution-max-len crash-log-enabled
    crash-memcheck-enabled daemonize debug-context disable-thp dual-channel-replication-enabled
    dynamic-hz enable-debug-assert enable-debug-command enable-module-command
    enable-protected-configs events-per-io-thread extended-redis-compatibility gopher-enabled
    hash-seed hide-user-data-from-log hz ignore-warnings import-mode io-threads io-threads-do-reads
    jemalloc-bg-thread key-load-delay key-memory-histograms latency-tracking
    latency-tracking-info-percentiles lazyfree-lazy-eviction lazyfree-lazy-expire
    lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush
    list-max-ziplist-entries list-max-ziplist-value loading-process-events-interval-bytes
    locale-collate log-format log-timestamp-format lookahead lua-enable-deprecated-api
    lua-enable-insecure-api lua-replicate-commands max-new-connections-per-cycle
    max-new-tls-connections-per-cycle maxmemory-clients maxmemory-eviction-tenacity
    min-io-threads-avoid-copy-reply min-string-size-avoid-copy-reply
    min-string-size-avoid-copy-reply-threaded mptcp no-appendfsync-on-rewrite oom-score-adj
    oom-score-adj-values prefetch-batch-max-size proc-title-template propagation-error-behavior
    rdb-del-sync-files rdb-key-save-delay rdb-save-incremental-fsync rdb-version-check rdbchecksum
    rdbcompression rdma-bind rdma-completion-vector rdma-port rdma-rx-size repl-disable-tcp-nodelay
    repl-diskless-load repl-diskless-sync repl-diskless-sync-delay repl-diskless-sync-max-replicas
    repl-mptcp repl-rdb-channel replica-full-sync-buffer-limit replica-ignore-disk-write-errors
    replica-ignore-maxmemory replica-lazy-flush req-res-logfile sanitize-dump-payload server-cpulist
    server_cpulist set-proc-title shutdown-timeout slave-ignore-maxmemory slave-lazy-flush
    slot-migration-max-failover-repl-bytes socket-mark-id stream-idmp-duration stream-idmp-maxsize
    syslog-enabled syslog-facility syslog-ident tls-auto-reload-interval
    tls-dh-params-file tls-session-cache-size tls-session-cache-timeout use-exit-on-panic
    vset-force-single-threaded-execution watchdog-period
";
