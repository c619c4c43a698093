//! Runs a job that needs the keys of several shards at once, or a worker. It has no thread.
//!
//! 1. The connection sends a request to every participant at once.
//! 2. Each locks its keys in its turn, and answers with copies of their entries.
//! 3. The thread of the last to answer runs the job on those, or has a worker run it.
//! 4. It asks every participant at once to prepare. Each installs its changes, and votes.
//! 5. Once the log has the commit, each publishes its keys. The last to do so replies.
//!
//! From step 2 on, the job depends on no connection, so a client that vanishes holds nothing up.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::Mutex;

use super::engine::Engine;
use super::gathered_store::{GatheredStore, WholeKeyspace};
use crate::command::{Access, Flags};
use crate::engine::exec::{PIECE_BYTES, run_job};
use crate::engine::txn::{
    Abort, Changes, Completion, Executed, Gathered, Message, Mode, Participant, Prepare, Range,
    Scope, View,
};
use crate::keyspace::Partitions;
use crate::memory;

/// The participants' copies of their tables, if they have brought those.
fn take_keyspace(participants: &mut [Participant]) -> Option<Partitions> {
    let partitions = participants
        .iter_mut()
        .map(|participant| match &mut participant.scope {
            Scope::Range(Range::All(tables)) => tables.take(),
            Scope::Survey(View::Copy(tables, patches)) => {
                let mut tables = tables.take()?;
                (patches.drain(..)).for_each(|(key, entry)| _ = tables.put(key.key(), entry));
                Some(tables)
            }
            Scope::Keys(..)
            | Scope::Range(Range::Listed(..))
            | Scope::Survey(View::Listing(..)) => None,
        });
    partitions.collect::<Option<Vec<_>>>().map(Partitions::from)
}

impl Engine {
    /// Takes over a job that has all its participants' answers, on the thread of `shard`.
    pub(super) fn coordinate(self: &Arc<Self>, shard: usize, mut gathered: Gathered) {
        if gathered.job.plan.mode != Mode::Worker {
            return self.run_inline(shard, gathered);
        }
        // One that may block must join the waiters before anything can arrive for it.
        if !gathered.job.plan.units()[0].flags.contains(Flags::BLOCKS) {
            (gathered.participants.iter_mut()).for_each(|one| self.release_shared_locks(one));
        }
        let script = gathered.job.plan.terms.script.clone();
        script.inspect(|script| self.long_scripts.start(script));
        let holds_everything =
            matches!(gathered.participants[0].scope, Scope::Range(Range::All(_)));
        let (engine, is_script) = (self.clone(), gathered.job.plan.terms.script.is_some());
        let moves_keys = gathered.job.plan.units()[0]
            .flags
            .contains(Flags::MOVES_KEYS);
        let run = move || engine.run_on_worker(gathered);
        drop(match (holds_everything, is_script) {
            (true, _) => self.workers.spawn_at_once(run),
            (false, true) => self.workers.spawn_script(run),
            (false, false) if moves_keys => self.workers.spawn_courier(run),
            (false, false) => self.workers.spawn(run),
        });
    }

    /// A long job has all its locks by now, and intents on what it may write.
    fn release_shared_locks(&self, participant: &mut Participant) {
        let (Scope::Keys(_, keys), Some(owner)) = (&participant.scope, participant.locks) else {
            return;
        };
        let shared = keys
            .iter()
            .filter(|key| key.access == Access::Shared)
            .count();
        if shared > 0 {
            let kind = (shared < keys.len()).then_some(Access::Shared);
            participant.locks = kind.and(Some(owner));
            self.shards[participant.shard]
                .inbox
                .push(Message::Release(owner, kind));
        }
    }

    fn run_inline(&self, shard: usize, gathered: Gathered) {
        let (epoch, lane) = (gathered.epoch, self.stats.lane(shard));
        let (executed, mut participants) = self.execute(gathered);
        if self.decide_alone(&executed, &mut participants) {
            self.shards.release(participants);
            return self.finish_coordinated(executed, lane);
        }
        let prepare = self.enlist(
            &executed,
            executed.changes.journal.effects(),
            participants,
            epoch,
        );
        let completion = Arc::new(Completion::Job(Box::new(Mutex::new(executed))));
        prepare(&completion);
        self.complete(completion, lane);
    }

    fn run_on_worker(&self, gathered: Gathered) {
        let (epoch, script) = (gathered.epoch, gathered.job.plan.terms.script.clone());
        let (executed, mut participants) = self.execute(gathered);
        if self.decide_alone(&executed, &mut participants) {
            self.shards.release(participants);
        } else {
            self.commit_on_worker(&executed, participants, epoch);
        }
        script.inspect(|script| self.long_scripts.end(script));
        self.finish_coordinated(executed, self.stats.background_lane());
        memory::report();
    }

