//! Single commands on regular data, at several sizes and in several shapes.

use super::vocabulary::*;
use crate::bystander::Bystander;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("core", "memory-large", BIG, Memory, &[AtMost(BytesPerMember, 60.0)]),
    row("core", "zadd", BIG, Benchmark(ZADD), &[Times(Cpu, 2.0)]),
    row("core", "zrank", BIG, Benchmark(ZRANK), &[Times(Cpu, 2.0)]),
    row("core", "zcount", BIG, Benchmark(piped(&["ZCOUNT big {r} +inf"], M, 320 * K)), &[Times(Cpu, 2.0)]),
    row("core", "zrange", BIG, Benchmark(piped(&["ZRANGEBYSCORE big {r} +inf WITHSCORES LIMIT 0 10"], M, 128 * K)), &[Times(Cpu, 2.0)]),
    row("core", "zscore", BIG, Benchmark(ZSCORE), &[Times(Cpu, 1.2)]),
    row("core", "zincrby", BIG, Benchmark(piped(&[INCREMENT], M, 200 * K)), &[Times(Cpu, 2.0)]),
    row("core", "zadd-unpiped", BIG, Benchmark(unpiped(ZADD)), &[Times(Cpu, 1.0)]),
    row("core", "zscore-unpiped", BIG, Benchmark(unpiped(ZSCORE)), &[Times(Cpu, 1.0)]),
    row("core", "hot-key", BIG, Client(HOT_KEY), &[Times(Cpu, 2.0), AtLeast(SnapshotReads, 95.0)]),
    row("core", "ping", EMPTY, Benchmark(piped(&["PING"], 1, M)), &[Show(Cpu)]),
    row("core", "sadd", EMPTY, Benchmark(from_empty(piped(&["SADD set m:{r}"], 100 * M, M))), &[Times(Cpu, 1.2)]),
    row("core", "zadd-many", EMPTY, Benchmark(ZADD_MANY), &[Times(Cpu, 1.2)]),
    row("core", "zunionstore", PAIR, Benchmark(one_client(&[UNION], 5)), &[Times(Cpu, 6.0)]),
    row("core", "zinterstore", PAIR, Benchmark(one_client(&["ZINTERSTORE both 2 a b"], 16)), &[Times(Cpu, 5.0)]),
    row("core", "read-beside-union", WIDE_PAIR, Beside { bystander: Bystander::reader("ZREVRANK a m:{r}", 300 * K), heavy: UNION }, &[Times(P99, 50.0)]),
    row("isolation", "write-beside-store", WIDE_PAIR, Beside { bystander: Bystander::WRITER, heavy: UNION }, &[NO_STALL, Show(P99)]),
    row("core", "smove", SMALL, Client(piped(&[MOVE_AND_BACK], 10 * K, 640 * K)), &[Times(Cpu, 0.8)]),
    row("core", "smove-across", SMALL, Client(piped(&[MOVE_ACROSS], 10 * K, 640 * K)), &[Times(Cpu, 1.0)]),
    row("core", "zunionstore-small", SMALL, Benchmark(piped(&["ZUNIONSTORE out:{r} 2 z:{r} z:{r}"], 10 * K, 128 * K)), &[Times(Cpu, 0.8)]),
    row("core", "multi", SMALL, Client(piped(&[RATE_LIMIT], 10 * K, 600 * K)), &[Times(Cpu, 0.8)]),
    row("core", "memory-small", MANY_SMALL, Memory, &[Times(BytesPerMember, 1.0)]),
    row("core", "idle", MANY_SMALL, Idle, &[AtMost(IdleCpu, 0.5)]),

    row("shapes", "timestamps", QUEUE, Client(piped(&["ZADD big {time} m:{n}; ZPOPMIN big"], M, 640 * K)), NOT_BEHIND),
    row("shapes", "equal-scores", EQUAL, Client(piped(&["ZREM big m:{k}; ZADD big 0 m:{k}; ZRANK big m:{r}"], M, 180 * K)), NOT_BEHIND),
    row("shapes", "zadd-uuids", UUIDS, Client(piped(&["ZADD big {r} {uuid}"], M, 128 * K)), NOT_BEHIND),
    row("shapes", "kib-members", KIBS, Client(piped(&["ZADD big {r} {kib}"], 100 * K, 128 * K)), NOT_BEHIND),
    row("shapes", "memory-unalike", UNALIKE, Memory, &[Times(BytesPerMember, 1.0)]),
    row("shapes", "churn", CHURNED, CHURN, &[Times(Cpu, 1.0), Times(BytesPerMember, 1.0), Show(ResidentThinned)]),

    row("scale", "grow-1m-keys", MANY_KEYS, Growth, &[NO_STALL, Show(BytesPerMember)]),
    row("scale", "zadd-1m-keys", MANY_KEYS, Benchmark(piped(&["ZADD k:{r} {r} m:000000000000"], M, 400 * K)), &[Show(Cpu)]),
    row("scale", "expiry-wave", MANY_KEYS, ExpiryWave, &[NO_STALL]),
    row("scale", "grow-10m", HUGE, Growth, &[NO_STALL, Show(BytesPerMember)]),
    row("scale", "zrank-10m", HUGE, Benchmark(piped(ZRANK.scripts, 10 * M, 160 * K)), &[Show(Cpu)]),
    row("scale", "zadd-10m", HUGE, Benchmark(piped(ZADD.scripts, 10 * M, 96 * K)), &[Show(Cpu)]),
    row("persistence", "save-10m", HUGE, Save, &[Show(P99), Show(PeakMemory)]),
    row("replication", "sync-10m", HUGE, FullSync, &[Times(Seconds, 2.0)]),
    row("persistence", "restart-10m", HUGE, Restart, &[Times(Seconds, 2.0), AtMost(PeakOverData, 1.5), Show(PeakMemory)]),
    row("scale", "del-10m", HUGE, Delete(Fill::each("DEL big", 1)), &[NO_STALL]),

    // The first is what a user meets: a wordier log has been compacted more, and loads faster.
    row("persistence", "restart-log", data("1M members, in a log that compacts itself", BIG.data), REPLAY, &[Times(Seconds, 1.5)]),
    row("persistence", "restart-whole-log", UNCOMPACTED, REPLAY, &[Times(Seconds, 1.5)]),
    row("persistence", "zadd-always", ALWAYS, Benchmark(ZADD), &[Times(Rate, 1.0), Show(Cpu)]),

    row("shards", "zrank-1-shard", sharded(1), Benchmark(ZRANK), &[Show(Cpu)]),
    row("shards", "zadd-many-1-shard", sharded(1), Benchmark(ZADD_MANY), &[Show(Cpu)]),
    row("shards", "zrank-2-shards", sharded(2), Benchmark(ZRANK), &[Show(Cpu)]),
    row("shards", "zadd-many-2-shards", sharded(2), Benchmark(ZADD_MANY), &[Show(Cpu)]),
    row("shards", "zrank-4-shards", sharded(4), Benchmark(ZRANK), &[Show(Cpu)]),
    row("shards", "zadd-many-4-shards", sharded(4), Benchmark(ZADD_MANY), &[Show(Cpu)]),
    row("shards", "zrank-8-shards", sharded(8), Benchmark(ZRANK), &[Show(Cpu)]),
    row("shards", "zadd-many-8-shards", sharded(8), Benchmark(ZADD_MANY), &[Show(Cpu)]),

    row("extensions", "bzpopdue", Setup { lineup: Lineup::Zshards, ..EMPTY }, Lateness, &[Show(P50), Show(P99)]),
    // "Pays nothing", less 5% for the noise between two runs of one binary.
    row("extensions", "no-deadlines-memory", BESIDE_DEADLINES, Memory, &[Times(BytesPerMember, 0.95)]),
    row("extensions", "no-deadlines-zadd", BESIDE_DEADLINES, Benchmark(ZADD), &[Times(Cpu, 0.95)]),
    row("extensions", "no-deadlines-zrank", BESIDE_DEADLINES, Benchmark(ZRANK), &[Times(Cpu, 0.95)]),

    row("access", "patterns-zadd", WITH_KEY_PATTERNS, Benchmark(ZADD), &[Times(Cpu, 0.9)]),
    row("access", "patterns-zrank", WITH_KEY_PATTERNS, Benchmark(ZRANK), &[Times(Cpu, 0.9)]),

    row("cluster", "cluster-zadd", CLUSTERED, Benchmark(ZADD), &[Times(Cpu, 0.95)]),
    row("cluster", "cluster-zrank", CLUSTERED, Benchmark(ZRANK), &[Times(Cpu, 0.95)]),
    row("cluster", "cluster-new-keys", CLUSTERED, Benchmark(from_empty(piped(&["SADD k:{r} 1"], 100 * M, 320 * K))), &[Times(Cpu, 0.95)]),
];

