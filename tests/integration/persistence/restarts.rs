//! What a restart brings back, from the log or from a dump.

use std::fs;

use super::{compact, fill_with_variety, save_in_background};
use crate::support::{Server, Setup, assert_mentions, now_ms, wait_past, wait_until};

/// Kills the server, and returns a new one that was checked to hold the same.
#[track_caller]
fn crash_and_compare(server: Server, setup: &Setup) -> Server {
    let before = server.client().contents();
    server.crash();
    let server = setup.start();
    assert_eq!(server.client().contents(), before);
    server
}

#[test]
fn log_is_on_by_default() {
    let setup = Setup::defaults();
    let server = setup.start();
    fill_with_variety(&mut server.client());
    crash_and_compare(server, &setup);
}

#[test]
fn restart_may_use_another_shard_count() {
    for policy in ["always", "everysec", "no"] {
        let setup = Setup::new().logged().flag("appendfsync", policy);
        let mut server = setup.start();
        fill_with_variety(&mut server.client());
        for shards in [1, 7, 2] {
            server.client().apply([
                format!("ZUNIONSTORE union{shards} 2 small ints"),
                format!("SMOVE wide moved m{shards}"),
            ]);
            server = crash_and_compare(server, &setup.clone().shards(shards));
        }
    }
}

#[test]
fn chance_and_clocks_replay_to_the_same_result() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    let waiters = ["BZPOPMIN a q 0", "BZMPOP 0 1 q MAX COUNT 2"].map(|line| server.waiter(line));
    client.apply(["SET flushed 1", "FLUSHALL", "SELECT 4", "SET flushed 1"]);
    client.apply(["FLUSHDB", "SELECT 0"]);
    client.fill_sorted_set("q", 0..5);
    for mut waiter in waiters {
        waiter.read().check("['q' ...");
    }
    client.fill_set("few", 0..20);
    client.fill_set("many", 0..1000);
    client.apply([
        "SPOP few",
        "SPOP few 5",
        "SPOP many 700",
        "EXPIRE many 1000",
    ]);
    client.apply(["SET a 1 EX 1000", "SETEX b 2000 1", "PSETEX c 3000000 1"]);
    client.apply(["COPY many copy DB 9", "BZPOPMIN none q 0"]);
    client.transaction(&["SPOP many 3", "ZADD a 1 wrong-type", "PEXPIRE few 900000"]);
    wait_past(now_ms() + 2);
    crash_and_compare(server, &setup);
}

#[test]
fn replay_sees_each_key_as_it_was_when_the_command_ran() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.apply(["ZADD reborn 1 old", "PEXPIRE reborn 1", "SET lock old PX 1"]);
    wait_past(now_ms() + 1);
    client.apply(["ZINCRBY reborn 5 old", "SET lock new NX"]);
    client.transaction(&[
        "ZADD brief 1 a",
        "ZADD saved 1 a",
        "PEXPIRE brief 100",
        "PEXPIRE saved 100",
        "ZUNIONSTORE derived 2 brief saved",
        "ZADD brief 2 b",
        "PERSIST saved",
    ]);
    server.crash();
    wait_past(now_ms() + 100);
    setup.start().client().script(
        "ZSCORE reborn old => '5'
         GET lock => 'new'
         EXISTS brief => 0
         ZCARD saved => 1
         ZSCORE derived a => '2'",
    );
}

#[test]
fn compaction_shrinks_the_log_and_keeps_the_data() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    let size = || -> u64 {
        let files = setup.log_files("");
        let sizes = files.iter().flat_map(fs::metadata).map(|file| file.len());
        sizes.sum()
    };
    fill_with_variety(&mut client);
    client.apply((0..2000).map(|n| format!("SET churn {n:0>1000}")));
    let before = size();
    compact(&mut client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
    wait_until("the old files are gone", || size() < before / 4);
    client.check("INCR number", "43");
    crash_and_compare(server, &setup);
}

#[test]
fn log_compacts_itself_as_it_grows() {
    let setup = Setup::new()
        .logged()
        .flag("auto-aof-rewrite-min-size", "64kb");
    let server = setup.start();
    let mut client = server.client();
    let first = setup.log_files(".log").remove(0);
    wait_until("the first log file is replaced", || {
        client.apply([format!("SET churn {}", "x".repeat(5000)), "INCR n".into()]);
        !first.exists()
    });
    crash_and_compare(server, &setup);
}

#[test]
fn client_that_saves_all_the_time_does_not_keep_the_log_from_compacting() {
    let setup = Setup::new()
        .logged()
        .flag("auto-aof-rewrite-min-size", "4kb");
    let server = setup.start();
    let mut client = server.client();
    let first = setup.log_files(".log").remove(0);
    wait_until("the first log file is replaced", || {
        client.apply([format!("SET churn {}", "x".repeat(5000)), "SAVE".into()]);
        !first.exists()
    });
}

#[test]
fn log_that_is_off_can_be_neither_rewritten_nor_turned_on() {
    Server::start().client().script(
        "BGREWRITEAOF => -ERR there is no log to rewrite, as appendonly is off
         CONFIG SET appendonly yes => -ERR CONFIG SET failed ...
         CONFIG SET appendonly no => OK",
    );
}

