//! The protocol for work that needs more than one shard's thread. It has no thread of its own.
//!
//! 1. The connection marks every key for snapshot readers, then asks all their shards at once.
//! 2. Each shard lends its keys as their turn comes.
//! 3. The last to do so runs the job, or has a worker run it, and logs its effects as one record.
//! 4. The keys go back. Each shard publishes its own, and reveals them.
//!
//! From step 2 on, the job depends on no connection, so a client that vanishes holds nothing up.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::Engine;
use super::execute::{Changes, Executor};
use super::inbox::Message;
use super::job::{Job, Mode};
use super::loan::{
    Borrower, Gathered, Gathering, KeyIndex, LentKey, LentKeys, Request, Scope, Share,
};
use crate::command::{Access, Flags};
use crate::config::Fsync;
use crate::keyspace::{Partitions, Store};
use crate::telemetry::Lane;

impl Engine {
    /// Asks for the keys of `job`, to run it wherever the last of them is lent.
    pub(super) fn borrow_for(&self, job: Box<Job>) {
        if job
            .units()
            .any(|unit| unit.flags.contains(Flags::WHOLE_KEYSPACE))
        {
            let changes = job.keys().any(|key| key.access == Access::Exclusive)
                || job.units().any(|unit| unit.flags.contains(Flags::WRITE));
            let access = if changes {
                Access::Exclusive
            } else {
                Access::Shared
            };
            return self.borrow_everything(Borrower::Job(job), access);
        }
        let mut shards: Vec<usize> = job.keys().map(|key| key.shard).collect();
        let key_count = shards.len();
        shards.sort_unstable();
        shards.dedup();
        if shards.is_empty() {
            // A heavy command without keys only needs a worker.
            return self.borrow_everything(Borrower::Job(job), Access::Shared);
        }
        let mut shares: Vec<Share> = shards
            .iter()
            .map(|&shard| Share::new(shard, Scope::Keys, true))
            .collect();
        let mut index = KeyIndex::with_capacity(key_count);
        let missed = job.missed_keys().count();
        for (position, used) in job.keys().enumerate() {
            let key = job.batch.key(used);
            match index.find(key.hash, |&(share, at)| {
                shares[share].keys[at].key.key() == key
            }) {
                Some(&(share, at)) if used.access == Access::Exclusive => {
                    shares[share].keys[at].access = used.access
                }
                Some(_) => {}
                None => {
                    let share = shards.partition_point(|&shard| shard < used.shard);
                    let keys = &mut shares[share].keys;
                    keys.push(LentKey {
                        key: key.owned(),
                        access: used.access,
                        was_missed: position < missed,
                        entry: None,
                    });
                    let place = (share, keys.len() - 1);
                    index.insert_unique(key.hash, place, |&(share, at)| {
                        shares[share].keys[at].key.key().hash
                    });
                }
            }
        }
        for share in &shares {
            let versions = &self.shards[share.shard].versions;
            for lent in &share.keys {
                versions.mark(lent.key.key().hash, lent.access.into());
            }
        }
        self.request(Borrower::Job(job), index, shares);
    }

    fn borrow_everything(&self, borrower: Borrower, access: Access) {
        let is_hidden = matches!(borrower, Borrower::Job(_));
        if is_hidden {
            self.shards
                .iter()
                .for_each(|shard| shard.versions.hide_all());
        }
        let shares = (0..self.shards.len())
            .map(|shard| Share::new(shard, Scope::Everything(access), is_hidden));
        self.request(borrower, KeyIndex::new(), shares.collect());
    }

    fn request(&self, borrower: Borrower, index: KeyIndex, shares: Vec<Share>) {
        let gathering = Gathering::new(borrower, index, shares.len());
        let submitted = Instant::now();
        let request = |share: Share| {
            (
                share.shard,
                Message::Lend(Request {
                    gathering: gathering.clone(),
                    share,
                    now: 0,
                    submitted,
                }),
            )
        };
        self.deliver(shares.into_iter().map(request).collect(), || true);
    }

