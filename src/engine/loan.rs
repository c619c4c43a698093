//! Keys that shards have lent to one job.
//!
//! A key that is to be changed moves out of its shard, and comes back in a return. One that is
//! only read is pinned as a version, and its shard goes straight on.

use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashTable;
use parking_lot::Mutex;

use super::job::Job;
use crate::command::Access;
use crate::keyspace::{Entry, Key, Lookup, OwnedKey, Partition, Partitions, Store, UnixMs, Value};

pub(super) struct LentKey {
    pub key: OwnedKey,
    pub access: Access,
    /// A reader has missed it, so it is to be published.
    pub was_missed: bool,
    pub entry: Option<Entry>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Keys,
    Everything(Access),
}

/// One shard's part of a loan.
pub(super) struct Share {
    pub shard: usize,
    pub scope: Scope,
    pub keys: Vec<LentKey>,
    pub partition: Option<Partition>,
    /// Its place in the shard's order.
    pub ticket: usize,
    /// False for the server's own tasks, which change no key and answer no client, and so need
    /// not keep readers from published versions.
    pub is_hidden: bool,
}

impl Share {
    pub fn must_return(&self) -> bool {
        self.scope == Scope::Everything(Access::Exclusive)
            || self.keys.iter().any(|key| key.access == Access::Exclusive)
    }
}

pub(super) type Task = Box<dyn FnOnce(&mut Partitions) + Send>;

pub(super) enum Borrower {
    Job(Box<Job>),
    Task(Task),
}

/// Where each key is: its share, and its place there.
pub(super) type KeyIndex = HashTable<(usize, usize)>;

pub(super) struct Gathered {
    pub borrower: Borrower,
    pub index: KeyIndex,
    pub shares: Vec<Share>,
}

/// A loan that shards are still adding their shares to.
pub(super) struct Gathering {
    expected: usize,
    so_far: Mutex<Option<Gathered>>,
}

impl Gathering {
    pub fn new(borrower: Borrower, index: KeyIndex, expected: usize) -> Arc<Self> {
        let so_far = Mutex::new(Some(Gathered {
            borrower,
            index,
            shares: Vec::with_capacity(expected),
        }));
        Arc::new(Self { expected, so_far })
    }
}

/// What a shard is asked to lend.
pub(super) struct Request {
    pub gathering: Arc<Gathering>,
    pub share: Share,
    /// The same in all the requests of one loan.
    pub now: UnixMs,
    pub submitted: Instant,
}

impl Request {
    /// Hands in the filled share. Whoever brings the last one gets the whole loan, and runs it.
    pub fn hand_in(self) -> Option<Gathered> {
        let mut so_far = self.gathering.so_far.lock();
        so_far.as_mut()?.shares.push(self.share);
        let mut gathered =
            so_far.take_if(|gathered| gathered.shares.len() == self.gathering.expected)?;
        if let Borrower::Job(job) = &mut gathered.borrower {
            job.now = self.now;
        }
        Some(gathered)
    }
}

/// Lent keys, as a place to run commands. A key that was not asked for is absent.
pub(super) struct LentKeys {
    index: KeyIndex,
    pub shares: Vec<Share>,
    /// As they were lent. A job's time stands still, so no deadline that it sets can pass.
    has_deadlines: bool,
}

impl LentKeys {
    pub fn new(index: KeyIndex, shares: Vec<Share>) -> Self {
        let mut entries = shares
            .iter()
            .flat_map(|share| &share.keys)
            .flat_map(|lent| &lent.entry);
        let has_deadlines = entries.any(|entry| entry.next_deadline().is_some());
        Self {
            index,
            shares,
            has_deadlines,
        }
    }

    #[inline]
    fn position(&self, key: Key<'_>) -> Option<(usize, usize)> {
        let found = self.index.find(key.hash, |&(share, at)| {
            self.shares[share].keys[at].key.key() == key
        });
        debug_assert!(
            found.is_some(),
            "a command used a key that its row does not declare"
        );
        found.copied()
    }

    #[inline]
    fn entry_mut(&mut self, key: Key<'_>) -> Option<&mut Option<Entry>> {
        self.position(key)
            .map(|(share, at)| &mut self.shares[share].keys[at].entry)
    }
}

impl Lookup for LentKeys {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.position(key)
            .and_then(|(share, at)| self.shares[share].keys[at].entry.as_ref())
    }
}

impl Store for LentKeys {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.entry_mut(key)?.as_mut().map(|entry| &mut entry.value)
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        std::mem::replace(self.entry_mut(key)?, entry)
    }

    /// The key's timer is set when it is back on its shard.
    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        if let Some(Some(entry)) = self.entry_mut(key) {
            entry.set_expiry(expires_at);
        }
    }

    fn has_deadlines(&self) -> bool {
        self.has_deadlines
    }

    fn is_live(&self, key: Key<'_>) -> bool {
        self.position(key)
            .is_some_and(|(share, at)| self.shares[share].keys[at].access == Access::Exclusive)
    }
}
