//! Careless clients meet a limit, and the server stays small and goes on serving others.

use std::io::ErrorKind;
use std::ops::Deref;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::{Client, MIB, Server, Setup, encode, wait_until};

/// A server under a hard cap on memory. When dropped, it must still serve and have stayed small.
struct Capped(Server);

impl Capped {
    const ADDRESS_SPACE: u64 = 6 << 30;
    const RESIDENT: usize = 400 * MIB;

    fn start(setup: &Setup) -> Self {
        let server = setup.start();
        server.limit(Resource::As, Some(Self::ADDRESS_SPACE));
        Self(server)
    }
}

impl Deref for Capped {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.0
    }
}

impl Drop for Capped {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.client().check("MGET a b c d", "[...");
            let peak = self.peak_resident_bytes();
            assert!(peak < Self::RESIDENT, "it grew to {} MiB", peak / MIB);
        }
    }
}

/// The server may close before it has read everything, so a failed write is no fault.
#[track_caller]
fn check_refused(server: &Server, request: &[u8], expected: &str) {
    let mut client = server.client();
    let _ = client.try_write(request);
    client.read().check(expected);
    client.check_closed();
}

#[test]
fn maxclients_refuses_the_next_connection_until_one_leaves() {
    let server = Setup::new().flag("maxclients", 3).start();
    let mut clients: Vec<_> = (0..3).map(|_| server.client().speaking(2)).collect();
    check_refused(&server, b"", "-ERR max number of clients reached");
    server.await_metric("refused_connections_total", 1);
    clients.pop();
    clients[0].await_info("connected_clients", 2);
    server.client().check("PING", "PONG");
}

#[test]
fn timeout_closes_idle_clients_but_not_busy_or_blocked_ones() {
    let server = Setup::new().flag("timeout", 1).start();
    let mut waiter = server.waiter("BZPOPMIN q 0");
    let start = Instant::now();
    let (mut busy, mut idle) = (server.client(), server.client().speaking(2));
    busy.await_info("connected_clients", 2);
    idle.check_closed();
    assert!(start.elapsed() >= Duration::from_secs(1));
    busy.check("ZADD q 1 x", "1");
    waiter.read().check("['q' 'x' '1']");
}

#[test]
fn argument_longer_than_proto_max_bulk_len_is_refused_on_its_header() {
    let complaint = "-ERR Protocol error: invalid bulk length";
    let server = Capped::start(&Setup::new());
    check_refused(&server, b"*1\r\n$536870913\r\n", complaint);
    server
        .client()
        .check("CONFIG SET proto-max-bulk-len 1mb", "OK");
    server.client().set_large_value();
    check_refused(&server, b"*1\r\n$1048577\r\n", complaint);
}

#[test]
fn too_many_arguments_and_endless_lines_are_refused() {
    let server = Capped::start(&Setup::new());
    let digits = "1".repeat(66_000);
    for (request, complaint) in [
        ("*9000000\r\n".into(), "invalid multibulk length"),
        (digits.clone(), "too big inline request"),
        (format!("*{digits}"), "too big mbulk count string"),
        (format!("*1\r\n${digits}"), "too big bulk count string"),
        ("*1\r\n".repeat(10_000), "expected '$', got '*'"),
    ] {
        let expected = format!("-ERR Protocol error: {complaint}");
        check_refused(&server, request.as_bytes(), &expected);
    }
    let mut client = server.client();
    client.write(format!("ECHO {}\r\n", &digits[..60_000]).as_bytes());
    assert_eq!(client.read().text().len(), 60_000);
}

#[test]
fn declared_lengths_allocate_nothing() {
    let server = Capped::start(&Setup::new());
    let mut observer = server.client();
    let before = observer.info_number("used_memory");
    let promise = |_| {
        let mut client = server.client();
        client.write(b"PING\r\n*8000000\r\n$4\r\nSADD\r\n$500000000\r\nstart");
        client.read().check("PONG");
        client
    };
    let _clients: Vec<_> = (0..50).map(promise).collect();
    assert!(observer.info_number("used_memory") < before + 50 * MIB);
}

/// Sends `chunk` again and again, and expects to be cut off long before the server's cap.
fn check_cut_off(client: &mut Client, chunk: &[u8]) {
    let mut attempts = (0..200 * MIB / chunk.len()).map(|_| client.try_write(chunk));
    let error = attempts
        .find_map(Result::err)
        .expect("the server took it all");
    assert_ne!(error.kind(), ErrorKind::WouldBlock);
}

