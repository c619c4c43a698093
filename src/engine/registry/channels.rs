//! Pub/sub: who listens to what, and the way of a message to them.
//!
//! Messages go out one at a time, so all subscribers see one order. Those of a job are held back
//! until it commits. They are queued while the job still has its keys, so two jobs on one key
//! are heard in the order of their writes. A delivery only queues, and never waits for a socket.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::monitors::Monitors;
use crate::command::{Glob, Interest, Message, MessageKind};
use crate::config::OutputLimit;
use crate::engine::commit::{Commit, Outcome};
use crate::resp::{Protocol, Reply};
use crate::telemetry::Count;

/// A channel or a pattern.
pub type Name = Arc<[u8]>;

/// Messages in a row, which all subscribers share.
#[derive(Default)]
pub struct Frames {
    /// An array in RESP2 differs from RESP3's push only in its first byte.
    pub bytes: Vec<u8>,
    pub ends: SmallVec<[usize; 2]>,
}

impl Frames {
    pub fn of_one(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self {
            ends: smallvec::smallvec![bytes.len()],
            bytes,
        })
    }
}

pub trait Subscriber: Send + Sync {
    /// Queues messages, or closes the subscriber if that would pass `limit`.
    fn receive(&self, frames: &Arc<Frames>, limit: OutputLimit);
}

/// By client id.
type Subscribers = HashMap<u64, Arc<dyn Subscriber>>;

/// For each [`Interest`], its groups by name.
#[derive(Default)]
struct Registry([HashMap<Name, Subscribers>; 3]);

impl Registry {
    fn of(&self, interest: Interest) -> &HashMap<Name, Subscribers> {
        &self.0[interest as usize]
    }

    /// Each group that hears `channel`, with the pattern by which it does.
    fn audience(
        &self,
        interest: Interest,
        channel: &[u8],
    ) -> impl Iterator<Item = (Option<&Name>, &Subscribers)> {
        let by_name = self.of(interest).get(channel).map(|group| (None, group));
        let by_pattern = (self.of(Interest::Pattern).iter())
            .filter(move |(pattern, _)| {
                interest == Interest::Channel && Glob(pattern).matches(channel)
            })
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
    name_counts: [Count; 3],
    pub pattern_bytes: Count,
    pub monitors: Monitors,
}

impl Channels {
    /// Changes the group of `name`, which exists only while it has members.
    fn change(&self, interest: Interest, name: &Name, change: impl FnOnce(&mut Subscribers)) {
        let mut registry = self.registry.write();
        let groups = &mut registry.0[interest as usize];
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
        self.name_counts[interest as usize].set(groups.len() as u64);
    }

    /// How many channels, or patterns, have subscribers.
    #[inline]
    pub fn name_count(&self, interest: Interest) -> u64 {
        self.name_counts[interest as usize].get()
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
    for Message {
        kind,
        channel,
        payload,
    } in messages
    {
        match pattern {
            None if kind.interest() == Interest::ShardChannel => {
                reply.bulk_array(&[&b"smessage"[..], channel, payload])
            }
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
        for run in messages.chunk_by(|a, b| {
            a.kind == b.kind && a.channel == b.channel && is_short(a) && is_short(b)
        }) {
            if run[0].kind == MessageKind::Trace {
                run.iter()
                    .for_each(|line| self.monitors.show(&line.payload, limit));
                continue;
            }
            let audience: SmallVec<[_; 2]> = registry
                .audience(run[0].kind.interest(), &run[0].channel)
                .collect();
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

    pub fn receiver_count(&self, interest: Interest, channel: &[u8]) -> usize {
        let registry = self.registry.read();
        registry
            .audience(interest, channel)
            .map(|(_, to)| to.len())
            .sum()
    }

    pub fn subscriber_count(&self, interest: Interest, channel: &[u8]) -> usize {
        let registry = self.registry.read();
        registry.of(interest).get(channel).map_or(0, HashMap::len)
    }

    pub fn names(&self, interest: Interest) -> Vec<Name> {
        self.registry.read().of(interest).keys().cloned().collect()
    }
}
