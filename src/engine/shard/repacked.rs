//! A shard's side of a repack: taking rows that equal its own, but lie elsewhere in memory.

use super::Shard;
use crate::engine::repack::Repacked;
use crate::keyspace::Key;

impl Shard {
    pub(super) fn take_repacked(&mut self, mut repacked: Repacked) {
        for (original, row) in repacked.rows.drain(..) {
            let key = Key::new(repacked.db, row.borrow().name()).owned();
            let key = key.key();
            let is_free = self.is_admitting() && !self.is_taken(key);
            let is_unchanged = self.drafts.find(key).is_none()
                && (self.drafts.table(key).get(key))
                    .is_some_and(|own| own.address().addr() == original);
            if is_free && is_unchanged {
                self.drafts.table_mut(key).put(key, Some(row), true);
            }
        }
    }
}
