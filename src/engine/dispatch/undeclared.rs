//! The undeclared keys that a coordinated job locks as it runs.
//!
//! Such a job holds all its keys until it is prepared, so it takes effect then, and a further lock
//! is as good as a declared one. It never waits for one: if the key is not free, the unit is rolled
//! back, and runs again with that key declared.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::engine::Engine;
use crate::command::Access;
use crate::engine::commit::{Commit, Dependencies};
use crate::engine::exec::Unavailable;
use crate::engine::locks::OwnerId;
use crate::engine::shard::LockAttempt;
use crate::engine::txn::{Batch, JobKey, KeyIndex, LongScript, Mode, Participant, Plan, Scope};
use crate::keyspace::{Entry, Key, UnixMs, now_ms, shard_of};

/// A shard installs them all in one turn. A job that needs more gets the whole keyspace.
const MAX_KEYS: usize = 4096;
/// So does one that builds long names, as each lock keeps a copy.
const MAX_NAME_BYTES: usize = 4 << 20;
/// How long a thread that serves clients waits for another shard's owner to finish its step.
const PATIENCE: Duration = Duration::from_millis(1);

pub(super) struct Undeclared {
    /// Only holds their names.
    batch: Batch,
    keys: Vec<JobKey>,
    index: HashTable<usize>,
    name_bytes: usize,
    /// For each shard that has been asked: the job's owner in its lock table, and what it has shown.
    shards: SmallVec<[(usize, Option<OwnerId>, Dependencies); 2]>,
    now: UnixMs,
    /// The first deadline after `now` among all the job's keys.
    next_deadline: UnixMs,
    surveys: u64,
    is_long: bool,
    script: Option<Arc<LongScript>>,
}

impl Undeclared {
    pub fn new(engine: &Engine, plan: &Plan, surveys: u64) -> Self {
        Self {
            batch: Batch::new(engine.shards.len(), None),
            keys: Vec::new(),
            index: HashTable::new(),
            name_bytes: 0,
            shards: SmallVec::new(),
            now: plan.now,
            next_deadline: UnixMs::MAX,
            surveys,
            is_long: plan.mode == Mode::Worker,
            script: plan.terms.script.clone(),
        }
    }

    #[inline]
    pub fn key_at(&self, at: usize) -> (Key<'_>, &JobKey) {
        (self.batch.key(&self.batch.keys[at]), &self.keys[at])
    }

    #[inline]
    pub fn key_mut(&mut self, at: usize) -> &mut JobKey {
        &mut self.keys[at]
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<usize> {
        (self.index.find(key.hash, |&at| self.key_at(at).0 == key)).copied()
    }

    pub fn note_deadline(&mut self, entry: Option<&Entry>) {
        let alive = entry.filter(|entry| !entry.is_gone(self.now));
        if let Some(deadline) = alive.and_then(Entry::next_deadline) {
            // Behind one that has passed, the next may be at any time.
            self.next_deadline = self.next_deadline.min(deadline.max(self.now + 1));
        }
    }

    pub fn lock(
        &mut self,
        engine: &Engine,
        key: Key<'_>,
        depends_on: &dyn Fn(&Arc<Commit>) -> bool,
    ) -> Result<(), Unavailable> {
        if self.keys.len() >= MAX_KEYS || self.name_bytes >= MAX_NAME_BYTES {
            return Err(Unavailable::NeedsKeyspace);
        }
        let shard = shard_of(key.name, engine.shards.len());
        let known = self.shards.iter().position(|&(own, ..)| own == shard);
        let known = known.unwrap_or_else(|| {
            self.shards.push((shard, None, Dependencies::new()));
            self.shards.len() - 1
        });
        let (_, owner, dependencies) = &mut self.shards[known];
        let attempt = LockAttempt {
            owner,
            now: self.now,
            surveys: self.surveys,
            is_long: self.is_long,
            script: self.script.as_ref(),
            depends_on,
        };
        let cell = &engine.cells[shard].0;
        let owned = if self.is_long {
            Some(cell.lock())
        } else {
            cell.try_lock_for(PATIENCE)
        };
        let locked = owned.and_then(|mut shard| shard.try_lock(key, attempt));
        let (entry, earlier) = locked.ok_or(Unavailable::Taken)?;
        dependencies.extend(earlier);
        self.note_deadline(entry.as_ref());
        self.add(key, entry);
        // The job goes by its earlier clock, and others may have seen one of its keys expire since.
        match self.next_deadline == UnixMs::MAX || now_ms() < self.next_deadline {
            true => Ok(()),
            false => Err(Unavailable::Taken),
        }
    }

    fn add(&mut self, key: Key<'_>, entry: Option<Entry>) {
        let at = self.keys.len();
        self.batch.hold_key(key);
        self.keys.push(JobKey {
            entry: entry.into(),
            ..JobKey::new(at, Access::Exclusive)
        });
        (self.index).insert_unique(key.hash, at, |&at| self.batch.keys[at].hash);
        self.name_bytes += key.name.len();
    }

    pub fn into_participants(mut self) -> Vec<Participant> {
        if self.keys.is_empty() {
            return Vec::new();
        }
        let index = Arc::new(KeyIndex {
            batch: Arc::new(self.batch),
            places: HashTable::new(),
        });
        let participant = |(shard, locks, dependencies)| {
            let is_here = |key: &mut JobKey| index.batch.keys[key.at as usize].shard() == shard;
            let scope = Scope::Keys(index.clone(), self.keys.extract_if(.., is_here).collect());
            Participant {
                shard,
                scope,
                locks,
                dependencies,
                has_passed_queue: true,
            }
        };
        self.shards.into_iter().map(participant).collect()
    }
}
