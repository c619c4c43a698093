//! A shard's own keys, as a place for one job to run commands.

use std::borrow::Cow;
use std::cell::Cell;

use arrayvec::ArrayVec;

use crate::command::Access;
use crate::engine::exec::{JobStore, prefetch};
use crate::engine::mvcc::uncommitted::{Hold, Uncommitted, Version, WriteSetId};
use crate::engine::reach::Whereabouts;
use crate::engine::txn::{Batch, Step};
use crate::keyspace::table::{Buckets, RowRef};
use crate::keyspace::{Entry, Key, Lookup, OwnedKey, Store, UnixMs, Value};

pub struct LocalStore<'a> {
    drafts: &'a mut Uncommitted,
    stake: WriteSetId,
    holds: &'a mut Vec<Hold>,
    /// The key held last, and its draft. Most commands ask for no other.
    latest: Option<(u64, usize)>,
    /// A key that is only read, and has no pending changes, needs no draft.
    pinned: ArrayVec<(OwnedKey, Option<Entry>), 1>,
    /// Whether the job uses one key at a time, so that a pin may give way to the next.
    may_pin: bool,
    has_strayed: Cell<bool>,
    /// For a job that may claim keys.
    pub neighbours: Option<Neighbours<'a>>,
}

/// The other jobs on a shard.
pub struct Neighbours<'a> {
    pub shard: usize,
    pub have_taken: &'a dyn Fn(Key<'_>) -> bool,
}

impl<'a> LocalStore<'a> {
    #[inline]
    pub fn new(drafts: &'a mut Uncommitted, stake: WriteSetId, holds: &'a mut Vec<Hold>) -> Self {
        Self {
            drafts,
            stake,
            holds,
            latest: None,
            pinned: ArrayVec::new(),
            may_pin: false,
            has_strayed: Cell::new(false),
            neighbours: None,
        }
    }

    #[inline]
    fn find(&self, key: Key<'_>) -> Option<usize> {
        match self.latest {
            Some((hash, draft)) if hash == key.hash && self.drafts[draft].key.key() == key => {
                Some(draft)
            }
            _ => self.drafts.find(key),
        }
    }

    /// The key's draft, if `is_own` says that this job may use it so.
    #[inline]
    fn own(&self, key: Key<'_>, stake_of: impl Fn(&Version) -> WriteSetId) -> Option<usize> {
        let found = self
            .find(key)
            .filter(|&draft| stake_of(&self.drafts[draft]) == self.stake);
        self.has_strayed.update(|before| before || found.is_none());
        found
    }

    #[inline]
    fn writable(&mut self, key: Key<'_>) -> Option<&mut Version> {
        self.own(key, |draft| draft.writer)
            .map(|draft| &mut self.drafts[draft])
    }

    /// Takes up the stake's drafts again, to undo its changes.
    pub fn reopen(&mut self) {
        for hold in self.holds.iter() {
            self.drafts[hold.draft].writer = self.stake;
        }
    }
}

impl Lookup for LocalStore<'_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        match self.pinned.first() {
            Some((pinned, entry)) if pinned.key() == key => entry.as_ref(),
            _ => self.drafts[self.own(key, |draft| draft.last)?]
                .entry
                .as_ref(),
        }
    }

    #[inline]
    fn has_strayed(&self) -> bool {
        self.has_strayed.get()
    }
}

impl Store for LocalStore<'_> {
    #[inline]
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.writable(key)?
            .entry
            .as_mut()
            .map(|entry| &mut entry.value)
    }

    #[inline]
    fn note_edit(&mut self, key: Key<'_>) {
        if let Some(draft) = self.writable(key) {
            draft.note_change(false);
        }
    }

    #[inline]
    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let draft = self.writable(key)?;
        draft.note_change(true);
        std::mem::replace(&mut draft.entry, entry)
    }

    #[inline]
    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        if let Some(draft) = self.writable(key)
            && let Some(entry) = &mut draft.entry
        {
            entry.set_expiry(expires_at);
            draft.note_change(false);
        }
    }
}

impl JobStore for LocalStore<'_> {
    #[inline]
    fn expect_keys(&mut self, count: usize) {
        self.may_pin = count == 1;
    }

    #[inline]
    fn hold(&mut self, key: Key<'_>, access: Access, now: UnixMs) -> bool {
        let is_stale =
            |entry: &Option<Entry>| entry.as_ref().is_some_and(|entry| entry.is_stale(now));
        let found = self.find(key);
        self.pinned.clear();
        if found.is_none() && access == Access::Shared && self.may_pin {
            let entry = self
                .drafts
                .table(key)
                .get(key)
                .map(|row| row.entry().into_owned());
            self.pinned.push((key.owned(), entry));
            return is_stale(&self.pinned[0].1);
        }
        let draft = self.drafts.check_out(key, found, self.stake, self.holds);
        self.latest = Some((key.hash, draft));
        if access == Access::Exclusive {
            self.drafts[draft].writer = self.stake;
        }
        is_stale(&self.drafts[draft].entry)
    }

    fn is_live(&self, _: Key<'_>) -> bool {
        true
    }

    fn locate(&self, key: Key<'_>, shard: usize) -> Whereabouts {
        let is_own = || {
            self.find(key)
                .is_some_and(|draft| self.drafts[draft].last == self.stake)
        };
        match &self.neighbours {
            Some(others) if others.shard != shard => Whereabouts::Elsewhere,
            Some(others) if !(others.have_taken)(key) || is_own() => Whereabouts::Free,
            _ => Whereabouts::Taken,
        }
    }

    fn mask(&mut self, _: Key<'_>, _: Option<Entry>) {
        unreachable!("a shard's own keys are all live");
    }

    fn prefetch<'b>(&self, steps: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {
        self.drafts.prefetch(steps);
    }
}

impl Uncommitted {
    #[inline]
    pub fn prefetch<'b>(&self, steps: impl Iterator<Item = (&'b Batch, Step<'b>)>) {
        let entry = |key: Key<'_>, row| match self.find(key) {
            Some(draft) => self[draft].entry.as_ref().map(Cow::Borrowed),
            None => Option::map(row, RowRef::entry),
        };
        prefetch(steps, |used, key| self.expect(key, used.access), entry);
    }

    /// Where the key's row is.
    #[inline]
    pub fn expect(&self, key: Key<'_>, access: Access) -> Option<Buckets<'_>> {
        if access == Access::Exclusive {
            self.table(key).expect_change(key);
        }
        self.table(key).buckets(key)
    }
}
