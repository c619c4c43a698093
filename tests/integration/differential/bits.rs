//! Bitmaps, HyperLogLogs, and the newer commands on strings.

use super::compare_in;
use super::grammar::{Names, Vocabulary};
use crate::support::{Setup, assert_same_as_peer};

static VOCABULARY: Vocabulary = Vocabulary {
    needs_recent_peer: true,
    commands: &[
        "SETBIT <text> <bit> <0|1|1>",
        "SETBIT <text> <0|3|9|77> <0|1>",
        "GETBIT <text> <bit>",
        "BITCOUNT <text> <edge-bit> <edge-bit> <BIT|byte|>",
        "BITPOS <text> <0|1> <edge-bit> <edge-bit> <BIT|byte|>",
        "BITPOS <text> <0|1> <0|2|-1||>",
        "BITOP <AND|OR|XOR|DIFF|DIFF1|ANDOR|ONE> <text> <text> <text> <text0|text1||>",
        "BITOP NOT <text> <text>",
        "BITFIELD <text> <OVERFLOW SAT|OVERFLOW FAIL|> <SET|INCRBY> <width> <#|><0|3|9> <7|-3|200|-70000> GET <width> <bit>",
        "BITFIELD <text> <OVERFLOW SAT|OVERFLOW FAIL|> INCRBY <u63|i64|u7> 3 <9223372036854775807|-9223372036854775807>",
        "BITFIELD_RO <text> GET <width> <bit>",
        "SET <text> <value> <IFEQ|IFNE> <value> <KEEPTTL|>",
        "<SET|APPEND> <text> <m>",
        "DELEX <text> <IFEQ|IFNE> <value>",
        "<DIGEST|DEL|STRLEN> <text>",
        "MSETEX 2 <text> <value> <text> <m> <NX|XX|> <expiry>",
    ],
    blocking: &["BITCOUNT <text>"],
    scans: &["ZADD text2 1 a"],
    kinds: &["text"],
    inspections: &["GET @", "PEXPIRETIME @"],
};

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn bitmaps_and_conditions_match_the_peer() {
    compare_in(&VOCABULARY, &Setup::new().logged(), 2, 10, Names::Mixed);
}

#[test]
#[ignore = "needs redis-server"]
fn hyperloglogs_have_the_bytes_and_the_counts_of_redis() {
    let (mut rng, mut lines) = (
        fastrand::Rng::with_seed(1),
        vec!["PFADD empty; GET empty".to_owned()],
    );
    for round in 0..400 {
        let (key, count) = (round % 3, 1 + (round % 3) * (round % 3) * round / 12);
        let elements: String = (0..count)
            .map(|_| format!(" {:x}", rng.u128(..) >> rng.u32(..128)))
            .collect();
        // Redis would store the count of one key in its header.
        lines.push(format!("PFADD p{key}{elements}; GET p{key}; COPY p{key} c REPLACE; PFCOUNT c; PFCOUNT p0 p{key} none"));
        if round % 20 == 0 {
            lines.push(format!("PFMERGE m{key} p0 p{key}; GET m{key}"));
        }
    }
    lines.push(
        "APPEND p0 x; PFCOUNT p0; PFMERGE m0 p0; APPEND p2 x; PFADD p2 a; SADD s a; PFCOUNT s"
            .into(),
    );
    assert_same_as_peer(&lines);
}

#[test]
#[ignore = "needs redis-server"]
fn common_subsequences_are_those_of_redis() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut text = || String::from_iter((0..rng.usize(1..30)).map(|_| rng.char('a'..'e')));
    let line = |_| {
        format!(
            "MSET a {} b {}; LCS a b; LCS a b IDX; LCS a b IDX MINMATCHLEN 2 WITHMATCHLEN; LCS a none LEN",
            text(),
            text()
        )
    };
    assert_same_as_peer(&Vec::from_iter((0..100).map(line)));
}
