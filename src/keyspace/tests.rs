//! Seeded random changes, which the journal must be able to take back and to replay.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::collections::{
    Body, Evacuation, Hash, History, Score, Set, Side, SortedSet, Stream, StreamId,
};

const NAMES: [&str; 4] = ["a", "b", "", "a name too long to be kept inline"];
const START: UnixMs = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Content {
    kind: Kind,
    expires_at: Option<UnixMs>,
    members: BTreeMap<String, Score>,
    deadlines: BTreeMap<String, Score>,
}

pub type Contents = BTreeMap<(Db, String), Content>;

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

fn listed(members: impl Iterator<Item = (impl AsRef<[u8]>, Score)>) -> BTreeMap<String, Score> {
    members
        .map(|(name, score)| (text(name.as_ref()), score))
        .collect()
}

fn in_order(items: impl IntoIterator<Item = String>) -> BTreeMap<String, Score> {
    let numbered = items
        .into_iter()
        .enumerate()
        .map(|(at, item)| format!("{at} {item}"));
    listed(numbered.map(|item| (item, Score::default())))
}

/// Everything in the keyspace, expired or not, whatever its shard count.
pub fn contents(partitions: &Partitions) -> Contents {
    let describe = |entry: &Entry| Content {
        kind: entry.value.kind(),
        expires_at: entry.expires_at(),
        members: match entry.value.plain() {
            Value::Set(set) => listed(set.iter().map(|member| (member, Score::default()))),
            Value::SortedSet(set) => listed(set.iter()),
            Value::String(bytes) => in_order([text(&bytes.whole())]),
            Value::Hash(hash) => {
                let mut pairs: Vec<_> = hash.iter().map(|pair| format!("{pair:?}")).collect();
                // With more members than the tiny histories have, it may have been large.
                if hash.iter().any(|(field, _)| field.len() > 2) || !hash.is_ordered() {
                    pairs.sort();
                }
                in_order(pairs)
            }
            Value::List(list) => in_order(list.iter().map(|element| text(&element))),
            Value::Stream(stream) => {
                let entries = stream.iter().map(|entry| format!("{entry:?}"));
                in_order(entries.chain([format!("{:?}", stream.history())]))
            }
            Value::Expiring(_) => unreachable!("it is plain"),
        },
        deadlines: listed(
            entry
                .value
                .deadlines()
                .into_iter()
                .flat_map(SortedSet::iter),
        ),
    };
    let mut contents = Contents::new();
    for partition in &partitions.shards {
        for db in 0..DATABASES as Db {
            let keys = partition.database(db).iter();
            contents.extend(keys.map(|(name, entry)| ((db, text(name)), describe(&entry))));
        }
    }
    contents
}

/// A keyspace that changes at random while its clock runs.
pub struct Churn {
    pub partitions: Partitions,
    pub journal: Journal,
    pub now: UnixMs,
    rng: Rng,
    /// How many different members there are. Hundreds make the sets large.
    members: usize,
}

impl Churn {
    pub fn new(seed: u64, members: usize) -> Self {
        let mut journal = Journal::default();
        (journal.is_logged, journal.is_undoable) = (true, true);
        Self {
            partitions: Partitions::new(3),
            journal,
            now: START,
            rng: Rng::with_seed(seed),
            members,
        }
    }

    /// Does what one command might, after reaping its keys as the engine does.
    pub fn step(&mut self) {
        let (rng, members) = (&mut self.rng, self.members);
        self.now += rng.u64(..3);
        let [name, other] = [(); 2].map(|()| rng.choice(NAMES).unwrap().as_bytes());
        let mut view = View {
            store: &mut self.partitions,
            journal: &mut self.journal,
            db: 15 * rng.u8(..2),
            now: self.now,
        };
        view.reap(name);
        view.select(0).reap(other);
        let deadline = rng.bool().then(|| self.now + rng.u64(1..80));
        match rng.usize(..40) {
            0 => view.flush(),
            1 => _ = view.remove(name),
            2..6 => view.put(name, random_value(rng, members), deadline),
            6..9 => view.copy(Key::new(0, other), name),
            9..13 => view.set_expiry(name, deadline),
            13..25 => {
                let own = view.reader().value(name).map(Value::kind);
                let kinds = [Kind::Hash, Kind::List, Kind::Stream];
                let kind = own
                    .filter(|kind| kinds.contains(kind))
                    .or(rng.choice(kinds))
                    .unwrap();
                for _ in 0..rng.usize(1..=members) {
                    let _ = view.edit(kind, name, |editor| edit_other_type(editor, rng, members));
                }
            }
            _ => {
                let kind = rng.choice([Kind::Set, Kind::SortedSet]).unwrap();
                let edits = rng.usize(1..=members);
                let _ = view.edit(kind, name, |editor| {
                    (0..edits).for_each(|_| edit_at_random(editor, rng, members, self.now));
                    Ok::<_, WrongType>(())
                });
            }
        }
    }

