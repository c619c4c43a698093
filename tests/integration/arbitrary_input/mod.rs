//! Seeded mutations of sound input, through the drivers that the fuzz targets use.

mod drivers;
mod sessions;

use std::fs;
use std::panic::{self, AssertUnwindSafe};
use std::sync::LazyLock;

use fastrand::Rng;

use crate::support::{Server, Setup, encode, repo_path, words};
use sessions::Servers;

const EXAMPLES: &str = include_str!("../../fixtures/commands.txt");
/// With a line of `--` between them.
const CONVERSATIONS: &str = include_str!("../../fixtures/sessions.txt");

/// Returns the average of what the driver made sense of.
fn drive(
    mut driver: impl FnMut(&[u8]) -> usize,
    cases: u64,
    input: impl Fn(&mut Rng) -> Vec<u8>,
) -> f64 {
    let run = |seed| {
        let input = input(&mut Rng::with_seed(seed));
        panic::catch_unwind(AssertUnwindSafe(|| driver(&input)))
            .unwrap_or_else(|_| panic!("with seed {seed}, input {}", input.escape_ascii()))
    };
    (0..cases).map(run).sum::<usize>() as f64 / cases as f64
}

fn mutate(mut bytes: Vec<u8>, rng: &mut Rng) -> Vec<u8> {
    for _ in 0..rng.usize(1..4) {
        let start = rng.usize(..bytes.len());
        let span = start..bytes.len().min(start + rng.usize(1..12));
        match rng.usize(..6) {
            0 => bytes[start] ^= 1 << rng.u8(..8),
            1 => bytes[start] = rng.u8(..),
            2 => bytes[start] = rng.choice(*b"\0\x7f\x80\x81\xc3\"\\\r\n*$-9").unwrap(),
            3 => bytes[span].fill(0xff),
            4 if span.len() < bytes.len() => drop(bytes.drain(span)),
            _ => drop(bytes.splice(start..start, bytes[span].to_vec())),
        }
    }
    bytes
}

fn some_examples(count: usize, rng: &mut Rng) -> Vec<&'static str> {
    let lines: Vec<_> = EXAMPLES.lines().collect();
    (0..count)
        .map(|_| lines[rng.usize(..lines.len())])
        .collect()
}

/// Drops some words, and replaces some or follows them with others.
fn reword(line: &str, rng: &mut Rng) -> String {
    static VOCABULARY: LazyLock<Vec<&str>> =
        LazyLock::new(|| EXAMPLES.split_whitespace().collect());
    let reword = |word| {
        let other = VOCABULARY[rng.usize(..VOCABULARY.len())];
        match rng.usize(..30) {
            0 => String::new(),
            1 => format!("{word} {other} "),
            2..5 => format!("{other} "),
            _ => format!("{word} "),
        }
    };
    line.split(' ').map(reword).collect()
}

fn fixture(name: &str) -> Vec<u8> {
    fs::read(repo_path("tests/fixtures").join(name)).unwrap()
}

#[test]
fn spoiled_requests_parse_alike_however_they_arrive() {
    let requests = drive(drivers::requests, 2000, |rng| {
        let mut input = Vec::new();
        for line in some_examples(4, rng) {
            if rng.bool() {
                input.extend(encode(&words(line)));
            } else {
                input.extend([line.as_bytes(), b"\r\n"].concat());
            }
        }
        mutate(input, rng)
    });
    assert!(requests > 2.0, "{requests}");
}

#[test]
fn example_commands_succeed() {
    let is_on_keys = |line: &&str| !line.is_empty() && !line.starts_with("SELECT");
    for line in EXAMPLES.lines().filter(is_on_keys) {
        assert_eq!(drivers::commands(line.as_bytes()), 1, "{line}");
    }
}

#[test]
fn commands_with_any_arguments_reply_once_replay_and_roll_back() {
    let successes = drive(drivers::commands, 150, |rng| {
        let lines = some_examples(60, rng).into_iter();
        let lines: Vec<_> = lines.map(|line| reword(line, rng)).collect();
        lines.join("\n").into_bytes()
    });
    assert!(successes > 20.0, "{successes}");
}

#[test]
fn spoiled_log_loads_sound_keys_or_fails() {
    let segment = fixture("formats/v1/log/000002.log");
    let keys = drive(drivers::log, 1500, |rng| mutate(segment.clone(), rng));
    assert!(keys > 3.0, "{keys}");
}

#[test]
fn spoiled_dump_loads_sound_keys_or_fails() {
    for name in [
        "formats/v1/snapshot.rdb",
        "rdb/redis-6-encodings.rdb",
        "rdb/redis-8-encodings.rdb",
        "rdb/valkey-8-encodings.rdb",
    ] {
        let dump = fixture(name);
        let keys = drive(drivers::dump, 200, |rng| mutate(dump.clone(), rng));
        assert!(keys > 1.0, "{name}: {keys}");
    }
}

