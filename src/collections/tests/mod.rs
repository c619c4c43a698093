//! Seeded random operations against plain models, with older versions checked to be unchanged.

mod building;
mod combinations;
mod hashes_lists_streams;
mod integer_sets;
mod pages;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

type Model = BTreeMap<Vec<u8>, Score>;

#[derive(Clone, Copy)]
struct Shape {
    members: usize,
    scores: i64,
    max_padding: usize,
    steps: usize,
    /// What most members start with.
    prefix: &'static str,
    /// What a member ends with, given its number.
    name: fn(usize) -> String,
}

fn decimal(id: usize) -> String {
    id.to_string()
}

fn digest(id: usize) -> String {
    format!("{:032x}", Rng::with_seed(id as u64).u128(..))
}

fn uuid(id: usize) -> String {
    let mut text = digest(id);
    [8, 13, 18, 23].iter().for_each(|&at| text.insert(at, '-'));
    text
}

/// UUIDs, and now and then something that only looks like one.
fn nearly_uuid(id: usize) -> String {
    let mut text = uuid(id);
    let (at, stray) = (
        id / 97 % text.len(),
        ["g", "/", ":", "`", "F", "-", "0"][id % 7],
    );
    if id.is_multiple_of(97) {
        text.replace_range(at..=at, stray);
    }
    text
}

/// Integers of every width and sign, with both extremes.
fn integer(id: usize) -> String {
    let mut rng = Rng::with_seed(id as u64);
    match id % 8 {
        0 => (rng.i64(..) >> rng.u32(..64)).to_string(),
        1 => (i64::MAX - id as i64 / 8).to_string(),
        2 => (i64::MIN + id as i64 / 8).to_string(),
        _ => (id as i64 * 3 - 1_000).to_string(),
    }
}

const PLAIN: Shape = Shape {
    members: 6_000,
    scores: 40,
    max_padding: 0,
    steps: 24_000,
    prefix: "",
    name: decimal,
};

/// Members whose ends are packed.
const HEXADECIMAL: [Shape; 5] = [
    Shape {
        name: uuid,
        members: 100,
        steps: 2_000,
        ..PLAIN
    },
    Shape {
        name: nearly_uuid,
        prefix: "user:",
        ..PLAIN
    },
    Shape {
        name: |id| uuid(id).to_uppercase(),
        scores: 1,
        max_padding: 11,
        ..PLAIN
    },
    Shape {
        name: digest,
        max_padding: 8,
        scores: 1,
        ..PLAIN
    },
    Shape {
        name: |id| format!("{id:032x}"),
        scores: 1,
        ..PLAIN
    },
];

const SHAPES: [Shape; 9] = [
    Shape {
        members: 150,
        scores: 1_000,
        max_padding: 0,
        steps: 4_000,
        prefix: "player:",
        ..PLAIN
    },
    Shape {
        members: 9_000,
        scores: 1,
        max_padding: 0,
        steps: 24_000,
        prefix: "a prefix that takes up most of a member",
        ..PLAIN
    },
    Shape {
        members: 9_000,
        scores: 1 << 20,
        max_padding: 9,
        steps: 24_000,
        prefix: "a prefix that takes up most of a member",
        ..PLAIN
    },
    Shape {
        members: 20,
        scores: 5,
        max_padding: 60,
        steps: 1_000,
        ..PLAIN
    },
    Shape {
        members: 220,
        scores: 1_000,
        max_padding: 0,
        steps: 4_000,
        ..PLAIN
    },
    Shape {
        members: 300,
        scores: 3,
        max_padding: 1_100,
        steps: 4_000,
        ..PLAIN
    },
    Shape {
        members: 6_000,
        scores: 1,
        max_padding: 60,
        steps: 24_000,
        ..PLAIN
    },
    Shape {
        members: 6_000,
        scores: 40,
        max_padding: 44,
        steps: 24_000,
        ..PLAIN
    },
    Shape {
        members: 40_000,
        scores: 1 << 40,
        max_padding: 40,
        steps: 80_000,
        ..PLAIN
    },
];

impl Shape {
    fn member(self, rng: &mut Rng) -> Vec<u8> {
        match rng.usize(..self.members) {
            0 => Vec::new(),
            id => {
                let kept = if id % 70 == 0 {
                    id / 70 % (self.prefix.len() + 1)
                } else {
                    self.prefix.len()
                };
                let padding = "p".repeat(id * 7 % (self.max_padding + 1));
                format!("{}{padding}{}", &self.prefix[..kept], (self.name)(id)).into_bytes()
            }
        }
    }

    fn score(self, rng: &mut Rng) -> Score {
        Score::or_zero(match rng.u8(..50) {
            _ if self.scores == 1 => 0.0,
            0 => f64::INFINITY,
            1 => f64::NEG_INFINITY,
            2 => rng.f64() - 0.5,
            3..20 => rng.i64(..self.scores).rem_euclid(self.scores) as f64 / -4.0,
            _ => rng.i64(0..self.scores.min(1 << 20)) as f64,
        })
    }

