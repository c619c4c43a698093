//! Redis Sentinel in charge of three zshards, and the CONFIG REWRITE that it relies on.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use super::*;
use crate::support::{free_port, repo_path, run_ok};

fn sentinel(primary_port: u16) -> Server {
    let (setup, port) = (Setup::new(), free_port());
    let config = format!(
        "bind 127.0.0.1\nport {port}\nsentinel monitor board 127.0.0.1 {primary_port} 2\n\
         sentinel down-after-milliseconds board 2000\nsentinel failover-timeout board 5000\n"
    );
    fs::write(setup.path("sentinel.conf"), config).unwrap();
    let mut command = Command::new("redis-sentinel");
    command.arg(setup.path("sentinel.conf"));
    let sentinel = Server::spawn(command, port, &setup);
    wait_until("it listens", || sentinel.log().contains("+monitor"));
    sentinel
}

#[test]
#[ignore = "needs redis-sentinel and redis-py"]
fn sentinel_fails_over_with_every_confirmed_write_and_brings_the_old_primary_back() {
    let setups = [(); 3].map(|()| {
        Setup::new()
            .logged()
            .config("# Ours.\n")
            .flag("port", free_port())
    });
    let [mut primary, first, second] = setups.each_ref().map(Setup::start);
    for replica in [&first, &second] {
        follow(replica, primary.port);
    }
    let sentinels = [(); 3].map(|()| sentinel(primary.port));
    for sentinel in &sentinels {
        wait_until("the sentinel knows all the others", || {
            let known = sentinel.client().call("SENTINEL MASTER board");
            ["num-slaves", "num-other-sentinels"].map(|it| known.field(it).number()) == [2, 2]
        });
    }

    let printed = in_parallel(2, |role| {
        if role == 0 {
            let mut client = primary.client();
            wait_until("it writes", || client.call("ZCARD writes").int() > 200);
            primary.signal(rustix::process::Signal::KILL);
            return String::new();
        }
        run_ok(
            Command::new(repo_path("target/clients/python/bin/python"))
                .arg(repo_path("tests/clients/python/failover.py"))
                .args(sentinels.iter().map(|sentinel| sentinel.port.to_string())),
        )
    });
    primary.await_exit();
    let promoted = [&first, &second].map(|it| it.client().info("role") == "master");
    let (new, other) = if promoted[0] {
        (&first, &second)
    } else {
        (&second, &first)
    };
    let confirmed: Vec<_> = printed[1].lines().collect();
    assert!(confirmed.len() >= 200, "{}", printed[1]);
    let checks: Vec<_> = confirmed
        .iter()
        .map(|n| format!("ZSCORE writes {n}"))
        .collect();
    assert!(
        !new.client()
            .pipeline(&checks)
            .iter()
            .any(|score| score.is_nil())
    );

    let old = setups[0].start();
    for replica in [other, &old] {
        // Asked without a connection, which Sentinel would close.
        let line = format!("Becoming a replica of 127.0.0.1 {}", new.port);
        wait_until("it follows", || replica.log().contains(&line));
        wait_until("its link is up", || {
            replica.metric("replication_link_up") == 1.0
        });
    }
    let line = format!("replicaof 127.0.0.1 {}\n", new.port);
    let stored = || fs::read_to_string(setups[0].path("redis.conf")).unwrap();
    wait_until("it is on file", || stored().contains(&line));
    assert!(stored().starts_with("# Ours.\n"));
    assert_eq!(old.client().contents(), new.client().contents());
}

