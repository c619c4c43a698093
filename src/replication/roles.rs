//! Changing between primary and replica.

use std::sync::Arc;

use super::{LinkState, LinkStatus, Replication, random_id};
use crate::config::{Address, Config};
use crate::engine::Role;

pub(super) fn replica_role(config: &Config) -> Role {
    if config.replica_read_only {
        Role::Replica
    } else {
        Role::WritableReplica
    }
}

impl Replication {
    /// Follows `primary`, or with `None` nobody. `record` is called as that is settled.
    /// Returns false if nothing had to change.
    pub async fn set_primary(
        self: &Arc<Self>,
        primary: Option<Address>,
        record: impl FnOnce(),
    ) -> bool {
        let mut turn = self.turn.lock().await;
        record();
        let link = self.link();
        let has_stopped = (link.as_ref()).is_some_and(|link| link.state == LinkState::Stopped);
        let has_missed_writes = (link.as_ref()).is_some_and(|link| link.has_missed_writes);
        if link.map(|link| link.primary) == primary && !has_stopped {
            return false;
        }
        // Without the turn, the link is in the middle of nothing that changes the data.
        if let Some(task) = turn.take() {
            task.abort();
            let _ = task.await;
        }
        match primary {
            Some(primary) => {
                tracing::info!("Becoming a replica of {primary}");
                *self.link.lock() = Some(LinkStatus::new(primary.clone(), has_missed_writes));
                self.change_role(replica_role(&self.engine.config.load()))
                    .await;
                // The backlog must have the last of our own writes before the link goes on from it.
                let _ = self.after_feed(|_| ()).await;
                *turn = Some(self.thread.spawn(self.clone().follow(primary)));
            }
            None => self.promote().await,
        }
        self.note_replicas();
        true
    }

    async fn promote(self: &Arc<Self>) {
        let role = {
            let mut backlog = self.backlog.lock();
            if backlog.is_kept {
                backlog.branch(random_id());
                backlog.is_ours = true;
                Role::Primary
            } else {
                Role::Alone
            }
        };
        self.change_role(role).await;
        *self.link.lock() = None;
        tracing::info!("This server is now a primary");
    }

    /// Call with the turn.
    pub(super) async fn change_role(&self, role: Role) {
        let engine = self.engine.clone();
        if engine.role() != role {
            self.engine
                .at_quiescent_point(move |_| engine.assume_role(role))
                .await;
        }
    }

    /// Takes up what CONFIG SET has changed.
    pub async fn apply_settings(&self) {
        self.note_replicas();
        let wanted = || replica_role(&self.engine.config.load());
        if self.engine.role().is_replica() && self.engine.role() != wanted() {
            let _turn = self.turn.lock().await;
            if self.engine.role().is_replica() {
                self.change_role(wanted()).await;
            }
        }
    }
}