    pub fn run(&mut self, steps: usize) {
        (0..steps).for_each(|_| self.step());
    }

    /// Makes the changes final, and returns their effects.
    pub fn commit(&mut self) -> Vec<u8> {
        let effects = self.journal.effects().to_vec();
        self.journal.clear(drop);
        effects
    }
}

fn member(id: usize) -> String {
    "m".repeat(if id == 50 { 200 } else { 1 }) + &id.to_string()
}

fn random_score(rng: &mut Rng) -> Score {
    let scores = [f64::NEG_INFINITY, -1.5, 0.0, rng.f64(), f64::INFINITY];
    Score::or_zero(rng.choice(scores).unwrap())
}

fn random_value(rng: &mut Rng, members: usize) -> Value {
    let names: Vec<_> = (0..rng.usize(..=members)).map(member).collect();
    let members = names.iter().map(String::as_bytes);
    match rng.usize(..7) {
        0 => Value::String(names.concat().as_bytes().into()),
        1 => Value::Set(Set::from_distinct(members).unwrap()),
        2 => Value::Hash(
            Hash::from_distinct(&members.map(|it| [it, it]).collect::<Vec<_>>()).unwrap(),
        ),
        3 => Value::List(members.collect()),
        4 => {
            let mut stream = Stream::default();
            members
                .zip(1..)
                .for_each(|(it, id)| stream.append(StreamId::from(id), &body(it)));
            Value::Stream(stream)
        }
        _ => {
            let scored = members.map(|member| (member, random_score(rng)));
            Value::SortedSet(SortedSet::from_distinct(scored).unwrap())
        }
    }
}

fn edit_at_random(editor: &mut Editor<'_>, rng: &mut Rng, members: usize, now: UnixMs) {
    let member = member(rng.usize(..members));
    let member = member.as_bytes();
    match (rng.usize(..10), editor.sorted_set()) {
        (0 | 1, _) => _ = editor.remove(member),
        (2 | 3, _) => editor.set_deadline(member, Some(now + rng.u64(1..40))),
        (4, _) => editor.set_deadline(member, None),
        (5, Ok(set)) => {
            let start = rng.usize(..=set.len());
            editor.remove_ranks(
                start
                    ..set
                        .len()
                        .min(start + rng.choice([0, 1, 2, 2, 2, 150]).unwrap()),
            );
        }
        (_, Ok(set)) => editor.put(member, set.locate(member), random_score(rng)),
        (_, Err(WrongType)) => _ = editor.add(member),
    }
}

fn body(value: &[u8]) -> Vec<u8> {
    let mut body = Vec::new();
    [b"f", value]
        .iter()
        .for_each(|string| Body::append(&mut body, string));
    body
}

fn edit_other_type(
    editor: &mut Editor<'_>,
    rng: &mut Rng,
    members: usize,
) -> Result<(), WrongType> {
    let [first, second] = [(); 2].map(|()| member(rng.usize(..members)).into_bytes());
    let (len, side) = (
        editor.value().size(),
        rng.choice([Side::Left, Side::Right]).unwrap(),
    );
    let some = if rng.usize(..30) == 0 {
        150
    } else {
        rng.usize(..3)
    };
    let index = rng.usize(..len.max(1));
    match (editor.value().kind(), rng.usize(..10)) {
        (Kind::Hash, 0..3) => _ = editor.remove_field(&first),
        (Kind::Hash, _) => _ = editor.set_field(&first, &second),
        (Kind::List, 0 | 1) => editor.pop(side, some),
        (Kind::List, 2) if len > 0 => editor.set_element(index, &first),
        (Kind::List, 3) if len > 0 => {
            let pivot = editor.list()?.at(index).to_vec();
            editor.insert_beside(index, &pivot, side, &first);
        }
        (Kind::List, 4) => {
            let found = editor
                .list()?
                .iter_from(side)
                .filter(|(_, it)| **it == *first);
            let found = found.map(|(index, _)| index).take(some).collect();
            editor.remove_found(&first, side, found);
        }
        (Kind::List, _) => editor.push(side, &first),
        (_, 0) => editor.trim_stream(len.saturating_sub(some)),
        (_, 1) => _ = editor.delete_entry(StreamId::from(index as u128)),
        (_, 2) if len > 0 => {
            let stream = editor.stream()?;
            editor.set_history(History {
                last_id: stream.top_id(),
                ..stream.history()
            });
        }
        _ => editor.append(
            editor.stream()?.history().last_id.next().unwrap(),
            &body(&first),
        ),
    }
    Ok(())
}

