//! Small requests on small keys, where waking threads can cost more than the work.

use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("small", "read-c1-2-shards", on(2, KEYS), Benchmark(alone(READ)), LEVEL),
    row("small", "read-c50-2-shards", on(2, KEYS), Benchmark(unpiped(READ)), LEVEL),
    row("small", "write-c1-2-shards", on(2, KEYS), Benchmark(alone(WRITE)), LEVEL),
    row("small", "write-c50-2-shards", on(2, KEYS), Benchmark(unpiped(WRITE)), LEVEL),
    row("latency", "p99-tenth-2-shards", on(2, KEYS), Paced(READ_OR_WRITE, A_TENTH), NO_LATER),
    row("latency", "p99-busy-2-shards", on(2, KEYS), Paced(READ_OR_WRITE, TWO_THIRDS), NO_LATER),
    row("latency", "p99-burst-2-shards", on(2, KEYS), Paced(READ_OR_WRITE, BURSTS), NO_LATER),
    row("small", "read-c1-8-shards", on(8, KEYS), Benchmark(alone(READ)), LEVEL),
    row("small", "read-c50-8-shards", on(8, KEYS), Benchmark(unpiped(READ)), LEVEL),
    row("small", "write-c1-8-shards", on(8, KEYS), Benchmark(alone(WRITE)), LEVEL),
    row("small", "write-c50-8-shards", on(8, KEYS), Benchmark(unpiped(WRITE)), LEVEL),
    row("latency", "p99-tenth-8-shards", on(8, KEYS), Paced(READ_OR_WRITE, A_TENTH), NO_LATER),
    row("latency", "p99-busy-8-shards", on(8, KEYS), Paced(READ_OR_WRITE, TWO_THIRDS), NO_LATER),
    row("latency", "p99-burst-8-shards", on(8, KEYS), Paced(READ_OR_WRITE, BURSTS), NO_LATER),

    row("small", "sessions", SESSIONS, Client(timed(TOUCH_SESSION, 16, 300 * K)), &[Times(Cpu, 1.1)]),
    row("small", "leagues", LEAGUES, Client(timed(SCORE_AND_LOOK, 16, 4 * K)), &[Times(Cpu, 1.5)]),
    row("memory", "follows-memory", FOLLOWS, Memory, &[Times(BytesPerMember, 1.2)]),
    row("small", "follows", FOLLOWS, Client(trips(FOLLOW, 32, 100 * K, 480 * K)), &[Times(Cpu, 1.3)]),
    row("small", "hot-key-always", on(4, SYNCED_BOARD), Benchmark(unpiped(INCREMENT)), &[Times(Rate, 1.1), Show(Cpu)]),
    row("small", "publish", data("one channel", &[]), Publish { subscribers: 9 * K, pipeline: 20 }, &[Times(Cpu, 1.0), Times(Rate, 1.0)]),

    row("small", "deep-zadd-2-over-1", over(2, 1, KEYS), Benchmark(WRITE), GAINS),
    row("small", "deep-zadd-8-over-2", over(8, 2, KEYS), Benchmark(WRITE), HOLDS),
    row("small", "deep-leagues-2-over-1", over(2, 1, LEAGUES), Client(DEEP_LEAGUES), GAINS),
    row("small", "deep-leagues-8-over-2", over(8, 2, LEAGUES), Client(DEEP_LEAGUES), HOLDS),
];

const LEVEL: &[Goal] = &[Times(Cpu, 0.95), Times(Rate, 0.95)];
const NO_LATER: &[Goal] = &[Times(P99, 1.0), Show(P50), Show(Cpu)];
const GAINS: &[Goal] = &[Times(Rate, 1.5), Show(Cpu)];
const HOLDS: &[Goal] = &[Times(Rate, 0.85), Show(Cpu)];

const A_TENTH: &[Phase] = &[Phase::new(0.1, 2000)];
const TWO_THIRDS: &[Phase] = &[Phase::new(2.0 / 3.0, 1500)];
/// The calm is long enough for a server to put its threads to sleep.
const CALM: Phase = Phase::new(0.1, 600);
const BURST: Phase = Phase::new(1.0, 50);
const BURSTS: &[Phase] = &[CALM, BURST, CALM, BURST, CALM, BURST];

const ZSCORE: &str = "ZSCORE k:{r} m:000000000000";
const ZADD: &str = "ZADD k:{r} {r} m:000000000000";
const READ: Traffic = piped(&[ZSCORE], 100 * K, M);
const WRITE: Traffic = piped(&[ZADD], 100 * K, M);
const READ_OR_WRITE: Traffic = Traffic {
    connections: 50,
    mix: Mix::AtRandom,
    ..timed(&[ZSCORE, ZADD], 1, 100 * K)
};
const INCREMENT: Traffic = piped(&["ZINCRBY board 1 m:{r}"], 100 * K, M);
const TOUCH_SESSION: &[&str] = &["GET session:{player}; EXPIRE session:{player} 3600"];
const SCORE_AND_LOOK: &[&str] =
    &["ZINCRBY league:{hot} {points} {among400}; ZREVRANGE league:{hot} 0 9 WITHSCORES"];
const DEEP_LEAGUES: Traffic = timed(SCORE_AND_LOOK, 32, 4 * K);
const FOLLOW: &[&str] =
    &["MULTI; SADD follows:{player} {anyone}; SADD follows:{anyone} {player}; EXEC"];

const KEYS: Setup = data(
    "100,000 sorted sets of 5",
    &[Fill::many("ZADD k:{k}", SCORED, 100 * K, 5)],
);
const SESSIONS: Setup = data(
    "300,000 strings of 200 bytes, with deadlines",
    &[
        Fill::each("SETNX session:{player} {blob}", 300 * K),
        Fill::each("EXPIRE session:{player} 3600", 300 * K),
    ],
);
const LEAGUES: Setup = data(
    "4,000 boards of 400",
    &[Fill::many(
        "ZADD league:{player}",
        "{score} {player}",
        4 * K,
        400,
    )],
);
const FOLLOWS: Setup = data(
    "100,000 sets of players, most of 3, the largest of 1,000",
    &[Fill::many("SADD follows:{player}", "{event}", 100 * K, 3).up_to(K)],
);
const SYNCED_BOARD: Setup = Setup {
    fsync: "always",
    ..data(
        "a board of 100,000 on one of 4 shards, appendfsync always",
        &[Fill::one("ZADD board", SCORED, 100 * K)],
    )
};

const fn alone(traffic: Traffic) -> Traffic {
    Traffic {
        connections: 1,
        requests: 24 * K,
        ..unpiped(traffic)
    }
}

const fn on(shards: usize, setup: Setup) -> Setup {
    Setup {
        shards: Shards::Exactly(shards),
        ..setup
    }
}

const fn over(shards: usize, fewer: usize, setup: Setup) -> Setup {
    Setup {
        lineup: Lineup::Resharded(fewer),
        ..on(shards, setup)
    }
}
