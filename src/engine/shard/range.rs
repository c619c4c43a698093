//! A shard's part in a job on very many keys, or on all. One lock covers them, and is kept until
//! their changes are committed and published.

use std::sync::Arc;

use super::Shard;
use crate::engine::commit::Outcome;
use crate::engine::locks::{KeyRange, OwnerId};
use crate::engine::mvcc::IntentGuard;
use crate::engine::txn::{Range, Scope};
use crate::keyspace::UnixMs;

const KEYS_PER_TURN: usize = 1024;

impl Shard {
    pub(super) fn lock_range(&mut self, range: &Range, now: UnixMs) -> OwnerId {
        let covers: KeyRange = match range {
            Range::Listed(index, _) => {
                let index = index.clone();
                Arc::new(move |key| index.find(key).is_some())
            }
            Range::All(_) => Arc::new(|_| true),
        };
        let owner = self.locks.open(now, true, 0);
        self.locks.request_range(owner, covers);
        owner
    }

    /// Returns the intents that go with the lock. Listed keys get theirs from the coordinator.
    pub(super) fn read_range(&self, range: &mut Range) -> Option<IntentGuard> {
        let Range::All(tables) = range else {
            return None;
        };
        *tables = Some(self.versions.copy_tables());
        Some(IntentGuard::new(&self.versions.published, [None]))
    }

    /// Publishes a slice of a decided range, and unlocks that after the last.
    pub(super) fn publish_range(&mut self) {
        let Some(mut prepare) = self.decided_ranges.pop_front() else {
            return;
        };
        let is_committed = prepare.commit.outcome() == Outcome::Committed;
        match &mut prepare.participant.scope {
            Scope::Range(Range::Listed(index, changed)) => {
                for mut own in changed.drain(changed.len().saturating_sub(KEYS_PER_TURN)..) {
                    let key = index.key(own.at);
                    if is_committed {
                        self.versions
                            .publish_directly(key, own.entry.take().flatten(), own.usage);
                    }
                    self.versions.published.intents.remove(Some(key.hash));
                }
                if !changed.is_empty() {
                    return self.decided_ranges.push_front(prepare);
                }
            }
            Scope::Range(Range::All(tables)) => match tables.take() {
                Some(tables) if is_committed => self.versions.replace_tables(tables),
                unwanted => self.context.reclaimer.discard(Box::new(unwanted)),
            },
            Scope::Keys(..) | Scope::Survey(_) => unreachable!("it is a range"),
        }
        self.note_published();
        self.end_participation(*prepare);
    }
}
