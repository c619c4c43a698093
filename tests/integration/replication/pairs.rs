//! Random writes of every type through each pair of servers, compared key by key.

use super::*;
use crate::support::{Reply, now_ms, run_ok, wait_past};

fn member_deadlines(server: &Server) -> Vec<Reply> {
    let mut client = server.client();
    let of_writer = |n| {
        let mut workload = with_extensions(1);
        workload.prefix = format!("w{n}:");
        client.check(&format!("SELECT {n}"), "OK");
        let mut reads = workload.inspection();
        reads.retain(|read| read.contains("EXPIRETIME"));
        client.pipeline(&reads)
    };
    (0..3).flat_map(of_writer).collect()
}

/// The sync starts while the writes go on.
fn follow_under_load(primary: &Server, replica: &Server, workload: fn(u64) -> Workload) {
    write_randomly(primary, workload, 0, 40);
    in_parallel(2, |role| match role {
        0 => write_randomly(primary, workload, 10, 100),
        _ => drop(follow(replica, primary.port)),
    });
    primary.client().check("SWAPDB 0 1", "OK");
    write_randomly(primary, workload, 20, 150);
    assert_same(primary, replica);
}

#[test]
fn zshard_follows_zshard_on_any_shard_counts_and_keeps_its_own_log() {
    for (primary, shards) in [(Setup::new().shards(1), 3), (Setup::new().logged(), 1)] {
        let setup = Setup::new().shards(shards).logged();
        let (primary, replica) = (primary.start(), setup.start());
        replica.client().check("SET replaced 1", "OK");
        let mut client = primary.client();
        client.apply([
            "SELECT 9",
            "SADD s a b c",
            "SEXPIREAT s 4100000001 MEMBERS 2 a b",
        ]);
        follow_under_load(&primary, &replica, with_extensions);
        client.apply([
            "SPERSIST s MEMBERS 1 b",
            "SEXPIREAT s 4100000002 MEMBERS 1 c",
            "WAIT 1 0",
        ]);
        replica
            .client()
            .script("SELECT 9 => OK\nSEXPIRETIME s MEMBERS 3 a b c => [4100000001 -1 4100000002]");
        let deadlines = member_deadlines(&primary);
        assert_eq!(member_deadlines(&replica), deadlines);
        assert_eq!(syncs(&primary), [1, 0]);

        replica.crash();
        let restarted = setup.start();
        assert_eq!(restarted.client().contents(), primary.client().contents());
        assert_eq!(member_deadlines(&restarted), deadlines);
    }
}

#[test]
fn replica_passes_the_same_history_on_to_its_own_replicas() {
    let (primary, middle) = pair(&Setup::new(), &Setup::new().shards(2));
    let mut client = primary.client();
    client.apply(["SELECT 7", "SET before 1", "PUBLISH news 1"]);
    await_offset(&primary, &middle);
    let last = Server::start();
    follow(&last, middle.port);
    client.apply(["SET after 1", "FLUSHDB", "SET kept 1"]);
    write_randomly(&primary, with_extensions, 0, 50);
    assert_same(&primary, &last);
}

#[test]
fn results_too_long_for_one_record_and_mass_expiry_arrive_whole() {
    let (primary, replica) = pair(&Setup::new().logged(), &Setup::new());
    let mut client = primary.client();
    client.fill_sorted_set("large", 0..90_000);
    client.fill_set("brief", 0..3000);
    let (members, due): (String, _) = (
        (0..2900).map(|n| format!(" m{n}")).collect(),
        now_ms() + 300,
    );
    client.apply([
        "ZUNIONSTORE copy 1 large WEIGHTS 0.5".into(),
        format!("SPEXPIREAT brief {due} MEMBERS 2900{members}"),
        "XADD x 5-5 f v".into(),
        "XDEL x 5-5".into(),
        "XSETID x 9-9 ENTRIESADDED 20".into(),
    ]);
    let payload = client.dump("x");
    (client.call_args(&[&b"RESTORE"[..], b"y", b"0", &payload])).check("OK");
    wait_past(due);
    assert_same(&primary, &replica);
    replica.client().check("SCARD brief", "100");
}

#[test]
#[ignore = "needs redis-server"]
fn zshard_follows_redis_and_takes_over() {
    for diskless in ["yes", "no"] {
        let primary = redis().flag("repl-diskless-sync", diskless).start();
        let replica = Setup::new().logged().start();
        follow_under_load(&primary, &replica, for_redis);
        primary.client().script("SET last 1 => OK\nWAIT 1 0 => 1");
        replica
            .client()
            .script("REPLICAOF NO ONE => OK\nINCR last => 2");
        // Redis can come along with no dump, unless it has pinged since.
        follow(&primary, replica.port);
        write_randomly(&replica, for_redis, 30, 30);
        assert_same(&replica, &primary);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn redis_follows_zshard_and_loses_members_as_they_expire() {
    let (primary, replica) = (Setup::new().logged().start(), redis().start());
    follow_under_load(&primary, &replica, with_extensions);
    let (mut ours, mut theirs) = (primary.client(), replica.client());
    ours.apply(["ZADD z 1 stays 2 goes", "ZPEXPIRE z 20 MEMBERS 1 goes"]);
    ours.check("WAIT 1 0", "1");
    wait_until("the member goes", || theirs.call("ZCARD z").int() == 1);
    assert_eq!(theirs.info("unexpected_error_replies"), "0");
    assert_eq!(syncs(&primary), [1, 0]);

    // What Redis never learned, the old primary must not go on acting upon.
    ours.apply(["ZEXPIRE z 1000 MEMBERS 1 stays", "WAIT 1 0"]);
    theirs.check("REPLICAOF NO ONE", "OK");
    follow(&primary, replica.port).check("ZTTL z MEMBERS 1 stays", "[-1]");
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_fetches_a_dump_that_loads() {
    let (server, copy) = (Server::start(), Setup::new());
    write_randomly(&server, for_redis, 0, 30);
    run_ok(
        server
            .tool("redis-cli")
            .arg("--rdb")
            .arg(copy.path("dump.rdb")),
    );
    let loaded = copy.start();
    let_brief_deadlines_pass();
    assert_eq!(loaded.client().contents(), server.client().contents());
    assert_eq!(server.client().info("repl_backlog_active"), "0");
}

#[test]
fn newer_writes_reach_a_replica_and_outlast_a_crash() {
    let setup = Setup::new().logged();
    let (primary, replica) = (setup.start(), Server::start());
    follow_under_load(&primary, &replica, with_newer_writes);
    primary.crash();
    assert_eq!(
        setup.start().client().contents(),
        replica.client().contents()
    );
}

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn recent_peer_is_followed_and_follows() {
    let peer = || {
        Setup::recent_peer()
            .flag("repl-diskless-sync-delay", 0)
            .start()
    };
    let is_redis_8 = peer().client().info("redis_version").starts_with("8.");
    let workload = if is_redis_8 {
        with_newer_writes
    } else {
        for_redis
    };
    follow_under_load(&peer(), &Setup::new().logged().start(), workload);
    follow_under_load(&Setup::new().logged().start(), &peer(), workload);
}