    /// The set grows for the first half of a run, and shrinks to almost nothing in the second.
    fn inserts(self, step: usize, rng: &mut Rng) -> bool {
        rng.u8(..10) < if step < self.steps / 2 { 9 } else { 1 }
    }
}

fn ranked(model: &Model) -> Vec<(Member<'_>, Score)> {
    let mut ranked: Vec<_> = model
        .iter()
        .map(|(member, score)| (Member::from(&member[..]), *score))
        .collect();
    ranked.sort_by_key(|&(member, score)| (score, member));
    ranked
}

fn assert_matches(set: &SortedSet, model: &Model) {
    let ranked = ranked(model);
    assert_eq!(set.len(), ranked.len());
    assert!(set.iter().eq(ranked.iter().copied()));
    assert!(set.iter().rev().eq(ranked.iter().rev().copied()));
    let mut expected = ranked.iter().rev();
    set.visit(0..set.len(), Direction::Falling, |member, score| {
        assert_eq!(expected.next(), Some(&(member.into(), score)));
    });
    assert_eq!(expected.next(), None);
    for (rank, &(member, score)) in ranked.iter().enumerate().step_by(ranked.len() / 300 + 1) {
        assert_eq!(set.rank(&member), Some((rank, score)));
        assert_eq!(set.at(rank), (member, score));
        assert_eq!(
            set.count_below(score),
            ranked.partition_point(|other| other.1 < score)
        );
        assert_eq!(
            set.count_up_to(score),
            ranked.partition_point(|other| other.1 <= score)
        );
        let end = ranked.len().min(rank + 70);
        assert!(set.range(rank..end).eq(ranked[rank..end].iter().copied()));
    }
    let (mut scanned, mut cursor) = (Vec::new(), 0);
    loop {
        let (members, next) = set.scan(cursor, 37);
        scanned.extend(members);
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    scanned.sort_by_key(|&(member, score)| (score, member));
    assert_eq!(scanned, ranked);
}

#[test]
fn sorted_set_follows_its_model_and_old_versions_do_not_change() {
    check_sorted_sets(&SHAPES);
}

#[test]
fn set_follows_its_model_and_old_versions_do_not_change() {
    check_sets(&SHAPES);
}

#[test]
fn members_that_end_in_hexadecimal_follow_the_model() {
    check_sorted_sets(&HEXADECIMAL);
    check_sets(&HEXADECIMAL);
}

#[test]
fn members_whose_hashes_collide_stay_apart() {
    for dropped_bits in [22, 29] {
        hash::DROPPED_BITS.set(dropped_bits);
        check_sorted_sets(&SHAPES[2..7]);
        check_sets(&SHAPES[2..7]);
    }
    hash::DROPPED_BITS.set(0);
}

fn check_sorted_sets(shapes: &[Shape]) {
    for (seed, shape) in shapes.iter().enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        let mut versions = Vec::new();
        for step in 0..shape.steps {
            let member = shape.member(&mut rng);
            if shape.inserts(step, &mut rng) {
                let score = shape.score(&mut rng);
                assert_eq!(set.insert(&member, score), model.insert(member, score));
            } else if step > shape.steps / 2 && rng.u8(..30) == 0 {
                let start = rng.usize(..=set.len());
                let ranks = start..set.len().min(start + rng.usize(..=shape.members / 200 + 2));
                for (member, score) in set.range(ranks.clone()) {
                    assert_eq!(model.remove(&*member), Some(score));
                }
                set.remove_range(ranks);
            } else {
                assert_eq!(set.remove(&member), model.remove(&member));
            }
            if step % (shape.steps / 8) == 0 {
                versions.push((set.clone(), model.clone()));
            }
            if step == shape.steps * 5 / 8 && seed % 2 == 0 {
                set = SortedSet::from_distinct(set.iter()).unwrap();
            }
        }
        versions.push((set, model));
        for (set, model) in &mut versions {
            assert_matches(set, model);
            set.remove_range(0..set.len());
            assert_matches(set, &Model::new());
        }
    }
}

fn check_sets(shapes: &[Shape]) {
    for (seed, shape) in shapes.iter().enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        let mut versions = Vec::new();
        for step in 0..shape.steps {
            let member = shape.member(&mut rng);
            if shape.inserts(step, &mut rng) {
                assert_eq!(set.insert(&member), model.insert(member));
            } else {
                assert_eq!(set.remove(&member), model.remove(&member));
            }
            if step % (shape.steps / 4) == 0 {
                versions.push((set.clone(), model.clone()));
                set = if seed % 2 == 0 {
                    Set::from_distinct(set.iter()).unwrap()
                } else {
                    set
                };
            }
        }
        versions.push((set, model));
        for (set, model) in &versions {
            assert_set_matches(set, model);
        }
    }
}

