//! What nodes say to each other.

use super::node::{Endpoint, NodeFlags, NodeId};
use super::slots::SlotSet;

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// What every message says of its sender.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub sender: NodeId,
    /// The host is empty unless one is announced.
    pub endpoint: Endpoint,
    pub flags: NodeFlags,
    pub primary: Option<NodeId>,
    pub current_epoch: u64,
    /// A replica gives these two of its primary.
    pub epoch: u64,
    pub slots: SlotSet,
    pub offset: u64,
    pub is_cluster_up: bool,
    pub marks: Marks,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u8 {
        /// Writes are paused for a manual failover, so the offset is final.
        const PAUSED = 1;
        /// The vote is for a manual failover.
        const MANUAL = 1 << 1;
        const TAKES_EXTENSIONS = 1 << 2;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Greeting {
    Ping,
    Pong,
    /// A ping that asks a stranger to take the sender in.
    Meet,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Heartbeat(Greeting, Vec<Gossip>, Extensions),
    Fail(NodeId),
    Publish {
        is_sharded: bool,
        channel: Box<[u8]>,
        payload: Box<[u8]>,
    },
    VoteRequest,
    Vote,
    /// Corrects a claim that is out of date.
    Update {
        owner: NodeId,
        epoch: u64,
        slots: SlotSet,
    },
    /// Asks a primary to pause for a manual failover.
    Handover,
    /// Of a module, or of a later release.
    Other,
}

/// As CLUSTER INFO names them, in the order of their numbers on the bus.
pub const KINDS: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

impl Body {
    pub fn kind(&self) -> usize {
        match self {
            Self::Heartbeat(greeting, ..) => *greeting as usize,
            Self::Fail(_) => 3,
            Self::Publish {
                is_sharded: false, ..
            } => 4,
            Self::VoteRequest => 5,
            Self::Vote => 6,
            Self::Update { .. } => 7,
            Self::Handover => 8,
            Self::Other => 9,
            Self::Publish { .. } => 10,
        }
    }
}

/// The sender's view of a third node.
#[derive(Clone, Debug, PartialEq)]
pub struct Gossip {
    pub id: NodeId,
    pub endpoint: Endpoint,
    pub flags: NodeFlags,
    pub pinged_seconds: u32,
    pub answered_seconds: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extensions {
    pub hostname: String,
    pub nickname: String,
    /// Nodes to forget, and for how many seconds.
    pub forgotten: Vec<(NodeId, u64)>,
    pub shard: Option<NodeId>,
}
