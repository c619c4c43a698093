//! A shard's side of the keys that jobs elsewhere claim as they run.

use std::sync::Arc;

use super::settle::Owner;
use super::{Shard, Task};
use crate::engine::mvcc::intents::Intent;
use crate::engine::reach::Release;

impl Shard {
    /// Call after taking messages, and before looking at them.
    pub(super) fn line_up_claims(&mut self) {
        let claims = &self.engine.shards[self.id].inbox.claims;
        claims.take(&mut self.new_claims);
        for (job, key) in self.new_claims.drain(..) {
            let ticket = self
                .claimants
                .entry(job)
                .or_insert_with(|| self.lines.open(1));
            self.lines.claim(*ticket, key.key());
        }
    }

    pub(super) fn receive_release(&mut self, release: Box<Release>) {
        let job = Arc::as_ptr(&release.commit).addr();
        let ticket = self.claimants.remove(&job).expect("its claims came first");
        self.sort_grants();
        if self.lines.has_all(ticket) {
            self.release(ticket, *release);
        } else {
            // A read leaves no mark, and so may be ahead of a claim.
            self.lines.entrust(ticket, Task::Release(release));
        }
    }

    pub(super) fn release(&mut self, ticket: usize, release: Release) {
        if release.changes.is_empty() {
            let intents = &self.handle().versions.intents;
            (release.hashes.iter()).for_each(|&hash| intents.unmark(Some(hash), Intent::Hide));
        } else {
            let (id, mut workspace) = self.open_stake();
            for (key, entry) in release.changes {
                let (key, holds) = (key.key(), &mut workspace.holds);
                let at = self.drafts.check_out(key, self.drafts.find(key), id, holds);
                self.drafts[at].entry = entry;
                self.drafts[at].note_change(true);
            }
            self.close_stake(
                id,
                release.commit,
                workspace,
                Owner::Claimant(release.hashes),
            );
        }
        self.lines.close(ticket);
    }
}
