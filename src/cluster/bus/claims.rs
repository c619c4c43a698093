//! Who owns which slot, and who follows whom. Of two claims, that with the greater epoch wins.

use super::{Bus, Output};
use crate::cluster::message::{Body, Header};
use crate::cluster::node::{LinkId, Node, NodeFlags, NodeId};
use crate::cluster::slots::SlotSet;
use crate::keyspace::UnixMs;

/// A primary must lack replicas for this long before one moves to it, as a failover may be under way.
const ORPHAN_DELAY_MS: UnixMs = 5000;

impl Bus {
    pub(super) fn raise_epoch(&mut self, epoch: u64) {
        if epoch > self.table.current_epoch {
            (self.table.current_epoch, self.has_changed) = (epoch, true);
        }
    }

    /// Takes an epoch that no vote has granted. Another node may take the same.
    pub(super) fn seize_epoch(&mut self) {
        self.raise_epoch(self.table.current_epoch + 1);
        self.table.me_mut().epoch = self.table.current_epoch;
    }

    pub(super) fn take_role(&mut self, link: LinkId, header: &Header) {
        match header.primary {
            None => self.take_claim(header.sender, header.epoch, &header.slots),
            Some(primary) => self.take_following(header, primary),
        }
        let claimant = self
            .table
            .nodes
            .get(&header.primary.unwrap_or(header.sender));
        if claimant.is_none_or(|node| node.slots != header.slots) {
            let outranking = self
                .outranking(header)
                .filter(|owner| owner.id != header.sender);
            let update = outranking.map(|owner| Body::Update {
                owner: owner.id,
                epoch: owner.epoch,
                slots: owner.slots.without(&owner.disowned),
            });
            update
                .into_iter()
                .for_each(|update| self.send([link], update));
        }
        let me = self.table.me();
        if header.primary.is_none()
            && me.is(NodeFlags::PRIMARY)
            && header.epoch == me.epoch
            && me.id < header.sender
        {
            self.seize_epoch();
            self.announce_to(|node| node.id == header.sender);
        }
    }

    /// A node that has one of the sender's slots, by a later claim.
    pub(super) fn outranking(&self, header: &Header) -> Option<&Node> {
        let overlaps = |node: &Node| {
            !node
                .slots
                .intersection(&header.slots)
                .without(&node.disowned)
                .is_empty()
        };
        self.table
            .nodes
            .values()
            .find(|node| node.epoch > header.epoch && overlaps(node))
    }

    fn take_following(&mut self, header: &Header, primary: NodeId) {
        let (Some(sender), named) = (
            self.table.nodes.get(&header.sender),
            self.table.nodes.get(&primary),
        ) else {
            return;
        };
        let known = named.map(|node| node.id);
        if sender.is(NodeFlags::REPLICA) && sender.primary == known {
            return;
        }
        if sender.is_voter() && !named.is_some_and(Node::is_voter) {
            // A node's two links keep no order between them, so this may be from before its election.
            if header.epoch < sender.epoch && header.current_epoch <= sender.epoch {
                return;
            }
            // It has lost a failover, and its word of that has come before the winner's.
            if header.epoch > sender.epoch
                && named.is_some_and(|node| node.primary == Some(sender.id))
            {
                self.take_claim(primary, header.epoch, &header.slots);
            }
        }
        self.table
            .nodes
            .entry(header.sender)
            .and_modify(|sender| sender.become_replica(known));
        self.has_changed = true;
    }

    pub(super) fn take_update(&mut self, owner: NodeId, epoch: u64, slots: &SlotSet) {
        if self
            .table
            .nodes
            .get(&owner)
            .is_some_and(|node| node.epoch < epoch)
        {
            self.raise_epoch(epoch);
            self.take_claim(owner, epoch, slots);
        }
    }

