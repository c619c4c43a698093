//! Overlapping keys in opposite orders, and clients that vanish midway, leave nothing behind.

mod soak;

use std::time::Duration;

use fastrand::Rng;

use crate::support::workload::expand;
use crate::support::{Client, Setup, in_parallel};

const TOKENS: usize = 40;

/// None of these makes or destroys a token in the sets `t0` to `t5`.
const CONTENDED: &[&str] = &[
    "SMOVE <t> <t> <token>",
    "MULTI; SMOVE <t> <t> <token>; ZADD <q> 1 x; SMOVE <t> <t> <token>; EXEC",
    "WATCH <t> <q> <t>; MULTI; SMOVE <t> <t> <token>; INCR n; EXEC",
    "SUNIONSTORE out t0 t1 t2 t3 t4 t5",
    "SUNIONSTORE out t5 t4 t3 t2 t1 t0",
    "ZUNIONSTORE <q> 3 <q> <t> <q> AGGREGATE MAX",
    "ZINTERSTORE heavy 2 <large1|large2> <large1|large2>",
    "RENAME <q> <q>",
    "DEL <q> <q> <q>",
    "ZADD <q> 1 <token>",
    "BZPOPMIN <q> <q> <q> 0.001",
    "MULTI; DBSIZE; ZMPOP 2 <q> <q> MIN; EXEC",
];

/// What a client is in the middle of when it vanishes.
const UNFINISHED: &[&str] = &[
    "BZPOPMIN never <q> <q> 0",
    "BZMPOP 0 2 never nor-this MIN; PING",
    "WATCH <t> <q> never",
    "WATCH <t>; MULTI; DEL <t>",
    "ZUNIONSTORE heavy 2 large1 large2",
];

fn lines(rng: &mut Rng, templates: &[&str], count: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for _ in 0..count {
        let template = rng.choice(templates).unwrap();
        let text = expand(template, rng, |name, rng| match name {
            "token" => format!("m{}", rng.usize(..TOKENS)),
            prefix => format!("{prefix}{}", rng.usize(..6)),
        });
        lines.extend(text.split(';').map(String::from));
    }
    lines
}

fn vanish(mut client: Client, rng: &mut Rng) {
    client.send_all(&[lines(rng, CONTENDED, 3), lines(rng, UNFINISHED, 1)].concat());
    for _ in 0..rng.usize(..4) {
        client.read();
    }
    if rng.bool() {
        client.write(b"*3\r\n$4\r\nSREM\r\n$2\r\nt0");
    }
    if rng.bool() {
        // A reset, in place of an orderly close.
        client.socket().set_linger(Some(Duration::ZERO)).unwrap();
    }
}

/// `count` is a command and the start of six keys' names, such as `SCARD t`.
#[track_caller]
fn check_all_tokens_are_there(client: &mut Client, count: &str) {
    let sizes = client.transaction(&[0, 1, 2, 3, 4, 5].map(|n| format!("{count}{n}")));
    let total: i64 = sizes.items().iter().map(|size| size.int()).sum();
    assert_eq!(total, TOKENS as i64, "{count}");
}

fn fill_contended_keys(client: &mut Client) {
    client.fill_set("t0", 0..TOKENS);
    client.fill_sorted_set("large1", 0..1500);
    client.fill_sorted_set("large2", 1000..2500);
}

fn stress(setup: &Setup) {
    let server = setup.start();
    let mut client = server.client();
    fill_contended_keys(&mut client);
    in_parallel(10, |id| {
        let mut rng = Rng::with_seed(id as u64);
        let mut steady = server.client();
        for _ in 0..40 {
            if id % 2 == 0 {
                steady.pipeline(&lines(&mut rng, CONTENDED, 8));
            } else {
                vanish(server.client(), &mut rng);
            }
        }
    });
    client.await_info("connected_clients", 1);
    check_all_tokens_are_there(&mut client, "SCARD t");
    client.check("SUNIONSTORE out t0 t1 t2 t3 t4 t5", &TOKENS.to_string());
    client.script("ZADD never 1 x => 1 \n ZCARD never => 1 \n FLUSHALL => OK");
    for series in [
        "shard_held_keys",
        "awaited_keys",
        "watched_keys",
        "blocked_clients",
    ] {
        server.await_metric(series, 0);
    }
    // No key is left hidden: once published, they are all read without the queue.
    let read = "EXISTS t0 t1 t2 t3 t4 t5 q0 q1 q2 q3 q4 q5 out heavy large1 large2 never n";
    client.check(read, "0");
    let queued = || server.metric("reads_total{path=\"queue\"}");
    let before = queued();
    client.check(read, "0");
    assert_eq!(queued(), before);
}

#[test]
fn contention_and_vanishing_clients_leave_nothing_held() {
    stress(&Setup::new());
}

#[test]
fn contention_and_vanishing_clients_leave_nothing_held_with_the_log_on() {
    stress(&Setup::new().shards(3).logged());
}
