//! Keys with deadlines, as time passes.

use crate::support::{Server, now_ms, wait_past, wait_until};

#[test]
fn no_read_returns_an_expired_key() {
    let server = Server::start();
    let mut client = server.client();
    let reads = [
        ("ZCARD z", "0"),
        ("ZSCORE z a", "nil"),
        ("ZUNION 2 z s", "[]"),
        ("SMEMBERS s", "[]"),
        ("MGET text", "[nil]"),
        ("EXISTS z s text", "0"),
        ("TYPE z", "none"),
        ("PTTL s", "-2"),
        ("KEYS *", "[]"),
        ("SCAN 0 COUNT 1000", "['0' []]"),
        ("RANDOMKEY", "nil"),
    ];
    let deadline = now_ms() + 150;
    client.apply(["ZADD z 1 a", "SADD s a", "SET text a"]);
    client.apply(["z", "s", "text"].map(|key| format!("PEXPIREAT {key} {deadline}")));
    // Reading right up to the deadline keeps the keys published.
    while now_ms() <= deadline {
        client.apply(reads.map(|(line, _)| line));
    }
    for (line, expected) in reads {
        client.check(line, expected);
    }
}

#[test]
fn write_to_an_expired_key_starts_afresh() {
    let server = Server::start();
    let mut client = server.client();
    let keys = ["a", "b", "c", "d", "e"];
    client.apply(keys.map(|key| format!("ZADD {key} 1 old")));
    client.apply(keys.map(|key| format!("PEXPIRE {key} 20")));
    wait_past(now_ms() + 20);
    client.script(
        "ZINCRBY a 5 old => '5'
         TTL a => -1
         SADD b new => 1
         SET c lock NX => OK
         RENAME d other => -ERR no such key
         PERSIST e => 0",
    );
}

#[test]
fn untouched_keys_are_reclaimed() {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["SET lasting x EX 10000"]);
    for db in [7, 0] {
        client.apply([format!("SELECT {db}")]);
        client.apply((0..1000).map(|n| format!("SET k{n} x PX {}", 1 + n % 50)));
    }
    client.await_info("expired_keys", 2000);
    client.check("DBSIZE", "1");
    server.await_metric("shard_keys", 1);
    server.await_metric("expired_keys_total", 2000);
}

#[test]
fn deadline_that_was_removed_or_put_off_does_not_fire() {
    let server = Server::start();
    let mut client = server.client();
    let keys = ["kept", "put-off", "replaced", "remade", "stored", "moved"];
    let mut lines = Vec::new();
    for key in keys {
        lines.extend([format!("ZADD {key} 1 a"), format!("PEXPIRE {key} 50")]);
    }
    let changes = [
        "PERSIST kept",
        "EXPIRE put-off 1000",
        "SET replaced x",
        "ZREM remade a",
        "ZADD remade 1 b",
        "ZUNIONSTORE stored 1 stored",
        "RENAME moved doomed",
        "ZADD moved 1 b",
    ];
    lines.extend(changes.map(String::from));
    client.transaction(&lines);
    wait_until("the renamed key is reclaimed", || {
        client.call("DBSIZE").int() <= 6
    });
    client.check(&format!("EXISTS {}", keys.join(" ")), "6");
    client.check("EXISTS doomed", "0");
}

#[test]
fn deadline_follows_the_value() {
    Server::start().client().script(
        "ZADD z 1 a => 1
         PEXPIREAT z 4102444800123 => 1
         ZADD z 2 b => 1
         COPY z copy => 1
         RENAME z moved => OK
         PEXPIRETIME copy => 4102444800123
         EXPIRETIME moved => 4102444800
         SET n 1 PXAT 4102444800123 => OK
         INCR n => 2
         SET n 5 KEEPTTL => OK
         PEXPIRETIME n => 4102444800123
         SET n 6 => OK
         PEXPIRETIME n => -1
         EXPIRE moved -1 => 1
         EXISTS moved => 0",
    );
}

#[test]
fn remaining_time_counts_down() {
    let server = Server::start();
    let mut client = server.client();
    let start = now_ms();
    client.check("SETEX key 1000 x", "OK");
    wait_past(now_ms() + 10);
    let left = client.call("PTTL key").int();
    let least = 1_000_000 - (now_ms() - start) - 1;
    assert!((least..=999_990).contains(&left), "{left}");
}
