//! What one node knows of another, or of itself.

use std::collections::BTreeMap;
use std::fmt;

use arrayvec::ArrayString;

use super::slots::SlotSet;
use crate::config::is_host;
use crate::keyspace::UnixMs;

pub const ID_BYTES: usize = 40;
/// No real epoch comes near it, and there is room above it to count on.
pub const MAX_EPOCH: u64 = 1 << 62;

/// Names a node, or a primary together with its replicas.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub [u8; ID_BYTES]);

impl NodeId {
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let is_valid = bytes
            .iter()
            .all(|byte| byte.is_ascii_digit() || byte.is_ascii_lowercase());
        bytes.try_into().ok().filter(|_| is_valid).map(Self)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An IP address, or a name that was announced in its place. It is empty while unknown.
pub type Host = ArrayString<45>;

pub fn parse_host(bytes: &[u8]) -> Option<Host> {
    Host::from(
        str::from_utf8(bytes)
            .ok()
            .filter(|_| bytes.is_empty() || is_host(bytes))?,
    )
    .ok()
}

/// Where clients connect. One of the two may be 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub tcp: u16,
    pub tls: u16,
}

impl Ports {
    /// The one of the wanted kind, or else the other.
    pub fn choose(self, wants_tls: bool) -> u16 {
        match self {
            Self { tcp, tls: 0 } => tcp,
            Self { tcp: 0, tls } => tls,
            Self { tls, .. } if wants_tls => tls,
            Self { tcp, .. } => tcp,
        }
    }

    /// The bus puts the port of its own kind first. This maps either way.
    pub fn swapped_if(self, is_tls: bool) -> Self {
        if is_tls {
            Self {
                tcp: self.tls,
                tls: self.tcp,
            }
        } else {
            self
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub host: Host,
    pub ports: Ports,
    pub bus_port: u16,
}

bitflags::bitflags! {
    /// With the values that they have on the bus.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        /// It has not answered us in time.
        const SUSPECTED = 1 << 2;
        /// Most primaries agree on that.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// Only its address is known, and its id is made up.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// It is to be asked to take us in.
        const MEET = 1 << 7;
        /// A replica may move to it if it has none.
        const WANTS_REPLICAS = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }
}

pub type LinkId = u64;

#[derive(Clone)]
pub struct Node {
    pub id: NodeId,
    pub shard: NodeId,
    pub flags: NodeFlags,
    pub endpoint: Endpoint,
    pub hostname: String,
    pub nickname: String,
    pub primary: Option<NodeId>,
    /// That of its last claim as a primary.
    pub epoch: u64,
    pub slots: SlotSet,
    /// Those of its slots that it no longer claims, and that any other node may.
    pub disowned: SlotSet,
    pub offset: u64,
    pub takes_extensions: bool,
    /// The link that we have opened.
    pub link: Option<LinkId>,
    pub known_since: UnixMs,
    /// Since when a ping has been unanswered.
    pub pinged_at: Option<UnixMs>,
    pub answered_at: UnixMs,
    pub heard_at: UnixMs,
    pub failed_at: UnixMs,
    /// When we last voted for one of its replicas.
    pub voted_at: UnixMs,
    pub orphaned_since: Option<UnixMs>,
    /// The primaries that suspect it, and when they last said so.
    pub reports: BTreeMap<NodeId, UnixMs>,
}

impl Node {
    pub fn new(id: NodeId, flags: NodeFlags, endpoint: Endpoint, now: UnixMs) -> Self {
        Self {
            id,
            // Redis 7.0 names no shard. This way, all who know it make up the same name.
            shard: id,
            flags,
            endpoint,
            hostname: String::new(),
            nickname: String::new(),
            primary: None,
            epoch: 0,
            slots: SlotSet::default(),
            disowned: SlotSet::default(),
            offset: 0,
            takes_extensions: false,
            link: None,
            known_since: now,
            pinged_at: None,
            answered_at: 0,
            heard_at: 0,
            failed_at: now,
            voted_at: 0,
            orphaned_since: None,
            reports: BTreeMap::new(),
        }
    }

    #[inline]
    pub fn is(&self, any_of: NodeFlags) -> bool {
        self.flags.bits() & any_of.bits() != 0
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is(NodeFlags::SUSPECTED) || self.is(NodeFlags::FAILED)
    }

    /// Only primaries that have slots vote.
    pub fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn become_primary(&mut self) {
        if self.is(NodeFlags::REPLICA) {
            self.flags = (self.flags - NodeFlags::REPLICA) | NodeFlags::WANTS_REPLICAS;
        }
        self.flags |= NodeFlags::PRIMARY;
        self.primary = None;
    }

    pub fn become_replica(&mut self, primary: Option<NodeId>) {
        self.flags =
            (self.flags - NodeFlags::PRIMARY - NodeFlags::WANTS_REPLICAS) | NodeFlags::REPLICA;
        (self.primary, self.slots, self.disowned) =
            (primary, SlotSet::default(), SlotSet::default());
    }
}
