//! A page of a combination is that page of the stored result, whichever method finds it.

use fastrand::Rng;

use crate::collections::algebra::{Aggregate, Combination, Input, Operation, Page, Source, Work};
use crate::collections::{Direction, Score, Set, SortedSet};

const INFINITY: f64 = f64::INFINITY;

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn random_score(rng: &mut Rng, shape: u8) -> f64 {
    match shape {
        0 => 0.1 / (rng.f64() + 1e-9),
        1 => -0.1 / (rng.f64() + 1e-9),
        2 => rng.u8(..4).into(),
        3 => (rng.f64() - 0.5).tan() * 7.3,
        // Sums round these together.
        4 => f64::from(rng.u8(..50)) * 1e-17,
        _ if rng.u8(..) > 3 => 1.0 / (rng.f64() - 0.5),
        _ => pick(rng, &[INFINITY, -INFINITY, f64::MAX, -f64::MAX, 0.0]),
    }
}

fn random_names(rng: &mut Rng) -> Vec<String> {
    let (percent, prefix) = (pick(rng, &[1, 30, 95, 100]), pick(rng, &["", "", "", "m"]));
    let numbers = (0..3000).filter(|_| rng.u8(..100) < percent);
    numbers.map(|n| format!("{prefix}{n}")).collect()
}

#[test]
fn every_page_is_that_of_the_stored_result() {
    let mut rng = Rng::with_seed(1);
    let sorted = Vec::from_iter((0..30).map(|n| {
        let names = random_names(&mut rng);
        let scored = names.iter().map(|name| {
            (
                name.as_bytes(),
                Score::or_zero(random_score(&mut rng, n % 6)),
            )
        });
        SortedSet::from_distinct(scored).unwrap()
    }));
    let plain =
        Vec::from_iter((0..10).map(|_| {
            Set::from_distinct(random_names(&mut rng).iter().map(String::as_bytes)).unwrap()
        }));
    let sources = sorted
        .iter()
        .map(Source::SortedSet)
        .chain(plain.iter().map(Source::Set));
    let (sources, mut walked) = (Vec::from_iter(sources.chain([Source::Missing])), 0);
    for case in 0..500 {
        let operation = pick(
            &mut rng,
            &[
                Operation::Union,
                Operation::Intersection,
                Operation::Difference,
            ],
        );
        let has_weights = operation != Operation::Difference && rng.bool();
        let weights = if has_weights {
            &[1.0, 0.3, -1.0, -2.7, 0.0, 1e-300, 1e308, 5.0, INFINITY][..]
        } else {
            &[1.0]
        };
        let inputs = (0..rng.usize(1..4))
            .map(|_| Input {
                source: pick(&mut rng, &sources),
                weight: pick(&mut rng, weights),
            })
            .collect();
        let aggregate = match operation {
            Operation::Difference => Aggregate::Sum,
            _ => pick(
                &mut rng,
                &[
                    Aggregate::Sum,
                    Aggregate::Sum,
                    Aggregate::Sum,
                    Aggregate::Min,
                    Aggregate::Max,
                    Aggregate::Count,
                ],
            ),
        };
        let combination = Combination::new(operation, inputs, Some(aggregate));
        let stored = Vec::from_iter(
            combination
                .to_sorted_set()
                .iter()
                .map(|(member, score)| (member.to_vec(), score)),
        );
        for _ in 0..12 {
            let (mut page, mut expected) = (Page::default(), Vec::from_iter(&stored));
            if !stored.is_empty() && rng.bool() {
                let first = rng.usize(..stored.len());
                let last = (first + pick(&mut rng, &[0, 5, 9999])).min(stored.len() - 1);
                let [min, max] = [first, last].map(|rank| (stored[rank].1, rng.bool()));
                expected.retain(|&&(_, score)| {
                    (score > min.0 || min == (score, true))
                        && (score < max.0 || max == (score, true))
                });
                page.set_scores(min, max);
            }
            if rng.bool() {
                page.direction = Direction::Falling;
                expected.reverse();
            }
            (page.offset, page.count) = (
                pick(&mut rng, &[0, 0, 0, 3, 700, usize::MAX]),
                pick(&mut rng, &[0, 1, 1, 3, 10, 200, usize::MAX]),
            );
            let (mut found, mut has_combined) = (Vec::new(), false);
            let paged = combination.page(&page, |work| {
                has_combined |= matches!(work, Work::Combined(_));
                Ok::<_, ()>(())
            });
            paged.unwrap().visit(page.direction, |member, score| {
                found.push((member.to_vec(), score))
            });
            assert!(
                found
                    .iter()
                    .eq(expected.into_iter().skip(page.offset).take(page.count)),
                "case {case}"
            );
            walked += usize::from(!has_combined && !found.is_empty());
        }
    }
    assert!(walked > 200, "{walked}");
}

#[test]
fn top_of_a_board_within_a_set_takes_few_lookups_even_in_a_long_tie() {
    let names = Vec::from_iter((0..20_000).map(|n| format!("m{n}")));
    let score = |n: usize| Score::or_zero(n.saturating_sub(10_000) as f64);
    let board = SortedSet::from_distinct(
        names
            .iter()
            .enumerate()
            .map(|(n, name)| (name.as_bytes(), score(n))),
    )
    .unwrap();
    let country = Set::from_distinct(names.iter().step_by(3).map(String::as_bytes)).unwrap();
    for (operation, direction) in [
        (Operation::Intersection, Direction::Rising),
        (Operation::Intersection, Direction::Falling),
        (Operation::Difference, Direction::Rising),
    ] {
        let inputs = [Source::SortedSet(&board), Source::Set(&country)].map(|source| Input {
            source,
            weight: 1.0,
        });
        let (mut page, mut total) = (Page::default(), 0);
        (page.direction, page.count) = (direction, 10);
        let paged = Combination::new(
            operation,
            inputs.into_iter().collect(),
            Some(Aggregate::Sum),
        )
        .page(&page, |(Work::Combined(work) | Work::LookedUp(work))| {
            total += work;
            Ok::<_, ()>(())
        });
        assert!(paged.unwrap().count() == 10 && total < 100, "{total}");
    }
}
