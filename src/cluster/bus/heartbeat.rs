//! Pings, and the gossip that they carry.

use super::Bus;
use crate::cluster::message::{Body, Extensions, Gossip, Greeting};
use crate::cluster::node::{LinkId, Node, NodeFlags, NodeId};
use crate::keyspace::UnixMs;

/// A heartbeat tells of a tenth of the nodes, so that suspicions meet within their time.
const GOSSIP_SHARE: usize = 10;
const MIN_GOSSIP: usize = 3;
/// Once a second, of so many nodes at random, the one that has been quiet for longest is pinged.
const PING_CHOICES: usize = 5;
const MAX_CLOCK_LEAD_MS: UnixMs = 500;
/// As long as Redis bans a forgotten node.
pub(super) const BAN_MS: UnixMs = 60_000;

fn gossip_about(node: &Node) -> Gossip {
    Gossip {
        id: node.id,
        endpoint: node.endpoint,
        flags: node.flags,
        pinged_seconds: (node.pinged_at.unwrap_or(0) / 1000) as u32,
        answered_seconds: (node.answered_at / 1000) as u32,
    }
}

impl Bus {
    /// All suspects, and some others at random.
    fn choose_gossip(&mut self) -> Vec<Gossip> {
        let unfit = NodeFlags::MYSELF | NodeFlags::HANDSHAKE | NodeFlags::NO_ADDRESS;
        let (mut suspects, mut others) = (Vec::new(), Vec::with_capacity(self.table.nodes.len()));
        for node in self.table.nodes.values() {
            if node.is(unfit) {
                continue;
            } else if node.is(NodeFlags::SUSPECTED) {
                suspects.push(gossip_about(node));
            } else if node.answered_at > 0 || node.is_voter() {
                others.push(node);
            }
        }
        for _ in 0..(self.table.nodes.len() / GOSSIP_SHARE)
            .max(MIN_GOSSIP)
            .min(others.len())
        {
            suspects.push(gossip_about(
                others.swap_remove(self.rng.usize(..others.len())),
            ));
        }
        suspects
    }

    pub(super) fn greet(&mut self, link: LinkId, greeting: Greeting) {
        let me = self.table.me();
        let mut extensions = Extensions {
            hostname: me.hostname.clone(),
            ..Extensions::default()
        };
        let (nickname, shard) = (me.nickname.clone(), me.shard);
        if let Some(node) = self
            .links
            .get(&link)
            .and_then(|link| self.table.nodes.get_mut(&link.node?))
        {
            if greeting != Greeting::Pong {
                node.pinged_at.get_or_insert(self.now);
            }
            // Redis 7.0 logs a warning for each of these.
            if node.takes_extensions {
                (extensions.nickname, extensions.shard) = (nickname, Some(shard));
                extensions.forgotten = self
                    .banned
                    .iter()
                    .map(|(&id, until)| (id, until.saturating_sub(self.now) / 1000))
                    .collect();
            }
        }
        let gossip = self.choose_gossip();
        self.send([link], Body::Heartbeat(greeting, gossip, extensions));
    }

    /// Tells these nodes at once of a change here.
    pub(super) fn announce_to(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        self.links_to(is_wanted)
            .into_iter()
            .for_each(|link| self.greet(link, Greeting::Pong));
    }

    pub(super) fn send_pings(&mut self) {
        let interval = Some(self.settings.ping_interval)
            .filter(|&ms| ms > 0)
            .unwrap_or(self.timeout() / 2);
        let idle = || {
            self.table
                .nodes
                .values()
                .filter(|node| node.pinged_at.is_none() && node.link.is_some())
        };
        let mut due = Vec::from_iter(
            idle()
                .filter(|node| self.now.saturating_sub(node.answered_at) > interval)
                .map(|node| node.link),
        );
        if self.ticks.is_multiple_of(10) && due.is_empty() {
            let chosen = self.rng.choose_multiple(idle(), PING_CHOICES);
            due.extend(
                chosen
                    .into_iter()
                    .min_by_key(|node| node.answered_at)
                    .map(|node| node.link),
            );
        }
        due.into_iter()
            .flatten()
            .for_each(|link| self.greet(link, Greeting::Ping));
    }

    pub(super) fn take_gossip(&mut self, sender: NodeId, is_from_primary: bool, gossip: Gossip) {
        let is_in_doubt = gossip
            .flags
            .intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let has_address =
            !gossip.flags.contains(NodeFlags::NO_ADDRESS) && !gossip.endpoint.host.is_empty();
        let Some(node) = self.table.nodes.get_mut(&gossip.id) else {
            if has_address && !self.banned.contains_key(&gossip.id) {
                self.add_node(
                    gossip.id,
                    gossip.flags & (NodeFlags::PRIMARY | NodeFlags::REPLICA),
                    gossip.endpoint,
                );
            }
            return;
        };
        if node.is(NodeFlags::MYSELF) {
            return;
        }
        if is_in_doubt {
            if is_from_primary {
                node.reports.insert(sender, self.now);
                self.weigh_reports(gossip.id);
            }
            return;
        }
        node.reports.remove(&sender);
        // That another has heard it lately spares us a ping.
        let answered_at = UnixMs::from(gossip.answered_seconds) * 1000;
        if node.pinged_at.is_none()
            && node.reports.is_empty()
            && answered_at <= self.now + MAX_CLOCK_LEAD_MS
        {
            node.answered_at = node.answered_at.max(answered_at);
        }
        if node.is_in_doubt() && has_address {
            self.relocate(gossip.id, gossip.endpoint);
        }
    }

    pub(super) fn take_extensions(&mut self, sender: NodeId, extensions: Extensions) {
        if let Some(node) = self.table.nodes.get_mut(&sender) {
            let shard = extensions
                .shard
                .filter(|_| node.primary.is_none())
                .unwrap_or(node.shard);
            self.has_changed |= node.hostname != extensions.hostname || node.shard != shard;
            (node.hostname, node.nickname, node.shard) =
                (extensions.hostname, extensions.nickname, shard);
        }
        for (id, seconds) in extensions.forgotten {
            if id != self.table.own_id
                && id != self.table.home().id
                && self.table.nodes.contains_key(&id)
            {
                self.banned
                    .insert(id, self.now + seconds.saturating_mul(1000).min(BAN_MS));
                self.remove_node(id);
            }
        }
    }
}
