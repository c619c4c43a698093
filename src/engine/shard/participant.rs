//! A shard's part in a job that the coordinator runs: it locks the keys and answers with copies of
//! their entries, and later installs the changed ones and votes.

use super::expiry::REAP_RETRY_MS;
use super::settle::{Owner, is_last};
use super::{Holder, Shard, Task};
use crate::collections::Loads;
use crate::command::{Access, Prefetcher};
use crate::engine::locks::OwnerId;
use crate::engine::mvcc::{EXPECTED_ROWS, IntentGuard};
use crate::engine::txn::{JobKey, KeyIndex, MAX_INLINE_KEYS, Participant, Prepare, Request, Scope};
use crate::keyspace::{Key, UnixMs};

impl Shard {
    /// Returns the steps taken.
    pub(super) fn admit_request(&mut self, mut request: Box<Request>) -> usize {
        let Request {
            gathering,
            participant,
            now,
        } = &mut *request;
        let owner = match &mut participant.scope {
            Scope::Keys(index, keys) => {
                let owner = self.locks.open(*now, gathering.is_long, keys.len());
                let mut timers = self
                    .versions
                    .tables_in_use()
                    .iter()
                    .filter_map(|table| table.earliest_timer());
                let reaps =
                    !gathering.terms.needs_committed && timers.any(|at| at <= *now + REAP_RETRY_MS);
                let reaps_at = reaps.then_some(*now);
                (keys.chunks_mut(EXPECTED_ROWS))
                    .for_each(|keys| self.lock_keys(owner, index, keys, reaps_at));
                owner
            }
            Scope::Range(range) => self.lock_range(range, *now),
            Scope::Survey(_) => return self.begin_survey(request),
        };
        self.enqueue(owner, Task::Request(request))
    }

    /// Requests the locks, while the keys' rows and small values are on their way into the cache.
    fn lock_keys(
        &mut self,
        owner: OwnerId,
        index: &KeyIndex,
        keys: &mut [JobKey],
        reaps_at: Option<UnixMs>,
    ) {
        let rows = (self.versions).expect_rows(keys.iter().map(|own| index.key(own.at)));
        for own in keys {
            let key = index.key(own.at);
            // With a shared lock, each job would have to reap a copy of its own.
            let is_stale = |now| {
                self.versions
                    .peek(key)
                    .is_some_and(|entry| entry.is_stale(now))
            };
            if own.access == Access::Shared && reaps_at.is_some_and(is_stale) {
                own.access = Access::Exclusive;
            }
            if own.access == Access::Exclusive {
                self.versions.published.intents.prefetch(key.hash);
            }
            self.locks.request(owner, key, own.access);
        }
        let mut loads = Loads::default();
        rows.iter().for_each(|row| row.expect_rest(&mut loads));
        loads.start();
        let small = rows
            .iter()
            .filter(|row| !row.is_packed() && !row.is_large());
        small.for_each(|row| Prefetcher::expect_any(&row.entry().value));
    }

    /// For a request that has all its locks. Returns the steps taken.
    pub(super) fn answer_request(&mut self, owner: OwnerId) -> usize {
        let task = self.locks.task(owner);
        let Task::Request(mut request) = std::mem::replace(task, Task::Holder(Holder::default()))
        else {
            unreachable!("it is a request");
        };
        let Request {
            gathering,
            participant,
            ..
        } = &mut *request;
        if gathering.terms.needs_committed && self.has_uncommitted(&participant.scope) {
            *self.locks.task(owner) = Task::Request(request);
            self.awaiting_commits.push(owner);
            return 1;
        }
        let Participant {
            scope,
            dependencies,
            ..
        } = participant;
        let steps = 1 + scope.keys_mut().len().min(MAX_INLINE_KEYS);
        let intents = match scope {
            Scope::Keys(index, keys) => {
                for own in keys.iter_mut() {
                    let key = index.key(own.at);
                    if own.was_missed {
                        self.versions.want(key);
                    }
                    let (entry, earlier) = self.read_for_coordinator(key);
                    own.entry = entry.into();
                    dependencies.extend(earlier.filter(|new| !is_last(dependencies, new)).cloned());
                }
                // A long job lets its shared locks go early, and so takes effect before it commits.
                let written = keys.iter().filter(|own| own.access == Access::Exclusive);
                let written = written.map(|own| Some(index.key(own.at).hash));
                (gathering.is_long).then(|| IntentGuard::new(&self.versions.published, written))
            }
            Scope::Range(range) => self.read_range(range),
            Scope::Survey(_) => unreachable!("a survey locks its keys one by one"),
        };
        participant.locks = Some(owner);
        let script = gathering.terms.script.clone();
        *self.locks.task(owner) = Task::Holder(Holder { script, intents });
        self.answer(*request);
        steps
    }

    fn has_uncommitted(&self, scope: &Scope) -> bool {
        let has_version = |key: Key<'_>| self.versions.find(key).is_some();
        match scope {
            Scope::Keys(index, keys) => keys.iter().any(|own| has_version(index.key(own.at))),
            Scope::Range(range) => {
                (self.versions.iter()).any(|version| range.covers(version.key.key()))
            }
            Scope::Survey(_) => false,
        }
    }

    /// Hands the participant to its job.
    pub(super) fn answer(
        &mut self,
        Request {
            gathering,
            participant,
            now,
        }: Request,
    ) {
        let lane = self.context.stats.lane(self.id);
        lane.queue_wait.record(gathering.submitted.elapsed());
        match gathering.answer(participant, now) {
            Ok(gathered) => self.gathered.extend(gathered),
            Err(cancelled) => drop(cancelled.locks.map(|owner| self.locks.close(owner))),
        }
    }

    /// Installs the job's changes as uncommitted versions, and votes.
    pub(super) fn prepare(&mut self, mut prepare: Box<Prepare>) {
        let (id, mut workspace) = self.open_write_set();
        let Participant {
            scope,
            dependencies,
            ..
        } = &mut prepare.participant;
        workspace.changes.dependencies.append(dependencies);
        if let Scope::Keys(index, keys) = scope {
            // Even one that is unchanged: later jobs on it must come after this one.
            for own in keys
                .iter_mut()
                .filter(|own| own.access == Access::Exclusive)
            {
                let (key, versions) = (index.key(own.at), &mut self.versions);
                let uses = &mut workspace.uses;
                if own.is_changed {
                    let (at, before) = versions.install(key, own.entry.take().flatten(), id, uses);
                    versions[at].note_change(own.is_replaced);
                    versions[at].usage = own.usage.unwrap_or(versions[at].usage);
                    workspace.replaced.push((at, before, own.is_replaced));
                } else {
                    versions.check_out(key, versions.find(key), id, uses);
                }
            }
        }
        let (commit, owner) = (prepare.commit.clone(), prepare.participant.locks);
        let is_range = matches!(prepare.participant.scope, Scope::Range(_));
        self.vote(id, commit, workspace, Owner::Participant(prepare));
        // A shared lock leaves no version to order later jobs by, so it stays until the outcome.
        if let Some(owner) = owner.filter(|_| !is_range) {
            *self.locks.task(owner) = Task::Holder(Holder::default());
            self.locks.release(owner, Access::Exclusive);
        }
    }
}