#[test]
fn request_larger_than_the_query_buffer_closes_the_connection() {
    let server = Capped::start(&Setup::new().flag("client-query-buffer-limit", "2mb"));
    let mut client = server.client();
    client.set_large_value();
    client.write(b"*100000\r\n$4\r\nSADD\r\n$3\r\nkey\r\n");
    let argument = format!("$50000\r\n{}\r\n", "x".repeat(50_000));
    check_cut_off(&mut client, argument.as_bytes());
    server.client().check("EXISTS key", "0");
}

#[test]
fn transaction_larger_than_the_query_buffer_never_runs() {
    let server = Capped::start(&Setup::new().flag("client-query-buffer-limit", "2mb"));
    let mut client = server.client();
    client.check("MULTI", "OK");
    let request = encode(&["SET", "key", &"x".repeat(100_000)]);
    let mut is_queued =
        || client.try_write(&request).is_ok() && client.try_read().is_some_and(|r| !r.is_error());
    let queued = (0..100).take_while(|_| is_queued()).count();
    assert!((10..=21).contains(&queued), "{queued} were queued");
    let _ = client.try_send_all(&["EXEC"]);
    assert!(client.try_read().is_none_or(|reply| reply.is_error()));
    server.client().check("EXISTS key", "0");
}

#[test]
fn client_that_does_not_read_is_paused_and_loses_nothing() {
    let server = Capped::start(&Setup::new());
    let (mut client, mut other) = (server.client(), server.client());
    client.set_large_value();
    let rounds = 600;
    client.send_all(&["GET large", "INCR progress"].repeat(rounds));
    wait_until("the server has paused", || server.cpu_share() < 0.05);
    let progress = other.call("GET progress").number();
    assert!(progress < 200, "{progress} MiB of replies are waiting");
    for round in 1..=rounds {
        assert!(client.read_raw().len() > MIB);
        client.read().check(&round.to_string());
    }
}

#[test]
fn client_that_only_writes_is_closed_past_the_query_buffer_with_a_warning() {
    let server = Capped::start(&Setup::new().flag("client-query-buffer-limit", "8mb"));
    let request = encode(&["ECHO", &"x".repeat(MIB)]);
    for mut client in [server.client(), server.waiter("BZPOPMIN q 0")] {
        check_cut_off(&mut client, &request);
    }
    let warnings = || server.log().matches("client-query-buffer-limit").count();
    wait_until("both are in the log", || warnings() == 2);
}

#[test]
fn client_that_only_writes_before_login_is_closed() {
    let server = Setup::new().flag("requirepass", "word").start();
    check_cut_off(&mut server.client(), &b"PING\r\n".repeat(10_000));
}

#[test]
fn timeout_closes_a_client_that_has_stopped_reading() {
    let server = Capped::start(&Setup::new().flag("timeout", 1));
    let mut client = server.client();
    client.set_large_value();
    client.send_all(&["GET large"; 100]);
    server.client().await_info("connected_clients", 1);
}

#[test]
fn client_over_its_output_buffer_limit_is_closed() {
    for limit in ["normal 4mb 0 0", "normal 0 4mb 1"] {
        let server = Capped::start(&Setup::new().flag("client-output-buffer-limit", limit));
        let (mut client, mut observer) = (server.client(), server.client());
        client.set_large_value();
        client.send_all(&["GET large"; 100]);
        observer.await_info("connected_clients", 1);
    }
}

#[test]
fn reply_larger_than_max_reply_size_becomes_an_error() {
    let server = Capped::start(&Setup::new().flag("max-reply-size", "4mb"));
    let mut client = server.client();
    client.set_large_value();
    let member = "x".repeat(MIB);
    client.apply([format!("SADD s {member}"), format!("ZADD z 1 {member}")]);
    assert_eq!(client.call("SRANDMEMBER s -3").items().len(), 3);
    client.check("SRANDMEMBER s -100000", "-ERR ...");
    client.check("ZRANDMEMBER z -100000 WITHSCORES", "-ERR ...");
    client.check(&format!("MGET{}", " large".repeat(10_000)), "-ERR ...");
    client.send_all(&[&["MULTI"], &["GET large"; 1000][..], &["EXEC"]].concat());
    let longest = (0..1002).map(|_| client.read_raw().len()).max();
    assert!(longest.unwrap() < 6 * MIB);
    client.send_all(&[&["MULTI"], &["SET large v NX GET"; 100][..], &["EXEC"]].concat());
    let longest = (0..102).map(|_| client.read_raw().len()).max();
    assert!((4 * MIB..7 * MIB).contains(&longest.unwrap()));
    client.check("PING", "PONG");
}

