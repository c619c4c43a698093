//! Decides how many threads are to be awake. It has no clock, and sees only samples.
//!
//! A saturated thread does not prove that a second would help: the clients may be the limit, or need
//! the other cores. So a change is a *trial*, which stands only if the rate of commands bears it out.
//! After one that fails, the next in that direction waits four times as long.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

/// A thread is saturated if it is busy for this share of its time, for this long.
const SATURATED_SHARE: f64 = 0.9;
const SATURATED_TIME: Duration = Duration::from_millis(4);
/// Saturation that follows a window below this share is a new load, whatever its rate.
const RELAXED_SHARE: f64 = 0.75;
/// Half the threads will surely do if they would be busy for no more than this share of their time,
/// and may if for no more than that one, as fewer threads wake each other less.
const LIGHT_SHARE: f64 = 0.6;
const PLAUSIBLE_SHARE: f64 = 1.5;
/// What is looked back on, and how long a trial lasts once its connections have moved.
const WINDOW: Duration = Duration::from_millis(24);
const SETTLING: Duration = Duration::from_millis(3);
/// The rates, against the one before, at which more threads and fewer stand.
const WORTH_MORE: f64 = 1.12;
const WORTH_FEWER: f64 = 0.94;
/// A trial of fewer ends at once if, after this long, it is down to this rate.
const EARLY: Duration = Duration::from_millis(6);
const HOPELESS: f64 = 0.75;
/// A rate that differs by this factor from that at a failed trial is another load.
const OTHER_LOAD: f64 = 1.6;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_millis(6400);

/// What the threads have done in a stretch of time.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub duration: Duration,
    /// The time that they had work, all together, and for the one that had most.
    pub busy: Duration,
    pub busiest: Duration,
    pub commands: u64,
}

impl Add for Sample {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            duration: self.duration + other.duration,
            busy: self.busy + other.busy,
            busiest: self.busiest + other.busiest,
            commands: self.commands + other.commands,
        }
    }
}

impl Sample {
    fn rate(self) -> f64 {
        self.commands as f64 / self.duration.as_secs_f64()
    }

    fn share(self, busy: Duration) -> f64 {
        busy.div_duration_f64(self.duration)
    }
}

/// Keeps trials in one direction apart.
#[derive(Default)]
struct Backoff {
    length: Duration,
    left: Duration,
    /// The rate before the last that failed.
    rate: f64,
}

impl Backoff {
    fn fail(&mut self, rate: f64) {
        self.length = (self.length * 4).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        (self.left, self.rate) = (self.length, rate);
    }

    fn allows(&self, recent: Sample) -> bool {
        let is_like_before = (1.0 / OTHER_LOAD..OTHER_LOAD).contains(&(recent.rate() / self.rate));
        self.left.is_zero() || (recent.duration >= WINDOW && recent.commands > 0 && !is_like_before)
    }
}

struct Trial {
    /// The threads that were awake before it, and their rate.
    from: usize,
    rate: f64,
}

pub struct Governor {
    most: usize,
    awake: usize,
    since_change: Duration,
    /// The samples since the threads have settled, for about a window.
    recent: VecDeque<Sample>,
    trial: Option<Trial>,
    more: Backoff,
    fewer: Backoff,
}

impl Governor {
    pub fn new(most: usize) -> Self {
        Self {
            most,
            awake: 1,
            since_change: SETTLING,
            recent: VecDeque::new(),
            trial: None,
            more: Backoff::default(),
            fewer: Backoff::default(),
        }
    }

    /// Whether no decision is to come until there is work again.
    pub fn is_at_rest(&self) -> bool {
        self.awake == 1 && self.trial.is_none() && self.more.length.is_zero()
    }

    /// Returns how many threads are to be awake from now on.
    pub fn decide(&mut self, sample: Sample) -> usize {
        for backoff in [&mut self.more, &mut self.fewer] {
            backoff.left = backoff.left.saturating_sub(sample.duration);
        }
        if self.since_change >= SETTLING && !sample.duration.is_zero() {
            self.recent.push_back(sample);
            while total(self.recent.iter().skip(1)).duration >= WINDOW {
                self.recent.pop_front();
            }
            match self.trial.take() {
                Some(trial) => self.judge(trial),
                None => self.review(),
            }
        } else {
            self.since_change += sample.duration;
        }
        self.awake
    }

