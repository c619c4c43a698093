//! How commands write deadlines, and when a new one replaces the old.

use crate::command::{Error, Outcome, Word};
use crate::keyspace::UnixMs;

/// How a command writes a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Time {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Time {
    /// For the option EX, PX, EXAT or PXAT, in lower case.
    pub fn named(word: &[u8]) -> Option<Self> {
        Some(match word {
            b"ex" => Self::Seconds,
            b"px" => Self::Milliseconds,
            b"exat" => Self::UnixSeconds,
            b"pxat" => Self::UnixMilliseconds,
            _ => return None,
        })
    }

    fn ms_per_unit(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) {
            1000
        } else {
            1
        }
    }

    fn origin(self, now: UnixMs) -> UnixMs {
        if matches!(self, Self::Seconds | Self::Milliseconds) {
            now
        } else {
            0
        }
    }

    /// The moment that `amount` stands for, which may be before 1970; `None` on overflow.
    pub fn deadline(self, amount: i64, now: UnixMs) -> Option<i64> {
        amount
            .checked_mul(self.ms_per_unit())?
            .checked_add(self.origin(now) as i64)
    }

    /// A deadline in this form, rounded to the nearest unit.
    pub fn nearest(self, deadline: UnixMs, now: UnixMs) -> i64 {
        let unit = self.ms_per_unit() as u64;
        ((deadline.saturating_sub(self.origin(now)) + unit / 2) / unit) as i64
    }

    /// A deadline in this form, rounded up.
    pub fn at_least(self, deadline: UnixMs, now: UnixMs) -> i64 {
        deadline
            .saturating_sub(self.origin(now))
            .div_ceil(self.ms_per_unit() as u64) as i64
    }
}

/// When a new deadline replaces the current one. No deadline counts as an endless one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Condition {
    if_none: bool,
    if_any: bool,
    if_later: bool,
    if_sooner: bool,
}

impl Condition {
    /// Adds NX, XX, GT or LT. Returns false for any other word.
    pub fn add(&mut self, arg: &[u8]) -> bool {
        match Word::new(arg).get() {
            b"nx" => self.if_none = true,
            b"xx" => self.if_any = true,
            b"gt" => self.if_later = true,
            b"lt" => self.if_sooner = true,
            _ => return false,
        }
        true
    }

    pub fn count(self) -> usize {
        [self.if_none, self.if_any, self.if_later, self.if_sooner]
            .into_iter()
            .map(usize::from)
            .sum()
    }

    pub fn check(self) -> Outcome {
        if self.if_none && (self.if_any || self.if_later || self.if_sooner) {
            return Err(Error::Invalid(
                "NX and XX, GT or LT options at the same time are not compatible",
            ));
        }
        if self.if_later && self.if_sooner {
            return Err(Error::Invalid(
                "GT and LT options at the same time are not compatible",
            ));
        }
        Ok(())
    }

    pub fn allows(self, current: Option<UnixMs>, new: i64) -> bool {
        match current.map(|current| current as i64) {
            None => !self.if_any && !self.if_later,
            Some(current) => {
                !self.if_none
                    && (!self.if_later || new > current)
                    && (!self.if_sooner || new < current)
            }
        }
    }
}
