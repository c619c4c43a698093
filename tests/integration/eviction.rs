//! `maxmemory-policy`, and the usage of keys that it goes by.

use crate::support::{Client, Server, Setup, in_parallel, now_ms, wait_past, wait_until};

const ROOM_BYTES: usize = 4 << 20;
const POLICIES: [&str; 7] = [
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
];

/// Returns the limit.
fn limit(client: &mut Client, policy: &str) -> usize {
    let limit = client.info_number("used_memory") + ROOM_BYTES;
    client.apply([format!(
        "CONFIG SET maxmemory {limit} maxmemory-policy {policy}"
    )]);
    limit
}

/// Each thousand take about a quarter of the room.
fn cache(client: &mut Client, numbers: std::ops::Range<usize>) {
    let value = "v".repeat(1000);
    for first in numbers.step_by(50) {
        client
            .apply((first..first + 50).map(|n| format!("SET page:{n} {value} EX {}", 100_000 + n)));
    }
}

fn count_existing(client: &mut Client, names: impl Iterator<Item = String>) -> i64 {
    client
        .call(&format!("EXISTS {}", Vec::from_iter(names).join(" ")))
        .int()
}

#[test]
fn every_policy_keeps_a_full_cache_within_the_limit_and_refuses_no_write() {
    for policy in POLICIES {
        let server = Setup::new().parking().start();
        let mut client = server.client();
        client.fill_sorted_set("board", 0..1000);
        let limit = limit(&mut client, policy);
        in_parallel(3, |writer| {
            let mut client = server.client();
            for first in (writer * 4000..).step_by(200).take(20) {
                cache(&mut client, first..first + 200);
                client.apply([
                    "ZINCRBY board 1 m0",
                    r#"EVAL "redis.call('INCR', KEYS[1])" 1 n"#,
                ]);
                assert!(
                    client.info_number("used_memory") < limit + ROOM_BYTES / 4,
                    "{policy}"
                );
            }
        });
        wait_until("all are counted", || {
            let (kept, evicted) = (
                count_existing(&mut client, (0..12_000).map(|n| format!("page:{n}"))),
                client.info_number("evicted_keys"),
            );
            assert!(kept > 1500, "{policy} kept {kept}");
            kept as usize + evicted >= 12_000
                && server.metric("evicted_keys_total") == evicted as f64
        });
        if policy.starts_with("volatile") {
            client.script("ZCARD board => 1000\nGET n => '60'");
        }
    }
}

