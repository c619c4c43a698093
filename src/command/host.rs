//! What a command may learn of the server, beyond its keys.

use std::sync::Arc;

use super::Courier;
use crate::keyspace::{Key, OwnedKey, Usage, UsageClock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    Channel,
    Pattern,
    ShardChannel,
}

impl Interest {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MessageKind {
    /// From PUBLISH.
    Plain,
    /// From SPUBLISH.
    Sharded,
    /// A keyspace event, or what another node has passed on. It stays on this server.
    Local,
    /// From another node's SPUBLISH.
    ShardedElsewhere,
    /// A line for MONITOR, which has no channel.
    Trace,
}

impl MessageKind {
    pub fn interest(self) -> Interest {
        if matches!(self, Self::Sharded | Self::ShardedElsewhere) {
            Interest::ShardChannel
        } else {
            Interest::Channel
        }
    }
}

pub trait Host {
    /// The longest that a string may grow.
    fn max_string_bytes(&self) -> usize;

    fn usage_clock(&self) -> UsageClock;

    fn is_in_cluster(&self) -> bool;

    fn courier(&self) -> Option<&dyn Courier>;

    fn published_usage(&self, key: Key<'_>) -> Option<Usage>;

    /// The keys that clients watch or wait on.
    fn keys_of_interest(&self) -> Vec<OwnedKey>;

    /// The deliveries that a message to this channel would make, by its name and by patterns.
    fn receiver_count(&self, interest: Interest, channel: &[u8]) -> usize;

    /// The clients that name this very channel.
    fn subscriber_count(&self, interest: Interest, channel: &[u8]) -> usize;

    /// The channels, or patterns, that have subscribers.
    fn name_count(&self, interest: Interest) -> usize;

    fn names(&self, interest: Interest) -> Vec<Arc<[u8]>>;

    /// The length of all patterns together.
    fn pattern_bytes(&self) -> usize;
}

/// What a command has published. It goes out only once the command is known to take effect.
pub struct Message {
    pub kind: MessageKind,
    pub channel: Box<[u8]>,
    pub payload: Box<[u8]>,
}

impl Message {
    /// So many messages in a row to one channel, each of up to so many bytes, are delivered as one.
    pub const MAX_JOINED: usize = 64;
    pub const MAX_JOINED_BYTES: usize = 1024;
}
