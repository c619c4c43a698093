//! What becomes of a message.

use super::{Bus, Output};
use crate::cluster::message::{Body, Extensions, Gossip, Greeting, Header, Marks, Message};
use crate::cluster::node::{Endpoint, Host, LinkId, Node, NodeFlags, NodeId};

impl Bus {
    pub fn receive(&mut self, link: LinkId, Message { header, body }: Message) {
        let Some(own) = self.links.get_mut(&link) else {
            return;
        };
        own.heard_at = Some(self.now);
        let (expected, inbound) = (own.node, own.inbound);
        self.counts.received[body.kind()] += 1;
        if let Some(expected) = expected.filter(|&id| id != header.sender)
            && !self.meet_another(link, expected, &header)
        {
            return;
        }
        let is_known = self.note_sender(&header);
        if is_known && expected.is_none() {
            self.identify(link, header.sender);
        }
        match body {
            Body::Heartbeat(greeting, gossip, extensions) => {
                if is_known {
                    self.take_heartbeat(link, inbound, greeting, &header, (gossip, extensions));
                }
                if let Some(hosts) = inbound.filter(|_| greeting != Greeting::Pong) {
                    self.answer_ping(link, hosts, greeting, &header);
                }
            }
            _ if !is_known => {}
            Body::Fail(id) => self.declare_failed(id),
            Body::Publish {
                is_sharded,
                channel,
                payload,
            } => self.outputs.push(Output::Deliver {
                is_sharded,
                channel,
                payload,
            }),
            Body::VoteRequest => self.consider_vote(link, &header),
            Body::Vote => self.count_vote(&header),
            Body::Update {
                owner,
                epoch,
                slots,
            } => self.take_update(owner, epoch, &slots),
            Body::Handover => self.begin_yielding(header.sender),
            Body::Other => {}
        }
    }

    /// The node at the end of a link is not the one expected. Returns whether to hear it out.
    fn meet_another(&mut self, link: LinkId, expected: NodeId, header: &Header) -> bool {
        let is_outbound = |node: &&Node| node.link == Some(link);
        let Some(node) = self.table.nodes.get(&expected).filter(is_outbound) else {
            self.close(link);
            return false;
        };
        if !node.is(NodeFlags::HANDSHAKE) {
            tracing::warn!(
                "The node {} answers at the address of {expected}",
                header.sender
            );
            self.relocate(expected, Endpoint::default());
            return false;
        }
        let host = Some(header.endpoint.host)
            .filter(|host| !host.is_empty())
            .unwrap_or(node.endpoint.host);
        let endpoint = Endpoint {
            host,
            ..header.endpoint
        };
        if self.table.nodes.contains_key(&header.sender) {
            self.remove_node(expected);
            if header.sender != self.table.own_id {
                self.relocate(header.sender, endpoint);
            }
            return false;
        }
        let mut node = Node::new(header.sender, NodeFlags::empty(), endpoint, self.now);
        node.link = Some(link);
        self.table.nodes.remove(&expected);
        self.table.nodes.insert(node.id, node);
        self.links
            .entry(link)
            .and_modify(|link| link.node = Some(header.sender));
        self.has_changed = true;
        tracing::info!("Met the node {} at {host}", header.sender);
        true
    }

    /// Returns whether the sender is a member of our cluster.
    fn note_sender(&mut self, header: &Header) -> bool {
        let Some(sender) = self
            .table
            .nodes
            .get_mut(&header.sender)
            .filter(|node| !node.is(NodeFlags::MYSELF | NodeFlags::HANDSHAKE))
        else {
            return false;
        };
        (sender.heard_at, sender.offset) = (self.now, header.offset);
        sender.takes_extensions |= header.marks.contains(Marks::TAKES_EXTENSIONS);
        self.raise_epoch(header.current_epoch.max(header.epoch));
        if header.marks.contains(Marks::PAUSED) && self.table.me().primary == Some(header.sender) {
            self.note_final_offset(header.offset);
        }
        true
    }

    fn answer_ping(
        &mut self,
        link: LinkId,
        [from, to]: [Host; 2],
        greeting: Greeting,
        header: &Header,
    ) {
        let me = self.table.me_mut();
        // Our address is the one at which others reach us.
        if self.settings.announce_ip.is_empty()
            && me.endpoint.host != to
            && (greeting == Greeting::Meet || me.endpoint.host.is_empty())
        {
            (me.endpoint.host, self.has_changed) = (to, true);
        }
        self.greet(link, Greeting::Pong);
        if greeting == Greeting::Meet && !self.table.nodes.contains_key(&header.sender) {
            self.start_handshake(header.endpoint_from(from), NodeFlags::empty());
        }
    }

    fn take_heartbeat(
        &mut self,
        link: LinkId,
        inbound: Option<[Host; 2]>,
        greeting: Greeting,
        header: &Header,
        (gossip, extensions): (Vec<Gossip>, Extensions),
    ) {
        match (inbound, greeting) {
            (Some([from, _]), Greeting::Ping | Greeting::Meet) => {
                self.relocate(header.sender, header.endpoint_from(from))
            }
            (None, Greeting::Pong) => self.note_answer(header.sender),
            _ => {}
        }
        if let Some(sender) = self.table.nodes.get_mut(&header.sender) {
            sender.flags.set(
                NodeFlags::NO_FAILOVER,
                header.flags.contains(NodeFlags::NO_FAILOVER),
            );
        }
        self.take_role(link, header);
        gossip
            .into_iter()
            .for_each(|gossip| self.take_gossip(header.sender, header.primary.is_none(), gossip));
        self.take_extensions(header.sender, extensions);
    }
}

impl Header {
    fn endpoint_from(&self, source: Host) -> Endpoint {
        Endpoint {
            host: if self.endpoint.host.is_empty() {
                source
            } else {
                self.endpoint.host
            },
            ..self.endpoint
        }
    }
}
