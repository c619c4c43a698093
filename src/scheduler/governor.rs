//! Decides how many threads are to be awake. It has no clock, and sees only samples.
//!
//! A saturated thread does not prove that a second would help: the clients may be the limit, or need
//! the other cores. So threads are doubled on trial, and stay for as long as they get clearly more
//! work done than half of them could. Work is judged by processor time, as the rate of commands is
//! too noisy over so short a time.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

/// A thread is saturated if it is busy for this share of its time, for this long. The time grows
/// fourfold whenever a load is over before the threads that it woke have been of use.
const SATURATED_SHARE: f64 = 0.9;
const SATURATED_TIME: Duration = Duration::from_millis(4);
/// Below this share it is relaxed.
const RELAXED_SHARE: f64 = 0.7;
/// Half the threads will do if each would work for no more than this share of its time. It is over
/// one as fewer threads wake each other less.
const ENOUGH_SHARE: f64 = 1.15;
/// The least and the most that is looked back on. Saturation after so long a calm is a new load.
const SHORT_WINDOW: Duration = Duration::from_millis(32);
const LONG_WINDOW: Duration = Duration::from_millis(256);
/// After threads are parked for doing too little, the next trial waits. The wait grows fourfold
/// unless they had been of use for this long.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_millis(6400);
const OF_USE: Duration = Duration::from_secs(1);
/// A backlog so many times the greatest that has been tried ends the wait.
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

    fn backlog(self) -> Backlog {
        let rounds = self.rounds.max(1) as f64;
        Backlog {
            commands: self.commands as f64 / rounds,
            seconds: self.busy.min(self.cpu).as_secs_f64() / rounds,
        }
    }

    fn is_saturated(self) -> bool {
        // Threads that share a core seem busy, and more of them would get no more done.
        let has_cores = self.work() >= RELAXED_SHARE * self.busy.div_duration_f64(self.duration);
        self.busiest_share() >= SATURATED_SHARE && has_cores
    }
}

/// What a thread finds waiting each time that it looks.
#[derive(Clone, Copy, Default)]
struct Backlog {
    commands: f64,
    seconds: f64,
}

impl Backlog {
    fn max(self, other: Self) -> Self {
        Self {
            commands: self.commands.max(other.commands),
            seconds: self.seconds.max(other.seconds),
        }
    }

    fn dwarfs(self, other: Self) -> bool {
        self.commands > NEW_BACKLOG * other.commands || self.seconds > NEW_BACKLOG * other.seconds
    }
}

/// What trials have shown about the present load.
struct Trials {
    saturated_time: Duration,
    backoff: Duration,
    next_in: Duration,
    backlog: Backlog,
}

impl Default for Trials {
    fn default() -> Self {
        Self {
            saturated_time: SATURATED_TIME,
            backoff: Duration::ZERO,
            next_in: Duration::ZERO,
            backlog: Backlog::default(),
        }
    }
}

pub struct Governor {
    most: usize,
    awake: usize,
    since_change: Duration,
    /// The samples since the last change, the latest first.
    recent: VecDeque<Sample>,
    calm: Duration,
    trials: Trials,
}

impl Governor {
    pub fn new(most: usize) -> Self {
        Self {
            most,
            awake: 1,
            since_change: Duration::ZERO,
            recent: VecDeque::new(),
            calm: LONG_WINDOW,
            trials: Trials::default(),
        }
    }

    /// Whether no decision is to come until there is work again.
    pub fn is_at_rest(&self) -> bool {
        self.awake == 1 && self.calm >= LONG_WINDOW
    }

    pub fn may_try_more(&self) -> bool {
        self.awake < self.most && self.trials.next_in.is_zero()
    }

    /// Returns how many threads are to be awake from now on.
    pub fn decide(&mut self, sample: Sample) -> usize {
        self.since_change += sample.duration;
        self.trials.next_in = self.trials.next_in.saturating_sub(sample.duration);
        self.recent.push_front(sample);
        let (_, count) = self.latest(LONG_WINDOW);
        self.recent.truncate(count);
        self.calm += sample.duration;
        if self.latest(SATURATED_TIME).0.busiest_share() >= RELAXED_SHARE {
            self.calm = Duration::ZERO;
        } else if self.calm >= LONG_WINDOW {
            self.trials = Trials::default();
        }
        if self.awake < self.most
            && let Some(saturated) = self.saturation()
        {
            self.trials.backlog = self.trials.backlog.max(saturated.backlog());
            self.change_to((2 * self.awake).min(self.most));
        } else if self.awake > 1 && self.since_change >= SHORT_WINDOW {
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
        let saturated = |window| {
            let (sum, _) = self.latest(window);
            (sum.duration >= window && sum.is_saturated()).then_some(sum)
        };
        let latest = saturated(self.trials.saturated_time)?;
        match self.trials.next_in.is_zero() {
            true => Some(latest),
            false => {
                saturated(SHORT_WINDOW / 2).filter(|sum| sum.backlog().dwarfs(self.trials.backlog))
            }
        }
    }

    fn review(&mut self) {
        let ((short, _), (long, _)) = (self.latest(SHORT_WINDOW), self.latest(LONG_WINDOW));
        let (half, trials) = (self.awake.next_power_of_two() / 2, &mut self.trials);
        if short.busiest_share() < RELAXED_SHARE
            && short.busy < short.duration.mul_f64(RELAXED_SHARE * half as f64)
        {
            if self.since_change < LONG_WINDOW {
                trials.saturated_time = (trials.saturated_time * 4).min(LONG_WINDOW);
            }
            self.change_to(half);
        } else if long.work() <= ENOUGH_SHARE * half as f64 {
            let grown = if self.since_change < OF_USE {
                trials.backoff * 4
            } else {
                Duration::ZERO
            };
            trials.backoff = grown.clamp(FIRST_BACKOFF, MAX_BACKOFF);
            trials.next_in = trials.backoff;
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

    /// `load` for `on_ms`, and then none for `off_ms`, for ten seconds. Returns the changes.
    fn changes_in_bursts(on_ms: usize, off_ms: usize, load: impl Fn(f64) -> Load) -> usize {
        let (mut governor, mut awake) = (Governor::new(4), Vec::new());
        for _ in 0..10_000 / (on_ms + off_ms) {
            awake.extend(run(&mut governor, on_ms, &load));
            awake.extend(run(&mut governor, off_ms, offered(0.0)));
        }
        changes(&awake)
    }

    #[test]
    fn dips_and_short_bursts_do_not_make_it_flap() {
        for changes in [
            changes_in_bursts(80, 20, |awake| (awake, 1.0, 30)),
            changes_in_bursts(10, 40, offered(9.0)),
            changes_in_bursts(40, 100, offered(9.0)),
        ] {
            assert!(changes <= 16, "{changes}");
        }
    }

    #[test]
    fn load_after_a_calm_is_tried_at_once_whatever_came_before() {
        let mut governor = Governor::new(2);
        run(&mut governor, 10_000, |awake| (awake, 1.0, 300));
        run(&mut governor, 300, offered(0.1));
        assert_eq!(run(&mut governor, 8, offered(9.0)).last(), Some(&2));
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
