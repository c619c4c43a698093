//! Redis Sentinel in charge of three zshards.

use std::fs;
use std::process::Command;

use super::*;
use crate::support::{FOR_EVER, Hold, free_port, repo_path, run_ok};

fn sentinel(primary_port: u16) -> Server {
    sentinel_with(primary_port, "")
}

fn sentinel_with(primary_port: u16, more_lines: &str) -> Server {
    let (setup, port) = (Setup::new(), free_port());
    let config = format!(
        "bind 127.0.0.1\nport {port}\nsentinel monitor board 127.0.0.1 {primary_port} 2\n\
         sentinel down-after-milliseconds board 2000\nsentinel failover-timeout board 5000\n"
    );
    fs::write(setup.path("sentinel.conf"), config + more_lines).unwrap();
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

#[test]
fn only_a_sentinels_ping_gets_busy_while_a_script_is_overdue() {
    for hold in Hold::ALL {
        let server = Setup::new().impatient().start();
        let [mut sentinel, mut named, mut plain] = [(); 3].map(|()| server.client());
        sentinel.script("CLIENT SETNAME sentinel-0a1b2c3d-cmd => OK \n PING => PONG");
        named.check("CLIENT SETNAME my-sentinel-app", "OK");
        let mut stuck = hold.start(&server, FOR_EVER);
        sentinel.check("PING", "-BUSY ...");
        named.check("PING", "PONG");
        plain.check("PING", "PONG");
        sentinel.check("SCRIPT KILL", "OK");
        stuck.read().check("-ERR Script killed by user ...");
        sentinel.check("PING", "PONG");
    }
}

#[test]
fn sentinels_ping_gets_pong_while_a_long_script_is_not_overdue() {
    for threshold_ms in [0, 600_000] {
        let server = Setup::new()
            .flag("busy-reply-threshold", threshold_ms)
            .start();
        let _stuck = server.long_script(&["EVAL", FOR_EVER, "1", "q"]);
        (server.client()).script("CLIENT SETNAME sentinel-0a1b2c3d-cmd => OK \n PING => PONG");
    }
}

#[test]
#[ignore = "needs redis-sentinel"]
fn sentinel_kills_an_endless_script() {
    for hold in [Hold::Declared, Hold::WholeKeyspace] {
        let server = Setup::new().impatient().start();
        let mut client = server.client();
        client.check("SET q old", "OK");
        // Alone it has no quorum for a failover, so only a kill is left.
        let _sentinel = sentinel(server.port);
        wait_until("it has connected", || {
            client.call("CLIENT LIST").text().contains("name=sentinel-")
        });
        let mut stuck = hold.start(&server, FOR_EVER);
        client.check("PING", "PONG");
        stuck.read().check("-ERR Script killed by user ...");
        client.check("GET q", "'old'");
    }
}

#[test]
#[ignore = "needs redis-sentinel"]
fn replication_and_sentinel_work_under_restricted_users() {
    const USERS: &str = "user default on >old ~* &* +@all
        user copier on >c +psync +replconf +ping
        user judge on >j &__sentinel__:hello +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish +info +client|setname +client|kill +script|kill
        masteruser copier
        masterauth c
        ";
    let setups = [(); 2].map(|()| {
        Setup::new()
            .logged()
            .config(USERS)
            .flag("port", free_port())
    });
    let [old, new] = setups.each_ref().map(Setup::start);
    let [mut writer, mut heir] = [&old, &new].map(Server::client);
    heir.apply([
        "AUTH old".into(),
        "CONFIG SET requirepass new".into(),
        format!("REPLICAOF 127.0.0.1 {}", old.port),
        "CONFIG REWRITE".into(),
    ]);
    writer.script("AUTH old => OK\nSET kept 1 => OK\nWAIT 1 0 => 1");
    let sentinel = sentinel_with(
        old.port,
        "sentinel auth-user board judge\nsentinel auth-pass board j\n",
    );
    wait_until("it begins", || {
        !sentinel.client().call("SENTINEL FAILOVER board").is_error()
    });
    wait_until("it is on file", || {
        !fs::read_to_string(setups[1].path("redis.conf"))
            .unwrap()
            .contains("replicaof")
    });
    new.crash();
    let restarted = setups[1].start();
    let mut client = restarted.client();
    client.script("AUTH new => OK\nGET kept => '1'");
    assert_eq!(client.info("role"), "master");
}
