//! Links that are cut, stalled and resumed, and servers that change places.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fastrand::Rng;

use super::proxy::{Mishap, Proxy};
use super::*;
use crate::support::tls::Identity;
use crate::support::{MIB, free_port, now_ms, wait_past};

fn through_proxy(primary: &Setup, replica: &Setup) -> (Server, Proxy, Server) {
    let (primary, replica) = (primary.start(), replica.start());
    let proxy = Proxy::to(primary.port);
    follow(&replica, proxy.port);
    primary.client().check("WAIT 1 0", "1");
    (primary, proxy, replica)
}

fn survives_mishaps(primary: &Setup, replica: &Setup, workload: fn(u64) -> Workload) {
    let (primary, proxy, replica) = through_proxy(primary, replica);
    let (mut rng, mut seeds) = (Rng::with_seed(1), (0..).step_by(3));
    for mishap in [Mishap::Cut, Mishap::Stall].repeat(4) {
        proxy.after(rng.usize(..20_000), mishap);
        while !proxy.has_struck() {
            write_randomly(&primary, workload, seeds.next().unwrap(), 5);
        }
        write_randomly(&primary, workload, seeds.next().unwrap(), 5);
        proxy.resume();
        assert_same(&primary, &replica);
    }
    assert_eq!(syncs(&primary), [1, 4]);
}

#[test]
fn link_that_breaks_at_any_byte_resumes_without_a_dump() {
    survives_mishaps(&Setup::new(), &Setup::new().logged(), with_extensions);
}

#[test]
#[ignore = "needs redis-server"]
fn links_with_redis_resume_in_both_directions() {
    survives_mishaps(&redis(), &Setup::new(), for_redis);
    survives_mishaps(&Setup::new(), &redis(), with_extensions);
}

#[test]
fn replica_that_is_killed_or_cut_off_during_a_sync_has_the_old_data_or_the_new() {
    let primary = Server::start();
    primary.client().fill_sorted_set("new", 0..20_000);
    let (new, mut rng) = (primary.client().contents(), Rng::with_seed(2));
    for round in 0..10 {
        let (setup, proxy) = (Setup::new().logged(), Proxy::to(primary.port));
        let replica = setup.start();
        let mut client = replica.client();
        client.check("SADD old a b", "2");
        let old = client.contents();
        if round < 4 {
            proxy.after(rng.usize(..250_000), Mishap::Stall);
        }
        client.check(&format!("REPLICAOF 127.0.0.1 {}", proxy.port), "OK");
        if round < 4 {
            proxy.await_mishap();
            assert_eq!(client.contents(), old);
        } else {
            // Some way into the loading, or the change of files.
            wait_past(now_ms() + rng.i64(0..150));
        }
        if round == 0 {
            proxy.after(0, Mishap::Cut);
            assert_same(&primary, &replica);
        }
        replica.crash();
        let found = setup.start().client().contents();
        assert!(found == old && round != 0 || found == new, "round {round}");
    }
}

#[test]
fn readers_never_see_half_a_transaction_a_script_or_a_sync() {
    let (primary, replica) = pair(&Setup::new(), &Setup::new().shards(3));
    let (other, is_done) = (Server::start(), AtomicBool::new(false));
    let keys: Vec<_> = (0..8).map(|n| format!("k{n}")).collect();
    let increments: Vec<_> = keys.iter().map(|key| format!("INCR {key}")).collect();
    primary.client().transaction(&increments);
    other
        .client()
        .apply(keys.iter().map(|key| format!("SET {key} 1000000")));
    await_offset(&primary, &replica);
    in_parallel(3, |role| {
        if role == 0 {
            let mut client = primary.client();
            for _ in 0..250 {
                client.transaction(&increments);
                client.check(
                    "EVAL \"for n = 0, 7 do redis.call('incr', 'k' .. n) end\" 0",
                    "nil",
                );
            }
            follow(&replica, other.port);
            return is_done.store(true, SeqCst);
        }
        let (mut client, mut latest) = (replica.client(), 0);
        let reads: Vec<_> = keys.iter().rev().map(|key| format!("GET {key}")).collect();
        while !is_done.load(SeqCst) {
            for reply in client.pipeline(&reads) {
                assert!(reply.number() >= latest, "{reply} after {latest}");
                latest = reply.number();
            }
        }
    });
    assert!(replica.client().info_number("snapshot_reads") > 0);
}

