//! Deadlines on members of sorted sets and sets.

use crate::support::{Client, Server, Setup, now_ms, wait_past};

/// Runs a script for both types. In it `#` stands for Z or S, and `key` holds m0 to m2.
fn check_both_types(script: &str) {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("key", 0..3);
    client.script(&script.replace('#', "Z"));
    client.check("FLUSHALL", "OK");
    client.fill_set("key", 0..3);
    client.script(&script.replace('#', "S"));
}

#[test]
fn replies_say_what_happened_to_each_member() {
    check_both_types(
        "#EXPIREAT key 4100000000 MEMBERS 2 m0 nobody => [1 -2]
         #EXPIRETIME key MEMBERS 3 m0 m1 nobody => [4100000000 -1 -2]
         #PEXPIREAT key 4100000000500 nx members 2 m0 m1 => [0 1]
         #PEXPIRETIME key MEMBERS 2 m0 m1 => [4100000000000 4100000000500]
         #EXPIRE key 1000 XX MEMBERS 1 m2 => [0]
         #PEXPIREAT key 4100000000400 GT MEMBERS 3 m0 m1 m2 => [1 0 0]
         #PEXPIREAT key 4100000000400 LT MEMBERS 3 m0 m1 m2 => [0 1 1]
         #PERSIST key MEMBERS 3 m0 m0 nobody => [1 -1 -2]
         #TTL key MEMBERS 2 m0 nobody => [-1 -2]
         TTL key => -1
         #EXPIRE none 10 MEMBERS 2 a b => [-2 -2]
         #PTTL none MEMBERS 1 a => [-2]
         #PERSIST none MEMBERS 1 a => [-2]
         #EXPIRE key 0 MEMBERS 1 m0 => [2]
         #PEXPIREAT key 1 MEMBERS 3 m0 m1 m2 => [-2 2 2]
         EXISTS key none => 0",
    );
}

#[test]
fn bad_arguments_change_nothing() {
    check_both_types(
        "#EXPIRE key soon MEMBERS 1 m0 => -ERR value is not an integer or out of range
         #EXPIRE key -1 MEMBERS 1 m0 => -ERR ...
         #EXPIRE key 9223372036854775807 MEMBERS 1 m0 => -ERR invalid expire time ...
         #EXPIRE key 10 MEMBERS 2 m0 => -ERR ...
         #EXPIRE key 10 MEMBERS 1 m0 m1 => -ERR ...
         #EXPIRE key 10 MEMBERS 0 m0 => -ERR ...
         #EXPIRE key 10 FIELDS 1 m0 => -ERR ...
         #EXPIRE key 10 NX XX MEMBERS 1 m0 => -ERR ...
         #TTL key MEMBERS 1 => -ERR wrong number of arguments ...
         #TTL key MEMBERS 2 m0 m1 => [-1 -1]
         SET text x => OK
         #EXPIRE text 10 MEMBERS 1 m0 => -WRONGTYPE ...
         #TTL text MEMBERS 1 m0 => -WRONGTYPE ...",
    );
}

#[test]
fn relative_deadlines_count_from_now() {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["ZADD Z 1 a 2 b", "SADD S a b"]);
    for kind in ["Z", "S"] {
        let start = now_ms();
        let mut call = |rest: &str| client.call(&format!("{kind}{}", rest.replace('@', kind)));
        call("EXPIRE @ 1000 MEMBERS 1 a").check("[1]");
        call("PEXPIRE @ 1000000 MEMBERS 1 b").check("[1]");
        let (millis, seconds) = (call("PTTL @ MEMBERS 2 a b"), call("TTL @ MEMBERS 2 a b"));
        let least = 1_000_000 - (now_ms() - start) - 1;
        for (millis, seconds) in millis.items().iter().zip(seconds.items()) {
            assert!((least..=1_000_000).contains(&millis.int()), "{millis}");
            assert!((least / 1000..=1000).contains(&seconds.int()), "{seconds}");
        }
    }
}

/// Gives every member below `m<count>` of `z` and `s` the deadline.
fn expire_first(client: &mut Client, count: usize, deadline: i64) {
    let members: String = (0..count).map(|n| format!(" m{n}")).collect();
    let commands = ["ZPEXPIREAT z", "SPEXPIREAT s"];
    client.apply(commands.map(|start| format!("{start} {deadline} MEMBERS {count}{members}")));
}