const NOT_BEHIND: &[Goal] = &[Times(Cpu, 1.0), Times(BytesPerMember, 1.0)];

const INCREMENT: &str = "ZINCRBY big 1000 m:{r}";
const RANK: &str = "ZREVRANK big m:{r}";
const UNION: &str = "ZUNIONSTORE either 2 a b";
// On two shards, `s:N` is always on the shard of `t:N` and never on that of `u:N`.
const MOVE_ACROSS: &str = "SMOVE s:{k} u:{k} m:000000000000; SMOVE u:{k} s:{k} m:000000000000";
const MOVE_AND_BACK: &str = "SMOVE s:{k} t:{k} m:000000000000; SMOVE t:{k} s:{k} m:000000000000";
const RATE_LIMIT: &str = "MULTI; ZADD z:{k} {time} m:{n}; ZREMRANGEBYRANK z:{k} 0 -11; ZCARD z:{k}; EXPIRE z:{k} 3600; EXEC";

const ZADD: Traffic = piped(&["ZADD big {r} m:{r}"], M, 200 * K);
const ZRANK: Traffic = piped(&[RANK], M, 320 * K);
const ZSCORE: Traffic = piped(&["ZSCORE big m:{r}"], M, 640 * K);
const ZADD_MANY: Traffic = from_empty(piped(&["ZADD k:{r} {r} m:{r}"], 20 * K, 480 * K));
const HOT_KEY: Traffic = Traffic {
    scripts: &[
        INCREMENT, RANK, RANK, RANK, RANK, RANK, RANK, RANK, RANK, RANK,
    ],
    connections: 10,
    ..ZRANK
};
const REPLAY: Probe = Replay(Traffic {
    requests: 1400 * K,
    ..ZADD
});
const CHURN: Probe = Churn {
    remove: Fill::one("ZREM big", "m:{most}", 900 * K),
    refill: Fill::one("ZADD big", "{r} n:{k}", 900 * K),
};

