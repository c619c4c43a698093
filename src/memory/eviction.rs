//! Choosing keys to evict. Each shard ranks a sample of its own, and the worst of all those go.
//!
//! A sample is the next stretch of a table in hash order, so no key is looked at twice before all
//! have been looked at once.

use std::cmp::Reverse;

use tokio::sync::oneshot;

use super::{Chore, Keeper, Victim};
use crate::config::{Config, Order, Policy};
use crate::keyspace::table::{LiveTable, RowRef};
use crate::keyspace::{DATABASES, Db, Key, Table, UsageClock};

/// A shard evicts these in well under a millisecond.
const MAX_VICTIMS_PER_SHARD: usize = 512;
/// Any one shard may have all of a few victims.
const MIN_VICTIMS_PER_SHARD: usize = 16;
const MAX_SAMPLE_KEYS: usize = 8192;
/// A round may find only keys that are in use, or none of a few volatile ones among so many.
const MIN_TRIES: u64 = 16;
const KEYS_PER_TRY: u64 = 200_000;

/// How many keys of each shard the policy may evict now.
pub(super) fn evictable_keys(keeper: &impl Keeper) -> Vec<u64> {
    match keeper.config().maxmemory_policy.0 {
        Some(Policy { is_volatile, .. }) if keeper.may_remove_keys() => (keeper.key_counts())
            .map(|counts| {
                if is_volatile {
                    counts.volatile
                } else {
                    counts.all
                }
            })
            .collect(),
        Some(_) | None => Vec::new(),
    }
}

fn rank(order: Order, row: RowRef<'_>, clock: UsageClock) -> u64 {
    let idle_ticks = u64::from(row.usage().idle_ticks(clock));
    match order {
        Order::LeastRecent => idle_ticks,
        Order::LeastFrequent => u64::from(!row.usage().frequency(clock)) << 32 | idle_ticks,
        Order::Soonest => !row.expires_at().unwrap_or(u64::MAX),
        Order::Random => fastrand::u64(..),
    }
}

/// A shard's answer to [`Chore::Sample`]. `cursors` are where its last samples ended.
pub fn sample(
    tables: &[LiveTable],
    cursors: &mut [u32; DATABASES],
    wanted: usize,
    (config, clock): (&Config, UsageClock),
) -> Vec<Victim> {
    let Some(Policy { order, is_volatile }) = config.maxmemory_policy.0 else {
        return Vec::new();
    };
    let size = |table: &Table| match is_volatile {
        true => table.volatile_keys(),
        false => table.key_count(),
    };
    let total: usize = tables.iter().map(|table| size(table)).sum();
    let (count, mut ranked) = (
        (wanted * config.maxmemory_samples).min(MAX_SAMPLE_KEYS),
        Vec::new(),
    );
    for (db, table) in tables
        .iter()
        .enumerate()
        .filter(|(_, table)| size(table) > 0)
    {
        let share = (count * size(table)).div_ceil(total);
        let rows = table.sample(&mut cursors[db], share, is_volatile);
        ranked.extend(
            rows.into_iter()
                .map(|row| (rank(order, row, clock), db as Db, row)),
        );
    }
    let kept = (2 * wanted).clamp(MIN_VICTIMS_PER_SHARD, MAX_VICTIMS_PER_SHARD);
    if kept < ranked.len() {
        ranked.select_nth_unstable_by_key(kept, |&(rank, ..)| Reverse(rank));
        ranked.truncate(kept);
    }
    let victim = |(rank, db, row): (u64, Db, RowRef<'_>)| Victim {
        key: Key::new(db, row.name()).owned(),
        rank,
        estimated_bytes: row.estimate_bytes(),
    };
    ranked.into_iter().map(victim).collect()
}

#[derive(Default)]
pub(super) struct Evictor {
    /// The mean of the last round. Estimates only size a round: what it has freed is measured.
    bytes_per_key: usize,
    fruitless_rounds: u64,
}

impl Evictor {
    pub fn begin(&mut self) {
        self.fruitless_rounds = 0;
    }

    pub fn has_hope(&self, keeper: &impl Keeper) -> bool {
        let keys: u64 = keeper.key_counts().map(|counts| counts.all).sum();
        self.fruitless_rounds < MIN_TRIES + keys / KEYS_PER_TRY
            && evictable_keys(keeper).iter().any(|&keys| keys > 0)
    }

    /// One round, which frees up to about `bytes`.
    pub async fn evict(&mut self, keeper: &impl Keeper, bytes: usize) {
        let counts = evictable_keys(keeper);
        let (total, most) = (counts.iter().sum::<u64>(), counts.iter().max().copied());
        // The shard with the most keys sets the pace, so that all are sampled alike.
        let max_wanted = MAX_VICTIMS_PER_SHARD as u64 * total / most.unwrap_or(0).max(1);
        let wanted = (bytes.div_ceil(self.bytes_per_key.max(64)) as u64).min(max_wanted);
        let ask = |(shard, &keys): (usize, &u64)| {
            (keys > 0).then(|| {
                let (answer_to, answer) = oneshot::channel();
                keeper.assign(
                    shard,
                    Chore::Sample((wanted * keys).div_ceil(total) as usize, answer_to),
                );
                (shard, answer)
            })
        };
        let mut victims = Vec::new();
        for (shard, answer) in Vec::from_iter(counts.iter().enumerate().filter_map(ask)) {
            let sample = answer.await.unwrap_or_default();
            victims.extend(sample.into_iter().map(|victim| (shard, victim)));
        }
        victims.sort_unstable_by_key(|(_, victim)| Reverse(victim.rank));
        // Those that have been passed over for being in use must not stand in the way again.
        let at_least = (1 << self.fruitless_rounds.min(8)) as usize;
        let mut by_shard = Vec::from_iter(counts.iter().map(|_| Vec::new()));
        let (mut chosen, mut chosen_bytes) = (0, 0);
        for (shard, victim) in victims {
            if chosen >= at_least && (chosen_bytes >= bytes || chosen as u64 >= wanted) {
                break;
            }
            (chosen, chosen_bytes) = (chosen + 1, chosen_bytes + victim.estimated_bytes);
            by_shard[shard].push(victim);
        }
        self.bytes_per_key = chosen_bytes / chosen.max(1);
        self.fruitless_rounds = match remove(keeper, by_shard).await {
            0 => self.fruitless_rounds + 1,
            _ => 0,
        };
    }
}

/// Returns how many have gone.
async fn remove(keeper: &impl Keeper, by_shard: Vec<Vec<Victim>>) -> usize {
    let (mut answers, mut evicted) = (Vec::new(), 0);
    for (shard, victims) in by_shard.into_iter().enumerate() {
        if !victims.is_empty() {
            let (answer_to, answer) = oneshot::channel();
            keeper.assign(shard, Chore::Evict(victims, answer_to));
            answers.push(answer);
        }
    }
    for answer in answers {
        evicted += answer.await.unwrap_or(0);
    }
    evicted
}
