//! Deadlines on a hash's fields. Only Redis 8 has them, so its replies are also kept on file.

use super::compare_in;
use super::grammar::{Names, Vocabulary};
use crate::support::{Server, Setup};

static VOCABULARY: Vocabulary = Vocabulary {
    needs_recent_peer: true,
    commands: &[
        "HSET <h> <pairs>",
        "<HINCRBY|HSETNX> <h> <m> <value>",
        "<HDEL|HMGET> <h> <m> <m>",
        "<HLEN|HGETALL> <h>",
        "HPEXPIREAT <h> <4100000000001|4100000000002|4200000000000|1> <NX|XX|GT|LT||> <fields>",
        "<HPERSIST|HEXPIRETIME|HPEXPIRETIME|HGETDEL> <h> FIELDS 2 <m> <m>",
        "HGETEX <h> <PERSIST|EXAT 4100000000|PXAT 1|> FIELDS 2 <m> <m>",
        "HSETEX <h> <FNX|FXX||> <KEEPTTL|EXAT 4100000007|> FIELDS 2 <m> <value> <m> <value>",
        "<RENAME|COPY> <h> <h>",
    ],
    blocking: &["HLEN <h>"],
    scans: &["HEXISTS <h> <m>"],
    kinds: &["h"],
    inspections: &["HGETALL @", "HPEXPIRETIME @ FIELDS 5 m1 m2 m4 5 m6"],
};

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn hashes_with_deadlines_match_the_peer() {
    compare_in(&VOCABULARY, &Setup::new().logged(), 3, 10, Names::Mixed);
    compare_in(&VOCABULARY, &Setup::new(), 2, 1200, Names::Mixed);
}

#[test]
fn newer_commands_get_the_replies_recorded_from_redis_8_6() {
    Server::start()
        .client()
        .script(include_str!("../../fixtures/transcripts/redis-8.txt"));
}
