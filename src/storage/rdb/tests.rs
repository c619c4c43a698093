//! Dumps from real servers, dumps built byte by byte, round trips, and damage.

use std::collections::BTreeMap;
use std::io::{self, Read};

use super::*;
use crate::collections::Body;

/// A value, with members in the order of their bytes.
#[derive(Clone, Debug, PartialEq)]
enum Value {
    String(Vec<u8>),
    Set(Vec<Vec<u8>>),
    SortedSet(Vec<(Vec<u8>, f64)>),
    /// A hash's fields with their values, a list's elements, or a stream's entries.
    Items(&'static str, Vec<String>),
    Other(&'static str),
}

type Keys = BTreeMap<(u64, Vec<u8>), (Value, Option<i64>)>;

fn set(members: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Value {
    let mut members: Vec<_> = members.into_iter().map(Into::into).collect();
    members.sort();
    Value::Set(members)
}

fn sorted_set(members: impl IntoIterator<Item = (impl Into<Vec<u8>>, f64)>) -> Value {
    let mut members: Vec<_> = members.into_iter().map(|(m, s)| (m.into(), s)).collect();
    members.sort_by(|a, b| a.0.cmp(&b.0));
    Value::SortedSet(members)
}

fn items_of(kind: &'static str, items: impl IntoIterator<Item = impl ToString>) -> Value {
    Value::Items(
        kind,
        items.into_iter().map(|item| item.to_string()).collect(),
    )
}

fn keys<const N: usize>(db: u64, values: [(&str, Value); N]) -> Keys {
    let entries = values.map(|(name, value)| ((db, name.into()), (value, None)));
    entries.into()
}

fn read_items(input: impl Read, len: usize) -> Result<Vec<Item>, Error> {
    let mut reader = Reader::new(input, len as u64)?;
    std::iter::from_fn(|| reader.next_item().transpose()).collect()
}

fn read(dump: &[u8]) -> Result<Vec<Item>, Error> {
    read_items(dump, dump.len())
}

fn keys_of(items: Vec<Item>) -> Keys {
    let mut keys = Keys::new();
    for item in items {
        if let Item::Key {
            db,
            name,
            expires_at_ms,
            raw,
        } = item
        {
            let value = match raw {
                RawValue::String(bytes) => Value::String(bytes),
                RawValue::Set(members) => set(members.iter().map(|(member, _)| member)),
                RawValue::SortedSet(members) => sorted_set(members.iter()),
                RawValue::List(elements) => {
                    items_of("list", elements.iter().map(|(it, _)| it.escape_ascii()))
                }
                RawValue::Hash(strings, _) => {
                    let strings: Vec<_> = strings.iter().map(|(it, _)| it.escape_ascii()).collect();
                    let pairs = strings
                        .chunks(2)
                        .map(|pair| format!("{}={}", pair[0], pair[1]));
                    items_of("hash", pairs.collect::<std::collections::BTreeSet<_>>())
                }
                RawValue::Stream(stream) => {
                    let strings = |body: &[u8]| {
                        Body(body)
                            .map(|it| format!(" {}", it.escape_ascii()))
                            .collect::<String>()
                    };
                    items_of(
                        "stream",
                        stream.iter().map(|(id, body)| {
                            format!("{}-{}{}", id.ms, id.sequence, strings(&body))
                        }),
                    )
                }
                RawValue::Unsupported(name) => Value::Other(name),
            };
            assert!(keys.insert((db, name), (value, expires_at_ms)).is_none());
        }
    }
    keys
}

fn fixture(name: &str) -> Vec<u8> {
    let root = env!("CARGO_MANIFEST_DIR");
    std::fs::read(format!("{root}/tests/fixtures/rdb/{name}.rdb")).unwrap()
}

/// A dump of these records, with its checksum off.
fn dump_of(header: &str, records: &[&[u8]]) -> Vec<u8> {
    [header.as_bytes(), &records.concat(), &[0xFF], &[0; 8]].concat()
}

const YEAR_2100_MS: i64 = 4_102_444_800_000;
const INFINITY: f64 = f64::INFINITY;

/// Written by real servers from the same commands, which reach every entry encoding.
const ENCODINGS_FIXTURES: [&str; 3] = [
    "redis-6-encodings",
    "valkey-8-encodings",
    "redis-8-encodings",
];

#[test]
fn dumps_of_redis_and_valkey_hold_the_same_keys() {
    let small = [("c", -INFINITY), ("12345", -7.0), ("a", 1.0), ("b", 2.5)];
    let large = (0..300).map(|i| (format!("m:{i:012}"), f64::from(i) / 4.0));
    let mut expected = keys(
        0,
        [
            ("small", sorted_set(small)),
            ("large", sorted_set(large)),
            ("ints", set(["1", "-70000", "5000000000"])),
            ("wide", set((0..600).map(|i| format!("w{i}")))),
            ("number", Value::String("42".into())),
            ("long", Value::String("ab".repeat(500).into())),
        ],
    );
    expected.insert(
        (0, "words".into()),
        (set(["x", "y", "z"]), Some(YEAR_2100_MS)),
    );
    expected.extend(keys(3, [("other", sorted_set([("a", 1.0)]))]));
    let others = [
        ("profile", "hash", "name=a"),
        ("jobs", "list", "a"),
        ("events", "stream", "1-1 k v"),
    ];
    let mut with_others = keys(
        3,
        others.map(|(name, kind, item)| (name, items_of(kind, [item]))),
    );
    with_others.extend(expected.clone());

    for server in ["redis-7.0", "redis-8.6", "valkey-8.1"] {
        assert_eq!(keys_of(read(&fixture(server)).unwrap()), expected);
        let dump = fixture(&format!("{server}-other-types"));
        assert_eq!(keys_of(read(&dump).unwrap()), with_others);
    }
}

#[test]
fn every_packed_encoding_is_read_and_other_types_are_stepped_over() {
    let powers = [3, 6, 11, 14, 22, 30, 50].map(|bits| 1_i64 << bits);
    let integers = powers.into_iter().flat_map(|power| [power, -power]);
    // 16,378 bytes make a listpack entry whose trailing length is padded.
    let texts = [0, 63, 64, 300, 5000, 16_378, 20_000].map(|len| "x".repeat(len));
    let scores = [-INFINITY, -0.1, 0.0, 1e-300, 1.5, 1e300, INFINITY];
    let expected = keys(
        0,
        [
            (
                "integers",
                sorted_set(integers.map(|n| (n.to_string(), n as f64))),
            ),
            ("texts", sorted_set(texts.into_iter().zip(scores))),
            ("set16", set(["-300", "7"])),
            ("set32", set(["-70000", "7"])),
            ("set64", set([i64::MIN, i64::MAX].map(|n| n.to_string()))),
            ("mixed", set(["a", "-5", "-300", "70000"])),
            ("list", items_of("list", ["a", "1"])),
            ("small-hash", items_of("hash", ["f=v"])),
            (
                "large-hash",
                items_of("hash", [format!("f={}", "v".repeat(100)), "n=300".into()]),
            ),
            ("stream", items_of("stream", ["1-1 k v", "2-1 k v"])),
        ],
    );
    for name in ENCODINGS_FIXTURES {
        let items = read(&fixture(name)).unwrap();
        assert_eq!(items.contains(&Item::Function), name != "redis-6-encodings");
        let mut found = keys_of(items);
        if name == "redis-8-encodings" {
            let vectors = found.remove(&(0, "vectors".into()));
            assert_eq!(vectors, Some((Value::Other("module"), None)));
        }
        assert_eq!(found, expected, "{name}");
    }
}

#[test]
fn text_scores_and_expiry_in_seconds_are_read() {
    let records: &[&[u8]] = &[
        b"\xFD\x02\0\0\0",
        b"\x03\x01z\x03\x01a\x042.25\x01b\xFE\x01c\xFF",
    ];
    let value = sorted_set([("a", 2.25), ("b", INFINITY), ("c", -INFINITY)]);
    let found = keys_of(read(&dump_of("REDIS0006", records)).unwrap());
    assert_eq!(found, [((0, "z".into()), (value, Some(2000)))].into());
}

#[test]
fn the_oldest_encodings_of_hashes_and_lists_are_read() {
    let records: &[&[u8]] = &[
        b"\x09\x01h\x12\x02\x01a\x01\x021..\x01b\xFE\x01\0\0\0\x002\xFF",
        b"\x0A\x01z\x10\x10\0\0\0\x0D\0\0\0\x02\0\0\x01a\x03\xF8\xFF",
        b"\x01\x01l\x02\x01a\xC0\x07",
        b"\x12\x01q\x02\x01\x01a\x02\x09\x09\0\0\0\x01\0\x07\x01\xFF",
    ];
    let list = items_of("list", ["a", "7"]);
    let expected = [
        ("h", items_of("hash", ["a=1", "b=2"])),
        ("z", list.clone()),
        ("l", list.clone()),
        ("q", list),
    ];
    assert_eq!(
        keys_of(read(&dump_of("REDIS0010", records)).unwrap()),
        keys(0, expected)
    );
}

#[test]
fn records_without_data_leave_the_next_key_intact() {
    let cases: [(&str, &[u8]); 4] = [
        ("slot info", b"\xF4\x40\xFF\x01\x00"),
        (
            "module state",
            b"\xF7\x09\x02\x01\x01\x07\x03abcd\x04abcdefgh\x05\x01s\x00",
        ),
        ("key metadata", b"\xF3\x01abcd\x02\x05\x00"),
        (
            "empty set that expires",
            b"\xFC\x01\0\0\0\0\0\0\0\x02\x01e\x00",
        ),
    ];
    for (what, record) in cases {
        let items = read(&dump_of("REDIS0013", &[record, b"\x00\x01k\x01v"])).unwrap();
        assert_eq!(
            keys_of(items),
            keys(0, [("k", Value::String("v".into()))]),
            "{what}"
        );
    }
}

#[test]
fn the_header_decides_what_a_shared_type_number_means() {
    let valkey = dump_of("VALKEY080", &[b"\x16\x01h\x01\x01f\x01v", &[0xFF; 8]]);
    let redis = dump_of("REDIS0012", &[b"\x16\x01h\x01\x00\x01f\x01v"]);
    for dump in [valkey, redis] {
        assert_eq!(
            keys_of(read(&dump).unwrap()),
            keys(0, [("h", items_of("hash", ["f=v"]))])
        );
    }
}

#[test]
fn errors_say_what_is_wrong_and_where() {
    let redis = |record: &[u8]| dump_of("REDIS0011", &[record]);
    let nan = f64::NAN.to_le_bytes();
    let cases = [
        (b"*1\r\n$4\r\nPING".to_vec(), 0, "not an RDB file"),
        (dump_of("REDIS0000", &[]), 0, "not an RDB file"),
        (dump_of("VALKEY080", &[b"\xF3"]), 10, "slot migration"),
        (redis(b"\x63"), 10, "unknown record type 99"),
        (redis(b"\xFF12345678"), 18, "checksum"),
        (redis(b"\x00\x81\x7F\0\0\0\0\0\0\0"), 19, "past the end"),
        (redis(b"\x02\x01k\x80\xFF\xFF\xFF\xFF"), 17, "past the end"),
        (
            redis(b"\x00\xC3\x02\x80\xFF\xFF\xFF\xFF\x00a"),
            19,
            "compressed",
        ),
        (redis(b"\x00\xC3\x02\x03\x20\x00"), 15, "compressed"),
        (
            redis(b"\x0B\x01k\x08\x02\0\0\0\xFF\xFF\xFF\xFF"),
            21,
            "intset",
        ),
        (
            redis(b"\x11\x01k\x09\x09\0\0\0\x01\0\x01\x01\xFF"),
            22,
            "listpack",
        ),
        (
            redis(b"\x11\x01k\x0E\x0E\0\0\0\x02\0\x01\x01\x83nan\x04\xFF"),
            27,
            "not a number",
        ),
        (redis(b"\x03\x01k\x01\x01m\xFD"), 16, "not a number"),
        (
            redis(&[b"\x05\x01k\x01\x01m", &nan[..]].concat()),
            23,
            "not a number",
        ),
    ];
    for (dump, offset, message) in cases {
        let error = read(&dump).unwrap_err();
        assert!(error.to_string().contains(message), "{message}: {error}");
        assert_eq!(error.offset, offset, "{message}");
    }
}

#[test]
fn a_dump_cut_at_any_byte_is_an_error() {
    for dump in ENCODINGS_FIXTURES.map(fixture) {
        for len in 0..dump.len() {
            assert!(read(&dump[..len]).is_err(), "cut to {len}");
            // The file may also shrink after its size was taken.
            assert!(
                read_items(&dump[..len], dump.len()).is_err(),
                "cut to {len}"
            );
        }
    }
}

#[test]
fn a_flipped_bit_in_any_byte_is_an_error() {
    let mut rng = fastrand::Rng::with_seed(1);
    for dump in ENCODINGS_FIXTURES.map(fixture) {
        for index in 0..dump.len() {
            let mut damaged = dump.clone();
            damaged[index] ^= 1 << rng.u8(..8);
            assert!(read(&damaged).is_err(), "byte {index}");
        }
    }
}

#[test]
fn damage_without_a_checksum_gives_an_error_or_valid_values() {
    let mut rng = fastrand::Rng::with_seed(2);
    for mut dump in ENCODINGS_FIXTURES.map(fixture) {
        let body_len = dump.len() - 8;
        dump[body_len..].fill(0);
        for _ in 0..2000 {
            let mut damaged = dump.clone();
            for _ in 0..rng.usize(1..4) {
                damaged[rng.usize(..body_len)] = rng.u8(..);
            }
            let items = read(&damaged).unwrap_or_else(|error| {
                assert!(error.offset <= dump.len() as u64);
                Vec::new()
            });
            for item in items {
                if let Item::Key {
                    raw: RawValue::Set(members) | RawValue::SortedSet(members),
                    ..
                } = item
                {
                    assert_ne!(members.iter().len(), 0);
                    assert!(members.iter().all(|(_, score)| !score.is_nan()));
                }
            }
        }
    }
}

/// Gives a few bytes at a time, and is sometimes interrupted.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.1.usize(..20) {
            0 => Err(io::ErrorKind::Interrupted.into()),
            most => (&mut self.0).take(most as u64).read(buffer),
        }
    }
}