    fn execute(
        &self,
        Gathered {
            mut job,
            mut participants,
            surveys,
            epoch,
        }: Gathered,
    ) -> (Executed, Vec<Participant>) {
        let (mut changes, started) = (Changes::default(), Instant::now());
        self.begin(&mut changes);
        if job.plan.mode == Mode::Worker && !matches!(participants[0].scope, Scope::Keys(..)) {
            // With very many keys, these would take much memory. An abort only drops the copies.
            changes.journal.is_undoable = false;
            changes.journal.lists_keys = self.watches.key_count() + self.waiters.key_count() > 0
                || self.tracking.client_count() > 0;
        }
        if let Some(mut partitions) = take_keyspace(&mut participants) {
            let is_writable = matches!(participants[0].scope, Scope::Range(_));
            let mut store = WholeKeyspace {
                partitions: &mut partitions,
                is_writable,
                fresh_usage: self
                    .usage_clock_at(&self.config.load(), job.plan.now)
                    .fresh(),
            };
            run_job(self, &mut store, &mut job, &mut changes);
            for (participant, tables) in participants.iter_mut().zip(partitions.shards) {
                if let Scope::Range(Range::All(own)) = &mut participant.scope {
                    *own = Some(tables);
                }
            }
        } else {
            let mut store = GatheredStore::new(self, &mut participants, &job.plan, surveys);
            run_job(self, &mut store, &mut job, &mut changes);
            let undeclared = store.into_undeclared();
            participants.extend(undeclared);
        }
        if epoch != self.shards.epoch() && !matches!(job.response.abort, Some(Abort::Fails(_))) {
            job.response.abort = Some(Abort::Interrupted);
        }
        (
            Executed {
                job,
                changes,
                started,
            },
            participants,
        )
    }

    /// Decides the job if that takes no votes: it has failed, or has only read what is committed.
    fn decide_alone(
        &self,
        Executed { job, changes, .. }: &Executed,
        participants: &mut [Participant],
    ) -> bool {
        if job.has_failed() {
            self.sequencer.abort(&job.commit, None);
            return true;
        }
        let is_plain = |participant: &mut Participant| {
            participant.dependencies.is_empty()
                && (changes.journal.lists_keys
                    || !participant
                        .scope
                        .keys_mut()
                        .iter()
                        .any(|key| key.is_changed))
        };
        let is_decided = !changes.journal.has_changes()
            && changes.dependencies.is_empty()
            && participants.iter_mut().all(is_plain);
        if is_decided {
            self.sequencer.vote(&job.commit, &[], &[]);
        }
        is_decided
    }

    /// Casts the coordinator's vote. The result asks the participants for theirs.
    fn enlist<'e>(
        &'e self,
        Executed { job, changes, .. }: &Executed,
        effects: &[u8],
        mut participants: Vec<Participant>,
        epoch: u64,
    ) -> impl FnOnce(&Arc<Completion>) + use<'e> {
        participants.retain(|one| one.locks.is_some() || !one.dependencies.is_empty());
        assert!(!participants.is_empty(), "a shard must act on the outcome");
        (job.commit).enlist(
            participants.len(),
            participants.iter().map(|one| one.shard).collect(),
        );
        self.sequencer
            .vote(&job.commit, effects, &changes.dependencies);
        let (commit, now) = (job.commit.clone(), job.plan.now);
        let is_held_by_pause = !job.plan.batch.is_from_primary && changes.journal.has_changes();
        move |completion| {
            self.shards
                .deliver(participants.into_iter().map(|participant| {
                    let (shard, commit, completion) =
                        (participant.shard, commit.clone(), completion.clone());
                    let prepare = Prepare {
                        participant,
                        commit,
                        completion,
                        now,
                        epoch,
                        is_held_by_pause,
                    };
                    (shard, Message::Prepare(Box::new(prepare)))
                }))
        }
    }

    /// Returns once every participant has acted on the outcome.
    fn commit_on_worker(
        &self,
        executed: &Executed,
        mut participants: Vec<Participant>,
        epoch: u64,
    ) {
        let (commit, effects) = (&executed.job.commit, executed.changes.journal.effects());
        let is_listed = matches!(participants[0].scope, Scope::Range(Range::Listed(..)));
        let _no_quiescence =
            (is_listed || effects.len() > PIECE_BYTES).then(|| self.long_commit_lock.read());
        let pieces = match (effects.len() > PIECE_BYTES)
            .then(|| self.write_pieces(effects))
            .transpose()
        {
            Ok(pieces) => pieces,
            Err(refusal) => {
                self.sequencer.abort(commit, refusal);
                return self.shards.release(participants);
            }
        };
        (participants.iter_mut()).for_each(|participant| self.keep_only_changes(participant));
        let effects = pieces.as_ref().map_or(effects, |(_, end)| end);
        let (waits, done) = mpsc::channel();
        self.enlist(executed, effects, participants, epoch)(&Arc::new(Completion::Worker {
            _waits: waits,
        }));
        let _ = done.recv();
        if let Some((id, _)) = pieces.filter(|_| commit.is_aborted()) {
            self.feed.abandon(id);
        }
    }

    /// Frees what the shard will not need, which may be the last of a large value.
    fn keep_only_changes(&self, Participant { shard, scope, .. }: &mut Participant) {
        if let Scope::Range(Range::Listed(index, keys)) = scope {
            keys.retain(|key| key.is_changed);
            let intents = &self.shards[*shard].versions.intents;
            (keys.iter()).for_each(|key| intents.add(Some(index.key(key.at).hash)));
        }
        for key in scope.keys_mut() {
            key.is_replaced = true;
            if !key.is_changed {
                key.entry.take();
            }
        }
    }
}
