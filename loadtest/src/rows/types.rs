//! The other types, as they stand beside sorted sets.

use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("types", "memory-hashes", PROFILES, Memory, LEAN),
    row("types", "hget", PROFILES, Benchmark(piped(&["HGET user:{r} country"], 100 * K, 640 * K)), NOT_BEHIND),
    row("types", "hset", PROFILES, Benchmark(piped(&["HSET user:{r} seen {r}"], 100 * K, 480 * K)), NOT_BEHIND),
    row("types", "hget-large", BIG_HASH, Benchmark(piped(&["HGET big f:{r}"], M, 640 * K)), NOT_BEHIND),
    row("types", "hset-large", BIG_HASH, Benchmark(piped(&["HSET big f:{r} {r}"], M, 480 * K)), NOT_BEHIND),
    row("types", "memory-lists", FEEDS, Memory, LEAN),
    row("types", "lrange-small", FEEDS, Benchmark(piped(&["LRANGE feed:{r} 0 9"], 100 * K, 320 * K)), NOT_BEHIND),
    row("types", "memory-id-lists", ID_LISTS, Memory, LEAN),
    row("types", "lrange", QUEUE, Benchmark(piped(&["LRANGE queue 0 99"], 1, 96 * K)), NOT_BEHIND),
    // The queue outlasts nine rounds.
    row("types", "lpop", QUEUE, Benchmark(piped(&["LPOP queue"], 1, 320 * K)), NOT_BEHIND),
    row("types", "lpush", QUEUE, Benchmark(from_empty(piped(&["LPUSH queue job:{r}"], M, 640 * K))), NOT_BEHIND),
    row("types", "xadd", QUEUE, Benchmark(from_empty(piped(&["XADD events MAXLEN ~ 10000 * event added job {r}"], M, 320 * K))), &[Show(Cpu)]),
    row("types", "xreadgroup", WORKERS, Benchmark(piped(&["XREADGROUP GROUP workers w COUNT 1 STREAMS jobs >"], 1, 96 * K)), NOT_BEHIND),
    row("types", "hexpire", Setup { lineup: Lineup::PeersWithFieldDeadlines, ..PROFILES }, Benchmark(piped(&["HEXPIRE user:{r} 86400 FIELDS 1 seen"], 100 * K, 240 * K)), NOT_BEHIND),
    row("types", "setbit", VISITS, Client(piped(&["SETBIT seen {whole} 1"], 1, 480 * K)), NOT_BEHIND),
    row("types", "getbit", VISITS, Client(piped(&["GETBIT seen {whole}"], 1, 640 * K)), NOT_BEHIND),
    row("types", "bitcount", VISITS, Benchmark(piped(&["BITCOUNT seen"], 1, 3_200)), NOT_BEHIND),
    row("types", "pfadd", VISITS, Benchmark(piped(&["PFADD visitors:{r} user:{r}"], 1_000, 480 * K)), NOT_BEHIND),
    row("types", "pfcount", VISITS, Benchmark(piped(&["PFCOUNT visitors:{r}"], 100, 320 * K)), NOT_BEHIND),
];

const WORKERS: Setup = data(
    "a stream of 1M jobs, with a group",
    &[
        Fill::each("XADD jobs * job {k}", M),
        Fill::each("XGROUP CREATE jobs workers 0", 1),
    ],
);
const VISITS: Setup = data(
    "a bitmap of 10M bits, and 1,000 HyperLogLogs of 2,000",
    &[
        Fill::each("SETBIT seen {whole} 1", 100 * K),
        Fill::many("PFADD visitors:{k}", "{event}", 1_000, 2_000),
    ],
);

/// At most 1.2 times the best peer's memory.
const LEAN: &[Goal] = &[Times(BytesPerMember, 0.834)];

const PROFILES: Setup = data(
    "100,000 hashes of 5 fields",
    &[Fill::each(
        "HSET user:{k} name {player} country NZ level {whole} best {score} seen {r}",
        100 * K,
    )
    .wide(5)],
);
const BIG_HASH: Setup = data(
    "a hash of 1M fields",
    &[Fill::one("HSET big", "f:{k} {r}", M)],
);
const FEEDS: Setup = data(
    "100,000 lists of 20 14-byte ids",
    &[Fill::many("RPUSH feed:{k}", "{event}", 100 * K, 20)],
);
const ID_LISTS: Setup = data(
    "100,000 lists of 20 integers below 10M",
    &[Fill::many("RPUSH feed:{k}", "{whole}", 100 * K, 20)],
);
const QUEUE: Setup = data(
    "a list of 3M jobs",
    &[Fill::one("RPUSH queue", "job:{k}", 3 * M)],
);
