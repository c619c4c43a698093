//! Seeded random command streams must get the same replies from zshard and from a real Redis.
//!
//! `ZSHARD_TEST_PEER` names another server to compare with, and `ZSHARD_TEST_SEEDS` sets how
//! many streams to run. From version 7.2 on, the peer gets no allowance for its age.

mod algebra;
mod bits;
mod fields;
mod grammar;
mod groups;
mod hashes_lists_streams;

use std::mem::discriminant;
use std::{env, mem};

use fastrand::Rng;
use zshard::command::{COMMANDS, Flags};

use crate::support::{Client, Reply, Server, Setup, encode};
use grammar::{Args, Grammar, Names, SETS, Vocabulary, args};

const BATCHES: usize = 250;

struct Comparison {
    ours: Client,
    theirs: Client,
    /// Redis 7.0 prints scores with 17 digits, and lacks `ZRANK … WITHSCORE`.
    peer_is_old: bool,
    /// Valkey 8 lacks some commands, and reckons the lag of a consumer group in another way.
    peer_is_redis_8: bool,
    queued: Vec<Args>,
}

impl Comparison {
    fn new(server: &Server, peer: &Server, protocol: u8) -> Self {
        Self {
            ours: server.client().speaking(protocol),
            theirs: peer.client().speaking(protocol),
            peer_is_old: peer.client().info("redis_version").starts_with("7.0."),
            peer_is_redis_8: peer.client().info("redis_version").starts_with("8."),
            queued: Vec::new(),
        }
    }

    /// Sends the batch to both servers, and describes each reply on which they differ.
    fn run(&mut self, mut batch: Vec<Args>) -> Vec<String> {
        if self.peer_is_old {
            batch.retain(|command| !old_peer_differs(command));
        }
        if !self.peer_is_redis_8 {
            batch.retain(|command| !needs_redis_8(command));
        }
        let requests: Vec<u8> = batch.iter().flat_map(|command| encode(command)).collect();
        self.ours.write(&requests);
        self.theirs.write(&requests);
        let mut faults = Vec::new();
        for command in batch {
            let (ours, theirs) = (self.ours.read(), self.theirs.read());
            let mut results = vec![(command.clone(), ours.clone(), theirs.clone())];
            match (command[0].as_str(), ours, theirs) {
                ("MULTI", ..) => self.queued.clear(),
                ("EXEC", Reply::Array(ours), Reply::Array(theirs))
                    if ours.len() == theirs.len() =>
                {
                    let each = mem::take(&mut self.queued)
                        .into_iter()
                        .zip(ours)
                        .zip(theirs);
                    results = each.map(|((c, ours), theirs)| (c, ours, theirs)).collect();
                }
                (.., Reply::Simple(text)) if text == "QUEUED" => self.queued.push(command),
                _ => {}
            }
            for (command, ours, theirs) in results {
                if !self.agree(&command[0], &ours, &theirs)
                    && (self.peer_is_redis_8 || !valkey_differs(&command, &theirs))
                {
                    faults.push(format!("{command:?}\n  zshard {ours}\n  peer   {theirs}"));
                }
            }
        }
        faults
    }

    fn agree(&self, name: &str, ours: &Reply, theirs: &Reply) -> bool {
        if discriminant(ours) != discriminant(theirs) {
            return false;
        }
        if groups::is_about_groups(name, ours) {
            let comparable = |reply| groups::comparable(name, reply, self.peer_is_redis_8);
            return comparable(ours) == comparable(theirs);
        }
        if let Some(agrees) = hashes_lists_streams::agree(name, ours, theirs) {
            return agrees;
        }
        match (name, ours) {
            ("SMEMBERS" | "SDIFF" | "SINTER" | "SUNION" | "KEYS", _) => {
                ours.clone().sorted() == theirs.clone().sorted()
            }
            // Which members come is the subject of the tests of random picks and of scans.
            ("SPOP" | "SRANDMEMBER" | "ZRANDMEMBER" | "RANDOMKEY", Reply::Bulk(_)) => true,
            (
                "SPOP" | "SRANDMEMBER" | "ZRANDMEMBER" | "SCAN" | "SSCAN" | "ZSCAN",
                Reply::Array(items) | Reply::Set(items),
            ) => items.len() == theirs.items().len(),
            // The servers read their clocks at different moments.
            ("TTL" | "EXPIRETIME", &Reply::Int(time @ 1..)) => time.abs_diff(theirs.int()) <= 60,
            ("PTTL" | "PEXPIRETIME", &Reply::Int(time @ 1..)) => {
                time.abs_diff(theirs.int()) <= 60_000
            }
            _ => self.are_same(ours, theirs),
        }
    }

    fn are_same(&self, ours: &Reply, theirs: &Reply) -> bool {
        match (ours, theirs) {
            _ if ours == theirs => true,
            (Reply::Array(ours), Reply::Array(theirs)) => {
                let mut pairs = ours.iter().zip(theirs);
                ours.len() == theirs.len() && pairs.all(|(a, b)| self.are_same(a, b))
            }
            (Reply::Bulk(_), Reply::Bulk(_)) | (Reply::Double(_), Reply::Double(_)) => {
                let (ours, theirs) = (ours.text(), theirs.text());
                // Redis stores the sign of a zero in large sets only; zshard does in none.
                [&ours, &theirs]
                    .iter()
                    .all(|text| matches!(text.as_str(), "0" | "-0"))
                    || self.peer_is_old
                        && matches!((ours.parse::<f64>(), theirs.parse::<f64>()), (Ok(a), Ok(b)) if a == b)
            }
            _ => false,
        }
    }
}

