//! The jobs that have run on a shard and whose outcome it has not yet acted on.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::engine::commit::{Commit, Dependencies, Outcome, Sequencer, ShardSet};

/// Rises from 1, in the order in which the jobs ran.
pub type WriteSetId = u64;

pub struct WriteSet<T> {
    pub id: WriteSetId,
    pub commit: Arc<Commit>,
    /// What this shard has voted with.
    pub dependencies: Dependencies,
    pub state: T,
}

pub struct WriteSets<T> {
    pending: Vec<WriteSet<T>>,
    latest: WriteSetId,
}

impl<T> Default for WriteSets<T> {
    fn default() -> Self {
        Self {
            pending: Vec::new(),
            latest: 0,
        }
    }
}

impl<T> WriteSets<T> {
    #[inline]
    pub fn next_id(&mut self) -> WriteSetId {
        self.latest += 1;
        self.latest
    }

    #[inline]
    pub fn push(&mut self, write_set: WriteSet<T>) {
        assert_eq!(write_set.id, self.latest, "one job runs at a time");
        self.pending.push(write_set);
    }

    #[inline]
    pub fn pending(&self) -> &[WriteSet<T>] {
        &self.pending
    }

    #[inline]
    pub fn commit_of(&self, id: WriteSetId) -> Option<&Arc<Commit>> {
        let at = self.pending.binary_search_by_key(&id, |set| set.id).ok()?;
        Some(&self.pending[at].commit)
    }

    /// Moves those whose outcome is known to `decided`, in their order. Returns the shards to wake.
    pub fn take_decided(
        &mut self,
        sequencer: &Sequencer,
        decided: &mut Vec<(WriteSet<T>, Outcome)>,
    ) -> ShardSet {
        // From the last back: once a job is seen to be committed, so are all that it depends on.
        let outcomes = self.pending.iter().rev().map(|set| set.commit.outcome());
        let mut outcomes: SmallVec<[Outcome; 32]> = outcomes.collect();
        outcomes.reverse();
        let mut to_wake = ShardSet::default();
        if (outcomes.iter()).any(|outcome| matches!(outcome, Outcome::Aborted(_))) {
            // From the first on: nothing is undone while a job that depends on it stands.
            for (set, outcome) in self.pending.iter().zip(&mut outcomes) {
                if set.dependencies.iter().any(|earlier| earlier.is_aborted()) {
                    to_wake.add_all(sequencer.abort(&set.commit, None));
                    *outcome = set.commit.outcome();
                }
            }
        }
        let mut each = outcomes.iter();
        let known = (self.pending).extract_if(.., |_| each.next() != Some(&Outcome::Pending));
        let is_known = |outcome: &&Outcome| **outcome != Outcome::Pending;
        decided.extend(known.zip(outcomes.iter().filter(is_known).cloned()));
        to_wake
    }
}
