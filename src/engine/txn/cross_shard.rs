//! What passes between a coordinator and the shards that take part in its job.

use std::cell::OnceCell;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use hashbrown::{HashTable, hash_table};
use parking_lot::Mutex;

use super::batch::{Action, Batch};
use super::changes::Changes;
use super::job::{Job, MAX_INLINE_KEYS, Mode, Plan, Terms};
use crate::command::Access;
use crate::engine::commit::{Commit, Dependencies, ShardSet};
use crate::engine::locks::OwnerId;
use crate::keyspace::{Db, Entry, Extent, Key, Listing, OwnedKey, Partition, UnixMs, Usage};

/// One of a job's keys, with the job's own copy of its entry.
pub struct JobKey {
    /// Its place among the batch's keys.
    pub at: u32,
    pub access: Access,
    /// A reader has missed it, so it is to be published.
    pub was_missed: bool,
    pub is_changed: bool,
    /// It was replaced whole, or changed a great deal.
    pub is_replaced: bool,
    /// Set once a command has used the key.
    pub usage: Option<Usage>,
    /// In a range, the coordinator fills it in when it is first needed.
    pub entry: OnceCell<Option<Entry>>,
}

impl JobKey {
    pub fn new(at: usize, access: Access) -> Self {
        Self {
            at: at as u32,
            access,
            was_missed: false,
            is_changed: false,
            is_replaced: false,
            usage: None,
            entry: OnceCell::new(),
        }
    }
}

/// A job's distinct keys.
pub struct KeyIndex {
    pub batch: Arc<Batch>,
    /// A place among the batch's keys, and one among those of that key's participant.
    pub places: HashTable<(u32, u32)>,
}

impl KeyIndex {
    #[inline]
    pub fn key(&self, at: u32) -> Key<'_> {
        self.batch.key(&self.batch.keys[at as usize])
    }

    /// The key's shard, and its place among the keys of that participant.
    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<(usize, usize)> {
        let &(at, place) = self.places.find(key.hash, |&(at, _)| self.key(at) == key)?;
        Some((self.batch.keys[at as usize].shard(), place as usize))
    }
}

/// What a job needs of one shard.
pub enum Scope {
    /// A lock on each of these keys, and its entry.
    Keys(Arc<KeyIndex>, Vec<JobKey>),
    /// One lock on very many keys. Their changes are published after the commit.
    Range(Range),
    /// A view of all its keys as the jobs before this one leave them. It keeps no lock.
    Survey(View),
}

pub enum Range {
    /// The coordinator reads them from the table.
    Listed(Arc<KeyIndex>, Vec<JobKey>),
    /// A copy of the tables, which the shard is to go on from.
    All(Option<Partition>),
}

impl Range {
    pub fn covers(&self, key: Key<'_>) -> bool {
        match self {
            Self::Listed(index, _) => index.find(key).is_some(),
            Self::All(_) => true,
        }
    }
}

pub enum View {
    Listing(Db, Extent, Option<Listing>),
    /// A copy of the tables, and the keys for which that is not right.
    Copy(Option<Partition>, Vec<(OwnedKey, Option<Entry>)>),
}

impl Scope {
    #[inline]
    pub fn keys(&self) -> Option<(&Arc<KeyIndex>, &[JobKey])> {
        match self {
            Self::Keys(index, keys) | Self::Range(Range::Listed(index, keys)) => {
                Some((index, keys))
            }
            Self::Range(Range::All(_)) | Self::Survey(_) => None,
        }
    }

    #[inline]
    pub fn keys_mut(&mut self) -> &mut [JobKey] {
        match self {
            Self::Keys(_, keys) | Self::Range(Range::Listed(_, keys)) => keys,
            Self::Range(Range::All(_)) | Self::Survey(_) => &mut [],
        }
    }
}

pub struct Participant {
    pub shard: usize,
    pub scope: Scope,
    /// Set while it holds locks.
    pub locks: Option<OwnerId>,
    /// The undecided commits whose changes it was shown.
    pub dependencies: Dependencies,
    /// Its keys are undeclared, so it has locked them out of turn.
    pub has_passed_queue: bool,
}

impl Participant {
    pub fn new(shard: usize, scope: Scope) -> Self {
        Self {
            shard,
            scope,
            locks: None,
            dependencies: Dependencies::new(),
            has_passed_queue: false,
        }
    }
}

