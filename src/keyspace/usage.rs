//! When a key was last used and how often, in the four bytes that its row has for that.

const TICKS_PER_SECOND: u32 = 64;
/// Seconds wrap after 194 days.
const SECONDS_MASK: u32 = (1 << 24) - 1;
/// Anything older has been stamped by a clock that was a little ahead.
const MAX_IDLE_SECONDS: u32 = SECONDS_MASK - 3600;
/// A new key has this frequency, so that it is not the first to go.
const FIRST_FREQUENCY: u8 = 5;

/// Seconds since the server's start, above a byte that holds either ticks or the frequency. Zero
/// stands for a key that was loaded, and has not been used since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage(pub u32);

#[derive(Clone, Copy)]
pub struct Decay {
    /// The higher, the more uses each step of the frequency takes.
    pub log_factor: u32,
    /// The frequency falls by one for each so many, unless this is 0.
    pub minutes: u32,
}

/// The time now, and what the eviction policy wants to be kept.
#[derive(Clone, Copy)]
pub struct UsageClock {
    seconds: u32,
    ticks: u8,
    decay: Option<Decay>,
}

impl UsageClock {
    /// With this, a key's row is written to at most once a second.
    #[inline]
    pub fn in_seconds(ms: u64) -> Self {
        Self {
            seconds: (ms / 1000) as u32,
            ticks: 0,
            decay: None,
        }
    }

    #[inline]
    pub fn in_ticks(ms: u64) -> Self {
        let ticks = (ms % 1000 * u64::from(TICKS_PER_SECOND) / 1000) as u8;
        Self {
            ticks,
            ..Self::in_seconds(ms)
        }
    }

    #[inline]
    pub fn counting(ms: u64, decay: Decay) -> Self {
        Self {
            decay: Some(decay),
            ..Self::in_seconds(ms)
        }
    }

    pub fn is_counting(self) -> bool {
        self.decay.is_some()
    }

    /// That of a new key.
    #[inline]
    pub fn fresh(self) -> Usage {
        Usage(self.seconds << 8 | u32::from(self.ticks))
    }

    pub fn idle_for(self, seconds: u64) -> Usage {
        let seconds = seconds.min(u64::from(MAX_IDLE_SECONDS / 2)) as u32;
        Usage(self.fresh().0.wrapping_sub(seconds << 8))
    }

    pub fn with_frequency(self, frequency: u8) -> Usage {
        Usage(self.seconds << 8 | u32::from(frequency ^ FIRST_FREQUENCY))
    }
}

impl Usage {
    #[inline]
    pub fn after_use(self, clock: UsageClock) -> Self {
        let Some(Decay { log_factor, .. }) = clock.decay else {
            return clock.fresh();
        };
        let frequency = self.frequency(clock);
        let odds = u64::from(frequency.saturating_sub(FIRST_FREQUENCY)) * u64::from(log_factor);
        clock.with_frequency(frequency.saturating_add((fastrand::u64(..=odds) == 0).into()))
    }

    pub fn idle_seconds(self, clock: UsageClock) -> u32 {
        match clock.seconds.wrapping_sub(self.0 >> 8) & SECONDS_MASK {
            seconds @ ..=MAX_IDLE_SECONDS => seconds,
            _ => 0,
        }
    }

    pub fn idle_ticks(self, clock: UsageClock) -> u32 {
        let own_ticks = if clock.is_counting() {
            0
        } else {
            self.0 % TICKS_PER_SECOND
        };
        (self.idle_seconds(clock) * TICKS_PER_SECOND + u32::from(clock.ticks))
            .saturating_sub(own_ticks)
    }

    /// The logarithm of its uses, less what time has taken off.
    #[inline]
    pub fn frequency(self, clock: UsageClock) -> u8 {
        // How often the minute has turned since.
        let minutes = (self.idle_seconds(clock) + 59 - clock.seconds % 60) / 60;
        let lost = clock
            .decay
            .and_then(|decay| minutes.checked_div(decay.minutes));
        (self.0 as u8 ^ FIRST_FREQUENCY).saturating_sub(lost.unwrap_or(0).min(255) as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_wrap_and_a_clock_that_is_behind() {
        let at = |seconds: u64| UsageClock::in_ticks(seconds * 1000 + 500);
        for start in [0, 10, (1 << 24) - 3, 1 << 26] {
            let usage = at(start + 1).fresh();
            assert_eq!(usage.idle_seconds(at(start + 8)), 7);
            assert_eq!(usage.idle_ticks(at(start + 8)), 7 * TICKS_PER_SECOND);
            assert_eq!(usage.idle_seconds(at(start)), 0);
            assert_eq!(at(start).idle_for(1000).idle_seconds(at(start + 1)), 1001);
        }
    }

    #[test]
    fn frequency_grows_with_the_logarithm_of_uses_and_falls_each_minute() {
        fastrand::seed(1);
        let decay = Decay {
            log_factor: 10,
            minutes: 1,
        };
        let at = |seconds: u64| UsageClock::counting(seconds * 1000, decay);
        let used = |times| (0..times).fold(at(30).fresh(), |usage, _| usage.after_use(at(30)));
        assert_eq!([0, 1].map(|times| used(times).frequency(at(59))), [5, 6]);
        assert!((14..26).contains(&used(1000).frequency(at(30))));
        assert_eq!(used(1_000_000).frequency(at(30)), 255);
        assert_eq!(
            [60, 179, 9000].map(|now| used(1).frequency(at(now))),
            [5, 4, 0]
        );
    }
}
