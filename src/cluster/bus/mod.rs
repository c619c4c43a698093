//! One node's part in the cluster bus, as a state machine with no I/O and no clock.
//!
//! Whoever runs it sets [`Bus::now`], feeds it events, and calls [`Bus::settle`]. If that reports a
//! change, the node table must be on disk before any [`Output`] is acted on.

mod claims;
mod election;
mod failure;
mod heartbeat;
mod links;
mod orders;
mod receive;
#[cfg(test)]
mod simulation;

use std::collections::BTreeMap;

pub use links::Link;
pub use orders::{FailoverMode, SlotOrder};

use super::message::{Body, Header, KINDS, Marks, Message};
use super::node::{Endpoint, Host, LinkId, Node, NodeFlags, NodeId};
use super::slots::SlotSet;
use super::table::Table;
use crate::config::ClusterSettings;
use crate::keyspace::UnixMs;
use election::{Election, Handover};

pub const TICK_MS: UnixMs = 100;
const MAX_NODES: usize = 4096;

pub enum Output {
    Connect(LinkId, Host, u16),
    Send(Vec<LinkId>, Box<Message>),
    Close(LinkId),
    Deliver {
        is_sharded: bool,
        channel: Box<[u8]>,
        payload: Box<[u8]>,
    },
    /// To be answered with [`Bus::note_pause`].
    PauseWrites(UnixMs),
    ResumeWrites,
    /// Another node has these now, so the keys in them are stale.
    DropKeys(SlotSet),
    /// Tries a link to the primary again, even if it has stopped.
    Follow,
}

/// How far this node's data has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub offset: u64,
    /// On a replica: since when it has not heard its primary. `None` if it lacks that one's data.
    pub data_age_ms: Option<UnixMs>,
    pub ping_period_ms: UnixMs,
}

#[derive(Clone, Default)]
pub struct Counts {
    pub sent: [u64; KINDS.len()],
    pub received: [u64; KINDS.len()],
    pub promotions: u64,
    pub malformed_messages: u64,
    pub overflowed_links: u64,
}

pub struct Bus {
    pub table: Table,
    pub settings: ClusterSettings,
    pub now: UnixMs,
    pub progress: Progress,
    pub outputs: Vec<Output>,
    pub counts: Counts,
    pub links: BTreeMap<LinkId, Link>,
    pub is_up: bool,
    last_link: LinkId,
    /// Nodes that gossip may not bring back, and until when.
    banned: BTreeMap<NodeId, UnixMs>,
    election: Option<Election>,
    handover: Option<Handover>,
    /// A primary that has been away serves nothing before this, so that it can be told what it has lost.
    serves_from: Option<UnixMs>,
    had_quorum: bool,
    ticks: u64,
    has_changed: bool,
    rng: fastrand::Rng,
}

impl Bus {
    pub fn new(table: Table, settings: ClusterSettings, now: UnixMs, seed: u64) -> Self {
        const START_DELAY_MS: UnixMs = 2000;
        Self {
            serves_from: (table.nodes.len() > 1).then_some(now + START_DELAY_MS),
            table,
            settings,
            now,
            progress: Progress::default(),
            outputs: Vec::new(),
            counts: Counts::default(),
            links: BTreeMap::new(),
            is_up: false,
            last_link: 0,
            banned: BTreeMap::new(),
            election: None,
            handover: None,
            had_quorum: true,
            ticks: 0,
            has_changed: true,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Takes up the settings, and the ports that are to be announced.
    pub fn configure(&mut self, settings: &ClusterSettings, mut endpoint: Endpoint) {
        let me = self.table.me_mut();
        endpoint.host = match Host::from(&settings.announce_ip) {
            Ok(host) if !host.is_empty() => host,
            _ if self.settings.announce_ip.is_empty() => me.endpoint.host,
            _ => Host::new(),
        };
        me.endpoint = endpoint;
        me.flags
            .set(NodeFlags::NO_FAILOVER, settings.replica_no_failover);
        (me.hostname, me.nickname) = (
            settings.announce_hostname.clone(),
            settings.announce_human_nodename.clone(),
        );
        (self.settings, self.has_changed) = (settings.clone(), true);
    }

    fn timeout(&self) -> UnixMs {
        self.settings.node_timeout
    }

    /// Call every [`TICK_MS`].
    pub fn tick(&mut self) {
        self.ticks += 1;
        self.banned.retain(|_, until| *until > self.now);
        self.tend_links();
        self.send_pings();
        self.suspect_the_silent();
        self.tend_handover();
        self.stand_for_election();
        if self.ticks.is_multiple_of(10) {
            self.move_to_an_orphan();
        }
        self.has_changed |= self.serves_from.take_if(|at| *at <= self.now).is_some();
    }

    /// Draws the conclusions from the events so far. Returns whether the table or `is_up` may differ.
    pub fn settle(&mut self) -> bool {
        if self.has_changed {
            self.follow_the_head_of_the_chain();
            self.table.tidy();
            self.judge_health();
        }
        std::mem::take(&mut self.has_changed)
    }

    fn header(&self) -> Header {
        let (me, home) = (self.table.me(), self.table.home());
        let paused_offset = self.handover.as_ref().and_then(Handover::paused_offset);
        let host = if self.settings.announce_ip.is_empty() {
            Host::new()
        } else {
            me.endpoint.host
        };
        Header {
            sender: me.id,
            endpoint: Endpoint {
                host,
                ..me.endpoint
            },
            flags: me.flags,
            primary: me.primary,
            current_epoch: self.table.current_epoch,
            epoch: home.epoch,
            slots: home.slots.clone(),
            offset: paused_offset.unwrap_or(self.progress.offset),
            is_cluster_up: self.is_up,
            marks: Marks::TAKES_EXTENSIONS
                | paused_offset.map_or(Marks::empty(), |_| Marks::PAUSED),
        }
    }

    fn send_marked(&mut self, links: Vec<LinkId>, body: Body, marks: Marks) {
        if !links.is_empty() {
            let mut header = self.header();
            header.marks |= marks;
            self.counts.sent[body.kind()] += links.len() as u64;
            self.outputs
                .push(Output::Send(links, Box::new(Message { header, body })));
        }
    }

    fn send(&mut self, links: impl IntoIterator<Item = LinkId>, body: Body) {
        self.send_marked(Vec::from_iter(links), body, Marks::empty());
    }

    fn links_to(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        let members = self
            .table
            .nodes
            .values()
            .filter(|node| !node.is(NodeFlags::HANDSHAKE));
        members
            .filter(|node| is_wanted(node))
            .filter_map(|node| node.link)
            .collect()
    }

    /// Passes on what a client has published here.
    pub fn publish(&mut self, is_sharded: bool, channel: Box<[u8]>, payload: Box<[u8]>) {
        let home = self.table.home().id;
        let links =
            self.links_to(|node| !is_sharded || node.id == home || node.primary == Some(home));
        self.send(
            links,
            Body::Publish {
                is_sharded,
                channel,
                payload,
            },
        );
    }
}
