//! A job's way through a shard once it has run there: the vote, and then what its outcome asks for.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::Shard;
use super::local_store::LocalStore;
use crate::engine::commit::{Commit, Dependencies, Outcome};
use crate::engine::mvcc::{Before, Use, WriteSet, WriteSetId};
use crate::engine::txn::{Changes, Job, Prepare, Scope};
use crate::keyspace::{Entry, Key, UnixMs};
use crate::memory::spare_bytes;

const KEPT_WORKSPACES: usize = 64;
/// Once the spare ones take this much, only small ones are kept.
const KEPT_BYTES: usize = 256 << 10;
const SMALL_BYTES: usize = 8 << 10;
const REAP_AGAIN_MS: UnixMs = 100;

pub(super) enum Owner {
    /// A job that has run here.
    Job(Box<Job>),
    Participant(Box<Prepare>),
    Reaper,
    /// Is told how many keys it has evicted.
    Evictor(oneshot::Sender<usize>),
}

/// What a write set needs on the heap, which the next one uses again.
#[derive(Default)]
pub(super) struct Workspace {
    pub changes: Changes,
    pub uses: Vec<Use>,
    /// Versions as they were before the coordinator's copies took their place, and whether little
    /// of each is left.
    pub replaced: Vec<(usize, Before, bool)>,
}

pub(super) struct Pending {
    pub owner: Owner,
    pub time: UnixMs,
    workspace: Box<Workspace>,
}

#[derive(Default)]
pub(super) struct Settling {
    decided: Vec<(WriteSet<Pending>, Outcome)>,
    /// Each with the size of all up to it.
    spare: Vec<(Box<Workspace>, usize)>,
    /// After a slice of reaping is aborted, as on a full disk, the next waits until this.
    pub reap_again_at: UnixMs,
}

impl Settling {
    #[inline]
    fn take(&mut self) -> Box<Workspace> {
        self.spare.pop().unwrap_or_default().0
    }

    #[inline]
    fn keep(&mut self, workspace: Box<Workspace>) {
        let bytes = workspace.changes.journal.capacity_bytes()
            + workspace.uses.capacity() * size_of::<Use>();
        let total_bytes = bytes + self.spare.last().map_or(0, |&(_, total)| total);
        let is_wanted = bytes <= SMALL_BYTES || total_bytes <= KEPT_BYTES;
        if self.spare.len() < KEPT_WORKSPACES && is_wanted && total_bytes <= spare_bytes(usize::MAX)
        {
            self.spare.push((workspace, total_bytes));
        }
    }
}

/// Neighbouring keys often come from one job, which needs naming only once.
#[inline]
pub(super) fn is_last(dependencies: &Dependencies, commit: &Arc<Commit>) -> bool {
    (dependencies.last()).is_some_and(|last| Arc::ptr_eq(last, commit))
}

impl Shard {
    /// A copy of the key's entry, and the undecided commit that has used the key last.
    #[inline]
    pub(super) fn read_for_coordinator(
        &mut self,
        key: Key<'_>,
    ) -> (Option<Entry>, Option<&Arc<Commit>>) {
        let Some(at) = self.versions.find(key) else {
            let row = self.versions.table(key).get(key);
            return (row.map(|row| row.entry().into_owned()), None);
        };
        let last_user = self.versions.expose(at);
        (
            self.versions[at].entry.clone(),
            self.write_sets.commit_of(last_user),
        )
    }

    #[inline]
    pub(super) fn open_write_set(&mut self) -> (WriteSetId, Box<Workspace>) {
        let mut workspace = self.settling.take();
        self.context.begin(&mut workspace.changes);
        self.survey_arrival
            .take_if(|arrival| arrival.is_sequenced());
        (workspace.changes.dependencies).extend(self.survey_arrival.clone());
        (self.write_sets.next_id(), workspace)
    }

