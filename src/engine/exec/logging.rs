//! Who writes each commit group to the log, and who hears of it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::context::Context;
use super::role::Role;
use crate::config::Fsync;
use crate::engine::commit::{Commit, Outcome, Refusal, ShardSet};
use crate::keyspace::{encode_piece, encode_piece_end};
use crate::storage::Log;

/// A longer run of effects goes to the log in pieces, with other jobs' groups between them.
/// A longer group is not written by a thread that has clients to serve.
pub const PIECE_BYTES: usize = 1 << 20;
/// After a write that takes longer, the log's own thread writes until one is quick again.
const SLOW_WRITE: Duration = Duration::from_millis(1);

impl Context {
    fn write_group(&self, max_bytes: usize) -> ShardSet {
        self.sequencer.write_group(max_bytes, |effects| {
            if let Some(log) = self.log.get() {
                let started = Instant::now();
                log.append(effects, self.syncs_each_write())?;
                let is_slow = started.elapsed() > SLOW_WRITE;
                if self.is_disk_slow.load(Relaxed) != is_slow {
                    self.is_disk_slow.store(is_slow, Relaxed);
                }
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

    /// For a shard's thread, which does not wait for a sync, a slow disk or another writer. Returns the
    /// shards to wake.
    #[inline]
    pub fn write_if_quick(&self, may_block: bool) -> ShardSet {
        if !self.sequencer.has_unwritten() {
            ShardSet::default()
        } else if !may_block || self.is_disk_slow.load(Relaxed) || self.syncs_each_write() {
            self.sequencer.leave_to_writer();
            ShardSet::default()
        } else {
            self.write_group(PIECE_BYTES)
        }
    }

    /// The log's own thread, for the groups that are synced, long or slow.
    pub fn write_for_ever(&self) {
        loop {
            self.sequencer.await_group();
            self.shards
                .notify(self.write_group(usize::MAX), ShardSet::default());
        }
    }

    /// Logs a long run of effects ahead of its commit, and waits for that. Returns the run's id,
    /// and the effect that ends it.
    pub fn write_pieces(&self, effects: &[u8]) -> Result<(u64, Vec<u8>), Option<Refusal>> {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        // With room for the records that come between.
        let reserve = |log| Log::reserve(log, (effects.len() + PIECE_BYTES) as u64);
        let reserved = self.log.get().map(reserve).transpose();
        let _reservation = reserved.map_err(|reason| Some(reason.into()))?;
        let id = RUNS.fetch_add(1, Relaxed);
        for (bytes, offset) in effects.chunks(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)) {
            let piece = Commit::coordinated();
            (self.sequencer).vote(&piece, &encode_piece(id, offset, bytes), &[]);
            self.sequencer.leave_to_writer();
            if let Outcome::Aborted(refusal) = self.sequencer.await_outcome(&piece) {
                self.feed.abandon(id);
                return Err(refusal);
            }
        }
        Ok((id, encode_piece_end(id, effects.len())))
    }
}
