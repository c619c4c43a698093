//! Set algebra against its definition, for every mix of forms and sizes.

use super::*;
use crate::collections::algebra::{Aggregate, Combination, Input, Operation, Source};

const OPERATIONS: [Operation; 3] = [
    Operation::Union,
    Operation::Intersection,
    Operation::Difference,
];
const AGGREGATES: [Aggregate; 4] = [
    Aggregate::Sum,
    Aggregate::Min,
    Aggregate::Max,
    Aggregate::Count,
];

struct Operand {
    model: Model,
    set: Option<Set>,
    sorted_set: Option<SortedSet>,
}

impl Operand {
    /// Up to `len` members of `population`.
    fn new(
        rng: &mut Rng,
        name: fn(usize) -> String,
        len: usize,
        population: usize,
        is_sorted: bool,
    ) -> Self {
        let entry = |_| {
            let score = match rng.u8(..100) {
                _ if !is_sorted => 1.0,
                0 => f64::INFINITY,
                1 => f64::NEG_INFINITY,
                _ => f64::from(rng.i16(..)) / 100.0,
            };
            (
                name(rng.usize(..population)).into_bytes(),
                Score::or_zero(score),
            )
        };
        let model: Model = (0..len).map(entry).collect();
        Self {
            set: (!is_sorted).then(|| Set::from_distinct(model.keys().map(Vec::as_slice)).unwrap()),
            sorted_set: is_sorted.then(|| sorted_set_of(&model)),
            model,
        }
    }

    fn source(&self) -> Source<'_> {
        match (&self.set, &self.sorted_set) {
            (Some(set), _) if !set.is_empty() => Source::Set(set),
            (_, Some(set)) => Source::SortedSet(set),
            _ => Source::Missing,
        }
    }
}

/// As Redis computes it: from the smallest input up, with zero for what is undefined.
fn expected(operation: Operation, operands: &[(&Operand, f64)], aggregate: Aggregate) -> Model {
    if operation == Operation::Difference {
        let mut left = operands[0].0.model.clone();
        left.retain(|member, _| {
            operands[1..]
                .iter()
                .all(|(other, _)| !other.model.contains_key(member))
        });
        return left;
    }
    let (mut by_size, mut totals) = (operands.to_vec(), BTreeMap::new());
    by_size.sort_by_key(|(operand, _)| operand.model.len());
    for (operand, weight) in by_size {
        for (member, score) in &operand.model {
            let mut value = if aggregate == Aggregate::Count {
                weight
            } else {
                score.get() * weight
            };
            let (total, holders) = totals.entry(member).or_insert((0.0, 0));
            if value.is_nan() && (operation == Operation::Union || *holders == 0) {
                value = 0.0;
            }
            *total = match aggregate {
                _ if *holders == 0 => value,
                Aggregate::Min => value.min(*total),
                Aggregate::Max => value.max(*total),
                Aggregate::Sum | Aggregate::Count => Score::or_zero(*total + value).get(),
            };
            *holders += 1;
        }
    }
    totals.retain(|_, (_, holders)| operation == Operation::Union || *holders == operands.len());
    let scored = |(member, (total, _)): (&Vec<u8>, _)| (member.clone(), Score::or_zero(total));
    totals.into_iter().map(scored).collect()
}

fn check(operands: &[&Operand], rng: &mut Rng) {
    for operation in OPERATIONS {
        let is_weighted = operation != Operation::Difference && rng.bool();
        let aggregate = AGGREGATES[if is_weighted { rng.usize(..4) } else { 0 }];
        let mut weight =
            || [1.0, 1.0, 0.1, -3.0, 0.0][if is_weighted { rng.usize(..5) } else { 0 }];
        let weighted: Vec<_> = operands
            .iter()
            .map(|&operand| (operand, weight()))
            .collect();
        let model = expected(operation, &weighted, aggregate);
        let inputs = || {
            weighted
                .iter()
                .map(|&(operand, weight)| Input {
                    source: operand.source(),
                    weight,
                })
                .collect()
        };
        let scored = Combination::new(operation, inputs(), Some(aggregate));
        let stored = scored.to_sorted_set();
        assert_matches(&stored, &model);
        let ranking = scored.to_ranking();
        assert!(
            stored
                .iter()
                .eq(ranking.iter().map(|(member, score)| (member.into(), score)))
        );
        let plain = Combination::new(operation, inputs(), None);
        if operation == Operation::Intersection {
            for limit in [1, 40, model.len() / 2 + 1, usize::MAX] {
                assert_eq!(
                    plain.count(limit, |_| Ok::<_, ()>(())),
                    Ok(model.len().min(limit))
                );
            }
        }
        assert_set_matches(&plain.to_set(), &model.into_keys().collect());
    }
}

