//! A slot on its way between two nodes, and what else passes between them. `a` is in slot 15495.

use super::{Node, await_agreement};
use crate::support::{Server, Setup, assert_mentions, free_port, wait_until};

/// The first has all the slots.
fn pair(second: Node) -> [Node; 2] {
    let first = Node::alone(Setup::new());
    first.meet(&second);
    await_agreement(&[&first, &second]);
    [first, second]
}

fn open_slot([source, target]: &[Node; 2]) {
    target
        .client()
        .apply([format!("CLUSTER SETSLOT 15495 IMPORTING {}", source.id)]);
    source
        .client()
        .apply([format!("CLUSTER SETSLOT 15495 MIGRATING {}", target.id)]);
}

fn close_slot(nodes @ [_, target]: &[Node; 2]) {
    nodes.iter().rev().for_each(|node| {
        node.client()
            .apply([format!("CLUSTER SETSLOT 15495 NODE {}", target.id)])
    });
}

#[test]
fn moving_slot_is_served_by_whichever_node_has_the_keys() {
    let nodes @ [source, target] = &pair(Node::zshard());
    let (mut from, mut to) = (source.client(), target.client());
    from.apply([
        "ZADD a 1 x 2 y",
        "ZEXPIRE a 500 MEMBERS 1 x",
        "EXPIRE a 900",
        "SET {a}stays 1",
    ]);
    open_slot(nodes);
    let (ask, moved) = (
        format!("-ASK 15495 {}", target.address()),
        format!("-MOVED 15495 {}", source.address()),
    );
    from.script(&format!(
        r#"ZCARD a => 2
        SET {{a}}new 1 => {ask}
        MIGRATE 127.0.0.1 {port} "" 0 9000 KEYS a {{a}}none => OK
        MIGRATE 127.0.0.1 {port} a 0 9000 => NOKEY
        ZCARD a => {ask}
        BZPOPMIN a 0 => {ask}
        EXISTS a {{a}}stays => -TRYAGAIN ...
        MULTI => OK
        ZADD a 1 z => QUEUED
        EXEC => {ask}
        EVAL "redis.call('incr', KEYS[1]) redis.call('zadd', 'a', 1, 'z')" 1 {{a}}stays => -TRYAGAIN ...
        EVAL_RO "return redis.call('zcard', 'a')" 1 {{a}}stays => -TRYAGAIN ...
        GET {{a}}stays => '1'
        CLUSTER SETSLOT 15495 NODE {id} => -ERR Can't assign hashslot ..."#,
        port = target.port,
        id = target.id
    ));
    to.script(&format!("ZCARD a => {moved}\nASKING => OK\nZCARD a => 2\nZCARD a => {moved}\nASKING => OK\nEXISTS a {{a}}stays => -TRYAGAIN ..."));
    to.script(&format!("ASKING => OK\nMULTI => OK\nZADD a 3 z => QUEUED\nZCARD a => QUEUED\nEXEC => [1 3]\nZCARD a => {moved}"));
    from.apply([format!(
        "MIGRATE 127.0.0.1 {} {{a}}stays 0 9000",
        target.port
    )]);
    close_slot(nodes);
    from.check("ZCARD a", &format!("-MOVED 15495 {}", target.address()));
    assert!((400..=500).contains(&to.call("ZTTL a MEMBERS 1 x").items()[0].int()));
    assert!((800..=900).contains(&to.call("TTL a").int()));
}

#[test]
fn waiters_and_subscribers_leave_with_their_slot() {
    let nodes @ [source, target] = &pair(Node::zshard());
    let (mut waiter, mut stayer, mut subscriber) = (
        source.waiter("BZPOPMIN a 0"),
        source.waiter("BLPOP b 0"),
        source.client(),
    );
    subscriber.check("SSUBSCRIBE a", "['ssubscribe' 'a' 1]");
    open_slot(nodes);
    close_slot(nodes);
    assert_eq!(
        waiter.read().to_string(),
        format!("-MOVED 15495 {}", target.address())
    );
    assert_eq!(subscriber.read().to_string(), "['sunsubscribe' 'a' 0]");
    source.client().apply(["RPUSH b 1"]);
    assert_eq!(stayer.read().to_string(), "['b' '1']");
}

