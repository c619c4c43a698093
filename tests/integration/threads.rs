//! Threads that are parked and woken.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::{Setup, in_parallel};

#[test]
fn one_thread_is_awake_when_idle_unless_each_shard_is_to_have_its_own() {
    let server = Setup::new().parking().start();
    let mut client = server.client();
    client.await_info("threads_awake", 1);
    client.check("CONFIG SET park-threads no", "OK");
    server.await_metric("threads_awake", 4);
    client.check("CONFIG SET park-threads yes", "OK");
    server.await_metric("threads_awake", 1);
}

#[test]
fn clients_lose_nothing_as_their_threads_come_and_go() {
    const CLIENTS: usize = 6;
    let (server, is_done) = (Setup::new().logged().start(), AtomicBool::new(false));
    let mut waiter = server.waiter("BLPOP last 0");
    let large = server.client().set_large_value();
    let rounds = in_parallel(1 + CLIENTS, |role| {
        let (mut client, mut rounds) = (server.client(), 0);
        for _ in (0..20).filter(|_| role == 0) {
            for (setting, awake) in [("yes", "1"), ("no", "4")] {
                client.check(&format!("CONFIG SET park-threads {setting}"), "OK");
                client.await_info("threads_awake", awake);
            }
        }
        is_done.fetch_or(role == 0, Relaxed);
        while !is_done.load(Relaxed) {
            rounds += 1;
            let lines = [
                format!("INCR own{role}"),
                format!("MSET a{role} 1 b{role} 1"),
                "INCR all".into(),
            ];
            assert_eq!(client.pipeline(&lines)[0].int(), rounds);
            if role == 1 && rounds % 16 == 0 {
                client.check("GET large", &format!("'{large}'"));
            }
            std::thread::yield_now();
        }
        rounds
    });
    let mut client = server.client();
    assert_eq!(client.call("GET all").number(), rounds.iter().sum::<i64>());
    client.check("RPUSH last x", "1");
    waiter.read().check("['last' 'x']");
}