#[test]
fn replica_hides_what_has_expired_and_removes_it_only_when_told() {
    let (primary, proxy, replica) = through_proxy(&Setup::new(), &Setup::new());
    let (mut writer, mut reader, due) = (primary.client(), replica.client(), now_ms() + 1500);
    writer.apply([
        format!("SET brief 1 PXAT {due}"),
        format!("SET saved 1 PXAT {due}"),
        "ZADD z 1 goes 2 saved 3 stays".into(),
        format!("ZPEXPIREAT z {due} MEMBERS 2 goes saved"),
        "WAIT 1 0".into(),
    ]);
    proxy.after(0, Mishap::Stall);
    writer.script("PERSIST saved => 1\nZPERSIST z MEMBERS 1 saved => [1]");
    wait_past(due);
    for _ in 0..2 {
        reader.script(
            "EXISTS brief saved => 0
             ZRANGE z 0 -1 => ['stays']
             ZUNION 2 z brief => ['stays']
             KEYS * => ['z']
             SORT_RO z ALPHA => ['stays']
             EVAL \"return redis.call('exists', 'brief', 'saved') + redis.call('zcard', 'z')\" 0 => 1
             WATCH z saved => OK",
        );
        reader
            .transaction(&["ZCARD z", "EXISTS saved"])
            .check("[1 0]");
        reader.transaction(&["ZCARD z", "DBSIZE"]).check("[1 3]");
    }
    assert_eq!(reader.info("expired_keys"), "0");
    proxy.resume();
    assert_same(&primary, &replica);
    reader.script("ZRANGE z 0 -1 => ['saved' 'stays']\nDBSIZE => 2");
}

#[test]
fn promoted_replica_removes_what_has_expired() {
    let (primary, replica) = pair(&Setup::new(), &Setup::new());
    let due = now_ms() + 300;
    primary
        .client()
        .apply([&format!("SET brief 1 PXAT {due}"), "WAIT 1 0"]);
    primary.crash();
    wait_past(due);
    let mut client = replica.client();
    client.check("REPLICAOF NO ONE", "OK");
    wait_until("the key goes", || client.call("DBSIZE").int() == 0);
}

#[test]
fn planned_switch_needs_no_dump() {
    let (old, new) = pair(&Setup::new().logged(), &Setup::new());
    let other = Server::start();
    follow(&other, old.port);
    write_randomly(&old, with_extensions, 0, 30);
    let mut admin = old.client();
    admin.script("CLIENT PAUSE 60000 WRITE => OK\nWAIT 2 0 => 2");
    await_offset(&old, &new);
    new.client().check("REPLICAOF NO ONE", "OK");
    write_randomly(&new, with_extensions, 3, 30);
    follow(&other, new.port);
    follow(&old, new.port).check("CLIENT UNPAUSE", "OK");
    write_randomly(&new, with_extensions, 6, 30);
    assert_same(&new, &old);
    assert_same(&new, &other);
    assert_eq!(syncs(&new), [0, 2]);
}

#[test]
fn old_primary_with_writes_of_its_own_loses_them_to_a_full_sync() {
    let (old, new) = pair(&Setup::new(), &Setup::new());
    new.client()
        .script("REPLICAOF NO ONE => OK\nSET winner 1 => OK");
    old.client().check("SET losing 1", "OK");
    follow(&old, new.port);
    assert_same(&new, &old);
    assert_eq!(syncs(&new), [1, 0]);
}