fn needs_redis_8(command: &Args) -> bool {
    const WORDS: &str = "DELEX DIGEST MSETEX IFEQ IFNE IFDEQ IFDNE DIFF DIFF1 ANDOR ONE XDELEX XACKDEL KEEPREF \
        DELREF ACKED HEXPIRE HEXPIREAT HPEXPIREAT HEXPIRETIME HPEXPIRETIME HPERSIST HGETEX HSETEX HGETDEL";
    command
        .iter()
        .any(|arg| WORDS.split(' ').any(|word| word == arg))
}

/// Where Valkey 8 parts from Redis, which zshard follows.
fn valkey_differs(command: &Args, reply: &Reply) -> bool {
    let reads_last = command[0] == "XREAD" && command.iter().any(|arg| arg == "+");
    (command[0] == "BITCOUNT" && command.len() == 3)
        || (reads_last && (reply.is_nil() || reply.is_error()))
        || reply
            .to_string()
            .starts_with("-ERR Unbalanced 'xread' list")
}

fn old_peer_differs(command: &Args) -> bool {
    matches!(command[0].as_str(), "ZRANK" | "ZREVRANK") && command.len() > 3
        || hashes_lists_streams::old_peer_differs(command)
}

/// Reads that show every key, so that a wrong effect is caught soon after its cause.
fn inspection(vocabulary: &Vocabulary) -> Vec<Args> {
    let mut reads = vec![args("KEYS *")];
    for key in vocabulary
        .kinds
        .iter()
        .flat_map(|k| [0, 1, 2].map(|n| format!("{k}{n}")))
    {
        let forms = vocabulary.inspections.iter();
        reads.extend(forms.map(|form| args(&form.replace('@', &key))));
    }
    reads
}

fn compare(setup: &Setup, protocol: u8, members: usize, names: Names) {
    compare_in(&SETS, setup, protocol, members, names);
}

fn compare_in(
    vocabulary: &'static Vocabulary,
    setup: &Setup,
    protocol: u8,
    members: usize,
    names: Names,
) {
    let peer = if vocabulary.needs_recent_peer {
        Setup::recent_peer()
    } else {
        Setup::peer()
    };
    let (server, peer) = (setup.start(), peer.start());
    let seeds = env::var("ZSHARD_TEST_SEEDS").map_or(2, |n| n.parse().unwrap());
    let mut faults = Vec::new();
    for seed in 0..seeds {
        let mut comparison = Comparison::new(&server, &peer, protocol);
        let rng = Rng::with_seed(seed << 32 | (members as u64) << 8 | u64::from(protocol));
        let mut grammar = Grammar {
            rng,
            members,
            names,
            vocabulary,
        };
        comparison.run(vec![args("FLUSHALL")]);
        for round in 0..BATCHES {
            let mut found = comparison.run(grammar.batch());
            // Not every round: a key that is always being read is never changed in place.
            if round % 5 == 4 {
                found.extend(comparison.run(inspection(vocabulary)));
            }
            if let Some(first) = found.first() {
                faults.push(format!("seed {seed}, round {round}: {first}"));
                // Starting afresh keeps one fault from being reported many times over.
                comparison.run(vec![args("FLUSHALL"), args("UNWATCH")]);
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
#[ignore = "needs redis-server"]
fn small_sets_match_redis_in_resp2() {
    compare(&Setup::new(), 2, 10, Names::Mixed);
}

#[test]
#[ignore = "needs redis-server"]
fn small_sets_match_redis_in_resp3_on_one_shard() {
    compare(&Setup::new().shards(1), 3, 24, Names::Mixed);
}

#[test]
#[ignore = "needs redis-server"]
fn large_sets_match_redis_in_resp2_with_the_log_on() {
    compare(&Setup::new().shards(3).logged(), 2, 300, Names::Mixed);
}

#[test]
#[ignore = "needs redis-server"]
fn large_sets_match_redis_in_resp3() {
    compare(&Setup::new(), 3, 700, Names::Mixed);
}

#[test]
#[ignore = "needs redis-server"]
fn sets_of_integers_match_redis() {
    compare(&Setup::new(), 3, 16, Names::Integers);
    compare(&Setup::new().logged(), 2, 1_500, Names::Integers);
}

#[test]
#[ignore = "needs redis-server"]
fn sets_of_uuids_match_redis() {
    compare(&Setup::new().logged(), 2, 300, Names::Uuids);
}

#[test]
#[ignore = "needs redis-server"]
fn arities_and_key_positions_match_redis() {
    const CHANGED_IN_7_2: [&str; 5] = [
        "client|no-touch",
        "zrank",
        "zrevrank",
        "client|setinfo",
        "command|getkeys",
    ];
    let (server, peer) = (Setup::new().start(), Setup::peer().start());
    let (mut ours, mut theirs) = (server.client(), peer.client());
    let peer_is_old = theirs.info("redis_version").starts_with("7.0.");
    for spec in COMMANDS.iter() {
        let is_new = CHANGED_IN_7_2.contains(&spec.name);
        let is_unknown = theirs.call_args(&["COMMAND", "INFO", spec.name]).items()[0].is_nil();
        if is_unknown || spec.flags.contains(Flags::EXTENSION) || (peer_is_old && is_new) {
            continue;
        }
        let shape = |client: &mut Client| {
            let reply = client.call_args(&["COMMAND", "INFO", spec.name]);
            [1, 3, 4, 5].map(|field| reply.items()[0].items()[field].int())
        };
        assert_eq!(shape(&mut ours), shape(&mut theirs), "{}", spec.name);
    }
}
