//! INFO, with Redis's field names.

mod replication;

use std::fmt::{Display, Write};

use crate::access::Reason;
use crate::command::{COMMANDS, Interest};
use crate::engine::ShardHandle;
use crate::keyspace::{DATABASES, now_ms};
use crate::memory;
use crate::resp::{Args, Reply};
use crate::server::{REDIS_VERSION, Server, VERSION};
use crate::storage::Activity;
use crate::storage::Log;
use crate::telemetry::cpu;

#[derive(Default)]
struct Text(String);

impl Text {
    fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    fn status(&mut self, name: &str, has_failed: bool) {
        self.field(name, if has_failed { "err" } else { "ok" });
    }

    fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match bytes.max(1).ilog(1024) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                char::from(b" KMGTPE"[power as usize])
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}

type Section = (&'static str, fn(&Server, &mut Text));

const SECTIONS: [Section; 11] = [
    ("Server", about),
    ("Clients", clients),
    ("Memory", memory_use),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication::section),
    ("CPU", cpu_use),
    ("Commandstats", command_stats),
    ("Errorstats", error_stats),
    ("Cluster", |server, text| {
        text.flag("cluster_enabled", server.cluster.is_some())
    }),
    ("Keyspace", keyspace),
];

pub async fn info(server: &Server, names: Args<'_>, reply: &mut Reply) {
    let is_named = |name: &str| {
        names
            .iter()
            .any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()))
    };
    let is_wanted = |title: &str| {
        let wants_default = names.is_empty() || is_named("default");
        is_named(title)
            || is_named("all")
            || is_named("everything")
            || (wants_default && title != "Commandstats")
    };
    if is_wanted("Keyspace") {
        for shard in server.engine.shards.iter() {
            shard.report().await;
        }
    }
    if is_wanted("Replication") {
        server.replication.exact_summary().await;
    }
    let mut text = Text::default();
    for (title, write) in SECTIONS.into_iter().filter(|(title, _)| is_wanted(title)) {
        let gap = if text.0.is_empty() { "" } else { "\r\n" };
        text.0 += &format!("{gap}# {title}\r\n");
        write(server, &mut text);
    }
    reply.text(&text.0);
}

fn about(server: &Server, text: &mut Text) {
    let (config, now) = (server.engine.config.load(), now_ms());
    let uptime_seconds = now.saturating_sub(server.started_at) / 1000;
    let config_file = server
        .config_file
        .as_deref()
        .map(|path| path.to_string_lossy())
        .unwrap_or_default();
    text.field("redis_version", REDIS_VERSION);
    text.field("server_name", "zshard");
    text.field("zshard_version", VERSION);
    text.field("redis_mode", server.mode());
    text.field(
        "os",
        format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
    );
    text.field("arch_bits", usize::BITS);
    text.field("process_id", std::process::id());
    text.field("run_id", &server.run_id);
    text.field(
        "tcp_port",
        if config.port == 0 {
            config.tls_port
        } else {
            config.port
        },
    );
    text.field("server_time_usec", now * 1000);
    text.field("uptime_in_seconds", uptime_seconds);
    text.field("uptime_in_days", uptime_seconds / 86_400);
    text.field("config_file", config_file.replace(['\r', '\n'], " "));
    text.field("shards", config.shards);
}

fn clients(server: &Server, text: &mut Text) {
    let replicas = server.replication.summary().replicas.len();
    text.field(
        "connected_clients",
        server.clients.count().saturating_sub(replicas),
    );
    text.field("maxclients", server.engine.config.load().maxclients);
    text.field("blocked_clients", server.engine.waiters.client_count());
    text.field("tracking_clients", server.engine.tracking.client_count());
    text.field("pubsub_clients", server.clients.subscriber_count());
    text.field("total_watched_keys", server.engine.watches.key_count());
    text.field("total_blocking_keys", server.engine.waiters.key_count());
}

fn memory_use(server: &Server, text: &mut Text) {
    let (used, resident) = (memory::used_bytes(), memory::resident_bytes());
    text.bytes("used_memory", used);
    text.bytes("used_memory_rss", resident);
    text.bytes("used_memory_peak", memory::peak_bytes());
    text.bytes(
        "used_memory_scripts",
        server.engine.scripts.size_bytes() as u64,
    );
    text.field("number_of_cached_scripts", server.engine.scripts.count());
    let (config, engine) = (server.engine.config.load(), &server.engine);
    text.bytes("maxmemory", config.maxmemory);
    text.field("maxmemory_policy", config.maxmemory_policy.name());
    let counted = engine.limit.counted_bytes(&engine.stats);
    text.field("mem_not_counted_for_evict", used.saturating_sub(counted));
    text.field(
        "mem_fragmentation_ratio",
        format_args!("{:.2}", resident as f64 / used.max(1) as f64),
    );
    text.field("mem_allocator", "mimalloc");
}

