//! Unions, intersections and differences: of equal sizes, of mixed sizes, and of a key with itself.

use super::application::{TAGS, tags};
use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("algebra", "tags-union", TAGS, looped(&["SUNION tag:red tag:large"]), FAR_AHEAD),
    row("algebra", "tags-diff", TAGS, looped(&["SDIFF tag:red tag:large"]), FAR_AHEAD),
    row("algebra", "tags-count-limit", TAGS, looped(&["SINTERCARD 2 tag:red tag:large LIMIT 10000"]), FAR_AHEAD),
    row("algebra", "tags-sparse", SPARSE_TAGS, looped(&["SINTERSTORE both tag:red tag:large"]), FAR_AHEAD),

    row("algebra", "sunion", EQUALS, looped(&["SUNION s:a s:b"]), FAR_AHEAD),
    row("algebra", "sinter", EQUALS, looped(&["SINTER s:a s:b"]), FAR_AHEAD),
    row("algebra", "sdiff", EQUALS, looped(&["SDIFF s:a s:b"]), FAR_AHEAD),
    row("algebra", "zdiff", EQUALS, looped(&["ZDIFF 2 z:a z:b WITHSCORES"]), FAR_AHEAD),
    row("algebra", "sintercard-limit", EQUALS, looped(&["SINTERCARD 2 s:a s:b LIMIT 10000"]), FAR_AHEAD),
    row("algebra", "sdiff-twice", EQUALS, looped(&["SDIFF s:a s:a"]), NOT_BEHIND),
    row("algebra", "zdiff-twice", EQUALS, looped(&["ZDIFF 2 z:a z:a"]), NOT_BEHIND),
    row("algebra", "sintercard-twice", EQUALS, looped(&["SINTERCARD 2 s:a s:a"]), NOT_BEHIND),
    row("algebra", "zunionstore-twice", EQUALS, looped(&["ZUNIONSTORE out 2 z:a z:a"]), NOT_BEHIND),

    // Pipelined, or the kernel's work would hide that of ten look-ups.
    row("algebra", "sinter-10-1m", MIXED, Client(timed(&["SINTER s:1m s:10"], 16, 1)), NOT_BEHIND),
    row("algebra", "sdiff-10-1m", MIXED, Client(timed(&["SDIFF s:10 s:1m"], 16, 1)), NOT_BEHIND),
    row("algebra", "zinter-10-1m", MIXED, Client(timed(&["ZINTER 2 z:1m s:10 WITHSCORES"], 16, 1)), NOT_BEHIND),
    row("algebra", "zdiff-10-1m", MIXED, Client(timed(&["ZDIFF 2 s:10 z:1m WITHSCORES"], 16, 1)), NOT_BEHIND),
    row("algebra", "sinter-10k-1m", MIXED, looped(&["SINTER s:1m s:10k"]), NOT_BEHIND),
    row("algebra", "zinter-10k-1m", MIXED, looped(&["ZINTER 2 z:1m s:10k WITHSCORES"]), NOT_BEHIND),
    row("algebra", "sunionstore-1m-10", MIXED, looped(&["SUNIONSTORE out s:1m s:10"]), FAR_AHEAD),
    row("algebra", "sdiffstore-1m-10", MIXED, looped(&["SDIFFSTORE out s:1m s:10"]), FAR_AHEAD),

    row("pages", "country-top-10", COUNTRY, Instead(alone(&["ZINTER 2 board country WEIGHTS 1 0 REV LIMIT 0 10 WITHSCORES"]), &["ZINTERSTORE out 2 board country WEIGHTS 1 0; ZRANGE out 0 9 REV WITHSCORES; DEL out"]), &[Times(Cpu, 1000.0), Show(Rate)]),
    row("pages", "zsum", COUNTRY, Instead(alone(&["ZSUM board"]), &["ZRANGE board 0 -1 WITHSCORES"]), &[AtLeast(Rate, 200.0), Show(Cpu)]),
    row("pages", "week-top-100", WEEK, Instead(alone(&["ZUNION 7 day:{..7} REV LIMIT 0 100 WITHSCORES"]), &["ZUNIONSTORE out 7 day:{..7}; ZRANGE out 0 99 REV WITHSCORES; DEL out"]), &[Times(Cpu, 30.0), Show(Rate)]),
];

const FAR_AHEAD: &[Goal] = &[Times(Cpu, 3.0)];

const SPARSE_TAGS: Setup = data(
    "two sets of 200,000 integers below 10M, a third shared",
    &tags("{sparse}"),
);
const EQUALS: Setup = data(
    "two sets and two sorted sets of 300,000 players, half shared",
    &[
        Fill::one("SADD s:a", "{player}", 300 * K).among(600 * K),
        Fill::one("SADD s:b", "{player}", 300 * K).among(600 * K),
        Fill::one("ZADD z:a", "{score} {player}", 300 * K).among(600 * K),
        Fill::one("ZADD z:b", "{score} {player}", 300 * K).among(600 * K),
    ],
);
const MIXED: Setup = data(
    "a set and a sorted set of 1M players, and sets of 10 and 10,000 with about half in them",
    &[
        Fill::one("SADD s:1m", "{player}", M),
        Fill::one("ZADD z:1m", "{score} {player}", M),
        Fill::one("SADD s:10", "{player}", 10).among(2 * M),
        Fill::one("SADD s:10k", "{player}", 10 * K).among(2 * M),
    ],
);

const COUNTRY: Setup = data(
    "a board of 1M players, and a set of 100,000 of them",
    &[
        Fill::one("ZADD board", "{score} {player}", M),
        Fill::one("SADD country", "{player}", 100 * K).among(M),
    ],
);
const WEEK: Setup = data(
    "7 boards of 200,000 among 400,000 players, with scores by a power law",
    &[Fill::many("ZADD day:{k}", "{skewed} {player}", 7, 200 * K).among(400 * K)],
);
