//! A shard's keys: the published tables, and over them an uncommitted version of each key that
//! pending jobs have used.
//!
//! Jobs read and change uncommitted versions only. A version goes into its table once all the
//! write sets that use it are decided. One that is never without a user is published from a
//! checkpoint, or else has an intent until it can be.

use std::borrow::Cow;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use arrayvec::ArrayVec;
use hashbrown::HashTable;
use slab::Slab;

use super::versions::Versions;
use super::write_sets::WriteSetId;
use crate::collections::{Loads, SMALL_LEN, WINDOW};
use crate::keyspace::table::{LiveTable, RowRef, position};
use crate::keyspace::{DATABASES, Entry, Key, OwnedKey, Partition, Usage};

const NONE: WriteSetId = 0;
const KEPT_VERSIONS: usize = 8192;
pub const EXPECTED_ROWS: usize = 2 * WINDOW;

pub type Rows<'a> = ArrayVec<RowRef<'a>, EXPECTED_ROWS>;

/// What a key had before an entry was installed.
pub enum Before {
    Entry(Option<Entry>),
    /// What its row has, which is not worth unpacking in case of an abort.
    Packed,
}

pub struct Version {
    pub key: OwnedKey,
    pub entry: Option<Entry>,
    pub usage: Usage,
    published_usage: Usage,
    /// The latest write set that uses it, and the latest that may change it.
    pub last_user: WriteSetId,
    pub writer: WriteSetId,
    /// The first write set that has changed it.
    changed_by: WriteSetId,
    /// The latest write set that is committed, and the one that the table shows.
    committed: WriteSetId,
    published: WriteSetId,
    /// It has an intent until this write set is published.
    intent_until: WriteSetId,
    /// The turn of `last_user`.
    turn: u64,
    /// The entry as write sets of earlier turns left it.
    checkpoints: Vec<(WriteSetId, Option<Entry>)>,
    users: u32,
    published_size: usize,
    pub is_in_table: bool,
    /// The entry has been moved out of its row, which readers pass over.
    is_in_place: bool,
    is_wanted: bool,
    is_replaced: bool,
    is_due: bool,
}

impl Version {
    #[inline]
    pub fn note_change(&mut self, is_replaced: bool) {
        self.is_replaced |= is_replaced;
        if self.changed_by == NONE {
            self.changed_by = self.last_user;
        }
    }

    fn keep_intent_until(&mut self, versions: &Versions, id: WriteSetId) {
        if self.intent_until == NONE {
            versions.intents.add(Some(self.key.key().hash));
        }
        self.intent_until = self.intent_until.max(id);
    }

    /// The entry to publish now, if there is one.
    #[inline]
    fn take_publishable(&mut self, is_behind: bool) -> Option<Option<Entry>> {
        if self.users == 0 {
            return (self.changed_by != NONE || self.is_in_place).then(|| self.entry.take());
        }
        let decided = (self.checkpoints).partition_point(|&(id, _)| id <= self.committed);
        let (id, entry) = self.checkpoints.drain(..decided).next_back()?;
        (is_behind && id == self.committed).then_some(entry)
    }
}

/// A write set's use of one version.
#[derive(Clone, Copy)]
pub struct Use {
    pub version: usize,
    previous: WriteSetId,
}

impl Use {
    /// The write set that used the version before, if that was undecided.
    #[inline]
    pub fn depends_on(self) -> Option<WriteSetId> {
        (self.previous != NONE).then_some(self.previous)
    }
}

pub struct Uncommitted {
    pub tables: [LiveTable; DATABASES],
    /// No database from this one on has ever had a key.
    databases_in_use: usize,
    pub published: Arc<Versions>,
    versions: Slab<Version>,
    /// A hash, and where its version is.
    index: HashTable<(u64, usize)>,
    /// Versions that a write set has left since they were last published.
    due: Vec<usize>,
    pub turn: u64,
    /// That of a key which is made in this turn.
    pub fresh_usage: Usage,
}

impl Index<usize> for Uncommitted {
    type Output = Version;

    #[inline]
    fn index(&self, at: usize) -> &Version {
        &self.versions[at]
    }
}

impl IndexMut<usize> for Uncommitted {
    #[inline]
    fn index_mut(&mut self, at: usize) -> &mut Version {
        &mut self.versions[at]
    }
}

#[inline]
fn size_of_entry(entry: &Option<Entry>) -> usize {
    entry.as_ref().map_or(0, |entry| entry.value.size())
}

impl Uncommitted {
    pub fn new(published: Arc<Versions>) -> Self {
        Self {
            tables: published.tables.clone().map(LiveTable::new),
            databases_in_use: 1,
            published,
            versions: Slab::new(),
            index: HashTable::new(),
            due: Vec::new(),
            turn: 0,
            fresh_usage: Usage::default(),
        }
    }

    #[inline]
    pub fn table(&self, key: Key<'_>) -> &LiveTable {
        &self.tables[usize::from(key.db)]
    }

