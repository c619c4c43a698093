//! What each shard is asked to lend to one job, and what it gets back.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashTable;
use parking_lot::Mutex;

use super::loan::Ending;
use crate::command::Access;
use crate::engine::commit::Commit;
use crate::engine::txn::{Batch, Job};
use crate::keyspace::{
    Db, Entry, Extent, Journal, Key, Listing, OwnedKey, Partition, Partitions, UnixMs,
};

pub struct LentKey {
    /// Its place among the batch's keys.
    pub at: u32,
    pub access: Access,
    /// A reader has missed it, so it is to be published.
    pub was_missed: bool,
    /// The shard has kept no copy, and must get the entry back whatever happens.
    pub is_moved: bool,
    pub is_changed: bool,
    /// It was replaced whole, or changed a great deal.
    pub is_replaced: bool,
    /// Behind a fence, the borrower fills it in when it is first needed.
    pub entry: OnceCell<Option<Entry>>,
}

impl LentKey {
    /// For a worker, which frees what the shard will not need.
    pub(in crate::engine) fn prepare_return(&mut self, is_committed: bool) {
        self.is_changed &= is_committed;
        self.is_replaced = true;
        if !self.is_changed && !self.is_moved {
            self.entry.take();
        }
    }
}

/// A job's distinct keys.
pub struct KeyIndex {
    pub batch: Arc<Batch>,
    /// A place among the batch's keys, and one among the keys of that one's share.
    pub places: HashTable<(u32, u32)>,
}

impl KeyIndex {
    #[inline]
    pub fn key(&self, at: u32) -> Key<'_> {
        self.batch.key(&self.batch.keys[at as usize])
    }

    /// The key's shard, and its place in that one's share.
    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<(usize, usize)> {
        let &(at, place) = self.places.find(key.hash, |&(at, _)| self.key(at) == key)?;
        Some((self.batch.keys[at as usize].shard(), place as usize))
    }
}

pub enum Content {
    /// One that is to be changed is held until it comes back. One that is only read is pinned as a
    /// version, and its shard goes straight on.
    Keys(Arc<KeyIndex>, Vec<LentKey>),
    /// Too many keys to lend one by one. The shard only keeps other jobs off them, and the borrower
    /// reads them from the table.
    Fence(Arc<KeyIndex>, Vec<LentKey>),
    Listing(Db, Extent, Option<Listing>),
    /// A copy of the shard's tables, and the keys for which that is not yet right.
    Copy(Partition, Vec<(OwnedKey, Option<Entry>)>),
    /// A copy of a shard that stands still, and that is to go on from what comes back, if any does.
    Everything(Option<Partition>),
}

/// One shard's part of a loan.
pub struct Share {
    pub shard: usize,
    pub content: Content,
    /// Its place in the shard's lines, while it holds keys there.
    pub ticket: Option<usize>,
    /// The pending commits whose changes it holds.
    pub follows: Vec<Arc<Commit>>,
}

impl Share {
    pub fn new(shard: usize, content: Content) -> Self {
        Self {
            shard,
            content,
            ticket: None,
            follows: Vec::new(),
        }
    }

    #[inline]
    pub fn key(&self, place: usize) -> Option<Key<'_>> {
        match &self.content {
            Content::Keys(index, keys) | Content::Fence(index, keys) => {
                Some(index.key(keys.get(place)?.at))
            }
            Content::Listing(..) | Content::Copy(..) | Content::Everything(_) => None,
        }
    }

    #[inline]
    pub fn keys_mut(&mut self) -> &mut [LentKey] {
        match &mut self.content {
            Content::Keys(_, keys) | Content::Fence(_, keys) => keys,
            Content::Listing(..) | Content::Copy(..) | Content::Everything(_) => &mut [],
        }
    }

    /// Whether it is about all of the shard's keys.
    pub fn is_survey(&self) -> bool {
        !matches!(self.content, Content::Keys(..) | Content::Fence(..))
    }

    /// Whether the shard goes on with some of the keys before the job has run.
    pub fn pins_keys(&self) -> bool {
        matches!(&self.content, Content::Keys(_, keys) if keys.iter().any(|key| key.access == Access::Shared))
    }

    pub fn must_return(&self) -> bool {
        match &self.content {
            Content::Keys(_, keys) => keys.iter().any(|key| key.access == Access::Exclusive),
            Content::Fence(..) | Content::Everything(_) => true,
            Content::Listing(..) | Content::Copy(..) => false,
        }
    }
}

/// Returns whether the shards are to go on from the partitions as it leaves them.
pub type Task = Box<dyn FnOnce(&mut Partitions) -> bool + Send>;

pub enum Borrower {
    Job(Box<Job>),
    Task(Task),
}

pub struct Gathered {
    pub borrower: Borrower,
    pub shares: Vec<Share>,
}

/// A loan that shards are still adding their shares to.
pub struct Gathering {
    expected: usize,
    so_far: Mutex<Option<Gathered>>,
    /// It waits for each key's pending changes to settle, and so follows no commit.
    pub is_patient: bool,
    /// It will change nothing, so no key moves.
    pub takes_copies: bool,
    /// False for the server's own tasks, which answer no client, and so leave no intents.
    pub is_marked: bool,
    pub submitted: Instant,
}

impl Gathering {
    pub fn new(borrower: Borrower, expected: usize, is_patient: bool) -> Arc<Self> {
        Arc::new(Self {
            expected,
            is_patient,
            takes_copies: matches!(&borrower, Borrower::Job(job) if job.refusal.is_some()),
            is_marked: matches!(borrower, Borrower::Job(_)),
            submitted: Instant::now(),
            so_far: Mutex::new(Some(Gathered {
                borrower,
                shares: Vec::with_capacity(expected),
            })),
        })
    }
}

/// What a shard is asked to lend.
pub struct Request {
    pub gathering: Arc<Gathering>,
    pub share: Share,
    /// The same in all the requests of one loan.
    pub now: UnixMs,
}

impl Request {
    /// Hands in the filled share. Whoever brings the last one gets the whole loan, and runs it.
    pub fn hand_in(self) -> Option<Gathered> {
        let mut so_far = self.gathering.so_far.lock();
        so_far.as_mut()?.shares.push(self.share);
        let mut gathered =
            so_far.take_if(|gathered| gathered.shares.len() == self.gathering.expected)?;
        if let Borrower::Job(job) = &mut gathered.borrower {
            job.plan.now = self.now;
        }
        gathered.shares.sort_unstable_by_key(|share| share.shard);
        Some(gathered)
    }
}

/// A share on its way back.
pub struct Return {
    pub share: Share,
    /// The means to take back the changes to keys that moved.
    pub undo: Journal,
    /// Not for a task.
    pub ending: Option<(Arc<Commit>, Ending)>,
}
