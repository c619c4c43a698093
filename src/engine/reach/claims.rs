//! The keys that a job has claimed, from the claim to their release.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use hashbrown::HashTable;
use parking_lot::Mutex;

use super::{LongRun, Moment};
use crate::command::Access;
use crate::engine::Engine;
use crate::engine::commit::Commit;
use crate::engine::exec::JobStore;
use crate::engine::mvcc::intents::Intent;
use crate::engine::shard::Message;
use crate::engine::txn::{Batch, Step};
use crate::keyspace::{
    Db, Entry, Extent, Key, Listing, Lookup, OwnedKey, Store, Table, UnixMs, Value, now_ms,
    shard_of,
};
use crate::sync::pin;

/// A shard takes them all back in one turn. A job that needs more gets the whole keyspace.
const MAX_CLAIMS: usize = 4096;
/// So does one that builds long names, as each claim keeps a copy.
const MAX_CLAIMED_NAME_BYTES: usize = 4 << 20;

/// Where a key is, for a job that has not declared it.
pub enum Whereabouts {
    /// The job may use it as it is.
    Held,
    /// It is on the shard that runs the job, and no other job has it or is in line for it.
    Free,
    Taken,
    Elsewhere,
}

/// The claims that a shard has not yet seen. It takes them before it lines up any job.
#[derive(Default)]
pub struct ClaimBox {
    has_any: AtomicBool,
    /// Each with the address of its job's commit.
    claims: Mutex<Vec<(usize, OwnedKey)>>,
    /// Surveys that the shard has been sent, and whose view a claim could still change.
    pub surveys: AtomicUsize,
}

impl ClaimBox {
    #[inline]
    pub fn take(&self, empty: &mut Vec<(usize, OwnedKey)>) {
        if self.has_any.load(SeqCst) {
            let mut claims = self.claims.lock();
            self.has_any.store(false, SeqCst);
            std::mem::swap(&mut *claims, empty);
        }
    }

    pub fn retain_unclaimed(&self, keys: &mut Vec<OwnedKey>) {
        let claims = self.claims.lock();
        keys.retain(|key| claims.iter().all(|(_, claimed)| claimed != key));
    }
}

struct Claim {
    key: OwnedKey,
    shard: usize,
    /// Otherwise the job's own holder has it, and `entry` is not used.
    is_remote: bool,
    is_changed: bool,
    entry: Option<Entry>,
}

/// The keys that one job has claimed from one shard, once its outcome is known.
pub struct Release {
    pub commit: Arc<Commit>,
    pub hashes: Vec<u64>,
    /// What it has kept.
    pub changes: Vec<(OwnedKey, Option<Entry>)>,
}

#[derive(Default)]
pub struct Claims {
    list: Vec<Claim>,
    index: HashTable<usize>,
    name_bytes: usize,
    has_remote: bool,
    /// Both are set by the first claim, which also hides the key that the job began with.
    commit: Option<Arc<Commit>>,
    first_key: Option<(usize, u64)>,
}

impl Claims {
    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.list.iter().map(|claim| claim.key.key().hash)
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    #[inline]
    fn find(&self, key: Key<'_>) -> Option<usize> {
        let is_it = |&at: &usize| self.list[at].key.key() == key;
        self.index.find(key.hash, is_it).copied()
    }

    #[inline]
    fn find_remote(&self, key: Key<'_>) -> Option<usize> {
        let found = self.has_remote.then(|| self.find(key)).flatten();
        found.filter(|&at| self.list[at].is_remote)
    }

    /// Call once the job's other keys are published or restored.
    #[inline]
    pub fn release(&mut self, engine: &Engine, is_committed: bool) {
        if let Some(commit) = self.commit.take() {
            self.first_key
                .inspect(|&(shard, hash)| engine.reveal(shard, hash));
            self.release_all(engine, &commit, is_committed);
        }
    }

