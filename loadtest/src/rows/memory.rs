//! What an application's data weighs, and whether memory comes back.

use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("memory", "integer-sets", ID_SETS, Memory, &[Times(BytesPerMember, 1.0)]),
    row("memory", "integer-set-large", ID_SET, Memory, &[Times(BytesPerMember, 8.0)]),
    row("memory", "uuids", UUIDS, Memory, &[Times(BytesPerMember, 1.1)]),
    row("memory", "tiny-keys", TINY_KEYS, Memory, &[Times(BytesPerMember, 1.0)]),
    row("memory", "jobs-memory", JOBS, Memory, &[Times(BytesPerMember, 1.1)]),
    row("memory", "kib-memory", DOCUMENTS, Memory, &[Times(BytesPerMember, 1.0)]),

    row("cache", "cache-lru", NOTHING, Cache { policy: "volatile-lru", requests: 2 * M }, AS_MANY_HITS),
    row("cache", "cache-lfu", NOTHING, Cache { policy: "allkeys-lfu", requests: 2 * M }, AS_MANY_HITS),

    row("reclaim", "quiet-after-load", NINE_TENTHS, ADD_A_TENTH, NEAR_FRESH),
    row("reclaim", "quiet-after-delete", data("3M members", &[THREE_MILLION]), KEEP_A_TENTH, NEAR_FRESH),
    // One effect takes some tens of bytes.
    row("reclaim", "trim-3m", UNCOMPACTED, Trim(2900 * K), &[Times(Seconds, 1.0), AtMost(PeakOverData, 1.5), Show(PeakMemory), AtMost(LogBytes, 1024.0)]),
];

const NEAR_FRESH: &[Goal] = &[AtMost(OverFresh, 1.25), Show(Resident), Show(ResidentFresh)];
/// Later growth would use up what a compaction leaves behind, so one is made to fall last.
const ADD_A_TENTH: Probe = Reclaim {
    compacting: true,
    change: A_TENTH,
    fresh: THREE_MILLION,
};
const KEEP_A_TENTH: Probe = Reclaim {
    compacting: false,
    change: Fill::one("ZREM big", "m:{most}", 2700 * K),
    fresh: A_TENTH,
};

const AS_MANY_HITS: &[Goal] = &[Times(HitRate, 1.0), Show(Resident)];
const NOTHING: Setup = data("an empty server", &[]);
const JOBS: Setup = data(
    "200,000 200-byte members",
    &[Fill::one("ZADD jobs", "{score} {blob}", 200 * K)],
);
const DOCUMENTS: Setup = data(
    "100,000 1 KiB members, fractional scores",
    &[Fill::one("ZADD big", "{score} {kib}", 100 * K)],
);

const IDS: u64 = 10 * M - 1;
const ID_SETS: Setup = data(
    "10,000 sets of 200 ids below 10M",
    &[Fill::many("SADD likes:{player}", "{id}", 10 * K, 200).among(IDS)],
);
const ID_SET: Setup = data(
    "a set of 1M ids below 10M",
    &[Fill::one("SADD users", "{id}", M).among(IDS)],
);
const UUIDS: Setup = data(
    "1M 36-byte ids, fractional scores",
    &[Fill::one("ZADD big", "{score} {uuid}", M)],
);
const TINY_KEYS: Setup = data(
    "500,000 sorted sets of one player",
    &[Fill::each("ZADD user:{player} {score} {anyone}", 500 * K)],
);

const THREE_MILLION: Fill = Fill::one("ZADD big", "{whole} m:{k}", 3 * M);
const A_TENTH: Fill = Fill::one("ZADD big", "{whole} m:{tenth}", 300 * K);
const NINE_TENTHS: Setup = data(
    "2.7M of 3M members",
    &[Fill::one("ZADD big", "{whole} m:{most}", 2700 * K)],
);
const UNCOMPACTED: Setup = Setup {
    flags: NO_COMPACTION,
    ..data(
        "3M members, in a log that is never compacted",
        &[Fill::one("ZADD big", "{k} m:{k}", 3 * M)],
    )
};