#[test]
fn max_reply_size_holds_for_a_reader_that_was_blocked() {
    let server = Setup::new().flag("max-reply-size", "4mb").start();
    let (mut reader, mut writer) = (server.client(), server.client());
    let (keys, ids) = (" x".repeat(20), " 0".repeat(20));
    reader.send(&format!("XREAD BLOCK 0 STREAMS{keys}{ids}"));
    writer.await_info("blocked_clients", 1);
    writer.check(&format!("XADD x 1 f {}", "x".repeat(MIB)), "'1-0'");
    reader.read().check("-ERR reply is larger ...");
}

#[test]
#[ignore = "needs redis-server"]
fn stream_with_long_shared_fields_is_restored_within_a_bound() {
    let setup = Setup::peer().flag("stream-node-max-entries", 1000);
    let redis = setup.flag("stream-node-max-bytes", 65536).start();
    let server = Server::start();
    let (mut source, mut client) = (redis.client(), server.client());
    let entry = format!("XADD x * {} 1", "f".repeat(2000));
    let mut restore = |more_entries| {
        for _ in 0..more_entries / 1000 {
            source.apply(vec![&entry; 1000]);
        }
        let payload = source.dump("x");
        client.call_args(&[b"RESTORE", &b"x"[..], b"0", &payload, b"REPLACE"])
    };
    restore(1000).check("OK");
    restore(20_000).check("-ERR the payload expands ...");
    client.check("XLEN x", "1000");
}

#[test]
fn sort_holds_no_copy_of_a_long_weight_or_pattern_for_each_element() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    client.set_large_value();
    client.check(&format!("RPUSH l{}", " large".repeat(100)), "100");
    let before = server.peak_resident_bytes();
    for pattern in ["*".into(), "x".repeat(MIB) + "*"] {
        client.check(&format!("SORT l BY {pattern} ALPHA LIMIT 0 1"), "['large']");
        let growth = server.peak_resident_bytes().saturating_sub(before);
        assert!(growth < 50 * MIB, "it grew by {} MiB", growth / MIB);
    }
}

#[test]
fn keys_that_sort_or_a_script_finds_keep_no_copy_of_each_long_name() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    let elements: String = (100..200).map(|id| format!(" {id}")).collect();
    client.check(&format!("RPUSH l{elements}"), "100");
    let (before, long) = (server.peak_resident_bytes(), "x".repeat(MIB));
    let script = "for n = 1, 100 do redis.call('GET', ARGV[1] .. n) end return 1";
    for (command, reply) in [
        (format!("SORT l BY {long}* LIMIT 0 1"), "['100']"),
        (format!("EVAL \"{script}\" 0 {long}"), "1"),
    ] {
        client.check(&command, reply);
        let growth = server.peak_resident_bytes().saturating_sub(before);
        assert!(growth < 80 * MIB, "it grew by {} MiB", growth / MIB);
    }
}

#[test]
fn huge_counts_are_refused_or_clipped() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    client.apply(["ZADD z 1 a", "SADD s a"]);
    for count in [-20_000_000, -(1 << 40), -i64::MAX, i64::MIN] {
        client.check(&format!("SRANDMEMBER s {count}"), "-ERR ...");
        client.check(&format!("ZRANDMEMBER z {count} WITHSCORES"), "-ERR ...");
    }
    for huge in [1 << 31, 1 << 40, i64::MAX] {
        client.script(&format!(
            "ZUNION {huge} z => -ERR syntax error
             ZINTERSTORE out {huge} z => -ERR syntax error
             SINTERCARD {huge} s => -ERR Number of keys can't be greater than number of args
             BZMPOP 0 {huge} z MIN => -ERR syntax error
             BZPOPDUE 0 {huge} z => -ERR ...
             ZEXPIRE z 100 MEMBERS {huge} a => -ERR ...
             SRANDMEMBER s {huge} => ['a']
             ZRANGE z 0 1 BYSCORE LIMIT {huge} {huge} => []
             ZAROUND z a {huge} {huge} => [0 ['a']]
             SSCAN s 0 COUNT {huge} => ['0' ['a']]
             SCAN 0 COUNT {huge} TYPE set => ['0' ['s']]
             ZPOPMIN z {huge} => ['a' '1']
             ZADD z 1 a => 1"
        ));
    }
}

