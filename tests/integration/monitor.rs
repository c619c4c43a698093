//! MONITOR.

use crate::support::{Server, Setup};

#[test]
fn monitor_sees_each_command_once_with_its_bytes_escaped() {
    let server = Server::start();
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.check("MONITOR", "OK");
    client.call_args(&[&b"SET"[..], b"a'\"", b"\r\n+\xff\x07"]);
    // The script runs again as it finds keys on other shards.
    let script = "for n = 1, 3 do redis.call('INCR', 'n' .. n) end";
    client.pipeline(&[
        "SELECT 2",
        "CONFIG GET port",
        "MULTI",
        "GET a",
        "EXEC",
        &format!(r#"EVAL "{script}" 0"#),
        "PING",
    ]);
    let lines = [
        r#"[0 127.0.0.1:"#,
        r#""SELECT" "2""#,
        r#"[2 127.0.0.1:"#,
        r#""GET" "a""#,
        r#""EXEC""#,
        r#""EVAL""#,
        r#"[2 lua] "INCR" "n1""#,
        r#""n2""#,
        r#""n3""#,
        r#""PING""#,
    ]
    .map(|part| (part, monitor.read().text()));
    assert!(
        lines.iter().all(|(part, line)| line.contains(part)),
        "{lines:#?}"
    );
    assert!(
        lines[0].1.ends_with(r#""SET" "a'\"" "\r\n+\xff\a""#),
        "{}",
        lines[0].1
    );
    monitor.check("GET a", "-ERR Replica can't interact with the keyspace");
}

#[test]
fn monitor_that_falls_behind_is_closed_and_holds_nobody_up() {
    let server = Setup::new()
        .flag("client-output-buffer-limit", "pubsub 1mb 0 0")
        .start();
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.check("MONITOR", "OK");
    let value = "v".repeat(100_000);
    (0..300).for_each(|_| client.call_args(&["SET", "a", &value]).check("OK"));
    client.await_info("client_output_buffer_limit_disconnections", 1);
}
