//! Scripts that do not end.

use crate::support::{Setup, wait_until};

fn impatient() -> Setup {
    Setup::new().logged().impatient()
}

#[test]
fn long_script_holds_up_only_its_keys_and_a_kill_takes_back_its_writes() {
    for shards in [1, 4] {
        let server = impatient().shards(shards).start();
        let mut client = server.client();
        client.script("MSET declared 1 found 1 => OK \n SCRIPT KILL => -NOTBUSY ...");
        for endless in [
            "while true do pcall(function() while true do end end) end",
            "string.find(('a'):rep(99), ('a*'):rep(40) .. 'b')",
        ] {
            let script =
                format!("redis.call('INCR', KEYS[1]) redis.call('DEL', 'found') {endless}");
            let mut stuck = server.overdue_script(&["EVAL", &script, "1", "declared"], "declared");
            wait_until("it has found its key", || {
                client.call("GET found").is_error()
            });
            let replies = client.pipeline(&["SET free 1", "INCR declared", "INCR free", "DBSIZE"]);
            for (reply, expected) in replies.iter().zip(["OK", "-BUSY ...", "2", "-BUSY ..."]) {
                reply.check(expected);
            }
            client.check(
                r#"EVAL "return redis.call('INCR', 'found')" 0"#,
                "-BUSY ...",
            );
            client.check(r#"EVAL "return redis.call('INCR', 'free')" 0"#, "3");
            client.check("SCRIPT KILL", "OK");
            stuck.read().check("-ERR Script killed by user ...");
            client.check("MGET declared found", "['1' '1']");
        }
    }
}

#[test]
fn script_on_the_whole_keyspace_or_on_versions_can_be_killed() {
    let server = impatient().start();
    let mut client = server.client();
    client.check("SET a 1", "OK");
    let script = "redis.call('FLUSHALL') while true do end";
    let mut stuck = server.overdue_script(&["EVAL", script, "0"], "any");
    client.check("SCRIPT KILL", "OK");
    stuck.read().check("-ERR Script killed by user ...");

    stuck.send(r#"EVAL_RO "redis.call('GET', KEYS[1]) while true do end" 1 a"#);
    client.await_info("long_scripts_running", 1);
    client.script("INCR a => 2 \n SCRIPT KILL => OK");
    stuck.read().check("-ERR Script killed by user ...");
}

#[test]
fn request_that_waits_for_a_long_script_runs_after_it() {
    let server = Setup::new().flag("busy-reply-threshold", 0).start();
    let (mut stuck, mut waiting, mut admin) = (server.client(), server.client(), server.client());
    stuck.send(r#"EVAL "redis.call('SET', KEYS[1], 5) while true do end" 1 a"#);
    admin.await_info("long_scripts_running", 1);
    waiting.send("INCR a");
    admin.check("SCRIPT KILL", "OK");
    waiting.read().check("1");
}

#[test]
fn server_stops_cleanly_amid_an_endless_script() {
    let setup = impatient();
    let server = setup.start();
    server.client().check("SET a 1", "OK");
    let script = "redis.call('INCR', KEYS[1]) while true do end";
    let _stuck = server.overdue_script(&["EVAL", script, "1", "a"], "a");
    server
        .client()
        .script("BGREWRITEAOF => Background ... \n INCR b => 1");
    server.stop();
    setup.start().client().check("MGET a b", "['1' '1']");
}

#[test]
fn source_takes_pushes_while_a_long_script_holds_its_waiters_destination() {
    let server = impatient().start();
    let (mut waiter, mut client) = (server.waiter("BLMOVE from to LEFT LEFT 0"), server.client());
    let _stuck = server.overdue_script(&["EVAL", "while true do end", "1", "to"], "to");
    client.script("RPUSH from a => 1\nRPUSH from b => 2\nSCRIPT KILL => OK");
    waiter.read().check("'a'");
    client.script("LRANGE from 0 -1 => ['b']\nLRANGE to 0 -1 => ['a']");
}

#[test]
fn wide_command_behind_a_wide_long_script_gives_busy() {
    let server = impatient().start();
    let keys = |prefix: &str| Vec::from_iter((0..3000).map(|n| format!("{prefix}{n}")));
    let held = keys("held");
    let mut request = vec!["EVAL", "while true do end", "3000"];
    request.extend(held.iter().map(String::as_str));
    let _stuck = server.overdue_script(&request, "held0");
    let mut client = server.client();
    client.check(&format!("MGET {}", keys("free").join(" ")), "-BUSY ...");
    client.check("SCRIPT KILL", "OK");
}
