//! A shard's keys: the published tables, and over them a draft of each key that jobs have in hand.
//!
//! Jobs change drafts only. Each job has a *stake* in the drafts that it uses, numbered in the
//! order that they ran. A draft goes into its table once all its stakes have settled. One that is
//! never without a stake is published from a checkpoint, or else hidden until it can be.

use std::borrow::Cow;
use std::sync::Arc;

use hashbrown::HashTable;
use slab::Slab;

use crate::collections::SMALL_LEN;
use crate::engine::mvcc::intents::Intent;
use crate::engine::mvcc::versions::Versions;
use crate::keyspace::table::LiveTable;
use crate::keyspace::{DATABASES, Entry, Key, OwnedKey};

/// Rises from 1.
pub type WriteSetId = u64;
const NONE: WriteSetId = 0;
const KEPT_DRAFTS: usize = 8192;

pub struct Version {
    pub key: OwnedKey,
    pub entry: Option<Entry>,
    /// The latest stake in it, and the latest that may change it.
    pub last: WriteSetId,
    pub writer: WriteSetId,
    /// The first stake that has changed it.
    changed_by: WriteSetId,
    /// The latest stake that has been kept, and the one that the table shows.
    kept: WriteSetId,
    published: WriteSetId,
    /// It is hidden until this stake is published.
    hidden_until: WriteSetId,
    /// The turn of `last`.
    turn: u64,
    /// The entry as stakes of earlier turns left it.
    checkpoints: Vec<(WriteSetId, Option<Entry>)>,
    stakes: u32,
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
            self.changed_by = self.last;
        }
    }
}

/// A stake's hold on one draft.
#[derive(Clone, Copy)]
pub struct Hold {
    pub draft: usize,
    /// The stake before it.
    previous: WriteSetId,
}

impl Hold {
    /// The stake whose changes it builds on, if that had not settled.
    #[inline]
    pub fn follows(self) -> Option<WriteSetId> {
        (self.previous != NONE).then_some(self.previous)
    }
}

pub struct Uncommitted {
    pub tables: [LiveTable; DATABASES],
    versions: Arc<Versions>,
    drafts: Slab<Version>,
    /// A hash, and where its draft is.
    index: HashTable<(u64, usize)>,
    /// Uncommitted that a stake has left since they were last published.
    due: Vec<usize>,
    pub turn: u64,
}

impl std::ops::Index<usize> for Uncommitted {
    type Output = Version;

    #[inline]
    fn index(&self, draft: usize) -> &Version {
        &self.drafts[draft]
    }
}

impl std::ops::IndexMut<usize> for Uncommitted {
    #[inline]
    fn index_mut(&mut self, draft: usize) -> &mut Version {
        &mut self.drafts[draft]
    }
}

#[inline]
fn size_of_entry(entry: &Option<Entry>) -> usize {
    entry.as_ref().map_or(0, |entry| entry.value.size())
}

impl Uncommitted {
    pub fn new(versions: Arc<Versions>) -> Self {
        Self {
            tables: versions.tables.clone().map(LiveTable::new),
            versions,
            drafts: Slab::new(),
            index: HashTable::new(),
            due: Vec::new(),
            turn: 0,
        }
    }

    #[inline]
    pub fn table(&self, key: Key<'_>) -> &LiveTable {
        &self.tables[usize::from(key.db)]
    }

