//! A consumer group: how far it has read, its consumers, and what they have yet to acknowledge.

use std::ops::{Range, RangeInclusive};

use smallvec::SmallVec;

use super::id::{StreamId, id_of};
use crate::collections::name_map::NameMap;
use crate::collections::{Evacuation, Member};

type Bytes = SmallVec<[u8; 96]>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub last_id: StreamId,
    pub entries_read: Option<u64>,
}

/// When a consumer last asked for entries, and when it last got one. Times are Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    pub seen_at: u64,
    pub active_at: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery<'a> {
    pub consumer: &'a [u8],
    pub at: u64,
    pub count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupChange<'a> {
    Create(Progress),
    Move(Progress),
    Destroy,
    AddConsumer(&'a [u8], Activity),
    SeeConsumer(&'a [u8], Activity),
    /// Its pending entries go with it.
    RemoveConsumer(&'a [u8]),
    Deliver(StreamId, Delivery<'a>),
    Acknowledge(StreamId),
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Copy)]
pub struct Pending<'a> {
    pub id: StreamId,
    record: Member<'a>,
}

impl Pending<'_> {
    pub fn delivery(&self) -> Delivery<'_> {
        let ([at, count], consumer) = split(&self.record);
        Delivery {
            consumer,
            at,
            count,
        }
    }
}

/// What the maps hold is two numbers, and perhaps a name.
fn join([first, second]: [u64; 2], name: &[u8]) -> Bytes {
    let mut bytes = Bytes::from_slice([first.to_le_bytes(), second.to_le_bytes()].as_flattened());
    bytes.extend_from_slice(name);
    bytes
}

fn split(record: &[u8]) -> ([u64; 2], &[u8]) {
    let (words, _) = record.as_chunks();
    (
        [words[0], words[1]].map(u64::from_le_bytes),
        &record[2 * size_of::<u64>()..],
    )
}

fn activity_in(record: &[u8]) -> Activity {
    let ([seen_at, active_at], _) = split(record);
    Activity {
        seen_at,
        active_at: active_at.checked_sub(1),
    }
}

/// The length keeps one consumer's ids apart from those of a longer name.
fn holding(consumer: &[u8], id: StreamId) -> Bytes {
    let mut name = Bytes::from_slice(&(consumer.len() as u32).to_be_bytes());
    name.extend_from_slice(consumer);
    name.extend_from_slice(&id.to_bytes());
    name
}

#[derive(Clone)]
pub struct Group {
    name: triomphe::Arc<[u8]>,
    pub progress: Progress,
    consumers: NameMap,
    /// By id.
    pending: NameMap,
    /// The same ids, by consumer.
    holdings: NameMap,
}

impl Group {
    pub(super) fn named(name: &[u8]) -> Self {
        let [consumers, pending, holdings] = Default::default();
        Self {
            name: name.into(),
            progress: Progress::default(),
            consumers,
            pending,
            holdings,
        }
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<Activity> {
        self.consumers.get(name).map(|record| activity_in(&record))
    }

    pub fn consumers(&self) -> impl Iterator<Item = (Member<'_>, Activity)> {
        let all = self.consumers.range(0..self.consumers.len());
        all.map(|(name, record)| (name, activity_in(&record)))
    }

    pub fn pending(&self, id: StreamId) -> Option<Pending<'_>> {
        self.pending
            .get(&id.to_bytes())
            .map(|record| Pending { id, record })
    }

    fn ranks(&self, consumer: Option<&[u8]>, ids: RangeInclusive<StreamId>) -> Range<usize> {
        let ranks = |id: StreamId| match consumer {
            Some(consumer) => self.holdings.ranks(&holding(consumer, id)),
            None => self.pending.ranks(&id.to_bytes()),
        };
        let start = ranks(*ids.start()).start;
        start..ranks(*ids.end()).end.max(start)
    }

    /// Of one consumer, or of all.
    pub fn pending_count(&self, consumer: Option<&[u8]>) -> usize {
        self.ranks(consumer, StreamId::MIN..=StreamId::MAX).len()
    }

    pub fn pending_in<'a>(
        &'a self,
        consumer: Option<&[u8]>,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = Pending<'a>> + use<'a> {
        let (is_held, ranks) = (consumer.is_some(), self.ranks(consumer, ids));
        let map = if is_held {
            &self.holdings
        } else {
            &self.pending
        };
        map.range(ranks)
            .filter_map(move |(name, record)| match is_held {
                true => self.pending(id_of(&name)),
                false => Some(Pending {
                    id: id_of(&name),
                    record,
                }),
            })
    }

    pub fn all_pending<'a>(
        &'a self,
        consumer: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = Pending<'a>> + use<'a> {
        self.pending_in(consumer, StreamId::MIN..=StreamId::MAX)
    }

    /// Gives the changes that make this group from nothing.
    pub fn retrace(&self, mut take: impl FnMut(GroupChange<'_>)) {
        take(GroupChange::Create(self.progress));
        (self.consumers())
            .for_each(|(name, activity)| take(GroupChange::AddConsumer(&name, activity)));
        (self.all_pending(None)).for_each(|it| take(GroupChange::Deliver(it.id, it.delivery())));
    }

    fn release(&mut self, id: StreamId) {
        if let Some(name) = self
            .pending(id)
            .map(|old| holding(old.delivery().consumer, id))
        {
            self.holdings.remove(&name);
        }
    }

    pub(super) fn apply(&mut self, change: GroupChange<'_>) {
        match change {
            GroupChange::Create(progress) | GroupChange::Move(progress) => self.progress = progress,
            GroupChange::Destroy => {}
            GroupChange::AddConsumer(name, activity) | GroupChange::SeeConsumer(name, activity) => {
                let active_at = activity.active_at.map_or(0, |at| at.saturating_add(1));
                self.consumers
                    .set(name, &join([activity.seen_at, active_at], &[]));
            }
            GroupChange::RemoveConsumer(name) => {
                for id in Vec::from_iter(self.all_pending(Some(name)).map(|it| it.id)) {
                    self.apply(GroupChange::Acknowledge(id));
                }
                self.consumers.remove(name);
            }
            GroupChange::Deliver(
                id,
                Delivery {
                    consumer,
                    at,
                    count,
                },
            ) => {
                self.release(id);
                self.holdings.set(&holding(consumer, id), &[]);
                self.pending
                    .set(&id.to_bytes(), &join([at, count], consumer));
            }
            GroupChange::Acknowledge(id) => {
                self.release(id);
                self.pending.remove(&id.to_bytes());
            }
        }
    }

    pub(super) fn evacuate(&mut self, evacuation: &mut Evacuation) {
        for map in [&mut self.consumers, &mut self.pending, &mut self.holdings] {
            map.evacuate(evacuation);
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        let maps =
            [&self.consumers, &self.pending, &self.holdings].map(NameMap::estimate_heap_bytes);
        size_of::<Self>() + self.name.len() + maps.iter().sum::<usize>()
    }
}
