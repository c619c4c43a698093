//! The HTTP endpoint: series that exist from the start and follow what clients do.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use crate::support::{Server, Setup, repo_path, run_ok, wait_until};

#[test]
fn every_series_in_the_manual_exists_from_the_start_and_no_other() {
    let manual = fs::read_to_string(repo_path("docs/operations.md")).unwrap();
    let section = manual.split_once("### Metrics").unwrap().1;
    let rows = section.split_once("\n## ").unwrap().0.lines();
    let documented: BTreeSet<_> = rows
        .filter_map(|row| row.strip_prefix("| `")?.split_once("` | "))
        .map(|(name, rest)| (name, rest.split(' ').next().unwrap()))
        .collect();
    let server = Server::start();
    let page = server.http_get("/metrics").1;
    let served: BTreeSet<_> = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE zshard_")?.split_once(' '))
        .collect();
    assert_eq!(served, documented);
    for (name, kind) in documented {
        let suffix = if kind == "histogram" { "_bucket" } else { "" };
        assert!(server.metric(&format!("{name}{suffix}")) >= 0.0, "{name}");
    }
    assert_eq!(server.metric(r#"shard_keys{shard="3"}"#), 0.0);
    assert_eq!(server.http_get("/healthz").0, 200);
    assert_eq!(server.http_get("/readyz").0, 200);
    assert_eq!(server.http_get("/elsewhere").0, 404);
}

#[test]
fn series_follow_what_clients_do() {
    let server = Server::start();
    let mut client = server.client();
    client.apply((0..20).map(|n| format!("ZADD k{n} 1 a")));
    client.check("ZADD k0 x a", "-ERR ...");
    client.apply(["ZUNIONSTORE out 4 k0 k1 k2 k3", "WATCH k0 k1"]);
    let _waiter = server.waiter("BZPOPMIN a b c 0");
    for (series, value) in [
        (r#"commands_total{command="zadd"}"#, 21),
        (r#"command_errors_total{command="zadd"}"#, 1),
        ("shard_keys", 21),
        ("connected_clients", 2),
        ("blocked_clients", 1),
        ("awaited_keys", 3),
        ("watched_keys", 2),
        ("shard_queue_depth", 0),
    ] {
        server.await_metric(series, value);
    }
    for series in [
        r#"command_duration_seconds_count{command="zadd"}"#,
        "coordinated_commands_total",
        "network_received_bytes_total",
        "network_sent_bytes_total",
        "memory_used_bytes",
    ] {
        wait_until(series, || server.metric(series) > 0.0);
    }
}

#[test]
fn keys_that_are_being_read_are_served_from_snapshots() {
    let server = Server::start();
    let (mut reader, mut writer) = (server.client(), server.client());
    for round in 0..100 {
        for key in ["a", "b", "c", "d"] {
            writer.apply([format!("ZADD {key} {round} m")]);
            for _ in 0..5 {
                reader.check(&format!("ZSCORE {key} m"), &format!("'{round}'"));
            }
        }
    }
    server.await_metric("reads_total", 2000);
    let from_snapshots = server.metric(r#"reads_total{path="snapshot"}"#);
    assert!(from_snapshots >= 1000.0, "{from_snapshots} of 2000");
}

#[test]
fn hash_tags_keep_keys_on_one_shard() {
    let server = Server::start();
    let lines = (0..50).map(|n| format!("SADD {{user}}:{n} x"));
    server.client().apply(lines);
    server.await_metric("shard_keys", 50);
    let keys_of = |shard| server.metric(&format!(r#"shard_keys{{shard="{shard}"}}"#));
    assert!((0..4).any(|shard| keys_of(shard) == 50.0));
}

#[test]
fn labels_never_hold_client_text() {
    let server = Server::start();
    let lines = ["ZADD private 1 private", "private", "CLIENT private"];
    server.client().pipeline(&lines);
    server.await_metric(r#"commands_total{command="zadd"}"#, 1);
    assert!(!server.http_get("/metrics").1.contains("private"));
}

#[test]
fn silent_or_garbled_scrapers_do_not_block_others() {
    let server = Server::start();
    let connect = || TcpStream::connect(("127.0.0.1", server.metrics_port)).unwrap();
    let (_silent, mut garbled) = (connect(), connect());
    garbled.write_all(b"\xff\x00\r\n\r\n").unwrap();
    assert_eq!(server.http_get("/metrics").0, 200);
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus"]
fn page_passes_promtool() {
    let setup = Setup::new().logged();
    let server = setup.start();
    server.client().apply(["SADD a x", "SMOVE a b x", "SAVE"]);
    let page = setup.path("page.txt");
    fs::write(&page, server.http_get("/metrics").1).unwrap();
    let page = File::open(page).unwrap();
    run_ok(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(page),
    );
}
