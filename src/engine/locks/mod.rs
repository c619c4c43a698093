//! A shard's lock table: a queue for each key that is held or waited for, first come first served.
//!
//! An *owner* requests all its locks at once, and owners arrive in the same order on every shard, so
//! no two can wait for each other. An owner can be cancelled wherever it stands.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use crate::command::Access;
use crate::keyspace::{Key, OwnedKey, UnixMs};

const KEPT_OWNERS: usize = 256;
const KEPT_QUEUES: usize = 8192;
/// A queue whose holders have not changed for this long counts as stalled.
const STALL_MS: UnixMs = 10;

pub type OwnerId = usize;

/// Too many keys to lock one by one. Its owner joins a key's queue only when another does.
pub type KeyRange = Arc<dyn Fn(Key<'_>) -> bool + Send + Sync>;

#[derive(Clone, Copy)]
struct Request {
    owner: u32,
    access: Access,
}

struct Queue {
    key: OwnedKey,
    requests: SmallVec<[Request; 2]>,
    /// How many of the first requests are granted.
    holders: usize,
    /// How many of the requests are those of long jobs.
    long_jobs: usize,
    moved_at: UnixMs,
}

impl Queue {
    fn holders(&self) -> impl Iterator<Item = OwnerId> {
        let granted = self.requests[..self.holders].iter();
        granted.map(|request| request.owner as OwnerId)
    }

    /// Grants the next request, if it goes with those that hold the key.
    #[inline]
    fn grant_next(&mut self) -> Option<OwnerId> {
        let next = self.requests.get(self.holders)?;
        let is_shared = |request: &Request| request.access == Access::Shared;
        (self.holders == 0 || (is_shared(next) && is_shared(&self.requests[0]))).then(|| {
            self.holders += 1;
            next.owner as OwnerId
        })
    }
}

struct Owner<T> {
    /// Set once it has requested all its locks.
    task: Option<T>,
    requests: Vec<(usize, Access)>,
    ungranted: usize,
    was_ready: bool,
    is_long: bool,
    /// Its job's time.
    time: UnixMs,
}

pub struct LockTable<T> {
    owners: Slab<Owner<T>>,
    queues: Slab<Queue>,
    /// A hash, and where its queue is.
    index: HashTable<(u64, usize)>,
    ranges: Vec<(OwnerId, KeyRange)>,
    /// Owners that have been granted all their locks, and not yet been told.
    ready: VecDeque<OwnerId>,
    earliest: UnixMs,
    pub now: UnixMs,
}

impl<T> Default for LockTable<T> {
    fn default() -> Self {
        Self {
            owners: Slab::new(),
            queues: Slab::new(),
            index: HashTable::new(),
            ranges: Vec::new(),
            ready: VecDeque::new(),
            earliest: UnixMs::MAX,
            now: 0,
        }
    }
}

impl<T> LockTable<T> {
    #[inline]
    fn find(&self, key: Key<'_>) -> Option<usize> {
        let is_it =
            |&(hash, at): &(u64, usize)| hash == key.hash && self.queues[at].key.key() == key;
        self.index.find(key.hash, is_it).map(|&(_, at)| at)
    }

    #[inline]
    pub fn owner_count(&self) -> usize {
        self.owners.len()
    }

    pub fn key_count(&self) -> usize {
        self.queues.len()
    }

    pub fn has_queue(&self, key: Key<'_>) -> bool {
        self.find(key).is_some()
    }

    #[inline]
    pub fn is_locked(&self, key: Key<'_>) -> bool {
        self.find(key).is_some() || self.ranges.iter().any(|(_, covers)| covers(key))
    }

    /// The keys that have a queue.
    pub fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.index.iter().map(|&(_, at)| self.queues[at].key.key())
    }

    /// No owner has an earlier time. With very many owners, it is as of the last [`Self::recount`].
    #[inline]
    pub fn earliest_time(&mut self) -> UnixMs {
        if self.owners.capacity() <= KEPT_OWNERS {
            self.recount();
        }
        self.earliest
    }

    pub fn recount(&mut self) {
        let times = self.owners.iter().map(|(_, owner)| owner.time);
        self.earliest = times.min().unwrap_or(UnixMs::MAX);
    }

    /// Adds an owner, which requests its locks and then calls [`Self::wait`].
    pub fn open(&mut self, time: UnixMs, is_long: bool, expected_keys: usize) -> OwnerId {
        self.earliest = self.earliest.min(time);
        self.owners.insert(Owner {
            task: None,
            requests: Vec::with_capacity(expected_keys),
            ungranted: 0,
            was_ready: false,
            is_long,
            time,
        })
    }

    #[inline]
    pub fn request(&mut self, id: OwnerId, key: Key<'_>, access: Access) {
        let at = self.find(key).unwrap_or_else(|| self.add_queue(key));
        self.join(id, at, access);
    }

    pub fn request_range(&mut self, id: OwnerId, covers: KeyRange) {
        let queues = self.index.iter().map(|&(_, at)| at);
        let covered: Vec<_> = queues
            .filter(|&at| covers(self.queues[at].key.key()))
            .collect();
        (covered.into_iter()).for_each(|at| self.join(id, at, Access::Exclusive));
        self.ranges.push((id, covers));
    }

    #[inline]
    fn add_queue(&mut self, key: Key<'_>) -> usize {
        let at = self.queues.insert(Queue {
            key: key.owned(),
            requests: SmallVec::new(),
            holders: 0,
            long_jobs: 0,
            moved_at: self.now,
        });
        (self.index).insert_unique(key.hash, (key.hash, at), |&(hash, _)| hash);
        for range in 0..self.ranges.len() {
            if (self.ranges[range].1)(key) {
                self.join(self.ranges[range].0, at, Access::Exclusive);
            }
        }
        at
    }

    #[inline]
    fn join(&mut self, id: OwnerId, at: usize, access: Access) {
        let (queue, owner) = (&mut self.queues[at], &mut self.owners[id]);
        if let Some(last) = queue
            .requests
            .last()
            .filter(|last| last.owner as OwnerId == id)
        {
            return debug_assert!(last.access == access, "a lock is never upgraded");
        }
        queue.requests.push(Request {
            owner: id as u32,
            access,
        });
        queue.long_jobs += usize::from(owner.is_long);
        owner.requests.push((at, access));
        owner.ungranted += usize::from(queue.grant_next().is_none());
    }

    /// Leaves the task with the table. Returns whether it must wait for [`Self::next_ready`].
    pub fn wait(&mut self, id: OwnerId, task: T) -> bool {
        let owner = &mut self.owners[id];
        (owner.task, owner.was_ready) = (Some(task), owner.ungranted == 0);
        !owner.was_ready
    }

    /// Has owners that were ready, and could not go on, come up again.
    pub fn retry(&mut self, owners: impl Iterator<Item = OwnerId>) {
        self.ready.extend(owners);
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    #[inline]
    pub fn next_ready(&mut self) -> Option<OwnerId> {
        self.ready.pop_front()
    }

    pub fn task(&mut self, id: OwnerId) -> &mut T {
        (self.owners[id].task.as_mut()).expect("an owner has a task")
    }

    pub fn peek_task(&self, id: OwnerId) -> &T {
        (self.owners[id].task.as_ref()).expect("an owner has a task")
    }

    pub fn tasks(&self) -> impl Iterator<Item = (OwnerId, &T)> {
        let owners = self.owners.iter();
        owners.filter_map(|(id, owner)| Some((id, owner.task.as_ref()?)))
    }

    /// The queues in which the owner is not yet a holder.
    fn awaited(&self, id: OwnerId) -> impl Iterator<Item = &Queue> {
        let owner = &self.owners[id];
        let requests = if owner.was_ready {
            &[][..]
        } else {
            &owner.requests
        };
        let queues = requests.iter().map(|&(at, _)| &self.queues[at]);
        queues.filter(move |queue| queue.holders().all(|holder| holder != id))
    }

    /// The tasks that hold what this owner waits for.
    pub fn blockers(&self, id: OwnerId) -> impl Iterator<Item = &T> {
        let holders = self.awaited(id).flat_map(Queue::holders);
        holders.filter_map(|holder| self.owners[holder].task.as_ref())
    }

    /// A key that the owner may have to wait long for.
    pub fn stalled_key(&self, id: OwnerId) -> Option<Key<'_>> {
        let own = usize::from(self.owners[id].is_long);
        let is_stalled =
            |queue: &&Queue| queue.long_jobs > own || queue.moved_at + STALL_MS <= self.now;
        self.awaited(id)
            .find(is_stalled)
            .map(|queue| queue.key.key())
    }

    /// Lets go of the owner's locks of one kind.
    pub fn release(&mut self, id: OwnerId, access: Access) {
        assert!(self.owners[id].was_ready, "only a holder releases");
        let mut requests = std::mem::take(&mut self.owners[id].requests);
        (requests.extract_if(.., |&mut (_, own)| own == access))
            .for_each(|(at, _)| self.leave(id, at));
        self.owners[id].requests = requests;
    }

    /// Removes an owner, whether it holds its locks or waits for them.
    pub fn close(&mut self, id: OwnerId) -> T {
        self.ranges.retain(|&(owner, _)| owner != id);
        self.ready.retain(|&owner| owner != id);
        for (at, _) in std::mem::take(&mut self.owners[id].requests) {
            self.leave(id, at);
        }
        let task = self.owners.remove(id).task.expect("an owner has a task");
        if self.owners.is_empty() {
            assert!(self.queues.is_empty(), "each request has an owner");
            if self.owners.capacity() > KEPT_OWNERS || self.queues.capacity() > KEPT_QUEUES {
                (self.owners, self.queues, self.index) = Default::default();
            }
        }
        task
    }

    #[inline]
    fn leave(&mut self, id: OwnerId, at: usize) {
        let queue = &mut self.queues[at];
        let position = (queue.requests.iter()).position(|request| request.owner as OwnerId == id);
        let position = position.expect("an owner is in its queues");
        queue.requests.remove(position);
        queue.long_jobs -= usize::from(self.owners[id].is_long);
        if position < queue.holders {
            (queue.holders, queue.moved_at) = (queue.holders - 1, self.now);
        }
        while let Some(next) = queue.grant_next() {
            let owner = &mut self.owners[next];
            owner.ungranted -= 1;
            if owner.ungranted == 0 && !std::mem::replace(&mut owner.was_ready, true) {
                self.ready.push_back(next);
            }
        }
        if queue.requests.is_empty() {
            let found = (self.index).find_entry(queue.key.key().hash, |&(_, other)| other == at);
            found.expect("each queue is indexed").remove();
            self.queues.remove(at);
        }
    }
}
