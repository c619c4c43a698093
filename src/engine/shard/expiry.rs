//! Reaping keys that no job asks for, a slice each turn.

use super::Shard;
use super::local_store::LocalStore;
use super::settle::{Owner, Pending};
use crate::engine::commit::{Commit, ShardSet};
use crate::engine::exec::reap_keys;
use crate::engine::mvcc::WriteSet;
use crate::engine::txn::Message;
use crate::keyspace::{OwnedKey, UnixMs};

const KEYS_PER_TURN: usize = 256;
/// So that slices do not pile up behind a slow disk.
const MAX_PENDING_SLICES: usize = 16;
/// How soon a due key comes up again if it is not reaped. Whoever has it will most likely do that.
pub(super) const REAP_RETRY_MS: UnixMs = 20;

impl Shard {
    pub(super) fn earliest_timer(&self) -> Option<UnixMs> {
        let timers = self
            .versions
            .tables_in_use()
            .iter()
            .filter_map(|table| table.earliest_timer());
        let earliest = timers
            .min()?
            .saturating_add(self.context.reaping_delay_ms()?);
        let is_slice = |set: &&WriteSet<Pending>| matches!(set.state.owner, Owner::Reaper);
        let slices = self.write_sets.pending().iter().filter(is_slice).count();
        (!self.quiescence.is_stopped() && slices < MAX_PENDING_SLICES)
            .then_some(earliest.max(self.settling.reap_again_at))
    }

    /// Reaps what was due as the turn began, but nothing that a job to come sees as alive.
    pub(super) fn reap_due_keys(&mut self) {
        let next_job = self.backlog.iter().find_map(Message::time);
        let now = next_job.map_or(self.now, |time| time.min(self.now));
        if self.earliest_timer().is_none_or(|at| at > now) {
            return;
        }
        let now = now.saturating_sub(self.context.reaping_delay_ms().unwrap_or(now));
        let (mut due, mut segments) = (Vec::new(), 0);
        for (table, db) in self.versions.tables_in_use_mut().iter_mut().zip(0..) {
            while segments < KEYS_PER_TURN
                && due.len() < KEYS_PER_TURN
                && table.collect_due(db, now, now + REAP_RETRY_MS, &mut due)
            {
                segments += 1;
            }
        }
        due.retain(|key| !self.locks.is_locked(key.key()));
        if due.is_empty() {
            return;
        }
        let ((id, mut workspace), commit) =
            (self.open_write_set(), Commit::new(ShardSet::of(self.id)));
        let mut store = LocalStore::new(&mut self.versions, id, &mut workspace.uses, None);
        let keys = due.iter().map(OwnedKey::key);
        reap_keys(
            &self.context,
            &mut store,
            &commit,
            &mut workspace.changes,
            keys,
            now,
        );
        self.vote(id, commit, workspace, Owner::Reaper);
    }
}