    #[inline]
    pub fn table_mut(&mut self, key: Key<'_>) -> &mut LiveTable {
        self.databases_in_use = self.databases_in_use.max(usize::from(key.db) + 1);
        &mut self.tables[usize::from(key.db)]
    }

    #[inline]
    pub fn tables_in_use(&self) -> &[LiveTable] {
        &self.tables[..self.databases_in_use]
    }

    #[inline]
    pub fn tables_in_use_mut(&mut self) -> &mut [LiveTable] {
        &mut self.tables[..self.databases_in_use]
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<usize> {
        let is_it = |&(hash, at): &(u64, usize)| hash == key.hash && self[at].key.key() == key;
        self.index.find(key.hash, is_it).map(|&(_, at)| at)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Version> {
        self.index.iter().map(|&(_, at)| &self[at])
    }

    /// The key as the jobs so far have left it.
    #[inline]
    pub fn peek(&self, key: Key<'_>) -> Option<Cow<'_, Entry>> {
        match self.find(key) {
            Some(at) => self[at].entry.as_ref().map(Cow::Borrowed),
            None => self.table(key).get(key).map(|row| row.entry()),
        }
    }

    /// Gives a write set the key's version, which is `found` if there is one. Adds to `uses` unless
    /// it has it already.
    #[inline]
    pub fn check_out(
        &mut self,
        key: Key<'_>,
        found: Option<usize>,
        id: WriteSetId,
        uses: &mut Vec<Use>,
    ) -> usize {
        let at = found.unwrap_or_else(|| {
            let (entry, is_in_place) = self.table_mut(key).take(key);
            self.add_version(key, entry, is_in_place)
        });
        let version = &mut self.versions[at];
        if version.last_user != id {
            // One turn's jobs mostly commit together, so a large value is copied once a turn.
            if std::mem::replace(&mut version.turn, self.turn) != self.turn
                && (!version.is_in_place || version.is_wanted)
                && version.changed_by != NONE
            {
                (version.checkpoints).push((version.last_user, version.entry.clone()));
            }
            let previous = std::mem::replace(&mut version.last_user, id);
            uses.push(Use {
                version: at,
                previous,
            });
            version.users += 1;
        }
        at
    }

    /// [`Self::check_out`], with `entry` in place of what the key had.
    #[inline]
    pub fn install(
        &mut self,
        key: Key<'_>,
        entry: Option<Entry>,
        id: WriteSetId,
        uses: &mut Vec<Use>,
    ) -> (usize, Before) {
        let found = self.find(key);
        if found.is_none()
            && let Some(row) = self.table(key).get(key).filter(|row| row.is_packed())
        {
            let usage = row.usage();
            let at = self.add_version(key, entry.map(|entry| (entry, usage)), false);
            self[at].is_in_table = true;
            return (self.check_out(key, Some(at), id, uses), Before::Packed);
        }
        let at = self.check_out(key, found, id, uses);
        let before = std::mem::replace(&mut self[at].entry, entry);
        (at, Before::Entry(before))
    }

    /// Undoes [`Self::install`], and returns the entry that it was given.
    pub fn uninstall(&mut self, at: usize, before: Before) -> Option<Entry> {
        let key = self[at].key.key();
        let before = match before {
            Before::Entry(entry) => entry,
            Before::Packed => self.table(key).get(key).map(|row| row.entry().into_owned()),
        };
        std::mem::replace(&mut self[at].entry, before)
    }

    /// Starts loading the rows of a few keys, so that their cache misses overlap.
    #[inline]
    pub fn expect_rows<'k>(&self, keys: impl Iterator<Item = Key<'k>>) -> Rows<'_> {
        let loads = &mut Loads::default();
        let places = keys.filter_map(|key| Some((self.table(key).buckets(key)?, position(key))));
        let places: ArrayVec<_, EXPECTED_ROWS> = places.take(EXPECTED_ROWS).collect();
        (places.iter()).for_each(|&(buckets, hash)| buckets.expect(loads, hash));
        loads.start();
        let rows = (places.iter()).filter_map(|&(buckets, hash)| buckets.first_of(hash));
        let rows: Rows<'_> = rows.collect();
        rows.iter().for_each(|row| row.expect_start(loads));
        loads.start();
        rows
    }

    #[inline]
    fn add_version(
        &mut self,
        key: Key<'_>,
        taken: Option<(Entry, Usage)>,
        is_in_place: bool,
    ) -> usize {
        let (entry, usage) = taken.unzip();
        let usage = usage.unwrap_or(self.fresh_usage);
        let at = self.versions.insert(Version {
            key: key.owned(),
            published_size: size_of_entry(&entry),
            is_in_table: entry.is_some(),
            entry,
            usage,
            published_usage: usage,
            last_user: NONE,
            writer: NONE,
            changed_by: NONE,
            committed: NONE,
            published: NONE,
            intent_until: NONE,
            turn: self.turn,
            checkpoints: Vec::new(),
            users: 0,
            is_in_place,
            is_wanted: false,
            is_replaced: false,
            is_due: false,
        });
        (self.index).insert_unique(key.hash, (key.hash, at), |&(hash, _)| hash);
        at
    }

    /// Notes that a job on several keys has seen the version, and returns its last user. That job's
    /// other effects may be published first, so readers must not find the key as it was before.
    #[inline]
    pub fn expose(&mut self, at: usize) -> WriteSetId {
        let version = &mut self.versions[at];
        if version.changed_by != NONE {
            version.keep_intent_until(&self.published, version.last_user);
        }
        version.last_user
    }

    /// A reader has had to queue for the key, so it is no longer to be written in place.
    pub fn want(&mut self, key: Key<'_>) {
        let row = self.table(key).get(key);
        let is_in_place = row.is_some_and(|row| row.is_large() && row.version().is_none());
        if let Some(at) = self.find(key) {
            self[at].is_wanted = true;
        } else if is_in_place && let (Some((entry, usage)), _) = self.table_mut(key).take(key) {
            self.table_mut(key)
                .publish(key, (Some(entry), usage), true, false);
        }
    }

    /// Ends a use. If the write set is aborted, its changes and all later ones must be undone.
    #[inline]
    pub fn release(&mut self, used: Use, id: WriteSetId, is_committed: bool) {
        let version = &mut self.versions[used.version];
        version.users -= 1;
        if is_committed {
            version.committed = version.committed.max(id);
        } else {
            debug_assert_eq!(version.last_user, id, "the last change is undone first");
            version.last_user = used.previous;
        }
        if !std::mem::replace(&mut version.is_due, true) {
            self.due.push(used.version);
        }
    }

    /// Has readers find what the released write sets have committed, or else take the queue.
    /// Returns how many versions it has published.
    pub fn publish(&mut self) -> u64 {
        let mut published = 0;
        for next in 0..self.due.len() {
            if next.is_multiple_of(EXPECTED_ROWS) && self.due.len() > EXPECTED_ROWS {
                self.expect_rows(self.due[next..].iter().map(|&at| self[at].key.key()));
            }
            let at = self.due[next];
            let version = &mut self.versions[at];
            version.is_due = false;
            let is_behind = version.changed_by != NONE
                && version.committed >= version.changed_by.max(version.published + 1);
            if let Some(entry) = version.take_publishable(is_behind) {
                let key = version.key.key();
                if entry.is_none() && version.is_in_table {
                    self.published.intents.note_removal(Some(key.hash));
                }
                let size = size_of_entry(&entry);
                let may_be_last = version.is_replaced
                    || size + SMALL_LEN < std::mem::replace(&mut version.published_size, size);
                (version.is_in_table, version.published) = (entry.is_some(), version.committed);
                let table = &mut self.tables[usize::from(key.db)];
                let is_wanted = std::mem::take(&mut version.is_wanted);
                version.is_in_place =
                    !table.publish(key, (entry, version.usage), is_wanted, may_be_last);
                version.published_usage = version.usage;
                published += u64::from(!version.is_in_place);
                if version.is_in_place && version.users > 0 {
                    table.take(key);
                }
            } else if is_behind && !version.is_in_place {
                version.keep_intent_until(&self.published, version.committed);
            }
            let key @ Key { hash, .. } = version.key.key();
            if std::mem::replace(&mut version.published_usage, version.usage) != version.usage
                && let Some(row) = self.tables[usize::from(key.db)].get(key)
            {
                row.set_usage(version.usage);
            }
            if version.intent_until != NONE
                && (version.users == 0 || version.published >= version.intent_until)
            {
                version.intent_until = NONE;
                self.published.intents.remove(Some(hash));
            }
            if version.users == 0 {
                let found = self.index.find_entry(hash, |&(_, other)| other == at);
                found.expect("each version is indexed").remove();
                self.versions.remove(at);
            }
        }
        self.due.clear();
        if self.versions.is_empty() && self.versions.capacity() > KEPT_VERSIONS {
            (self.versions, self.index, self.due) = Default::default();
        }
        published
    }

    /// Publishes a committed entry of a key that has no uncommitted version.
    pub fn publish_directly(&mut self, key: Key<'_>, entry: Option<Entry>, usage: Option<Usage>) {
        debug_assert!(self.find(key).is_none());
        if entry.is_none() {
            self.published.intents.note_removal(Some(key.hash));
        }
        let usage = usage.unwrap_or(self.fresh_usage);
        self.table_mut(key)
            .publish(key, (entry, usage), false, true);
    }

    /// It is right only for keys that have no uncommitted version.
    pub fn copy_tables(&self) -> Partition {
        let tables = self.tables.each_ref();
        Partition(Box::new(tables.map(|table| (**table).clone())))
    }

    /// The whole shard must have an intent.
    pub fn replace_tables(&mut self, Partition(tables): Partition) {
        assert!(self.versions.is_empty(), "nothing is pending");
        self.published.intents.note_removal(None);
        let last = tables.iter().rposition(|table| table.key_count() > 0);
        self.databases_in_use = self.databases_in_use.max(last.map_or(0, |db| db + 1));
        (self.tables.iter_mut().zip(*tables)).for_each(|(live, table)| live.install(table));
    }
}