#[test]
fn bgsave_holds_the_writes_before_it_and_none_after() {
    let setup = Setup::new();
    let server = setup.start();
    let mut client = server.client();
    client.apply(["MSET a 1 b 1 c 1", "BGSAVE", "MSET a 2 b 2 c 2"]);
    client.await_info("rdb_bgsave_in_progress", 0);
    server.crash();
    setup.start().client().check("MGET a b c", "['1' '1' '1']");
}

#[test]
fn save_and_bgsave_write_a_dump_even_with_persistence_off() {
    let setup = Setup::new().flag("dbfilename", "named.rdb");
    let server = setup.start();
    let mut client = server.client();
    fill_with_variety(&mut client);
    wait_until("changes are counted", || {
        client.info_number("rdb_changes_since_last_save") > 0
    });
    let start = now_ms() / 1000;
    client.check("SAVE", "OK");
    assert!((start..=now_ms() / 1000).contains(&client.call("LASTSAVE").int()));
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");

    let server = crash_and_compare(server, &setup.clone().shards(3));
    let mut client = server.client();
    client.check("INCR number", "43");
    save_in_background(&mut client);
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    crash_and_compare(server, &setup);
    let files = fs::read_dir(setup.dir()).unwrap();
    let names: Vec<_> = files.map(|file| file.unwrap().file_name()).collect();
    assert_eq!(names, ["named.rdb"]);
}

#[test]
fn save_rule_writes_a_dump_by_itself() {
    let setup = Setup::new().flag("save", "1 2");
    let server = setup.start();
    server.client().apply(["INCR a", "INCR b"]);
    wait_until("a dump appears", || setup.path("dump.rdb").exists());
    crash_and_compare(server, &setup);
}

#[test]
fn flush_is_saved_before_its_reply_when_there_is_no_log() {
    let setup = Setup::new().flag("save", "3600 1");
    for flush in [&["FLUSHALL"][..], &["MULTI", "FLUSHALL ASYNC", "EXEC"]] {
        let server = setup.start();
        server
            .client()
            .apply(["SET key 1", "SAVE"].iter().chain(flush));
        server.crash();
        setup.start().client().check("DBSIZE", "0");
    }
}

#[test]
fn shutdown_saves_when_there_is_a_rule_or_when_told_to() {
    for (rule, command, saves) in [
        ("", "SHUTDOWN", false),
        ("", "SHUTDOWN SAVE", true),
        ("3600 1", "SHUTDOWN", true),
        ("3600 1", "SHUTDOWN NOSAVE", false),
    ] {
        let setup = Setup::new().flag("save", rule);
        let mut server = setup.start();
        let mut client = server.client();
        client.script("SET key 1 => OK \n SHUTDOWN MAYBE => -ERR syntax error");
        client.send(command);
        client.check_closed();
        assert!(server.await_exit().success());
        let found = setup.start().client().call("EXISTS key").int() == 1;
        assert_eq!(found, saves, "{command} with save {rule:?}");
    }
}

#[test]
fn sigterm_saves_when_there_is_a_rule() {
    let setup = Setup::new().flag("save", "3600 1");
    let server = setup.start();
    server.client().check("SET key 1", "OK");
    server.stop();
    setup.start().client().check("GET key", "'1'");
}

#[test]
fn second_server_on_the_same_directory_is_refused() {
    let setup = Setup::new().logged();
    let first = setup.start();
    first.client().check("SET key 1", "OK");
    let dir = setup.dir().to_string_lossy();
    assert_mentions(&setup.refusal(), &[&dir]);
    assert_mentions(&setup.clone().flag("appendonly", "no").refusal(), &[&dir]);
    first.client().check("INCR key", "2");
    crash_and_compare(first, &setup);
}

#[test]
fn switching_the_log_off_and_on_keeps_the_newest_data() {
    let off = Setup::new();
    let on = off.clone().logged();
    let mut expected = 0;
    for (setup, saves) in [
        (&off, true),
        (&on, false),
        (&off, true),
        (&on, true),
        (&on, false),
        (&off, false),
        (&on, false),
        (&off, false),
    ] {
        let server = setup.start();
        let mut client = server.client();
        assert_eq!(client.call("GET n").number(), expected);
        let is_logged = client.info("aof_enabled") == "1";
        client.apply(["INCR n"]);
        if saves {
            client.check("SAVE", "OK");
        }
        expected += i64::from(saves || is_logged);
        server.crash();
    }
}

#[test]
fn server_is_alive_but_not_ready_while_it_loads() {
    let setup = Setup::new().logged();
    let server = setup.start();
    server.client().fill_sorted_set("large", 0..100_000);
    server.crash();
    let server = setup.spawn();
    wait_until("the ports are open", || {
        server.try_http_get("/healthz").is_some()
    });
    assert_eq!(server.http_get("/healthz").0, 200);
    let mut client = server.client();
    wait_until("the data is loaded", || {
        let readiness = server.http_get("/readyz").0;
        client.script("WATCH large => OK\nUNWATCH => OK");
        let reply = client.call("ZCARD large");
        let is_loading = reply.matches("-LOADING ...");
        assert!(
            reply.matches("100000") || is_loading && readiness == 503,
            "{reply}"
        );
        readiness == 200
    });
}
