//! A row's rounds, reduced to medians, compared with the best peer and judged.

use std::collections::BTreeSet;

use crate::figures::{Goal, Metric, Sample, Spread};
use crate::programs::SUBJECT;
use crate::workload::{Lineup, Row};

pub struct Outcome {
    pub row: &'static Row,
    pub lines: Vec<Line>,
}

/// What one server showed in a row.
pub struct Rounds {
    pub server: String,
    pub is_other_build: bool,
    pub samples: Vec<Sample>,
}

/// One metric across the servers that have it.
pub struct Line {
    pub metric: Metric,
    pub servers: Vec<(String, Spread)>,
    /// How many times better zshard is than the best peer.
    pub ratio: Option<f64>,
    /// The same against the best other build of zshard.
    pub build_ratio: Option<f64>,
    pub target: Option<Goal>,
}

impl Outcome {
    pub fn new(row: &'static Row, servers: &[Rounds], judged: bool) -> Self {
        let metrics: BTreeSet<_> = servers
            .iter()
            .flat_map(|rounds| &rounds.samples)
            .flat_map(Sample::keys)
            .copied()
            .collect();
        let lines = metrics
            .into_iter()
            .map(|metric| Line::new(metric, servers, target(row, metric).filter(|_| judged)));
        Self {
            row,
            lines: lines.collect(),
        }
    }

    pub fn line(&self, metric: Metric) -> Option<&Line> {
        self.lines.iter().find(|line| line.metric == metric)
    }

    /// The lines that the row asks for, and any other that misses its target.
    pub fn headlines(&self) -> impl Iterator<Item = &Line> {
        self.lines
            .iter()
            .filter(|line| self.row.goal(line.metric).is_some() || line.met() == Some(false))
    }
}

fn target(row: &Row, metric: Metric) -> Option<Goal> {
    // No row may serve fewer requests a second than a peer.
    let keeps_up = metric == Metric::Rate && row.setup.lineup == Lineup::Peers;
    row.goal(metric)
        .or(keeps_up.then_some(Goal::Times(metric, 1.0)))
}

impl Line {
    fn new(metric: Metric, all: &[Rounds], target: Option<Goal>) -> Self {
        let spread = |rounds: &Rounds| {
            let values = rounds
                .samples
                .iter()
                .filter_map(|sample| sample.get(&metric));
            Spread::of(values.copied().collect())
        };
        let against = |other_builds: bool| {
            let ours = all.iter().find(|rounds| rounds.server == SUBJECT);
            let ours = spread(ours.filter(|_| metric.is_compared())?)?;
            all.iter()
                .filter(|rounds| rounds.server != SUBJECT && rounds.is_other_build == other_builds)
                .filter_map(|rounds| Some(metric.advantage(ours.median, spread(rounds)?.median)))
                .reduce(f64::min)
                .filter(|ratio| ratio.is_finite())
        };
        let servers = all
            .iter()
            .filter_map(|rounds| Some((rounds.server.clone(), spread(rounds)?)));
        Self {
            metric,
            servers: servers.collect(),
            ratio: against(false),
            build_ratio: against(true),
            target,
        }
    }

    pub fn of(&self, server: &str) -> Option<&Spread> {
        self.servers
            .iter()
            .find(|(name, _)| name == server)
            .map(|(_, spread)| spread)
    }

    /// None without a target, or without the peer that it needs.
    pub fn met(&self) -> Option<bool> {
        let ours = self.of(SUBJECT)?.median;
        match self.target? {
            Goal::Times(_, times) => Some(self.ratio? >= times),
            Goal::AtMost(_, limit) => Some(ours <= limit),
            Goal::AtLeast(_, limit) => Some(ours >= limit),
            Goal::Show(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows;

    fn verdicts(servers: &[(&str, f64, f64)], judged: bool) -> Vec<(Option<f64>, Option<bool>)> {
        let samples = servers.iter().map(|&(name, cpu, rate)| Rounds {
            server: name.into(),
            is_other_build: name == "before",
            samples: vec![Sample::from([(Metric::Cpu, cpu), (Metric::Rate, rate)])],
        });
        let row = rows::select(&["zadd".into()]).unwrap()[0];
        let outcome = Outcome::new(row, &samples.collect::<Vec<_>>(), judged);
        outcome
            .headlines()
            .map(|line| (line.ratio, line.met()))
            .collect()
    }

    #[test]
    fn each_metric_is_judged_against_its_own_best_peer() {
        let servers = [(SUBJECT, 2.0, 100.0), ("a", 5.0, 50.0), ("b", 8.0, 200.0)];
        assert_eq!(
            verdicts(&servers, true),
            [(Some(2.5), Some(true)), (Some(0.5), Some(false))]
        );
        assert_eq!(verdicts(&servers, false), [(Some(2.5), None)]);
    }

    #[test]
    fn another_build_is_not_a_peer() {
        let servers = [
            (SUBJECT, 2.0, 100.0),
            ("before", 1.0, 200.0),
            ("a", 5.0, 50.0),
        ];
        assert_eq!(verdicts(&servers, true), [(Some(2.5), Some(true))]);
    }

    #[test]
    fn a_ratio_target_has_no_verdict_without_peers() {
        assert_eq!(verdicts(&[(SUBJECT, 2.0, 100.0)], true), [(None, None)]);
    }
}
