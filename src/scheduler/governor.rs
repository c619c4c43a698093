//! Decides how many threads are to be awake. It has no clock, and sees only samples.
//!
//! A saturated thread does not prove that a second would help: the clients may be the limit, or need
//! the other cores. So threads are doubled on trial, and stay for as long as they get clearly more
//! work done than half of them could. Work is judged by processor time, as the rate of commands is
//! too noisy over so short a time.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

/// A thread is saturated if it is busy for this share of its time, for this long.
const SATURATED_SHARE: f64 = 0.9;
const SATURATED_TIME: Duration = Duration::from_millis(4);
/// Below this share it is relaxed, and any saturation that follows is a new load.
const RELAXED_SHARE: f64 = 0.7;
/// Half the threads will do if each would work for no more than this share of its time. It is over
/// one as fewer threads wake each other less.
const ENOUGH_SHARE: f64 = 1.15;
/// The least and the most that is looked back on.
const SHORT_WINDOW: Duration = Duration::from_millis(32);
const LONG_WINDOW: Duration = Duration::from_millis(256);
/// After threads are parked for doing too little, the next trial waits. The wait grows fourfold
/// unless they had been of use for this long.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_millis(6400);
const OF_USE: Duration = Duration::from_secs(1);
/// A backlog so many times that before the last trial ends the wait.
const NEW_BACKLOG: f64 = 3.0;

/// What the threads have done in a stretch of time.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub duration: Duration,
    /// The time that they had work, all together, and for the one that had most.
    pub busy: Duration,
    pub busiest: Duration,
    /// That of the whole process. It is less than `busy` if threads wait for a core.
    pub cpu: Duration,
    pub commands: u64,
    pub rounds: u64,
}

impl Add for Sample {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            duration: self.duration + other.duration,
            busy: self.busy + other.busy,
            busiest: self.busiest + other.busiest,
            cpu: self.cpu + other.cpu,
            commands: self.commands + other.commands,
            rounds: self.rounds + other.rounds,
        }
    }
}

impl Sample {
    fn busiest_share(self) -> f64 {
        self.busiest.div_duration_f64(self.duration)
    }

    /// In threads.
    fn work(self) -> f64 {
        self.busy.min(self.cpu).div_duration_f64(self.duration)
    }

    /// The commands that a thread finds waiting each time that it looks.
    fn backlog(self) -> f64 {
        self.commands as f64 / self.rounds.max(1) as f64
    }
}

pub struct Governor {
    most: usize,
    awake: usize,
    since_change: Duration,
    /// The samples since the last change, the latest first.
    recent: VecDeque<Sample>,
    backoff: Duration,
    next_trial_in: Duration,
    backlog_at_trial: f64,
}

impl Governor {
    pub fn new(most: usize) -> Self {
        Self {
            most,
            awake: 1,
            since_change: Duration::ZERO,
            recent: VecDeque::new(),
            backoff: Duration::ZERO,
            next_trial_in: Duration::ZERO,
            backlog_at_trial: 0.0,
        }
    }

    /// Whether no decision is to come until there is work again.
    pub fn is_at_rest(&self) -> bool {
        self.awake == 1 && self.backoff.is_zero()
    }

    /// Returns how many threads are to be awake from now on.
    pub fn decide(&mut self, sample: Sample) -> usize {
        self.since_change += sample.duration;
        self.next_trial_in = self.next_trial_in.saturating_sub(sample.duration);
        self.recent.push_front(sample);
        let (_, count) = self.latest(LONG_WINDOW);
        self.recent.truncate(count);
        if self.awake < self.most
            && let Some(saturated) = self.saturation()
        {
            self.backlog_at_trial = saturated.backlog();
            self.change_to((2 * self.awake).min(self.most));
        } else if self.since_change >= SHORT_WINDOW {
            self.review();
        }
        self.awake
    }

    /// The sum of the latest samples that cover `window`, and how many they are.
    fn latest(&self, window: Duration) -> (Sample, usize) {
        let add = |(sum, count): (Sample, usize), &sample| match sum.duration < window {
            true => (sum + sample, count + 1),
            false => (sum, count),
        };
        self.recent.iter().fold(Default::default(), add)
    }

