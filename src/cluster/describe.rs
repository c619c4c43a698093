//! The replies that describe the cluster.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::bus::{Bus, Counts};
use super::layout::endpoint_name;
use super::message::KINDS;
use super::node::{Node, NodeFlags};
use super::nodes_file::{self, Reader};
use crate::config::EndpointType;
use crate::resp::Reply;

/// The connection that asks.
#[derive(Clone)]
pub struct Asker {
    pub is_tls: bool,
    /// Where it has reached us. A node that has met no other knows no address of its own.
    pub local_host: String,
}

#[derive(Clone, Default)]
pub struct Summary {
    pub is_up: bool,
    pub sound_slots: usize,
    pub suspected_slots: usize,
    pub failed_slots: usize,
    pub own_slots: usize,
    pub moving_slots: usize,
    pub nodes: usize,
    pub nodes_in_doubt: usize,
    pub current_epoch: u64,
    pub counts: Counts,
}

impl Summary {
    pub(super) fn of(
        Bus {
            table,
            is_up,
            counts,
            ..
        }: &Bus,
    ) -> Self {
        let slots = |flags: NodeFlags| {
            let doubts = NodeFlags::SUSPECTED | NodeFlags::FAILED;
            table
                .voters()
                .filter(|node| node.flags & doubts == flags)
                .map(|node| node.slots.len())
                .sum()
        };
        Self {
            is_up: *is_up,
            sound_slots: slots(NodeFlags::empty()),
            suspected_slots: slots(NodeFlags::SUSPECTED),
            failed_slots: slots(NodeFlags::FAILED),
            own_slots: table.me().slots.len(),
            moving_slots: table.migrating.len() + table.importing.len(),
            nodes: table.nodes.len(),
            nodes_in_doubt: table
                .nodes
                .values()
                .filter(|node| node.is_in_doubt())
                .count(),
            current_epoch: table.current_epoch,
            counts: counts.clone(),
        }
    }

    pub fn assigned_slots(&self) -> usize {
        self.sound_slots + self.suspected_slots + self.failed_slots
    }
}

pub fn info(bus: &Bus, reply: &mut Reply) {
    let summary = Summary::of(bus);
    let mut text = format!(
        "cluster_state:{}\r\n",
        if summary.is_up { "ok" } else { "fail" }
    );
    let mut field = |name: &str, value: u64| _ = write!(text, "{name}:{value}\r\n");
    field("cluster_slots_assigned", summary.assigned_slots() as u64);
    field("cluster_slots_ok", summary.sound_slots as u64);
    field("cluster_slots_pfail", summary.suspected_slots as u64);
    field("cluster_slots_fail", summary.failed_slots as u64);
    field("cluster_known_nodes", summary.nodes as u64);
    field("cluster_size", bus.table.voters().count() as u64);
    field("cluster_current_epoch", summary.current_epoch);
    field("cluster_my_epoch", bus.table.home().epoch);
    for (way, counts) in [("sent", bus.counts.sent), ("received", bus.counts.received)] {
        for (kind, count) in KINDS.iter().zip(counts).filter(|&(_, count)| count > 0) {
            field(&format!("cluster_stats_messages_{kind}_{way}"), count);
        }
        field(
            &format!("cluster_stats_messages_{way}"),
            counts.iter().sum(),
        );
    }
    field(
        "total_cluster_links_buffer_limit_exceeded",
        bus.counts.overflowed_links,
    );
    reply.text(&text);
}

impl Asker {
    pub(super) fn line(&self, bus: &Bus, node: &Node) -> String {
        let is_connected = node
            .link
            .and_then(|link| bus.links.get(&link))
            .is_some_and(|link| link.heard_at.is_some());
        nodes_file::line(
            &bus.table,
            node,
            Reader::Client {
                is_tls: self.is_tls,
                is_connected,
            },
        )
    }

