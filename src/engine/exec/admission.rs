//! Asking again, as a unit runs, whether it may.
//!
//! A unit that has its keys sees every change of the rules that came before their last change. So
//! it never takes a key that has moved away for one that is missing.

use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use super::Context;
use crate::command::{Flags, Outcome};
use crate::engine::registry::{Occasion, SlotUse};
use crate::engine::txn::{Action, Batch, Command, Unit};
use crate::keyspace::{Key, slot_of};

impl Context {
    /// It counts the changes to users and to the owners of slots. Read it before those.
    #[inline]
    pub fn rules_version(&self) -> u64 {
        self.rules_version.load(SeqCst)
    }

    /// Call once the new rules are in place. No request takes effect by the old ones from then on,
    /// unless it is running already.
    pub fn announce_rules(&self) {
        self.rules_version.fetch_add(1, SeqCst);
        self.waiters.review_all();
    }

    #[inline]
    pub fn has_new_rules_for(&self, batch: &Batch) -> bool {
        batch.standing.rules_version != self.rules_version()
    }

    /// Call once the unit has its keys.
    #[inline]
    pub fn must_readmit(&self, batch: &Batch, unit: &Unit) -> bool {
        unit.flags.contains(Flags::IN_MOVING_SLOT) || self.has_new_rules_for(batch)
    }
}

impl Batch {
    pub fn authorize(
        &self,
        Command { spec, args, .. }: Command<'_>,
        occasion: Occasion,
    ) -> Outcome {
        self.caller
            .as_ref()
            .map_or(Ok(()), |caller| caller.authorize(spec, args, occasion))
    }

    /// A transaction's commands are authorized one by one, as they run.
    #[cold]
    pub fn readmit(&self, unit: &Unit, exists: impl Fn(Key<'_>) -> bool) -> Outcome {
        if matches!(unit.action, Action::Command) {
            self.authorize(self.commands.get(unit.commands.start), Occasion::Alone)?;
        }
        // Keys that are only watched, or that a script has found, come last.
        let keys = match unit.action {
            Action::Watch(_) => self.keys_of(unit),
            _ => &self.keys_of(unit)[..self.key_ranges(unit).map(|(_, keys)| keys.len()).sum()],
        };
        let (Some(caller), Some(first)) = (
            &self.caller,
            keys.first().filter(|_| self.standing.is_in_cluster),
        ) else {
            return Ok(());
        };
        let first = self.key(first);
        let others = || {
            keys.iter()
                .map(|used| self.key(used))
                .filter(|&key| key != first)
        };
        let present = others().chain([first]).filter(|&key| exists(key)).count();
        let missing = others().count() + 1 - present;
        let slots =
            SmallVec::<[u16; 16]>::from_iter(keys.iter().map(|used| slot_of(self.key(used).name)));
        // A MIGRATE does not answer for the commands beside it.
        let flags = if unit.commands.len() > 1 {
            unit.flags - Flags::MOVES_KEYS
        } else {
            unit.flags
        };
        caller.route(SlotUse {
            slots: &slots,
            flags,
            present,
            missing,
        })
    }
}