#[test]
fn spoiled_payload_gives_a_sound_value_or_fails() {
    let server = Server::start();
    let mut client = server.client();
    client.apply([
        "HSET h a 1 b 2",
        "RPUSH l a 1000",
        "ZADD z 1 a",
        "ZEXPIRE z 1000 MEMBERS 1 a",
        "XADD x 1-5 f v",
        "XADD x 2-0 f w",
        "XADD x 3-0 g 1 h 2",
        "XDEL x 2-0",
    ]);
    for key in ["h", "l", "z", "x"] {
        let mut dumped = client.dump(key);
        dumped.truncate(dumped.len() - 10);
        assert_eq!(drivers::payload(&dumped), 1);
        let values = drive(drivers::payload, 2000, |rng| mutate(dumped.clone(), rng));
        assert!(values > 0.01, "{key}: {values}");
    }
}

#[test]
fn spoiled_log_of_every_type_loads_sound_keys_or_fails() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.apply([
        "HSET h a 1",
        "RPUSH l a b",
        "RPUSH queue m70 a",
        "XADD x 1-1 a b",
    ]);
    let lines = EXAMPLES
        .lines()
        .skip_while(|line| !line.starts_with("HSET"));
    lines
        .filter(|line| !line.starts_with('B') && !line.starts_with("XREAD"))
        .for_each(|line| _ = client.call(line));
    server.stop();
    let segment = fs::read(setup.newest_log()).unwrap();
    let keys = drive(drivers::log, 1500, |rng| mutate(segment.clone(), rng));
    assert!(keys > 3.0, "{keys}");
}

#[test]
fn spoiled_stream_from_a_primary_leaves_sound_keys() {
    let stream = fixture("primary.resp");
    let all = drivers::primary(&stream) as f64;
    let units = drive(drivers::primary, 300, |rng| mutate(stream.clone(), rng));
    assert!(all > 15.0 && units > all / 4.0, "{units} of {all}");
    let dump = fixture("formats/v1/snapshot.rdb");
    assert!(drivers::primary(&dump) > 1);
    drive(drivers::primary, 200, |rng| mutate(dump.clone(), rng));
}

fn start_for_sessions() -> ([Server; 2], Servers) {
    let setups = sessions::SHARD_COUNTS.map(|shards| {
        let flags = sessions::FLAGS.into_iter();
        flags.fold(Setup::new().shards(shards), |setup, (name, value)| {
            setup.flag(name, value)
        })
    });
    let running = setups.each_ref().map(Setup::start);
    (running, Servers::connect(setups.each_ref().map(Setup::dir)))
}

#[test]
fn example_conversations_are_answered_alike_on_any_shards() {
    let (_running, mut servers) = start_for_sessions();
    for conversation in CONVERSATIONS.split("--\n") {
        assert!(
            servers.drive(conversation.as_bytes()) >= 3,
            "{conversation}"
        );
    }
}

#[test]
fn mingled_conversations_are_answered_and_leave_nothing_held() {
    let conversations: Vec<_> = CONVERSATIONS.split("--\n").collect();
    let (_running, mut servers) = start_for_sessions();
    let mingle = |rng: &mut Rng| {
        let mut lines = Vec::new();
        for _ in 0..3 {
            lines.extend(
                rng.choice(&conversations)
                    .unwrap()
                    .lines()
                    .map(String::from),
            );
        }
        for line in some_examples(15, rng) {
            let at = [rng.usize(..lines.len()), rng.usize(..lines.len())];
            lines.insert(at[0], reword(line, rng));
            lines.swap(at[0], at[1]);
        }
        lines.join("\n").into_bytes()
    };
    let successes = drive(|input| servers.drive(input), 60, mingle);
    assert!(successes > 20.0, "{successes}");
}

#[test]
fn conversation_has_no_command_that_reaches_beyond_the_server() {
    let (running, mut servers) = start_for_sessions();
    let input = r#"CONFIG SET maxclients 1
        "\x52EPLICAOF" NO ONE
        slaveof no one
        SHUTDOWN NOSAVE
        SYNC
        EVAL "return redis.call('SHUTDOWN')" 0
        "PING\r\nSHUTDOWN"
        PING"#;
    assert_eq!(servers.drive(input.as_bytes()), 1);
    let counts = servers.several.observer.call("INFO commandstats").text();
    assert!(counts.contains("cmdstat_eval:"), "{counts}");
    for name in ["config|set", "replicaof", "slaveof", "sync"] {
        assert!(!counts.contains(&format!("cmdstat_{name}:")), "{counts}");
    }
    running.into_iter().for_each(Server::stop);
}
