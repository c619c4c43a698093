//! What a blocked client waits for, whatever the type of its keys.

use std::time::Duration;

use super::Error;
use crate::collections::Score;
use crate::command::parse::int;
use crate::keyspace::{UnixMs, Value, View, now_ms};
use crate::resp::{Args, Reply, parse_float, parse_int};

/// Which members of a sorted set a pop may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Any,
    /// Those whose score, as Unix time in seconds, has come.
    DueInSeconds,
    DueInMilliseconds,
}

impl Readiness {
    fn ms_per_unit(self) -> f64 {
        if self == Self::DueInSeconds {
            1000.0
        } else {
            1.0
        }
    }

    /// The highest score that may be taken at `now`.
    pub fn highest_score(self, now: UnixMs) -> Score {
        Score::or_zero(if self == Self::Any {
            f64::INFINITY
        } else {
            now as f64 / self.ms_per_unit()
        })
    }

    /// When a member with this score comes due.
    fn due_at(self, score: Score) -> UnixMs {
        (score.get() * self.ms_per_unit()).ceil() as UnixMs
    }
}

/// Waiters of one kind are ready together, or in the order of their thresholds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitKind {
    Members(Readiness),
    Elements,
    /// A stream's entries, with ids above the threshold.
    Entries,
    /// The entries that a consumer group has yet to read. The threshold stands for the group.
    GroupEntries,
}

fn lowest_score(value: &Value) -> Option<Score> {
    value.as_sorted_set().ok()?.lowest_score()
}

impl WaitKind {
    pub const ALL: [Self; 6] = [
        Self::Members(Readiness::Any),
        Self::Members(Readiness::DueInSeconds),
        Self::Members(Readiness::DueInMilliseconds),
        Self::Elements,
        Self::Entries,
        Self::GroupEntries,
    ];

    /// Its place in [`Self::ALL`].
    pub fn index(self) -> usize {
        match self {
            Self::Members(readiness) => readiness as usize,
            Self::Elements => 3,
            Self::Entries => 4,
            Self::GroupEntries => 5,
        }
    }

    fn is_ready(self, value: &Value, threshold: u128, now: UnixMs) -> bool {
        match self {
            Self::Members(readiness) => {
                lowest_score(value).is_some_and(|lowest| lowest <= readiness.highest_score(now))
            }
            Self::Elements => value.as_list().is_ok(),
            Self::Entries => value
                .as_stream()
                .is_ok_and(|stream| u128::from(stream.top_id()) > threshold),
            Self::GroupEntries => false,
        }
    }

    /// When time alone will make it ready.
    pub fn due_at(self, value: &Value) -> Option<UnixMs> {
        match self {
            Self::Members(readiness) => Some(readiness.due_at(lowest_score(value)?)),
            Self::Elements | Self::Entries | Self::GroupEntries => None,
        }
    }

    /// Whether what a waiter gets is lost to others.
    pub fn consumes(self) -> bool {
        self != Self::Entries
    }

    /// Whether a waiter hears of all its keys at once, and not only of the first that is ready.
    pub fn hears_of_all(self) -> bool {
        matches!(self, Self::Entries | Self::GroupEntries)
    }

    /// Whether the waiters of each threshold form a line that is ready apart from the others.
    pub fn has_lines(self) -> bool {
        self == Self::GroupEntries
    }
}

/// The rest of a blocking command, left behind to be run for its client. Keys are known by their
/// places among the command's keys.
pub trait Want: Send + Sync {
    fn kind(&self) -> WaitKind;

    fn threshold(&self, _place: usize) -> u128 {
        0
    }

    /// Whether a key with this value, or with none, has something for it.
    fn is_ready(&self, value: Option<&Value>, threshold: u128, now: UnixMs) -> bool {
        value.is_some_and(|value| self.kind().is_ready(value, threshold, now))
    }

    /// Whether its last key is not awaited, but receives what is taken.
    fn has_destination(&self) -> bool {
        false
    }

    /// The units of work that serving it from this value would take.
    fn work(&self, place: usize, value: &Value) -> usize;

    /// Replies from the keys that are given, of which at least one is ready.
    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply);
}

pub struct Wait {
    pub want: Box<dyn Want>,
    pub timeout: Option<Duration>,
}

impl Wait {
    pub fn new(want: impl Want + 'static, timeout: Option<Duration>) -> Self {
        let want = Box::new(want);
        Self { want, timeout }
    }
}

/// A timeout in seconds. Zero means none.
pub(super) fn parse_timeout(arg: &[u8], now: UnixMs) -> Result<Option<Duration>, Error> {
    let seconds =
        parse_float(arg).ok_or(Error::Invalid("timeout is not a float or out of range"))?;
    check_timeout((seconds * 1000.0).ceil(), now)
}

fn check_timeout(ms: f64, now: UnixMs) -> Result<Option<Duration>, Error> {
    match ms {
        ms if ms < 0.0 => Err(Error::Invalid("timeout is negative")),
        ms if ms + now as f64 >= i64::MAX as f64 => Err(Error::Invalid("timeout is out of range")),
        ms => Ok((ms > 0.0).then(|| Duration::from_millis(ms as u64))),
    }
}

/// A timeout in milliseconds, where zero means none.
pub fn parse_ms(arg: &[u8]) -> Result<Duration, Error> {
    let ms = parse_int(arg).ok_or(Error::Invalid("timeout is not an integer or out of range"))?;
    Ok(check_timeout(ms as f64, now_ms())?.unwrap_or_default())
}

/// How many replicas WAIT wants, and its timeout.
pub fn parse_wait(args: Args<'_>, is_on_replica: bool) -> Result<(usize, Duration), Error> {
    if is_on_replica {
        return Err(Error::Invalid(
            "WAIT cannot be used with replica instances.",
        ));
    }
    Ok((int(args.at(1))?.max(0) as usize, parse_ms(args.at(2))?))
}