fn random_bytes(rng: &mut fastrand::Rng) -> Vec<u8> {
    let len = match rng.u8(..50) {
        0 => rng.choice([63, 64, 16_383, 16_384, 200_000]).unwrap(),
        _ => rng.usize(..20),
    };
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

#[test]
fn what_is_written_reads_back_however_it_arrives() -> io::Result<()> {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut writer = Writer::new(Vec::new(), 9)?;
    let mut expected = Keys::new();
    for index in 0..100 {
        let (db, name) = (
            rng.u64(..) >> rng.u8(..64),
            format!("key{index}").into_bytes(),
        );
        let expiry = rng.bool().then(|| rng.u64(..1 << 63));
        let members: Vec<_> = (0..rng.usize(1..80))
            .map(|_| (random_bytes(&mut rng), rng.f64() * 1e6 - 5e5))
            .collect();
        let scored = || members.iter().map(|(member, score)| (&member[..], *score));
        let plain = || scored().map(|(member, _)| member);
        writer.select_db(db)?;
        let value = match index % 3 {
            0 => {
                writer.string(&name, expiry, &members[0].0[..].into())?;
                Value::String(members[0].0.clone())
            }
            1 => {
                writer.set(&name, expiry, members.len(), plain())?;
                set(plain())
            }
            _ => {
                writer.sorted_set(&name, expiry, members.len(), scored())?;
                sorted_set(scored())
            }
        };
        writer.aux(b"after", &name)?;
        expected.insert((db, name), (value, expiry.map(u64::cast_signed)));
    }
    let dump = writer.finish()?;
    assert_ne!(dump[dump.len() - 8..], [0; 8], "the checksum is on");

    let items = read(&dump).unwrap();
    assert_eq!(read_items(Trickle(&dump, rng), dump.len()).unwrap(), items);
    let (name, value) = ("after".into(), "key0".into());
    assert_eq!(items[1], Item::Aux { name, value });
    assert_eq!(keys_of(items), expected);
    Ok(())
}

#[test]
fn the_writer_fails_rather_than_leave_an_unreadable_dump() {
    let writer = || Writer::new(Vec::new(), 9).unwrap();
    let member = &b"m"[..];
    assert!(writer().set(b"k", None, 2, [member].into_iter()).is_err());
    assert!(
        writer()
            .set(b"k", None, 1, [member; 2].into_iter())
            .is_err()
    );
    let with_nan = [(member, f64::NAN)].into_iter();
    assert!(writer().sorted_set(b"k", None, 1, with_nan).is_err());
    let mut full_disk = [0; 17];
    assert!(
        Writer::new(&mut full_disk[..], 9)
            .unwrap()
            .finish()
            .is_err()
    );
}
