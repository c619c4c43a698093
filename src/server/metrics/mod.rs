//! The Prometheus series. A scrape only loads counts that others keep, so it waits for no shard.

mod cluster;
mod scrape;

use super::{Server, VERSION};
use crate::access::Reason;
use crate::command::{COMMANDS, Interest};
use crate::memory;
use crate::replication::{LinkState, SyncCounts};
use crate::storage::Log;
use crate::telemetry::{Totals, cpu};
use scrape::{Labelled, Scrape, single};

pub fn render(server: &Server) -> String {
    let mut scrape = Scrape::new();
    commands(server, &mut scrape);
    shards(server, &mut scrape);
    clients(server, &scrape);
    persistence(server, &mut scrape);
    replication(server, &scrape);
    cluster::add(server, &scrape);
    process(server, &mut scrape);
    scrape.render()
}

fn by_command<T>(value: impl Fn(usize) -> T) -> impl Iterator<Item = Labelled<T>> {
    COMMANDS
        .iter()
        .map(move |spec| (Some(("command", spec.name.into())), value(spec.id)))
}

fn commands(server: &Server, scrape: &mut Scrape) {
    let stats = &server.engine.stats;
    let duration = |id: usize| stats.merge(|lane| &lane.commands[id].duration);
    let rejected = |id: usize| stats.sum(|lane| &lane.commands[id].rejected);
    scrape.counters(
        "commands_total",
        "Commands run or refused.",
        by_command(|id| duration(id).count() + rejected(id)),
    );
    let errors = by_command(|id| stats.sum(|lane| &lane.commands[id].failed) + rejected(id));
    scrape.counters(
        "command_errors_total",
        "Commands answered with an error.",
        errors,
    );
    scrape.histograms(
        "command_duration_seconds",
        "Time to run a command, without waiting in queues.",
        by_command(duration),
    );
    let reads = [
        ("snapshot", stats.sum(|lane| &lane.snapshot_reads)),
        ("queue", stats.sum(|lane| &lane.queued_reads)),
    ];
    scrape.counters(
        "reads_total",
        "Reads of keys, by the path that served them.",
        reads.map(|(path, count)| (Some(("path", path.into())), count)),
    );
    scrape.counter(
        "coordinated_commands_total",
        "Commands run on borrowed keys.",
        stats.sum(|lane| &lane.coordinated_commands),
    );
    scrape.counter(
        "script_retries_total",
        "Runs of a script or SORT that were rolled back for want of a key.",
        stats.sum(|lane| &lane.script_retries),
    );
    scrape.counter(
        "script_whole_keyspace_runs_total",
        "Runs of a script or SORT on the whole keyspace.",
        stats.sum(|lane| &lane.whole_keyspace_runs),
    );
    let (wait, held) = (
        stats.merge(|lane| &lane.coordinator_wait),
        stats.merge(|lane| &lane.coordinator_duration),
    );
    scrape.histograms(
        "coordinator_wait_seconds",
        "Time for a coordinated job to get its keys.",
        single(wait),
    );
    scrape.histograms(
        "coordinator_duration_seconds",
        "Time that a coordinated job held its keys.",
        single(held),
    );
    scrape.counter(
        "expired_keys_total",
        "Keys removed by a deadline.",
        stats.sum(|lane| &lane.expired_keys),
    );
    scrape.counter(
        "evicted_keys_total",
        "Keys removed to stay under maxmemory.",
        stats.sum(|lane| &lane.evicted_keys),
    );
    scrape.counter(
        "expired_members_total",
        "Members removed by a deadline.",
        stats.sum(|lane| &lane.expired_members),
    );
}

fn by_shard<T>(server: &Server, value: impl Fn(usize) -> T) -> impl Iterator<Item = Labelled<T>> {
    (0..server.engine.shards.len())
        .map(move |shard| (Some(("shard", shard.to_string())), value(shard)))
}

