//! A shard's side of a lock on an undeclared key, which a running job gets at once or not at all.

use std::sync::Arc;

use super::try_lock::is_free_to_lock;
use super::{Holder, Shard, Task};
use crate::command::Access;
use crate::engine::commit::Commit;
use crate::engine::locks::OwnerId;
use crate::engine::mvcc::IntentGuard;
use crate::engine::txn::{LongScript, Message, Scope};
use crate::keyspace::{Entry, Key, UnixMs};

/// The job that asks.
pub struct LockAttempt<'a> {
    /// Its owner in this shard's lock table, once it has an undeclared key here.
    pub owner: &'a mut Option<OwnerId>,
    pub now: UnixMs,
    pub surveys: u64,
    pub is_long: bool,
    pub script: Option<&'a Arc<LongScript>>,
    pub depends_on: &'a dyn Fn(&Arc<Commit>) -> bool,
}

/// Whether the message brings a job that needs the key.
fn wants(message: &Message, key: Key<'_>) -> bool {
    match message {
        Message::Run(job) => job.plan.keys().any(|used| used.hash == key.hash),
        Message::Request(request) => match &request.participant.scope {
            Scope::Keys(index, _) => index.find(key).is_some(),
            Scope::Range(range) => range.covers(key),
            Scope::Survey(_) => true,
        },
        _ => false,
    }
}

impl Shard {
    /// Returns the key's entry, and the undecided commit that this comes from.
    pub fn try_lock(
        &mut self,
        key: Key<'_>,
        job: LockAttempt<'_>,
    ) -> Option<(Option<Entry>, Option<Arc<Commit>>)> {
        // Each message has woken the shard, which does whatever follows from it.
        self.receive();
        // A survey behind the job waits for it, and may have read this key already.
        if self.context.shards.surveys() != job.surveys
            || self.quiescence.is_stopped()
            || self.backlog.iter().any(|message| wants(message, key))
            || !is_free_to_lock(
                &self.locks,
                &self.versions,
                &self.write_sets,
                key,
                job.depends_on,
            )
        {
            return None;
        }
        let owner = *job.owner.get_or_insert_with(|| {
            let holder = Holder {
                script: job.script.cloned(),
                intents: job
                    .is_long
                    .then(|| IntentGuard::new(&self.versions.published, [])),
            };
            let owner = self.locks.open(job.now, job.is_long, 1);
            self.locks.wait(owner, Task::Holder(holder));
            self.context.shards[self.id].inbox.lower_watermark(job.now);
            owner
        });
        self.locks.request(owner, key, Access::Exclusive);
        if let Task::Holder(Holder {
            intents: Some(intents),
            ..
        }) = self.locks.task(owner)
        {
            intents.add(Some(key.hash));
        }
        let (entry, earlier) = self.read_for_coordinator(key);
        Some((entry, earlier.cloned()))
    }
}
