//! Hashes, lists and streams against plain models, while earlier versions are kept.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::collections::member::Member;
use crate::collections::{Body, Hash, History, List, Side, Stream, StreamId};

/// Of every way that a pack keeps one, and at each border between those ways.
fn element(rng: &mut Rng) -> Vec<u8> {
    let text = match rng.usize(..12) {
        0 => (rng.i64(..) >> rng.u32(..64)).to_string(),
        1 => ((1_i64 << rng.u32(..63)) * rng.i64(-1..=1) - rng.i64(0..=1)).to_string(),
        2 => (rng
            .choice(["", "-0", "007", "+123", "9223372036854775808"])
            .unwrap())
        .into(),
        3 => "x".repeat(rng.choice([126, 127, 128, 129, 300]).unwrap()),
        _ => (0..rng.usize(1..20)).map(|_| rng.lowercase()).collect(),
    };
    text.into_bytes()
}

fn elements_of(list: &List) -> Vec<Vec<u8>> {
    list.iter().map(|element| element.to_vec()).collect()
}

#[test]
fn list_matches_a_vector_as_it_grows_and_shrinks() {
    for (seed, peak) in [(0, 20), (1, 200), (2, 200), (3, 6000)] {
        let mut rng = Rng::with_seed(seed);
        let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
        let (mut version, mut is_growing) = ((list.clone(), model.clone()), true);
        for step in 0..40_000 {
            let len = model.len();
            is_growing = len == 0 || is_growing && len < peak;
            let index = rng.choice([0, len, rng.clone().usize(..=len)]).unwrap();
            let (new, last) = (element(&mut rng), index.min(len.saturating_sub(1)));
            match rng.usize(..10) {
                0 if len > 0 => {
                    list.set(last, &new);
                    model[last] = new;
                }
                roll if len == 0 || (roll < 8) == is_growing => {
                    list.insert(index, &new);
                    model.insert(index, new);
                }
                _ => {
                    let most = if !is_growing && step % 50 == 0 {
                        400
                    } else {
                        1
                    };
                    let range = last..len.min(last + rng.usize(1..=most));
                    list.remove(range.clone());
                    model.drain(range);
                }
            }
            assert_eq!(list.len(), model.len());
            let start = rng.usize(..=model.len());
            let range = start..model.len().min(start + 3);
            let found: Vec<_> = list.range(range.clone()).map(|it| it.to_vec()).collect();
            assert_eq!(found, model[range.clone()]);
            assert!(range.is_empty() || *list.at(start) == model[start]);
            if step % 500 == 0 {
                assert_eq!(elements_of(&version.0), version.1);
                let from_right = || list.iter_from(Side::Right).zip(model.iter().rev());
                assert!(from_right().all(|((at, ours), it)| *ours == **it && model[at] == *it));
                for wanted in model.iter().step_by(model.len() / 8 + 1) {
                    let side = rng.choice([Side::Left, Side::Right]).unwrap();
                    let [max_len, limit] = [model.len() * 2, 4].map(|most| rng.usize(1..=most));
                    let seen = list.iter_from(side).take(max_len);
                    let equal = seen.filter(|(_, it)| **it == **wanted).map(|(at, _)| at);
                    let found = list.find(wanted, (side, max_len), limit, |_, _| Ok::<_, ()>(()));
                    assert_eq!(found, Ok(equal.take(limit).collect()));
                }
                if step % 7000 == 0 {
                    list = model.iter().map(Vec::as_slice).collect();
                }
                version = (list.clone(), model.clone());
            }
        }
    }
}

#[test]
fn queue_of_any_length_gives_its_elements_back_in_order_and_its_memory_too() {
    for len in [129, 1000, 100_000] {
        let mut list = List::default();
        for n in 0..3 * len {
            if n < 2 * len {
                list.insert(0, format!("job:{n}").as_bytes());
            }
            if n >= len {
                let last = list.len() - 1;
                assert_eq!(*list.at(last), *format!("job:{}", n - len).as_bytes());
                list.remove(last..last + 1);
            }
            assert!(n % 997 > 0 || list.estimate_heap_bytes() < 2048 + 20 * list.len());
        }
        assert!(list.is_empty() && list.estimate_heap_bytes() < 128);
    }
}

fn pairs_of(hash: &Hash) -> Vec<[Vec<u8>; 2]> {
    let pairs = hash
        .iter()
        .map(|(field, value)| [field.to_vec(), value.to_vec()]);
    pairs.collect()
}

#[test]
fn hash_matches_a_map_and_keeps_its_order_while_it_is_small() {
    for (seed, fields) in [(0, 8), (1, 500), (2, 5000)] {
        let mut rng = Rng::with_seed(seed);
        let (mut hash, mut model) = (Hash::default(), Vec::<[Vec<u8>; 2]>::new());
        let mut version = (hash.clone(), pairs_of(&hash));
        for step in 0..20_000 {
            let field = match rng.usize(..fields) {
                id if id % 3 == 0 => id.to_string(),
                id if id > 1000 && id % 10 == 0 => id.to_string().repeat(40),
                id => format!("f{id}"),
            };
            let (field, value) = (field.into_bytes(), element(&mut rng));
            let known = model.iter().position(|pair| pair[0] == field);
            let (slot, old) = hash.locate(&field);
            assert_eq!(old.as_deref(), known.map(|at| &model[at][1][..]));
            if rng.usize(..10) < if step < 12_000 { 2 } else { 9 } {
                hash.remove(slot);
                known.map(|at| model.remove(at));
            } else {
                hash.put(slot, &field, &value);
                match known {
                    Some(at) => model[at][1] = value,
                    None => model.push([field, value]),
                }
            }
            if step % 500 == 0 {
                assert_eq!(pairs_of(&version.0), version.1);
                let (mut found, mut expected) = (pairs_of(&hash), model.clone());
                assert!(hash.is_ordered() || fields > 512);
                if !hash.is_ordered() {
                    found.sort();
                    expected.sort();
                }
                assert_eq!(found, expected);
                if step % 4000 == 0 {
                    let pairs = model.iter().map(|[field, value]| [&field[..], &value[..]]);
                    hash = Hash::from_distinct(&pairs.collect::<Vec<_>>()).unwrap();
                }
                version = (hash.clone(), pairs_of(&hash));
            }
        }
    }
}