fn check_random(seed: u64, rounds: usize, lens: &[usize]) {
    let names: [fn(usize) -> String; 4] = [
        integer,
        nearly_uuid,
        |id| {
            if id % 9 == 0 {
                format!("m{id}")
            } else {
                decimal(id)
            }
        },
        |id| format!("player:{id}{}", "p".repeat(id % 50 / 48 * (id % 90))),
    ];
    let mut rng = Rng::with_seed(seed);
    for round in 0..rounds {
        let operand = |_| {
            let name = if rng.u8(..4) == 0 {
                decimal
            } else {
                names[round % names.len()]
            };
            let (len, is_sorted) = (
                lens[rng.usize(..lens.len())],
                round % 3 > 0 && rng.u8(..4) > 0,
            );
            Operand::new(&mut rng, name, len, lens[lens.len() - 1], is_sorted)
        };
        let operands: Vec<_> = (0..3).map(operand).collect();
        // So a key is often given twice.
        let chosen: Vec<_> = (0..rng.usize(1..5))
            .map(|_| &operands[rng.usize(..3)])
            .collect();
        check(&chosen, &mut rng);
    }
}

#[test]
fn small_combinations_follow_their_definition() {
    check_random(1, 240, &[0, 1, 10, 60, 150, 400]);
}

#[test]
fn large_and_lopsided_combinations_follow_their_definition() {
    check_random(2, 24, &[10, 100, 2_000, 12_000, 20_000]);
}

#[test]
fn combinations_keep_members_whose_hashes_collide_apart() {
    // No input is large enough for another thread, which would hash as usual.
    for dropped_bits in [23, 28] {
        hash::DROPPED_BITS.set(dropped_bits);
        check_random(3, 16, &[10, 100, 1_500]);
    }
    hash::DROPPED_BITS.set(0);
}

#[test]
fn many_inputs_are_summed_from_the_smallest_up() {
    let mut rng = Rng::with_seed(4);
    for (first_len, len) in [(30_000, 2_000), (3_000, 40)] {
        let operand = |at| {
            Operand::new(
                &mut rng,
                digest,
                if at == 0 { first_len } else { len },
                60_000,
                at % 5 < 4,
            )
        };
        let operands: Vec<_> = (0..30).map(operand).collect();
        check(&operands.iter().collect::<Vec<_>>(), &mut rng);
    }
}

#[test]
fn integers_combine_alike_with_and_without_vector_instructions() {
    let mut rng = Rng::with_seed(5);
    let mut integers = |len| (0..len).map(|_| rng.i64(-200_000..200_000)).collect();
    let models: [BTreeSet<i64>; 4] = [170_000, 180_000, 20_000, 300].map(&mut integers);
    let sets = models.each_ref().map(|model| {
        let mut builder = SetBuilder::default();
        model
            .iter()
            .for_each(|&integer| builder.push_integer(integer));
        builder.finish().unwrap()
    });
    for (a, b) in [(0, 1), (1, 2), (2, 0), (3, 0), (2, 3)] {
        let expected = [
            &models[a] | &models[b],
            &models[a] & &models[b],
            &models[a] - &models[b],
        ];
        for is_portable in [true, false] {
            processor::IS_PORTABLE.set(is_portable);
            for (operation, expected) in OPERATIONS.into_iter().zip(&expected) {
                let input = |at| Input {
                    source: Source::Set(&sets[at]),
                    weight: 1.0,
                };
                let combination =
                    Combination::new(operation, [a, b].into_iter().map(input).collect(), None);
                assert!(
                    combination
                        .to_set()
                        .integers()
                        .unwrap()
                        .eq(expected.iter().copied())
                );
                if operation == Operation::Intersection {
                    assert_eq!(
                        combination.count(usize::MAX, |_| Ok::<_, ()>(())),
                        Ok(expected.len())
                    );
                }
            }
        }
    }
}

#[test]
fn repeated_keys_and_low_limits_ask_for_little_work() {
    let mut rng = Rng::with_seed(6);
    let [a, b] = [(); 2].map(|()| Operand::new(&mut rng, digest, 20_000, 20_000, false));
    let combine = |operation, operands: [&Operand; 2]| {
        let inputs = operands.map(|operand| Input {
            source: operand.source(),
            weight: 1.0,
        });
        let combination = Combination::new(operation, inputs.into_iter().collect(), None);
        let mut asked = 0;
        let count = combination.count(10, |work| {
            asked += work;
            Ok::<_, ()>(())
        });
        (combination.work(), count, asked)
    };
    assert_eq!(combine(Operation::Difference, [&a, &a]), (0, Ok(0), 0));
    assert!(matches!(
        combine(Operation::Intersection, [&a, &a]),
        (_, Ok(10), 0)
    ));
    assert!(matches!(
        combine(Operation::Intersection, [&a, &b]),
        (_, Ok(10), 1..200)
    ));
}

#[test]
fn complement_is_the_difference_even_where_hashes_collide() {
    let mut rng = Rng::with_seed(21);
    for (dropped_bits, len) in [(0, 100), (0, 9000), (20, 3000), (28, 3000)] {
        // It holds on this thread only, so those sets must be of one part.
        hash::DROPPED_BITS.set(dropped_bits);
        for (is_sorted, percent) in [(true, 30), (true, 99), (false, 60), (false, 100)] {
            let whole = Operand::new(&mut rng, digest, len, 10 * len, is_sorted);
            let (subset, rest): (Model, Model) =
                (whole.model.clone().into_iter()).partition(|_| rng.u8(..100) < percent);
            let subset = sorted_set_of(&subset);
            let complement = Combination::complement(whole.source(), Source::SortedSet(&subset));
            if is_sorted {
                assert_matches(&complement.to_sorted_set(), &rest);
            } else {
                assert_set_matches(&complement.to_set(), &rest.into_keys().collect());
            }
        }
    }
}