#[test]
fn reader_never_finds_a_moving_key_missing() {
    let mut nodes = pair(Node::zshard());
    nodes[0]
        .client()
        .apply(["SADD a 1", "CONFIG SET cluster-allow-replica-migration no"]);
    nodes[1]
        .client()
        .apply(["CONFIG SET cluster-allow-replica-migration no"]);
    let (ports, is_over) = (
        nodes.each_ref().map(|node| node.port),
        std::sync::atomic::AtomicBool::new(false),
    );
    std::thread::scope(|scope| {
        for port in ports {
            let is_over = &is_over;
            scope.spawn(move || {
                let mut client = crate::support::Client::connect(port);
                while !is_over.load(std::sync::atomic::Ordering::SeqCst) {
                    assert!(
                        client
                            .pipeline(&["SCARD a"; 50])
                            .iter()
                            .all(|reply| reply.is_error() || reply.int() == 1)
                    );
                }
            });
        }
        for _ in 0..30 {
            open_slot(&nodes);
            nodes[0]
                .client()
                .apply([format!("MIGRATE 127.0.0.1 {} a 0 9000", nodes[1].port)]);
            close_slot(&nodes);
            await_agreement(&nodes.each_ref());
            nodes.reverse();
        }
        is_over.store(true, std::sync::atomic::Ordering::SeqCst);
    });
}

#[test]
fn keys_of_a_slot_that_is_taken_away_are_removed() {
    let nodes @ [source, _] = &pair(Node::zshard());
    source.client().apply(
        (0..1000)
            .map(|n| format!("SET {{a}}{n} 1"))
            .chain(["SET b 1".into()]),
    );
    open_slot(nodes);
    nodes[1]
        .client()
        .apply([format!("CLUSTER SETSLOT 15495 NODE {}", nodes[1].id)]);
    wait_until("they are gone", || {
        source.client().call("DBSIZE").int() == 1
    });
}

#[test]
fn replica_serves_reads_on_request_and_is_a_replica_after_a_restart() {
    let [primary, replica] = pair(Node::zshard());
    replica.follow(&primary);
    primary.client().script("SET a 1 => OK\nWAIT 1 0 => 1");
    let moved = format!("-MOVED 15495 {}", primary.address());
    replica.client().script(&format!("GET a => {moved}\nREADONLY => OK\nGET a => '1'\nSET a 2 => {moved}\nREADWRITE => OK\nGET a => {moved}"));
    wait_until("the replica is listed", || {
        primary
            .client()
            .call("CLUSTER SLOTS")
            .to_string()
            .contains(&replica.id)
    });
    replica.server.crash();
    let replica = replica.setup.start();
    replica.client().await_info("master_link_status", "up");
    replica.client().script("CLUSTER RESET => OK\nDBSIZE => 0");
    assert_eq!(replica.client().info("role"), "master");
}

fn hear_each_other(nodes: [Node; 2]) {
    nodes[1].follow(&nodes[0]);
    await_agreement(&nodes.each_ref());
    for (from, to) in [(0, 1), (1, 0)] {
        let mut subscriber = nodes[to].client();
        subscriber.apply(["SUBSCRIBE news", "SSUBSCRIBE a"]);
        nodes[from]
            .client()
            .apply(["PUBLISH news 1", "SPUBLISH a 2", "PUBLISH news 3"]);
        let heard = [(); 3].map(|()| subscriber.read().to_string());
        assert_eq!(
            heard,
            [
                "['message' 'news' '1']",
                "['smessage' 'a' '2']",
                "['message' 'news' '3']"
            ]
        );
    }
}

#[test]
fn messages_cross_the_bus_once() {
    hear_each_other(pair(Node::zshard()));
}

#[test]
#[ignore = "needs Redis and Valkey: run tests/peers/install"]
fn messages_cross_the_bus_to_the_peers() {
    [Setup::peer(), Setup::recent_peer()]
        .into_iter()
        .for_each(|peer| hear_each_other(pair(Node::start(peer))));
}