    fn release_all(&mut self, engine: &Engine, commit: &Arc<Commit>, is_committed: bool) {
        self.list.sort_unstable_by_key(|claim| claim.shard);
        for claims in self.list.chunk_by_mut(|a, b| a.shard == b.shard) {
            let (shard, mut hashes, mut changes) = (claims[0].shard, Vec::new(), Vec::new());
            for claim in claims {
                let hash = claim.key.key().hash;
                if !claim.is_remote {
                    engine.reveal(shard, hash);
                    continue;
                }
                hashes.push(hash);
                if claim.is_changed && is_committed {
                    changes.push((claim.key.clone(), claim.entry.take()));
                }
            }
            if !hashes.is_empty() {
                let release = Box::new(Release {
                    commit: commit.clone(),
                    hashes,
                    changes,
                });
                engine.shards[shard].inbox.push(Message::Release(release));
            }
        }
        self.list.clear();
        self.list.shrink_to(64);
        self.index.clear();
        (self.name_bytes, self.has_remote) = (0, false);
    }
}

impl Engine {
    fn reveal(&self, shard: usize, hash: u64) {
        (self.shards[shard].versions.intents).unmark(Some(hash), Intent::Hide);
    }
}

/// A job's own keys, and those that it claims.
pub struct Reach<'a> {
    pub engine: &'a Engine,
    pub own: &'a mut dyn JobStore,
    pub claims: &'a mut Claims,
    pub commit: Arc<Commit>,
    pub since: Moment,
    /// The shard and hash of the job's first key. A job on one key does not hide it.
    pub first_key: Option<(usize, u64)>,
    pub long_run: Option<Arc<LongRun>>,
    /// The first deadline after the job's time among the keys that it has used.
    pub next_deadline: UnixMs,
}

impl Reach<'_> {
    /// Hides the key and keeps other jobs off it, unless one of them has come first.
    fn take(&mut self, key: Key<'_>, shard: usize, is_remote: bool) -> bool {
        // First, so that a reader who finds the key hidden also finds whom it waits for.
        self.long_run.iter().for_each(|run| run.add_key(key.hash));
        let handle = &self.engine.shards[shard];
        let (intents, claim_box) = (&handle.versions.intents, &handle.inbox.claims);
        let mut unseen = claim_box.claims.lock();
        let is_free = if is_remote {
            // First, so that the shard waits for this lock if it gets a job that is not seen below.
            claim_box.has_any.store(true, SeqCst);
            let own = || {
                let here = self.claims.list.iter().filter(|claim| claim.shard == shard);
                let hashes = here.map(|claim| claim.key.key().hash);
                hashes
                    .filter(|&other| intents.share_line(key.hash, other))
                    .count()
            };
            let count = intents.count_all(key.hash) as usize;
            claim_box.surveys.load(SeqCst) == 0 && (count == 0 || count == own())
        } else {
            unseen.iter().all(|(_, other)| other.key() != key)
        };
        if !is_free {
            return false;
        }
        intents.mark(Some(key.hash), Intent::Hide);
        unseen.extend(is_remote.then(|| (Arc::as_ptr(&self.commit).addr(), key.owned())));
        drop(unseen);

        let claims = &mut *self.claims;
        claims.commit.get_or_insert_with(|| {
            let hide = |&(shard, hash): &(usize, u64)| {
                (self.engine.shards[shard].versions.intents).mark(Some(hash), Intent::Hide);
            };
            claims.first_key = self.first_key.inspect(hide);
            self.commit.clone()
        });
        let hash_at = |&at: &usize| claims.list[at].key.key().hash;
        claims
            .index
            .insert_unique(key.hash, claims.list.len(), hash_at);
        claims.name_bytes += key.name.len();
        claims.has_remote |= is_remote;
        claims.list.push(Claim {
            key: key.owned(),
            shard,
            is_remote,
            is_changed: false,
            entry: None,
        });
        true
    }

    /// Reads the row of the key just claimed. Only its shard may reap it, or read it in place.
    fn fetch(&mut self, key: Key<'_>, shard: usize, now: UnixMs) -> bool {
        let guard = pin();
        let row = self.engine.shards[shard]
            .versions
            .table(key)
            .get(key, &guard);
        let entry = match row.map(|row| row.version()) {
            None => None,
            Some(Some(entry)) if !entry.is_stale(now) => Some(entry.into_owned()),
            Some(_) => return false,
        };
        if let Some(claim) = self.claims.list.last_mut() {
            claim.entry = entry;
        }
        true
    }

    #[inline]
    fn remote(&mut self, key: Key<'_>) -> Option<&mut Claim> {
        self.claims
            .find_remote(key)
            .map(|at| &mut self.claims.list[at])
    }
}

