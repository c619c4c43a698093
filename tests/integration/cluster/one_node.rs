//! One node with all the slots.

use std::io::Write;
use std::net::TcpStream;

use super::{Node, await_agreement};
use crate::support::{Client, Server, Setup, assert_mentions};

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn replies_are_those_of_the_peer() {
    const LINES: &str = r#"CLUSTER KEYSLOT a; CLUSTER KEYSLOT {a}b; MSET {a}1 1 {a}2 2; MSET a 1 b 2; MGET {a}1 {a}2; ZUNIONSTORE a 1 b;
        CLUSTER COUNTKEYSINSLOT 15495; CLUSTER COUNTKEYSINSLOT 16384; CLUSTER COUNTKEYSINSLOT x; CLUSTER GETKEYSINSLOT 1 1; CLUSTER GETKEYSINSLOT 1 -1;
        SELECT 0; SELECT 1; MOVE a 1; SWAPDB 0 1; COPY {a}1 {a}3 DB 0; REPLICAOF no one; RPUSH {a}l 1 2; SORT {a}l BY w*;
        SORT {a}l GET {b}*; SORT {a}l BY {a}* GET {a}*; SORT {a}l BY nosort; READONLY; READWRITE; ASKING; WATCH a b; MULTI; SET a 1; SET b 1; EXEC; EXEC;
        MULTI; MSET a 1 b 2; EXEC; EVAL "return redis.call('exists','b')" 1 a; EVAL "return 1" 2 a b; SPUBLISH a 1; SSUBSCRIBE a b;
        CLUSTER ADDSLOTS 1; CLUSTER ADDSLOTS x; CLUSTER DELSLOTS 1 1; CLUSTER DELSLOTSRANGE 2 1; CLUSTER DELSLOTSRANGE 1 2 3; CLUSTER FLUSHSLOTS;
        CLUSTER SETSLOT 1 STABLE; CLUSTER SETSLOT 1 WRONG; CLUSTER SETSLOT 1 MIGRATING x; CLUSTER SETSLOT 1 IMPORTING x; CLUSTER SETSLOT 1 NODE x;
        CLUSTER FORGET x; CLUSTER REPLICATE x; CLUSTER REPLICAS x; CLUSTER COUNT-FAILURE-REPORTS x; CLUSTER MEET x 1; CLUSTER MEET 127.0.0.1 x;
        CLUSTER FAILOVER; CLUSTER FAILOVER x; CLUSTER RESET; CLUSTER RESET x; CLUSTER SET-CONFIG-EPOCH -1; CLUSTER BUMPEPOCH; CLUSTER BUMPEPOCH;
        CLUSTER SET-CONFIG-EPOCH 5; CLUSTER SAVECONFIG; CLUSTER LINKS; MIGRATE h 1 a 0 1 KEYS a; MIGRATE h 1 none 0 1; MIGRATE h 1 a x 1; MIGRATE h 1 a 0 1 AUTH;
        CLUSTER DELSLOTS 3300; GET b; GET a; PING; SPUBLISH a 1; CONFIG SET cluster-allow-reads-when-down yes; GET a; SET a 1; CLUSTER DELSLOTS 3300"#;
    let nodes = [Node::alone(Setup::new()), Node::alone(Setup::recent_peer())];
    let mut clients = nodes.each_ref().map(|node| node.client());
    let mut faults = Vec::new();
    for line in LINES.split(';').map(str::trim) {
        let [ours, theirs] = clients
            .each_mut()
            .map(|client| client.call(line).to_string());
        faults.extend(
            (ours != theirs).then(|| format!("{line}\n  zshard {ours}\n  peer   {theirs}")),
        );
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn cluster_commands_are_refused_outside_a_cluster() {
    let server = Server::start();
    for line in [
        "CLUSTER INFO",
        "CLUSTER KEYSLOT a",
        "CLUSTER COUNTKEYSINSLOT 1",
        "ASKING",
        "READONLY",
    ] {
        server
            .client()
            .check(line, "-ERR This instance has cluster support disabled");
    }
}

#[test]
fn slots_keys_are_listed_after_every_kind_of_change_and_a_restart() {
    let node = Node::alone(Setup::new().logged());
    let mut client = node.client();
    client.apply(
        (0..5000).flat_map(|n| [format!("SET {{a}}{n} 1"), format!("SADD other{{b}}{n} 1")]),
    );
    client.apply((10..5000).map(|n| format!("DEL {{a}}{n}")));
    client.apply([
        "RENAME {a}0 {a}x",
        "ZADD {a}z 1 a",
        "ZPOPMIN {a}z",
        "BGREWRITEAOF",
    ]);
    let expected = Vec::from_iter("123456789x".chars().map(|end| format!("{{a}}{end}")));
    let check = |client: &mut Client| {
        for count in [10, 5000] {
            assert_eq!(
                client
                    .call(&format!("CLUSTER GETKEYSINSLOT 15495 {count}"))
                    .sorted()
                    .texts(),
                expected
            );
        }
        assert_eq!(client.call("CLUSTER GETKEYSINSLOT 3300 7").items().len(), 7);
        client.script("CLUSTER COUNTKEYSINSLOT 15495 => 10\nCLUSTER COUNTKEYSINSLOT 3300 => 5000");
    };
    check(&mut client);
    node.server.crash();
    let server = node.setup.start();
    check(&mut server.client());
    server.client().script(&format!(
        "CLUSTER MYID => '{}'\nFLUSHALL => OK\nCLUSTER COUNTKEYSINSLOT 3300 => 0",
        node.id
    ));
}

#[test]
fn setting_allows_keys_of_several_slots() {
    let node = Node::alone(Setup::new().flag("cluster-allow-cross-slot", "yes"));
    node.client()
        .script("ZADD a 1 x => 1\nZADD b 2 x => 1\nZUNIONSTORE c 2 a b => 1\nZSCORE c x => '3'");
    node.client().script("CONFIG SET cluster-require-full-coverage no => OK\nCLUSTER DELSLOTS 3300 => OK\nEXISTS a c => 2\nEXISTS a b => -CROSSSLOT ...");
}

#[test]
fn scripts_flags_and_the_one_database_hold() {
    let node = Node::alone(Setup::new());
    node.client().script("COPY a {a}b DB 1 => -ERR Copying to another database ...\nEVAL \"return redis.call('select', 1)\" 0 => -ERR SELECT is not allowed ...");
    let eval = |flags: &str| {
        node.client()
            .call_args(&[
                "EVAL",
                &format!("#!lua flags={flags}\nreturn redis.call('incr', 'b')"),
                "1",
                "a",
            ])
            .to_string()
    };
    assert_mentions(&eval(""), &["do not hash to the same slot"]);
    assert_mentions(&eval("no-cluster"), &["'no-cluster' flag is set"]);
    assert_eq!(eval("allow-cross-slot-keys"), "1");
}

#[test]
fn announced_addresses_reach_clients() {
    let node = Node::alone(
        Setup::new()
            .flag("cluster-announce-ip", "192.0.2.1")
            .flag("cluster-announce-port", 7000),
    );
    let mut client = node.client();
    client.check(
        "CLUSTER SLOTS",
        &format!("[[0 16383 ['192.0.2.1' 7000 '{}' []]]]", node.id),
    );
    client.check(
        "CONFIG SET cluster-announce-hostname board-1 cluster-preferred-endpoint-type hostname",
        "OK",
    );
    client.check(
        "CLUSTER SLOTS",
        &format!(
            "[[0 16383 ['board-1' 7000 '{}' ['ip' '192.0.2.1']]]]",
            node.id
        ),
    );
    assert_mentions(
        &client.call("CLUSTER NODES").text(),
        &[&format!(
            "192.0.2.1:7000@{},board-1 myself,master",
            node.bus_port
        )],
    );
    client.check("CONFIG SET cluster-announce-hostname \"a b\"", "-ERR ...");
}

#[test]
fn malformed_message_closes_its_link_and_changes_nothing() {
    let node = Node::alone(Setup::new());
    let table = std::fs::read(node.setup.path("nodes.conf")).unwrap();
    let mut short_of_gossip = [
        &b"RCmb\0\0\x08\xd0\0\x01\0\x01\0\x02\0\x09"[..],
        &[0; 24],
        &[b'a'; 40],
    ]
    .concat();
    short_of_gossip.resize(2256, 0);
    for bytes in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        b"RCmb\xff\xff\xff\xff\0\x01\0\0\0\0",
        &short_of_gossip,
    ] {
        let mut socket = TcpStream::connect(("127.0.0.1", node.bus_port)).unwrap();
        socket.write_all(bytes).unwrap();
        Client::over(socket).check_closed();
    }
    node.await_metric("cluster_bus_messages_total{kind=\"malformed\"}", 3);
    assert_eq!(std::fs::read(node.setup.path("nodes.conf")).unwrap(), table);
    assert_eq!(
        node.client().call("CLUSTER NODES").text().lines().count(),
        1
    );
}

#[test]
fn start_takes_the_slots_of_its_keys_and_refuses_what_does_not_fit() {
    let setup = Setup::new().logged();
    setup.start().client().apply(["SET a 1"]);
    let node = Node::start(setup.clone());
    assert_mentions(
        &node.client().call("CLUSTER NODES").text(),
        &["connected 15495\n"],
    );
    node.server.stop();
    assert_mentions(
        &node
            .setup
            .clone()
            .flag("replicaof", "127.0.0.1 1")
            .refusal(),
        &["CLUSTER REPLICATE"],
    );
    setup.start().client().apply(["SELECT 1", "SET a 1"]);
    assert_mentions(&node.setup.refusal(), &["database other than 0"]);
    let table = std::fs::read_to_string(setup.path("nodes.conf")).unwrap();
    std::fs::write(setup.path("nodes.conf"), table.replace("15495", "99999")).unwrap();
    assert_mentions(&node.setup.refusal(), &["nodes.conf", "line 1 is damaged"]);
}

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn table_passes_both_ways_with_the_peer() {
    let theirs = Node::alone(Setup::recent_peer());
    theirs
        .client()
        .apply(["CLUSTER BUMPEPOCH", "CLUSTER SAVECONFIG"]);
    theirs.server.stop();
    let ours = Node::start(Setup::new().in_dir_of(&theirs.setup));
    await_agreement(&[&ours]);
    ours.client().apply(["CLUSTER DELSLOTS 7"]);
    assert_eq!(ours.id, theirs.id);
    ours.server.stop();
    assert_mentions(
        &theirs.setup.start().client().call("CLUSTER NODES").text(),
        &[&theirs.id, " 1 connected 0-6 8-16383\n"],
    );
}
