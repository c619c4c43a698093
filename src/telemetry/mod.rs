//! What the server counts. Each shard writes to a lane of its own, and a scrape adds them up,
//! so no cache line is written by all, and nothing piles up when nobody scrapes.

pub mod cpu;
mod errors;
mod histogram;

mod slowlog;

mod spikes;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use errors::{ErrorCode, Errors};
pub use histogram::{BUCKET_BOUNDS_NS, Histogram, Totals};
pub use slowlog::{SlowCommand, Slowlog};
pub use spikes::{Spike, Spikes};

/// A counter or gauge.
#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    #[inline]
    pub fn add(&self, amount: u64) {
        if amount != 0 {
            self.0.fetch_add(amount, Relaxed);
        }
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct CommandStats {
    pub duration: Histogram,
    /// Ran, and gave an error.
    pub failed: Count,
    /// Refused before it ran.
    pub rejected: Count,
}

#[derive(Default)]
#[repr(align(128))]
pub struct Lane {
    /// By row of the command table.
    pub commands: Box<[CommandStats]>,
    /// Commands that have taken effect. The scheduler goes by this, so it is never reset.
    pub calls: Count,
    pub snapshot_reads: Count,
    pub queued_reads: Count,
    pub key_hits: Count,
    pub key_misses: Count,
    pub coordinated_commands: Count,
    pub coordinator_wait: Histogram,
    pub coordinator_duration: Histogram,
    /// Runs of a script or SORT that were rolled back for a key, and those given all keys.
    pub script_retries: Count,
    pub whole_keyspace_runs: Count,
    pub queue_wait: Histogram,
    pub busy_ns: Count,
    pub versions_published: Count,
    pub expired_keys: Count,
    pub expired_members: Count,
    pub evicted_keys: Count,
    pub received_bytes: Count,
    pub sent_bytes: Count,
    /// Keys and members changed. Save points go by this, so it is never reset.
    pub changes: Count,
    /// An estimate of the bytes that changes have added, less those removed. It wraps.
    pub growth_bytes: Count,
}

impl Lane {
    fn reset(&self) {
        for command in &self.commands {
            command.duration.reset();
            command.failed.set(0);
            command.rejected.set(0);
        }
        [
            &self.coordinator_wait,
            &self.coordinator_duration,
            &self.queue_wait,
        ]
        .into_iter()
        .for_each(Histogram::reset);
        let counts = [
            &self.snapshot_reads,
            &self.queued_reads,
            &self.key_hits,
            &self.key_misses,
            &self.coordinated_commands,
            &self.script_retries,
            &self.whole_keyspace_runs,
            &self.busy_ns,
            &self.versions_published,
            &self.expired_keys,
            &self.expired_members,
            &self.evicted_keys,
            &self.received_bytes,
            &self.sent_bytes,
        ];
        counts.iter().for_each(|count| count.set(0));
    }
}

pub struct Stats {
    /// One for each shard and the connections at home there, then one that the other threads share.
    lanes: Box<[Lane]>,
    pub connections: Count,
    pub refused_connections: Count,
    /// Over the last second.
    pub commands_per_second: Count,
    pub slowlog: Slowlog,
    pub spikes: Spikes,
    pub errors: Errors,
    /// One for each subscriber that a message is queued for.
    pub delivered_messages: Count,
    /// Clients closed by `client-output-buffer-limit`.
    pub output_limit_closes: Count,
    pub online_replicas: Count,
}

impl Stats {
    pub fn new(shards: usize, commands: usize) -> Self {
        let lane = |_| Lane {
            commands: (0..commands).map(|_| CommandStats::default()).collect(),
            ..Lane::default()
        };
        Self {
            lanes: (0..=shards).map(lane).collect(),
            connections: Count::default(),
            refused_connections: Count::default(),
            commands_per_second: Count::default(),
            slowlog: Slowlog::default(),
            spikes: Spikes::default(),
            errors: Errors::default(),
            delivered_messages: Count::default(),
            output_limit_closes: Count::default(),
            online_replicas: Count::default(),
        }
    }

    #[inline]
    pub fn lane(&self, shard: usize) -> &Lane {
        &self.lanes[shard]
    }

    pub fn background_lane(&self) -> &Lane {
        &self.lanes[self.lanes.len() - 1]
    }

    pub fn sum(&self, count: impl Fn(&Lane) -> &Count) -> u64 {
        self.lanes
            .iter()
            .map(|lane| count(lane).get())
            .fold(0, u64::wrapping_add)
    }

    pub fn merge(&self, histogram: impl Fn(&Lane) -> &Histogram) -> Totals {
        Totals::of(self.lanes.iter().map(histogram))
    }

    pub fn commands_processed(&self) -> u64 {
        Totals::of(
            self.lanes
                .iter()
                .flat_map(|lane| &lane.commands)
                .map(|command| &command.duration),
        )
        .count()
    }

    pub fn reset(&self) {
        self.lanes.iter().for_each(Lane::reset);
        self.connections.set(0);
        self.refused_connections.set(0);
        self.errors.reset();
        self.delivered_messages.set(0);
        self.output_limit_closes.set(0);
    }
}
