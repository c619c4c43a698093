//! The beginning and the end of a job: what follows from its outcome.

use std::sync::Arc;

use super::context::Context;
use super::role::Role;
use crate::engine::commit::Outcome;
use crate::engine::registry::WakeUp;
use crate::engine::txn::{
    Abort, Action, Changes, Completion, Executed, Gathered, Job, Mode, Tally,
};
use crate::keyspace::{UnixMs, now_ms};
use crate::telemetry::{Count, Lane};

/// How soon waiters are tried again while the log refuses writes, or a script has their keys.
pub(super) const RETRY_MS: UnixMs = 100;

impl Context {
    /// Readies new or ended changes for a job.
    #[inline]
    pub fn begin(&self, Changes { journal, .. }: &mut Changes) {
        journal.is_replicated = self.role() == Role::Primary;
        journal.is_logged = journal.is_replicated || self.log.get().is_some();
        (journal.is_undoable, journal.lists_keys) = (true, true);
        journal.event_classes = self.event_classes();
    }

    /// Moves all of a tally into the statistics, and delivers its messages.
    #[inline]
    pub fn count(&self, tally: &mut Tally, lane: &Lane, read_path: &Count) {
        tally.count(lane, read_path);
        tally.slow.drain(..).for_each(|slow| self.note_slow(slow));
        (tally.errors.drain(..)).for_each(|code| self.stats.errors.add(code));
        if std::mem::take(&mut tally.has_held_messages) || !tally.outbox.is_empty() {
            self.publish(tally.outbox.drain(..));
        }
    }

    /// Call once the job's keys are published or restored.
    #[inline]
    pub fn end(&self, changes: &mut Changes, lane: &Lane, is_committed: bool) {
        if is_committed && self.tracking.client_count() > 0 {
            self.invalidate(changes);
        }
        let Changes {
            journal,
            tally,
            dependencies,
            waiting,
            ..
        } = changes;
        for (shard, hash) in waiting.intents.drain(..) {
            self.shards[shard].versions.intents.remove(Some(hash));
        }
        if is_committed {
            self.count(tally, lane, &lane.queued_reads);
            lane.changes.add(journal.changes());
            lane.growth_bytes.add(journal.growth_bytes() as u64);
            waiting.visited.clear();
            (waiting.served.drain(..))
                .for_each(|(_, answer_to, answer)| _ = answer_to.send(answer));
        } else {
            if std::mem::take(tally).has_held_messages {
                self.publish([]);
            }
            // It may have moved alarms, or emptied keys that others wait on.
            let at = self.retry_time();
            (waiting.visited.drain(..)).for_each(|key| self.waiters.retry_at(&key, at));
            for (waiter, answer_to, _) in waiting.served.drain(..) {
                self.waiters.restore(&waiter, answer_to, at);
            }
        }
        journal.clear(|garbage| self.reclaimer.discard(garbage));
        dependencies.clear();
    }

    fn retry_time(&self) -> UnixMs {
        let is_log_failing = self.log.get().is_some_and(|log| log.is_failing());
        now_ms() + if is_log_failing { RETRY_MS } else { 0 }
    }

    #[inline]
    pub fn respond(&self, mut job: Box<Job>, outcome: Outcome) {
        job.response.outcome = outcome;
        if !job.response.has_progress() {
            self.retry_wake_up(&job);
        }
        job.respond();
    }

    /// No connection awaits a wake-up, to try it again.
    fn retry_wake_up(&self, Job { plan, response, .. }: &Job) {
        let Action::WakeUp(id) = plan.units()[0].action else {
            return;
        };
        let keys = Vec::from_iter(plan.keys().map(|used| plan.batch.key(used).owned()));
        match response.abort {
            Some(Abort::Heavy | Abort::Reaping) => {
                self.wake_up(WakeUp { id, keys }, Mode::Worker, false)
            }
            Some(Abort::Fails(_)) => self.waiters.retry_at(&keys[0], now_ms() + RETRY_MS),
            _ => self.waiters.retry_at(&keys[0], self.retry_time()),
        }
    }

    /// Ends a coordinated job that will not run.
    pub fn cancel(
        &self,
        Gathered {
            mut job,
            participants,
            ..
        }: Gathered,
        abort: Abort,
    ) {
        self.sequencer.abort(&job.commit, None);
        self.shards.release(participants);
        job.response.abort = Some(abort);
        self.respond(job, Outcome::Aborted(None));
    }

    /// For a participant that has acted on the outcome.
    pub fn complete(&self, completion: Arc<Completion>, lane: &Lane) {
        if let Some(Completion::Job(executed)) = Arc::into_inner(completion) {
            self.finish_coordinated(executed.into_inner(), lane);
        }
    }

    pub fn finish_coordinated(&self, executed: Executed, lane: &Lane) {
        let Executed {
            job,
            mut changes,
            started,
        } = executed;
        let outcome = job.commit.outcome();
        if outcome == Outcome::Committed {
            lane.coordinated_commands
                .add(changes.tally.call_count() as u64);
        }
        lane.coordinator_wait.record(started - job.submitted);
        lane.coordinator_duration.record(started.elapsed());
        self.end(&mut changes, lane, outcome == Outcome::Committed);
        self.respond(job, outcome);
    }
}
