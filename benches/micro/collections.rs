//! One operation at a time, so with every cache miss that a pipeline would overlap.

use std::cell::LazyCell;
use std::hint::black_box;

use criterion::Criterion;
use fastrand::Rng;
use zshard::collections::{Direction, Score, Set, SortedSet};
use zshard::resp::{Protocol, Reply};

use crate::data::{board, member, set_of};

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

/// The reply to a request for the top 100. A multiple of a short score is seldom short.
pub fn page(criterion: &mut Criterion) {
    let board = board(10_000, 1_000_000, &mut Rng::with_seed(4));
    for (name, factor) in [
        ("page/two_decimals", 1.0),
        ("page/seventeen_digits", std::f64::consts::E),
    ] {
        let mut reply = Reply::new(Protocol::Resp2);
        criterion.bench_function(name, |bencher| {
            bencher.iter(|| {
                reply.truncate(0);
                board.visit(9_900..10_000, Direction::Falling, |member, score| {
                    reply.bulk(member);
                    reply.double(score.get() * factor);
                });
            });
        });
    }
}

/// Work on most of a million members at once. A version is out, as it is while a write is logged.
pub fn bulk(criterion: &mut Criterion) {
    const LEN: usize = 1_000_000;
    let whole = LazyCell::new(|| board(LEN, usize::MAX, &mut Rng::with_seed(5)));
    let mut group = criterion.benchmark_group("bulk");
    group.sample_size(10);
    for percent in [1, 50, 97] {
        group.bench_function(format!("trim/{percent}%"), |bencher| {
            let whole = &*whole;
            bencher.iter(|| whole.clone().remove_range(0..LEN / 100 * percent));
        });
    }
    group.bench_function("build", |bencher| {
        let whole = &*whole;
        bencher.iter(|| SortedSet::from_distinct(whole.iter().rev()));
    });
    let ids = LazyCell::new(|| set_of(|id| id.to_string(), LEN, 10 * LEN, &mut Rng::with_seed(6)));
    group.bench_function("integers_to_text", |bencher| {
        let ids = &*ids;
        bencher.iter(|| ids.clone().insert(b"text"));
    });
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