fn persistence(server: &Server, text: &mut Text) {
    let (saver, log, idle) = (
        server.saver.get(),
        server.engine.log.get(),
        Activity::default(),
    );
    let (saves, compactions) =
        saver.map_or((&idle, &idle), |saver| (&saver.saves, &saver.compactions));
    text.flag("loading", server.is_loading());
    text.field(
        "rdb_changes_since_last_save",
        saver.map_or(0, |saver| saver.unsaved_changes()),
    );
    text.flag("rdb_bgsave_in_progress", saves.is_running());
    text.field("rdb_last_save_time", server.last_save_seconds());
    text.status("rdb_last_bgsave_status", saves.has_failed());
    text.field("rdb_saves", saves.completed.get());
    text.flag("aof_enabled", server.engine.config.load().appendonly);
    text.flag("aof_rewrite_in_progress", compactions.is_running());
    text.flag("aof_rewrite_scheduled", false);
    text.status("aof_last_bgrewrite_status", compactions.has_failed());
    text.field("aof_rewrites", compactions.completed.get());
    text.status("aof_last_write_status", log.is_some_and(Log::is_failing));
    if let Some(log) = log {
        text.field("aof_current_size", log.stats.size_bytes.get());
        text.field("aof_base_size", log.stats.base_bytes.get());
    }
}

fn stats(server: &Server, text: &mut Text) {
    let stats = &server.engine.stats;
    text.field("total_connections_received", stats.connections.get());
    text.field("total_commands_processed", stats.commands_processed());
    text.field("instantaneous_ops_per_sec", stats.commands_per_second.get());
    text.field(
        "total_net_input_bytes",
        stats.sum(|lane| &lane.received_bytes),
    );
    text.field("total_net_output_bytes", stats.sum(|lane| &lane.sent_bytes));
    text.field("rejected_connections", stats.refused_connections.get());
    let replication = &server.replication.stats;
    text.field(
        "total_net_repl_input_bytes",
        replication.received_bytes.get(),
    );
    text.field("total_net_repl_output_bytes", replication.sent_bytes.get());
    text.field("sync_full", replication.served.full.get());
    text.field("sync_partial_ok", replication.served.partial.get());
    text.field("sync_partial_err", replication.refused_partial_syncs.get());
    text.field("expired_keys", stats.sum(|lane| &lane.expired_keys));
    text.field("expired_subkeys", stats.sum(|lane| &lane.expired_members));
    text.field("evicted_keys", stats.sum(|lane| &lane.evicted_keys));
    text.field("keyspace_hits", stats.sum(|lane| &lane.key_hits));
    text.field("keyspace_misses", stats.sum(|lane| &lane.key_misses));
    let channels = &server.engine.channels;
    text.field("pubsub_channels", channels.name_count(Interest::Channel));
    text.field("pubsub_patterns", channels.name_count(Interest::Pattern));
    text.field(
        "pubsubshard_channels",
        channels.name_count(Interest::ShardChannel),
    );
    text.field("tracking_total_keys", server.engine.tracking.keys.count());
    text.field(
        "tracking_total_prefixes",
        server.engine.tracking.prefix_count(),
    );
    for (reason, name) in Reason::ALL
        .into_iter()
        .zip(["auth", "cmd", "key", "channel"])
    {
        text.field(
            format_args!("acl_access_denied_{name}"),
            server.refusals.count(reason),
        );
    }
    text.field("total_error_replies", stats.errors.counts().total);
    text.field(
        "client_output_buffer_limit_disconnections",
        stats.output_limit_closes.get(),
    );
    text.field("threads_awake", server.scheduler.threads_awake());
    text.field("snapshot_reads", stats.sum(|lane| &lane.snapshot_reads));
    text.field("queued_reads", stats.sum(|lane| &lane.queued_reads));
    text.field(
        "coordinated_commands",
        stats.sum(|lane| &lane.coordinated_commands),
    );
    text.field("script_retries", stats.sum(|lane| &lane.script_retries));
    text.field(
        "script_whole_keyspace_runs",
        stats.sum(|lane| &lane.whole_keyspace_runs),
    );
    text.field(
        "long_scripts_running",
        server.engine.long_scripts.all().len(),
    );
}

fn cpu_use(_: &Server, text: &mut Text) {
    let (user, system) = cpu::user_and_system_seconds();
    text.field("used_cpu_sys", format_args!("{system:.6}"));
    text.field("used_cpu_user", format_args!("{user:.6}"));
}

fn command_stats(server: &Server, text: &mut Text) {
    let stats = &server.engine.stats;
    for spec in COMMANDS.iter() {
        let duration = stats.merge(|lane| &lane.commands[spec.id].duration);
        let (calls, usec) = (duration.count(), duration.sum_ns as f64 / 1000.0);
        let (rejected, failed) = (
            stats.sum(|lane| &lane.commands[spec.id].rejected),
            stats.sum(|lane| &lane.commands[spec.id].failed),
        );
        if calls + rejected > 0 {
            let each = usec / calls.max(1) as f64;
            let value = format!(
                "calls={calls},usec={usec:.0},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            );
            text.field(format_args!("cmdstat_{}", spec.name), value);
        }
    }
}

fn error_stats(server: &Server, text: &mut Text) {
    for (code, count) in server.engine.stats.errors.counts().by_code {
        text.field(
            format_args!("errorstat_{}", code.as_str()),
            format_args!("count={count}"),
        );
    }
}

fn keyspace(server: &Server, text: &mut Text) {
    for db in 0..DATABASES {
        let counts =
            |shard: &ShardHandle| (shard.gauges.keys[db].0.get(), shard.gauges.keys[db].1.get());
        let (keys, expires) = server
            .engine
            .shards
            .iter()
            .map(counts)
            .fold((0, 0), |sum, next| (sum.0 + next.0, sum.1 + next.1));
        if keys > 0 {
            text.field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expires},avg_ttl=0"),
            );
        }
    }
}
