//! A histogram of durations with fixed buckets.
//!
//! The exporter's own histograms keep every sample until the next scrape, at some 27 ns each.

use std::time::Duration;

use super::Count;

pub const BUCKET_BOUNDS_NS: [u64; 14] = [
    1_000,
    2_500,
    10_000,
    25_000,
    100_000,
    250_000,
    1_000_000,
    2_500_000,
    10_000_000,
    25_000_000,
    100_000_000,
    250_000_000,
    1_000_000_000,
    10_000_000_000,
];
const BUCKETS: usize = BUCKET_BOUNDS_NS.len() + 1;

#[derive(Default)]
pub struct Histogram {
    sum_ns: Count,
    buckets: [Count; BUCKETS],
}

impl Histogram {
    #[inline]
    pub fn record(&self, duration: Duration) {
        let ns = duration.as_nanos() as u64;
        self.buckets[BUCKET_BOUNDS_NS
            .iter()
            .take_while(|&&bound| bound < ns)
            .count()]
        .add(1);
        self.sum_ns.add(ns);
    }

    pub fn reset(&self) {
        self.buckets
            .iter()
            .chain([&self.sum_ns])
            .for_each(|count| count.set(0));
    }
}

#[derive(Default)]
pub struct Totals {
    pub sum_ns: u64,
    /// Not cumulative. The last one has no upper bound.
    pub buckets: [u64; BUCKETS],
}

impl Totals {
    pub fn of<'a>(histograms: impl IntoIterator<Item = &'a Histogram>) -> Self {
        let mut totals = Self::default();
        for histogram in histograms {
            totals.sum_ns += histogram.sum_ns.get();
            totals
                .buckets
                .iter_mut()
                .zip(&histogram.buckets)
                .for_each(|(total, bucket)| *total += bucket.get());
        }
        totals
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}
