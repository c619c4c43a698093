//! The traffic that applications bring: random names, fractional scores, and short pipelines.

use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    // The board is read first, since increments leave scores that no longer print short.
    row("application", "top-100", BOARD, Client(timed(&["ZREVRANGE board 0 99 WITHSCORES"], 4, 1)), &[Times(Cpu, 2.0)]),
    row("application", "friends", BOARD, Client(timed(&["ZINTER 2 board friends:{player} WITHSCORES"], 1, 2 * K)), &[Times(Cpu, 2.5)]),
    row("small", "one-at-a-time", BOARD, Client(ONE_AT_A_TIME), &[Times(Cpu, 1.0), Times(Rate, 1.0)]),
    row("application", "play", BOARD, Client(timed(PLAY, 2, PLAYERS)), &[Times(Cpu, 1.0), Times(Rate, 1.0)]),
    row("application", "play-piped", BOARD, Client(timed(PLAY, 32, PLAYERS)), &[Times(Cpu, 2.25)]),
    row("application", "feeds-read", FEEDS, Client(timed(&["ZREVRANGE feed:{player} 0 4"], 32, 300 * K)), &[Times(Cpu, 1.5), Show(SnapshotReads)]),
    row("application", "feeds-fanout", FEEDS, Client(trips(FAN_OUT, 32, 300 * K, 800 * K)), &[Times(Cpu, 1.8)]),
    row("application", "rate-limit", WINDOWS, Client(trips(RATE_LIMIT, 6, 100 * K, 480 * K)), &[Times(Cpu, 1.1), Times(Rate, 1.0)]),
    row("application", "strings", STRINGS, Client(timed(MOSTLY_GETS, 32, PLAYERS)), &[Times(Cpu, 1.2)]),
    row("application", "month", DAYS, looped(&["ZUNIONSTORE month 30 day:{..30}"]), &[Times(Cpu, 4.0)]),
    row("application", "tags", TAGS, looped(&["SINTERSTORE both tag:red tag:large"]), &[Times(Cpu, 3.0)]),
    row("application", "tags-count", TAGS, looped(&["SINTERCARD 2 tag:red tag:large"]), &[Times(Cpu, 3.0)]),
];

pub const PLAYERS: u64 = 500 * K;

const ONE_AT_A_TIME: Traffic = Traffic {
    connections: 64,
    mix: Mix::AtRandom,
    ..timed(LOOK_OR_SCORE, 1, PLAYERS)
};
const LOOK_OR_SCORE: &[&str] = &[
    "ZSCORE board {player}",
    "ZREVRANK board {player}",
    "ZINCRBY board {points} {player}",
    "ZREVRANGE board 0 9 WITHSCORES",
];
const PLAY: &[&str] = &["ZINCRBY board {points} {player}; ZREVRANK board {player}"];
const FAN_OUT: &[&str] =
    &["ZADD feed:{player} {score} {event}; ZREMRANGEBYRANK feed:{player} 0 -21"];
// A window is as long as ten requests for each key take, so it keeps about ten.
const RATE_LIMIT: &[&str] = &[
    "MULTI; ZREMRANGEBYSCORE window:{player} 0 {ago}; ZADD window:{player} {time} {event}; \
     ZCARD window:{player}; EXPIRE window:{player} 3600; EXEC",
];
const MOSTLY_GETS: &[&str] =
    &["GET user:{anyone}; GET user:{anyone}; GET user:{anyone}; SET user:{anyone} {event}"];

const BOARD: Setup = data(
    "a board of 500,000 players, and 2,000 sets of 150 of them",
    &[
        Fill::one("ZADD board", "{score} {player}", PLAYERS),
        Fill::many("SADD friends:{player}", "{player}", 2 * K, 150).among(PLAYERS),
    ],
);
const FEEDS: Setup = data(
    "300,000 sorted sets of 10",
    &[Fill::many(
        "ZADD feed:{player}",
        "{score} {event}",
        300 * K,
        10,
    )],
);
pub const WINDOWS: Setup = data(
    "100,000 windows of about 10 requests",
    &[Fill::many(
        "ZADD window:{player}",
        "{time} {event}",
        100 * K,
        10,
    )],
);
const STRINGS: Setup = data(
    "500,000 strings of 14 bytes",
    &[Fill::each("SETNX user:{player} {anyone}", PLAYERS)],
);
const DAYS: Setup = data(
    "30 boards of 10,000, from 50,000 players",
    &[Fill::many("ZADD day:{k}", "{score} {player}", 30, 10 * K).among(50 * K)],
);
pub const TAGS: Setup = data(
    "two sets of 200,000 integers up to 600,000, a third shared",
    &tags("{id}"),
);

pub const fn tags(member: &'static str) -> [Fill<'static>; 2] {
    [
        Fill::one("SADD tag:red", member, 200 * K).among(600 * K),
        Fill::one("SADD tag:large", member, 200 * K).among(600 * K),
    ]
}
