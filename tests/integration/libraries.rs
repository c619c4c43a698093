//! Real libraries, unchanged: each runs its scenario of tests/libraries on 1 shard and on 4.

use std::process::Command;

use crate::cluster::{Node, create};
use crate::support::{Setup, repo_path, run_ok};

fn python(name: &str) -> Command {
    let mut python = Command::new(repo_path("target/libraries/python/bin/python"));
    python.arg(repo_path(&format!("tests/libraries/python/app_{name}.py")));
    python.env(
        "PYTHONPATH",
        repo_path(&format!("target/libraries/only/{name}")),
    );
    python.env("PYTHONDONTWRITEBYTECODE", "1");
    python
}

fn node(name: &str) -> Command {
    let mut node = Command::new("node");
    node.arg(repo_path(&format!("target/libraries/node/app_{name}.js")));
    node
}

fn ruby(name: &str) -> Command {
    let mut ruby = Command::new("ruby");
    ruby.arg(repo_path(&format!("tests/libraries/ruby/app_{name}.rb")));
    ruby
}

fn php(name: &str) -> Command {
    let mut php = Command::new("php");
    php.arg(repo_path(&format!("tests/libraries/php/app_{name}.php")));
    php
}

macro_rules! scenarios {
    ($($language:ident: $($name:ident)*;)*) => {$($(
        #[test]
        #[ignore = "needs the libraries: run tests/libraries/install"]
        fn $name() {
            for shards in [1, 4] {
                let server = Setup::new().shards(shards).logged().start();
                run_ok($language(stringify!($name)).arg(server.port.to_string()));
            }
        }
    )*)*};
}

scenarios! {
    python: apscheduler bitmapist celery dramatiq leaderboard limits pydocket redis_py_cache redis_py_lock rq;
    node: bottleneck bullmq bullmq_flows rate_limiter_flexible redis_rank socket_io;
    php: symfony_messenger;
    ruby: sidekiq;
}

#[test]
#[ignore = "needs the libraries: run tests/libraries/install"]
fn cluster_clients_work_on_one_node_and_on_three() {
    let (alone, three) = (Node::alone(Setup::new()), [(); 3].map(|()| Node::zshard()));
    create(&three.each_ref());
    for port in [alone.port, three[0].port] {
        run_ok(python("redis_py_cluster").arg(port.to_string()));
        run_ok(node("node_clusters").arg(port.to_string()));
    }
}
