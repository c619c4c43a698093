//! Heavy work holds up only its own keys, even when one shard serves everything.

use std::thread;

use crate::support::{Client, Reply, Server, Setup};

/// The reply to `heavy`, and how many rounds another client has had meanwhile. A stalled server
/// answers only what slips in before the work starts.
fn rounds_during(server: &Server, heavy: &str, round: impl Fn(&mut Client)) -> (Reply, usize) {
    thread::scope(|scope| {
        let worker = scope.spawn(|| server.client().call(heavy));
        let (mut client, mut rounds) = (server.client(), 0);
        while !worker.is_finished() {
            round(&mut client);
            rounds += 1;
        }
        (worker.join().unwrap(), rounds)
    })
}

#[test]
fn other_clients_are_served_during_heavy_commands_and_saves() {
    let server = Setup::new().shards(1).logged().start();
    let mut client = server.client();
    client.fill_sorted_set("a", 0..100_000);
    client.fill_sorted_set("b", 50_000..150_000);
    for start in ["HSET h", "RPUSH l"] {
        client.fill(start, 0..100_000, |n| format!(" f{n} v"));
    }
    for heavy in [
        "ZUNIONSTORE out 2 a b",
        "ZINTERCARD 2 a b",
        "SAVE",
        "DUMP h",
        "LREM l 0 v",
    ] {
        let (reply, rounds) = rounds_during(&server, heavy, |client| {
            client.check("ZREVRANK a m99999", "0");
            client.apply(["INCR elsewhere"]);
        });
        assert!(!reply.is_error(), "{reply}");
        assert!(rounds > 10, "{rounds} rounds during {heavy}");
    }
}

#[test]
fn other_clients_are_served_while_a_large_set_of_integers_changes_form() {
    let server = Setup::new().shards(1).start();
    let mut client = server.client();
    client.fill_integers("ids", 0..300_000);
    for change in ["SADD s 5 text", "SMOVE other s text"] {
        client.apply(["COPY ids s REPLACE", "SADD other text"]);
        let (reply, rounds) =
            rounds_during(&server, change, |client| client.apply(["INCR elsewhere"]));
        reply.check("1");
        assert!(rounds > 50, "{rounds} rounds during {change}");
        client.check("SCARD s", "300001");
    }
}
