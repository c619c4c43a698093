//! Finding out that a node is down, and whether the cluster can serve without it.

use super::Bus;
use crate::cluster::message::Body;
use crate::cluster::node::{NodeFlags, NodeId};
use crate::keyspace::{SLOTS, UnixMs};

const REJOIN_DELAY_MS: std::ops::RangeInclusive<UnixMs> = 500..=5000;

impl Bus {
    pub(super) fn suspect_the_silent(&mut self) {
        let (now, timeout, mut suspects) = (self.now, self.timeout(), Vec::new());
        for node in self.table.nodes.values_mut() {
            // Any message shows that it lives, as its pong may be stuck behind published ones.
            if node
                .pinged_at
                .is_some_and(|at| now - at.max(node.heard_at) > timeout)
                && !node.is_in_doubt()
                && !node.is(NodeFlags::HANDSHAKE)
            {
                node.flags |= NodeFlags::SUSPECTED;
                suspects.push(node.id);
            }
        }
        if !suspects.is_empty() {
            self.has_changed = true;
            suspects.into_iter().for_each(|id| self.weigh_reports(id));
            if self.table.me().is_voter() {
                self.announce_to(|node| node.is_voter() && !node.is_in_doubt());
            }
        }
    }

    /// How many other voters have suspected the node lately.
    pub fn count_reports(&self, id: NodeId) -> usize {
        let reports = self
            .table
            .nodes
            .get(&id)
            .into_iter()
            .flat_map(|node| &node.reports);
        let counts = |(reporter, at): &(&NodeId, &UnixMs)| {
            self.now - **at <= 2 * self.timeout()
                && self
                    .table
                    .nodes
                    .get(reporter)
                    .is_some_and(|node| node.is_voter())
        };
        reports.filter(counts).count()
    }

    pub(super) fn weigh_reports(&mut self, id: NodeId) {
        if self
            .table
            .nodes
            .get(&id)
            .is_some_and(|node| node.is(NodeFlags::SUSPECTED))
            && self.count_reports(id) + usize::from(self.table.me().is_voter())
                >= self.table.quorum()
        {
            self.declare_failed(id);
            self.send(self.links_to(|_| true), Body::Fail(id));
        }
    }

    pub(super) fn declare_failed(&mut self, id: NodeId) {
        if let Some(node) = self
            .table
            .nodes
            .get_mut(&id)
            .filter(|node| !node.is(NodeFlags::MYSELF | NodeFlags::FAILED))
        {
            tracing::warn!("The node {id} has failed");
            node.flags = (node.flags - NodeFlags::SUSPECTED) | NodeFlags::FAILED;
            (node.failed_at, self.has_changed) = (self.now, true);
        }
    }

    pub(super) fn note_answer(&mut self, id: NodeId) {
        let (now, timeout) = (self.now, self.timeout());
        let Some(node) = self.table.nodes.get_mut(&id) else {
            return;
        };
        (node.pinged_at, node.answered_at) = (None, now);
        node.reports.retain(|_, at| now - *at <= 2 * timeout);
        // A failed primary's replicas get their time to replace it.
        if node.is(NodeFlags::SUSPECTED)
            || (node.is(NodeFlags::FAILED)
                && (!node.is_voter() || now - node.failed_at > 2 * timeout))
        {
            tracing::info!("The node {id} answers again");
            node.flags -= NodeFlags::SUSPECTED | NodeFlags::FAILED;
            self.has_changed = true;
        }
    }

    pub(super) fn judge_health(&mut self) {
        let (mut served, mut reachable) = (0, 0);
        for node in self
            .table
            .nodes
            .values()
            .filter(|node| node.is_voter() && !node.is(NodeFlags::FAILED))
        {
            served += node.slots.len();
            reachable += usize::from(!node.is(NodeFlags::SUSPECTED));
        }
        let has_quorum = reachable >= self.table.quorum();
        // Its slots may have been given away meanwhile.
        let was_cut_off = !self.had_quorum
            && self.table.me().is_voter()
            && self
                .table
                .nodes
                .values()
                .filter(|node| node.is_voter())
                .count()
                > 1;
        if has_quorum && was_cut_off {
            let delay = self
                .timeout()
                .clamp(*REJOIN_DELAY_MS.start(), *REJOIN_DELAY_MS.end());
            self.serves_from = self.serves_from.max(Some(self.now + delay));
        }
        self.had_quorum = has_quorum || !self.table.me().is_voter();
        let is_waiting = self.serves_from.is_some() && self.table.me().is_voter();
        let is_up = has_quorum
            && !is_waiting
            && (served == usize::from(SLOTS) || !self.settings.require_full_coverage);
        if std::mem::replace(&mut self.is_up, is_up) != is_up {
            tracing::info!("The cluster is {}", if is_up { "up" } else { "down" });
        }
    }
}
