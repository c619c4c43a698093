//! Strings that are changed in part, and keys that change their database.

use fastrand::Rng;

use crate::support::{MIB, Server, Setup, assert_same_as_peer, now_ms};

#[test]
fn strings_change_in_part_and_keep_their_deadlines_through_a_crash() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    client.script(
        "APPEND a hello => 5
         GETEX a PXAT 99999999999999 => 'hello'
         APPEND a \" world\" => 11
         SETRANGE a 6 there! => 12
         GETRANGE a -6 -2 => 'there'
         PEXPIRETIME a => 99999999999999
         SETRANGE gap 2 x => 3
         SETRANGE gap 200 y => 201
         SUBSTR gap 1 3 => '\0x\0'
         SET f 0.1 PXAT 99999999999999 => OK
         INCRBYFLOAT f 0.2 => '0.3'
         PEXPIRETIME f => 99999999999999
         MSETNX b 1 a 2 => 0
         MSETNX b 1 c 2 => 1
         GETSET b 3 => '1'
         MOVE a 2 => 1
         SWAPDB 0 5 => OK
         APPEND b new => 3",
    );
    let before = client.contents();
    assert_eq!(before["2/a"], "string 'hello there!' 99999999999999");
    assert_eq!(before["5/b"], "string '3' -1");
    server.crash();
    assert_eq!(setup.start().client().contents(), before);
}

#[test]
fn loop_of_appends_logs_only_what_it_adds() {
    let server = Setup::new().logged().start();
    let mut client = server.client();
    client.apply((0..1000).map(|n| format!("APPEND k {n:0100}")));
    client.check("STRLEN k", "100000");
    assert!(client.info_number("aof_current_size") < 200_000);
}

#[test]
fn string_cannot_grow_past_proto_max_bulk_len() {
    let server = Setup::new().flag("proto-max-bulk-len", "4mb").start();
    let too_long = "-ERR string exceeds maximum allowed size (proto-max-bulk-len)";
    server.client().script(&format!(
        "SETRANGE k 9223372036854775807 x => {too_long}
         SETRANGE k {} x => {1}
         APPEND k x => {too_long}
         STRLEN k => {1}",
        4 * MIB - 1,
        4 * MIB
    ));
}

#[test]
fn changes_that_are_taken_back_or_run_again_leave_no_trace() {
    let server = Setup::new().logged().start();
    let mut client = server.client();
    client.fill_sorted_set("big", 0..20_000);
    client.apply(["SET k abc"]);
    // The union is too heavy for its thread, so the transaction runs twice.
    let lines = [
        "APPEND k d",
        "SETRANGE k 1 X",
        "ZUNIONSTORE out 2 big big",
        "GET k",
    ];
    client.transaction(&lines).check("[4 4 20000 'aXcd']");
    let before = client.contents();
    server.fill_disk();
    for write in [
        "APPEND k e",
        "SETRANGE k 0 Y",
        "SETRANGE k 300 Z",
        "MOVE k 1",
        "SWAPDB 0 1",
    ] {
        client.check(write, "-MISCONF ...");
    }
    assert_eq!(client.contents(), before);
}

#[test]
fn move_and_swapdb_serve_those_who_wait_in_the_other_database() {
    for command in ["MOVE z 0", "SWAPDB 0 1"] {
        let server = Server::start();
        let mut waiters = ["BZPOPMIN z 0", "BZPOPMIN none z 0"].map(|line| server.waiter(line));
        (server.client()).apply(["SELECT 1", "ZADD z 1 a 2 b", command]);
        waiters[0].read().check("['z' 'a' '1']");
        waiters[1].read().check("['z' 'b' '2']");
    }
}

#[test]
fn swapdb_serves_those_who_wait_on_lists_and_streams() {
    let server = Server::start();
    let lines = [
        "BLMOVE list out LEFT RIGHT 0",
        "BLPOP out 0",
        "XREAD BLOCK 0 STREAMS log $",
    ];
    let mut waiters = lines.map(|line| server.waiter(line));
    (server.client()).apply(["SELECT 1", "RPUSH list a", "XADD log 1-1 f v", "SWAPDB 1 0"]);
    waiters[0].read().check("'a'");
    waiters[1].read().check("['out' 'a']");
    waiters[2].read().check("[['log' [['1-1' ['f' 'v']]]]]");
}

#[test]
fn swapdb_fails_the_watch_of_a_key_that_is_in_either_database() {
    let server = Server::start();
    let (mut watcher, mut other) = (server.client(), server.client());
    other.apply(["SET k v"]);
    for (key, swap, outcome) in [
        ("k", "0 1", "nil"),
        ("k", "0 1", "nil"),
        ("k", "0 0", "[PONG]"),
        ("k", "1 2", "[PONG]"),
        ("none", "0 1", "[PONG]"),
    ] {
        watcher.apply([format!("WATCH {key}")]);
        other.apply([format!("SWAPDB {swap}")]);
        watcher.transaction(&["PING"]).check(outcome);
    }
}

