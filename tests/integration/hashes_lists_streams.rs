//! Hashes, lists and streams: their waiters, and their part in what every key can do.

use std::collections::BTreeSet;

use crate::support::{Client, Reply, Server, Setup, in_parallel, now_ms, wait_past, wait_until};

#[test]
fn waiters_on_a_list_are_served_in_order_of_arrival_before_the_pushers_next_command() {
    for server in Setup::variants().map(|setup| setup.start()) {
        let waits = [
            ("BLPOP a q 0", "['q' '1']"),
            ("BLMOVE q b LEFT LEFT 0", "'2'"),
            ("BLMPOP 0 2 c q RIGHT COUNT 2", "['q' ['6' '5']]"),
            ("BRPOP q 0", "['q' '4']"),
        ];
        let mut waiters = waits.map(|(line, _)| server.waiter(line));
        let replies = (server.client()).pipeline(&["RPUSH q 1 2 3 4 5 6", "LRANGE q 0 -1"]);
        Reply::Array(replies).check("[6 ['3']]");
        for (waiter, (_, reply)) in waiters.iter_mut().zip(waits) {
            waiter.read().check(reply);
        }
        server.client().check("LRANGE b 0 -1", "['2']");
    }
}

#[test]
fn each_waiter_is_served_only_by_its_own_type() {
    let server = Server::start();
    let lines = ["BZPOPMIN k 0", "XREAD BLOCK 0 STREAMS k $", "BLPOP k 0"];
    let [mut members, mut entries, mut elements] = lines.map(|line| server.waiter(line));
    let mut client = server.client();
    client.apply(["HSET k f v", "DEL k", "RPUSH other e", "RENAME other k"]);
    elements.read().check("['k' 'e']");
    client.apply(["XADD k 5 f v", "DEL k", "ZADD k 1 m"]);
    entries.read().check("[['k' [['5-0' ['f' 'v']]]]]");
    members.read().check("['k' 'm' '1']");
}

#[test]
fn moved_element_serves_the_waiters_of_its_destination_along_a_chain() {
    for server in Setup::variants().map(|setup| setup.start()) {
        let link = |n| server.waiter(&format!("BRPOPLPUSH q{n} q{} 0", n + 1));
        let mut links: Vec<_> = (0..12).map(link).collect();
        let mut last = server.waiter("BLPOP q12 0");
        server.client().check("LPUSH q0 job", "1");
        last.read().check("['q12' 'job']");
        links.iter_mut().for_each(|link| link.read().check("'job'"));
        server.client().check("DBSIZE", "0");
    }
}

#[test]
fn waiter_whose_destination_has_another_type_gets_an_error_and_moves_nothing() {
    let server = Server::start();
    let mut mover = server.waiter("BLMOVE q taken LEFT LEFT 0");
    let mut next = server.waiter("BLPOP q 0");
    server.client().apply(["SET taken 1", "LPUSH q job"]);
    mover.read().check("-WRONGTYPE ...");
    next.read().check("['q' 'job']");
}

#[test]
fn move_replaces_a_destination_that_has_expired_and_alerts_its_watcher() {
    let server = Server::start();
    let (mut mover, mut client) = (server.waiter("BLMOVE q to LEFT LEFT 0"), server.client());
    client.apply(["SET to 1 PX 1"]);
    wait_past(now_ms() + 1);
    client.apply(["WATCH to"]);
    server.client().apply(["LPUSH q job"]);
    mover.read().check("'job'");
    assert!(client.pipeline(&["MULTI", "LLEN to", "EXEC"])[2].is_nil());
    client.check("LRANGE to 0 -1", "['job']");
}

#[test]
fn transaction_that_only_reads_a_list_serves_none_of_its_waiters() {
    let server = Setup::new().shards(1).start();
    let mut movers = ["a", "b"].map(|to| server.waiter(&format!("BLMOVE q {to} LEFT LEFT 0")));
    // The second mover is still waiting for its turn as the transaction starts.
    let lines = ["RPUSH q 1 2", "MULTI", "LLEN q", "BLPOP b none 0", "EXEC"];
    let replies = server.client().pipeline(&lines);
    assert!(!replies[4].is_error(), "{}", replies[4]);
    movers[0].read().check("'1'");
    movers[1].read().check("'2'");
    server.client().check("EXISTS q", "0");
}

#[test]
fn list_that_turns_on_itself_keeps_its_deadline_across_a_crash() {
    let setup = Setup::new().logged();
    let server = setup.start();
    (server.client()).apply(["LPUSH q a", "PEXPIREAT q 4100000000000", "RPOPLPUSH q q"]);
    server.crash();
    (setup.start().client()).script("LRANGE q 0 -1 => ['a'] \n PEXPIRETIME q => 4100000000000");
}

