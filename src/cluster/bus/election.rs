//! Failover: a replica's election by the primaries, and the handover that makes a manual one lose nothing.

use std::collections::BTreeSet;

use super::{Bus, Output};
use crate::cluster::message::{Body, Greeting, Header, Marks};
use crate::cluster::node::{LinkId, Node, NodeFlags, NodeId};
use crate::keyspace::UnixMs;

/// So that word of the failure gets round first. As much again is added at random.
const DELAY_MS: UnixMs = 500;
const DELAY_PER_RANK_MS: UnixMs = 1000;
const MIN_VOTING_MS: UnixMs = 2000;
pub(super) const HANDOVER_MS: UnixMs = 5000;
/// The primary waits longer than the replica tries, to hear of a win at the last moment.
const PAUSE_MS: UnixMs = 2 * HANDOVER_MS;

pub struct Election {
    starts_at: UnixMs,
    /// How many of the primary's other replicas have more of its data.
    rank: u64,
    /// Set once the votes are asked for.
    epoch: Option<u64>,
    voters: BTreeSet<NodeId>,
}

pub struct Handover {
    pub(super) ends_at: UnixMs,
    pub(super) stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// On the replica, in this order.
    Asking,
    CatchingUp(u64),
    Ready,
    /// On the primary, with its offset once the writes have stopped.
    Yielding(NodeId, Option<u64>),
}

impl Handover {
    pub fn paused_offset(&self) -> Option<u64> {
        match self.stage {
            Stage::Yielding(_, offset) => offset,
            Stage::Asking | Stage::CatchingUp(_) | Stage::Ready => None,
        }
    }
}

impl Bus {
    fn stage(&self) -> Option<Stage> {
        self.handover.as_ref().map(|handover| handover.stage)
    }

    fn advance(&mut self, stage: Stage) {
        self.handover
            .iter_mut()
            .for_each(|handover| handover.stage = stage);
        self.tend_handover();
    }

    pub(super) fn begin_yielding(&mut self, replica: NodeId) {
        if self
            .table
            .nodes
            .get(&replica)
            .is_some_and(|node| node.primary == Some(self.table.own_id))
            && self.table.me().is(NodeFlags::PRIMARY)
        {
            tracing::info!("Pausing writes, so that the replica {replica} can take over");
            self.handover = Some(Handover {
                ends_at: self.now + PAUSE_MS,
                stage: Stage::Yielding(replica, None),
            });
            self.outputs.push(Output::PauseWrites(PAUSE_MS));
        }
    }

    /// No write comes after `offset`.
    pub fn note_pause(&mut self, offset: u64) {
        if let Some(Stage::Yielding(replica, _)) = self.stage() {
            self.advance(Stage::Yielding(replica, Some(offset)));
        }
    }

    pub(super) fn note_final_offset(&mut self, offset: u64) {
        if self.stage() == Some(Stage::Asking) {
            self.advance(Stage::CatchingUp(offset));
        }
    }

    pub(super) fn end_handover(&mut self) {
        if let Some(Handover {
            stage: Stage::Yielding(..),
            ..
        }) = self.handover.take()
        {
            self.outputs.push(Output::ResumeWrites);
        }
    }

    pub(super) fn tend_handover(&mut self) {
        match self.handover {
            Some(Handover { ends_at, .. }) if ends_at <= self.now => {
                tracing::warn!("The manual failover has timed out");
                self.end_handover();
            }
            Some(Handover {
                stage: Stage::CatchingUp(offset),
                ..
            }) if self.progress.data_age_ms.is_some() && self.progress.offset >= offset => {
                self.advance(Stage::Ready);
                self.stand_for_election();
            }
            Some(Handover {
                stage: Stage::Yielding(replica, Some(_)),
                ..
            }) => {
                self.links_to(|node| node.id == replica)
                    .into_iter()
                    .for_each(|link| self.greet(link, Greeting::Ping));
            }
            _ => {}
        }
    }

    fn may_stand(&self) -> bool {
        let (primary, factor) = (self.table.home(), self.settings.replica_validity_factor);
        let max_age_ms = self.progress.ping_period_ms + self.timeout().saturating_mul(factor + 1);
        let is_fresh = factor == 0
            || self
                .progress
                .data_age_ms
                .is_some_and(|age| age <= max_age_ms);
        let is_needed =
            primary.is(NodeFlags::FAILED) && !self.settings.replica_no_failover && is_fresh;
        primary.id != self.table.own_id
            && primary.is_voter()
            && (is_needed || self.stage() == Some(Stage::Ready))
    }