    /// Runs `task` on the whole keyspace at one instant: on versions if `Shared`, and otherwise
    /// on the keys themselves while all commands wait. It must change no key that may be published.
    pub fn with_keyspace<T: Send + 'static>(
        &self,
        access: Access,
        task: impl FnOnce(&mut Partitions) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (result_to, result) = oneshot::channel();
        self.borrow_everything(
            Borrower::Task(Box::new(|partitions| _ = result_to.send(task(partitions)))),
            access,
        );
        result
    }

    /// Takes over a whole loan. Returns it if it has run here, and now needs committing.
    pub(super) fn run_loan(self: &Arc<Self>, lane: &Lane, gathered: Gathered) -> Option<Loan> {
        let mut borrowed = Borrowed::new(gathered.index, gathered.shares);
        let job = match gathered.borrower {
            Borrower::Job(job) => job,
            Borrower::Task(task) => {
                let engine = self.clone();
                // A task may wait for the disk, and this thread has snapshot reads to serve.
                tokio::task::spawn_blocking(move || {
                    borrowed.whole.as_mut().map(task);
                    borrowed.give_back(&engine);
                });
                return None;
            }
        };
        let mut loan = Loan {
            job,
            borrowed,
            changes: Changes::new(self),
            started: Instant::now(),
        };
        if loan.job.mode != Mode::Heavy {
            loan.run(self, lane);
            return Some(loan);
        }
        let engine = self.clone();
        self.background.spawn(move || {
            let lane = engine.stats.background_lane();
            loan.run(&engine, lane);
            let logged = engine.log_blocking(loan.changes.journal.effects());
            loan.commit(&engine, lane, &logged);
        });
        None
    }

    /// Logs `effects` as one record, as durably as the settings ask.
    pub(super) fn log_blocking(&self, effects: &[u8]) -> Result<(), String> {
        match self.log.get().filter(|_| !effects.is_empty()) {
            None => Ok(()),
            Some(log) if self.config.load().appendfsync == Fsync::Always => {
                log.append_synced(effects.to_vec())
            }
            Some(log) => log.append(effects),
        }
    }
}

impl Share {
    fn new(shard: usize, scope: Scope, is_hidden: bool) -> Self {
        Self {
            shard,
            scope,
            keys: Vec::new(),
            partition: None,
            ticket: 0,
            is_hidden,
        }
    }
}

struct Borrowed {
    keys: LentKeys,
    /// The shares' partitions, if the loan is of everything.
    whole: Option<Partitions>,
}

impl Borrowed {
    fn new(index: KeyIndex, mut shares: Vec<Share>) -> Self {
        shares.sort_unstable_by_key(|share| share.shard);
        let whole = match shares[0].scope {
            Scope::Keys => None,
            Scope::Everything(access) => Some(Partitions {
                shards: shares
                    .iter_mut()
                    .filter_map(|share| share.partition.take())
                    .collect(),
                is_live: access == Access::Exclusive,
            }),
        };
        Self {
            keys: LentKeys::new(index, shares),
            whole,
        }
    }

    fn store(&mut self) -> &mut dyn Store {
        match &mut self.whole {
            Some(partitions) => partitions,
            None => &mut self.keys,
        }
    }

    fn give_back(self, engine: &Engine) {
        let mut partitions = self.whole.into_iter().flat_map(|whole| whole.shards);
        for mut share in self.keys.shares.into_iter().filter(Share::must_return) {
            share.partition = partitions.next();
            // A pinned version may be the last of a large value, which is then freed here.
            share.keys.retain(|key| key.access == Access::Exclusive);
            engine.shards[share.shard]
                .inbox
                .push(Message::Return(share));
        }
    }
}

/// A job that has run on borrowed keys.
pub(super) struct Loan {
    job: Box<Job>,
    borrowed: Borrowed,
    pub changes: Changes,
    started: Instant,
}

impl Loan {
    fn run(&mut self, engine: &Engine, lane: &Lane) {
        Executor::new(engine, lane, self.borrowed.store(), &mut self.changes).run(&mut self.job);
    }

    pub fn commit(mut self, engine: &Engine, lane: &Lane, logged: &Result<(), String>) {
        if let Err(reason) = logged {
            let jobs = std::slice::from_mut(&mut self.job);
            Executor::new(engine, lane, self.borrowed.store(), &mut self.changes)
                .redo_without_writes(jobs, reason);
        }
        let finished = self.job.units().take(self.job.outcome.finished);
        lane.coordinated_commands
            .add(finished.map(|unit| unit.commands.len() as u64).sum());
        lane.coordinator_wait
            .record(self.started - self.job.submitted);
        lane.coordinator_duration.record(self.started.elapsed());
        // The keys stay hidden and held until their shards have them, so no reply is too early.
        self.borrowed.give_back(engine);
        self.changes.finish(engine, lane);
        self.job.finish();
    }
}