    fn take_claim(&mut self, id: NodeId, epoch: u64, claimed: &SlotSet) {
        let (home, shard) = (self.table.home().id, self.table.me().shard);
        let Some(claimant) = self
            .table
            .nodes
            .get_mut(&id)
            .filter(|node| !node.is(NodeFlags::MYSELF))
        else {
            return;
        };
        if !claimant.is(NodeFlags::PRIMARY) || claimant.epoch < epoch {
            // A replica's epoch may be its primary's, from a table that Redis has written.
            if claimant.is(NodeFlags::REPLICA) && epoch <= claimant.epoch && !claimed.is_empty() {
                return;
            }
            claimant.become_primary();
            (claimant.epoch, self.has_changed) = (epoch, true);
        }
        if claimant.epoch > epoch || (claimant.slots == *claimed && claimant.disowned.is_empty()) {
            return;
        }
        claimant.disowned = claimant.slots.without(claimed);
        let (mut won, is_sibling) = (claimed.without(&claimant.slots), claimant.shard == shard);
        for owner in self
            .table
            .nodes
            .values()
            .filter(|node| node.epoch >= epoch && node.is_voter())
        {
            won = won.without(&owner.slots.without(&owner.disowned));
        }
        if won.is_empty() {
            return;
        }
        let lost = self.table.home().slots.intersection(&won);
        self.assign(&won, Some(id));
        if lost.is_empty() {
            return;
        }
        if self.table.home().slots.is_empty()
            && (is_sibling || self.settings.allow_replica_migration)
        {
            self.follow(id);
        } else if home == self.table.own_id {
            self.outputs.push(Output::DropKeys(lost));
        }
    }

    pub(super) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        let has_replicas = self.table.nodes.values().any(|node| node.primary.is_some());
        for node in self.table.nodes.values_mut() {
            if Some(node.id) == owner {
                if has_replicas && !node.is_voter() {
                    node.flags |= NodeFlags::WANTS_REPLICAS;
                }
                node.slots = node.slots.union(slots);
            } else if !node.slots.intersection(slots).is_empty() {
                node.slots = node.slots.without(slots);
            }
            if !node.disowned.is_empty() {
                node.disowned = node.disowned.without(slots);
            }
        }
        self.has_changed = true;
    }

    pub(super) fn follow(&mut self, primary: NodeId) {
        tracing::info!("This node now follows {primary}");
        self.table.me_mut().become_replica(Some(primary));
        (self.election, self.has_changed) = (None, true);
        // What is known of the data is about the primary before.
        self.progress.data_age_ms = None;
        self.table.tidy();
        self.end_handover();
        self.announce_to(|_| true);
    }

    /// A cluster has no replicas of replicas.
    pub(super) fn follow_the_head_of_the_chain(&mut self) {
        let head = self
            .table
            .home()
            .primary
            .and_then(|id| self.table.nodes.get(&id));
        if let Some(head) = head.filter(|head| head.is(NodeFlags::PRIMARY)) {
            self.follow(head.id);
        }
    }

    /// Replica migration. Of the replicas of the primaries that have most, that with the least id moves.
    pub(super) fn move_to_an_orphan(&mut self) {
        let Some(own) = self
            .table
            .me()
            .primary
            .filter(|_| self.is_up && self.settings.allow_replica_migration)
        else {
            return;
        };
        let mut families = std::collections::BTreeMap::<NodeId, Vec<NodeId>>::new();
        for node in self
            .table
            .nodes
            .values()
            .filter(|node| !node.is(NodeFlags::FAILED))
        {
            node.primary
                .into_iter()
                .for_each(|primary| families.entry(primary).or_default().push(node.id));
        }
        let mut orphan = None;
        for node in self.table.nodes.values_mut() {
            let is_orphan = node.is_voter()
                && node.is(NodeFlags::WANTS_REPLICAS)
                && !node.is_in_doubt()
                && !families.contains_key(&node.id);
            node.orphaned_since = is_orphan.then(|| node.orphaned_since.unwrap_or(self.now));
            orphan = orphan.or(node
                .orphaned_since
                .filter(|since| self.now - since > ORPHAN_DELAY_MS)
                .map(|_| node.id));
        }
        let most = families.values().map(Vec::len).max().unwrap_or(0);
        let mover = families
            .values()
            .filter(|family| family.len() == most)
            .flatten()
            .min();
        let sound = self
            .table
            .replicas_of(own)
            .filter(|node| !node.is_in_doubt())
            .count();
        if let Some(orphan) = orphan
            && mover == Some(&self.table.own_id)
            && sound > self.settings.migration_barrier.max(1)
        {
            self.follow(orphan);
        }
    }
}
