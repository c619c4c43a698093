//! The series of cluster mode. Outside it, they are all 0.

use super::scrape::{Labelled, Scrape};
use crate::keyspace::SLOTS;
use crate::server::Server;

fn by<const N: usize>(label: &'static str, series: [(&str, u64); N]) -> [Labelled<u64>; N] {
    series.map(|(value, count)| (Some((label, value.into())), count))
}

pub fn add(server: &Server, scrape: &Scrape) {
    let summary = server
        .cluster
        .as_ref()
        .map(|cluster| cluster.summary.lock().clone())
        .unwrap_or_default();
    let (counts, errors) = (&summary.counts, server.engine.stats.errors.counts().by_code);
    let unassigned = server.cluster.as_ref().map_or(0, |_| {
        usize::from(SLOTS).saturating_sub(summary.assigned_slots())
    });
    let slots = [
        ("ok", summary.sound_slots),
        ("suspected", summary.suspected_slots),
        ("failed", summary.failed_slots),
        ("unassigned", unassigned),
    ];
    let redirects = ["MOVED", "ASK", "TRYAGAIN", "CROSSSLOT", "CLUSTERDOWN"].map(|code| {
        (
            code,
            errors
                .iter()
                .find(|(own, _)| own.as_str() == code)
                .map_or(0, |(_, count)| *count),
        )
    });
    scrape.gauge(
        "cluster_enabled",
        "Whether the server is a node of a cluster.",
        server.cluster.is_some(),
    );
    scrape.gauge(
        "cluster_up",
        "Whether the cluster serves, as this node sees it.",
        summary.is_up,
    );
    scrape.gauges(
        "cluster_slots",
        "Slots, by the state of their owners.",
        by("state", slots.map(|(state, count)| (state, count as u64))),
    );
    scrape.gauge(
        "cluster_own_slots",
        "Slots that this node owns.",
        summary.own_slots as u64,
    );
    scrape.gauge(
        "cluster_moving_slots",
        "Slots that are leaving this node, or arriving.",
        summary.moving_slots as u64,
    );
    let nodes = [
        ("ok", (summary.nodes - summary.nodes_in_doubt) as u64),
        ("silent", summary.nodes_in_doubt as u64),
    ];
    scrape.gauges(
        "cluster_nodes",
        "Nodes that this one knows.",
        by("state", nodes),
    );
    scrape.gauge(
        "cluster_epoch",
        "The cluster's current epoch.",
        summary.current_epoch,
    );
    scrape.counter(
        "cluster_promotions_total",
        "Times that this node has taken over from its primary.",
        counts.promotions,
    );
    scrape.counters(
        "cluster_redirects_total",
        "Requests that this node did not answer itself.",
        by("code", redirects),
    );
    let messages = [
        ("sent", counts.sent.iter().sum()),
        ("received", counts.received.iter().sum()),
        ("malformed", counts.malformed_messages),
    ];
    scrape.counters(
        "cluster_bus_messages_total",
        "Messages on the bus.",
        by("kind", messages),
    );
}
