//! The one way from a job that has run to the log: who writes each group, and who hears of it.

mod feed;
mod sequencer;
pub mod shard_set;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use feed::{Fed, FedItems, Feed};
pub use sequencer::{Commit, Outcome, Refusal, Sequencer};

use super::commit::shard_set::ShardSet;
use super::{Engine, Role};
use crate::config::Fsync;
use crate::keyspace::{encode_piece, encode_piece_end};

/// A longer run of effects goes to the log in pieces, with other jobs' groups between them.
/// A longer group is not written by a thread that has clients to serve.
const PIECE_BYTES: usize = 1 << 20;

impl Engine {
    fn write_group(&self, max_bytes: usize) -> ShardSet {
        self.sequencer.write_group(max_bytes, |effects| {
            if let Some(log) = self.log.get() {
                log.append(effects, self.syncs_each_write())?;
            }
            if self.role() == Role::Primary {
                self.feed.push_group(effects);
            }
            Ok(())
        })
    }

    fn syncs_each_write(&self) -> bool {
        self.config.load().appendfsync == Fsync::Always && self.log.get().is_some()
    }

    /// A shard's part at the end of a turn. It does not wait for the disk, or for another writer.
    #[inline]
    pub(super) fn write_if_quick(&self) -> ShardSet {
        if !self.sequencer.has_unwritten() {
            ShardSet::default()
        } else if self.syncs_each_write() {
            self.sequencer.leave_to_writer();
            ShardSet::default()
        } else {
            self.write_group(PIECE_BYTES)
        }
    }

    /// The log's own thread, for the groups that are synced or long, and those of workers.
    pub(super) fn write_for_ever(&self) {
        loop {
            self.sequencer.await_group();
            self.nudge(self.write_group(usize::MAX), None);
        }
    }

    /// Commits the effects of a job that has run on a worker, and waits for their outcome.
    pub(super) fn commit_and_wait(
        &self,
        commit: &Arc<Commit>,
        effects: &[u8],
        dependencies: &[Arc<Commit>],
    ) -> Outcome {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        let hand_in = |commit: &Arc<Commit>, effects: &[u8], dependencies: &[Arc<Commit>]| {
            self.nudge(self.sequencer.vote(commit, effects, dependencies), None);
            // Commits that were parked behind this one have been placed here too.
            self.sequencer.leave_to_writer();
            self.sequencer.await_outcome(commit)
        };
        if effects.len() <= PIECE_BYTES {
            return hand_in(commit, effects, dependencies);
        }
        let id = RUNS.fetch_add(1, Relaxed);
        for (bytes, offset) in effects.chunks(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)) {
            let piece = Commit::new(1, ShardSet::default());
            if let Outcome::Aborted(refusal) =
                hand_in(&piece, &encode_piece(id, offset, bytes), &[])
            {
                self.nudge(self.sequencer.abort(commit, refusal), None);
                self.feed.abandon(id);
                return commit.outcome();
            }
        }
        let outcome = hand_in(commit, &encode_piece_end(id, effects.len()), dependencies);
        if outcome != Outcome::Committed {
            self.feed.abandon(id);
        }
        outcome
    }
}
