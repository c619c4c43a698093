//! Client-side caching.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::{Client, Reply, Server, Setup, in_parallel, wait_until};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().speaking(3);
    client.check(&format!("CLIENT TRACKING ON {options}"), "OK");
    client
}

/// The invalidations that have come since it was last asked.
#[track_caller]
fn check_told(client: &mut Client, expected: &str) {
    client.send("PING");
    let pushes =
        std::iter::repeat_with(|| client.read()).take_while(|reply| !reply.matches("PONG"));
    assert_eq!(
        Vec::from_iter(pushes.map(|push| push.items()[1].to_string())).join(" "),
        expected
    );
}

#[test]
fn each_mode_hears_of_what_it_has_asked_for_once() {
    let server = Server::start();
    let [mut plain, mut opt_in, mut opt_out, mut broadcast, mut quiet] =
        ["", "OPTIN", "OPTOUT", "BCAST PREFIX b PREFIX c", "NOLOOP"]
            .map(|options| tracker(&server, options));
    plain.apply([
        "GET a",
        "MULTI",
        "ZCARD b",
        "EXEC",
        r#"EVAL "return redis.call('GET', 'c')" 0"#,
    ]);
    opt_in.apply(["GET a", "CLIENT CACHING YES", "GET b", "GET c"]);
    opt_out.apply([
        "CLIENT CACHING NO",
        "MULTI",
        "GET a",
        "GET b",
        "EXEC",
        "GET c",
    ]);
    quiet.apply(["GET a", "GET b", "SET a own"]);
    let mut writer = server.client();
    ["SET b 1", "SET c 1", "SET b 2"]
        .iter()
        .for_each(|write| writer.check(write, "OK"));
    check_told(&mut plain, "['a'] ['b'] ['c']");
    check_told(&mut opt_in, "['b']");
    check_told(&mut opt_out, "['c']");
    check_told(&mut broadcast, "['b'] ['c'] ['b']");
    check_told(&mut quiet, "['b']");
    plain.apply(["SET brief 1 PX 200", "GET brief"]);
    assert_eq!(plain.read().items()[1].to_string(), "['brief']");
    writer.apply(["FLUSHALL"]);
    check_told(&mut opt_in, "nil");
}

#[test]
fn invalidations_go_to_another_connection_while_that_lasts() {
    let server = Server::start();
    let (mut listener, mut writer) = (server.client(), server.client());
    let id = listener.call("CLIENT ID").int();
    listener.apply(["SUBSCRIBE __redis__:invalidate"]);
    let mut reader = tracker(&server, &format!("REDIRECT {id}"));
    reader.apply(["MGET a b"]);
    writer.apply(["SET a 1"]);
    listener
        .read()
        .check("['message' '__redis__:invalidate' ['a']]");
    writer.apply([format!("CLIENT KILL ID {id}"), "SET b 1".into()]);
    check_told(&mut reader, &id.to_string());
}

#[test]
fn table_has_a_bound_and_goes_with_its_last_client() {
    let server = Setup::new().flag("tracking-table-max-keys", 10).start();
    let (mut reader, mut admin) = (tracker(&server, ""), server.client());
    reader.send(&format!(
        "EXISTS{}",
        String::from_iter((0..50).map(|n| format!(" k{n}")))
    ));
    reader.read().check("0");
    (0..40).for_each(|_| assert_eq!(reader.read().items()[0].text(), "invalidate"));
    assert_eq!(admin.info_number("tracking_total_keys"), 10);
    drop(reader);
    wait_until("the table is empty", || {
        admin.info_number("tracking_total_keys") == 0
    });
}

#[test]
fn no_cache_keeps_a_stale_value_however_reads_race_writes() {
    const KEYS: [&str; 4] = ["a", "b", "c", "d"];
    let server = Setup::new().logged().start();
    let mut readers = Vec::from_iter(
        (0..2).map(|_| std::sync::Mutex::new((tracker(&server, ""), HashMap::new()))),
    );
    let call = |(client, cache): &mut (Client, HashMap<String, Reply>), line: &str| {
        client.send(line);
        loop {
            match client.read() {
                Reply::Push(items) => items[1]
                    .texts()
                    .iter()
                    .for_each(|key| _ = cache.remove(key)),
                reply => return reply,
            }
        }
    };
    for round in 0..150 {
        let is_written = AtomicBool::new(false);
        in_parallel(3, |role| {
            if let Some(reader) = readers.get(role) {
                let reader = &mut *reader.lock().unwrap();
                for key in KEYS.iter().cycle().take_while(|_| !is_written.load(SeqCst)) {
                    let value = call(reader, &format!("GET {key}"));
                    reader.1.insert(key.to_string(), value);
                }
            } else {
                server.client().apply([
                    "INCR a".into(),
                    "INCR b".into(),
                    format!("MSET c {round} d {round}"),
                    "INCR a".into(),
                ]);
                is_written.store(true, SeqCst);
            }
        });
        for reader in readers.iter_mut().map(|reader| reader.get_mut().unwrap()) {
            call(reader, "PING");
            for (key, cached) in &reader.1 {
                assert_eq!(
                    cached.to_string(),
                    server.client().call(&format!("GET {key}")).to_string(),
                    "{key}"
                );
            }
        }
    }
}

#[test]
fn no_way_of_reading_leaves_a_stale_value() {
    for lines in [
        "CLIENT TRACKING ON OPTIN; MULTI; CLIENT CACHING YES; GET k; EXEC",
        "CLIENT TRACKING ON OPTOUT; CLIENT CACHING NO; GET; GET k",
        "CLIENT TRACKING ON OPTOUT; MULTI; CLIENT CACHING NO; EXEC; GET k",
        "CLIENT TRACKING ON; MULTI; SET k 1; GET k; EXEC",
        "CLIENT TRACKING ON BCAST PREFIX a; CLIENT TRACKING ON BCAST",
    ] {
        let server = Server::start();
        let mut cache = server.client().speaking(3);
        cache.send_all(&Vec::from_iter(lines.split("; ").chain(["ECHO read"])));
        while cache.read().to_string() != "'read'" {}
        cache.send("ECHO quiet");
        while cache.read().to_string() != "'quiet'" {}
        server.client().apply(["SET k 2"]);
        assert!(
            cache.read().to_string().contains("'invalidate' ['k']"),
            "{lines}"
        );
    }
}

#[test]
fn reads_before_tracking_starts_and_pops_by_waiters_are_announced() {
    let server = Server::start();
    let (mut cache, _waiter) = (server.client().speaking(3), server.waiter("BLPOP q 0"));
    let mut await_invalidation = |lines: &[&str]| {
        cache.send_all(lines);
        while !cache.read().to_string().contains("invalidate") {}
    };
    await_invalidation(&["MULTI", "CLIENT TRACKING ON NOLOOP", "GET k", "EXEC"]);
    await_invalidation(&["MULTI", "RPUSH q x", "LRANGE q 0 -1", "EXEC"]);
}