fn shards(server: &Server, scrape: &mut Scrape) {
    let (shards, stats) = (&server.engine.shards, &server.engine.stats);
    let keys = by_shard(server, |id| {
        shards[id]
            .gauges
            .keys
            .iter()
            .map(|(keys, _)| keys.get())
            .sum()
    });
    scrape.gauges("shard_keys", "Keys on the shard.", keys);
    scrape.gauges(
        "shard_held_keys",
        "Keys that are locked or waited for.",
        by_shard(server, |id| shards[id].gauges.held_keys.get()),
    );
    scrape.gauges(
        "shard_queue_depth",
        "Jobs that wait for the shard or hold its keys.",
        by_shard(server, |id| shards[id].queue_depth()),
    );
    let waits = by_shard(server, |id| Totals::of([&stats.lane(id).queue_wait]));
    scrape.histograms(
        "shard_queue_wait_seconds",
        "Time that a job waited for the shard.",
        waits,
    );
    scrape.seconds(
        "shard_busy_seconds_total",
        "Time spent working off the queue.",
        by_shard(server, |id| stats.lane(id).busy_ns.get()),
    );
    let scheduler = &server.scheduler;
    scrape.gauge(
        "threads_awake",
        "Threads that run the shards and connections now.",
        scheduler.threads_awake() as u64,
    );
    scrape.counter(
        "threads_awake_changes_total",
        "Times that threads were woken or parked.",
        scheduler.changes.get(),
    );
    let published = by_shard(server, |id| stats.lane(id).versions_published.get());
    scrape.counters(
        "versions_published_total",
        "Versions published for snapshot reads.",
        published,
    );
}

fn clients(server: &Server, scrape: &Scrape) {
    let (engine, stats) = (&server.engine, &server.engine.stats);
    scrape.gauge(
        "connected_clients",
        "Open client connections.",
        server.clients.count() as u64,
    );
    scrape.gauge(
        "max_clients",
        "The maxclients setting.",
        engine.config.load().maxclients as u64,
    );
    scrape.gauge(
        "blocked_clients",
        "Clients that wait in a blocking command.",
        engine.waiters.client_count(),
    );
    scrape.gauge(
        "awaited_keys",
        "Keys that blocked clients wait on.",
        engine.waiters.key_count(),
    );
    scrape.gauge(
        "watched_keys",
        "Keys under WATCH.",
        engine.watches.key_count(),
    );
    scrape.gauge(
        "pubsub_clients",
        "Clients that have a subscription.",
        server.clients.subscriber_count() as u64,
    );
    scrape.gauge(
        "pubsub_channels",
        "Channels that have a subscriber.",
        engine.channels.name_count(Interest::Channel)
            + engine.channels.name_count(Interest::ShardChannel),
    );
    scrape.gauge(
        "pubsub_patterns",
        "Patterns that have a subscriber.",
        engine.channels.name_count(Interest::Pattern),
    );
    scrape.gauge(
        "tracking_clients",
        "Clients that have CLIENT TRACKING on.",
        engine.tracking.client_count() as u64,
    );
    scrape.gauge(
        "tracked_keys",
        "Keys that clients may have in their caches.",
        engine.tracking.keys.count() as u64,
    );
    scrape.counters(
        "access_denials_total",
        "Refused logins and commands, by what was refused.",
        Reason::ALL.map(|reason| {
            (
                Some(("reason", reason.name().into())),
                server.refusals.count(reason),
            )
        }),
    );
    scrape.counter(
        "pubsub_messages_total",
        "Messages queued, one for each receiver.",
        stats.delivered_messages.get(),
    );
    scrape.counter(
        "output_limit_disconnections_total",
        "Clients closed by client-output-buffer-limit.",
        stats.output_limit_closes.get(),
    );
    scrape.counter(
        "error_replies_total",
        "Error replies, those to unknown commands included.",
        stats.errors.counts().total,
    );
    scrape.counter(
        "connections_total",
        "Connections accepted.",
        stats.connections.get(),
    );
    scrape.counter(
        "refused_connections_total",
        "Connections refused by maxclients or protected mode.",
        stats.refused_connections.get(),
    );
    scrape.counter(
        "network_received_bytes_total",
        "Bytes of requests.",
        stats.sum(|lane| &lane.received_bytes),
    );
    scrape.counter(
        "network_sent_bytes_total",
        "Bytes of replies.",
        stats.sum(|lane| &lane.sent_bytes),
    );
}