#[test]
fn expired_member_shows_in_no_read() {
    let server = Server::start();
    let mut client = server.client();
    for last in [3, 1000] {
        client.fill_sorted_set("z", 0..last + 1);
        client.fill_set("s", 0..last + 1);
        let reads = [
            ("ZCARD z", "1"),
            ("ZSCORE z m0", "nil"),
            ("ZRANK z m@", "0"),
            ("ZCOUNT z -inf +inf", "1"),
            ("ZRANGE z 0 -1", "['m@']"),
            ("ZRANDMEMBER z -2", "['m@' 'm@']"),
            ("ZSCAN z 0 COUNT 5000", "['0' ['m@' '@']]"),
            ("ZAROUND z m@ 5 5", "[0 ['m@']]"),
            ("ZQUANTILE z 0", "['@']"),
            ("ZTTL z MEMBERS 1 m0", "[-2]"),
            ("ZUNION 2 z s", "['m@']"),
            ("SCARD s", "1"),
            ("SMISMEMBER s m0 m@", "[0 1]"),
            ("SMEMBERS s", "['m@']"),
            ("SINTERCARD 2 s s", "1"),
        ];
        let reads = reads.map(|(a, b)| [a, b].map(|text| text.replace('@', &last.to_string())));
        let deadline = now_ms() + 200;
        expire_first(&mut client, last, deadline);
        // Reading right up to the deadline keeps the keys published.
        while now_ms() <= deadline {
            client.apply(["ZCARD z", "SCARD s"]);
        }
        let replies = client.pipeline(&reads.each_ref().map(|[line, _]| line));
        for (reply, [line, expected]) in replies.iter().zip(&reads) {
            assert!(reply.matches(expected), "{line}: {reply}");
        }
    }
}

#[test]
fn expired_member_shows_in_no_write() {
    let server = Server::start();
    let mut client = server.client();
    for (write, expected) in [
        ("ZPOPMIN z", "['m2' '2']"),
        ("BZPOPDUE 0 1 z", "['z' [['m2' '2']]]"),
        ("ZINCRBY z 5 m1", "'5'"),
        ("ZADD z NX 1 m0", "1"),
        ("ZREM z m0", "0"),
        ("ZUNIONSTORE out 2 z s", "1"),
        ("ZPERSIST z MEMBERS 1 m0", "[-2]"),
        ("SPOP s 5", "['m2']"),
        ("SMOVE s t m0", "0"),
    ] {
        client.check("FLUSHALL", "OK");
        client.fill_sorted_set("z", 0..3);
        client.fill_set("s", 0..3);
        let deadline = now_ms() + 10;
        expire_first(&mut client, 2, deadline);
        wait_past(deadline);
        client.check(write, expected);
    }
}

#[test]
fn key_goes_with_its_last_member_even_if_nobody_touches_it() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("z", 0..500);
    client.fill_set("s", 0..5);
    let members: String = (0..500).map(|n| format!(" m{n}")).collect();
    client.transaction(&[
        &format!("ZPEXPIRE z 30 MEMBERS 500{members}"),
        &format!("SPEXPIRE s 30 MEMBERS 500{members}"),
        "RENAME z renamed",
        "COPY s copied",
    ]);
    server.await_metric("expired_members_total", 510);
    server.await_metric("shard_keys", 0);
    client.script("EXISTS z s renamed copied => 0 \n KEYS * => [] \n DBSIZE => 0");
}

#[test]
fn deadline_stays_through_a_score_change_and_a_copy_but_not_a_store_or_a_removal() {
    Server::start().client().script(
        "ZADD z 1 a 2 b => 2
         ZEXPIREAT z 4100000000 MEMBERS 2 a b => [1 1]
         ZADD z 5 a => 0
         ZINCRBY z 1 a => '6'
         ZREM z b => 1
         ZADD z 2 b => 1
         COPY z copy => 1
         RENAME copy moved => OK
         ZUNIONSTORE union 1 z => 2
         ZRANGESTORE z z 0 -1 => 2
         ZEXPIRETIME moved MEMBERS 2 a b => [4100000000 -1]
         ZEXPIRETIME union MEMBERS 1 a => [-1]
         ZEXPIRETIME z MEMBERS 1 a => [-1]",
    );
}

#[test]
fn changing_a_deadline_aborts_a_watching_transaction() {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["ZADD z 1 a", "WATCH z", "ZEXPIRE z 1000 MEMBERS 1 a"]);
    client.transaction(&["PING"]).check("nil");
}

#[test]
fn deadlines_run_on_while_the_server_is_down() {
    for (setup, persist) in [(Setup::new().logged(), "PING"), (Setup::new(), "SAVE")] {
        let server = setup.start();
        let mut client = server.client();
        client.apply(["ZADD z 1 reborn", "ZPEXPIRE z 1 MEMBERS 1 reborn"]);
        wait_past(now_ms() + 1);
        client.transaction(&[
            "ZINCRBY z 5 reborn",
            "ZADD z 1 brief 2 saved 3 lasting",
            "ZPEXPIRE z 200 MEMBERS 2 brief saved",
            "ZPEXPIRE z 900000 MEMBERS 1 lasting",
            "ZUNIONSTORE derived 1 z",
            "ZINCRBY z 1 brief",
            "ZPERSIST z MEMBERS 1 saved",
        ]);
        let lasting = client.call("ZPEXPIRETIME z MEMBERS 1 lasting");
        client.apply([persist]);
        server.crash();
        wait_past(now_ms() + 200);
        setup.start().client().script(&format!(
            "ZRANGE z 0 -1 WITHSCORES => ['saved' '2' 'lasting' '3' 'reborn' '5']
             ZPEXPIRETIME z MEMBERS 1 lasting => {lasting}
             ZCARD derived => 4"
        ));
    }
}