    /// Votes for what has run under a write set, or aborts it, and keeps it until it is decided.
    #[inline]
    pub(super) fn vote(
        &mut self,
        id: WriteSetId,
        commit: Arc<Commit>,
        mut workspace: Box<Workspace>,
        owner: Owner,
    ) {
        let (context, Workspace { changes, uses, .. }) = (&*self.context, &mut *workspace);
        let (time, is_shared, has_failed) = match &owner {
            Owner::Job(job) => (job.plan.now, job.plan.is_split(), job.has_failed()),
            Owner::Participant(prepare) => {
                let is_held = prepare.is_held_by_pause && context.is_paused();
                (
                    prepare.now,
                    true,
                    is_held || prepare.epoch != context.shards.epoch(),
                )
            }
            Owner::Reaper | Owner::Evictor(_) => (UnixMs::MAX, false, false),
        };
        let needs_intents = is_shared || (uses.len() > 1 && matches!(owner, Owner::Job(_)));
        let (mut dependencies, mut previous) = (std::mem::take(&mut changes.dependencies), None);
        for used in uses.iter() {
            if needs_intents {
                self.versions.expose(used.version);
            }
            if let Some(earlier) = used
                .depends_on()
                .filter(|&new| previous.replace(new) != Some(new))
            {
                dependencies.extend(self.write_sets.commit_of(earlier).cloned());
            }
        }
        self.to_wake.add_all(match has_failed {
            true => context.sequencer.abort(&commit, None),
            false => context
                .sequencer
                .vote(&commit, changes.journal.effects(), &dependencies),
        });
        // Another participant's abort may have come first.
        if commit.outcome() != Outcome::Pending {
            self.to_wake.insert(self.id);
        }
        let state = Pending {
            owner,
            time,
            workspace,
        };
        self.write_sets.push(WriteSet {
            id,
            commit,
            dependencies,
            state,
        });
    }

    /// Acts on every outcome that is known.
    pub(super) fn settle(&mut self) {
        let mut decided = std::mem::take(&mut self.settling.decided);
        (self.to_wake).add_all(
            self.write_sets
                .take_decided(&self.context.sequencer, &mut decided),
        );
        if !decided.is_empty() {
            for (WriteSet { id, state, .. }, outcome) in decided.iter_mut().rev() {
                self.release_versions(*id, &mut state.workspace, *outcome == Outcome::Committed);
            }
            let lane = self.context.stats.lane(self.id);
            lane.versions_published.add(self.versions.publish());
            self.note_published();
            (decided.drain(..))
                .for_each(|(write_set, outcome)| self.finish(write_set.state, outcome));
            self.locks.retry(self.awaiting_commits.drain(..));
        }
        self.settling.decided = decided;
    }

    #[inline]
    fn release_versions(&mut self, id: WriteSetId, workspace: &mut Workspace, is_committed: bool) {
        let Workspace {
            changes,
            uses,
            replaced,
        } = workspace;
        if !is_committed {
            let mut store = LocalStore::new(&mut self.versions, id, uses, None);
            store.reopen();
            changes.journal.roll_back_all(&mut store);
        }
        for (at, before, may_be_last) in replaced.drain(..) {
            let unwanted = match before {
                _ if !is_committed => self.versions.uninstall(at, before),
                Before::Entry(entry) => entry,
                Before::Packed => None,
            };
            if let Some(entry) = unwanted.filter(|entry| may_be_last && entry.value.is_bulky()) {
                self.context.reclaimer.discard(Box::new(entry));
            }
        }
        (uses.drain(..)).for_each(|used| self.versions.release(used, id, is_committed));
    }

    #[inline]
    fn finish(
        &mut self,
        Pending {
            owner,
            mut workspace,
            ..
        }: Pending,
        outcome: Outcome,
    ) {
        let (lane, is_committed) = (
            self.context.stats.lane(self.id),
            outcome == Outcome::Committed,
        );
        let evicted = workspace.changes.tally.evicted_keys * usize::from(is_committed);
        self.context.end(&mut workspace.changes, lane, is_committed);
        match owner {
            Owner::Job(job) => self.context.respond(job, outcome),
            Owner::Participant(prepare) if matches!(prepare.participant.scope, Scope::Range(_)) => {
                self.decided_ranges.push_back(prepare)
            }
            Owner::Participant(prepare) => self.end_participation(*prepare),
            Owner::Evictor(answer_to) => _ = answer_to.send(evicted),
            Owner::Reaper if is_committed => {}
            Owner::Reaper => self.settling.reap_again_at = self.now + REAP_AGAIN_MS,
        }
        self.settling.keep(workspace);
    }

    pub(super) fn end_participation(
        &mut self,
        Prepare {
            participant,
            completion,
            ..
        }: Prepare,
    ) {
        drop(participant.locks.map(|owner| self.locks.close(owner)));
        // The connection reuses its batch if it has the only reference.
        drop(participant);
        (self.context).complete(completion, self.context.stats.lane(self.id));
    }
}
