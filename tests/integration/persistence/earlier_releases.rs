//! The real binaries of earlier releases: their files, a rolling upgrade, and all that they offered.

use std::collections::BTreeSet;
use std::process::Command;

use super::formats::{check_holds_the_v1_keys, check_holds_the_v2_keys, run_commands_of};
use crate::support::{Client, Server, Setup, repo_path, run_ok, zshard};

const FIRST: &str = "77a1629";
const LATEST: &str = "d28b79d";

#[test]
#[ignore = "run tests/releases/check"]
fn their_logs_and_dumps_open() {
    for (commit, version, check) in [
        (FIRST, "v1", check_holds_the_v1_keys as fn(&mut Client)),
        (LATEST, "v2", check_holds_the_v2_keys),
    ] {
        for has_log in ["yes", "no"] {
            let old = Setup::release(commit);
            run_commands_of(version, &old.start());
            if has_log == "no" {
                std::fs::remove_dir_all(old.path("zshard-log")).unwrap();
            }
            check(
                &mut Setup::new()
                    .flag("appendonly", has_log)
                    .in_dir_of(&old)
                    .start()
                    .client(),
            );
        }
    }
}

#[test]
#[ignore = "run tests/releases/check"]
fn latest_follows_and_is_followed() {
    for (from, to) in [(0, 1), (1, 0)] {
        let [primary, streamed, synced] = [from, to, to].map(|at| {
            if at == 0 {
                Setup::release(LATEST)
            } else {
                Setup::new().logged()
            }
            .start()
        });
        let follow = |replica: &Server| {
            replica
                .client()
                .apply([format!("REPLICAOF 127.0.0.1 {}", primary.port)]);
            replica.client().await_info("master_link_status", "up");
        };
        follow(&streamed);
        run_commands_of("v2", &primary);
        follow(&synced);
        primary
            .client()
            .script("SET last 1 => OK\nDEL last => 1\nWAIT 2 0 => 2");
        for replica in [streamed, synced] {
            replica.client().apply(["REPLICAOF no one"]);
            check_holds_the_v2_keys(&mut replica.client());
        }
    }
}

/// Commands, settings, fields of INFO, metrics and flags.
fn names(setup: Setup, mut program: Command) -> BTreeSet<String> {
    let server = setup.start();
    let mut client = server.client();
    let mut names = BTreeSet::new();
    let mut add = |kind: &str, found: Vec<&str>| {
        assert!(found.len() > 10, "{kind}");
        names.extend(found.iter().map(|name| format!("{kind} {name}")));
    };
    let info = client.call("INFO").text();
    add(
        "field",
        info.lines()
            .filter_map(|line| Some(line.split_once(':')?.0))
            .collect(),
    );
    add(
        "command",
        client
            .call("COMMAND LIST")
            .texts()
            .iter()
            .map(String::as_str)
            .collect(),
    );
    add(
        "setting",
        client
            .call("CONFIG GET *")
            .texts()
            .iter()
            .step_by(2)
            .map(String::as_str)
            .collect(),
    );
    add(
        "metric",
        server
            .http_get("/metrics")
            .1
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE "))
            .collect(),
    );
    add(
        "flag",
        run_ok(program.arg("--help"))
            .split_whitespace()
            .filter(|word| word.starts_with("--"))
            .collect(),
    );
    names
}

#[test]
#[ignore = "run tests/releases/check"]
fn all_their_names_remain() {
    let now = names(Setup::defaults(), zshard());
    for commit in [FIRST, LATEST] {
        let then = names(
            Setup::release(commit),
            Command::new(repo_path(&format!("target/releases/{commit}/zshard"))),
        );
        assert_eq!(
            Vec::from_iter(then.difference(&now)),
            Vec::<&String>::new(),
            "{commit}"
        );
    }
}
