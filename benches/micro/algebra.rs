//! Unions, intersections and differences.
//!
//! Large ones use idle cores. `taskset -c 0 cargo bench` gives their time on one.

use std::cell::LazyCell;

use criterion::Criterion;
use fastrand::Rng;
use zshard::collections::algebra::{Aggregate, Combination, Input, Operation, Source};

use crate::data::{board, player, set_of};

fn combination<'a>(
    operation: Operation,
    sources: impl IntoIterator<Item = Source<'a>>,
    aggregate: Option<Aggregate>,
) -> Combination<'a> {
    let inputs = sources.into_iter().map(|source| Input {
        source,
        weight: 1.0,
    });
    Combination::new(operation, inputs.collect(), aggregate)
}

pub fn combinations(criterion: &mut Criterion) {
    const SUM: Option<Aggregate> = Some(Aggregate::Sum);
    let rng = || Rng::with_seed(3);
    let boards = |count, len, among| {
        let mut rng = rng();
        Vec::from_iter((0..count).map(|_| board(len, among, &mut rng)))
    };
    let sets = |count, name, len, among| {
        let mut rng = rng();
        Vec::from_iter((0..count).map(|_| set_of(name, len, among, &mut rng)))
    };
    let pair = LazyCell::new(|| boards(2, 100_000, 200_000));
    let players = LazyCell::new(|| sets(2, player, 100_000, 200_000));
    let tags = LazyCell::new(|| sets(2, |id| id.to_string(), 200_000, 600_000));
    let mut group = criterion.benchmark_group("algebra");
    for operation in [
        Operation::Union,
        Operation::Intersection,
        Operation::Difference,
    ] {
        group.bench_function(format!("boards/{operation:?}"), |bencher| {
            let pair = combination(operation, pair.iter().map(Source::SortedSet), SUM);
            bencher.iter(|| pair.to_sorted_set());
        });
        for (name, is_tags) in [("players", false), ("tags", true)] {
            group.bench_function(format!("{name}/{operation:?}"), |bencher| {
                let sets = if is_tags { &*tags } else { &*players };
                let pair = combination(operation, sets.iter().map(Source::Set), None);
                bencher.iter(|| pair.to_set());
            });
        }
    }
    group.bench_function("tags/count", |bencher| {
        let pair = combination(Operation::Intersection, tags.iter().map(Source::Set), None);
        bencher.iter(|| pair.count(usize::MAX, |_| Ok::<_, ()>(())));
    });
    let days = LazyCell::new(|| boards(30, 10_000, 50_000));
    group.bench_function("month", |bencher| {
        let days = combination(Operation::Union, days.iter().map(Source::SortedSet), SUM);
        bencher.iter(|| days.to_sorted_set());
    });
    let social = LazyCell::new(|| {
        (
            boards(1, 500_000, 550_000),
            sets(2_000, player, 150, 550_000),
        )
    });
    group.bench_function("friends", |bencher| {
        let (board, mut friends) = (&social.0[0], social.1.iter().map(Source::Set).cycle());
        bencher.iter(|| {
            let sources = friends.next().into_iter().chain([Source::SortedSet(board)]);
            combination(Operation::Intersection, sources, SUM).to_ranking()
        });
    });
}