fn assert_set_matches(set: &Set, model: &BTreeSet<Vec<u8>>) {
    assert_eq!(set.len(), model.len());
    let mut members = Vec::new();
    set.visit(|member| members.push(member.to_vec()));
    assert!(
        set.iter()
            .eq(members.iter().map(|member| member[..].into()))
    );
    assert!(
        (0..set.len())
            .map(|position| set.at(position))
            .eq(set.iter())
    );
    assert!(members.iter().all(|member| set.contains(member)));
    assert!(BTreeSet::from_iter(members) == *model);
}

fn sorted_set_of(model: &Model) -> SortedSet {
    let members = model.iter().map(|(member, score)| (&member[..], *score));
    SortedSet::from_distinct(members).unwrap()
}

#[test]
fn any_range_can_be_cut_out_or_copied_and_leaves_a_set_that_works() {
    let mut rng = Rng::with_seed(5);
    for shape in [SHAPES[1], SHAPES[6], SHAPES[8], HEXADECIMAL[1]] {
        let entry = |_| (shape.member(&mut rng), shape.score(&mut rng));
        let model: Model = (0..shape.members).map(entry).collect();
        let (whole, len, all) = (sorted_set_of(&model), model.len(), ranked(&model));
        let owned = |&(member, score): &(Member<'_>, Score)| (member.to_vec(), score);
        for cut_len in [len / 15, len / 2, len - len / 20, len - 3] {
            let start = [0, rng.usize(..len - cut_len), len - cut_len][rng.usize(..3)];
            let (ranks, mut set) = (start..start + cut_len, whole.clone());
            let part: Model = all[ranks.clone()].iter().map(owned).collect();
            assert_matches(&whole.part(ranks.clone()), &part);
            set.remove_range(ranks.clone());
            let mut left: Model = all[..start]
                .iter()
                .chain(&all[ranks.end..])
                .map(owned)
                .collect();
            for (member, score) in part.into_iter().step_by(9) {
                assert_eq!(set.insert(&member, score), left.insert(member, score));
            }
            assert_matches(&set, &left);
        }
        assert_matches(&whole, &model);
    }
}

#[test]
fn set_that_has_lost_most_members_is_as_compact_as_a_new_one() {
    let mut rng = Rng::with_seed(6);
    let entry = |id| (digest(id)[..14].into(), Score::or_zero(rng.f64()));
    let mut model: Model = (0..80_000).map(entry).collect();
    let mut set = sorted_set_of(&model);
    model.retain(|member, _| rng.u8(..10) == 0 || set.remove(member).is_none());
    assert_matches(&set, &model);
    let fresh = sorted_set_of(&model).estimate_heap_bytes();
    assert!(set.estimate_heap_bytes() < fresh + fresh / 4);
}

#[test]
fn queue_of_rising_scores_pops_in_order() {
    let mut queue = SortedSet::default();
    let mut popped = 0;
    for time in 0..30_000 {
        queue.insert(
            format!("job:{time}").as_bytes(),
            Score::or_zero(f64::from(time)),
        );
        if time % 4 != 0 {
            assert_eq!(&*queue.at(0).0, format!("job:{popped}").as_bytes());
            queue.remove_range(0..1);
            popped += 1;
        }
    }
    assert_eq!(queue.len(), 30_000 - popped);
}

#[test]
fn members_of_equal_score_are_found_in_byte_order() {
    let members: Vec<_> = (0..5_000).map(|id| format!("{:05}", id * 2)).collect();
    let set = SortedSet::from_distinct(
        members
            .iter()
            .map(|member| (member.as_bytes(), Score::default())),
    )
    .unwrap();
    for id in 0..10_000 {
        let expected = if id % 2 == 0 {
            Ok(id / 2)
        } else {
            Err(id / 2 + 1)
        };
        assert_eq!(set.search_member(format!("{id:05}").as_bytes()), expected);
    }
}

#[test]
fn shared_prefixes_uuids_and_small_whole_scores_take_less_memory() {
    let bytes_each = |member: fn(u32) -> String, score: fn(u32) -> f64| {
        let mut set = SortedSet::default();
        for id in 0..20_000 {
            set.insert(member(id).as_bytes(), Score::or_zero(score(id)));
        }
        set.estimate_heap_bytes() / set.len()
    };
    let (alike, unlike) = (
        |id| format!("leaderboard:player:{id:05}"),
        |id| format!("{id:05}:leaderboard:player"),
    );
    let (whole, fraction) = (f64::from, |id| f64::from(id) + 0.1);
    assert!(bytes_each(alike, whole) + 30 < bytes_each(unlike, whole));
    let (packed, text) = (
        |id| uuid(id as usize),
        |id| uuid(id as usize).replace('-', "_"),
    );
    assert!(bytes_each(packed, whole) + 40 < bytes_each(text, whole));
    assert!(bytes_each(alike, whole) + 5 < bytes_each(alike, fraction));
}
