//! Pub/sub: who hears what, in which order, and what becomes of a subscriber that does not read.

use crate::support::{
    Client, MIB, Server, Setup, assert_mentions, assert_same_as_peer, in_parallel, wait_until,
};

fn subscriber(server: &Server, channel: &str) -> Client {
    let mut client = server.client();
    let confirmation = format!("['subscribe' '{channel}' 1]");
    client.check(&format!("SUBSCRIBE {channel}"), &confirmation);
    client
}

fn next_number(subscriber: &mut Client) -> i64 {
    subscriber.read().items()[2].number()
}

#[test]
fn message_reaches_each_channel_and_pattern_that_it_matches() {
    let server = Server::start();
    let (mut old, mut new) = (subscriber(&server, "news"), server.client().speaking(3));
    old.check("PSUBSCRIBE n*", "['psubscribe' 'n*' 2]");
    new.check("PSUBSCRIBE n*", ">['psubscribe' 'n*' 1]");
    server.client().script(
        "SELECT 3 => OK
         PUBLISH news hi => 3
         PUBLISH other hi => 0
         PUBSUB CHANNELS n* => ['news']
         PUBSUB NUMSUB news other => ['news' 1 'other' 0]
         PUBSUB NUMPAT => 1",
    );
    old.read().check("['message' 'news' 'hi']");
    old.read().check("['pmessage' 'n*' 'news' 'hi']");
    new.read().check(">['pmessage' 'n*' 'news' 'hi']");
    old.script(
        "PING => ['pong' '']
         GET k => -ERR Can't execute 'get': only ...
         RESET => RESET
         PUBLISH news again => 1",
    );
    new.read().check(">['pmessage' 'n*' 'news' 'again']");
}

#[test]
fn resp3_subscriber_hears_messages_while_it_is_blocked_and_its_own_after_the_reply() {
    let server = Server::start();
    let (mut client, mut other) = (server.client().speaking(3), server.client());
    client.check("SUBSCRIBE c", ">['subscribe' 'c' 1]");
    client
        .transaction(&["PUBLISH c own", "PING"])
        .check("[1 PONG]");
    client.read().check(">['message' 'c' 'own']");
    client.send("BZPOPMIN z 0");
    other.await_info("blocked_clients", 1);
    other.check("PUBLISH c hi", "1");
    client.read().check(">['message' 'c' 'hi']");
    other.check("ZADD z 1 a", "1");
    client.read().check("['z' 'a' ,1]");
}

#[test]
fn subscribers_show_in_client_list_info_and_metrics_until_they_are_gone() {
    let server = Server::start();
    let (mut listener, mut admin) = (subscriber(&server, "c"), server.client());
    listener.call("PSUBSCRIBE p*");
    let listed = admin.call("CLIENT LIST TYPE pubsub").text();
    assert_mentions(&listed, &["flags=P ", " sub=1 psub=1 "]);
    assert_eq!(listed.lines().count(), 1);
    assert!(
        !admin
            .call("CLIENT LIST TYPE normal")
            .text()
            .contains("flags=P")
    );
    admin.check("PUBLISH c hi", "1");
    listener.read();
    server.await_metric("pubsub_messages_total", 1);
    for count in [1, 0] {
        for name in ["pubsub_clients", "pubsub_channels", "pubsub_patterns"] {
            admin.await_info(name, count);
            server.await_metric(name, count);
        }
        admin.check("CLIENT KILL TYPE pubsub", &count.to_string());
    }
    listener.check_closed();
}

#[test]
fn message_of_a_transaction_comes_once_and_after_its_writes_can_be_read() {
    const ROUNDS: i64 = 300;
    let server = Setup::new().logged().start();
    let mut listener = subscriber(&server, "c");
    server.client().fill_sorted_set("big", 0..5_000);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut writer = server.client();
            for round in 1..=ROUNDS {
                let mut lines = vec![format!("PUBLISH c {round}"), "INCR n".into()];
                // One shard, several, and work that is run again on a worker.
                lines.extend(match round % 30 {
                    0 => Some("ZUNIONSTORE out 2 big big".into()),
                    1..15 => Some(format!("SET k{round} v")),
                    _ => None,
                });
                writer.transaction(&lines).check("[1 ...");
            }
        });
        let mut reader = server.client();
        for round in 1..=ROUNDS {
            assert_eq!(next_number(&mut listener), round);
            assert!(reader.call("GET n").number() >= round);
        }
    });
    listener.check("PING", "['pong' '']");
}

