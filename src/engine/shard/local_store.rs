//! A shard's own keys, as a place for one job to run commands.

use std::borrow::Cow;
use std::cell::Cell;

use super::Task;
use super::settle::Pending;
use crate::command::Access;
use crate::engine::exec::{JobStore, Unavailable, prefetch};
use crate::engine::locks::LockTable;
use crate::engine::mvcc::{Uncommitted, Use, Version, WriteSetId, WriteSets};
use crate::engine::txn::{Batch, Step};
use crate::keyspace::table::{Buckets, RowRef};
use crate::keyspace::{Entry, Key, Lookup, Store, UnixMs, Usage, UsageClock, Value, shard_of};

pub(super) struct LocalStore<'a> {
    versions: &'a mut Uncommitted,
    id: WriteSetId,
    uses: &'a mut Vec<Use>,
    /// The key held last, and its version. Most commands ask for no other.
    latest: Option<(u64, usize)>,
    has_strayed: Cell<bool>,
    neighbours: Option<Neighbours<'a>>,
}

/// The other jobs on a shard.
pub(super) struct Neighbours<'a> {
    pub shard: usize,
    pub shards: usize,
    /// Given to a job that no later one has passed. To that, a free key is as good as declared.
    pub locks: Option<&'a LockTable<Task>>,
    pub write_sets: &'a WriteSets<Pending>,
}

impl<'a> LocalStore<'a> {
    #[inline]
    pub fn new(
        versions: &'a mut Uncommitted,
        id: WriteSetId,
        uses: &'a mut Vec<Use>,
        neighbours: Option<Neighbours<'a>>,
    ) -> Self {
        Self {
            versions,
            id,
            uses,
            latest: None,
            has_strayed: Cell::new(false),
            neighbours,
        }
    }

    #[inline]
    fn find(&self, key: Key<'_>) -> Option<usize> {
        match self.latest {
            Some((hash, at)) if hash == key.hash && self.versions[at].key.key() == key => Some(at),
            _ => self.versions.find(key),
        }
    }

    /// The key's version, if this job is the one that `role` names.
    #[inline]
    fn find_own(&self, key: Key<'_>, role: impl Fn(&Version) -> WriteSetId) -> Option<usize> {
        (self.find(key)).filter(|&at| role(&self.versions[at]) == self.id)
    }

    #[inline]
    fn require(&self, found: Option<usize>) -> Option<usize> {
        self.has_strayed.update(|before| before || found.is_none());
        found
    }

    #[inline]
    fn writable(&mut self, key: Key<'_>) -> Option<&mut Version> {
        let at = self.require(self.find_own(key, |version| version.writer))?;
        Some(&mut self.versions[at])
    }

    /// Takes up the write set's versions again, to undo its changes.
    pub fn reopen(&mut self) {
        (self.uses.iter()).for_each(|used| self.versions[used.version].writer = self.id);
    }
}

impl Lookup for LocalStore<'_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        let at = self.require(self.find_own(key, |version| version.last_user))?;
        self.versions[at].entry.as_ref()
    }

    fn usage(&self, key: Key<'_>) -> Option<Usage> {
        Some(self.versions[self.find(key)?].usage)
    }

    #[inline]
    fn has_strayed(&self) -> bool {
        self.has_strayed.get()
    }
}

impl Store for LocalStore<'_> {
    #[inline]
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        Some(&mut self.writable(key)?.entry.as_mut()?.value)
    }

    #[inline]
    fn note_edit(&mut self, key: Key<'_>) {
        if let Some(version) = self.writable(key) {
            version.note_change(false);
        }
    }

    #[inline]
    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let version = self.writable(key)?;
        version.note_change(true);
        std::mem::replace(&mut version.entry, entry)
    }

    fn set_usage(&mut self, key: Key<'_>, usage: Usage) {
        if let Some(version) = self.writable(key) {
            version.usage = usage;
        }
    }

    #[inline]
    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        if let Some(version) = self.writable(key)
            && let Some(entry) = &mut version.entry
        {
            entry.set_expiry(expires_at);
            version.note_change(false);
        }
    }
}

impl JobStore for LocalStore<'_> {
    #[inline]
    fn hold(&mut self, key: Key<'_>, access: Access, now: UnixMs) -> bool {
        let at = self
            .versions
            .check_out(key, self.find(key), self.id, self.uses);
        self.latest = Some((key.hash, at));
        let version = &mut self.versions[at];
        if access == Access::Exclusive {
            version.writer = self.id;
        }
        (version.entry.as_ref()).is_some_and(|entry| entry.is_stale(now))
    }

    #[inline]
    fn note_use(&mut self, key: Key<'_>, clock: UsageClock) {
        if let Some(at) = self.find(key) {
            let version = &mut self.versions[at];
            version.usage = match version.entry {
                Some(_) => version.usage.after_use(clock),
                None => clock.fresh(),
            };
        }
    }

    fn is_writable(&self, key: Key<'_>) -> bool {
        self.find_own(key, |version| version.last_user).is_some()
    }

    fn mask(&mut self, _: Key<'_>, _: Option<Entry>) {
        unreachable!("a shard's own keys are all writable");
    }

    fn acquire(&mut self, key: Key<'_>, _: UnixMs) -> Result<(), Unavailable> {
        match &self.neighbours {
            _ if self.is_writable(key) => Ok(()),
            Some(others) if shard_of(key.name, others.shards) != others.shard => {
                Err(Unavailable::Elsewhere)
            }
            Some(Neighbours {
                locks: Some(locks), ..
            }) if !locks.is_locked(key) => Ok(()),
            _ => Err(Unavailable::Taken),
        }
    }

    fn follows_only_sequenced(&self) -> bool {
        let commit_of = |id| self.neighbours.as_ref()?.write_sets.commit_of(id);
        let earlier = self.uses.iter().filter_map(|used| used.depends_on());
        earlier
            .filter_map(commit_of)
            .all(|commit| commit.is_sequenced())
    }

    fn prefetch<'b>(&self, steps: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {
        prefetch_steps(self.versions, steps);
    }
}

#[inline]
pub(super) fn prefetch_steps<'b>(
    versions: &Uncommitted,
    steps: impl Iterator<Item = (&'b Batch, Step<'b>)>,
) {
    let entry = |key: Key<'_>, row| match versions.find(key) {
        Some(at) => versions[at].entry.as_ref().map(Cow::Borrowed),
        None => Option::map(row, RowRef::entry),
    };
    prefetch(steps, |used, key| expect(versions, key, used.access), entry);
}

/// Where the key's row is. Starts loading what a change to it would need besides.
#[inline]
pub(super) fn expect<'v>(
    versions: &'v Uncommitted,
    key: Key<'_>,
    access: Access,
) -> Option<Buckets<'v>> {
    if access == Access::Exclusive {
        versions.table(key).expect_change(key);
        versions.published.intents.prefetch(key.hash);
    }
    versions.table(key).buckets(key)
}
