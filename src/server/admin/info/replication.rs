//! INFO's section on replication, which Sentinel goes by.

use super::Text;
use crate::config::Config;
use crate::replication::{LinkState, LinkStatus, Phase};
use crate::server::Server;

fn link_fields(link: &LinkStatus, offset: u64, config: &Config, text: &mut Text) {
    let seconds =
        |since: Option<std::time::Instant>| since.map_or(-1, |at| at.elapsed().as_secs() as i64);
    let is_up = link.state == LinkState::Connected;
    text.field("master_host", &link.primary.host);
    text.field("master_port", link.primary.port);
    text.field("master_link_status", if is_up { "up" } else { "down" });
    text.field(
        "master_last_io_seconds_ago",
        seconds(is_up.then_some(link.heard_at)),
    );
    text.flag("master_sync_in_progress", link.state == LinkState::Syncing);
    text.field("slave_read_repl_offset", offset);
    text.field("slave_repl_offset", offset);
    if link.state == LinkState::Syncing {
        text.field("master_sync_read_bytes", link.dump_bytes);
        text.field(
            "master_sync_last_io_seconds_ago",
            seconds(Some(link.heard_at)),
        );
    }
    if !is_up {
        text.field("master_link_down_since_seconds", seconds(link.down_since));
    }
    let has_stopped = link.state == LinkState::Stopped;
    text.flag("master_link_stopped", has_stopped);
    if let Some(error) = &link.error {
        text.field("master_link_error", error);
    }
    // Sentinel must not promote a replica that has stopped following.
    text.field(
        "slave_priority",
        if link.has_missed_writes {
            0
        } else {
            config.replica_priority
        },
    );
    text.flag("slave_read_only", config.replica_read_only);
    text.flag("replica_announced", config.replica_announced);
}

pub(super) fn section(server: &Server, text: &mut Text) {
    let (replication, config) = (&server.replication, server.engine.config.load());
    let (link, summary) = (replication.link(), replication.summary());
    text.field("role", if link.is_some() { "slave" } else { "master" });
    if let Some(link) = &link {
        link_fields(link, summary.offset, &config, text);
    }
    text.field("connected_slaves", summary.replicas.len());
    if let Some((_, max_lag)) = config.min_replicas() {
        text.field("min_slaves_good_slaves", summary.good_replicas(max_lag));
    }
    for (index, replica) in summary.replicas.iter().enumerate() {
        let (state, lag) = match replica.phase() {
            Phase::TakingDump => ("send_bulk", 0),
            Phase::Online => ("online", replica.silent_for().as_secs()),
        };
        let (host, port, offset) = (&replica.host, replica.port, replica.confirmed.get());
        text.field(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
    let earlier = summary.earlier.as_ref();
    text.field("master_failover_state", "no-failover");
    text.field("master_replid", &summary.id);
    text.field(
        "master_replid2",
        format_args!("{:0>40}", earlier.map_or("", |(id, _)| id)),
    );
    text.field("master_repl_offset", summary.offset);
    text.field(
        "second_repl_offset",
        earlier.map_or(-1, |&(_, until)| until as i64 + 1),
    );
    text.flag("repl_backlog_active", summary.kept_from.is_some());
    text.field("repl_backlog_size", config.repl_backlog_size);
    text.field(
        "repl_backlog_first_byte_offset",
        summary.kept_from.map_or(0, |at| at + 1),
    );
    text.field("repl_backlog_histlen", summary.kept_bytes());
}