impl JobStore for Reach<'_> {
    fn reach(&mut self, key: Key<'_>, now: UnixMs) -> bool {
        if self.claims.find(key).is_some() {
            return true;
        }
        let shard = shard_of(key.name, self.engine.shards.len());
        let is_remote = match self.own.locate(key, shard) {
            Whereabouts::Held => return true,
            Whereabouts::Free => false,
            Whereabouts::Elsewhere => true,
            Whereabouts::Taken => return false,
        };
        if self.is_full() || !self.take(key, shard, is_remote) {
            return false;
        }
        // After a refusal from here on the key stays claimed, but the job goes no further.
        if self.engine.order.has_survey_since(self.since)
            || (is_remote && !self.fetch(key, shard, now))
        {
            return false;
        }
        // The job takes effect now, by its earlier clock. Others may have seen a key expire since.
        self.hold(key, Access::Exclusive, now);
        self.next_deadline == UnixMs::MAX || now_ms() < self.next_deadline
    }

    fn is_full(&self) -> bool {
        self.claims.list.len() >= MAX_CLAIMS || self.claims.name_bytes >= MAX_CLAIMED_NAME_BYTES
    }

    fn expect_keys(&mut self, _: usize) {
        self.own.expect_keys(usize::MAX);
    }

    #[inline]
    fn hold(&mut self, key: Key<'_>, access: Access, now: UnixMs) -> bool {
        let is_stale = self.claims.find_remote(key).is_none() && self.own.hold(key, access, now);
        let alive = self.get(key).filter(|entry| !entry.is_gone(now));
        if let Some(deadline) = alive.and_then(Entry::next_deadline) {
            // Behind one that has passed, the next may be at any time.
            self.next_deadline = self.next_deadline.min(deadline.max(now + 1));
        }
        is_stale
    }

    fn is_live(&self, key: Key<'_>) -> bool {
        self.claims.find_remote(key).is_some() || self.own.is_live(key)
    }

    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>) {
        self.own.mask(key, entry);
    }

    fn prefetch<'b>(&self, steps: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {
        self.own.prefetch(steps);
    }
}

impl Lookup for Reach<'_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        match self.claims.find_remote(key) {
            Some(at) => self.claims.list[at].entry.as_ref(),
            None => self.own.get(key),
        }
    }

    fn has_strayed(&self) -> bool {
        self.own.has_strayed()
    }

    fn shard_count(&self) -> usize {
        self.own.shard_count()
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, now: UnixMs) -> Option<Cow<'_, Listing>> {
        self.own.list(shard, db, extent, now)
    }
}

impl Store for Reach<'_> {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        match self.claims.find_remote(key) {
            Some(at) => self.claims.list[at]
                .entry
                .as_mut()
                .map(|entry| &mut entry.value),
            None => self.own.value_mut(key),
        }
    }

    fn note_edit(&mut self, key: Key<'_>) {
        match self.remote(key) {
            Some(claim) => claim.is_changed = true,
            None => self.own.note_edit(key),
        }
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let Some(claim) = self.remote(key) else {
            return self.own.put(key, entry);
        };
        claim.is_changed = true;
        std::mem::replace(&mut claim.entry, entry)
    }

    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        let Some(claim) = self.remote(key) else {
            return self.own.set_expiry(key, expires_at);
        };
        claim.is_changed = true;
        claim
            .entry
            .iter_mut()
            .for_each(|entry| entry.set_expiry(expires_at));
    }

    fn swap_database(&mut self, db: Db, shares: &mut [Table]) {
        self.own.swap_database(db, shares);
    }
}
