//! What an operator does to a cluster, under checked write load.

use super::load::{Load, Router};
use super::{Node, await_agreement, check, create, form, hand_over, manage};
use crate::support::tls::Identity;
use crate::support::{Setup, free_port, run_ok, wait_until};

fn redis() -> Node {
    Node::start(Setup::peer())
}

fn valkey() -> Node {
    Node::start(Setup::recent_peer())
}

fn reshard(from: &Node, to: &Node, slots: usize) {
    manage(&format!(
        "reshard {} --cluster-from {} --cluster-to {} --cluster-slots {slots}",
        from.address(),
        from.id,
        to.id
    ));
}

fn grow_and_shrink([a, b, c, new]: &[Node; 4]) {
    create(&[a, b, c]);
    let (load, all) = (Load::start(&[a, b, c]), [a, b, c, new]);
    manage(&format!("add-node {} {}", new.address(), a.address()));
    check(&all);
    reshard(a, new, 150);
    check(&all);
    assert!(new.client().call("DBSIZE").int() > 0);

    // As a replica, it would refuse the last steps of the rebalance.
    new.client()
        .apply(["CONFIG SET cluster-allow-replica-migration no"]);
    manage(&format!(
        "rebalance {} --cluster-weight {}=0",
        a.address(),
        new.id
    ));
    await_agreement(&all);
    manage(&format!("del-node {} {}", a.address(), new.id));
    check(&[a, b, c]);

    let rest = [a, b, c];
    // A move that has been cut short.
    let key = "{board:0:1}x";
    Router::new(&rest).call(&format!("SADD {key} a"));
    let source = rest
        .into_iter()
        .find(|node| !node.client().call(&format!("SCARD {key}")).is_error());
    let (source, slot) = (
        source.unwrap(),
        a.client().call(&format!("CLUSTER KEYSLOT {key}")),
    );
    let target = if source.id == b.id { c } else { b };
    target
        .client()
        .apply([format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id)]);
    source.client().apply([
        format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id),
        format!("MIGRATE 127.0.0.1 {} {key} 0 9000", target.port),
    ]);
    load.await_round();
    manage(&format!("fix {}", a.address()));
    check(&rest);
    assert_eq!(
        Router::new(&rest)
            .call(&format!("SCARD {key}"))
            .unwrap()
            .int(),
        1
    );

    load.finish();
    let printed = run_ok(
        a.tool("redis-benchmark")
            .args("--cluster -q -n 3000 -r 1000 -c 6 -t zadd,sadd,mset".split(' ')),
    );
    assert!(
        printed.contains("ZADD: ") && !printed.contains("Error"),
        "{printed}"
    );
}

#[test]
#[ignore = "needs redis-cli"]
fn zshards_are_managed_by_redis_cli() {
    grow_and_shrink(&[(); 4].map(|()| Node::zshard()));
}

#[test]
#[ignore = "needs Redis and Valkey: run tests/peers/install"]
fn mix_is_managed_by_redis_cli() {
    grow_and_shrink(&[redis(), Node::zshard(), redis(), Node::zshard()]);
    grow_and_shrink(&[Node::zshard(), valkey(), valkey(), valkey()]);
}

#[test]
#[ignore = "needs Redis and Valkey: run tests/peers/install"]
fn cluster_is_taken_over_node_by_node_and_given_back() {
    for peer in [redis, valkey] {
        let (old, new) = ([(); 3].map(|()| peer()), [(); 3].map(|()| Node::zshard()));
        let all = Vec::from_iter(old.iter().chain(&new));
        create(&all[..3]);
        let load = Load::start(&all[..3]);
        for (old, new) in old.iter().zip(&new) {
            all[..3].iter().for_each(|node| new.meet(node));
            new.follow(old);
        }
        old.iter()
            .zip(&new)
            .for_each(|(old, new)| hand_over(new, old, &all));
        load.await_round();
        assert!(new.iter().all(Node::is_primary));
        old.iter()
            .zip(&new)
            .for_each(|(old, new)| hand_over(old, new, &all));
        check(&all);
        load.finish();
    }
}

#[test]
#[ignore = "needs Redis"]
fn cluster_is_drained_into_one_zshard() {
    let (old, new) = ([(); 3].map(|()| redis()), Node::zshard());
    let all = Vec::from_iter(old.iter().chain([&new]));
    form(&all, 300);
    let load = Load::start(&all);
    for old in &old {
        reshard(old, &new, 300);
        check(&all);
    }
    load.finish();
    old.iter()
        .for_each(|old| _ = manage(&format!("del-node {} {}", new.address(), old.id)));
    check(&[&new]);
    new.client().script("DBSIZE => 800\nCONFIG SET cluster-allow-cross-slot yes => OK\nEXISTS board:0:1 board:1:2 => 2");
}

#[test]
#[ignore = "needs Redis and Valkey: run tests/peers/install"]
fn killed_primary_is_replaced_with_the_votes_of_both_kinds() {
    for (primary, replica) in [
        (redis as fn() -> Node, Node::zshard as fn() -> Node),
        (Node::zshard, redis),
        (Node::zshard, valkey),
    ] {
        let (primary, replica, voters) = (primary(), replica(), [redis(), Node::zshard()]);
        let all = [&primary, &voters[0], &voters[1], &replica];
        form(&all[..3], 5000);
        all[..3].iter().for_each(|node| replica.meet(node));
        replica.follow(&primary);
        await_agreement(&all);
        let load = Load::start(&all);
        all.iter().for_each(|node| {
            node.client()
                .check("CONFIG SET cluster-node-timeout 2000", "OK")
        });
        // Only what a replica has survives, so the writes of this one node are stopped first.
        primary.client().script("CLIENT PAUSE 60000 WRITE => OK");
        wait_until("the replica has all", || {
            primary.client().info("master_repl_offset")
                == replica.client().info("master_repl_offset")
        });
        let Node { server, setup, .. } = primary;
        server.crash();
        wait_until("the replica has taken over", || replica.is_primary());
        load.await_round();
        let returned = setup.start();
        returned.client().await_info("role", "slave");
        returned.client().await_info("master_link_status", "up");
        load.finish();
    }
}

#[test]
#[ignore = "needs Redis"]
fn bus_and_migrate_work_over_tls() {
    let identity = Identity::new();
    let [(ours, _), (theirs, tls_port)] = [Setup::new(), Setup::peer()].map(|setup| {
        let port = free_port();
        (
            Node::start(identity.serving(setup, port).flag("tls-cluster", "yes")),
            port,
        )
    });
    ours.client().apply([
        "CLUSTER ADDSLOTSRANGE 0 16383".into(),
        format!("CLUSTER MEET 127.0.0.1 {tls_port} {}", theirs.bus_port),
    ]);
    await_agreement(&[&ours, &theirs]);
    theirs
        .client()
        .check("GET a", &format!("-MOVED 15495 {}", ours.address()));
    ours.client().check("SET a 1", "OK");
    theirs
        .client()
        .apply([format!("CLUSTER SETSLOT 15495 IMPORTING {}", ours.id)]);
    ours.client().apply([
        format!("CLUSTER SETSLOT 15495 MIGRATING {}", theirs.id),
        format!("MIGRATE 127.0.0.1 {tls_port} a 0 9000"),
    ]);
    ours.client()
        .check("GET a", &format!("-ASK 15495 {}", theirs.address()));
    theirs.client().script("ASKING => OK\nGET a => '1'");
}