#[test]
fn scan_of_a_hash_that_grows_meanwhile_gives_each_lasting_field_once() {
    let mut hash = Hash::default();
    let add = |hash: &mut Hash, field: String| {
        hash.put(hash.locate(field.as_bytes()).0, field.as_bytes(), b"");
    };
    (0..2000).for_each(|n| add(&mut hash, format!("old{n}")));
    let (mut cursor, mut seen) = (0, Vec::new());
    for step in 0.. {
        let pairs;
        (pairs, cursor) = hash.scan(cursor, 7);
        seen.extend(pairs.map(|(field, _)| field.to_vec()));
        add(&mut hash, format!("new{step}"));
        if cursor == 0 {
            break;
        }
    }
    seen.retain(|field| field.starts_with(b"old"));
    assert_eq!(seen.len(), 2000);
    assert_eq!(
        seen.iter().collect::<std::collections::BTreeSet<_>>().len(),
        2000
    );
}

#[test]
fn stream_matches_a_map_even_when_its_last_id_moves_back() {
    let mut rng = Rng::with_seed(0);
    let (mut stream, mut model) = (Stream::default(), BTreeMap::<StreamId, Vec<u8>>::new());
    for step in 0..30_000 {
        let mut id = stream.history().last_id.next().unwrap();
        if rng.usize(..40) == 0 {
            (id.ms, id.sequence) = (id.ms + 1, 0);
        }
        let mut body = Vec::new();
        (0..2).for_each(|_| Body::append(&mut body, &element(&mut rng)));
        stream.append(id, &body);
        model.insert(id, body);
        if step % 100 == 0 {
            let (len, count) = (model.len(), rng.usize(..=model.len().min(150)));
            let start = rng.choice([0, len - count, (len - count) / 2]).unwrap();
            let gone: Vec<_> = model.keys().skip(start).take(count).copied().collect();
            gone.iter().for_each(|id| _ = model.remove(id));
            stream.remove(start..start + count);
            let last_id = stream.top_id();
            stream.set_history(History {
                last_id,
                ..stream.history()
            });
            assert_eq!(stream.count_below(id), model.range(..id).count());
        }
        if step % 3000 == 0 {
            let entries: Vec<_> = model.iter().map(|(&id, body)| (id, &body[..])).collect();
            assert_eq!(stream.len(), entries.len());
            for (rank, ((id, body), expected)) in stream.iter().zip(&entries).enumerate() {
                assert_eq!(((id, &*body), stream.rank(id)), (*expected, Ok(rank)));
            }
            stream = Stream::from_entries(&entries, stream.history()).unwrap();
        }
    }
}

#[test]
fn evacuation_moves_long_members_and_keeps_one_copy_of_each() {
    use crate::collections::{Evacuation, Score, SortedSet};
    let names = Vec::from_iter((0..3000).map(|n| format!("{n:0>200}")));
    let scored = names.iter().map(|name| (name.as_bytes(), Score::default()));
    let mut set = SortedSet::from_distinct(scored).unwrap();
    let mut list: List = names.iter().map(String::as_bytes).collect();
    for zone in 0..Evacuation::ZONES {
        let (mut evacuation, _originals) = (Evacuation::of_zone(zone), (set.clone(), list.clone()));
        set.evacuate(&mut evacuation);
        list.evacuate(&mut evacuation);
        let places = |members: &mut dyn Iterator<Item = Member<'_>>| {
            std::collections::BTreeSet::from_iter(
                members.map(|member| member.as_ptr().wrapping_sub(4)),
            )
        };
        let in_order = places(&mut set.iter().map(|(member, _)| member));
        assert_eq!(
            in_order,
            places(&mut set.scan(0, usize::MAX).0.map(|(member, _)| member))
        );
        assert!(
            !(in_order.iter().chain(&places(&mut list.iter()))).any(|&at| evacuation.covers(at))
        );
        assert!(list.iter().eq(set.iter().map(|(member, _)| member)));
    }
}

#[test]
fn entry_is_not_delivered_to_a_consumer_that_the_group_lacks() {
    use crate::collections::{Delivery, GroupChange, Progress, Stream, StreamId};

    let (mut stream, delivery) = (
        Stream::default(),
        Delivery {
            consumer: b"nobody",
            at: 1,
            count: 1,
        },
    );
    stream
        .change_group(b"g", GroupChange::Create(Progress::default()))
        .unwrap();
    assert!(
        stream
            .change_group(b"g", GroupChange::Deliver(StreamId::MAX, delivery))
            .is_none()
    );
    assert_eq!(stream.group(b"g").unwrap().pending_count(None), 0);
}
