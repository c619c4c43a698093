//! A shard's stakes in jobs whose outcome is not yet known, and their end: undo or publish, and reply.

use std::sync::Arc;

use super::Shard;
use super::local_store::LocalStore;
use crate::engine::commit::{Commit, Outcome};
use crate::engine::dispatch::coordinator::Ending;
use crate::engine::exec::Changes;
use crate::engine::mvcc::intents::Intent;
use crate::engine::mvcc::uncommitted::{Hold, WriteSetId};
use crate::engine::txn::Job;
use crate::keyspace::{Entry, UnixMs, now_ms};

const KEPT_WORKSPACES: usize = 64;
const REAP_AGAIN_MS: UnixMs = 100;

pub enum Owner {
    /// A job that has run here.
    Job(Box<Job>),
    /// A loan whose keys are back, with their hashes.
    Loan(Ending, Vec<u64>),
    /// A job that has been kept, with the hashes of the keys that it had claimed.
    Claimant(Vec<u64>),
    Reaper,
}

/// What a stake needs on the heap, which the next one uses again.
#[derive(Default)]
pub struct Workspace {
    pub changes: Changes,
    pub holds: Vec<Hold>,
    /// Uncommitted as they were before a loan's copy replaced them.
    pub replaced: Vec<(usize, Option<Entry>)>,
}

pub struct WriteSet {
    id: WriteSetId,
    commit: Arc<Commit>,
    workspace: Box<Workspace>,
    owner: Owner,
}

#[derive(Default)]
pub struct WriteSets {
    /// In the order that they ran.
    pending: Vec<WriteSet>,
    settled: Vec<(WriteSet, Outcome)>,
    #[expect(clippy::vec_box, reason = "they go into stakes in their boxes")]
    spare: Vec<Box<Workspace>>,
    latest: WriteSetId,
    /// After a slice of reaping is taken back, as on a full disk, the next waits until this.
    pub reap_again_at: UnixMs,
}

impl WriteSets {
    pub fn count(&self) -> usize {
        self.pending.len()
    }

    pub fn reaper_count(&self) -> usize {
        self.pending
            .iter()
            .filter(|stake| matches!(stake.owner, Owner::Reaper))
            .count()
    }

    /// The commit of a stake that has not settled.
    #[inline]
    pub fn commit_of(&self, id: WriteSetId) -> Option<&Arc<Commit>> {
        let at = self
            .pending
            .binary_search_by_key(&id, |stake| stake.id)
            .ok()?;
        Some(&self.pending[at].commit)
    }

    pub fn commits(&self) -> impl Iterator<Item = &Arc<Commit>> {
        self.pending.iter().map(|stake| &stake.commit)
    }
}

impl Shard {
    #[inline]
    pub(super) fn open_stake(&mut self) -> (WriteSetId, Box<Workspace>) {
        let mut workspace = self.stakes.spare.pop().unwrap_or_default();
        workspace.changes.begin(&self.engine);
        self.stakes.latest += 1;
        (self.stakes.latest, workspace)
    }

    /// Hands in what has run under a stake, and keeps that until its outcome is known.
    #[inline]
    pub(super) fn close_stake(
        &mut self,
        id: WriteSetId,
        commit: Arc<Commit>,
        mut workspace: Box<Workspace>,
        owner: Owner,
    ) {
        let Workspace { changes, holds, .. } = &mut *workspace;
        let mut previous = None;
        for earlier in holds.iter().filter_map(|hold| hold.follows()) {
            if previous.replace(earlier) != Some(earlier) {
                changes
                    .follows
                    .extend(self.stakes.commit_of(earlier).cloned());
            }
        }
        let news = match &owner {
            Owner::Job(job) => changes.hand_in(&self.engine, &commit, job.has_failed()),
            Owner::Reaper => changes.hand_in(&self.engine, &commit, false),
            Owner::Loan(..) | Owner::Claimant(_) => Default::default(),
        };
        self.news.add_all(news);
        // The news may have come before the stake.
        if commit.outcome() != Outcome::Pending {
            self.news.insert(self.id);
        }
        self.stakes.pending.push(WriteSet {
            id,
            commit,
            workspace,
            owner,
        });
    }