    /// The samples that call for a trial, if any do.
    fn saturation(&self) -> Option<Sample> {
        let is_saturated = |window| {
            let (sum, _) = self.latest(window);
            // Threads that share a core seem busy, and more of them would get no more done.
            let has_cores = sum.work() >= RELAXED_SHARE * sum.busy.div_duration_f64(sum.duration);
            (sum.duration >= window && sum.busiest_share() >= SATURATED_SHARE && has_cores)
                .then_some(sum)
        };
        let saturated = is_saturated(SATURATED_TIME)?;
        match self.next_trial_in.is_zero() {
            true => Some(saturated),
            false => is_saturated(SHORT_WINDOW / 2)
                .filter(|sum| sum.backlog() > NEW_BACKLOG * self.backlog_at_trial),
        }
    }

    fn review(&mut self) {
        let ((short, _), (long, _)) = (self.latest(SHORT_WINDOW), self.latest(LONG_WINDOW));
        let half = self.awake.next_power_of_two() / 2;
        if half == 0 {
            if short.busiest_share() < RELAXED_SHARE {
                self.backlog_at_trial = 0.0;
            }
            if long.busiest_share() < RELAXED_SHARE / 2.0 {
                (self.backoff, self.next_trial_in) = Default::default();
            }
        } else if short.busiest_share() < RELAXED_SHARE
            && short.busy < short.duration.mul_f64(RELAXED_SHARE * half as f64)
        {
            self.change_to(half);
        } else if long.work() <= ENOUGH_SHARE * half as f64 {
            let grown = if self.since_change < OF_USE {
                self.backoff * 4
            } else {
                Duration::ZERO
            };
            self.backoff = grown.clamp(FIRST_BACKOFF, MAX_BACKOFF);
            self.next_trial_in = self.backoff;
            self.change_to(half);
        }
    }

    fn change_to(&mut self, awake: usize) {
        (self.awake, self.since_change) = (awake, Duration::ZERO);
        self.recent.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK_MS: usize = 2;

    /// For a number of threads awake: how many threads' worth they are busy, and get of the
    /// processor, and their backlog.
    type Load = (f64, f64, u64);

    /// Returns the threads awake at each tick.
    fn run(governor: &mut Governor, ms: usize, load: impl Fn(f64) -> Load) -> Vec<usize> {
        let (mut rng, duration) = (
            fastrand::Rng::with_seed(1),
            Duration::from_millis(TICK_MS as u64),
        );
        let tick = |_| {
            let awake = governor.awake as f64;
            let ((busy, cpu, backlog), noise) = (load(awake), 0.8 + 0.4 * rng.f64());
            governor.decide(Sample {
                duration,
                busy: duration.mul_f64(busy),
                busiest: duration.mul_f64(busy / awake),
                cpu: duration.mul_f64(cpu * noise),
                commands: (backlog as f64 * 4.0 * noise) as u64,
                rounds: 4,
            })
        };
        (0..ms / TICK_MS).map(tick).collect()
    }

    fn changes(awake: &[usize]) -> usize {
        awake.windows(2).filter(|pair| pair[0] != pair[1]).count()
    }

    /// Work for this many threads, with cores to spare. Several threads need a quarter more.
    fn offered(threads: f64) -> impl Fn(f64) -> Load {
        move |awake| {
            let wanted = if awake > 1.0 { 1.25 * threads } else { threads };
            (
                wanted.min(awake),
                wanted.min(awake),
                if wanted > awake { 300 } else { 5 },
            )
        }
    }

    #[test]
    fn light_load_keeps_one_thread() {
        assert_eq!(run(&mut Governor::new(8), 1000, offered(0.8)), [1; 500]);
    }

    #[test]
    fn heavy_load_wakes_every_thread_within_milliseconds_and_for_as_long_as_it_lasts() {
        let mut governor = Governor::new(6);
        let awake = run(&mut governor, 10_000, offered(9.0));
        assert!(awake[12 / TICK_MS..].iter().all(|&awake| awake == 6));
        assert_eq!(run(&mut governor, 120, offered(0.1)).last(), Some(&1));
    }

    #[test]
    fn threads_that_get_no_core_are_tried_ever_less_often_until_the_backlog_grows() {
        let mut governor = Governor::new(8);
        let awake = run(&mut governor, 30_000, |awake| (awake, 1.0, 30));
        assert!(awake.iter().filter(|&&awake| awake > 1).count() < awake.len() / 100);
        assert!(changes(&awake) <= 16, "{}", changes(&awake));
        assert!(run(&mut governor, 20, offered(9.0)).contains(&2));
    }

    #[test]
    fn steady_load_between_two_levels_does_not_flap() {
        for threads in [0.95, 1.1, 1.4, 1.5, 1.7, 2.3] {
            let awake = run(&mut Governor::new(4), 60_000, offered(threads));
            assert!(
                changes(&awake) <= 30,
                "{} changes for {threads}",
                changes(&awake)
            );
        }
    }
}
