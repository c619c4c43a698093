//! Everything at once, in rounds, for `ZSHARD_SOAK_SECONDS` from `ZSHARD_SOAK_SEED`.

use std::env;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use rustix::process::Signal;

use super::*;
use crate::cluster::load::Load;
use crate::cluster::{self, Node};
use crate::replication::{assert_same, pair};
use crate::support::workload::Workload;
use crate::support::{MIB, Server, UNTIL_RELEASED, encode, free_port, wait_until};

const WRITERS: usize = 4;
const PIPELINES_EACH: usize = 40;

/// None of these makes or destroys a token, in the sets or in the lists `l0` to `l5`.
const MORE: &[&str] = &[
    "BLMOVE <l> <l> LEFT RIGHT 0.002",
    "BRPOPLPUSH <l> <l> 0.002",
    // These two last long enough to be moved to a worker.
    "EVAL \"redis.call('RPOPLPUSH', unpack(KEYS)) for i = 1, 5e5 do end\" 2 <l> <l>",
    "EVAL \"redis.call('SMOVE', unpack(ARGV)) for i = 1, 5e5 do end\" 0 <t> <t> <token>",
    "EXISTS l0 l1 l2 l3 l4 l5",
    "EVAL \"return redis.call('SMOVE', unpack(ARGV))\" 0 <t> <t> <token>",
    "EVAL \"return redis.call('RPOPLPUSH', unpack(ARGV))\" 0 <l> <l>",
    "SET <brief> 1 PX 2",
    "ZADD <q> 1 brief; ZPEXPIRE <q> 2 MEMBERS 1 brief",
    "PUBLISH news <token>",
    "SPUBLISH news <token>",
    "ZMOVE <q> <q> MIN; BZPOPDUE <q> 0.002 LEASE 0.01; ZSUM <q>; ZUNION 2 <q> large1 REV LIMIT 0 5",
    "HSET fields <token> 1; HPEXPIRE fields 2 FIELDS 1 <token>",
    "SETBIT bits 70000 1; BITOP NOT <brief> bits; PFADD sketch <token>",
    "XGROUP CREATE tasks g 0 MKSTREAM; XADD tasks MAXLEN 50 * f v; XREADGROUP GROUP g <token> BLOCK 2 STREAMS tasks >",
    "XAUTOCLAIM tasks g <token> 0 0",
    // The user may not do these.
    "SET forbidden 1",
    "EVAL \"return redis.call('SET', 'forbidden', 1)\" 0",
];

const USER: &str = "user app on nopass ~[^f]* ~fields &* +@all -@admin";
/// Each round writes so many values of 64 KiB with a time to live, so that some are evicted.
const CACHED_EACH_ROUND: usize = 100;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Returns `None` if the connection ends before every request is answered.
fn write(mut client: Client, seed: u64, progress: &AtomicUsize) -> Option<()> {
    let mut workload = Workload::with_extensions(seed, 200);
    workload.prefix = "mixed:".into();
    client.try_send_all(&["AUTH app any"]).ok()?;
    client.try_read()?.check("OK");
    for _ in 0..PIPELINES_EACH {
        for step in workload.send_pipeline(&mut client, 6) {
            step.read_replies(&mut client)?;
        }
        let lines = lines(&mut workload.rng, &[CONTENDED, MORE].concat(), 6);
        client.try_send_all(&lines).ok()?;
        lines.iter().try_for_each(|_| client.try_read().map(drop))?;
        progress.fetch_add(1, Relaxed);
    }
    Some(())
}

/// The script has a token in its hand meanwhile, which a snapshot that saw its writes would lose.
fn snapshot_and_pause_amid_a_script(server: &Server, rng: &mut Rng) {
    let (mut mover, mut admin) = (server.client(), server.client());
    let script = format!(
        "local token for _, list in ipairs(KEYS) do token = token or redis.call('LPOP', list) end
        {UNTIL_RELEASED}
        redis.call('RPUSH', KEYS[1], token)"
    );
    let lists = ["l0", "l1", "l2", "l3", "l4", "l5"];
    mover.write(&encode(&[&["EVAL", &script, "6"][..], &lists].concat()));
    wait_until("a long script runs", || {
        admin.info_number("long_scripts_running") > 0
    });
    // It may be refused, as the last round's is still under way.
    admin.call(rng.choice(["SAVE", "BGSAVE", "BGREWRITEAOF"]).unwrap());
    admin.check("CLIENT PAUSE 5 WRITE", "OK");
    let _release = server.release_scripts();
    mover.read().check("nil");
}

/// Clients that are sent events, invalidations and traces, and read none of them.
fn listeners(server: &Server) -> [Client; 3] {
    [
        &["PSUBSCRIBE __key*", "SSUBSCRIBE news"][..],
        &["HELLO 3", "CLIENT TRACKING ON", "EXISTS t0 l0 q0 n"],
        &["MONITOR"],
    ]
    .map(|lines| {
        let mut client = server.client();
        client.send_all(lines);
        client
    })
}

