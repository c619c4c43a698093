//! The integer form of a set, and its change into the general one.

use super::*;

fn set_of(members: &[String]) -> Set {
    let mut set = Set::default();
    members
        .iter()
        .for_each(|member| _ = set.insert(member.as_bytes()));
    set
}

#[test]
fn integers_follow_the_model_in_rising_order_and_old_versions_do_not_change() {
    let names: [fn(usize) -> String; 3] = [decimal, integer, |id| (id * 50_021).to_string()];
    for (name, members) in names
        .into_iter()
        .flat_map(|name| [(name, 600), (name, 30_000)])
    {
        let (shape, mut rng) = (
            Shape {
                steps: members * 6,
                ..PLAIN
            },
            Rng::with_seed(9),
        );
        let (mut set, mut model, mut versions) = (Set::default(), BTreeSet::new(), Vec::new());
        for step in 0..shape.steps {
            let member = name(rng.usize(..members));
            let value: i64 = member.parse().unwrap();
            match shape.inserts(step, &mut rng) {
                true => assert_eq!(set.insert(member.as_bytes()), model.insert(value)),
                false => assert_eq!(set.remove(member.as_bytes()), model.remove(&value)),
            }
            if (step + 1) % members == 0 {
                versions.push((set.clone(), model.clone()));
            }
        }
        for (set, model) in versions {
            assert!(set.integers().unwrap().eq(model.iter().copied()));
            let texts = model.iter().map(|value| value.to_string().into_bytes());
            assert_set_matches(&set, &texts.collect());
        }
    }
}

#[test]
fn ids_that_come_and_go_in_order_are_found_at_any_spacing_on_any_processor() {
    for is_portable in [false, true] {
        processor::IS_PORTABLE.set(is_portable);
        come_and_go_in_order();
    }
}

fn come_and_go_in_order() {
    for (start, step) in [
        (0, 1),
        (9, -1),
        (1 << 60, 7),
        (-5, 300),
        (i64::MAX, -(1 << 52)),
    ] {
        let ids: Vec<_> = (0..2_000).map(|at: i64| start + at * step).collect();
        let mut set = set_of(&ids.iter().map(i64::to_string).collect::<Vec<_>>());
        let mut model = BTreeSet::from_iter(ids.iter().copied());
        for id in ids.iter().step_by(2).chain(&ids) {
            for near in [
                id.saturating_sub(1),
                id.saturating_add(1),
                id ^ 1 << 16,
                !id,
            ] {
                assert_eq!(
                    set.contains(near.to_string().as_bytes()),
                    model.contains(&near)
                );
            }
            assert_eq!(set.remove(id.to_string().as_bytes()), model.remove(id));
            if id % 50 == 0 {
                assert!(set.integers().unwrap().eq(model.iter().copied()));
            }
        }
        assert!(set.is_empty());
    }
}

#[test]
fn other_spellings_of_an_integer_are_text() {
    let integers = set_of(&["7", "0", "-7"].map(String::from));
    for text in ["007", "+7", "-0", "7.0", " 7", "", "9223372036854775808"] {
        let (mut set, member) = (integers.clone(), text.as_bytes());
        assert!(!set.contains(member) && !set.remove(member));
        assert!(set.would_change_form([b"8", member].into_iter()));
        assert!(set.insert(member) && set.integers().is_none());
        assert!(!set.would_change_form([member].into_iter()));
        assert_set_matches(&set, &["7", "0", "-7", text].map(Vec::from).into());
    }
    assert!(integers.integers().unwrap().eq([-7, 0, 7]));
}

#[test]
fn scan_gives_each_integer_once_with_cursors_that_a_double_holds() {
    let set = set_of(&(0..20_000).map(integer).collect::<Vec<_>>());
    let (mut cursor, mut seen) = (0, Vec::new());
    while cursor != 0 || seen.is_empty() {
        let (members, next) = set.scan(cursor, 50);
        seen.extend(members);
        assert!(next < 1 << 53);
        cursor = next;
    }
    assert!(set.iter().eq(seen));
}

#[test]
fn scan_gives_up_to_512_integers_whole_and_in_order() {
    let members: Vec<_> = (0..513).rev().map(decimal).collect();
    assert_eq!(set_of(&members).scan(0, 10).0.count(), 10);
    let set = set_of(&members[1..]);
    let (scanned, next) = set.scan(0, 10);
    assert!(
        scanned.eq(members[1..]
            .iter()
            .rev()
            .map(|member| member.as_bytes().into()))
    );
    assert_eq!(next, 0);
}

#[test]
fn scan_misses_nothing_when_the_form_changes_under_it() {
    let integers = set_of(&(0..3_000).map(integer).collect::<Vec<_>>());
    let mut general = integers.clone();
    general.insert(b"text");
    for (before, after) in [(&integers, &general), (&general, &integers)] {
        for pages_before in [1, 7, 20] {
            let (mut cursor, mut seen) = (0, BTreeSet::new());
            for page in 0.. {
                let (members, next) =
                    if page < pages_before { before } else { after }.scan(cursor, 100);
                seen.extend(members);
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
            assert!(integers.iter().all(|member| seen.contains(&member)));
        }
    }
}

#[test]
fn ids_take_a_few_bytes_each() {
    let mut rng = Rng::with_seed(10);
    for len in [200, 100_000] {
        let set = set_of(
            &(0..len)
                .map(|_| decimal(rng.usize(..10_000_000)))
                .collect::<Vec<_>>(),
        );
        assert!(set.estimate_heap_bytes() < 3 * len);
    }
}
