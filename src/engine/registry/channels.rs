//! Pub/sub: who listens to what, and the way of a message to them.
//!
//! Messages go out one at a time, so all subscribers see one order. Those of a job are held back
//! until it commits. They are queued while the job still has its keys, so two jobs on one key
//! are heard in the order of their writes. A delivery only queues, and never waits for a socket.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use crate::command::{Glob, Message};
use crate::config::OutputLimit;
use crate::engine::commit::{Commit, Outcome};
use crate::resp::{Protocol, Reply};
use crate::telemetry::Count;

/// A channel or a pattern.
pub type Name = Arc<[u8]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    Channel,
    Pattern,
}

/// Messages in a row, which all subscribers share.
#[derive(Default)]
pub struct Frames {
    /// Each is an array in RESP2, and differs from RESP3's push only in its first byte.
    pub bytes: Vec<u8>,
    pub ends: SmallVec<[usize; 2]>,
}

pub trait Subscriber: Send + Sync {
    /// Queues messages, or closes the subscriber if that would pass `limit`.
    fn receive(&self, frames: &Arc<Frames>, limit: OutputLimit);
}

/// By client id.
type Subscribers = HashMap<u64, Arc<dyn Subscriber>>;

#[derive(Default)]
struct Registry {
    channels: HashMap<Name, Subscribers>,
    patterns: HashMap<Name, Subscribers>,
}

impl Registry {
    fn of(&mut self, interest: Interest) -> &mut HashMap<Name, Subscribers> {
        match interest {
            Interest::Channel => &mut self.channels,
            Interest::Pattern => &mut self.patterns,
        }
    }

    /// Each group that hears `channel`, with the pattern by which it does.
    fn audience(&self, channel: &[u8]) -> impl Iterator<Item = (Option<&Name>, &Subscribers)> {
        let by_name = self.channels.get(channel).map(|group| (None, group));
        let by_pattern = (self.patterns.iter())
            .filter(|(pattern, _)| Glob(pattern).matches(channel))
            .map(|(pattern, group)| (Some(pattern), group));
        by_name.into_iter().chain(by_pattern)
    }
}

#[derive(Default)]
pub struct Channels {
    registry: RwLock<Registry>,
    /// The messages of jobs that have run. Whoever delivers holds this lock.
    held: Mutex<Vec<(Arc<Commit>, Vec<Message>)>>,
    /// These can be read without waiting for a delivery.
    pub channel_count: Count,
    pub pattern_count: Count,
    pub pattern_bytes: Count,
}

impl Channels {
    /// Changes the group of `name`, which exists only while it has members.
    fn change(&self, interest: Interest, name: &Name, change: impl FnOnce(&mut Subscribers)) {
        let mut registry = self.registry.write();
        let groups = registry.of(interest);
        let group = groups.entry(name.clone()).or_default();
        let was_there = !group.is_empty();
        change(group);
        let is_there = !group.is_empty();
        if !is_there {
            groups.remove(name);
        }
        if interest == Interest::Pattern {
            let bytes = |counts: bool| u64::from(counts) * name.len() as u64;
            let total = &self.pattern_bytes;
            total.set(total.get() + bytes(is_there) - bytes(was_there));
        }
        self.channel_count.set(registry.channels.len() as u64);
        self.pattern_count.set(registry.patterns.len() as u64);
    }

    pub fn subscribe(&self, interest: Interest, name: &Name, id: u64, to: Arc<dyn Subscriber>) {
        self.change(interest, name, |group| _ = group.insert(id, to));
    }

    /// Once this returns, the subscriber is given nothing more by that name.
    pub fn unsubscribe(&self, interest: Interest, name: &Name, id: u64) {
        self.change(interest, name, |group| _ = group.remove(&id));
    }

    /// Keeps a job's messages until its outcome is known. Readers must no longer be able to see its
    /// keys as they were, since any thread may deliver from the moment that it commits.
    pub fn hold(&self, commit: Arc<Commit>, messages: Vec<Message>) {
        self.held.lock().push((commit, messages));
    }
}

fn frames(pattern: Option<&Name>, messages: &[Message]) -> Arc<Frames> {
    let (mut reply, mut ends) = (Reply::new(Protocol::Resp2), SmallVec::new());
    for Message { channel, payload } in messages {
        match pattern {
            None => reply.bulk_array(&[&b"message"[..], channel, payload]),
            Some(pattern) => reply.bulk_array(&[&b"pmessage"[..], pattern, channel, payload]),
        }
        ends.push(reply.len());
    }
    Arc::new(Frames {
        bytes: std::mem::take(reply.buffer()),
        ends,
    })
}

impl Channels {
    /// Delivers the held messages of every job that has committed, and then `messages`. Shows each
    /// to `observe`, and returns the number of deliveries.
    pub fn deliver(
        &self,
        messages: impl IntoIterator<Item = Message>,
        limit: OutputLimit,
        observe: impl Fn(&Message),
    ) -> u64 {
        let mut held = self.held.lock();
        // From the last back: once a job is seen to be committed, so are all that it depends on.
        let mut committed = Vec::new();
        for at in (0..held.len()).rev() {
            match held[at].0.outcome() {
                Outcome::Pending => {}
                Outcome::Committed => committed.push(held.remove(at).1),
                Outcome::Aborted(_) => _ = held.remove(at),
            }
        }
        let (registry, mut deliveries) = (self.registry.read(), 0);
        let messages: SmallVec<[_; 2]> = committed
            .into_iter()
            .rev()
            .flatten()
            .chain(messages)
            .collect();
        messages.iter().for_each(observe);
        let is_short = |message: &Message| message.payload.len() <= Message::MAX_JOINED_BYTES;
        for run in messages.chunk_by(|a, b| a.channel == b.channel && is_short(a) && is_short(b)) {
            let audience: SmallVec<[_; 2]> = registry.audience(&run[0].channel).collect();
            // A client in two groups hears each message by both before it hears the next.
            for messages in run.chunks(if audience.len() == 1 {
                Message::MAX_JOINED
            } else {
                1
            }) {
                for &(pattern, group) in &audience {
                    let frames = frames(pattern, messages);
                    group.values().for_each(|to| to.receive(&frames, limit));
                    deliveries += (group.len() * messages.len()) as u64;
                }
            }
        }
        deliveries
    }

    pub fn receiver_count(&self, channel: &[u8]) -> usize {
        let registry = self.registry.read();
        registry.audience(channel).map(|(_, to)| to.len()).sum()
    }

    pub fn subscriber_count(&self, channel: &[u8]) -> usize {
        let registry = self.registry.read();
        registry.channels.get(channel).map_or(0, HashMap::len)
    }

    pub fn names(&self) -> Vec<Name> {
        self.registry.read().channels.keys().cloned().collect()
    }
}
