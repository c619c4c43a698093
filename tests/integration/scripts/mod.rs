//! EVAL and its relatives, and SORT, as one client sees them.

mod as_in_redis;
mod fair_waits;
mod found_keys;
mod long_runs;

use crate::support::{Server, Setup, assert_mentions};

#[test]
fn scripts_are_cached_by_eval_and_by_load_until_a_flush() {
    const ONE: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    let server = Server::start();
    let mut client = server.client();
    client.script(&format!(
        r#"EVALSHA {ONE} 0 => -NOSCRIPT No matching script. Please use EVAL.
        SCRIPT LOAD "return 1" => '{ONE}'
        EVALSHA_RO {} 0 => 1
        EVAL "return (" 0 => -ERR Error compiling script ...
        SCRIPT LOAD "return (" => -ERR Error compiling script ..."#,
        ONE.to_uppercase()
    ));
    assert_eq!(client.info_number("number_of_cached_scripts"), 1);
    client.script(&format!(
        "SCRIPT FLUSH ASYNC => OK \n SCRIPT EXISTS {ONE} x => [0 0]"
    ));
    let by_digest = |key| format!("EVALSHA {ONE} 1 {key}");
    let pipeline = [
        r#"EVAL "return 1" 1 a"#.into(),
        by_digest("b"),
        by_digest("d"),
    ];
    client
        .pipeline(&pipeline)
        .iter()
        .for_each(|reply| reply.check("1"));
    client.check("SCRIPT FLUSH", "OK");
    let transaction = [r#"SCRIPT LOAD "return 1""#.into(), by_digest("a")];
    client
        .transaction(&transaction)
        .check(&format!("['{ONE}' 1]"));
}

#[test]
fn scripts_can_be_turned_off_and_no_client_can_turn_them_on() {
    Setup::new()
        .flag("enable-scripts", "no")
        .start()
        .client()
        .script(
            r#"EVAL "return 1" 0 => -ERR Scripts are turned off ...
        SCRIPT LOAD "return 1" => -ERR Scripts are turned off ...
        CONFIG SET enable-scripts yes => -ERR CONFIG SET failed ..."#,
        );
}

#[test]
fn blocking_command_in_a_script_returns_at_once() {
    Server::start().client().script(
        r#"EVAL "return {redis.call('BLPOP', 'q', 0), redis.call('BZPOPMIN', 'q', 0)}" 0 => [nil nil]
        EVAL_RO "return redis.call('XREAD', 'BLOCK', 0, 'STREAMS', 'x', 0)" 1 x => nil"#,
    );
}

#[test]
fn above_maxmemory_a_script_may_free_memory_and_then_finish() {
    let server = Server::start();
    let mut client = server.client();
    client.script(
        r#"MSET a 1 b 1 => OK
        CONFIG SET maxmemory 1 => OK
        EVAL "return redis.call('GET', 'a')" 0 => '1'
        EVAL "return redis.call('SET', 'a', 2)" 0 => -OOM ...
        EVAL "redis.call('DEL', 'b') return redis.call('SET', 'a', 3)" 0 => OK"#,
    );
    for (flags, expected) in [("", "-OOM ..."), ("allow-oom", "OK")] {
        let script = format!("#!lua flags={flags}\nreturn redis.call('SET', 'a', 4)");
        client.call_args(&["EVAL", &script, "0"]).check(expected);
    }
}

#[test]
fn read_only_script_on_declared_keys_runs_on_versions() {
    let server = Server::start();
    let mut client = server.client();
    client.check("MSET a 1 d 2", "OK");
    let sum = "return redis.call('GET', KEYS[1]) + redis.call('GET', KEYS[2])";
    client
        .call_args(&["EVAL_RO", sum, "2", "a", "d"])
        .check("3");
    let flagged = format!("#!lua flags=no-writes\n{sum}");
    client
        .call_args(&["EVAL", &flagged, "2", "a", "d"])
        .check("3");
    assert_eq!(client.info_number("snapshot_reads"), 4);
    client.check(r#"EVAL_RO "return redis.call('GET', 'd')" 1 a"#, "'2'");
}

#[test]
fn script_that_runs_again_is_counted_heard_and_logged_once() {
    let server = Server::start();
    let (mut client, mut listener) = (server.client(), server.client());
    listener.call("SUBSCRIBE news");
    // It is too long for a shard, then needs every key, and is then rolled back for its last write.
    let script = "redis.call('PUBLISH', 'news', 'once') redis.log(redis.LOG_WARNING, 'one\\nline')
        for i = 1, 3e6 do end
        return {#redis.call('KEYS', '*'), redis.call('INCR', 'n')}";
    client.call_args(&["EVAL", script, "0"]).check("[0 1]");
    client.check("PUBLISH news end", "1");
    listener.read().check("['message' 'news' 'once']");
    listener.read().check("['message' 'news' 'end']");
    assert_eq!(server.log().matches("Script: one line").count(), 1);
    for command in ["eval", "incr", "keys"] {
        assert_mentions(&client.info(&format!("cmdstat_{command}")), &["calls=1,"]);
    }
    assert_eq!(server.metric("script_whole_keyspace_runs_total"), 2.0);
    assert_eq!(server.metric("script_retries_total"), 2.0);
}

#[test]
fn script_past_its_memory_limit_fails_and_leaves_nothing() {
    let server = Setup::new().flag("script-memory-limit", "4mb").start();
    let mut client = server.client();
    for greedy in [
        "local t = {} while true do t = {t} end",
        "while true do redis.call('RPUSH', 'list', 'element') end",
        "local text = ('x'):rep(1e5) for i = 1, 50 do redis.call('PUBLISH', 'news', text) end",
        "for i = 1, 50 do redis.call('DEL', 'long') redis.call('SETBIT', 'far', 8e6, 1) \
         redis.call('BITOP', 'NOT', 'long', 'far') end",
    ] {
        let script = format!("redis.call('SET', 'a', 1) {greedy}");
        (client.call_args(&["EVAL", &script, "0"])).check("-ERR Script needs more memory ...");
        client.check("DBSIZE", "0");
    }
}

#[test]
fn deepest_recursion_fits_every_threads_stack() {
    let script = "local json, errors = ('['):rep(999) .. (']'):rep(999), 0
        local deep = {} deep[1] = deep
        local function dive()
          if not pcall(string.gsub, 'a', 'a', dive) then errors = errors + 1 end
          if errors == 1 then pcall(cjson.decode, json) pcall(cjson.encode, deep) errors = 2 end
        end
        dive() return errors";
    let server = Server::start();
    server.client().call_args(&["EVAL", script, "0"]).check("2");
}
