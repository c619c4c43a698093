//! Cluster mode: zshards alone, and beside real Redis and Valkey nodes.

pub mod load;
mod one_node;
mod operations;
mod two_nodes;

use std::collections::BTreeSet;
use std::process::Command;

use crate::support::{Server, Setup, free_port, run, run_ok, wait_until};

pub struct Node {
    pub server: Server,
    /// Starts it again, on the same ports.
    pub setup: Setup,
    pub id: String,
    pub bus_port: u16,
}

impl std::ops::Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Node {
    pub fn start(setup: Setup) -> Self {
        let bus_port = free_port();
        let setup = setup
            .flag("cluster-enabled", "yes")
            .flag("cluster-port", bus_port)
            .flag("port", free_port());
        let setup = setup
            .flag("repl-diskless-sync-delay", 0)
            .flag("cluster-ping-interval", 200);
        let setup = if setup.is_redis_7() {
            setup.without("cluster-ping-interval")
        } else {
            setup
        };
        let server = setup.start();
        let id = server.client().call("CLUSTER MYID").text();
        Self {
            server,
            setup,
            id,
            bus_port,
        }
    }

    pub fn zshard() -> Self {
        Self::start(Setup::new().shards(2).parking())
    }

    /// One that has all the slots.
    pub fn alone(setup: Setup) -> Self {
        let node = Self::start(setup);
        node.client().check("CLUSTER ADDSLOTSRANGE 0 16383", "OK");
        await_agreement(&[&node]);
        node
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn meet(&self, other: &Self) {
        self.client().check(
            &format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.bus_port),
            "OK",
        );
    }

    pub fn is_primary(&self) -> bool {
        self.client().info("role") == "master"
    }

    /// Makes it a replica, and waits until it has the data.
    pub fn follow(&self, primary: &Self) {
        wait_until("the primary is known", || {
            !self
                .client()
                .call(&format!("CLUSTER REPLICATE {}", primary.id))
                .is_error()
        });
        self.await_sync();
    }

    pub fn await_sync(&self) {
        self.client().await_info("role", "slave");
        self.client().await_info("master_link_status", "up");
    }

    /// Each node's id, role, primary and slots.
    fn view(&self) -> Option<BTreeSet<String>> {
        let mut client = self.client();
        let text = client.call("CLUSTER NODES").text();
        let line = |line: &str| {
            let words = Vec::from_iter(line.split(' '));
            format!(
                "{} {} {} {}",
                words[0],
                words[2].replace("myself,", ""),
                words[3],
                words[8..].join(" ")
            )
        };
        client
            .call("CLUSTER INFO")
            .text()
            .contains("cluster_state:ok")
            .then(|| text.lines().map(line).collect())
    }
}

#[track_caller]
pub fn await_agreement(nodes: &[&Node]) {
    wait_until("the nodes agree", || {
        let views = Vec::from_iter(nodes.iter().map(|node| node.view()));
        views.iter().all(|view| {
            *view == views[0] && view.as_ref().is_some_and(|view| view.len() >= nodes.len())
        })
    });
}

fn manager(words: &str) -> Command {
    let mut cli = Command::new("redis-cli");
    cli.arg("--cluster")
        .args(words.split(' '))
        .arg("--cluster-yes");
    cli
}

/// `redis-cli --cluster`.
#[track_caller]
pub fn manage(words: &str) -> String {
    run_ok(&mut manager(words))
}

#[track_caller]
pub fn check(nodes: &[&Node]) {
    await_agreement(nodes);
    let (is_sound, printed) = run(&mut manager(&format!("check {}", nodes[0].address())));
    assert!(
        is_sound && printed.contains("All 16384 slots covered"),
        "{printed}"
    );
}

pub fn create(nodes: &[&Node]) {
    manage(&format!(
        "create {}",
        Vec::from_iter(nodes.iter().map(|node| node.address())).join(" ")
    ));
    check(nodes);
}

/// Gives each node but the last this many slots, so that moving them all is quick.
pub fn form(nodes: &[&Node], slots: usize) {
    for (at, node) in nodes.iter().enumerate() {
        let last = if at + 1 == nodes.len() {
            16383
        } else {
            (at + 1) * slots - 1
        };
        node.client().apply([
            format!("CLUSTER ADDSLOTSRANGE {} {last}", at * slots),
            format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1),
        ]);
    }
    nodes
        .iter()
        .for_each(|node| nodes.iter().for_each(|other| node.meet(other)));
    await_agreement(nodes);
}

pub fn hand_over(to: &Node, from: &Node, all: &[&Node]) {
    to.await_sync();
    await_agreement(all);
    to.client().check("CLUSTER FAILOVER", "OK");
    wait_until("the replica has taken over", || to.is_primary());
    from.await_sync();
}

/// Takes the steps that `redis-cli --cluster reshard` takes.
pub fn move_slot_of(key: &str, source: &Node, target: &Node) {
    let (mut from, mut to) = (source.client(), target.client());
    let slot = from.call(&format!("CLUSTER KEYSLOT {key}")).int();
    to.apply([format!("CLUSTER SETSLOT {slot} IMPORTING {}", source.id)]);
    from.apply([format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id)]);
    while let names @ [_, ..] = &from
        .call(&format!("CLUSTER GETKEYSINSLOT {slot} 10"))
        .texts()[..]
    {
        from.apply([format!(
            r#"MIGRATE 127.0.0.1 {} "" 0 60000 KEYS {}"#,
            target.port,
            names.join(" ")
        )]);
    }
    [to, from]
        .iter_mut()
        .for_each(|client| client.apply([format!("CLUSTER SETSLOT {slot} NODE {}", target.id)]));
}
