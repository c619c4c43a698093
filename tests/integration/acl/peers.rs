//! Rules, categories and what commands need of their keys, against a real server.

use zshard::command::{COMMANDS, Handler};

use crate::support::workload::expand;
use crate::support::{Client, Server, Setup};

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn every_command_has_the_categories_and_the_needs_of_the_peers() {
    let servers = [Server::start(), Setup::recent_peer().start()];
    let mut clients = servers.each_ref().map(Server::client);
    for client in &mut clients {
        client.apply([
            "ACL SETUSER reader +@all %R~*",
            "ACL SETUSER writer +@all %W~*",
            "ACL SETUSER nobody +@all",
        ]);
    }
    let mut faults = Vec::new();
    for spec in COMMANDS
        .iter()
        .filter(|spec| !matches!(spec.handler, Handler::Container))
    {
        let facts = |client: &mut Client| {
            let info = client.call_args(&["COMMAND", "INFO", spec.name]).items()[0].clone();
            let words = spec
                .name
                .split('|')
                .chain(std::iter::repeat("1"))
                // The peers find no key in a PFMERGE that has no source.
                .take(spec.arity.unsigned_abs() as usize + usize::from(spec.name == "pfmerge"));
            let request = Vec::from_iter(words).join(" ");
            let needs = ["reader", "writer", "nobody"]
                .map(|user| client.call(&format!("ACL DRYRUN {user} {request}")));
            (!info.is_nil()).then(|| {
                format!(
                    "{} {}",
                    info.items()[6].clone().sorted(),
                    needs.map(|it| it.to_string()).join(" ")
                )
            })
        };
        if let [Some(ours), Some(theirs)] = clients.each_mut().map(facts)
            && ours != theirs
        {
            faults.push(format!("{}\n  zshard {ours}\n  peer   {theirs}", spec.name));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn random_rules_are_described_and_applied_as_by_the_peer() {
    const RULES: &[&str] = &[
        "on",
        "off",
        ">a",
        "<a",
        "nopass",
        "resetpass",
        "#abc",
        "reset",
        "~a*",
        "%R~b?",
        "%W~b?",
        "%W~c",
        "allkeys",
        "resetkeys",
        "&n*",
        "&o",
        "allchannels",
        "resetchannels",
        "+@all",
        "-@all",
        "+@read",
        "-@write",
        "+@fast",
        "-@admin",
        "+set",
        "-GET",
        "+config|get",
        "-config",
        "+config",
        "+select|1",
        "+publish",
        "+nope",
        "\"(+copy ~* +sort)\"",
        "\"(+@pubsub &p)\"",
        "clearselectors",
        "(on)",
    ];
    const REQUESTS: &[&str] = &[
        "<GET|INCR|STRLEN|LPOP> <a1|b1|c|d>",
        "SET <a1|b1|c> 1 <GET|>",
        "<COPY|RENAME|RPOPLPUSH> <a1|b1|c> <a1|b1|c>",
        "CONFIG <GET|SET a> b",
        "SELECT <0|1>",
        "<PUBLISH|SUBSCRIBE|PSUBSCRIBE|SPUBLISH> <news|n*|o|p> o",
        "BITFIELD <b1|c> <GET u1 0|SET u1 0 0>",
    ];
    let servers = [Server::start(), Setup::recent_peer().start()];
    let (mut clients, mut rng) = (
        servers.each_ref().map(Server::client),
        fastrand::Rng::with_seed(3),
    );
    for _ in 0..1500 {
        let rules = Vec::from_iter((0..3).map(|_| *rng.choice(RULES).unwrap()));
        let mut lines = vec![
            format!("ACL SETUSER app {}", rules.join(" ")),
            "ACL LIST".into(),
            "ACL GETUSER app".into(),
        ];
        lines.extend(REQUESTS.iter().map(|request| {
            format!(
                "ACL DRYRUN app {}",
                expand(request, &mut rng, |_, _| unreachable!())
            )
        }));
        let [ours, theirs] = clients.each_mut().map(|client| client.pipeline(&lines));
        for ((line, ours), theirs) in lines.iter().zip(ours).zip(theirs) {
            assert_eq!(
                ours.to_string(),
                theirs.to_string(),
                "{line}, after {}",
                lines[0]
            );
        }
    }
}
