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

/// What a unit asks of its hash slot.
#[derive(Clone, Copy)]
pub struct SlotUse {
    pub slot: u16,
    pub flags: Flags,
    /// How many of its keys exist, and how many do not.
    pub present: usize,
    pub missing: usize,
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
    fn route(&self, _: SlotUse) -> Outcome {
        Ok(())
    }
}
