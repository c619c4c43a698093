//! The connections between nodes. Each node opens one to every other, and answers on theirs.

use super::{Bus, MAX_NODES, Output};
use crate::cluster::message::Greeting;
use crate::cluster::node::{Endpoint, Host, LinkId, Node, NodeFlags, NodeId};
use crate::keyspace::UnixMs;

const MIN_HANDSHAKE_MS: UnixMs = 1000;
/// So many links may be open from nodes that we do not know.
const MAX_STRANGERS: usize = 1024;
/// A node that is taken to be down is tried again only this often.
const TICKS_PER_RETRY: u64 = 5;

pub struct Link {
    pub node: Option<NodeId>,
    /// For a link that another has opened: its address, and ours.
    pub inbound: Option<[Host; 2]>,
    pub opened_at: UnixMs,
    pub heard_at: Option<UnixMs>,
}

impl Bus {
    fn add_link(&mut self, node: Option<NodeId>, inbound: Option<[Host; 2]>) -> LinkId {
        self.last_link += 1;
        self.links.insert(
            self.last_link,
            Link {
                node,
                inbound,
                opened_at: self.now,
                heard_at: None,
            },
        );
        self.last_link
    }

    /// `None` if the connection is to be refused.
    pub fn accept(&mut self, from: Host, to: Host) -> Option<LinkId> {
        let is_crowded = self.links.len() >= 2 * self.table.nodes.len() + MAX_STRANGERS;
        (!is_crowded).then(|| self.add_link(None, Some([from, to])))
    }

    /// Also for a link that has broken, or could not be opened.
    pub fn close(&mut self, id: LinkId) {
        if let Some(link) = self.links.remove(&id) {
            if let Some(node) = link.node.and_then(|node| self.table.nodes.get_mut(&node)) {
                node.link.take_if(|own| *own == id);
            }
            self.outputs.push(Output::Close(id));
        }
    }

    fn close_all(&mut self, is_closed: impl Fn(&Link) -> bool) {
        let links = self.links.iter().filter(|(_, link)| is_closed(link));
        Vec::from_iter(links.map(|(&id, _)| id))
            .into_iter()
            .for_each(|id| self.close(id));
    }

    /// Notes who has opened a link. Any that it has opened before is dead.
    pub(super) fn identify(&mut self, id: LinkId, node: NodeId) {
        self.close_all(|link| link.node == Some(node) && link.inbound.is_some());
        if let Some(link) = self.links.get_mut(&id) {
            link.node = Some(node);
        }
    }

    pub(super) fn connect(&mut self, id: NodeId) {
        let link = self.add_link(Some(id), None);
        if let Some(node) = self.table.nodes.get_mut(&id) {
            node.link = Some(link);
            self.outputs.push(Output::Connect(
                link,
                node.endpoint.host,
                node.endpoint.bus_port,
            ));
            let greeting = if node.is(NodeFlags::MEET) {
                Greeting::Meet
            } else {
                Greeting::Ping
            };
            self.greet(link, greeting);
        }
    }

    pub(super) fn add_node(&mut self, id: NodeId, flags: NodeFlags, endpoint: Endpoint) {
        if self.table.nodes.len() < MAX_NODES {
            self.table
                .nodes
                .insert(id, Node::new(id, flags, endpoint, self.now));
            self.has_changed = true;
            self.connect(id);
        }
    }

    pub(super) fn start_handshake(&mut self, endpoint: Endpoint, flags: NodeFlags) {
        if !self
            .table
            .nodes
            .values()
            .any(|node| node.is(NodeFlags::HANDSHAKE) && node.endpoint == endpoint)
        {
            let id = NodeId::random(&mut self.rng);
            self.add_node(id, flags | NodeFlags::HANDSHAKE, endpoint);
        }
    }

    pub(super) fn remove_node(&mut self, id: NodeId) {
        self.close_all(|link| link.node == Some(id));
        self.table.nodes.remove(&id);
        for node in self.table.nodes.values_mut() {
            node.reports.remove(&id);
            node.primary.take_if(|primary| *primary == id);
        }
        self.has_changed = true;
    }

    /// An empty host means that another node now answers at its address.
    pub(super) fn relocate(&mut self, id: NodeId, endpoint: Endpoint) {
        if let Some(node) = self
            .table
            .nodes
            .get_mut(&id)
            .filter(|node| node.endpoint != endpoint)
        {
            let old = std::mem::replace(&mut node.endpoint, endpoint);
            node.flags
                .set(NodeFlags::NO_ADDRESS, endpoint.host.is_empty());
            self.has_changed = true;
            if let Some(link) = node
                .link
                .filter(|_| (old.host, old.bus_port) != (endpoint.host, endpoint.bus_port))
            {
                self.close(link);
            }
        }
    }

    pub(super) fn tend_links(&mut self) {
        let (now, timeout) = (self.now, self.timeout());
        let patience = timeout.max(MIN_HANDSHAKE_MS);
        let (mut abandoned, mut stale, mut unlinked) = (Vec::new(), Vec::new(), Vec::new());
        for node in self
            .table
            .nodes
            .values_mut()
            .filter(|node| !node.is(NodeFlags::MYSELF))
        {
            match node.link {
                _ if node.is(NodeFlags::HANDSHAKE) && now - node.known_since > patience => {
                    abandoned.push(node.id)
                }
                // Only the connection may be at fault, so a new one is tried before the time is up.
                Some(link)
                    if node
                        .pinged_at
                        .is_some_and(|at| now - at.max(node.heard_at) > timeout / 2) =>
                {
                    stale.push(link)
                }
                Some(_) => {}
                None if node.is(NodeFlags::NO_ADDRESS) => _ = node.pinged_at.get_or_insert(now),
                None if node.is_in_doubt() && !self.ticks.is_multiple_of(TICKS_PER_RETRY) => {}
                None => unlinked.push(node.id),
            }
        }
        abandoned.into_iter().for_each(|id| self.remove_node(id));
        stale.retain(|link| {
            self.links
                .get(link)
                .is_some_and(|link| now - link.opened_at > timeout / 2)
        });
        stale.into_iter().for_each(|link| self.close(link));
        unlinked.into_iter().for_each(|id| self.connect(id));
        if self.ticks.is_multiple_of(10) {
            self.close_all(|link| {
                link.node.is_none() && now - link.heard_at.unwrap_or(link.opened_at) > 2 * patience
            });
        }
    }
}