    #[inline]
    pub fn table_mut(&mut self, key: Key<'_>) -> &mut LiveTable {
        &mut self.tables[usize::from(key.db)]
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<usize> {
        let is_it =
            |&(hash, draft): &(u64, usize)| hash == key.hash && self.drafts[draft].key.key() == key;
        self.index.find(key.hash, is_it).map(|&(_, draft)| draft)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Version> {
        self.index.iter().map(|&(_, draft)| &self.drafts[draft])
    }

    /// The key as the jobs so far have left it.
    #[inline]
    pub fn peek(&self, key: Key<'_>) -> Option<Cow<'_, Entry>> {
        match self.find(key) {
            Some(draft) => self.drafts[draft].entry.as_ref().map(Cow::Borrowed),
            None => self.table(key).get(key).map(|row| row.entry()),
        }
    }

    /// Gives `stake` the key's draft, which is `found` if there is one. Adds to `holds` unless it
    /// has it already.
    #[inline]
    pub fn check_out(
        &mut self,
        key: Key<'_>,
        found: Option<usize>,
        stake: WriteSetId,
        holds: &mut Vec<Hold>,
    ) -> usize {
        let Some(at) = found else {
            let (entry, is_in_place) = self.table_mut(key).take(key);
            let draft = self.drafts.insert(Version {
                key: key.owned(),
                published_size: size_of_entry(&entry),
                is_in_table: entry.is_some(),
                entry,
                last: stake,
                writer: NONE,
                changed_by: NONE,
                kept: NONE,
                published: NONE,
                hidden_until: NONE,
                turn: self.turn,
                checkpoints: Vec::new(),
                stakes: 1,
                is_in_place,
                is_wanted: false,
                is_replaced: false,
                is_due: false,
            });
            self.index
                .insert_unique(key.hash, (key.hash, draft), |&(hash, _)| hash);
            holds.push(Hold {
                draft,
                previous: NONE,
            });
            return draft;
        };
        let draft = &mut self.drafts[at];
        if draft.last != stake {
            // One turn's stakes mostly settle together, so a large value is copied once a turn.
            let is_read = !draft.is_in_place || draft.is_wanted;
            if std::mem::replace(&mut draft.turn, self.turn) != self.turn
                && is_read
                && draft.changed_by != NONE
            {
                draft.checkpoints.push((draft.last, draft.entry.clone()));
            }
            let previous = std::mem::replace(&mut draft.last, stake);
            holds.push(Hold {
                draft: at,
                previous,
            });
            draft.stakes += 1;
        }
        at
    }

    fn hide_until(versions: &Versions, draft: &mut Version, stake: WriteSetId) {
        if draft.hidden_until == NONE {
            versions
                .intents
                .mark(Some(draft.key.key().hash), Intent::Hide);
        }
        draft.hidden_until = draft.hidden_until.max(stake);
    }

    /// Notes that a job without a stake has seen the key, and returns the stake that it dependencies.
    /// That job may be answered first, so readers must not find the key as it was before.
    #[inline]
    pub fn expose(&mut self, key: Key<'_>) -> Option<WriteSetId> {
        let draft = self.find(key)?;
        let draft = &mut self.drafts[draft];
        if draft.changed_by != NONE {
            Self::hide_until(&self.versions, draft, draft.last);
        }
        Some(draft.last)
    }

    /// A reader has had to queue for the key, so it is to be kept as a version. It must not be lent.
    pub fn want(&mut self, key: Key<'_>) {
        if let Some(draft) = self.find(key) {
            self.drafts[draft].is_wanted = true;
        } else if self
            .table(key)
            .get(key)
            .is_some_and(|row| row.is_large() && row.version().is_none())
        {
            let (entry, _) = self.table_mut(key).take(key);
            self.table_mut(key).publish(key, entry, true, false);
        }
    }

    /// Ends a stake's hold. If it is not kept, its changes and those of later stakes have been undone.
    #[inline]
    pub fn release(&mut self, hold: Hold, stake: WriteSetId, is_committed: bool) {
        let draft = &mut self.drafts[hold.draft];
        draft.stakes -= 1;
        if is_committed {
            draft.kept = draft.kept.max(stake);
        } else {
            draft.last = hold.previous;
        }
        if !std::mem::replace(&mut draft.is_due, true) {
            self.due.push(hold.draft);
        }
    }

    /// Puts an entry in the table for a key that has no draft.
    pub fn publish_whole(&mut self, key: Key<'_>, entry: Option<Entry>) {
        if entry.is_none() {
            self.versions.intents.note_removal(Some(key.hash));
        }
        self.table_mut(key).publish(key, entry, false, true);
    }

    /// Has readers find what the released stakes have kept, or else take the queue. Returns how
    /// many versions it has published.
    pub fn publish(&mut self) -> u64 {
        let mut published = 0;
        for at in self.due.drain(..) {
            let draft = &mut self.drafts[at];
            draft.is_due = false;
            let is_behind =
                draft.changed_by != NONE && draft.kept >= draft.changed_by.max(draft.published + 1);
            let version = if draft.stakes == 0 {
                (draft.changed_by != NONE || draft.is_in_place).then(|| draft.entry.take())
            } else {
                let settled = draft
                    .checkpoints
                    .partition_point(|&(stake, _)| stake <= draft.kept);
                let latest = draft.checkpoints.drain(..settled).next_back();
                latest
                    .filter(|&(stake, _)| is_behind && stake == draft.kept)
                    .map(|(_, entry)| entry)
            };
            let (key, table) = (
                draft.key.key(),
                &mut self.tables[usize::from(draft.key.key().db)],
            );
            if let Some(entry) = version {
                if entry.is_none() && draft.is_in_table {
                    self.versions.intents.note_removal(Some(key.hash));
                }
                let size = size_of_entry(&entry);
                let may_be_last = draft.is_replaced
                    || size + SMALL_LEN < std::mem::replace(&mut draft.published_size, size);
                (draft.is_in_table, draft.published) = (entry.is_some(), draft.kept);
                draft.is_in_place = !table.publish(
                    key,
                    entry,
                    std::mem::take(&mut draft.is_wanted),
                    may_be_last,
                );
                published += u64::from(!draft.is_in_place);
                if draft.is_in_place && draft.stakes > 0 {
                    table.take(key);
                }
            } else if is_behind && !draft.is_in_place {
                Self::hide_until(&self.versions, draft, draft.kept);
            }
            let hash = draft.key.key().hash;
            if draft.hidden_until != NONE
                && (draft.stakes == 0 || draft.published >= draft.hidden_until)
            {
                draft.hidden_until = NONE;
                self.versions.intents.unmark(Some(hash), Intent::Hide);
            }
            if draft.stakes == 0 {
                let _ = self
                    .index
                    .find_entry(hash, |&(_, draft)| draft == at)
                    .map(|found| found.remove());
                self.drafts.remove(at);
            }
        }
        if self.drafts.is_empty() && self.drafts.capacity() > KEPT_DRAFTS {
            (self.drafts, self.index, self.due) = Default::default();
        }
        published
    }
}