fn persistence(server: &Server, scrape: &mut Scrape) {
    let (log, saver) = (server.engine.log.get(), server.saver.get());
    scrape.gauge(
        "loading",
        "1 while the data is being loaded.",
        server.is_loading(),
    );
    scrape.gauge(
        "log_enabled",
        "1 if appendonly is on.",
        server.engine.config.load().appendonly,
    );
    scrape.gauge(
        "log_healthy",
        "0 while the log refuses writes.",
        !log.is_some_and(Log::is_failing),
    );
    scrape.gauge(
        "log_size_bytes",
        "Size of the log with its base.",
        log.map_or(0, |log| log.stats.size_bytes.get()),
    );
    scrape.counter(
        "log_failures_total",
        "Failed writes and syncs of the log.",
        log.map_or(0, |log| log.stats.failures.get()),
    );
    scrape.histograms(
        "log_sync_duration_seconds",
        "Time to sync the log.",
        single(Totals::of(log.map(|log| &log.stats.sync_duration))),
    );
    scrape.counter(
        "compaction_failures_total",
        "Failed compactions of the log.",
        saver.map_or(0, |saver| saver.compactions.failures.get()),
    );
    scrape.counter(
        "save_failures_total",
        "Failed dumps.",
        saver.map_or(0, |saver| saver.saves.failures.get()),
    );
    scrape.gauge(
        "last_save_timestamp_seconds",
        "Time of the last dump, or of the start.",
        server.last_save_seconds(),
    );
    scrape.gauge(
        "unsaved_changes",
        "Changes since the last dump.",
        saver.map_or(0, |saver| saver.unsaved_changes()),
    );
}

fn replication(server: &Server, scrape: &Scrape) {
    let (replication, stats) = (&server.replication, &server.replication.stats);
    let (link, summary) = (replication.link(), replication.summary());
    let state = link.as_ref().map(|link| link.state);
    let behind = summary
        .online()
        .map(|it| summary.offset.saturating_sub(it.confirmed.get()));
    let silence = summary.online().map(|it| it.silent_for());
    let silence = silence.chain(link.as_ref().map(|link| link.heard_at.elapsed()));
    #[rustfmt::skip]
    let gauges = [
        ("replica", "1 on a replica, and 0 on a primary.", state.is_some().into()),
        ("replication_link_up", "1 while a replica follows its primary.", (state == Some(LinkState::Connected)).into()),
        ("replication_syncing", "1 while a replica takes a full sync.", (state == Some(LinkState::Syncing)).into()),
        ("replication_offset_bytes", "Length of the history that the data stands at.", summary.offset),
        ("replication_backlog_bytes", "History that is kept for replicas.", summary.kept_bytes()),
        ("replicas", "Replicas that follow this server, and have their dump.", summary.online().count() as u64),
        ("replication_lag_bytes", "History that the slowest replica has not confirmed.", behind.max().unwrap_or(0)),
        ("replication_silence_seconds", "Longest time since a replica or the primary was heard.", silence.max().unwrap_or_default().as_secs()),
    ];
    for (name, help, value) in gauges {
        scrape.gauge(name, help, value);
    }
    // A cause is our own words, and at most a command's name in letters and digits.
    let cause = link.and_then(|link| link.cause);
    scrape.gauges(
        "replication_link_stopped",
        "1 if the primary has sent what zshard cannot take; the label says what.",
        [(
            cause.clone().map(|cause| ("cause", cause)),
            cause.is_some().into(),
        )],
    );
    let by_kind = |SyncCounts { full, partial }: &SyncCounts| {
        [("full", full), ("partial", partial)]
            .map(|(kind, count)| (Some(("kind", kind.into())), count.get()))
    };
    scrape.counters(
        "replication_syncs_served_total",
        "Syncs that replicas have begun here.",
        by_kind(&stats.served),
    );
    scrape.counters(
        "replication_syncs_taken_total",
        "Syncs completed with a primary.",
        by_kind(&stats.taken),
    );
    scrape.counter(
        "replication_link_failures_total",
        "Times that the link to the primary broke, or could not be made.",
        stats.link_failures.get(),
    );
}

fn process(server: &Server, scrape: &mut Scrape) {
    scrape.gauge(
        "memory_used_bytes",
        "Bytes allocated, which maxmemory limits.",
        memory::used_bytes(),
    );
    scrape.gauge(
        "memory_resident_bytes",
        "Resident set size.",
        memory::resident_bytes(),
    );
    scrape.gauge(
        "memory_max_bytes",
        "The maxmemory setting; 0 is no limit.",
        server.engine.config.load().maxmemory,
    );
    scrape.gauge(
        "start_time_seconds",
        "Time of the start.",
        server.started_at / 1000,
    );
    scrape.seconds(
        "cpu_seconds_total",
        "CPU time of all threads.",
        single(cpu::time().as_nanos() as u64),
    );
    scrape.gauges(
        "build_info",
        "Always 1; the label gives the version.",
        [(Some(("version", VERSION.into())), 1)],
    );
}