    /// The node's address, and the name that clients are to use.
    fn names<'a>(&'a self, bus: &Bus, node: &'a Node) -> [&'a str; 2] {
        let is_unknown = node.is(NodeFlags::MYSELF) && node.endpoint.host.is_empty();
        let ip = if is_unknown {
            &self.local_host
        } else {
            node.endpoint.host.as_str()
        };
        let prefers_ip = bus.settings.preferred_endpoint_type == EndpointType::Ip;
        [
            ip,
            if prefers_ip {
                ip
            } else {
                endpoint_name(node, &bus.settings)
            },
        ]
    }

    pub(super) fn slots(&self, bus: &Bus, reply: &mut Reply) {
        let runs = bus.table.voters().flat_map(|node| {
            node.slots
                .runs()
                .map(move |run| (run.start, (run.end - 1, node)))
        });
        let (runs, preferred) = (
            BTreeMap::from_iter(runs),
            bus.settings.preferred_endpoint_type,
        );
        reply.array(runs.len());
        for (first, (last, owner)) in runs {
            let replicas = bus
                .table
                .replicas_of(owner.id)
                .filter(|node| health(bus, node) == "online");
            let nodes = Vec::from_iter([owner].into_iter().chain(replicas));
            reply.array(2 + nodes.len());
            [first, last]
                .into_iter()
                .for_each(|slot| reply.count(slot.into()));
            for node in nodes {
                let [ip, name] = self.names(bus, node);
                reply.array(4);
                reply.bulk_or_null(Some(name).filter(|_| preferred != EndpointType::Unknown));
                reply.count(node.endpoint.ports.choose(self.is_tls).into());
                reply.bulk(node.id.0);
                let ip = (preferred != EndpointType::Ip).then_some(["ip", ip]);
                let hostname = (preferred != EndpointType::Hostname && !node.hostname.is_empty())
                    .then_some(["hostname", &node.hostname]);
                reply.map(ip.iter().chain(&hostname).count());
                ip.into_iter()
                    .chain(hostname)
                    .flatten()
                    .for_each(|text| reply.bulk(text));
            }
        }
    }

    pub(super) fn shards(&self, bus: &Bus, reply: &mut Reply) {
        let mut shards = BTreeMap::<_, Vec<&Node>>::new();
        for node in bus
            .table
            .nodes
            .values()
            .filter(|node| !node.is(NodeFlags::HANDSHAKE))
        {
            shards
                .entry(bus.table.primary_of(node).id)
                .or_default()
                .push(node);
        }
        reply.array(shards.len());
        for mut nodes in shards.into_values() {
            nodes.sort_by_key(|node| node.primary);
            reply.map(2);
            reply.bulk("slots");
            reply.array(2 * nodes[0].slots.runs().count());
            nodes[0]
                .slots
                .runs()
                .flat_map(|run| [run.start, run.end - 1])
                .for_each(|slot| reply.count(slot.into()));
            reply.bulk("nodes");
            reply.array(nodes.len());
            nodes
                .into_iter()
                .for_each(|node| self.shard_member(bus, node, reply));
        }
    }

    fn shard_member(&self, bus: &Bus, node: &Node, reply: &mut Reply) {
        let ([ip, name], ports) = (self.names(bus, node), node.endpoint.ports);
        let ports = Vec::from_iter(
            [("port", ports.tcp), ("tls-port", ports.tls)]
                .into_iter()
                .filter(|&(_, port)| port != 0),
        );
        let hostname = (!node.hostname.is_empty()).then_some(["hostname", &node.hostname]);
        let role = if node.is(NodeFlags::REPLICA) {
            "replica"
        } else {
            "master"
        };
        reply.map(6 + ports.len() + hostname.iter().count());
        reply.bulk("id");
        reply.bulk(node.id.0);
        for (kind, port) in ports {
            reply.bulk(kind);
            reply.count(port.into());
        }
        let texts = [
            Some(["ip", ip]),
            Some(["endpoint", name]),
            hostname,
            Some(["role", role]),
        ];
        texts
            .into_iter()
            .flatten()
            .flatten()
            .for_each(|text| reply.bulk(text));
        reply.bulk("replication-offset");
        reply.int(offset(bus, node).cast_signed());
        reply.bulk("health");
        reply.bulk(health(bus, node));
    }
}

fn offset(bus: &Bus, node: &Node) -> u64 {
    if node.is(NodeFlags::MYSELF) {
        bus.progress.offset
    } else {
        node.offset
    }
}

fn health(bus: &Bus, node: &Node) -> &'static str {
    match offset(bus, node) {
        _ if node.is(NodeFlags::FAILED) => "fail",
        0 if node.is(NodeFlags::REPLICA) => "loading",
        _ => "online",
    }
}

pub fn links(bus: &Bus, queued_bytes: impl Fn(u64) -> usize, reply: &mut Reply) {
    let links = Vec::from_iter(
        bus.links
            .iter()
            .filter_map(|(&id, link)| Some((link.node?, link, queued_bytes(id)))),
    );
    reply.array(links.len());
    for (node, link, bytes) in links {
        reply.map(6);
        let direction = if link.inbound.is_some() { "from" } else { "to" };
        [
            "direction",
            direction,
            "node",
            &node.to_string(),
            "create-time",
        ]
        .into_iter()
        .for_each(|text| reply.bulk(text));
        reply.int(link.opened_at.cast_signed());
        ["events", if bytes > 0 { "rw" } else { "r" }]
            .into_iter()
            .for_each(|text| reply.bulk(text));
        for name in ["send-buffer-allocated", "send-buffer-used"] {
            reply.bulk(name);
            reply.count(bytes);
        }
    }
}