fn replayed(shards: usize, log: &[Vec<u8>]) -> Contents {
    let mut partitions = Partitions::new(shards);
    let mut replay = Replay::onto(&mut partitions);
    log.iter().for_each(|record| replay.apply(record).unwrap());
    drop(replay);
    contents(&partitions)
}

/// Many histories of tiny sets, which often empty, and a few of large ones.
fn churns() -> impl Iterator<Item = Churn> {
    let sizes = [2; 30].into_iter().chain([6; 20]).chain([400; 2]);
    sizes.zip(0..).map(|(size, seed)| Churn::new(seed, size))
}

#[test]
fn rolling_back_restores_the_keys_and_the_effects() {
    for mut churn in churns() {
        for _ in 0..12 {
            let committed = contents(&churn.partitions);
            churn.run(3);
            let (midway, effects) = (
                contents(&churn.partitions),
                churn.journal.effects().to_vec(),
            );
            let savepoint = churn.journal.savepoint();
            churn.run(5);

            churn.journal.roll_back(&mut churn.partitions, savepoint);
            assert_eq!(contents(&churn.partitions), midway);
            assert_eq!(churn.journal.effects(), effects);
            churn.journal.roll_back_all(&mut churn.partitions);
            assert_eq!(contents(&churn.partitions), committed);
            assert_eq!(
                (churn.journal.effects(), churn.journal.changes()),
                (&[][..], 0)
            );
            churn.run(8);
            churn.commit();
        }
    }
}

#[test]
fn deadlines_that_a_rollback_restores_still_fire() {
    for mut churn in churns() {
        churn.run(40);
        churn.commit();
        churn.run(20);
        churn.journal.roll_back_all(&mut churn.partitions);
        churn.partitions.reap_all(churn.now + 1000);
        for content in contents(&churn.partitions).values() {
            assert_eq!((content.expires_at, content.deadlines.len()), (None, 0));
        }
    }
}

#[test]
fn replay_on_another_shard_count_comes_to_the_same_keys_with_no_clock() {
    for mut churn in churns() {
        let mut log = Vec::new();
        for _ in 0..6 {
            churn.run(25);
            log.push(churn.commit());
            if log.len() % 2 == 0 {
                log.push(churn.partitions.reap_all(churn.now));
            }
            assert_eq!(replayed(2, &log), contents(&churn.partitions));
        }
    }
}

#[test]
fn replay_of_a_long_run_of_scores_agrees_whatever_ends_it() {
    fn edit(view: &mut View<'_>, change: impl FnOnce(&mut Editor<'_>)) {
        let change = |editor: &mut Editor<'_>| {
            change(editor);
            Ok::<_, WrongType>(())
        };
        view.edit(Kind::SortedSet, b"a", change).unwrap();
    }
    fn remove_all(editor: &mut Editor<'_>) {
        (0..8000).for_each(|id| _ = editor.remove(member(id).as_bytes()));
    }
    let endings: [fn(&mut View<'_>); 9] = [
        |_| {},
        |view| view.copy(Key::new(0, b"a"), b"b"),
        |view| view.swap_with(3),
        |view| view.flush(),
        |view| view.set_expiry(b"a", Some(9000)),
        |view| edit(view, |editor| editor.remove_ranks(10..900)),
        |view| edit(view, |editor| editor.set_deadline(b"m7", Some(9000))),
        |view| edit(view, remove_all),
        |view| {
            edit(view, |editor| {
                remove_all(editor);
                let place = editor.sorted_set().unwrap().locate(b"new");
                editor.put(b"new", place, Score::default());
            })
        },
    ];
    for (ending, seed) in endings.into_iter().zip(0..) {
        let (mut churn, mut rng) = (Churn::new(0, 0), Rng::with_seed(seed));
        let mut view = View {
            store: &mut churn.partitions,
            journal: &mut churn.journal,
            db: 0,
            now: START,
        };
        let mut score = |view: &mut View<'_>, id: usize| {
            edit(view, |editor| {
                let (own, other) = (member(id % 8000), member(rng.usize(50..8000)));
                let place = editor.sorted_set().unwrap().locate(own.as_bytes());
                editor.put(own.as_bytes(), place, random_score(&mut rng));
                if id.is_multiple_of(9) {
                    editor.remove(other.as_bytes());
                }
            });
        };
        (0..10_000).for_each(|id| score(&mut view, id));
        ending(&mut view);
        (0..20).for_each(|id| score(&mut view, id));
        assert!(
            replayed(2, &[churn.commit()]) == contents(&churn.partitions),
            "{seed}"
        );
    }
}

