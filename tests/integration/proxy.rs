//! Three servers behind twemproxy, with the configuration that `deploy/` ships.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use crate::support::{Server, Setup, free_port, repo_path, wait_until};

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