#[test]
fn waits_may_end_in_the_far_future() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    client.apply(["ZADD never inf a", "ZADD late 1e300 a", "ZADD far 9e15 a"]);
    let _waiters = [
        "BZPOPMIN q 9e15",
        "BZPOPDUE 9e15 1 never",
        "BZPOPDUE 0 1 late MS",
        "BZPOPDUE 0 1 far",
    ]
    .map(|line| server.waiter(line));
    client.check("PEXPIREAT far 9223372036854775807", "1");
    wait_until("the server is idle", || server.cpu_share() < 0.1);
    assert_eq!(client.info_number("blocked_clients"), 4);
}

#[test]
fn glob_with_many_stars_does_not_stall() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    let name = "a".repeat(500);
    client.apply([format!("SADD {name} {name}")]);
    for pattern in [
        "a*".repeat(200) + "b",
        "*".repeat(100_000) + "b",
        "*[a]?".repeat(100) + "b",
    ] {
        client.check(&format!("KEYS {pattern}"), "[]");
        client.check(&format!("SSCAN {name} 0 MATCH {pattern}"), "['0' []]");
        client.check(&format!("CONFIG GET {pattern}zz"), "[]");
    }
}

#[test]
fn long_lists_are_refused_where_each_item_costs_a_search() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    let refusal = "-ERR too many or too long arguments for ...";
    for (command, item) in [
        ("COMMAND INFO", " client"),
        ("COMMAND DOCS", " client"),
        ("CONFIG GET", " *z"),
        ("CLIENT KILL", " TYPE pubsub"),
        ("INFO", " cpu"),
    ] {
        client.apply([format!("{command}{}", item.repeat(500))]);
        client.check(&format!("{command}{}", item.repeat(2000)), refusal);
    }
    let class = "q".repeat(MIB);
    client.check(
        &format!("COMMAND LIST FILTERBY PATTERN *[{class}]"),
        refusal,
    );
}

#[test]
fn maxmemory_refuses_growth_while_reads_and_removals_go_on() {
    let server = Capped::start(&Setup::new());
    let mut client = server.client();
    client.apply(["ZADD z 1 a 2 b 3 c", "SADD s a b"]);
    let limit = client.info_number("used_memory") + 20 * MIB;
    client.check(&format!("CONFIG SET maxmemory {limit}"), "OK");
    let filler = "x".repeat(50_000);
    let mut add = |n: &usize| client.call(&format!("SADD k{} {n}{filler}", n % 8));
    let stored = (0..2000).take_while(|n| !add(n).is_error()).count();
    assert!((100..800).contains(&stored), "{stored} were stored");

    // Well below what is in use, so that buffers freed meanwhile make no difference.
    client.apply([format!("CONFIG SET maxmemory {}", limit - 10 * MIB)]);
    let oom = "-OOM command not allowed when used memory > 'maxmemory'.";
    for growth in ["ZADD z 4 d", "SET a 1", "ZUNIONSTORE out 2 z s", "COPY z y"] {
        client.check(growth, oom);
    }
    assert!(client.transaction(&["SADD s c"]).is_error());
    client.script(
        "ZCARD z => 3
         ZPOPMIN z => ['a' '1']
         SREM s a => 1
         EXPIRE s 1000 => 1
         DEL k0 k1 k2 k3 k4 k5 k6 k7 => 8",
    );
    wait_until("writes work", || !client.call("ZADD z 4 d").is_error());
}

#[test]
fn ten_thousand_connections_hold() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).unwrap();
    let server = Capped::start(&Setup::new().flag("maxclients", 10_010));
    let mut clients = Vec::new();
    for _ in 0..100 {
        // In groups, to stay within the listener's backlog.
        let mut group: Vec<_> = (0..100).map(|_| server.client()).collect();
        group.last_mut().unwrap().check("PING", "PONG");
        clients.append(&mut group);
    }
    for client in &mut clients {
        client.send("INCR n");
    }
    let highest = clients.iter_mut().map(|client| client.read().int()).max();
    assert_eq!(highest, Some(10_000));
    assert_eq!(clients[0].info_number("connected_clients"), 10_000);
}

#[test]
fn running_out_of_descriptors_neither_ends_nor_spins_the_server() {
    let server = Capped::start(&Setup::new().logged());
    let mut early = server.client().speaking(2);
    let limit = server.descriptor_count() + 10;
    server.limit(Resource::Nofile, Some(limit as u64));
    let crowd: Vec<_> = (0..50).map(|_| server.client()).collect();
    wait_until("descriptors run out", || {
        server.descriptor_count() >= limit - 1
    });
    wait_until("the server is idle", || server.cpu_share() < 0.1);
    early.check("ZADD z 1 a", "1");
    assert!(server.log().lines().count() < 200);
    drop(crowd);
    early.await_info("connected_clients", 1);
}
