//! A full disk, made by limiting the size of the running server's files.

use std::fs;
use std::time::{Duration, Instant};

use super::{compact, fill_with_variety, save_in_background};
use crate::support::{
    Client, Server, Setup, UNTIL_RELEASED, in_parallel, now_ms, wait_past, wait_until,
};

fn free_disk_and_await_writes(server: &Server, client: &mut Client) {
    server.free_disk();
    wait_until("writes work", || !client.call("SET probe 1").is_error());
}

#[test]
fn writes_fail_and_change_nothing_while_reads_go_on_and_then_it_recovers() {
    for policy in ["everysec", "always"] {
        let setup = Setup::new().logged().flag("appendfsync", policy);
        let server = setup.start();
        let mut client = server.client();
        fill_with_variety(&mut client);
        let mut waiter = server.waiter("BZPOPMIN q 0");
        let before = client.contents();
        // Room for the start of a record only.
        server.limit_files_to(setup.newest_log_bytes() + 5);
        for write in [
            "ZADD large -1 m7 5 new",
            "ZADD q 1 job",
            "SPOP wide 10",
            "SMOVE wide words m1",
            "ZUNIONSTORE out 2 large wide",
            "BZPOPMIN none large 0",
            "EXPIRE small 100",
            "DEL small large",
            "FLUSHALL",
            "SORT large ALPHA STORE out",
            r#"EVAL "redis.call('DEL', KEYS[1], 'wide', 'words', 'large')" 1 small"#,
        ] {
            client.check(write, "-MISCONF ...");
        }
        assert!(client.transaction(&["INCR a", "INCR b"]).is_error());
        assert_eq!(client.contents(), before);
        assert_eq!(client.info("aof_last_write_status"), "err");
        server.await_metric("log_healthy", 0);
        assert!(server.metric("log_failures_total") > 0.0);

        free_disk_and_await_writes(&server, &mut client);
        client.check("ZADD q 2 later", "1");
        waiter.read().check("['q' 'later' '2']");
        server.await_metric("log_healthy", 1);
        let recovered = client.contents();
        server.crash();
        assert_eq!(setup.start().client().contents(), recovered);
    }
}

#[test]
fn exactly_the_acknowledged_writes_survive_a_disk_that_fills_under_load() {
    let setup = Setup::new().logged();
    let server = setup.start();
    server.limit_files_to(setup.newest_log_bytes() + 20_000);
    let acknowledged = in_parallel(4, |id| {
        let mut client = server.client();
        let mut acknowledged = 0;
        loop {
            let writes: Vec<_> = (0..8).map(|n| format!("INCR k{}", (id + n) % 8)).collect();
            let (failed, done): (Vec<_>, Vec<_>) =
                (client.pipeline(&writes).into_iter()).partition(|reply| reply.is_error());
            acknowledged += done.len() as i64;
            if let Some(error) = failed.first() {
                error.check("-MISCONF ...");
                return acknowledged;
            }
        }
    });
    let total = |server: &Server| -> i64 {
        let counters = server.client().call("MGET k0 k1 k2 k3 k4 k5 k6 k7");
        counters.items().iter().map(|value| value.number()).sum()
    };
    let acknowledged: i64 = acknowledged.iter().sum();
    assert!(acknowledged > 0);
    assert_eq!(total(&server), acknowledged);
    server.crash();
    assert_eq!(total(&setup.start()), acknowledged);
}

#[test]
fn failed_save_keeps_the_earlier_dump() {
    let setup = Setup::new();
    let server = setup.start();
    let mut client = server.client();
    client.apply(["SET key 1", "SAVE"]);
    let earlier = fs::read(setup.path("dump.rdb")).unwrap();
    fill_with_variety(&mut client);
    server.limit_files_to(1000);
    client.check("SAVE", "-ERR...");
    save_in_background(&mut client);
    assert_eq!(client.info("rdb_last_bgsave_status"), "err");
    server.await_metric("save_failures_total", 2);
    assert_eq!(fs::read(setup.path("dump.rdb")).unwrap(), earlier);
    assert_eq!(fs::read_dir(setup.dir()).unwrap().count(), 1);

    server.free_disk();
    client.check("SAVE", "OK");
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
}

#[test]
fn failed_save_stops_writes_on_request_until_one_succeeds() {
    let server = Setup::new().flag("save", "3600 1").start();
    let (mut client, mut queued) = (server.client(), server.client());
    queued.script("MULTI => OK \n INCR n => QUEUED");
    server.limit_files_to(10);
    save_in_background(&mut client);
    client.script(
        "INCR n => 1
         CONFIG SET stop-writes-on-bgsave-error yes => OK
         INCR n => -MISCONF ...
         DEL n => -MISCONF ...
         GET n => '1'",
    );
    queued.check(
        "EXEC",
        "-EXECABORT Transaction discarded because of: MISCONF ...",
    );
    server.free_disk();
    client.script("SAVE => OK \n INCR n => 2");
}