#[test]
fn elements_that_impatient_workers_move_are_never_lost_doubled_or_out_of_sight() {
    const JOBS: usize = 60;
    let server = Setup::new().logged().start();
    let mut client = server.client();
    client.apply((0..JOBS).map(|n| format!("LPUSH q0 {n}")));
    in_parallel(7, |id| {
        let mut client = server.client();
        for _ in 0..400 {
            if id == 6 {
                let lens = client.pipeline(&["MULTI", "LLEN q0", "LLEN q1", "LLEN q2", "EXEC"]);
                assert_eq!(
                    lens[4].items().iter().map(Reply::int).sum::<i64>(),
                    JOBS as i64
                );
            } else {
                client.apply([format!(
                    "BLMOVE q{} q{} RIGHT LEFT 0.001",
                    id % 3,
                    (id + 1) % 3
                )]);
            }
        }
    });
    let jobs = (0..3).flat_map(|n| client.call(&format!("LRANGE q{n} 0 -1")).texts());
    let jobs: Vec<_> = jobs.collect();
    assert_eq!(
        (jobs.len(), jobs.iter().collect::<BTreeSet<_>>().len()),
        (JOBS, JOBS)
    );
}

#[test]
fn every_reader_of_a_stream_hears_of_the_first_entry_past_its_own_id() {
    for server in Setup::variants().map(|setup| setup.start()) {
        let mut client = server.client();
        client.apply(["XADD a 1 f old"]);
        let mut far = server.waiter("XREAD BLOCK 0 STREAMS a 7");
        let mut one = server.waiter("XREAD COUNT 1 BLOCK 0 STREAMS a $");
        let mut both = server.waiter("XREAD BLOCK 0 STREAMS b a $ 2");
        client.apply([
            "MULTI",
            "XADD a 2 f v",
            "XADD a 3 f w",
            "XADD b 1 g x",
            "EXEC",
        ]);
        one.read().check("[['a' [['2-0' ['f' 'v']]]]]");
        (both.read()).check("[['b' [['1-0' ['g' 'x']]]] ['a' [['3-0' ['f' 'w']]]]]");
        client.await_info("blocked_clients", 1);
        client.apply(["XADD a 8 f y"]);
        far.read().check("[['a' [['8-0' ['f' 'y']]]]]");
        assert!(client.call("XREAD BLOCK 1 STREAMS a $").is_nil());
        client.check("XLEN a", "4");
    }
}

#[test]
fn entry_that_the_log_refuses_reaches_no_reader_and_the_next_does() {
    let server = Setup::new().logged().start();
    let (mut reader, mut client) = (server.waiter("XREAD BLOCK 0 STREAMS x $"), server.client());
    server.fill_disk();
    client.check("XADD x 1 f refused", "-MISCONF ...");
    server.free_disk();
    wait_until("the log takes writes", || {
        !client.call("XADD x 2 f v").is_error()
    });
    reader.read().check("[['x' [['2-0' ['f' 'v']]]]]");
}

#[test]
fn reads_that_do_not_block_take_no_lock() {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["HSET h f v", "LPUSH l e", "XADD x 1 f v"]);
    let before = client.info_number("snapshot_reads");
    client.apply([
        "HGETALL h",
        "LRANGE l 0 -1",
        "XREAD STREAMS x block 0 0",
        "DUMP l",
    ]);
    assert_eq!(client.info_number("snapshot_reads"), before + 4);
}

#[test]
fn automatic_ids_follow_the_clock_and_never_go_back() {
    let server = Server::start();
    let (mut client, before) = (server.client(), now_ms());
    let id = client.call("XADD x * f v").text();
    assert!((before..=now_ms()).contains(&id.strip_suffix("-0").unwrap().parse().unwrap()));
    client.script(
        "XSETID x 18446744073709551614-18446744073709551615 => OK
         XADD x MAXLEN 0 * f v => '18446744073709551615-0'
         EXISTS x => 1
         XSETID x 18446744073709551615-18446744073709551615 => OK
         XADD x * f v => -ERR The stream has exhausted ...",
    );
}

fn fill(client: &mut Client, len: usize) {
    let items = |each: fn(usize) -> String| (0..len).map(each).collect::<String>();
    client.apply([
        format!("HSET h{}", items(|n| format!(" f{n} v{n}"))),
        format!("RPUSH l{}", items(|n| format!(" e{}", n % 5))),
    ]);
    client.apply((1..=len).map(|n| format!("XADD x {n} f v{n}")));
}

#[test]
fn keys_of_each_type_are_named_weighed_scanned_and_expired() {
    for (len, encodings) in [
        (3, ["listpack", "listpack"]),
        (5000, ["hashtable", "quicklist"]),
    ] {
        let server = Server::start();
        let mut client = server.client();
        fill(&mut client, len);
        let kinds = [("h", "hash"), ("l", "list"), ("x", "stream")];
        for ((key, kind), encoding) in kinds
            .into_iter()
            .zip(encodings.into_iter().chain(["stream"]))
        {
            client.check(&format!("OBJECT ENCODING {key}"), &format!("'{encoding}'"));
            client.check(
                &format!("SCAN 0 TYPE {kind} COUNT 99"),
                &format!("['0' ['{key}']]"),
            );
            let bytes = client.call(&format!("MEMORY USAGE {key}")).int() as usize;
            assert!(
                (3 * len..200 + 40 * len).contains(&bytes),
                "{kind}: {bytes}"
            );
            client.apply([format!("PEXPIRE {key} 1")]);
        }
        client.await_info("expired_keys", 3);
    }
}