/// The job's distinct keys, by shard. One with no keys still goes through the shard `home`.
pub fn participants_by_key(plan: &Plan, home: usize) -> Vec<Participant> {
    let (batch, range) = (&plan.batch, plan.batch.key_range(plan.units()));
    let shards = plan.keys().map(|used| used.shard());
    let shards: ShardSet = shards.chain(range.is_empty().then_some(home)).collect();
    let each = || Vec::with_capacity((range.len() + range.len() / 8) / shards.count() + 1);
    let mut by_shard: Vec<Vec<JobKey>> = shards.iter().map(|_| each()).collect();
    let mut places = HashTable::<(u32, u32)>::with_capacity(range.len());
    // A script may write any key that the job has.
    let (missed, finds_keys) = (plan.missed_range(), plan.finds_keys());
    for (used, at) in plan.keys().zip(range.clone()) {
        let access = match (plan.terms.only_reads, finds_keys) {
            (true, _) => Access::Shared,
            (false, true) => Access::Exclusive,
            (false, false) => used.access,
        };
        let keys = &mut by_shard[shards.rank(used.shard())];
        let other = |&(other, _): &(u32, u32)| batch.key(&batch.keys[other as usize]);
        match places.entry(
            used.hash,
            |place| other(place) == batch.key(used),
            |place| other(place).hash,
        ) {
            hash_table::Entry::Occupied(place) if access == Access::Exclusive => {
                keys[place.get().1 as usize].access = access
            }
            hash_table::Entry::Occupied(_) => {}
            hash_table::Entry::Vacant(place) => {
                place.insert((at as u32, keys.len() as u32));
                keys.push(JobKey {
                    was_missed: missed.contains(&at),
                    ..JobKey::new(at, access)
                });
            }
        }
    }
    let is_wide =
        places.len() > MAX_INLINE_KEYS && !matches!(plan.units()[0].action, Action::WakeUp(_));
    let index = Arc::new(KeyIndex {
        batch: batch.clone(),
        places,
    });
    let participant = |(shard, keys)| match is_wide {
        true => Participant::new(shard, Scope::Range(Range::Listed(index.clone(), keys))),
        false => Participant::new(shard, Scope::Keys(index.clone(), keys)),
    };
    shards.iter().zip(by_shard).map(participant).collect()
}

/// A job with the participants that have answered.
pub struct Gathered {
    pub job: Box<Job>,
    pub participants: Vec<Participant>,
    /// [`super::Shards::epoch`] and [`super::Shards::surveys`] just before it was queued.
    pub epoch: u64,
    pub surveys: u64,
}

/// A job that waits for its participants, and what they must know of it.
pub struct Gathering {
    expected: usize,
    /// Taken by the last participant to answer, or by the first to cancel.
    so_far: Mutex<Option<Gathered>>,
    pub commit: Arc<Commit>,
    pub terms: Terms,
    pub is_long: bool,
    pub is_from_primary: bool,
    pub submitted: Instant,
    /// For a survey: sequenced once every participant has come to it.
    pub arrival: Option<Arc<Commit>>,
}

impl Gathering {
    pub fn new(gathered: Gathered, expected: usize, arrival: Option<Arc<Commit>>) -> Arc<Self> {
        let Job {
            plan,
            commit,
            submitted,
            ..
        } = &*gathered.job;
        let is_long = plan.mode == Mode::Worker;
        Arc::new(Self {
            expected,
            commit: commit.clone(),
            terms: Terms {
                // It would be costly to run again.
                needs_committed: plan.terms.needs_committed || is_long,
                ..plan.terms.clone()
            },
            is_long,
            is_from_primary: plan.batch.is_from_primary,
            submitted: *submitted,
            arrival,
            so_far: Mutex::new(Some(gathered)),
        })
    }

    /// For a participant that has not answered. Only the first to ask gets the job.
    pub fn cancel(&self) -> Option<Gathered> {
        self.so_far.lock().take()
    }

    /// The last to answer gets the job. The participant comes back if the job has been cancelled.
    pub fn answer(
        &self,
        participant: Participant,
        now: UnixMs,
    ) -> Result<Option<Gathered>, Box<Participant>> {
        let mut so_far = self.so_far.lock();
        let Some(gathered) = so_far.as_mut() else {
            return Err(Box::new(participant));
        };
        gathered.participants.push(participant);
        if gathered.participants.len() < self.expected {
            return Ok(None);
        }
        gathered.job.plan.now = now;
        (gathered.participants).sort_unstable_by_key(|participant| participant.shard);
        Ok(so_far.take())
    }
}

/// Asks a shard to take part.
pub struct Request {
    pub gathering: Arc<Gathering>,
    pub participant: Participant,
    /// The same in all the requests of one job.
    pub now: UnixMs,
}

/// Asks a participant to install the job's changes, and to vote.
pub struct Prepare {
    pub participant: Participant,
    pub commit: Arc<Commit>,
    pub completion: Arc<Completion>,
    pub now: UnixMs,
    pub epoch: u64,
    pub is_held_by_pause: bool,
}

/// A job that its coordinator has run.
pub struct Executed {
    pub job: Box<Job>,
    pub changes: Changes,
    pub started: Instant,
}

/// Each participant lets go of this once it has acted on the outcome.
pub enum Completion {
    /// The last one finishes the job.
    Job(Box<Mutex<Executed>>),
    /// A worker waits until this is dropped, and does so itself.
    Worker { _waits: mpsc::Sender<()> },
}
