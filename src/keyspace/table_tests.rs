//! The key table against a plain map, with copies, readers and colliding hashes.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::table::{LiveTable, MAX_NEVER_READ_VERSIONS, Row, TableReader};
use super::*;
use crate::collections::{Score, Set, SortedSet};
use crate::sync::pin;

type Model = BTreeMap<Vec<u8>, UnixMs>;

fn entry(expires_at: UnixMs) -> Entry {
    Entry::new(
        Value::String(vec![b'x'; expires_at as usize % 130][..].into()),
        Some(expires_at),
    )
}

fn listed(table: &Table) -> Model {
    let model: Model = table
        .iter()
        .map(|(name, entry)| (name.to_vec(), entry.expires_at().unwrap()))
        .collect();
    assert_eq!(
        (table.key_count(), table.volatile_keys()),
        (model.len(), model.len())
    );
    model
}

fn large_set() -> Entry {
    let members: Vec<_> = (0..200).map(|id| format!("m{id}")).collect();
    Entry::new(
        Value::Set(Set::from_distinct(members.iter().map(String::as_bytes)).unwrap()),
        None,
    )
}

#[test]
fn keys_stay_apart_as_the_table_grows_and_shrinks_and_copies_stay_as_they_were() {
    for (hashes, names) in [(1, 500), (7, 1000), (u64::MAX, 5000)] {
        let (mut rng, reader) = (Rng::with_seed(hashes), TableReader::default());
        let (mut table, mut model, mut copies) =
            (LiveTable::new(reader.clone()), Model::new(), Vec::new());
        for step in 1..5 * names {
            let name = rng.u64(..names).to_string().into_bytes();
            let mut key = Key::new(0, &name);
            key.hash = ((key.hash >> 32) % hashes) << 32;
            let found = reader.get(key, &pin()).and_then(|row| row.expires_at());
            assert_eq!(found, model.get(&name).copied());
            if rng.u64(..4 * names) < step {
                table.publish(key, (None, Usage::default()), false, true);
                model.remove(&name);
            } else {
                table.publish(key, (Some(entry(step)), Usage::default()), false, true);
                model.insert(name, step);
            }
            table.reclaim(step % 100 == 0, &mut drop);
            if step % (names / 2) == 0 {
                copies.push(((*table).clone(), model.clone()));
            }
        }
        for (copy, model) in copies {
            assert_eq!(listed(&copy), model);
        }
    }
}

#[test]
fn scan_gives_each_key_that_stays_once_while_the_table_changes() {
    let (mut table, mut rng) = (Table::default(), Rng::with_seed(1));
    let put = |table: &mut Table, name: String, exists: bool| {
        table.put(
            Key::new(0, name.as_bytes()),
            exists.then(|| Row::new(name.as_bytes(), entry(1))),
        );
    };
    (0..2000).for_each(|id| put(&mut table, format!("stays{id}"), true));
    let (mut seen, mut cursor) = (Vec::new(), 0);
    while seen.is_empty() || cursor != 0 {
        let (rows, next) = table.scan(cursor, 7);
        assert!(rows.len() <= 8);
        seen.extend(
            rows.iter()
                .map(|row| row.name().to_vec())
                .filter(|name| name.starts_with(b"stays")),
        );
        cursor = next;
        (0..30).for_each(|_| put(&mut table, rng.u32(..9000).to_string(), next < 1 << 31));
    }
    let count = seen.len();
    seen.sort();
    seen.dedup();
    assert_eq!((count, seen.len()), (2000, 2000));
}

#[test]
fn timers_bring_up_exactly_the_keys_that_are_due() {
    let (mut table, mut model, mut rng) = (Table::default(), Model::new(), Rng::with_seed(2));
    for now in 1..300 {
        for _ in 0..40 {
            let (name, at) = (
                rng.u64(..4000).to_string().into_bytes(),
                now + rng.u64(1..200),
            );
            table.put(Key::new(0, &name), Some(Row::new(&name, entry(at))));
            model.insert(name, at);
        }
        let mut due = Vec::new();
        while table.collect_due(0, now, now + 1, &mut due) {}
        due.iter().for_each(|key| drop(table.put(key.key(), None)));
        model.retain(|_, at| *at > now);
        assert_eq!(table.key_count(), model.len());
    }
    assert_eq!(listed(&table), model);
}

