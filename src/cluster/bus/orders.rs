//! What an operator can ask of a node. A refusal has Redis's words, and changes nothing.

use super::election::{HANDOVER_MS, Handover, Stage};
use super::heartbeat::BAN_MS;
use super::{Bus, Output};
use crate::cluster::message::Body;
use crate::cluster::node::{Endpoint, Node, NodeFlags, NodeId};
use crate::cluster::slots::SlotSet;
use crate::command::{Error, Outcome};

#[derive(Clone, Copy, PartialEq)]
pub enum FailoverMode {
    /// Waits for the primary's last write, and for votes.
    Planned,
    /// Waits only for votes.
    Force,
    Takeover,
}

pub enum SlotOrder<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node { name: &'a [u8], has_keys: bool },
}

fn require(holds: bool, refusal: &'static str) -> Outcome {
    holds.then_some(()).ok_or(Error::Invalid(refusal))
}

fn refuse<T>(reason: String) -> Result<T, Error> {
    Err(Error::line(format!("ERR {reason}")))
}

impl Bus {
    fn find_or(&self, name: &[u8], refusal: &str) -> Result<&Node, Error> {
        let node = NodeId::parse(name).and_then(|id| self.table.nodes.get(&id));
        node.ok_or_else(|| Error::quoting(refusal, name, ""))
    }

    pub fn find(&self, name: &[u8]) -> Result<&Node, Error> {
        self.find_or(name, "Unknown node ")
    }

    pub fn meet(&mut self, endpoint: Endpoint) {
        self.start_handshake(endpoint, NodeFlags::MEET);
    }

    pub fn forget(&mut self, name: &[u8]) -> Outcome {
        // Gossip may have told us to forget it already.
        if NodeId::parse(name)
            .is_some_and(|id| self.banned.contains_key(&id) && !self.table.nodes.contains_key(&id))
        {
            return Ok(());
        }
        let id = self.find(name)?.id;
        require(
            id != self.table.own_id,
            "I tried hard but I can't forget myself...",
        )?;
        require(id != self.table.home().id, "Can't forget my master!")?;
        self.banned.insert(id, self.now + BAN_MS);
        self.remove_node(id);
        Ok(())
    }

    pub fn add_slots(&mut self, slots: &SlotSet) -> Outcome {
        if let Some(slot) = self.table.assigned().intersection(slots).iter().next() {
            return refuse(format!("Slot {slot} is already busy"));
        }
        require(
            self.table.me().is(NodeFlags::PRIMARY),
            "Please use ADDSLOTS only with masters.",
        )?;
        self.assign(slots, Some(self.table.own_id));
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: &SlotSet) -> Outcome {
        if let Some(slot) = slots.without(&self.table.assigned()).iter().next() {
            return refuse(format!("Slot {slot} is already unassigned"));
        }
        self.table
            .importing
            .retain(|&slot, _| !slots.contains(slot));
        self.assign(slots, None);
        Ok(())
    }

    pub fn set_slot(&mut self, slot: u16, order: SlotOrder<'_>) -> Outcome {
        require(
            self.table.me().is(NodeFlags::PRIMARY),
            "Please use SETSLOT only with masters.",
        )?;
        let is_own = self.table.me().slots.contains(slot);
        let primary = |name, refusal| {
            let node = self.find_or(name, refusal)?;
            require(node.is(NodeFlags::PRIMARY), "Target node is not a master").map(|()| node.id)
        };
        const UNKNOWN: &str = "I don't know about node ";
        match order {
            SlotOrder::Migrating(_) if !is_own => {
                return refuse(format!("I'm not the owner of hash slot {slot}"));
            }
            SlotOrder::Importing(_) if is_own => {
                return refuse(format!("I'm already the owner of hash slot {slot}"));
            }
            SlotOrder::Migrating(name) => {
                let target = primary(name, UNKNOWN)?;
                self.table.migrating.insert(slot, target);
            }
            SlotOrder::Importing(name) => {
                let source = primary(name, UNKNOWN)?;
                self.table.importing.insert(slot, source);
            }
            SlotOrder::Stable => {
                _ = (
                    self.table.migrating.remove(&slot),
                    self.table.importing.remove(&slot),
                )
            }
            SlotOrder::Node { name, has_keys } => {
                let owner = primary(name, "Unknown node ")?;
                if is_own && has_keys && owner != self.table.own_id {
                    return refuse(format!(
                        "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
                    ));
                }
                if !has_keys {
                    self.table.migrating.remove(&slot);
                }
                self.give_slot(slot, owner, is_own);
            }
        }
        self.has_changed = true;
        Ok(())
    }

