//! Jobs that no client has asked for.

use std::sync::Arc;

use crate::engine::Engine;
use crate::engine::dispatch::coordinator::Terms;
use crate::engine::txn::{Batch, Mode, Plan};
use crate::keyspace::OwnedKey;

impl Engine {
    /// Has keys reaped and their waiters served, in their turn.
    pub(in crate::engine) fn visit(&self, keys: &[OwnedKey], mode: Mode) {
        let plan = Plan::new(
            &Batch::visit(self.shards.len(), keys.iter().map(OwnedKey::key)),
            0..1,
            mode,
        );
        if self.long_runs.count() > 0
            && let Some(run) = self.long_runs.in_the_way(&plan.batch, &plan.units()[0])
        {
            // It holds its other keys while it waits, so requests for them must be able to give up.
            plan.keys().for_each(|used| run.add_key(used.hash));
        }
        let home = plan.batch.keys[0].shard();
        if mode == Mode::Shared && plan.keys().all(|used| used.shard() == home) {
            drop(self.submit(home, plan));
        } else {
            drop(self.borrow_keys(plan, &Terms::default()));
        }
    }

    /// Serves clients that wait for members to come due, for ever.
    pub async fn ring_alarms(self: Arc<Self>) {
        loop {
            let key = self.waiters.next_alarm().await;
            while self.is_paused() {
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
            self.visit(&[key], Mode::Shared);
        }
    }
}
