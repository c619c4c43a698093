//! A request waits only for the scripts that were there before it, and holds up nobody for ever.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use crate::support::{Client, FOR_EVER, Reply, Server, Setup, UNTIL_RELEASED, wait_until};

/// Counts its runs in its key, and lasts for `ARGV[1]` milliseconds.
const TIMED: &str = "local function ms()
      local now = redis.call('TIME') return now[1] * 1e3 + now[2] / 1e3
    end
    local due = ms() + ARGV[1]
    while ms() < due do for i = 1, 1e4 do end end
    return redis.call('INCR', KEYS[1])";

/// A fair wait takes one or two. A request that outlasts them all is waiting for a quiet moment.
const MOST_RUNS: usize = 150;

/// Does `work` while four clients each repeat a long script, on the keys `a` to `d`.
#[track_caller]
fn beside_repeated_scripts(work: impl FnOnce(&mut Client)) {
    let server = Setup::new().logged().start();
    let (started, is_done) = (&AtomicUsize::new(0), &AtomicBool::new(false));
    let outlasted = thread::scope(|scope| {
        // Unequal lengths, so that they do not end together.
        let repeaters = [("a", "43"), ("b", "47"), ("c", "53"), ("d", "59")].map(|(key, ms)| {
            let mut client = server.client();
            scope.spawn(move || {
                (0..MOST_RUNS).all(|run| {
                    let reply = client.call_args(&["EVAL", TIMED, "1", key, ms]);
                    assert!(!reply.is_error(), "{reply}");
                    started.fetch_add(usize::from(run == 0), Relaxed);
                    !is_done.load(Relaxed)
                })
            })
        });
        wait_until("all four repeat", || started.load(Relaxed) == 4);
        work(&mut server.client());
        is_done.store(true, Relaxed);
        repeaters.map(|repeater| repeater.join().unwrap())
    });
    assert_eq!(outlasted, [false; 4], "it waited until the scripts stopped");
}

/// More keys than a job locks one by one.
fn many_keys() -> String {
    Vec::from_iter((0..3000).map(|n| format!("k{n}"))).join(" ")
}

#[test]
fn read_of_several_keys_is_answered_beside_repeated_scripts() {
    beside_repeated_scripts(|client| {
        for _ in 0..3 {
            let counts = client.call("MGET a b c d");
            assert!(counts.items().iter().all(|count| count.number() > 0));
        }
    });
}

#[test]
fn write_of_several_keys_is_answered_beside_repeated_scripts() {
    beside_repeated_scripts(|client| {
        client.check("MSET a 1000 b 1000 c 1000 d 1000", "OK");
        let counts = client.transaction(&["INCR d", "INCR c", "INCR b", "INCR a"]);
        assert!(counts.items().iter().all(|count| count.int() > 1000));
        client.check(
            r#"EVAL "return redis.call('DEL', unpack(ARGV))" 0 a b c d"#,
            "4",
        );
    });
}

#[test]
fn command_on_the_whole_keyspace_is_answered_beside_repeated_scripts() {
    beside_repeated_scripts(|client| {
        client.check("DBSIZE", "4");
        client.call("KEYS *").sorted().check("['a' 'b' 'c' 'd']");
        client.script("SET other 1 => OK \n FLUSHDB => OK \n EXISTS other => 0");
    });
}

#[test]
fn wide_command_is_answered_beside_repeated_scripts() {
    beside_repeated_scripts(|client| {
        for command in ["EXISTS", "DEL"] {
            client.check(&format!("{command} a b c d {}", many_keys()), "4");
        }
    });
}

#[test]
fn saves_finish_beside_repeated_scripts() {
    beside_repeated_scripts(|client| {
        client.script("SAVE => OK \n BGSAVE => Background ...");
        client.await_info("rdb_bgsave_in_progress", 0);
        assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    });
}

#[test]
fn compaction_finishes_beside_repeated_scripts() {
    beside_repeated_scripts(|client| {
        crate::persistence::compact(client);
        assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
    });
}

