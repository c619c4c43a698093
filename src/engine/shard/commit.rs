//! The end of a shard's turn: log, publish, reply.

use std::borrow::Cow;
use std::time::Instant;

use super::Shard;
use crate::config::Fsync;
use crate::engine::execute::Executor;
use crate::keyspace::{Lookup, OwnedKey};

impl Shard {
    /// Writes one record for this turn's jobs and loans.
    async fn log(&mut self) -> Result<(), String> {
        let Some(log) = self.engine.log.get() else {
            return Ok(());
        };
        let mut effects = Cow::Borrowed(self.changes.journal.effects());
        for loan in &self.loans {
            effects
                .to_mut()
                .extend_from_slice(loan.changes.journal.effects());
        }
        if effects.is_empty() {
            return Ok(());
        }
        if self.engine.config.load().appendfsync != Fsync::Always
            && let Some(result) = log.append_if_quick(&effects)
        {
            return result;
        }
        // This thread goes on serving sockets and snapshot reads while the shard waits.
        let (engine, effects, started) =
            (self.engine.clone(), effects.into_owned(), Instant::now());
        let result = tokio::task::spawn_blocking(move || engine.log_blocking(&effects)).await;
        self.waited += started.elapsed();
        result.unwrap_or_else(|error| Err(error.to_string()))
    }

    pub(super) async fn commit(&mut self) {
        let logged = self.log().await;
        let engine = &*self.engine;
        let lane = engine.stats.lane(self.id);
        if let Err(reason) = &logged {
            Executor::new(engine, lane, &mut self.partition, &mut self.changes)
                .redo_without_writes(&mut self.ran, reason);
        }
        self.publish();
        self.changes
            .finish(&self.engine, self.engine.stats.lane(self.id));
        self.ran.drain(..).for_each(|job| job.finish());
        for loan in self.loans.drain(..) {
            loan.commit(&self.engine, self.engine.stats.lane(self.id), &logged);
        }
    }

    fn publish(&mut self) {
        let versions = &self.engine.shards[self.id].versions;
        let current = |key: &OwnedKey| self.partition.get(key.key()).cloned();
        let (touched, mut published) = (self.changes.journal.touched(), 0);
        if !touched.is_empty() || !self.returned.is_empty() {
            published += versions.update(
                touched
                    .iter()
                    .chain(self.returned.iter().map(|(key, _)| key)),
                current,
            );
            self.count_keys();
        }
        for (key, was_missed) in self.returned.drain(..) {
            published += u64::from(was_missed && versions.offer(&key, || current(&key)));
            versions.reveal(key.key().hash);
        }
        for job in &self.ran {
            for key in job.missed_keys().map(|key| job.batch.key(key).owned()) {
                published += u64::from(versions.offer(&key, || current(&key)));
            }
            job.each_mark(|hash, mark| versions.unmark(hash, mark));
        }
        if published > 0 {
            self.engine
                .stats
                .lane(self.id)
                .versions_published
                .add(published);
        }
    }

    pub(super) fn count_keys(&self) {
        let most = self.partition.most_member_deadlines();
        self.handle().gauges.most_member_deadlines.set(most as u64);
        for ((keys, volatile_keys), db) in self.handle().gauges.keys.iter().zip(0..) {
            keys.set(self.partition.database(db).key_count() as u64);
            volatile_keys.set(self.partition.database(db).volatile_keys() as u64);
        }
    }
}
