//! Reaping keys that no job asks for, a slice each turn.

use super::local_store::LocalStore;
use super::settle::Owner;
use super::{Arrival, Shard};
use crate::engine::commit::Commit;
use crate::engine::commit::shard_set::ShardSet;
use crate::engine::exec::reap_keys;
use crate::keyspace::{Key, OwnedKey, UnixMs};

const KEYS_PER_TURN: usize = 256;
/// So that slices do not pile up behind a slow disk.
const MAX_PENDING_SLICES: usize = 16;
/// How soon a due key comes up again if it is not reaped. Whoever has it will most likely do that.
const RETRY_MS: UnixMs = 20;

impl Shard {
    pub(super) fn earliest_timer(&self) -> Option<UnixMs> {
        let earliest = self
            .drafts
            .tables
            .iter()
            .filter_map(|table| table.earliest_timer())
            .min()?
            .saturating_add(self.engine.reaping_delay_ms()?);
        (self.is_admitting() && self.stakes.reaper_count() < MAX_PENDING_SLICES)
            .then_some(earliest.max(self.stakes.reap_again_at))
    }

    /// Reaps what was due at `began`, but nothing that a job to come sees as alive.
    pub(super) fn reap_due_keys(&mut self, began: UnixMs) {
        let now = self
            .backlog
            .front()
            .map(Arrival::now)
            .map_or(began, |next_job| next_job.min(began));
        if self.earliest_timer().is_none_or(|at| at > now) {
            return;
        }
        let now = now.saturating_sub(self.engine.reaping_delay_ms().unwrap_or(now));
        let (mut due, mut parts) = (Vec::new(), 0);
        for (table, db) in self.drafts.tables.iter_mut().zip(0..) {
            while parts < KEYS_PER_TURN
                && due.len() < KEYS_PER_TURN
                && table.collect_due(db, now, now + RETRY_MS, &mut due)
            {
                parts += 1;
            }
        }
        due.retain(|key| !self.is_taken(key.key()));
        self.handle().inbox.claims.retain_unclaimed(&mut due);
        if !due.is_empty() {
            self.reap(due.iter().map(OwnedKey::key), now);
        }
    }

    /// Reaps a slice of keys that nobody else has, as a job of the shard's own.
    pub(super) fn reap<'k>(&mut self, keys: impl Iterator<Item = Key<'k>>, now: UnixMs) {
        let ((id, mut workspace), commit) =
            (self.open_stake(), Commit::new(1, ShardSet::of(self.id)));
        let mut desk = LocalStore::new(&mut self.drafts, id, &mut workspace.holds);
        reap_keys(
            &self.engine,
            &mut desk,
            &commit,
            &mut workspace.changes,
            keys,
            now,
        );
        self.close_stake(id, commit, workspace, Owner::Reaper);
    }
}