#[test]
fn stalled_replica_is_closed_at_its_limit_and_syncs_anew() {
    let limited = (Setup::new().flag("repl-backlog-size", "64kb"))
        .flag("client-output-buffer-limit", "replica 1mb 0 0");
    let (primary, proxy, replica) = through_proxy(&limited, &Setup::new());
    let (mut client, value) = (primary.client(), "v".repeat(MIB / 4));
    proxy.after(0, Mishap::Stall);
    wait_until("the replica is closed", || {
        client.call_args(&["SET", "key", &value]).check("OK");
        assert!(client.info_number("repl_backlog_histlen") < 2 * MIB);
        client.info("connected_slaves") == "0"
    });
    client.await_info("client_output_buffer_limit_disconnections", 1);
    client.check("SET last 1", "OK");
    proxy.resume();
    assert_same(&primary, &replica);
    assert_eq!(syncs(&primary), [2, 0]);
}

#[test]
fn one_long_command_costs_no_replica_its_link() {
    let limited = (Setup::new().flag("repl-backlog-size", "64kb"))
        .flag("client-output-buffer-limit", "replica 1mb 0 0");
    let strict = Setup::new()
        .flag("client-query-buffer-limit", "1mb")
        .flag("proto-max-bulk-len", "1mb");
    let (primary, replica) = pair(&limited, &strict);
    let mut client = primary.client();
    for write in [
        r#"EVAL "for i = 1, 30000 do redis.call('ZADD', 'board', i, string.rep('m', 100) .. i) end" 0"#,
        "ZUNIONSTORE sum 2 board board",
        "SETRANGE long 1 x",
        "SETRANGE long 3000000 x",
    ] {
        client.apply([write]);
        client.check("WAIT 1 0", "1");
    }
    replica
        .client()
        .script("ZCARD sum => 30000\nSTRLEN long => 3000001");
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn both_ends_give_up_on_a_silent_link() {
    let impatient = || {
        Setup::new()
            .flag("repl-timeout", 2)
            .flag("repl-ping-replica-period", 1)
    };
    let (primary, replica) = pair(&impatient(), &impatient());
    for (silent, other, field, value) in [
        (&replica, &primary, "connected_slaves", "0"),
        (&primary, &replica, "master_link_status", "down"),
    ] {
        silent.signal(rustix::process::Signal::STOP);
        other.client().await_info(field, value);
        silent.signal(rustix::process::Signal::CONT);
        primary.client().apply(["INCR n", "WAIT 1 0"]);
    }
    assert_eq!(syncs(&primary)[0], 1);
}

#[test]
fn unused_backlog_is_dropped() {
    let (primary, replica) = pair(&Setup::new().flag("repl-backlog-ttl", 1), &Setup::new());
    replica.crash();
    primary.client().await_info("repl_backlog_active", 0);
    primary.client().check("SET unseen 1", "OK");
    assert_same(&primary, &following(Setup::new(), primary.port).start());
}

#[test]
fn link_takes_a_password_and_tls_and_refuses_a_stranger() {
    let (identity, port) = (Identity::new(), free_port());
    let primary = identity
        .serving(Setup::new(), port)
        .flag("requirepass", "secret")
        .start();
    let secured = |identity: &Identity| {
        let setup = identity.serving(Setup::new(), free_port());
        following(setup.flag("tls-replication", "yes"), port).flag("masterauth", "hunter2")
    };
    let await_error = |server: &Server, part: &str| {
        wait_until(part, || {
            server
                .client()
                .call("INFO replication")
                .text()
                .contains(part)
        });
    };
    await_error(
        &secured(&Identity::new()).start(),
        "invalid peer certificate",
    );
    let replica = secured(&identity).start();
    await_error(&replica, "WRONGPASS");
    replica.client().check("CONFIG SET masterauth secret", "OK");
    primary
        .client()
        .script("AUTH secret => OK\nSET k v => OK\nWAIT 1 0 => 1");
    replica.client().check("GET k", "'v'");
    assert!(!replica.log().contains("hunter2"));
}