#[test]
fn rows_of_every_form_give_back_what_they_were_given() {
    for len in [0, 1, 14, 96, 97, 300, 480, 481] {
        let (bytes, score) = (vec![b'7'; len], Score::or_zero(-2.5));
        let set = Set::from_distinct([&bytes[..]].into_iter()).unwrap();
        let sorted = SortedSet::from_distinct([(&bytes[..], score)].into_iter()).unwrap();
        for value in [
            Value::String(bytes[..].into()),
            Value::Set(set),
            Value::SortedSet(sorted),
        ] {
            for expires_at in [None, Some(u64::MAX >> 1)] {
                let row = Row::new(&bytes, Entry::new(value.clone(), expires_at));
                let (name, entry) = (row.borrow().name(), row.borrow().entry());
                assert_eq!(
                    (name, entry.expires_at(), row.borrow().next_deadline()),
                    (&bytes[..], expires_at, expires_at)
                );
                assert_eq!((entry.value.kind(), entry.value.size()), (value.kind(), 1));
                assert_eq!(
                    (
                        entry.value.as_string().map(|string| string.whole()),
                        entry.value.score(&bytes)
                    ),
                    (
                        value.as_string().map(|string| string.whole()),
                        value.score(&bytes)
                    )
                );
            }
        }
    }
}

#[test]
fn small_sets_come_out_of_their_rows_whole_and_can_be_changed() {
    let spellings: [fn(usize) -> String; 6] = [
        |id| format!("{id}"),
        |id| format!("user:{}", id * 37),
        |id| format!("{id:032x}"),
        |id| format!("{id:08x}-aaaa-bbbb-cccc-dddddddddddd"),
        |id| format!("job:{id:08X}-AAAA-BBBB-CCCC-DDDDDDDDDDDD"),
        |id| "m".repeat(id * 9),
    ];
    let through_row = |value: Value| {
        let row = Row::new(b"key", Entry::new(value, Some(7)));
        assert_eq!(row.borrow().expires_at(), Some(7));
        (
            row.borrow().entry().into_owned().value,
            row.borrow().is_packed(),
        )
    };
    for (spell, step) in spellings
        .into_iter()
        .flat_map(|spell| [(spell, 1.0), (spell, 0.1)])
    {
        let (mut set, mut sorted) = (Set::default(), SortedSet::default());
        let (mut set_model, mut sorted_model) = (set.clone(), sorted.clone());
        for id in 0..140 {
            let (member, score) = (spell(id), Score::or_zero(id as f64 * step));
            for (set, sorted) in [(&mut set, &mut sorted), (&mut set_model, &mut sorted_model)] {
                set.insert(member.as_bytes());
                sorted.insert(member.as_bytes(), score);
                if id % 7 == 6 {
                    set.remove(spell(id - 3).as_bytes());
                    sorted.remove(spell(id - 3).as_bytes());
                }
            }
            set = through_row(Value::Set(set)).0.as_set().unwrap().clone();
            let (value, is_packed) = through_row(Value::SortedSet(sorted));
            sorted = value.as_sorted_set().unwrap().clone();
            assert!(is_packed || id > 4);
            assert!(set.iter().eq(set_model.iter()) && sorted.iter().eq(sorted_model.iter()));
        }
    }
}

