//! A shard's side of the coordinator's protocol: lending keys, and taking them back.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arrayvec::ArrayVec;

use super::settle::Owner;
use super::{Shard, Task};
use crate::collections::WINDOW;
use crate::command::{Access, Prefetcher};
use crate::engine::dispatch::coordinator::{Content, KeyIndex, LentKey, Request, Return};
use crate::engine::locks::Place;
use crate::engine::mvcc::intents::Intent;
use crate::keyspace::table::position;
use crate::keyspace::{Db, Entry, Extent, Key, Listing, OwnedKey, Partition, UnixMs};

/// How many keys come back from behind a fence in one turn.
const FENCED_KEYS_PER_TURN: usize = 1024;

/// A request whose keys are in line.
pub struct Lending {
    pub request: Box<Request>,
    /// How many keys it claimed as it arrived, and how many of them it is still owed.
    pub claimed: usize,
    owed: usize,
}

/// Keeps other jobs off a wide job's keys, which it claims only as those ask for them.
pub struct Fence {
    pub keys: Arc<KeyIndex>,
    pub ticket: usize,
    /// What has come back, and is published a slice at a time.
    pub returned: Option<Box<Return>>,
}

impl Shard {
    pub(super) fn line_up_loan(&mut self, mut request: Box<Request>) {
        let expected = if let Content::Keys(_, keys) = &request.share.content {
            keys.len()
        } else {
            0
        };
        let (ticket, is_marked) = (self.lines.open(expected), request.gathering.is_marked);
        let mut follows_late = Vec::new();
        match &mut request.share.content {
            Content::Keys(index, keys) => {
                for keys in keys.chunks(2 * WINDOW) {
                    self.join_lines(ticket, index, keys);
                }
            }
            Content::Fence(keys, _) => {
                for key in self
                    .unfinished_keys()
                    .iter()
                    .filter(|key| keys.find(key.key()).is_some())
                {
                    self.join_line(ticket, key.key());
                }
                self.fence = Some(Fence {
                    keys: keys.clone(),
                    ticket,
                    returned: None,
                });
            }
            Content::Listing(db, extent, listing) => {
                let own = listing.insert(self.list_free_keys(*db, *extent, request.now));
                request.share.follows.extend(self.stakes.commits().cloned());
                let matters = |key: Key<'_>| {
                    key.db == *db && (own.covers(key) || !matches!(extent, Extent::From { .. }))
                };
                let busy = self.lines.busy_keys().filter(|&key| matters(key));
                follows_late = busy.map(Key::owned).collect();
            }
            Content::Copy(partition, _) => {
                *partition = self.copy_tables();
                follows_late = self.unfinished_keys();
            }
            Content::Everything(_) => unreachable!("that waits as a barrier"),
        }
        let intents = &self.engine.shards[self.id].versions.intents;
        if is_marked
            && matches!(
                request.share.content,
                Content::Listing(..) | Content::Copy(..)
            )
        {
            follows_late
                .iter()
                .for_each(|key| intents.mark(Some(key.key().hash), Intent::Follow));
            intents.unmark(None, Intent::Follow);
        }
        follows_late
            .iter()
            .for_each(|key| self.join_line(ticket, key.key()));
        if request.share.is_survey() {
            self.handle().inbox.claims.surveys.fetch_sub(1, SeqCst);
        }
        match self.lines.claim_count(ticket) {
            0 => self.hand_in(*request, ticket),
            claimed => self.lines.entrust(
                ticket,
                Task::Lend(Lending {
                    request,
                    claimed,
                    owed: claimed,
                }),
            ),
        }
    }

    /// The keys that earlier jobs have not finished with.
    fn unfinished_keys(&self) -> Vec<OwnedKey> {
        let drafts = self.drafts.iter().map(|draft| draft.key.key());
        let drafts = drafts.filter(|&key| !self.lines.is_busy(key));
        let keys = self.lines.busy_keys().chain(drafts);
        keys.map(Key::owned).collect()
    }

    /// Joins the lines of keys, whose rows and small values are then on their way by the time they are lent.
    fn join_lines(&mut self, ticket: usize, index: &KeyIndex, lent: &[LentKey]) {
        let keys = || lent.iter().map(|lent| index.key(lent.at));
        for (key, lent) in keys().zip(lent) {
            self.drafts
                .expect(key, lent.access)
                .inspect(|buckets| buckets.prefetch(position(key)));
        }
        keys().for_each(|key| self.join_line(ticket, key));
        let rows =
            keys().filter_map(|key| self.drafts.table(key).buckets(key)?.guess(position(key)));
        let rows: ArrayVec<_, { 2 * WINDOW }> = rows.collect();
        for row in rows
            .iter()
            .filter(|row| !row.is_packed() && !row.is_large())
        {
            Prefetcher::expect_any(&row.entry().value);
        }
    }

    fn copy_tables(&self) -> Partition {
        Partition(Box::new(
            self.drafts.tables.each_ref().map(|table| (**table).clone()),
        ))
    }

    /// A listing that is right but for the busy keys, each of which is added in its own turn.
    fn list_free_keys(&mut self, db: Db, extent: Extent, now: UnixMs) -> Listing {
        let (drafts, lines) = (&self.drafts, &self.lines);
        let (rows, mut listing) = Listing::start(&drafts.tables[usize::from(db)], extent);
        let mut seen = Vec::new();
        for (row, key) in rows
            .iter()
            .map(|row| (row, Key::new(db, row.name())))
            .filter(|(_, key)| !lines.is_busy(*key))
        {
            match drafts.find(key).map(|draft| &drafts[draft]) {
                None => listing.add(key.name, &row.entry(), now),
                Some(draft) => {
                    draft
                        .entry
                        .iter()
                        .for_each(|entry| listing.add(key.name, entry, now));
                    seen.push(draft.key.clone());
                }
            }
        }
        for draft in drafts
            .iter()
            .filter(|draft| draft.entry.is_some() != draft.is_in_table)
        {
            let key = draft.key.key();
            if key.db == db && !lines.is_busy(key) {
                listing.key_count -= usize::from(draft.is_in_table);
                listing.add_late(key, draft.entry.as_ref(), now);
                seen.push(draft.key.clone());
            }
        }
        let busy = lines.busy_keys().filter(|key| key.db == db);
        listing.key_count -= busy
            .filter(|&key| drafts.table(key).get(key).is_some())
            .count();
        seen.iter()
            .for_each(|key| _ = self.drafts.expose(key.key()));
        listing
    }

    /// Lends a key whose turn has come, unless it must first settle.
    pub(super) fn lend(&mut self, place: Place) {
        let Some(Task::Lend(mut lending)) = self.lines.task(place.ticket).take() else {
            unreachable!("only loans are lendable");
        };
        let key = self.lines.key(place).owned();
        let Request {
            gathering,
            share,
            now,
        } = &mut *lending.request;
        let key = key.key();
        if gathering.is_patient && self.drafts.find(key).is_some() {
            self.unsettled.push_back(place);
            return self.lines.entrust(place.ticket, Task::Lend(lending));
        }
        let is_held = match &mut share.content {
            Content::Keys(_, keys) => {
                let lent = &mut keys[place.index];
                if lent.was_missed {
                    self.drafts.want(key);
                }
                let mut entry = self.take_or_pin(key, lent, gathering.takes_copies);
                // Or each loan would reap a copy of its own. A patient one must not wait for this.
                if lent.access == Access::Shared
                    && !gathering.is_patient
                    && entry.as_ref().is_some_and(|entry| entry.is_stale(*now))
                    && self.engine.reaping_delay_ms() == Some(0)
                {
                    drop(entry);
                    self.reap(std::iter::once(key), *now);
                    entry = self.take_or_pin(key, lent, true);
                }
                lent.entry = entry.into();
                lent.access == Access::Exclusive
            }
            Content::Fence(..) => true,
            Content::Listing(_, _, listing) => {
                let entry = self.drafts.peek(key);
                listing
                    .iter_mut()
                    .for_each(|listing| listing.add_late(key, entry.as_deref(), *now));
                false
            }
            Content::Copy(_, patches) => {
                patches.push((
                    key.owned(),
                    self.drafts.peek(key).map(|entry| entry.into_owned()),
                ));
                false
            }
            Content::Everything(_) => unreachable!("that claims no keys"),
        };
        let earlier = if is_held {
            self.drafts.find(key).map(|draft| self.drafts[draft].last)
        } else {
            self.drafts.expose(key)
        };
        share.follows.extend(
            earlier
                .and_then(|stake| self.stakes.commit_of(stake))
                .cloned(),
        );
        if !is_held {
            if gathering.is_marked {
                self.handle()
                    .versions
                    .intents
                    .unmark(Some(key.hash), Intent::Follow);
            }
            self.lines.release(place);
        }
        lending.owed -= 1;
        if lending.owed == 0 {
            self.hand_in(*lending.request, place.ticket);
        } else {
            self.lines.entrust(place.ticket, Task::Lend(lending));
        }
    }

    /// A key with pending changes stays here, where they can be taken back, and a copy is lent.
    #[inline]
    fn take_or_pin(
        &mut self,
        key: Key<'_>,
        lent: &mut LentKey,
        takes_copies: bool,
    ) -> Option<Entry> {
        if lent.access == Access::Shared || takes_copies || self.drafts.find(key).is_some() {
            return self.drafts.peek(key).map(|entry| entry.into_owned());
        }
        let entry;
        (entry, lent.is_moved) = self.drafts.table_mut(key).take(key);
        entry
    }

    /// Lends everything, once all that came before has settled.
    pub(super) fn lend_everything(&mut self) {
        let is_ready = self.lines.task_count() == 0 && self.stakes.count() == 0;
        if let Some(mut request) = self.barrier.take_if(|_| is_ready) {
            request.share.content = Content::Everything(Some(self.copy_tables()));
            self.is_lent_out = true;
            let ticket = self.lines.open(0);
            self.hand_in(*request, ticket);
        }
    }

    fn hand_in(&mut self, mut request: Request, ticket: usize) {
        if request.share.must_return() {
            request.share.ticket = Some(ticket);
        } else {
            self.lines.close(ticket);
        }
        self.engine
            .stats
            .lane(self.id)
            .queue_wait
            .record(request.gathering.submitted.elapsed());
        if let Some(gathered) = request.hand_in() {
            let (returns, news) = self.engine.run_loan(self.id, gathered);
            self.news.add_all(news);
            for share in returns.into_iter().map(Box::new) {
                if share.share.shard == self.id {
                    self.take_back(share)
                } else {
                    self.outbox.push(share)
                }
            }
        }
    }

    pub(super) fn take_back(&mut self, mut returned: Box<Return>) {
        if let (Content::Fence(..), Some(fence)) = (&returned.share.content, &mut self.fence) {
            fence.returned = Some(returned);
            return;
        }
        let Return {
            share,
            undo,
            ending,
        } = &mut *returned;
        if let Content::Everything(partition) = &mut share.content {
            self.take_back_everything(partition.take(), ending.is_some());
        }
        if let Some((commit, ending)) = ending.take() {
            let (id, mut workspace) = self.open_stake();
            let mut hashes = Vec::new();
            if let Content::Keys(index, keys) = &mut share.content {
                hashes.reserve_exact(keys.len());
                for lent in keys
                    .iter_mut()
                    .filter(|lent| lent.access == Access::Exclusive)
                {
                    let key = index.key(lent.at);
                    hashes.push(key.hash);
                    let is_new = lent.is_changed || lent.is_moved;
                    // An effect may name it, as COPY's does, so no change to it may be logged first.
                    if !is_new && commit.is_sequenced() {
                        continue;
                    }
                    let holds = &mut workspace.holds;
                    let at = self.drafts.check_out(key, self.drafts.find(key), id, holds);
                    if is_new {
                        let entry = lent.entry.take().flatten();
                        let old = std::mem::replace(&mut self.drafts[at].entry, entry);
                        self.drafts[at].note_change(lent.is_replaced);
                        (workspace.replaced).extend((!lent.is_moved).then_some((at, old)));
                    }
                }
                undo.move_undo(&mut workspace.changes.journal, |_| true);
            }
            workspace.changes.follows.extend(share.follows.drain(..));
            self.close_stake(id, commit, workspace, Owner::Loan(ending, hashes));
        }
        // A fence's late claims may not have been looked at.
        self.sort_grants();
        share.ticket.inspect(|&ticket| self.lines.close(ticket));
    }

    fn take_back_everything(&mut self, partition: Option<Partition>, is_marked: bool) {
        let intents = &self.engine.shards[self.id].versions.intents;
        if let Some(Partition(tables)) = partition {
            intents.note_removal(None);
            self.drafts
                .tables
                .iter_mut()
                .zip(*tables)
                .for_each(|(live, table)| live.install(table));
        }
        if is_marked {
            intents.unmark(None, Intent::Hide);
        }
        self.handle().inbox.claims.surveys.fetch_sub(1, SeqCst);
        self.is_lent_out = false;
        self.count_keys();
    }

    /// Publishes a slice of what a wide job has committed, and lifts its fence after the last.
    pub(super) fn take_back_fenced_keys(&mut self) {
        let Some(Fence {
            returned: Some(returned),
            ..
        }) = &mut self.fence
        else {
            return;
        };
        let intents = &self.engine.shards[self.id].versions.intents;
        if let Content::Fence(index, keys) = &mut returned.share.content {
            for mut lent in keys.drain(keys.len().saturating_sub(FENCED_KEYS_PER_TURN)..) {
                let key = index.key(lent.at);
                if lent.is_changed {
                    self.drafts.publish_whole(key, lent.entry.take().flatten());
                }
                intents.unmark(Some(key.hash), lent.access.into());
            }
            if !keys.is_empty() {
                return;
            }
        }
        self.count_keys();
        if let Some(returned) = self.fence.take().and_then(|fence| fence.returned) {
            self.take_back(returned);
        }
    }
}