#[test]
fn keys_in_use_outlast_the_others_on_every_path() {
    for policy in ["allkeys-lru", "volatile-lfu"] {
        let server = Server::start();
        let mut client = server.client();
        limit(&mut client, policy);
        let hot = || (0..40).map(|n| format!("hot:{n}"));
        client.apply(hot().map(|name| format!("SET {name} 1 EX 1000")));
        for round in 0..40 {
            for n in (0..40).step_by(8) {
                client.apply([
                    format!("GET hot:{n}"),
                    format!("MGET hot:{} hot:{}", n + 1, n + 2),
                ]);
                client.transaction(&[format!("GET hot:{}", n + 3)]);
                client.transaction(&[format!("MGET hot:{} hot:{}", n + 4, n + 5)]);
                client.apply([format!("INCR hot:{}", n + 6)]);
                client.apply([format!(r#"EVAL "redis.call('GET', 'hot:{}')" 0"#, n + 7)]);
            }
            cache(&mut client, round * 250..(round + 1) * 250);
            // Recency is kept to a 64th of a second.
            wait_past(now_ms() + 16);
        }
        assert!(client.info_number("evicted_keys") > 5000);
        assert_eq!(count_existing(&mut client, hot()), 40, "{policy}");
    }
}

#[test]
fn volatile_ttl_evicts_what_would_expire_first() {
    let server = Server::start();
    let mut client = server.client();
    limit(&mut client, "volatile-ttl");
    cache(&mut client, 100_000..100_500);
    cache(&mut client, 0..10_000);
    assert_eq!(
        count_existing(&mut client, (100_000..100_500).map(|n| format!("page:{n}"))),
        500
    );
}

#[test]
fn volatile_policy_finds_the_few_keys_that_it_may_evict_and_then_refuses() {
    let server = Server::start();
    let mut client = server.client();
    client.apply((0..20_000).map(|n| format!("SET lasting:{n} 1")));
    client.script("SET a 1 EX 1000 => OK\nSELECT 3 => OK\nSET b 1 EX 1000 => OK\nSELECT 0 => OK");
    let mut watcher = server.client();
    watcher.check("WATCH a", "OK");
    client.script(
        "CONFIG SET maxmemory 1 maxmemory-policy volatile-lru => OK
         SET c 1 => -OOM ...
         DBSIZE => 20000
         DEL lasting:0 => 1",
    );
    assert_eq!(client.info_number("evicted_keys"), 2);
    assert!(watcher.transaction(&["GET a"]).is_nil());
}

#[test]
fn evictions_are_logged_and_reach_replicas_which_evict_nothing_themselves() {
    // The backlog counts as memory in use.
    let setup = Setup::new().logged().flag("repl-backlog-size", "64kb");
    let primary = setup.start();
    let follower = Setup::new()
        .flag("maxmemory", 1)
        .flag("maxmemory-policy", "allkeys-lru");
    let (replica, mut client) = (follower.start(), primary.client());
    replica
        .client()
        .apply([format!("REPLICAOF 127.0.0.1 {}", primary.port)]);
    replica.client().await_info("master_link_status", "up");
    limit(&mut client, "allkeys-random");
    cache(&mut client, 0..8000);
    client.script("CONFIG SET maxmemory 0 => OK");
    assert!(client.info_number("evicted_keys") > 2000);
    wait_until("they agree", || {
        replica.client().call("KEYS *").sorted() == client.call("KEYS *").sorted()
    });
    assert_eq!(replica.client().info_number("evicted_keys"), 0);
    let kept = client.call("KEYS *").sorted();
    primary.crash();
    assert_eq!(setup.start().client().call("KEYS *").sorted(), kept);
}

#[test]
fn full_disk_ends_eviction_and_the_wait_for_it() {
    let server = Setup::new().logged().start();
    let mut client = server.client();
    cache(&mut client, 0..100);
    server.fill_disk();
    client.script("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru => OK\nSET a 1 => -OOM ...\nDBSIZE => 100");
    assert_eq!(client.info_number("evicted_keys"), 0);
}

fn restore(client: &mut Client, name: &str, option: [&str; 2]) {
    client.apply(["SET sample 1"]);
    let payload = client.dump("sample");
    let start = ["RESTORE", name, "0"].map(str::as_bytes);
    let options = ["REPLACE", option[0], option[1]].map(str::as_bytes);
    client
        .call_args(&[&start[..], &[&payload], &options].concat())
        .check("OK");
}

#[test]
fn idle_time_ends_with_a_use_and_not_with_a_look() {
    let server = Server::start();
    let mut client = server.client();
    let is_idle = |client: &mut Client| client.call("OBJECT IDLETIME a").int() >= 1000;
    for look in [
        "EXISTS a",
        "TYPE a",
        "TTL a",
        "OBJECT ENCODING a",
        "MEMORY USAGE a",
        "SCAN 0",
        "BGSAVE",
    ] {
        restore(&mut client, "a", ["IDLETIME", "1000"]);
        client.apply([look]);
        client.transaction(&["EXISTS a b c d"]);
        assert!(is_idle(&mut client), "{look}");
    }
    for used in [
        "GET a",
        "TOUCH a b c",
        "INCR a",
        "SETNX a 1",
        "MSET a 1 b 1 c 1",
        "EXPIRE a 9999",
        r#"EVAL_RO "redis.call('DBSIZE') redis.call('GET', 'a')" 0"#,
    ] {
        restore(&mut client, "a", ["IDLETIME", "1000"]);
        client.apply([used]);
        assert!(!is_idle(&mut client), "{used}");
    }
    restore(&mut client, "a", ["IDLETIME", "1000"]);
    client.apply([
        "CLIENT NO-TOUCH ON",
        "GET a",
        "INCR a",
        "RENAME a b",
        "RENAME b a",
    ]);
    assert!(is_idle(&mut client));
    client.apply(["TOUCH a"]);
    assert!(!is_idle(&mut client));
    client.script("OBJECT IDLETIME none => nil\nOBJECT FREQ none => nil\nOBJECT FREQ a => -ERR An LFU maxmemory policy is not selected...");
}

#[test]
fn frequency_counts_each_use_and_shows_the_hot_keys() {
    let setup = Setup::new()
        .flag("maxmemory-policy", "allkeys-lfu")
        .flag("lfu-log-factor", 0);
    let server = setup.flag("lfu-decay-time", 0).start();
    let mut client = server.client();
    client.script("ZADD board 1 a => 1\nOBJECT FREQ board => 5\nOBJECT IDLETIME board => -ERR An LFU maxmemory policy is selected...");
    client.apply(["ZSCORE board a"; 10]);
    client.apply(["ZINCRBY board 1 a"; 10]);
    client.script("OBJECT FREQ board => 25\nRENAME board top => OK\nOBJECT FREQ top => 26");
    restore(&mut client, "warm", ["FREQ", "17"]);
    client
        .transaction(&["GET warm", "OBJECT FREQ warm"])
        .check("['1' 18]");
    let report = crate::support::run_ok(server.tool("redis-cli").arg("--hotkeys"));
    let hottest = report
        .lines()
        .find(|line| line.starts_with("hot key found"))
        .unwrap();
    assert!(
        hottest.contains("counter: 26") && hottest.contains("top"),
        "{report}"
    );
}

#[test]
fn buffers_do_not_take_the_place_of_keys() {
    let server = Server::start();
    let mut client = server.client();
    limit(&mut client, "allkeys-lru");
    in_parallel(10, |writer| {
        cache(&mut server.client(), writer * 1000..(writer + 1) * 1000)
    });
    cache(&mut client, 10_000..14_000);
    assert!(client.call("DBSIZE").int() > 2500);
}

#[test]
fn large_write_evicts_little_more_than_its_size() {
    let server = Setup::new()
        .logged()
        .flag("maxmemory", "30mb")
        .flag("maxmemory-policy", "allkeys-lru")
        .start();
    let mut client = server.client();
    cache(&mut client, 0..30_000);
    let before = client.call("DBSIZE").int();
    client.call_args(&["SET", "large", &"v".repeat(4 << 20)]);
    cache(&mut client, 30_000..30_050);
    let lost = before - client.call("DBSIZE").int();
    assert!(lost < 9000, "{lost}");
}

#[test]
fn long_scripts_that_eval_has_brought_leave_room_for_data() {
    let server = Setup::new().flag("maxmemory", "40mb").start();
    let (mut client, text) = (server.client(), "x".repeat(200_000));
    client.apply((0..300).map(|n| format!(r#"EVAL "local s='{n}{text}' return 1" 0"#)));
    client.check("SET k 1", "OK");
}