#[test]
fn evacuation_keeps_every_value_and_leaves_nothing_to_move() {
    for (mut churn, zone) in churns().zip(0..) {
        churn.run(40);
        let before = contents(&churn.partitions);
        for (db, name) in before.keys() {
            let key = Key::new(*db, name.as_bytes());
            let mut entry = churn.partitions.get(key).unwrap().clone();
            entry.value.evacuate(&mut Evacuation::of_zone(zone));
            if entry.value.size() < 8 {
                let mut again = Evacuation::of_zone(zone);
                entry.value.evacuate(&mut again);
                assert_eq!(again.copies(), 0);
            }
            churn.partitions.put(key, Some(entry));
        }
        assert_eq!(contents(&churn.partitions), before);
    }
}

#[test]
fn evacuation_leaves_alone_what_another_value_shares() {
    let copies = |value: &Value| {
        let zones = (0..Evacuation::ZONES).map(Evacuation::of_zone);
        let copies = zones.map(|mut evacuation| {
            value.clone().evacuate(&mut evacuation);
            evacuation.copies()
        });
        copies.sum::<u64>()
    };
    let mut rng = Rng::with_seed(3);
    for members in [3, 4000].repeat(25) {
        let mut value = random_value(&mut rng, members);
        if value
            .as_string()
            .is_ok_and(|text| text.len() > Evacuation::MAX_BYTES)
        {
            continue;
        }
        if value.score(b"m0").is_some() && rng.bool() {
            value.set_deadline(b"m0", Some(START));
        }
        let alone = copies(&value);
        assert!(alone > 0, "{:?}", value.kind());
        let mut twin = value.clone();
        assert_eq!(copies(&value), 0, "{:?}", value.kind());
        if value.size() > 2000 && twin.remove(b"m1").is_some() {
            assert!(copies(&value) < alone, "{:?}", value.kind());
        }
    }
}

#[test]
fn changes_leave_an_earlier_version_alone() {
    for mut churn in churns() {
        churn.run(30);
        let version = Partitions::from(churn.partitions.shards.clone());
        let before = contents(&version);
        churn.run(30);
        assert_eq!(contents(&version), before);
    }
}

#[test]
fn effects_that_make_no_sense_are_refused() {
    let key = |effects: &[u8]| [&[1, 0, 1, b'k'], effects].concat();
    let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    for (what, effects) in [
        ("no key", vec![2]),
        ("unknown code", key(&[99])),
        ("range of absent members", key(&[14, 0, 0])),
        ("piece with a gap", encode_piece(1, 5, b"")),
        ("end without pieces", encode_piece_end(1, 0)),
        (
            "end before the last piece",
            [encode_piece(1, 0, &[13]), encode_piece_end(1, 2)].concat(),
        ),
        ("database 16", vec![13, 16]),
        ("huge string", key(&[&[3], &huge[..]].concat())),
        ("huge set", key(&[&[4], &huge[..], &[1, b'a']].concat())),
        ("repeated member", key(&[4, 2, 1, b'a', 1, b'a'])),
        ("NaN", key(&[&[9, 0][..], &f64::NAN.to_le_bytes()].concat())),
        ("member of a string", key(&[3, 0, 8, 0])),
        ("repeated field", key(&[32, 2, 0, 0, 0, 0])),
        ("pop from a missing list", key(&[37, 0, 1])),
        ("index past a list's end", key(&[36, 0, 0, 38, 1, 0])),
        ("entry with no fields", key(&[42, 1, 1, 0])),
        (
            "id that does not rise",
            key(&[42, 1, 1, 2, 0, 0, 42, 1, 1, 2, 0, 0]),
        ),
        (
            "last id below an entry's",
            key(&[42, 1, 1, 2, 0, 0, 45, 1, 0, 0, 0, 1]),
        ),
        (
            "member without a score",
            key(&[&[9, 0][..], &[0; 8], &[8, 0]].concat()),
        ),
        (
            "inexact deadline",
            key(&[&[8, 0, 12, 0], &huge[..]].concat()),
        ),
    ] {
        let result = Replay::onto(&mut Partitions::new(1)).apply(&effects);
        assert_eq!(result, Err(MalformedEffect), "{what}");
    }
}

