//! The files in `deploy/`: the systemd unit, and twemproxy in front of three servers.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use crate::support::{Server, Setup, free_port, repo_path, run_ok, wait_until};

fn start_proxy(servers: &[Server]) -> Server {
    let (setup, port) = (Setup::new(), free_port());
    let mut config = fs::read_to_string(repo_path("deploy/nutcracker.yml")).unwrap();
    let backends = (7001..).zip(servers.iter().map(|server| server.port));
    for (shipped, actual) in [(22121, port)].into_iter().chain(backends) {
        let address = format!("127.0.0.1:{shipped}");
        assert!(config.contains(&address));
        config = config.replace(&address, &format!("127.0.0.1:{actual}"));
    }
    let path = setup.path("nutcracker.yml");
    fs::write(&path, config).unwrap();
    let mut command = Command::new("nutcracker");
    command.arg("--conf-file").arg(path);
    command.args([
        "--stats-addr",
        "127.0.0.1",
        "--stats-port",
        &free_port().to_string(),
    ]);
    let proxy = Server::spawn(command, port, &setup);
    wait_until("it listens", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    proxy
}

#[test]
#[ignore = "needs nutcracker"]
fn keys_spread_over_three_servers_and_tags_keep_related_ones_together() {
    let servers = [(); 3].map(|()| Setup::new().shards(2).start());
    let proxy = start_proxy(&servers);
    let mut client = proxy.client();
    for game in 0..60 {
        let tag = format!("{{{game}:game}}");
        client.script(&format!(
            "ZADD {tag}:monday 1 ann 5 bob => 2
             ZADD {tag}:tuesday 7 ann => 1
             ZUNIONSTORE {tag}:week 2 {tag}:monday {tag}:tuesday => 2
             ZREVRANGE {tag}:week 0 -1 WITHSCORES => ['ann' '8' 'bob' '5']"
        ));
    }
    let sizes = servers.each_ref().map(|s| s.client().call("DBSIZE").int());
    assert_eq!(sizes.iter().sum::<i64>(), 180);
    assert!(
        sizes.iter().all(|&size| size > 0 && size % 3 == 0),
        "{sizes:?}"
    );
    client.script("MSET a 1 bb 2 ccc 3 => OK \n MGET ccc a bb => ['3' '1' '2']");
}

#[test]
#[ignore = "needs nutcracker"]
fn proxy_passes_added_options_but_closes_on_commands_that_it_does_not_know() {
    let servers = [(); 3].map(|()| Setup::new().shards(1).start());
    let proxy = start_proxy(&servers);
    proxy.client().script(
        "ZADD board KEEPMAX 1 1 ann 2 bob => 2
         ZRANGE board 0 -1 => ['bob']",
    );
    for line in [
        "MULTI",
        "BZPOPMIN board 1",
        "HELLO 3",
        "SCAN 0",
        "ZQUANTILE board 1",
    ] {
        let mut client = proxy.client();
        client.send(line);
        client.check_closed();
    }
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_finds_no_fault_in_the_unit() {
    let unit = fs::read_to_string(repo_path("deploy/zshard.service")).unwrap();
    let unit = unit.replace(
        "ExecStart=zshard",
        concat!("ExecStart=", env!("CARGO_BIN_EXE_zshard")),
    );
    let setup = Setup::new();
    let path = setup.path("zshard.service");
    fs::write(&path, unit).unwrap();
    // A misspelt directive is only a warning, so the exit status is not enough.
    let report = run_ok(Command::new("systemd-analyze").arg("verify").arg(path));
    assert!(!report.contains("zshard"), "{report}");
}

#[test]
fn every_line_of_the_packaged_configuration_is_a_setting() {
    let server = Server::start();
    let text = fs::read_to_string(repo_path("deploy/zshard.conf")).unwrap();
    let lines = text.lines().map(|line| line.trim_start_matches("# "));
    let settings =
        Vec::from_iter(lines.filter(|line| {
            (2..=3).contains(&line.split(' ').count()) && !line.ends_with(['.', ':'])
        }));
    assert!(settings.len() > 10);
    for name in settings.iter().filter_map(|line| line.split(' ').next()) {
        assert_eq!(
            server
                .client()
                .call(&format!("CONFIG GET {name}"))
                .items()
                .len(),
            2,
            "{name}"
        );
    }
}