fn run_round(server: &Server, seed: u64, crashes: bool) {
    let page = "v".repeat(64 << 10);
    server
        .client()
        .apply((0..CACHED_EACH_ROUND).map(|n| format!("SET page:{seed}:{n} {page} EX 3600")));
    let _listeners = seed.is_multiple_of(2).then(|| listeners(server));
    let progress = &AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for id in 0..WRITERS as u64 {
            let client = server.client();
            scope.spawn(move || {
                assert!(write(client, seed * 10 + id, progress).is_some() || crashes)
            });
        }
        let mut rng = Rng::with_seed(seed);
        (0..10).for_each(|_| vanish(server.client(), &mut rng));
        snapshot_and_pause_amid_a_script(server, &mut rng);
        if crashes {
            let point = rng.usize(..WRITERS * PIPELINES_EACH);
            wait_until("the writers progress", || progress.load(Relaxed) > point);
            server.signal(Signal::KILL);
        }
    });
}

fn check_and_tidy(primary: &Server, replica: &Server) {
    let mut client = primary.client();
    client.await_info("connected_clients", 1);
    check_all_tokens_are_there(&mut client, "SCARD t");
    check_all_tokens_are_there(&mut client, "LLEN l");
    client.check("EXISTS forbidden", "0");
    assert_same(primary, replica);
    // Lists and streams would grow for ever.
    let mixed = client.call("KEYS mixed:*").texts();
    client.call(&format!("DEL none {}", mixed.join(" ")));
}

/// Allocated bytes, descriptors and threads.
fn footprint(server: &Server) -> [usize; 3] {
    [
        server.client().info_number("used_memory"),
        server.descriptor_count(),
        server.thread_count(),
    ]
}

#[test]
fn everything_at_once_loses_nothing_and_levels_off() {
    let half = Duration::from_secs(setting("ZSHARD_SOAK_SECONDS", 6)) / 2;
    let mut seeds = setting("ZSHARD_SOAK_SEED", 1) * 1_000_000..;
    let bounded = || {
        Setup::new()
            .logged()
            .parking()
            .flag("repl-backlog-size", "1mb")
            .config(format!(
                "{USER}\nnotify-keyspace-events KEA\nmaxmemory 20mb\nmaxmemory-policy volatile-lru"
            ))
    };
    let setup = bounded().flag("port", free_port());
    let (mut primary, replica) = pair(&setup, &bounded().shards(3));
    let mut client = primary.client();
    fill_contended_keys(&mut client);
    client.apply((0..TOKENS).map(|n| format!("RPUSH l0 m{n}")));
    drop(client);

    let (started, mut crashes) = (Instant::now(), 0);
    while started.elapsed() < half {
        run_round(&primary, seeds.next().unwrap(), true);
        primary.await_exit();
        (primary, crashes) = (setup.start(), crashes + 1);
        check_and_tidy(&primary, &replica);
    }

    // One process serves the second half, so that a leak can show.
    let (started, mut footprints) = (Instant::now(), Vec::new());
    while started.elapsed() < half || footprints.len() < 9 {
        run_round(&primary, seeds.next().unwrap(), false);
        check_and_tidy(&primary, &replica);
        footprints.push([footprint(&primary), footprint(&replica)].concat());
    }
    assert!(
        primary.metric("evicted_keys_total") > 0.0 && primary.metric("access_denials_total") > 0.0
    );
    // The middle third is left out, so that a steady rise opens a gap.
    let third = footprints.len() / 3;
    let (early, late) = (&footprints[..third], &footprints[2 * third..]);
    println!(
        "{crashes} crashes, then {} rounds to {:?}",
        footprints.len(),
        late.last()
    );
    for (at, slack) in [4 * MIB, 2, 2].repeat(2).into_iter().enumerate() {
        let (most, least) = (
            early.iter().map(|it| it[at]).max(),
            late.iter().map(|it| it[at]).min(),
        );
        assert!(
            least <= most.map(|most| most + slack),
            "figure {at}: {most:?}, then {least:?}"
        );
    }
}

#[test]
fn cluster_that_reshards_and_fails_over_loses_nothing() {
    let (time, mut rng) = (
        Duration::from_secs(setting("ZSHARD_SOAK_SECONDS", 6)),
        Rng::with_seed(setting("ZSHARD_SOAK_SEED", 1)),
    );
    let [a, b, c, spare] = [(); 4].map(|()| Node::start(Setup::new().shards(2).logged().parking()));
    cluster::form(&[&a, &b, &c], 5000);
    spare.meet(&a);
    spare.follow(&a);
    let (mut primaries, mut replica, all) = ([&a, &b, &c], &spare, [&a, &b, &c, &spare]);
    cluster::await_agreement(&all);
    let (load, started, mut rounds) = (Load::start(&all), Instant::now(), 0);
    while started.elapsed() < time {
        for _ in 0..20 {
            let key = format!("board:{}:{}", rng.usize(..2), rng.usize(..400));
            let source = primaries
                .into_iter()
                .position(|node| !node.client().call(&format!("ZCARD {key}")).is_error())
                .unwrap();
            cluster::move_slot_of(
                &key,
                primaries[source],
                primaries[(source + rng.usize(1..3)) % 3],
            );
            cluster::await_agreement(&all);
        }
        cluster::hand_over(replica, primaries[0], &all);
        std::mem::swap(&mut replica, &mut primaries[0]);
        cluster::await_agreement(&all);
        rounds += 1;
    }
    load.finish();
    println!("{rounds} failovers, with 20 moves before each");
}