#[test]
#[ignore = "needs redis-sentinel"]
fn planned_switch_under_sentinel_acknowledges_nothing_that_it_loses() {
    let (old, new) = pair(&Setup::new(), &Setup::new());
    let sentinel = sentinel(old.port);
    let (mut admin, mut writer, mut judge) = (old.client(), old.client(), sentinel.client());
    writer.check("SET kept 1", "OK");
    admin.script("CLIENT PAUSE 60000 WRITE => OK\nWAIT 1 0 => 1");
    writer.send("SET held 1");
    wait_until("it begins", || {
        !judge.call("SENTINEL FAILOVER board").is_error()
    });
    wait_until("it names the new primary", || {
        judge.call("SENTINEL GET-MASTER-ADDR-BY-NAME board").texts()[1] == new.port.to_string()
    });
    follow(&old, new.port).check("CLIENT UNPAUSE", "OK");
    writer.read().check("-READONLY ...");
    new.client().check("MGET kept held", "['1' nil]");
}

/// The lines of the file, but for those of the flags that every test server gets.
fn stored_lines(setup: &Setup) -> Vec<String> {
    let is_flag = |line: &&str| {
        ["port ", "metrics-port ", "dir "]
            .iter()
            .any(|it| line.starts_with(it))
    };
    let text = fs::read_to_string(setup.path("redis.conf")).unwrap();
    text.lines()
        .filter(|line| !is_flag(line))
        .map(String::from)
        .collect()
}

#[test]
fn rewrite_changes_only_the_lines_that_differ() {
    let port = free_port();
    let setup = Setup::defaults().config(format!(
        "# Limits.\nMAXMEMORY 1gb\ntimeout 5\n\n  # Twice.\ntimeout 6\nhz 10\n\
         slaveof 127.0.0.1 {port}\nsave 900 1\nsave 60 5"
    ));
    let (path, real) = (setup.path("redis.conf"), setup.path("real.conf"));
    fs::rename(&path, &real)
        .and_then(|()| symlink(&real, &path))
        .unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o600)).unwrap();
    let server = setup.clone().env("ZSHARD_REQUIREPASS", "secret").start();
    let mut client = server.client();
    client.apply(["AUTH secret", "CONFIG SET timeout 7"]);
    client
        .call_args(&[&b"CONFIG"[..], b"SET", b"masterauth", b"a \"b\"\n#\xff"])
        .check("OK");
    let sentinels = [
        "SLAVEOF NO ONE",
        "CONFIG REWRITE",
        "CLIENT KILL TYPE normal",
        "CONFIG REWRITE",
    ];
    client.transaction(&sentinels).check("[OK OK 0 OK]");
    let expected = "# Limits.\nMAXMEMORY 1gb\n\n  # Twice.\ntimeout 7\nhz 10\nsave 900 1\nsave 60 5\n\
        # Generated by CONFIG REWRITE\nmasterauth \"a \\x22b\\x22\\x0a\\x23\\xff\"";
    assert_eq!(stored_lines(&setup).join("\n"), expected);
    assert!(path.is_symlink());
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let password = client.call("CONFIG GET masterauth");
    server.stop();
    assert_eq!(
        setup.start().client().call("CONFIG GET masterauth"),
        password
    );
}

#[test]
fn rewrite_wins_over_included_files() {
    let setup = Setup::defaults();
    let included = format!("timeout 9\nsave 5 5\nreplicaof 127.0.0.1 {}\n", free_port());
    fs::write(setup.path("more.conf"), included).unwrap();
    let text = format!("timeout 1\ninclude {}\n", setup.path("more.conf").display());
    let setup = setup.config(text);
    let changes = [
        "CONFIG SET timeout 2 save \"7 7\"",
        "REPLICAOF NO ONE",
        "CONFIG REWRITE",
    ];
    setup.start().client().apply(changes);
    setup.start().client().script(
        "CONFIG GET timeout => ['timeout' '2']
         CONFIG GET save => ['save' '7 7']
         SET primary again => OK",
    );
}

#[test]
fn rewrite_that_fails_leaves_the_file_as_it_was() {
    let setup = Setup::new().config("# All of it.\n");
    let server = setup.start();
    server.limit_files_to(20);
    server
        .client()
        .check("CONFIG REWRITE", "-ERR Rewriting config file: ...");
    assert_eq!(stored_lines(&setup), ["# All of it."]);
    assert_eq!(fs::read_dir(setup.dir()).unwrap().count(), 1);
}
