//! Primaries and replicas, of zshard and of Redis.

mod commands;
mod faults;
mod links;
mod long_scripts;
mod pairs;
mod pause;
mod proxy;
mod redis_log;
mod sentinel;

use crate::support::workload::{OTHER_TYPES, WRITES, Workload};
use crate::support::{Client, Server, Setup, in_parallel, now_ms, wait_past, wait_until};

/// Writes beyond the workload's own, for which the model has no answer and needs none.
const MORE_WRITES: &[&str] = &[
    "SPOP <s> <n>",
    "SADD numbers <score> -<n> 9223372036854775807",
    "SUNIONSTORE more-numbers numbers numbers",
    "ZREMRANGEBYRANK <z> <n> <5|-3>",
    "ZADD <z> <0.1|-1e300|inf|1e-7> <m>",
    "<PEXPIRE|EXPIRE> <z> <1|5|100000>000000",
    "PEXPIRE <s> <n>",
    "PERSIST <z>",
    "SETEX <c> 100000 <n>",
    "SET <c> <n> <PX 2|EX 100000|KEEPTTL>",
    "APPEND <c> <n>",
    "SETRANGE <c> <n> 7",
    "<GETDEL|GETEX> <c>",
    "INCRBYFLOAT <c> 0.5",
    "HINCRBYFLOAT <h> f 0.25",
    "LSET <l> <0|-1> <m>",
    "LINSERT <l> AFTER <m> <m>",
    "LREM <l> -<n> <m>",
    "XADD <x> MAXLEN ~ 5 * f <m>",
    "XTRIM <x> MAXLEN <n>",
    "COPY <two x> REPLACE",
    "COPY <z> <z> DB 3 REPLACE",
    "MOVE <h> 5",
    "GEOADD <z> 1<n> 4<n> <m>",
    "PUBLISH news <m>",
    "SETBIT bits <n><0|00000> <0|1|1>",
    "BITFIELD bits INCRBY u5 <n> 7",
    "BITOP XOR flipped bits <c>",
    "PFADD visits <members>",
    "PFMERGE all-visits visits",
    "XGROUP CREATE <x> g<0|1> 0 MKSTREAM",
    "XREADGROUP GROUP g<0|1> <m> COUNT <n> STREAMS <x> <new>",
    "XACK <x> g0 1-<n>",
    "XAUTOCLAIM <x> g0 <m> 0 0 COUNT 2",
    "XGROUP DELCONSUMER <x> g1 <m>",
    "SORT <s> ALPHA STORE <l>",
    "SORT numbers GET w0:c* GET # STORE <l>",
    "EVAL \"redis.call('zincrby', KEYS[1], 1, 'm1') redis.call('spop', ARGV[1])\" 1 <z> <s>",
];

/// Our own commands, and members that expire while the test runs.
const OWN_WRITES: &[&str] = &[
    "ZMOVE <z> <z> <MIN|MAX|MIN SCORE 0.5>",
    "BZPOPDUE 0.001 1 <z> COUNT 2 LEASE 100",
    "ZUNIONSTORE <z> 2 <z> <z> REV LIMIT 1 <n>",
    "ZPEXPIRE <z> <n> MEMBERS 2 <m> <m>",
    "SPEXPIRE <s> <n> MEMBERS 2 <m> <m>",
];

/// Those that only Redis 8 can follow, or send.
const NEWER_WRITES: &[&str] = &[
    "HPEXPIRE <h> <2|100000000> FIELDS 2 <m> <m>",
    "HSETEX <h> <EX 100000|KEEPTTL> FIELDS 1 <m> 1",
    "HGETEX <h> PERSIST FIELDS 1 <m>",
    "HGETDEL <h> FIELDS 1 <m>",
    "SET <c> <n> IFNE 1",
    "DELEX <c> IFEQ <n>",
    "MSETEX 1 <c> 1 EX 100000",
    "XACKDEL <x> g0 <ACKED|DELREF> IDS 1 1-<n>",
    "XTRIM <x> LIMIT 100 MAXLEN ~ 0 DELREF",
    "XADD events IDMP p <m> * f v",
];

fn with_newer_writes(seed: u64) -> Workload {
    let mut workload = for_redis(seed);
    workload.templates.extend(NEWER_WRITES);
    workload
}

fn with_extensions(seed: u64) -> Workload {
    let mut workload = Workload::with_extensions(seed, [12, 300][seed as usize % 2]);
    workload
        .templates
        .extend([MORE_WRITES, OWN_WRITES].concat());
    workload
}

fn for_redis(seed: u64) -> Workload {
    Workload {
        templates: [WRITES, OTHER_TYPES, MORE_WRITES].concat(),
        ..with_extensions(seed)
    }
}

/// Three clients at once, each in a database of its own. The seeds go on from `first_seed`.
fn write_randomly(server: &Server, workload: fn(u64) -> Workload, first_seed: u64, rounds: usize) {
    in_parallel(3, |n| {
        let (mut client, mut workload) = (server.client(), workload(first_seed + n as u64));
        workload.prefix = format!("w{n}:");
        client.check(&format!("SELECT {n}"), "OK");
        for _ in 0..rounds {
            for step in workload.send_pipeline(&mut client, 8) {
                step.read_replies(&mut client).expect("replies");
            }
        }
    });
}

/// A Redis that starts a sync at once.
fn redis() -> Setup {
    Setup::peer().flag("repl-diskless-sync-delay", 0)
}

fn following(setup: Setup, port: u16) -> Setup {
    setup.flag("replicaof", format!("127.0.0.1 {port}"))
}

/// Returns once the link is up.
#[track_caller]
fn follow(replica: &Server, port: u16) -> Client {
    let mut client = replica.client();
    client.check(&format!("REPLICAOF 127.0.0.1 {port}"), "OK");
    client.await_info("master_link_status", "up");
    client
}

/// A primary and a replica that is online.
pub fn pair(primary: &Setup, replica: &Setup) -> (Server, Server) {
    let (primary, replica) = (primary.start(), replica.start());
    follow(&replica, primary.port);
    primary.client().check("WAIT 1 0", "1");
    (primary, replica)
}

#[track_caller]
fn await_offset(primary: &Server, replica: &Server) {
    let (mut primary, mut replica) = (primary.client(), replica.client());
    let place =
        |client: &mut Client| ["master_replid", "master_repl_offset"].map(|it| client.info(it));
    wait_until("the replica has caught up", || {
        let info = replica.call("INFO replication").text();
        assert!(!info.contains("master_link_stopped:1"), "{info}");
        !info.contains("master_link_status:down") && place(&mut replica) == place(&mut primary)
    });
}

/// Those that [`MORE_WRITES`] and [`OWN_WRITES`] have set.
fn let_brief_deadlines_pass() {
    wait_past(now_ms() + 5);
}

/// Compares all keys, once nothing is left that is about to expire.
#[track_caller]
pub fn assert_same(primary: &Server, replica: &Server) {
    let_brief_deadlines_pass();
    // Reading a key has the primary remove what has expired of it.
    let expected = primary.client().contents();
    await_offset(primary, replica);
    let found = replica.client().contents();
    for (key, value) in &expected {
        assert_eq!(found.get(key), Some(value), "{key}");
    }
    assert_eq!(found.len(), expected.len());
}

/// The full and the partial syncs that a primary has served.
fn syncs(primary: &Server) -> [usize; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| primary.client().info_number(name))
}