    /// Moves the stakes whose outcome is known from `pending` to `settled`, in their order.
    fn sort_out(&mut self) {
        let WriteSets {
            pending, settled, ..
        } = &mut self.stakes;
        // From the last back: once a stake is seen to be kept, so are all that it follows.
        let mut outcomes: smallvec::SmallVec<[Outcome; 32]> = pending
            .iter()
            .rev()
            .map(|stake| stake.commit.outcome())
            .collect();
        outcomes.reverse();
        if outcomes
            .iter()
            .any(|outcome| matches!(outcome, Outcome::Aborted(_)))
        {
            // From the first on: nothing is undone while a stake that follows it stands.
            for (stake, outcome) in pending.iter().zip(&mut outcomes) {
                if stake
                    .workspace
                    .changes
                    .follows
                    .iter()
                    .any(|earlier| earlier.is_aborted())
                {
                    self.news
                        .add_all(self.engine.sequencer.abort(&stake.commit, None));
                    *outcome = stake.commit.outcome();
                }
            }
        }
        let mut flags = outcomes.iter();
        let known = pending.extract_if(.., |_| flags.next() != Some(&Outcome::Pending));
        settled.extend(
            known.zip(
                outcomes
                    .iter()
                    .filter(|&outcome| *outcome != Outcome::Pending)
                    .cloned(),
            ),
        );
    }

    pub(super) fn settle(&mut self) {
        self.sort_out();
        for (WriteSet { id, workspace, .. }, outcome) in self.stakes.settled.iter_mut().rev() {
            let Workspace {
                changes,
                holds,
                replaced,
            } = &mut **workspace;
            if *outcome != Outcome::Committed {
                let mut desk = LocalStore::new(&mut self.drafts, *id, holds);
                desk.reopen();
                changes.journal.roll_back_all(&mut desk);
                replaced
                    .drain(..)
                    .for_each(|(draft, entry)| self.drafts[draft].entry = entry);
            }
            replaced.clear();
            holds.drain(..).for_each(|hold| {
                self.drafts
                    .release(hold, *id, *outcome == Outcome::Committed)
            });
        }
        if self.stakes.settled.is_empty() {
            return;
        }
        let (engine, lane) = (&*self.engine, self.engine.stats.lane(self.id));
        lane.versions_published.add(self.drafts.publish());
        self.count_keys();
        let intents = &engine.shards[self.id].versions.intents;
        for (
            WriteSet {
                mut workspace,
                owner,
                ..
            },
            outcome,
        ) in self.stakes.settled.drain(..)
        {
            match &owner {
                Owner::Job(job) => job
                    .plan
                    .each_mark(|hash, mark| intents.unmark(Some(hash), mark)),
                Owner::Loan(_, hashes) | Owner::Claimant(hashes) => hashes
                    .iter()
                    .for_each(|&hash| intents.unmark(Some(hash), Intent::Hide)),
                Owner::Reaper if outcome == Outcome::Committed => {}
                Owner::Reaper => self.stakes.reap_again_at = now_ms() + REAP_AGAIN_MS,
            }
            workspace
                .changes
                .end(engine, lane, outcome == Outcome::Committed);
            match owner {
                Owner::Job(job) => job.finish(outcome),
                Owner::Loan(ending, _) => ending.end(engine, lane),
                Owner::Claimant(_) | Owner::Reaper => {}
            }
            if self.stakes.spare.len() < KEPT_WORKSPACES {
                self.stakes.spare.push(workspace);
            }
        }
        self.lendable.append(&mut self.unsettled);
    }

    pub(super) fn count_keys(&self) {
        for ((keys, volatile_keys), table) in
            self.handle().gauges.keys.iter().zip(&self.drafts.tables)
        {
            keys.set(table.key_count() as u64);
            volatile_keys.set(table.volatile_keys() as u64);
        }
    }
}
