//! One operation at a time, so with every cache miss that a pipeline would overlap.

use std::cell::LazyCell;
use std::hint::black_box;

use criterion::Criterion;
use fastrand::Rng;
use zshard::collections::{Score, Set, SortedSet};

use crate::member;

const SIZES: [usize; 3] = [10, 10_000, 1_000_000];

fn random_score(rng: &mut Rng, len: usize) -> Score {
    Score::or_zero(rng.usize(..len) as f64)
}

fn leaderboard(len: usize) -> SortedSet {
    let (mut set, mut rng) = (SortedSet::default(), Rng::with_seed(1));
    for id in 0..len {
        set.insert(&member(id), random_score(&mut rng, len));
    }
    set
}

pub fn sorted_set(criterion: &mut Criterion) {
    for len in SIZES {
        let (mut set, mut rng) = (LazyCell::new(|| leaderboard(len)), Rng::with_seed(2));
        let mut group = criterion.benchmark_group(format!("sorted_set/{len}"));
        let mut bench = |name: &str, operation: fn(&mut SortedSet, &[u8], Score)| {
            group.bench_function(name, |bencher| {
                let set = &mut *set;
                bencher.iter(|| {
                    operation(set, &member(rng.usize(..len)), random_score(&mut rng, len))
                });
            });
        };
        bench("score", |set, member, _| _ = black_box(set.score(member)));
        bench("rank", |set, member, _| _ = black_box(set.rank(member)));
        bench("range_of_10", |set, _, score| {
            let start = set.count_below(score).min(set.len() - 10);
            set.range(start..start + 10)
                .for_each(|entry| _ = black_box(entry));
        });
        bench("rescore", |set, member, score| {
            _ = set.insert(member, score)
        });
        bench("remove_and_add", |set, member, score| {
            set.remove(member);
            set.insert(member, score);
        });
    }
}

pub fn set(criterion: &mut Criterion) {
    for len in SIZES {
        let mut set = LazyCell::new(|| {
            let mut set = Set::default();
            (0..len).for_each(|id| _ = set.insert(&member(id)));
            set
        });
        let mut rng = Rng::with_seed(2);
        let mut group = criterion.benchmark_group(format!("set/{len}"));
        let mut bench = |name: &str, operation: fn(&mut Set, &[u8])| {
            group.bench_function(name, |bencher| {
                let set = &mut *set;
                bencher.iter(|| operation(set, &member(rng.usize(..len))));
            });
        };
        bench("contains", |set, member| {
            _ = black_box(set.contains(member))
        });
        bench("remove_and_add", |set, member| {
            set.remove(member);
            set.insert(member);
        });
    }
}

/// What a write pays when a version of its set is out, which makes it copy the paths it changes.
pub fn publication(criterion: &mut Criterion) {
    const LEN: usize = 1_000_000;
    let (mut set, mut rng) = (LazyCell::new(|| leaderboard(LEN)), Rng::with_seed(2));
    let mut group = criterion.benchmark_group("publication");
    for (name, every) in [
        ("never", None),
        ("every_32_writes", Some(32)),
        ("every_write", Some(1)),
    ] {
        group.bench_function(name, |bencher| {
            let (set, mut version, mut writes) = (&mut *set, None, 0_usize);
            bencher.iter(|| {
                set.insert(&member(rng.usize(..LEN)), random_score(&mut rng, LEN));
                writes += 1;
                if every.is_some_and(|every| writes.is_multiple_of(every)) {
                    black_box(version.replace(set.clone()));
                }
            });
        });
    }
}