#[test]
fn key_comes_due_in_time_however_its_deadline_was_overwritten() {
    let deadlines = [None, Some(10), Some(20)];
    for (old, new) in deadlines
        .into_iter()
        .flat_map(|old| deadlines.map(|new| (old, new)))
    {
        for member_deadline in [None, Some(5), Some(15)] {
            let (mut table, key) = (LiveTable::new(TableReader::default()), Key::new(0, b"key"));
            let mut entry = Entry::new(large_set().value, old);
            table.publish(key, (Some(entry.clone()), Usage::default()), false, false);
            entry.set_expiry(new);
            entry.value.set_deadline(b"m1", member_deadline);
            let expected = entry.next_deadline();
            table.publish(key, (Some(entry), Usage::default()), false, false);
            assert_eq!(table.volatile_keys(), usize::from(new.is_some()));
            let comes_due = |&now: &UnixMs| {
                let mut due = Vec::new();
                while table.collect_due(0, now, now + 1, &mut due) {}
                !due.is_empty()
            };
            assert_eq!((1..30).find(comes_due), expected);
        }
    }
}

#[test]
fn copy_keeps_a_value_that_is_then_changed_in_place() {
    let (mut table, key) = (
        LiveTable::new(TableReader::default()),
        Key::new(0, b"large"),
    );
    for version in 0..=MAX_NEVER_READ_VERSIONS {
        assert_eq!(
            table.publish(key, (Some(large_set()), Usage::default()), false, false),
            version < MAX_NEVER_READ_VERSIONS
        );
    }
    let copy = (*table).clone();
    // The segment is now the table's own again, but the row is still the copy's too.
    table.publish(
        Key::new(0, b"other"),
        (Some(entry(1)), Usage::default()),
        false,
        false,
    );
    let (Some((mut entry, _)), true) = table.take(key) else {
        panic!("it is not in place")
    };
    entry.value.forget(b"m1");
    table.publish(key, (Some(entry), Usage::default()), false, false);
    let size = |table: &Table| table.get(key).unwrap().entry().value.size();
    assert_eq!((size(&copy), size(&table)), (200, 199));
}

#[test]
fn random_rows_come_from_all_over_a_large_table_and_from_one_that_has_been_emptied() {
    fastrand::seed(1);
    let (mut table, names) = (Table::default(), 0..40_000_u32);
    let put = |table: &mut Table, id: u32, exists: bool| {
        let name = id.to_le_bytes();
        table.put(
            Key::new(0, &name),
            exists.then(|| Row::new(&name, entry(1))),
        );
    };
    names.clone().for_each(|id| put(&mut table, id, true));
    let mut picked: Vec<_> = (0..4000)
        .map(|_| table.random_row().unwrap().name())
        .collect();
    picked.sort_unstable();
    picked.dedup();
    // Fair picks leave about 3,800 that differ.
    assert!(picked.len() > 3700, "{}", picked.len());

    names.skip(1).for_each(|id| put(&mut table, id, false));
    (0..100).for_each(|_| assert_eq!(table.random_row().unwrap().name(), [0; 4]));
}

#[test]
fn keys_with_one_position_are_each_listed_once() {
    use super::table::{Row, index_slots};
    use super::{Entry, Key, Kind, Table, Value, slot_of};

    index_slots();
    let mut table = Table::default();
    let mut put = |name: &str, exists: bool| {
        let (key, entry) = (
            Key {
                hash: 7 << 32,
                db: 0,
                name: name.as_bytes(),
            },
            Entry::new(Value::empty(Kind::String), None),
        );
        table.put(key, exists.then(|| Row::new(key.name, entry)));
    };
    ["{a}1", "{a}2", "{a}3", "{b}1", "{a}2"]
        .into_iter()
        .for_each(|name| put(name, true));
    put("{a}1", false);
    let mut names = Vec::from_iter(
        table
            .rows_in_slot(slot_of(b"a"), 9)
            .iter()
            .map(|row| row.name().to_vec()),
    );
    names.sort();
    assert_eq!(names, [b"{a}2", b"{a}3"]);
    assert_eq!(table.count_in_slot(slot_of(b"a")), 2);
    assert!(table.filled_slots().eq([slot_of(b"b"), slot_of(b"a")]));
}