#[test]
fn pieces_take_effect_only_at_their_end_and_an_abandoned_run_does_no_harm() {
    let mut churn = Churn::new(1, 400);
    churn.run(30);
    let (run, mut log) = (churn.commit(), vec![encode_piece(7, 0, b"abandoned")]);
    let pieces = run.chunks(100).zip((0..).step_by(100));
    log.extend(pieces.map(|(bytes, offset)| encode_piece(7, offset, bytes)));
    assert_eq!(replayed(1, &log), Contents::new());
    log.push(encode_piece_end(7, run.len()));
    assert_eq!(replayed(1, &log), contents(&churn.partitions));
}

#[test]
fn reaping_in_slices_and_all_at_once_leave_the_same_members_and_replay_to_them() {
    for kind in [Kind::Set, Kind::SortedSet] {
        let reaped = [100, usize::MAX].map(|limit| {
            let mut churn = Churn::new(0, 0);
            let mut view = View {
                store: &mut churn.partitions,
                journal: &mut churn.journal,
                db: 0,
                now: 2000,
            };
            let fill = |editor: &mut Editor<'_>| {
                for (id, member) in (0..4000).map(|id| (id, member(id))) {
                    let member = member.as_bytes();
                    match editor.sorted_set() {
                        Ok(set) => {
                            editor.put(member, set.locate(member), Score::or_zero(id as f64))
                        }
                        Err(WrongType) => _ = editor.add(member),
                    }
                    editor.set_deadline(member, (id % 4 > 0).then_some(id as u64));
                }
                Ok::<_, WrongType>(())
            };
            view.edit(kind, b"online", fill).unwrap();
            let counts = std::iter::repeat_with(|| view.reap_at_most(b"online", limit).members);
            assert_eq!(counts.take_while(|&count| count > 0).sum::<u64>(), 1500);
            let replayed = replayed(1, &[churn.commit()]);
            assert_eq!(replayed, contents(&churn.partitions));
            replayed
        });
        assert_eq!(reaped[0], reaped[1]);
    }
}

#[test]
fn journal_estimates_how_much_hashes_lists_and_streams_grow_and_hands_over_what_is_bulky() {
    for kind in [Kind::Hash, Kind::List, Kind::Stream] {
        let mut churn = Churn::new(0, 0);
        let mut view = View {
            store: &mut churn.partitions,
            journal: &mut churn.journal,
            db: 0,
            now: START,
        };
        for id in 1..5000 {
            let item = format!("an item of some length, {id}").into_bytes();
            let add = |editor: &mut Editor<'_>| {
                match kind {
                    Kind::Hash => _ = editor.set_field(&item, &item),
                    Kind::List => editor.push(Side::Left, &item),
                    _ => editor.append(StreamId::from(id), &body(&item)),
                }
                Ok::<_, WrongType>(())
            };
            view.edit(kind, b"k", add).unwrap();
        }
        let bytes = view.reader().entry(b"k").unwrap().estimate_bytes(b"k");
        let share = view.journal.growth_bytes() as f64 / bytes as f64;
        assert!((0.7..1.1).contains(&share), "{kind:?}: {share}");
        view.journal.clear(drop);
        view.remove(b"k");
        let mut discarded = 0;
        view.journal.clear(|_| discarded += 1);
        assert_eq!(discarded, 1, "{kind:?}");
    }
}

#[test]
fn set_is_fit_to_intersect_unless_the_other_has_an_expired_member() {
    let set_of = |ids: &[usize], is_sorted: bool| {
        let (mut set, mut sorted) = (Set::default(), SortedSet::default());
        for &id in ids {
            _ = set.insert(member(id).as_bytes());
            _ = sorted.insert(member(id).as_bytes(), Score::default());
        }
        match is_sorted {
            true => Value::SortedSet(sorted),
            false => Value::Set(set),
        }
    };
    // Member `id` of the first 600 expires at `START + id`.
    let mut online = set_of(&Vec::from_iter(0..1000), false);
    (0..600).for_each(|id| online.set_deadline(member(id).as_bytes(), Some(START + id as UnixMs)));
    let online = Entry::new(online, None);
    for (last_expired, is_sorted) in [(0, false), (9, false), (9, true), (500, false), (500, true)]
    {
        let is_fit = |ids: &[usize]| {
            let friends = Entry::new(set_of(ids, is_sorted), None);
            online.is_fit_to_intersect([&friends].into_iter(), START + last_expired as UnixMs)
        };
        assert!(is_fit(&[last_expired + 1, 700, 2000]), "{last_expired}");
        assert!(!is_fit(&[last_expired, 700, 2000]), "{last_expired}");
    }
}
