//! What is measured, what is asked of it, and the statistics in between.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    Cpu,
    CpuOverAlone,
    CatchUp,
    Rate,
    RateAlone,
    RateKept,
    NeighbourRate,
    P50,
    P99,
    P999,
    Worst,
    ReaderWorst,
    Seconds,
    SnapshotReads,
    HitRate,
    ScriptRetries,
    WholeKeyspaceRuns,
    IdleCpu,
    BytesPerMember,
    Resident,
    ResidentThinned,
    ResidentLeft,
    ResidentFresh,
    OverFresh,
    PeakMemory,
    PeakOverData,
    LogBytes,
    Peak,
    ReplyBytes,
    ClientCpu,
}

impl Metric {
    /// The key in JSON, and the label in tables.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Cpu => ("cpu_us_per_request", "CPU µs a request"),
            Self::CpuOverAlone => ("cpu_over_alone", "CPU ÷ with no replica"),
            Self::CatchUp => ("catch_up_ms", "ms to catch up"),
            Self::Rate => ("requests_per_second", "requests a second"),
            Self::RateAlone => ("requests_per_second_alone", "rate undisturbed"),
            Self::RateKept => ("rate_kept_percent", "% of the rate kept"),
            Self::NeighbourRate => ("neighbour_requests_per_second", "the looper's rate"),
            Self::P50 => ("p50_ms", "p50 ms"),
            Self::P99 => ("p99_ms", "p99 ms"),
            Self::P999 => ("p999_ms", "p99.9 ms"),
            Self::Worst => ("worst_ms", "worst ms"),
            Self::ReaderWorst => ("reader_worst_ms", "its reader's worst ms"),
            Self::Seconds => ("seconds", "seconds"),
            Self::SnapshotReads => ("snapshot_reads_percent", "% snapshot reads"),
            Self::HitRate => ("hit_rate_percent", "% hits"),
            Self::ScriptRetries => ("script_retries_percent", "% of scripts retried"),
            Self::WholeKeyspaceRuns => ("whole_keyspace_runs_percent", "% on the whole keyspace"),
            Self::IdleCpu => ("idle_cpu_percent", "% of a core"),
            Self::BytesPerMember => ("bytes_per_member", "bytes a member"),
            Self::Resident => ("resident_mib", "resident MiB"),
            Self::ResidentThinned => ("resident_thinned_mib", "MiB after deleting"),
            Self::ResidentLeft => ("resident_left_mib", "MiB left over empty"),
            Self::ResidentFresh => ("resident_fresh_mib", "a fresh load's MiB"),
            Self::OverFresh => ("resident_over_fresh", "resident ÷ fresh"),
            Self::PeakMemory => ("peak_mib", "peak MiB"),
            Self::PeakOverData => ("peak_over_data", "peak ÷ at rest"),
            Self::LogBytes => ("log_bytes", "bytes logged"),
            Self::Peak => ("peak_requests_per_second", "the peak rate taken"),
            Self::ReplyBytes => ("reply_bytes_per_request", "bytes a reply"),
            Self::ClientCpu => ("client_cpu_percent", "client's % of a core"),
        }
    }

    /// Whether it judges the server. The others show that the measurement is sound.
    pub fn is_compared(self) -> bool {
        !matches!(self, Self::Peak | Self::ReplyBytes | Self::ClientCpu)
    }

    /// How many times better `ours` is than `theirs`.
    pub fn advantage(self, ours: f64, theirs: f64) -> f64 {
        match self {
            Self::Rate
            | Self::RateAlone
            | Self::RateKept
            | Self::NeighbourRate
            | Self::HitRate
            | Self::SnapshotReads => ours / theirs,
            _ => theirs / ours,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    /// At least this many times better than the best peer.
    Times(Metric, f64),
    AtMost(Metric, f64),
    AtLeast(Metric, f64),
    /// In the summary, with no target.
    Show(Metric),
}

impl Goal {
    pub fn metric(self) -> Metric {
        let (Self::Times(metric, _)
        | Self::AtMost(metric, _)
        | Self::AtLeast(metric, _)
        | Self::Show(metric)) = self;
        metric
    }
}

/// One round on one server.
pub type Sample = BTreeMap<Metric, f64>;

/// Nearest-rank percentiles in milliseconds; empty without latencies.
pub fn percentiles(mut latencies: Vec<Duration>) -> Sample {
    latencies.sort_unstable();
    [
        (Metric::P50, 500),
        (Metric::P99, 990),
        (Metric::P999, 999),
        (Metric::Worst, 1000),
    ]
    .into_iter()
    .filter_map(|(metric, per_mille)| {
        let rank = (latencies.len() * per_mille)
            .div_ceil(1000)
            .checked_sub(1)?;
        Some((metric, latencies[rank].as_secs_f64() * 1e3))
    })
    .collect()
}

/// One figure over all rounds.
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub rounds: Vec<f64>,
}

impl Spread {
    pub fn of(rounds: Vec<f64>) -> Option<Self> {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let (min, max) = (*sorted.first()?, *sorted.last()?);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Self {
            median,
            min,
            max,
            rounds,
        })
    }
}

/// Three significant digits, or a whole number with its thousands marked.
pub fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0]
        .iter()
        .filter(|limit| value < **limit)
        .count();
    let mut text = format!("{value:.decimals$}");
    if decimals == 0 {
        for place in (1..text.len()).rev().skip(2).step_by(3) {
            text.insert(place, ',');
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_use_the_nearest_rank() {
        let sample = percentiles((1..=1000).rev().map(Duration::from_secs).collect());
        assert_eq!(
            sample.into_values().collect::<Vec<_>>(),
            [500e3, 990e3, 999e3, 1000e3]
        );
        assert!(percentiles(Vec::new()).is_empty());
    }

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(Spread::of(vec![9.0, 1.0, 2.0]).unwrap().median, 2.0);
        assert_eq!(Spread::of(vec![9.0, 1.0, 2.0, 4.0]).unwrap().median, 3.0);
    }

    #[test]
    fn numbers_are_rounded_for_reading() {
        let texts = [0.5126, 6.234, 61.27, 123.4, 1234.0, 1234567.0].map(rounded);
        assert_eq!(
            texts,
            ["0.513", "6.23", "61.3", "123", "1,234", "1,234,567"]
        );
    }
}