    fn rank(&self) -> u64 {
        let is_ahead = |node: &&Node| {
            !node.is(NodeFlags::MYSELF | NodeFlags::NO_FAILOVER | NodeFlags::FAILED)
                && node.offset > self.progress.offset
        };
        self.table
            .replicas_of(self.table.home().id)
            .filter(is_ahead)
            .count() as u64
    }

    fn plan_election(&mut self, is_manual: bool) -> Election {
        let (rank, primary) = (self.rank(), self.table.home().id);
        // Each epoch has one winner, so the replicas of several failed primaries take turns.
        let earlier = self
            .table
            .nodes
            .range(..primary)
            .filter(|(_, node)| node.is_voter() && node.is(NodeFlags::FAILED))
            .count() as u64;
        let delay =
            DELAY_MS * (1 + earlier.min(10)) + self.rng.u64(..DELAY_MS) + rank * DELAY_PER_RANK_MS;
        // The other replicas need our offset for their ranks.
        self.announce_to(|node| node.primary == Some(primary));
        Election {
            starts_at: self.now + if is_manual { 0 } else { delay },
            rank,
            epoch: None,
            voters: BTreeSet::new(),
        }
    }

    fn voting_ms(&self) -> UnixMs {
        (2 * self.timeout()).max(MIN_VOTING_MS)
    }

    pub(super) fn stand_for_election(&mut self) {
        if !self.may_stand() {
            return;
        }
        let (is_manual, rank) = (self.stage() == Some(Stage::Ready), self.rank());
        let mut election = match self.election.take() {
            Some(election)
                if self.now
                    <= election.starts_at
                        + if election.epoch.is_some() { 2 } else { 1 } * self.voting_ms() =>
            {
                election
            }
            _ => self.plan_election(is_manual),
        };
        if election.epoch.is_none() && !is_manual && rank > election.rank {
            election.starts_at +=
                (rank - std::mem::replace(&mut election.rank, rank)) * DELAY_PER_RANK_MS;
        }
        if election.epoch.is_none() && (is_manual || self.now >= election.starts_at) {
            self.raise_epoch(self.table.current_epoch + 1);
            (election.epoch, election.starts_at) = (Some(self.table.current_epoch), self.now);
            tracing::info!("Asking for votes in epoch {}", self.table.current_epoch);
            self.send_marked(
                self.links_to(|_| true),
                Body::VoteRequest,
                if is_manual {
                    Marks::MANUAL
                } else {
                    Marks::empty()
                },
            );
        }
        self.election = Some(election);
    }

    pub(super) fn consider_vote(&mut self, link: LinkId, request: &Header) {
        let (is_manual, epoch) = (
            request.marks.contains(Marks::MANUAL),
            self.table.current_epoch,
        );
        let is_open = self.table.me().is_voter()
            && request.current_epoch == epoch
            && self.table.last_vote_epoch < epoch
            && self.outranking(request).is_none();
        let (now, rest_ms) = (self.now, 2 * self.timeout());
        let primary = self
            .table
            .nodes
            .get(&request.sender)
            .and_then(|candidate| candidate.primary)
            .filter(|&id| Some(id) == request.primary);
        if let Some(primary) = primary.and_then(|id| self.table.nodes.get_mut(&id))
            && is_open
            && (is_manual || (primary.is(NodeFlags::FAILED) && now - primary.voted_at >= rest_ms))
        {
            tracing::info!("Voting for {} in epoch {epoch}", request.sender);
            (
                primary.voted_at,
                self.table.last_vote_epoch,
                self.has_changed,
            ) = (now, epoch, true);
            self.send([link], Body::Vote);
        }
    }

    pub(super) fn count_vote(&mut self, vote: &Header) {
        let counts = self.may_stand()
            && self
                .table
                .nodes
                .get(&vote.sender)
                .is_some_and(Node::is_voter);
        let (quorum, since) = (
            self.table.quorum(),
            self.now.saturating_sub(self.voting_ms()),
        );
        if let Some(election) = self
            .election
            .as_mut()
            .filter(|it| counts && it.epoch == Some(vote.current_epoch) && it.starts_at >= since)
        {
            election.voters.insert(vote.sender);
            if election.voters.len() >= quorum {
                self.table.me_mut().epoch = vote.current_epoch;
                self.take_over();
            }
        }
    }

    /// Call with a new epoch.
    pub(super) fn take_over(&mut self) {
        let (old, slots) = (
            self.table.home().id,
            self.table.home().slots.without(&self.table.home().disowned),
        );
        tracing::info!("Taking over from {old}, in epoch {}", self.table.me().epoch);
        self.table.me_mut().become_primary();
        self.assign(&slots, Some(self.table.own_id));
        (self.election, self.handover, self.serves_from) = (None, None, None);
        self.counts.promotions += 1;
        self.announce_to(|_| true);
    }
}