#[test]
fn transactions_on_one_key_are_heard_by_all_in_the_order_of_their_writes() {
    const EACH: usize = 200;
    let server = Setup::new().logged().start();
    let listeners = [subscriber(&server, "c"), subscriber(&server, "c")];
    let turns = in_parallel(4, |writer| {
        let mut client = server.client();
        let turn = |id: usize| {
            let mut lines = vec!["INCR n".to_string(), format!("PUBLISH c {id}")];
            lines.extend((0..id % 3).map(|n| format!("SET k{id}:{n} v")));
            (client.transaction(&lines).items()[0].int(), id as i64)
        };
        (writer * EACH..(writer + 1) * EACH)
            .map(turn)
            .collect::<Vec<_>>()
    });
    let mut turns = turns.concat();
    turns.sort_unstable();
    for mut listener in listeners {
        for &(_, id) in &turns {
            assert_eq!(next_number(&mut listener), id);
        }
    }
}

#[test]
fn transaction_that_does_not_take_effect_sends_nothing() {
    let server = Setup::new().logged().start();
    let (mut listener, mut client) = (subscriber(&server, "c"), server.client());
    client.apply(["WATCH k", "SET k changed"]);
    client.transaction(&["PUBLISH c watched"]).check("nil");
    server.fill_disk();
    let write = format!("SET k {}", "x".repeat(4 * MIB));
    client
        .transaction(&["PUBLISH c refused", &write])
        .check("-MISCONF ...");
    client.check("PUBLISH c plain", "1");
    listener.read().check("['message' 'c' 'plain']");
}

#[test]
fn subscriber_that_does_not_read_is_closed_and_holds_up_nobody() {
    for limit in ["pubsub 4mb 0 0", "pubsub 0 4mb 1"] {
        let server = Setup::new()
            .flag("client-output-buffer-limit", limit)
            .start();
        let (_stuck, mut reader) = (subscriber(&server, "c"), subscriber(&server, "c"));
        let (mut publisher, payload) = (server.client(), "x".repeat(MIB / 2));
        for _ in 0..64 {
            assert!(publisher.call_args(&["PUBLISH", "c", &payload]).int() >= 1);
            assert_eq!(reader.read().items()[2].text(), payload);
        }
        publisher.await_info("client_output_buffer_limit_disconnections", 1);
        publisher.check("PUBLISH c last", "1");
        wait_until("it is logged", || {
            server.log().contains("client-output-buffer-limit")
        });
    }
}

#[test]
fn subscriber_that_has_fallen_behind_gets_everything_before_its_unsubscription() {
    let server = Server::start();
    let (mut listener, padding) = (subscriber(&server, "c"), "x".repeat(4000));
    (server.client()).apply((0..3000).map(|n| format!("PUBLISH c {n}{padding}")));
    for n in 0..3000 {
        if n == 2000 {
            listener.send("UNSUBSCRIBE");
        }
        assert_eq!(listener.read().items()[2].text(), format!("{n}{padding}"));
    }
    listener.read().check("['unsubscribe' 'c' 0]");
}

#[test]
fn redis_rs_hears_messages_in_both_protocols() -> redis::RedisResult<()> {
    for query in ["", "?protocol=resp3"] {
        let server = Server::start();
        let url = format!("redis://127.0.0.1:{}/{query}", server.port);
        let mut connection = redis::Client::open(url)?.get_connection()?;
        let mut listener = connection.as_pubsub();
        listener.psubscribe("jobs:*")?;
        server.client().check("PUBLISH jobs:done 7", "1");
        let message = listener.get_message()?;
        assert_eq!(message.get_channel_name(), "jobs:done");
        assert_eq!(message.get_payload(), Ok(7));
        drop(listener);
        redis::cmd("SET").arg(&["k", "v"]).exec(&mut connection)?;
    }
    Ok(())
}

#[test]
fn subscriber_is_never_idle() {
    let server = Setup::new().flag("timeout", 1).start();
    let mut listener = subscriber(&server, "c");
    server.client().check_closed();
    listener.check("PING", "['pong' '']");
}

#[test]
#[ignore = "needs redis-server"]
fn pubsub_matches_redis() {
    assert_same_as_peer(&[
        "UNSUBSCRIBE; PUNSUBSCRIBE; UNSUBSCRIBE a b; SUBSCRIBE; PSUBSCRIBE; PUBLISH a; PUBLISH a b c",
        "PUBSUB; PUBSUB what; PUBSUB CHANNELS a b; PUBSUB NUMPAT x; PUBSUB NUMSUB; PUBLISH a b",
        "SUBSCRIBE a b a \"\"; PSUBSCRIBE a* a*",
        "PING; PING a b; GET k; GET; CLIENT GETNAME; NOSUCH; EXEC",
        "PUBSUB CHANNELS a*; PUBSUB NUMSUB a \"\" c; PUBSUB NUMPAT",
        "UNSUBSCRIBE b c \"\"; UNSUBSCRIBE; UNSUBSCRIBE; PUNSUBSCRIBE b*; PUNSUBSCRIBE",
        "MULTI; PUBLISH a b; SUBSCRIBE a; EXEC",
        "RESET; PUBSUB CHANNELS; GET k",
    ]);
}