#[test]
fn node_that_cannot_write_its_vote_does_not_send_it() {
    let [primary, replica] = pair(Node::zshard());
    replica.follow(&primary);
    await_agreement(&[&primary, &replica]);
    primary.fill_disk();
    replica.client().check("CLUSTER FAILOVER FORCE", "OK");
    wait_until("it has tried", || primary.log().contains("Cannot write"));
    primary
        .client()
        .check("CLUSTER SAVECONFIG", "-ERR error saving ...");
    primary.free_disk();
    wait_until("it has written", || primary.log().contains("again"));
    assert!(!replica.is_primary());
    assert!(
        !std::fs::read_to_string(primary.setup.path("nodes.conf"))
            .unwrap()
            .contains("lastVoteEpoch 0")
    );
}

#[test]
fn migrate_works_outside_a_cluster_and_keeps_what_was_not_taken() {
    let (source, target) = (
        Server::start(),
        Setup::new().flag("requirepass", "secret").start(),
    );
    let (mut from, mut to, port) = (source.client(), target.client(), target.port);
    from.apply(["MSET a 1 b 2 c 3"]);
    to.apply(["AUTH secret", "SELECT 2", "SET b old"]);
    from.script(&format!(
        r#"MIGRATE 127.0.0.1 {nobody} a 0 9000 => -IOERR error or timeout connecting to the client
        MIGRATE 127.0.0.1 {port} a 2 9000 => -ERR Target instance replied with error: NOAUTH ...
        MIGRATE 127.0.0.1 {port} "" 2 9000 AUTH secret KEYS a b => -ERR Target instance replied with error: BUSYKEY ...
        MGET a b => [nil '2']
        MIGRATE 127.0.0.1 {port} b 2 9000 COPY REPLACE AUTH2 default secret => OK
        EXISTS b => 1"#,
        nobody = free_port()
    ));
    to.script(
        "MGET a b => ['1' '2']\nCLIENT KILL TYPE normal => ...\nCLIENT PAUSE 60000 WRITE => OK",
    );
    let mut mover = source.client();
    mover.send(&format!("MIGRATE 127.0.0.1 {port} c 2 60000 AUTH secret"));
    // Its other keys are served meanwhile.
    from.apply((0..100).map(|n| format!("INCR n{n}")));
    to.check("CLIENT UNPAUSE", "OK");
    assert_mentions(&mover.read().to_string(), &["OK"]);
    to.check("GET c", "'3'");
}

#[test]
fn unpause_does_not_lift_the_pause_of_a_failover() {
    let [primary, replica] = pair(Node::zshard());
    replica.follow(&primary);
    await_agreement(&[&primary, &replica]);
    // Its vote is never sent, so the failover goes no further than the pause.
    primary.fill_disk();
    replica.client().check("CLUSTER FAILOVER", "OK");
    wait_until("it has been asked to vote", || {
        primary.log().contains("Voting for")
    });
    let mut writer = primary.client();
    writer.check("CLIENT UNPAUSE", "OK");
    writer.send("SET a 1");
    assert!(!writer.hears_within(std::time::Duration::from_millis(200)));
}

#[test]
fn stalled_migrates_leave_the_workers_free() {
    let (source, silent) = (
        Server::start(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let mut client = source.client();
    client.fill_sorted_set("large", 0..50_000);
    let stall = |n| {
        let mut mover = source.client();
        mover.apply([format!("SET k{n} 1")]);
        mover.send(&format!(
            "MIGRATE 127.0.0.1 {} k{n} 0 600000",
            silent.local_addr().unwrap().port()
        ));
        (mover, silent.accept().unwrap())
    };
    let _stalled = Vec::from_iter((0..6).map(stall));
    client.check("ZUNIONSTORE copy 1 large", "50000");
}

#[test]
fn trimslots_from_a_primary_removes_those_slots_keys() {
    let commands = crate::support::encode_lines(&[
        "MSET a 1 b 2 {b}c 3",
        "TRIMSLOTS RANGES 1 3300 3301",
        "SET {b}d 4",
    ]);
    for is_node in [false, true] {
        let setup = Setup::new().logged();
        std::fs::write(setup.path("appendonly.aof"), &commands).unwrap();
        let server = if is_node {
            Node::start(setup).server
        } else {
            setup.start()
        };
        assert_eq!(
            server.client().call("KEYS *").sorted().texts(),
            ["a", "{b}d"]
        );
        server
            .client()
            .check("TRIMSLOTS RANGES 1 0 16383", "-ERR ...");
    }
}
