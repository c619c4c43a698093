//! A shard's part in memory management: freeing replaced rows, evicting, and taking repacked rows.

use tokio::sync::oneshot;

use super::Shard;
use super::local_store::LocalStore;
use super::settle::Owner;
use crate::engine::commit::{Commit, ShardSet};
use crate::engine::exec::evict_keys;
use crate::keyspace::{DATABASES, Key, UnixMs};
use crate::memory::{self, Chore, Repacked, Unfreed, Victim};
use crate::sync::Grace;

/// How long the last few replaced rows wait to be freed.
const RECLAIM_DELAY_MS: UnixMs = 10;
/// Readers let go within so many turns, unless they have lost their processor.
const HURRIED_TURNS: u8 = 8;

#[derive(Default)]
pub(super) struct Chores {
    pub reclaim_at: Option<UnixMs>,
    /// Held while rows may wait for their readers.
    pub unfreed: Option<Unfreed>,
    /// Those who wait for the rows that were replaced before they asked, with a grace begun since.
    awaiting_frees: Vec<(Option<Grace>, oneshot::Sender<()>)>,
    hurried_turns: u8,
    sample_cursors: [u32; DATABASES],
}

impl Chores {
    #[inline]
    pub fn is_in_a_hurry(&self) -> bool {
        !self.awaiting_frees.is_empty() && self.hurried_turns < HURRIED_TURNS
    }
}

impl Shard {
    /// Returns the steps taken.
    pub(super) fn do_chore(&mut self, chore: Chore) -> usize {
        match chore {
            Chore::Free(done) => {
                self.chores.awaiting_frees.push((None, done));
                self.chores.hurried_turns = 0;
            }
            Chore::Sample(wanted, answer_to) => {
                let (config, cursors) =
                    (self.context.config.load(), &mut self.chores.sample_cursors);
                let terms = (&**config, self.context.usage_clock_at(&config, self.now));
                let _ = answer_to.send(memory::sample(
                    self.versions.tables_in_use(),
                    cursors,
                    wanted,
                    terms,
                ));
            }
            Chore::Evict(victims, answer_to) => return self.evict(victims, answer_to),
            Chore::Repacked(repacked) => self.take_repacked(repacked),
        }
        1
    }

    fn is_in_use(&self, key: Key<'_>) -> bool {
        self.versions.find(key).is_some() || self.locks.is_locked(key)
    }

    /// Returns the steps taken.
    fn evict(&mut self, mut victims: Vec<Victim>, answer_to: oneshot::Sender<usize>) -> usize {
        let policy = self.context.config.load().maxmemory_policy.0;
        let Some(policy) = policy.filter(|_| self.context.may_remove_keys()) else {
            return 1;
        };
        victims.retain(|victim| {
            let key = victim.key.key();
            let row = self.versions.table(key).get(key);
            !self.is_in_use(key)
                && row.is_some_and(|row| !policy.is_volatile || row.expires_at().is_some())
        });
        if !victims.is_empty() {
            let ((id, mut workspace), commit) =
                (self.open_write_set(), Commit::new(ShardSet::of(self.id)));
            let mut store = LocalStore::new(&mut self.versions, id, &mut workspace.uses, None);
            let keys = victims.iter().map(|victim| victim.key.key());
            evict_keys(
                &self.context,
                &mut store,
                &commit,
                &mut workspace.changes,
                keys,
            );
            self.vote(id, commit, workspace, Owner::Evictor(answer_to));
        }
        1 + victims.len()
    }

    fn take_repacked(&mut self, mut repacked: Repacked) {
        for (original, row) in repacked.rows.drain(..) {
            let key = Key::new(repacked.db, row.borrow().name()).owned();
            let (key, own) = (key.key(), self.versions.table(key.key()).get(key.key()));
            if let Some(own) =
                own.filter(|own| own.address().addr() == original && !self.is_in_use(key))
            {
                row.borrow().set_usage(own.usage());
                self.versions.table_mut(key).put(key, Some(row), true);
            }
        }
    }

    pub(super) fn reclaim(&mut self) {
        let (chores, now) = (&mut self.chores, self.now);
        // The clock may have been set back.
        let is_due = |at: &mut UnixMs| !(now + 1..=now + RECLAIM_DELAY_MS).contains(at);
        let hurries =
            chores.reclaim_at.take_if(is_due).is_some() || !chores.awaiting_frees.is_empty();
        let waited = chores.awaiting_frees.iter();
        let waited = waited
            .take_while(|(grace, _)| grace.as_ref().is_some_and(Grace::is_over))
            .count();
        let (mut discard, mut has_more) =
            (|garbage| self.context.reclaimer.discard(garbage), false);
        for table in self.versions.tables_in_use_mut() {
            has_more |= table.reclaim(hurries, &mut discard);
        }
        if has_more {
            chores.reclaim_at.get_or_insert(now + RECLAIM_DELAY_MS);
        } else if let Some(_unfreed) = chores.unfreed.take() {
            memory::report();
        }
        if !chores.awaiting_frees.is_empty() {
            memory::report();
            let done = if has_more {
                waited
            } else {
                chores.awaiting_frees.len()
            };
            (chores.awaiting_frees.drain(..done)).for_each(|(_, done)| _ = done.send(()));
            for (grace, _) in &mut chores.awaiting_frees {
                grace.get_or_insert_with(Grace::start);
                chores.reclaim_at = Some(now + 1);
            }
            chores.hurried_turns = chores.hurried_turns.saturating_add(1);
        }
    }
}
