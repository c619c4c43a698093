//! What a job has done, and nobody may learn of until its outcome is known.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Tally;
use crate::engine::commit::Commit;
use crate::engine::mvcc::intents::Intent;
use crate::engine::reach::Claims;
use crate::engine::registry::waiters::{Answer, AnswerTo, Waiter};
use crate::engine::{Engine, Role, ShardSet};
use crate::keyspace::{Journal, OwnedKey, UnixMs, now_ms};
use crate::telemetry::Lane;

/// How soon waiters are tried again while the log refuses writes.
pub const RETRY_MS: UnixMs = 100;

#[derive(Default)]
pub struct Changes {
    pub journal: Journal,
    pub tally: Tally,
    /// The commits, not known to be kept, whose changes it has seen.
    pub follows: SmallVec<[Arc<Commit>; 2]>,
    pub(in crate::engine) claims: Claims,
    pub(in crate::engine) served: Vec<(Arc<Waiter>, AnswerTo, Answer)>,
    /// The tickets of waiters for whom a visit has been asked.
    pub(in crate::engine) put_off: Vec<u64>,
    /// Awaited keys whose waiters have been looked at.
    pub(in crate::engine) visited: Vec<OwnedKey>,
    /// The shard and hash of each of the journal's first touched keys, hidden until the end.
    pub(in crate::engine) hidden: Vec<(usize, u64)>,
}

impl Changes {
    /// Readies new or ended changes for a job.
    #[inline]
    pub fn begin(&mut self, engine: &Engine) {
        self.journal.is_replicated = engine.role() == Role::Primary;
        self.journal.is_logged = self.journal.is_replicated || engine.log.get().is_some();
        (self.journal.is_undoable, self.journal.lists_keys) = (true, true);
    }

    /// Gives the sequencer what a job or one of its parts has done, or takes that back. Returns
    /// the shards that this is news for.
    #[inline]
    pub fn hand_in(&self, engine: &Engine, commit: &Arc<Commit>, has_failed: bool) -> ShardSet {
        if has_failed {
            engine.sequencer.abort(commit, None)
        } else {
            (engine.sequencer).vote(commit, self.journal.effects(), &self.follows)
        }
    }

    /// Counts the changes or forgets them. If they are taken back, the keys must have been restored.
    #[inline]
    pub fn account(&mut self, engine: &Engine, lane: &Lane, is_committed: bool) {
        if is_committed {
            self.tally.count(engine, lane, &lane.queued_reads);
            lane.changes.add(self.journal.changes());
            lane.growth_bytes.add(self.journal.growth_bytes() as u64);
            self.visited.clear();
        } else {
            self.tally.forget(engine);
        }
        self.journal
            .clear(|garbage| engine.background.discard(garbage));
    }

    /// Call once the job's keys are published or restored.
    #[inline]
    pub fn end(&mut self, engine: &Engine, lane: &Lane, is_committed: bool) {
        self.account(engine, lane, is_committed);
        self.claims.release(engine, is_committed);
        for (shard, hash) in self.hidden.drain(..) {
            engine.shards[shard]
                .versions
                .intents
                .unmark(Some(hash), Intent::Hide);
        }
        let retry_at = || now_ms() + if engine.is_log_failing() { RETRY_MS } else { 0 };
        for (waiter, answer_to, answer) in self.served.drain(..) {
            if is_committed {
                let _ = answer_to.send(answer);
            } else {
                engine.waiters.restore(&waiter, answer_to, retry_at());
            }
        }
        // What is taken back may have moved alarms, or emptied keys that others wait on.
        self.visited
            .drain(..)
            .for_each(|key| engine.waiters.retry_at(&key, retry_at()));
        self.put_off.clear();
        self.follows.clear();
    }
}

impl Engine {
    fn is_log_failing(&self) -> bool {
        self.log.get().is_some_and(|log| log.is_failing())
    }
}