#[test]
fn swapped_keys_can_be_read_written_and_expire_in_their_new_database() {
    let server = Server::start();
    let mut client = server.client();
    client.apply((0..3000).map(|n| format!("SET k{n} {n}")));
    client.apply([
        &format!("SET brief v PXAT {}", now_ms() + 200),
        "SWAPDB 0 7",
        "SELECT 7",
    ]);
    let increments: Vec<_> = (0..3000).map(|n| format!("INCR k{n}")).collect();
    let counts = client.pipeline(&increments);
    assert!(counts.iter().map(|count| count.int()).eq(1..=3000));
    client.await_info("db7", "keys=3000,expires=0,avg_ttl=0");
    server.client().script("GET k1 => nil\nDBSIZE => 0");
}

#[test]
fn transaction_meets_no_expired_key_that_it_has_swapped_in() {
    let server = Server::start();
    let mut client = server.client();
    for round in 0..300 {
        client.apply(["SELECT 1", "SET k v PX 1", "SELECT 0"]);
        client.apply(vec!["PING"; round]);
        let replies = client.transaction(&["SWAPDB 0 1", "PTTL k"]);
        assert!(matches!(replies.items()[1].int(), 1 | -2), "{replies}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn string_and_database_commands_match_redis() {
    let commands = [
        "GETEX @",
        "GETEX @ PERSIST",
        "GETEX @ EXAT #",
        "GETEX @ PXAT #",
        "GETEX @ PX",
        "GETEX @ NX",
        "GETEX @ PERSIST EXAT #",
        "GETEX @ EXAT # PERSIST",
        "GETEX @ EXAT # EXAT #",
        "GETEX @ EXAT # PXAT #",
        "GETEX @ KEEPTTL",
        "GETEX @ EX 0",
        "GETSET @ #",
        "APPEND @ #",
        "INCRBYFLOAT @ #",
        "MSETNX @ # @ #",
        "MSETNX @ # @",
        "GETRANGE @ # #",
        "SUBSTR @ # #",
        "SETRANGE @ # #",
        "MOVE @ #",
        "SWAPDB # #",
        "SELECT 0",
        "SELECT 1",
        "DEL @",
        "DEL @",
        "SADD @ m",
    ];
    let values = [
        "0",
        "1",
        "1",
        "2",
        "-1",
        "-3",
        "-40",
        "16",
        "x",
        "\"\"",
        "1.5",
        "99999999999",
    ];
    let (mut rng, mut lines) = (Rng::with_seed(4), Vec::new());
    for _ in 0..6000 {
        let words = rng
            .choice(commands)
            .unwrap()
            .split(' ')
            .map(|word| match word {
                "@" => rng.choice(["a", "b", "c"]).unwrap(),
                "#" => rng.choice(values).unwrap(),
                word => word,
            });
        let line = words.collect::<Vec<_>>().join(" ");
        lines.push(format!("{line}; MGET a b c; PEXPIRETIME a; PEXPIRETIME b"));
    }
    assert_same_as_peer(&lines);
}

#[test]
#[ignore = "needs redis-server"]
#[cfg(target_arch = "x86_64")]
fn incrbyfloat_has_the_digits_of_redis() {
    let odd = "inf -Infinity nan 1e4932 1.2e4932 1e5000 1e-4940 1e-5000 -0 .5 5. +3 1e 0x1.8 -0X1p-3 \
        0x . 1e99999999999999999999 0e99999999999999999999 1e400 0.000000000000000005 -1e-30 \
        18446744073709551615 1_0 0.000003814697265625";
    let odd = odd.split(' ').chain(["\" 1\"", "\"1 \"", "\"\""]);
    let twice = |text| {
        format!("DEL k; INCRBYFLOAT k {text}; INCRBYFLOAT k {text}; SET k {text}; INCRBYFLOAT k 1")
    };
    let (mut rng, mut lines) = (Rng::with_seed(5), odd.map(twice).collect::<Vec<_>>());
    for n in 0..2000 {
        let (digits, exponent) = (rng.i64(..) >> rng.u32(0..64), rng.i32(-25..8));
        lines.push(format!("INCRBYFLOAT k{} {digits}e{exponent}", n / 4));
    }
    assert_same_as_peer(&lines);
}

#[test]
fn long_string_is_the_same_as_in_redis_however_it_is_changed() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut lines = Vec::from_iter((0..200).map(|step| {
        let (piece, at) = (
            format!("{step}").repeat(rng.usize(1..3000)),
            rng.usize(..200_000),
        );
        match rng.u8(..8) {
            0..3 => format!("APPEND s{} {piece}", step % 2),
            3..5 => format!("SETRANGE s{} {at} {piece}", step % 2),
            5 => "COPY s0 s1 REPLACE".into(),
            _ => format!("GETRANGE s{} {at} {}", step % 2, at + piece.len()),
        }
    }));
    lines.extend(
        [
            "SET s2 1",
            "RPUSH l 2 1 0",
            "SORT l BY s* ALPHA GET s*",
            "SORT l BY s*",
            "INCR s0",
            "INCRBYFLOAT s0 1",
            "MGET s0 s1",
        ]
        .map(String::from),
    );
    crate::support::assert_same_as_peer(&lines);
}
