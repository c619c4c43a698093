//! Which waits for a lock are cancelled: those of a job that would keep other keys waiting, and
//! those for a script that has passed `busy-reply-threshold`.

use super::{Shard, Task};
use crate::engine::commit::{Commit, Outcome};
use crate::engine::locks::OwnerId;
use crate::engine::txn::{Abort, Gathering, Terms};
use crate::keyspace::UnixMs;

/// The time between reviews, and how many waits add a millisecond to it.
const REVIEW_MS: UnixMs = 5;
const WAITS_PER_MS: usize = 100;

impl Shard {
    /// Looks at every wait, if it is time to.
    pub(super) fn review_waits(&mut self) {
        let period = REVIEW_MS + (self.locks.owner_count() / WAITS_PER_MS) as UnixMs;
        // The clock may have been set back.
        if !(self.now + 1..=self.now + period).contains(&self.review_waits_at) {
            self.review_waits_at = self.now + period;
            self.review_all_waits();
            self.locks.recount();
        }
    }

    pub(super) fn review_all_waits(&mut self) {
        let owners: Vec<_> = self.locks.tasks().map(|(owner, _)| owner).collect();
        owners.into_iter().for_each(|owner| self.review_wait(owner));
    }

    pub(super) fn review_wait(&mut self, owner: OwnerId) {
        if let Some(abort) = self.reason_to_cancel(owner) {
            self.cancel(owner, abort);
        }
    }

    fn reason_to_cancel(&self, owner: OwnerId) -> Option<Abort> {
        fn of(gathering: &Gathering) -> (&Commit, &Terms, bool) {
            (
                &gathering.commit,
                &gathering.terms,
                gathering.is_from_primary,
            )
        }
        let (commit, terms, is_from_primary) = match self.locks.peek_task(owner) {
            // Its other participants would wait for it, and so keep the quiescent point away.
            Task::Run(job) if job.plan.is_split() && self.quiescence.is_stopped() => {
                return Some(Abort::Interrupted);
            }
            Task::Run(job) => (
                &*job.commit,
                &job.plan.terms,
                job.plan.batch.is_from_primary,
            ),
            Task::Request(request) => of(&request.gathering),
            Task::LateKey { survey, .. } => of(&self.surveys[*survey].request.gathering),
            Task::Holder(_) => return None,
        };
        if commit.is_aborted() {
            return Some(Abort::Interrupted);
        }
        // Without a long job, a queue can be slow but is never stuck.
        if terms.gives_way
            && self.context.shards.has_long_jobs()
            && let Some(key) = self.locks.stalled_key(owner)
        {
            return Some(Abort::Stalled(key.hash));
        }
        self.locks
            .blockers(owner)
            .find_map(|blocker| match blocker {
                Task::Holder(holder) => self
                    .context
                    .wait_for(holder.script.as_ref()?, is_from_primary),
                Task::Run(_) | Task::Request(_) | Task::LateKey { .. } => None,
            })
    }

    fn cancel(&mut self, owner: OwnerId, abort: Abort) {
        self.awaiting_commits.retain(|&other| other != owner);
        let gathered = match self.locks.close(owner) {
            Task::Run(mut job) => {
                (self.to_wake).add_all(self.context.sequencer.abort(&job.commit, None));
                job.response.abort = Some(abort);
                return self.context.respond(job, Outcome::Aborted(None));
            }
            Task::Request(request) => request.gathering.cancel(),
            Task::LateKey { survey, .. } => {
                let gathered = self.surveys[survey].request.gathering.cancel();
                self.count_late_key(survey);
                gathered
            }
            Task::Holder(_) => unreachable!("a holder does not wait"),
        };
        if let Some(gathered) = gathered {
            self.context.cancel(gathered, abort);
        }
    }
}
