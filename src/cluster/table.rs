//! The nodes, their slots and the epochs: all that outlives a restart.

use std::collections::BTreeMap;

use super::node::{Endpoint, Node, NodeFlags, NodeId};
use super::slots::SlotSet;
use crate::keyspace::UnixMs;

pub struct Table {
    /// It is always among `nodes`.
    pub own_id: NodeId,
    pub nodes: BTreeMap<NodeId, Node>,
    pub current_epoch: u64,
    pub last_vote_epoch: u64,
    /// Our slots that are leaving, and for which node.
    pub migrating: BTreeMap<u16, NodeId>,
    /// Others' slots that are arriving, and from which node.
    pub importing: BTreeMap<u16, NodeId>,
}

impl Table {
    pub fn of(me: Node) -> Self {
        Self {
            own_id: me.id,
            nodes: [(me.id, me)].into(),
            current_epoch: 0,
            last_vote_epoch: 0,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
        }
    }

    pub fn fresh(rng: &mut fastrand::Rng, now: UnixMs) -> Self {
        let me = Node::new(
            NodeId::random(rng),
            NodeFlags::MYSELF | NodeFlags::PRIMARY,
            Endpoint::default(),
            now,
        );
        Self::of(Node {
            shard: NodeId::random(rng),
            ..me
        })
    }

    pub fn me(&self) -> &Node {
        &self.nodes[&self.own_id]
    }

    pub fn me_mut(&mut self) -> &mut Node {
        self.nodes
            .get_mut(&self.own_id)
            .expect("a node knows itself")
    }

    pub fn primary_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary
            .and_then(|id| self.nodes.get(&id))
            .unwrap_or(node)
    }

    /// Our primary, or this node if it has none.
    pub fn home(&self) -> &Node {
        self.primary_of(self.me())
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes
            .values()
            .filter(move |node| node.primary == Some(primary))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| node.is_voter())
    }

    pub fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn assigned(&self) -> SlotSet {
        self.voters()
            .fold(SlotSet::default(), |all, node| all.union(&node.slots))
    }

    /// Brings what follows from the roles and the slots in line with them.
    pub fn tidy(&mut self) {
        let replicas = Vec::from_iter(
            self.nodes
                .values()
                .filter_map(|node| Some((node.id, node.primary?))),
        );
        for (replica, primary) in replicas {
            if let Some(primary) = self
                .nodes
                .get_mut(&primary)
                .filter(|node| node.is(NodeFlags::PRIMARY))
            {
                primary.flags |= NodeFlags::WANTS_REPLICAS;
                let shard = primary.shard;
                self.nodes
                    .entry(replica)
                    .and_modify(|replica| replica.shard = shard);
            }
        }
        let (me, nodes) = (&self.nodes[&self.own_id], &self.nodes);
        self.migrating
            .retain(|&slot, target| me.slots.contains(slot) && nodes.contains_key(target));
        self.importing.retain(|&slot, source| {
            me.is(NodeFlags::PRIMARY) && !me.slots.contains(slot) && nodes.contains_key(source)
        });
    }
}