    fn give_slot(&mut self, slot: u16, owner: NodeId, was_own: bool) {
        self.assign(&SlotSet::of(slot), Some(owner));
        if owner == self.table.own_id {
            if self.table.importing.remove(&slot).is_some() {
                self.bump_epoch();
                self.announce_to(|_| true);
            }
        } else if was_own && !self.table.me().is_voter() && self.settings.allow_replica_migration {
            self.follow(owner);
        }
    }

    /// Makes sure that ours is the greatest epoch. Returns whether it had to change.
    pub fn bump_epoch(&mut self) -> bool {
        let own = self.table.me().epoch;
        let is_behind = own == 0 || own < self.table.current_epoch;
        if is_behind {
            self.seize_epoch();
        }
        is_behind
    }

    pub fn set_epoch(&mut self, epoch: u64) -> Outcome {
        require(
            self.table.nodes.len() == 1,
            "The user can assign a config epoch only when the node does not know any other node.",
        )?;
        require(
            self.table.me().epoch == 0,
            "Node config epoch is already non-zero",
        )?;
        (self.table.me_mut().epoch, self.has_changed) = (epoch, true);
        self.raise_epoch(epoch);
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Outcome {
        let (primary, me) = (self.find(name)?, self.table.me());
        require(primary.id != me.id, "Can't replicate myself")?;
        require(
            primary.is(NodeFlags::PRIMARY),
            "I can only replicate a master, not a replica.",
        )?;
        require(
            me.is(NodeFlags::REPLICA) || !(me.is_voter() || has_keys),
            "To set a master the node must be empty and without assigned slots.",
        )?;
        self.follow(primary.id);
        self.outputs.push(Output::Follow);
        Ok(())
    }

    pub fn fail_over(&mut self, mode: FailoverMode) -> Outcome {
        require(
            self.table.me().is(NodeFlags::REPLICA),
            "You should send CLUSTER FAILOVER to a replica",
        )?;
        let primary = self.table.home();
        require(
            primary.id != self.table.own_id,
            "I'm a replica but my master is unknown to me",
        )?;
        let link = primary.link.filter(|_| !primary.is(NodeFlags::FAILED));
        require(
            mode != FailoverMode::Planned || link.is_some(),
            "Master is down or failed, please use CLUSTER FAILOVER FORCE",
        )?;
        let stage = if mode == FailoverMode::Planned {
            Stage::Asking
        } else {
            Stage::Ready
        };
        (self.election, self.handover) = (
            None,
            Some(Handover {
                ends_at: self.now + HANDOVER_MS,
                stage,
            }),
        );
        match mode {
            FailoverMode::Planned => self.send(link, Body::Handover),
            FailoverMode::Force => self.stand_for_election(),
            FailoverMode::Takeover => {
                self.seize_epoch();
                self.take_over();
            }
        }
        Ok(())
    }

    /// Leaves the cluster. A hard reset also takes a new id, and starts the epochs anew.
    pub fn reset(&mut self, is_hard: bool) {
        self.end_handover();
        let own_id = self.table.own_id;
        Vec::from_iter(self.table.nodes.keys().copied().filter(|&id| id != own_id))
            .into_iter()
            .for_each(|id| self.remove_node(id));
        self.banned.clear();
        self.table.importing.clear();
        let old = self.table.me();
        let id = if is_hard {
            NodeId::random(&mut self.rng)
        } else {
            own_id
        };
        let flags = (old.flags & NodeFlags::NO_FAILOVER) | NodeFlags::MYSELF | NodeFlags::PRIMARY;
        let me = Node {
            shard: NodeId::random(&mut self.rng),
            epoch: if is_hard { 0 } else { old.epoch },
            hostname: old.hostname.clone(),
            nickname: old.nickname.clone(),
            ..Node::new(id, flags, old.endpoint, self.now)
        };
        (self.table.own_id, self.table.nodes) = (id, [(id, me)].into());
        if is_hard {
            (self.table.current_epoch, self.table.last_vote_epoch) = (0, 0);
        }
        (self.election, self.serves_from, self.has_changed) = (None, None, true);
    }

    /// For the slots that have keys at the start: one that nobody owns is taken, and another's is left open.
    pub fn adopt(&mut self, filled: &SlotSet) {
        if self.table.me().is(NodeFlags::PRIMARY) {
            self.assign(
                &filled.without(&self.table.assigned()),
                Some(self.table.own_id),
            );
            for node in self
                .table
                .nodes
                .values()
                .filter(|node| !node.is(NodeFlags::MYSELF))
            {
                for slot in node.slots.intersection(filled).iter() {
                    self.table.importing.entry(slot).or_insert(node.id);
                }
            }
        }
    }
}
