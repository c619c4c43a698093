//! Deadlines of keys, and the notions of time that members' deadlines share.

use super::call::{Word, int};
use super::{Call, Error, Outcome};
use crate::keyspace::{Entry, Reader, UnixMs, View};

/// How a command writes a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Time {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Time {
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
    pub(super) fn deadline(self, amount: i64, now: UnixMs) -> Option<i64> {
        amount
            .checked_mul(self.ms_per_unit())?
            .checked_add(self.origin(now) as i64)
    }

    /// A deadline in this form, rounded to the nearest unit.
    fn nearest(self, deadline: UnixMs, now: UnixMs) -> i64 {
        let unit = self.ms_per_unit() as u64;
        ((deadline.saturating_sub(self.origin(now)) + unit / 2) / unit) as i64
    }

    /// A deadline in this form, rounded up.
    pub(super) fn at_least(self, deadline: UnixMs, now: UnixMs) -> i64 {
        deadline
            .saturating_sub(self.origin(now))
            .div_ceil(self.ms_per_unit() as u64) as i64
    }
}

/// When a new deadline replaces the current one. No deadline counts as an endless one.
#[derive(Clone, Copy, Default)]
pub(super) struct Condition {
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

pub fn expire(view: &mut View<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    let mut condition = Condition::default();
    if let Some(unknown) = call.args.tail(3).iter().find(|arg| !condition.add(arg)) {
        return Err(Error::quoting("Unsupported option ", unknown, ""));
    }
    if condition.if_none && (condition.if_any || condition.if_later || condition.if_sooner) {
        return Err(Error::Invalid(
            "NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if condition.if_later && condition.if_sooner {
        return Err(Error::Invalid(
            "GT and LT options at the same time are not compatible",
        ));
    }
    let deadline = time
        .deadline(int(call.args.at(2))?, view.now)
        .ok_or(Error::ExpireTime(call.name))?;
    let applies = view
        .reader()
        .entry(call.key())
        .is_some_and(|entry| condition.allows(entry.expires_at(), deadline));
    if applies && deadline <= view.now as i64 {
        view.remove(call.key());
    } else if applies {
        view.set_expiry(call.key(), Some(deadline as UnixMs));
    }
    call.reply.flag(applies);
    Ok(())
}

pub fn ttl(reader: Reader<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    call.reply
        .int(match reader.entry(call.key()).map(Entry::expires_at) {
            None => -2,
            Some(None) => -1,
            Some(Some(deadline)) => time.nearest(deadline, reader.now),
        });
    Ok(())
}

pub fn persist(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let expires = view
        .reader()
        .entry(call.key())
        .and_then(Entry::expires_at)
        .is_some();
    if expires {
        view.set_expiry(call.key(), None);
    }
    call.reply.flag(expires);
    Ok(())
}
