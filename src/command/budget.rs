//! The allowance of work on a thread that also serves other clients.

use super::{Error, Outcome};

/// Units of work for each member, where a unit is roughly the time to reply with one.
pub mod cost {
    pub const READ: usize = 1;
    pub const COMBINE: usize = 3;
    pub const PICK: usize = 4;
    pub const CHANGE: usize = 8;
    /// An expired member leaves both its set and the set's deadlines.
    pub const REAP: usize = 2 * CHANGE;
    /// Copying this many bytes is a unit too.
    pub const BYTES_PER_UNIT: usize = 256;
}

/// How much work may still be done before the thread owes its other clients a turn.
#[derive(Clone, Copy)]
pub struct Budget(usize);

impl Budget {
    /// About half a millisecond.
    pub const SHARED_THREAD: Self = Self(10_000);
    pub const UNLIMITED: Self = Self(usize::MAX);

    /// A primary's transaction holds the commands of many clients.
    #[inline]
    pub fn for_primary(self) -> Self {
        Self(self.0.saturating_mul(4))
    }

    /// Whether this much work could still be spent.
    #[inline]
    pub fn covers(self, work: usize) -> bool {
        work <= self.0
    }

    /// Counts work that has been done already.
    #[inline]
    pub fn charge(&mut self, work: usize) {
        if self.spend(work).is_err() {
            self.0 = 0;
        }
    }

    #[inline]
    pub fn spend(&mut self, work: usize) -> Outcome {
        if self.0 != usize::MAX {
            self.0 = self.0.checked_sub(work).ok_or(Error::Heavy)?;
        }
        Ok(())
    }
}