    fn review(&mut self) {
        let is_saturated = |sample: &&Sample| sample.share(sample.busiest) >= SATURATED_SHARE;
        let saturated = total(self.recent.iter().rev().take_while(is_saturated));
        let (recent, half) = (total(&self.recent), self.awake.next_power_of_two() / 2);
        let is_light = |threads: usize| {
            recent.duration >= WINDOW
                && recent.share(recent.busy) <= LIGHT_SHARE * threads as f64
                && recent.share(recent.busiest) <= LIGHT_SHARE
        };
        if recent.duration >= WINDOW && recent.share(recent.busiest) < RELAXED_SHARE {
            self.more.rate = 0.0;
        }
        if self.awake < self.most
            && saturated.duration >= SATURATED_TIME
            && self.more.allows(saturated)
        {
            self.begin_trial((2 * self.awake).min(self.most), saturated);
        } else if half > 0 && is_light(half) {
            self.change_to(half);
        } else if half == 0 && is_light(1) && recent.share(recent.busy) < LIGHT_SHARE / 2.0 {
            (self.more, self.fewer) = Default::default();
        } else if half > 0
            && recent.duration >= WINDOW
            && recent.share(recent.busy) <= PLAUSIBLE_SHARE * half as f64
            && self.fewer.allows(recent)
        {
            self.begin_trial(half, recent);
        }
    }

    fn begin_trial(&mut self, awake: usize, before: Sample) {
        self.trial = Some(Trial {
            from: self.awake,
            rate: before.rate(),
        });
        self.change_to(awake);
    }

    fn judge(&mut self, trial: Trial) {
        let (recent, has_more) = (total(&self.recent), self.awake > trial.from);
        let is_hopeless =
            !has_more && recent.duration >= EARLY && recent.rate() < HOPELESS * trial.rate;
        if recent.duration < WINDOW && !is_hopeless {
            return self.trial = Some(trial);
        }
        let (same_way, other_way, bar) = match has_more {
            true => (&mut self.more, &mut self.fewer, WORTH_MORE),
            false => (&mut self.fewer, &mut self.more, WORTH_FEWER),
        };
        if recent.rate() > bar * trial.rate {
            // The way back has just been shown to be worse.
            other_way.fail(recent.rate());
            same_way.left = Duration::ZERO;
        } else {
            same_way.fail(trial.rate);
            self.change_to(trial.from);
        }
    }

    fn change_to(&mut self, awake: usize) {
        (self.awake, self.since_change) = (awake, Duration::ZERO);
        self.recent.clear();
    }
}

fn total<'s>(samples: impl IntoIterator<Item = &'s Sample>) -> Sample {
    samples
        .into_iter()
        .fold(Sample::default(), |sum, &sample| sum + sample)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK_MS: usize = 2;

    /// Runs for `ms` against `load`, which gives commands a millisecond and the threads' worth of
    /// work for a number of threads awake. Returns the threads awake at each tick.
    fn run(governor: &mut Governor, ms: usize, load: impl Fn(usize) -> (f64, f64)) -> Vec<usize> {
        let (mut rng, duration) = (
            fastrand::Rng::with_seed(1),
            Duration::from_millis(TICK_MS as u64),
        );
        let tick = |_| {
            let ((rate, work), noise) = (load(governor.awake), 0.85 + 0.3 * rng.f64());
            governor.decide(Sample {
                duration,
                busy: duration.mul_f64(work),
                busiest: duration.mul_f64(work / governor.awake as f64),
                commands: (rate * noise * TICK_MS as f64) as u64,
            })
        };
        (0..ms / TICK_MS).map(tick).collect()
    }

    fn changes(awake: &[usize]) -> usize {
        awake.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }

    /// Each thread serves 1,000 commands a millisecond.
    fn offered(rate: f64) -> impl Fn(usize) -> (f64, f64) {
        move |awake| {
            let served = rate.min(1000.0 * awake as f64);
            (served, served / 1000.0)
        }
    }

    #[test]
    fn light_load_keeps_one_thread() {
        assert_eq!(run(&mut Governor::new(8), 1000, offered(800.0)), [1; 500]);
    }

    #[test]
    fn heavy_load_wakes_a_second_thread_within_milliseconds_and_then_all_for_as_long_as_it_lasts() {
        let mut governor = Governor::new(6);
        let awake = run(&mut governor, 10_000, offered(9000.0));
        assert_eq!(awake[4 / TICK_MS], 2);
        assert!(awake[80 / TICK_MS..].iter().all(|&awake| awake == 6));
        assert_eq!(run(&mut governor, 120, offered(100.0)).last(), Some(&1));
    }

    #[test]
    fn threads_that_do_not_raise_the_rate_are_tried_ever_less_often_until_the_load_changes() {
        let mut governor = Governor::new(8);
        let awake = run(&mut governor, 30_000, |awake| {
            if awake == 1 { (90.0, 1.0) } else { (75.0, 1.2) }
        });
        assert!(awake.iter().filter(|&&awake| awake > 1).count() < awake.len() / 100);
        assert!(changes(&awake) <= 16, "{}", changes(&awake));
        assert!(run(&mut governor, 40, offered(9000.0)).contains(&2));
    }

    #[test]
    fn load_between_two_levels_does_not_flap() {
        for rate in [950.0, 1100.0, 1300.0, 2300.0] {
            let awake = run(&mut Governor::new(4), 60_000, offered(rate));
            assert!(
                changes(&awake) <= 50,
                "{} changes at {rate}",
                changes(&awake)
            );
        }
    }
}
