//! The connection that a request came from.
//!
//! A request is admitted as it is parsed. It is asked about again as it runs if it is a script's, if
//! its slot is moving, or if the rules have changed in between.

use crate::command::{Flags, Outcome, Spec};
use crate::resp::Args;

/// Where a command stands as its user's rights are checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Alone,
    Transaction,
    Script,
    /// It is only asked about, so a refusal is not recorded.
    Inquiry,
}

/// What a unit asks of its hash slots.
#[derive(Clone, Copy)]
pub struct SlotUse<'a> {
    /// They may repeat.
    pub slots: &'a [u16],
    pub flags: Flags,
    /// How many of its keys exist, and how many do not. With neither, it is about channels.
    pub present: usize,
    pub missing: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whereabouts {
    Here,
    Moving,
    Elsewhere,
}

pub trait Caller: Send + Sync {
    fn id(&self) -> u64;

    fn has_hung_up(&self) -> bool;

    fn address_and_name(&self) -> (String, String);

    /// Whether its user may run this now.
    fn authorize(&self, _: &Spec, _: Args<'_>, _: Occasion) -> Outcome {
        Ok(())
    }

    /// Whether this server may answer for the slot now.
    fn route(&self, _: SlotUse<'_>) -> Outcome {
        Ok(())
    }

    /// In a cluster, what a script may do with a slot.
    fn whereabouts(&self, _slot: u16) -> Whereabouts {
        Whereabouts::Here
    }

    /// Whether a cluster takes this command at all.
    fn admit_in_cluster(&self, _: &Spec, _: Args<'_>) -> Outcome {
        Ok(())
    }
}