/// A new client whose last line the server has taken up. Only that line's reply is left to read.
fn held_up(server: &Server, lines: &[&str]) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let list = format!("CLIENT LIST ID {}", client.call("CLIENT ID").int());
    let (last, others) = lines.split_last().unwrap();
    client.apply(others);
    client.send(last);
    let command = format!("cmd={}", last.split(' ').next().unwrap().to_lowercase());
    wait_until("it is taken up", || {
        observer.call(&list).text().contains(&command)
    });
    client
}

#[test]
fn requests_for_a_held_key_run_in_order_of_arrival() {
    let server = Setup::new().patient().start();
    let mut script = server.long_script(&["EVAL", UNTIL_RELEASED, "1", "q"]);
    let queued = || server.metric("shard_queue_depth");
    wait_until("the script's job shows", || queued() > 0.0);
    let mut clients = Vec::from_iter((0..8).map(|n| {
        let before = queued();
        let client = held_up(&server, &[&format!("RPUSH q {n}")]);
        wait_until("it is queued", || queued() > before);
        client
    }));
    let _release = server.release_scripts();
    script.read().check("nil");
    let lengths = Vec::from_iter(clients.iter_mut().map(|client| client.read().int()));
    assert_eq!(lengths, Vec::from_iter(1..=8));
}

#[test]
fn queued_request_is_cancelled_with_busy_and_its_other_keys_go_on() {
    let wide = format!("DEL q a b c d {}", many_keys());
    for lines in [
        &["MSET a 9 b 9 q 9 c 9 d 9"][..],
        &["MULTI", "MSET a 9 b 9 c 9 d 9", "INCR q", "EXEC"],
        &[r#"EVAL "return redis.call('DEL', unpack(KEYS))" 5 a b c d q"#],
        &[&wide],
        &["FLUSHDB"],
        &["FLUSHALL"],
    ] {
        let server = Setup::new().flag("busy-reply-threshold", 300).start();
        let mut client = server.client();
        client.check("MSET a 1 b 1 c 1 d 1", "OK");
        let mut stuck = server.long_script(&["EVAL", FOR_EVER, "1", "q"]);
        let mut queued = held_up(&server, lines);
        client.script("INCR a => 2 \n INCR b => 2 \n INCR c => 2 \n INCR d => 2");
        queued.read().check("-BUSY ...");
        client.check("SCRIPT KILL", "OK");
        stuck.read().check("-ERR Script killed by user ...");
        queued.check("MGET a b c d q", "['2' '2' '2' '2' nil]");
        server.await_metric("shard_held_keys", 0);
    }
}

#[test]
fn pipeline_with_one_command_held_up_does_not_hold_its_other_keys() {
    let server = Setup::new().patient().start();
    let mut script = server.long_script(&["EVAL", UNTIL_RELEASED, "1", "q"]);
    let (mut piped, mut client) = (server.client(), server.client());
    let lines = ["INCR before", "INCR q", "INCR after", "INCR {q}after"];
    piped.send_all(&lines);
    wait_until("it has begun", || !client.call("GET before").is_nil());
    client.script("INCR before => 2 \n INCR after => 1 \n INCR {q}after => 1");
    let _release = server.release_scripts();
    script.read().check("nil");
    Reply::Array(lines.map(|_| piped.read()).into()).check("[1 1 2 2]");
}

#[test]
fn writes_to_other_keys_go_on_while_a_flush_waits_for_a_script() {
    for flush in ["FLUSHDB", "FLUSHALL"] {
        let server = Setup::new().patient().start();
        let mut script = server.long_script(&["EVAL", UNTIL_RELEASED, "1", "q"]);
        let (mut flusher, mut client) = (held_up(&server, &[flush]), server.client());
        for n in 0..50 {
            client.check(&format!("MSET k{n} 1 other{n} 1"), "OK");
        }
        let _release = server.release_scripts();
        script.read().check("nil");
        flusher.read().check("OK");
        client.check("DBSIZE", "0");
    }
}