#[test]
fn transaction_that_proves_heavy_midway_takes_effect_once_and_leaves_copies_alone() {
    let setup = Setup::new().shards(1).logged();
    let server = setup.start();
    let mut client = server.client();
    fill(&mut client, 30_000);
    client.apply(["COPY h h2", "COPY l l2", "COPY x x2", "HSET small a 1 b 2"]);
    let lines = [
        "MULTI",
        "HINCRBY small a 1",
        "HDEL h f7",
        "LPOP l 200",
        "LPUSH l new",
        "XDEL x 9",
        "XADD x MAXLEN 29000 40000 f v",
        "LREM l 0 e3",
        "EXEC",
    ];
    assert_eq!(client.pipeline(&lines)[8].items()[6].int(), 5960);
    let lens = [
        "HLEN h",
        "LLEN l",
        "XLEN x",
        "HLEN h2",
        "LLEN l2",
        "XLEN x2",
        "HGETALL small",
    ];
    let expected = "[29999 23841 29000 30000 30000 30000 ['a' '2' 'b' '2']]";
    Reply::Array(client.pipeline(&lens)).check(expected);
    server.crash();
    Reply::Array(setup.start().client().pipeline(&lens)).check(expected);
}

#[test]
fn above_maxmemory_only_what_shrinks_is_allowed() {
    let server = Server::start();
    let mut client = server.client();
    fill(&mut client, 3);
    client.check("CONFIG SET maxmemory 1", "OK");
    for line in [
        "HSET h a b",
        "LPUSH l a",
        "LSET l 0 a",
        "XADD x * f v",
        "RESTORE k 0 v",
    ] {
        client.check(line, "-OOM ...");
    }
    client.apply(["HDEL h f1", "LPOP l", "LTRIM l 0 0", "XTRIM x MAXLEN 0"]);
}

#[test]
fn restore_keeps_members_deadlines_and_refuses_a_damaged_payload() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.apply(["ZADD z 1 a 2 b", "ZPEXPIREAT z 4100000000000 MEMBERS 1 b"]);
    let payload = client.dump("z");
    let mut restore = |key: &str, ttl: &str, payload: &[u8], option: &str| {
        let [key, ttl, option] = [key, ttl, option].map(str::as_bytes);
        client.call_args(&[b"RESTORE", key, ttl, payload, option])
    };
    restore("z", "0", &payload, "ABSTTL").check("-BUSYKEY ...");
    for at in 0..payload.len() {
        let mut damaged = payload.clone();
        damaged[at] ^= 1;
        restore("z", "0", &damaged, "REPLACE").check("-ERR DUMP payload version or checksum ...");
    }
    restore("past", "1", &payload, "ABSTTL").check("OK");
    restore("copy", "100000", &payload, "REPLACE").check("OK");
    server.crash();
    let server = setup.start();
    let mut client = server.client();
    client.script("DBSIZE => 2 \n ZPEXPIRETIME copy MEMBERS 2 a b => [-1 4100000000000]");
    assert!((1..=100_000).contains(&client.call("PTTL copy").int()));
}

#[test]
fn short_payload_that_expands_far_is_restored_wherever_it_runs() {
    // In LZF, one literal byte and then 300 references that each repeat it 264 times.
    let (compressed, len) = (
        [&b"\0x"[..], &b"\xE0\xFF\0".repeat(300)].concat(),
        1 + 300 * 264,
    );
    let number = |number: usize| [&[0x80][..], &(number as u32).to_be_bytes()].concat();
    let (lengths, version) = ([compressed.len(), len].map(number).concat(), [9, 0]);
    let mut payload = [&b"\0\xC3"[..], &lengths, &compressed, &version].concat();
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload);
    payload.extend(checksum.to_le_bytes());

    let server = Server::start();
    let mut client = server.client();
    (client.call_args(&[&b"RESTORE"[..], b"a", b"0", &payload])).check("OK");
    let script = b"return redis.call('RESTORE', 'b', 0, ARGV[1])";
    (client.call_args(&[&b"EVAL"[..], script, b"0", &payload])).check("OK");
    for key in ["a", "b"] {
        assert_eq!(client.call(&format!("GET {key}")).text(), "x".repeat(len));
    }
}

#[test]
fn approximate_trim_leaves_few_extra_bytes() {
    let server = Server::start();
    let mut client = server.client();
    for (value_bytes, most) in [(50_000, 5), (1000, 9)] {
        let add = format!(
            "XADD s{value_bytes} MAXLEN ~ 5 * f {}",
            "v".repeat(value_bytes)
        );
        for added in 1..=30 {
            client.apply([&add]);
            let len = client.call(&format!("XLEN s{value_bytes}")).int();
            assert!((added.min(5)..=most).contains(&len), "{len} of {added}");
        }
    }
}
