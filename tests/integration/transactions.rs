//! MULTI, EXEC and WATCH between connections and across shards.

use crate::support::{Server, Setup, in_parallel, now_ms, wait_past};

#[test]
fn queued_commands_have_no_effect_before_exec() {
    let server = Server::start();
    let (mut client, mut other) = (server.client(), server.client());
    let queue = "MULTI => OK \n SADD a x => QUEUED \n SMOVE a b x => QUEUED";
    client.script(queue);
    other.check("EXISTS a b", "0");
    client.script("DISCARD => OK \n EXISTS a b => 0");
    client.script(queue);
    client.check("EXEC", "[1 1]");
    other.check("SMEMBERS b", "['x']");
}

#[test]
fn error_while_queueing_aborts_but_error_while_running_does_not() {
    Server::start().client().script(
        "MULTI => OK
         INCR a => QUEUED
         ZADD b => -ERR wrong number of arguments for 'zadd' command
         EXEC => -EXECABORT Transaction discarded because of previous errors.
         MULTI => OK
         INCR a => QUEUED
         ZADD a 1 x => QUEUED
         INCR b => QUEUED
         EXEC => [1 -WRONGTYPE Operation against a key holding the wrong kind of value 1]",
    );
}

#[test]
fn transaction_may_hold_commands_without_keys() {
    let server = Server::start();
    let mut client = server.client();
    let lines = [
        "MSET a 1 b 2 c 3",
        "DBSIZE",
        "PING",
        "SELECT 2",
        "SET a 9",
        "KEYS *",
        "RANDOMKEY",
        "SCAN 0 COUNT 1000",
        "FLUSHDB",
        "INCR a",
        "CLIENT SETNAME inside",
        "UNWATCH",
    ];
    let reply = client.transaction(&lines);
    reply.check("[OK 3 PONG OK OK ['a'] 'a' ['0' ['a']] OK 1 OK OK]");
    client.script("DBSIZE => 1 \n CLIENT GETNAME => 'inside' \n SELECT 0 => OK \n DBSIZE => 3");
    client.transaction(&[""; 0]).check("[]");
}

/// Whether a transaction that watches `key` still runs after another client's `change`.
fn survives(server: &Server, key: &str, change: &str) -> bool {
    let (mut client, mut other) = (server.client(), server.client());
    other.apply(["FLUSHALL", "ZADD z 1 a", "SADD s a", "SET n 1", "SADD t b"]);
    client.check(&format!("WATCH unrelated {key}"), "OK");
    other.pipeline(&change.split(';').collect::<Vec<_>>());
    let ran = !client.transaction(&["SET proof 1"]).is_nil();
    assert_eq!(client.call("EXISTS proof").int() == 1, ran);
    ran
}

#[test]
fn change_to_a_watched_key_aborts_the_transaction() {
    let server = Server::start();
    for (key, change) in [
        ("z", "ZADD z 2 a"),
        ("z", "ZADD z 2 a; ZADD z 1 a"),
        ("z", "ZPOPMIN z"),
        ("z", "BZPOPMIN none z 0"),
        ("z", "EXPIRE z 1000"),
        ("z", "RENAME z other"),
        ("z", "ZUNIONSTORE z 1 z"),
        ("z", "FLUSHALL"),
        ("z", "FLUSHDB"),
        ("s", "SMOVE t s b"),
        ("s", "MULTI; SREM s a; INCR n; EXEC"),
        ("n", "SET n 1"),
        ("none", "COPY z none"),
        ("none", "SET none 1; DEL none"),
    ] {
        assert!(!survives(&server, key, change), "{change}");
    }
}

#[test]
fn command_that_changes_nothing_leaves_the_watch_intact() {
    let server = Server::start();
    for (key, change) in [
        ("z", "ZADD z 1 a"),
        ("z", "ZADD z NX 5 a"),
        ("z", "ZADD z nan a"),
        ("z", "ZREM z nobody"),
        ("z", "ZREMRANGEBYSCORE z 5 6"),
        ("z", "PERSIST z"),
        ("z", "ZUNIONSTORE out 2 z s"),
        ("z", "COPY z other"),
        ("z", "SELECT 1; ZADD z 5 b; FLUSHDB"),
        ("s", "SADD s a"),
        ("s", "SMOVE s t nobody"),
        ("n", "SET n 2 NX"),
        ("none", "DEL none"),
        ("none", "FLUSHALL"),
    ] {
        assert!(survives(&server, key, change), "{change}");
    }
}

#[test]
fn own_write_and_expiry_abort_too() {
    let server = Server::start();
    let mut client = server.client();
    client.apply(["WATCH key", "SET key 1"]);
    client.transaction(&["PING"]).check("nil");

    let deadline = now_ms() + 300;
    let set = format!("SET key 1 PXAT {deadline}");
    let replies = client.pipeline(&[&set, "WATCH key", "EXISTS key"]);
    wait_past(deadline);
    let was_watched_alive = replies[2].int() == 1;
    assert!(client.transaction(&["PING"]).is_nil() || !was_watched_alive);
}

#[test]
fn watches_end_with_exec_discard_unwatch_and_reset() {
    let server = Server::start();
    let mut client = server.client();
    for ending in [
        &["MULTI", "EXEC"][..],
        &["MULTI", "DISCARD"],
        &["UNWATCH"],
        &["RESET"],
    ] {
        client.apply(["WATCH a b c", "INCR a"]);
        client.apply(ending);
        client.apply(["INCR b"]);
        client.transaction(&["PING"]).check("[PONG]");
    }
}

#[test]
fn check_and_set_loses_no_update() {
    for setup in [Setup::new(), Setup::new().logged()] {
        let server = setup.start();
        in_parallel(4, |_| {
            let mut client = server.client();
            let mut done = 0;
            while done < 100 {
                let next = client.pipeline(&["WATCH a", "ZSCORE a m"])[1].number() + 1;
                let writes = [format!("ZADD a {next} m"), "INCR b".into()];
                done += usize::from(!client.transaction(&writes).is_nil());
            }
        });
        let totals = "ZSCORE a m => '400' \n GET b => '400'";
        server.client().script(totals);
    }
}