const EMPTY: Setup = data("none", &[]);
const BIG: Setup = data(
    "1M 14-byte members, random scores",
    &[Fill::one("ZADD big", SCORED, M)],
);
const PAIR: Setup = data("two sets of 100,000, half shared", &overlapping(100 * K));
const WIDE_PAIR: Setup = data("two sets of 300,000, half shared", &overlapping(300 * K));
const SMALL: Setup = Setup {
    shards: Shards::Even,
    ..data(
        "10,000 sorted sets and 30,000 sets of 10",
        &[
            Fill::many("ZADD z:{k}", "{r} m:{n}", 10 * K, 10),
            Fill::many("SADD s:{k}", "m:{k}", 10 * K, 10),
            Fill::many("SADD t:{k}", "n:{k}", 10 * K, 10),
            Fill::many("SADD u:{k}", "n:{k}", 10 * K, 10),
        ],
    )
};
const MANY_SMALL: Setup = data(
    "100,000 sorted sets of 10",
    &[Fill::many("ZADD k:{k}", "{r} m:{n}", 100 * K, 10)],
);
const MANY_KEYS: Setup = data(
    "1M sorted sets of 1",
    &[Fill::many("ZADD k:{k}", SCORED, M, 1)],
);
// Rising scores, because a skiplist takes several times longer to load random ones.
const HUGE: Setup = data(
    "10M members, loaded in score order",
    &[Fill::one("ZADD big", "{k} m:{k}", 10 * M)],
);
const QUEUE: Setup = data(
    "1M members, rising timestamps",
    &[Fill::one("ZADD big", "{time} m:{n}", M)],
);
const EQUAL: Setup = data(
    "1M members, all scores equal",
    &[Fill::one("ZADD big", "0 m:{k}", M)],
);
const UUIDS: Setup = data("1M 36-byte ids", &[Fill::one("ZADD big", "{r} {uuid}", M)]);
const KIBS: Setup = data(
    "100,000 1 KiB members",
    &[Fill::one("ZADD big", "{r} {kib}", 100 * K)],
);
const UNALIKE: Setup = data(
    "1M random 14-byte members, fractional scores",
    &[Fill::one("ZADD big", "{r}.1 {short}", M)],
);
const CHURNED: Setup = data("1M members", BIG.data);
const UNCOMPACTED: Setup = Setup {
    flags: NO_COMPACTION,
    ..data("1M members, in a log that is never compacted", BIG.data)
};
const ALWAYS: Setup = Setup {
    fsync: "always",
    ..data("1M members, appendfsync always", BIG.data)
};
const BESIDE_DEADLINES: Setup = Setup {
    lineup: Lineup::Twin {
        both: Fill::one("ZADD other", SCORED, 100 * K),
        subject: Fill::each("ZEXPIRE other 3600 MEMBERS 1 m:{k}", 100 * K),
    },
    ..data(
        "1M members, beside 100,000 with deadlines (control: without)",
        BIG.data,
    )
};

const WITH_KEY_PATTERNS: Setup = Setup {
    lineup: Lineup::Twin {
        both: Fill::each("ACL SETUSER other on", 1),
        subject: Fill::each(
            "ACL SETUSER default resetkeys ~cache:* %R~feed:* ~big* -swapdb",
            1,
        ),
    },
    ..data(
        "1M members, for a user with three key patterns (control: unrestricted)",
        BIG.data,
    )
};

const CLUSTERED: Setup = Setup {
    lineup: Lineup::Clustered,
    ..data("1M members, in cluster mode (control: without)", BIG.data)
};

const fn overlapping(members: u64) -> [Fill<'static>; 2] {
    [
        Fill::one("ZADD a", SCORED, members),
        Fill::one("ZADD b", "{r} m:{half}", members),
    ]
}

const fn sharded(shards: usize) -> Setup {
    Setup {
        shards: Shards::Exactly(shards),
        lineup: Lineup::Zshards,
        ..BIG
    }
}
