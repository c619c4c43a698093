//! Jobs that no client has asked for.

use std::sync::Arc;

use super::job::{Job, Mode};
use super::{Batch, Engine};
use crate::keyspace::OwnedKey;

impl Engine {
    /// Has keys reaped and their waiters served, in their turn.
    pub(super) fn visit(&self, keys: &[OwnedKey], mode: Mode) {
        let batch = Batch::visit(self.shards.len(), keys);
        let (job, _) = Job::new(&batch, 0..1, mode);
        match batch.units[0].home.filter(|_| mode == Mode::Shared) {
            Some(shard) => self.shards[shard].submit(job),
            None => self.borrow_for(job),
        }
    }

    /// Serves clients that wait for members to come due, for ever.
    pub async fn ring_alarms(self: Arc<Self>) {
        loop {
            self.visit(&[self.waiters.next_alarm().await], Mode::Shared);
        }
    }
}