#[test]
fn failed_compaction_loses_nothing() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    fill_with_variety(&mut client);
    server.limit_files_to(1000);
    compact(&mut client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "err");
    server.await_metric("compaction_failures_total", 1);
    free_disk_and_await_writes(&server, &mut client);
    let before = client.contents();
    server.crash();
    assert_eq!(setup.start().client().contents(), before);
}

#[test]
fn write_that_the_log_refuses_fails_no_transaction_that_watches_its_key() {
    let server = Setup::new().logged().start();
    let (mut watcher, mut writer) = (server.client(), server.client());
    watcher.check("WATCH a", "OK");
    server.fill_disk();
    writer.check("SET a 1", "-MISCONF ...");
    server.free_disk();
    watcher.transaction(&["INCR a"]).check("[1]");
}

#[test]
fn keys_that_expire_on_a_full_disk_are_not_seen_and_are_removed_later() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let (mut client, deadline) = (server.client(), now_ms() + 500);
    client.apply([
        format!("SET a 1 PXAT {deadline}"),
        "ZADD z 1 x 2 y".into(),
        format!("ZPEXPIREAT z {deadline} MEMBERS 1 x"),
    ]);
    server.fill_disk();
    wait_past(deadline);
    client.script("GET a => nil\nZRANGE z 0 -1 => ['y']\nZUNION 2 z a => ['y']");
    client
        .transaction(&["ZRANK z y", "EXISTS a"])
        .check("[0 0]");
    assert!(server.cpu_share() < 0.5, "it tries to reap without a pause");
    server.free_disk();
    client.await_info("expired_keys", 1);
    client.await_info("expired_subkeys", 1);
}

#[test]
fn waiters_keep_their_places_and_their_timeouts_when_a_push_is_refused() {
    let server = Setup::new().logged().start();
    let mut waiters =
        ["BZPOPMIN q 0", "BZPOPMIN other q 0", "BZPOPMIN q 0"].map(|line| server.waiter(line));
    let (mut client, mut brief) = (server.client(), server.waiter("BZPOPMIN brief 0.3"));
    server.fill_disk();
    client.check("ZADD q 1 a 2 b", "-MISCONF ...");
    wait_until("the brief wait ends", || {
        client.check("ZADD brief 1 a", "-MISCONF ...");
        client.info_number("total_blocking_keys") == 2
    });
    brief.read().check("nil");
    server.free_disk();
    client.check("ZADD q 1 m1 2 m2 3 m3", "3");
    for (waiter, rank) in waiters.iter_mut().zip(1..) {
        waiter.read().check(&format!("['q' 'm{rank}' '{rank}']"));
    }
}

#[test]
fn waiters_whose_moves_are_refused_rest_until_there_is_room() {
    // Three waiters, ten tries a second, and up to ten shard jobs for a try.
    const MOST_SHARD_JOBS_A_SECOND: f64 = 300.0;
    let setup = Setup::new().logged().patient();
    let server = setup.start();
    let mut waiters = [
        "BLMOVE queue own0 RIGHT LEFT 0",
        "BRPOPLPUSH queue own1 0",
        "BLMOVE queue own2 RIGHT LEFT 0",
    ]
    .map(|line| server.waiter(line));
    // The script keeps the moves back until the push is logged and the disk is full.
    let mut script = server.long_script(&["EVAL", UNTIL_RELEASED, "3", "own0", "own1", "own2"]);
    let mut client = server.client();
    client.check("LPUSH queue 0 1 2", "3");
    server.fill_disk();
    let _release = server.release_scripts();
    script.read().check("nil");
    wait_until("a move fails", || server.metric("log_failures_total") > 0.0);

    let (started, before) = (Instant::now(), server.shard_jobs());
    wait_past(now_ms() + 1000);
    let rate = (server.shard_jobs() - before) / started.elapsed().as_secs_f64();
    assert!(
        rate <= MOST_SHARD_JOBS_A_SECOND,
        "{rate} shard jobs a second"
    );
    assert!(!waiters.iter().any(|it| it.hears_within(Duration::ZERO)));
    client.check("LLEN queue", "3");

    // No write follows that could wake them.
    server.free_disk();
    for (job, waiter) in waiters.iter_mut().enumerate() {
        waiter.read().check(&format!("'{job}'"));
        client.check(&format!("LRANGE own{job} 0 -1"), &format!("['{job}']"));
    }
    client.check("LLEN queue", "0");
    let served = client.contents();
    server.crash();
    assert_eq!(setup.start().client().contents(), served);
}

#[test]
fn long_write_that_does_not_fit_takes_none_of_the_room() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.check("SET first 1", "OK");
    let before = setup.newest_log_bytes();
    server.limit_files_to(before + (5 << 20));
    (client.call_args(&["SET", "long", &"v".repeat(6 << 20)])).check("-MISCONF ...");
    assert_eq!(setup.newest_log_bytes(), before);
    (client.call_args(&["SET", "shorter", &"v".repeat(3 << 20)])).check("OK");
    server.crash();
    setup
        .start()
        .client()
        .script("EXISTS first long => 1\nSTRLEN shorter => 3145728");
}
