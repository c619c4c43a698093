//! What clients of a primary and of a replica are told.

use super::*;
use crate::support::{assert_mentions, assert_same_as_peer, free_port};

const READ_ONLY: &str = "-READONLY You can't write against a read only replica.";

#[test]
fn both_ends_describe_the_link() {
    let announcing = (Setup::new().flag("slave-announce-ip", "replica.test"))
        .flag("replica-announce-port", 7)
        .flag("replica-priority", 5);
    let (primary, replica) = pair(&Setup::new(), &announcing);
    let (mut first, mut second, port) = (primary.client(), replica.client(), primary.port);
    first.apply(["SET k v", "WAIT 1 0"]);
    let offset = first.info("master_repl_offset");
    wait_until("all is confirmed", || {
        primary.metric("replication_lag_bytes") == 0.0
    });
    first.check(
        "ROLE",
        &format!("['master' {offset} [['replica.test' '7' '{offset}']]]"),
    );
    second.check(
        "ROLE",
        &format!("['slave' '127.0.0.1' {port} 'connected' {offset}]"),
    );
    assert_mentions(
        &first.info("slave0"),
        &["ip=replica.test,port=7,state=online"],
    );
    assert_mentions(&first.call("CLIENT LIST TYPE replica").text(), &["flags=S"]);
    second.call("HELLO").field("role").check("'replica'");
    second.script(&format!(
        "CONFIG GET slave-priority => ['slave-priority' '5']
         CONFIG GET replicaof => ['replicaof' '127.0.0.1 {port}']
         SLAVEOF 127.0.0.1 {port} => OK Already connected to specified master
         WAIT 0 0 => -ERR WAIT cannot be used with replica instances..."
    ));
    assert_eq!(primary.metric("replicas"), 1.0);
    assert_eq!(replica.metric("replication_link_up"), 1.0);

    first.check("CLIENT KILL TYPE normal", "0");
    first.check("CLIENT KILL TYPE replica", "1");
    replica.await_metric("replication_syncs_taken_total{kind=\"partial\"}", 1);
    second.await_info("master_link_status", "up");
    second.check("CLIENT KILL TYPE master", "1");
    primary.await_metric("replication_syncs_served_total{kind=\"partial\"}", 2);
}

#[test]
#[ignore = "needs redis-server"]
fn bad_arguments_get_the_errors_of_redis() {
    assert_same_as_peer(&[
        "REPLICAOF NO ONE;ROLE;REPLICAOF 127.0.0.1",
        "REPLCONF;REPLCONF capa;REPLCONF capa unknown;REPLCONF what 1;REPLCONF listening-port x",
        "WAIT 0 0;WAIT 1 1;WAIT x 0;WAIT 1 x;WAIT 1 -1;MULTI;WAIT 1 0;EXEC",
        "MULTI;SYNC;EXEC",
        "CLIENT PAUSE x;CLIENT PAUSE -1;CLIENT PAUSE 1 READ;CLIENT PAUSE 0 WRITE;CLIENT UNPAUSE",
        "CONFIG REWRITE",
    ]);
}

#[test]
fn bad_addresses_change_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.script(
        "REPLICAOF 127.0.0.1 65536 => -ERR Invalid master port
         REPLICAOF \"a b\" 1 => -ERR Invalid master host
         REPLCONF ip-address a,port=1 => -ERR REPLCONF ip-address ...
         CONFIG SET replica-announce-ip a,b => -ERR CONFIG SET failed ...
         CONFIG SET tls-replication yes => -ERR CONFIG SET failed ...
         ROLE => ['master' 0 []]",
    );
}

#[test]
fn replica_takes_writes_only_if_told_to() {
    let (_primary, replica) = pair(&Setup::new(), &Setup::new());
    let mut client = replica.client();
    client.check("SET k v", READ_ONLY);
    client.check("BLPOP l 0", READ_ONLY);
    client.check("EVAL \"return redis.call('incr', 'k')\" 0", "-READONLY ...");
    client.check("EVAL \"return redis.call('exists', 'k')\" 0", "0");
    client
        .transaction(&["GET k", "DEL k"])
        .check("-EXECABORT ...");
    client.script(
        "CONFIG SET replica-read-only no => OK
         SET k v => OK
         CONFIG SET replica-read-only yes => OK
         GET k => 'v'",
    );
    client.check("DEL k", READ_ONLY);
}

#[test]
fn script_on_a_replica_reads_and_is_refused_each_write() {
    let (primary, replica) = pair(&Setup::new(), &Setup::new());
    primary.client().apply(["SET k 1", "WAIT 1 0"]);
    let mut client = replica.client();
    let mut eval = |script: &str| client.call_args(&["EVAL", script, "1", "k"]);
    for key in ["KEYS[1]", "'undeclared'"] {
        eval(&format!("redis.call('INCR', {key})")).check(&format!("{READ_ONLY} script: ..."));
    }
    eval("redis.call('FLUSHALL')").check("-READONLY ...");
    let caught = "return {redis.pcall('DEL', 'k').err:sub(1, 8), redis.call('GET', 'k')}";
    eval(caught).check("['READONLY' '1']");
    // One with flags is taken to write unless they say otherwise, and is refused before it starts.
    eval("#!lua\nreturn 1").check(READ_ONLY);
    eval("#!lua flags=no-writes\nreturn redis.call('GET', KEYS[1])").check("'1'");
    assert_same(&primary, &replica);

    client.check("CONFIG SET replica-read-only no", "OK");
    client.check("EVAL \"return redis.call('INCR', 'k')\" 0", "2");
}

#[test]
fn replica_with_no_link_may_refuse_reads_and_serves_no_replica() {
    let setup = following(Setup::new(), free_port()).flag("replica-serve-stale-data", "no");
    let replica = setup.start();
    let mut client = replica.client();
    assert_eq!(client.info("master_link_down_since_seconds"), "-1");
    client.script(
        "GET k => -MASTERDOWN ...
         PSYNC ? -1 => -NOMASTERLINK ...
         PUBLISH news 1 => 0
         REPLICAOF NO ONE => OK
         SET k v => OK",
    );
}

#[test]
fn primary_refuses_writes_without_enough_replicas() {
    let primary = Setup::new().flag("min-replicas-to-write", 1).start();
    let mut client = primary.client();
    client.script("SET k v => -NOREPLICAS ...\nGET k => nil");
    client.check(
        "EVAL \"return redis.call('incr', 'k')\" 0",
        "-NOREPLICAS ...",
    );
    let replica = following(Setup::new(), primary.port).start();
    client.script("WAIT 1 0 => 1\nSET k v => OK");
    replica.crash();
    client.await_info("min_slaves_good_slaves", 0);
    client.script(
        "DEL k => -NOREPLICAS ...
         CONFIG SET min-replicas-to-write 0 => OK
         DEL k => 1",
    );
}

#[test]
fn wait_counts_only_replicas_that_have_the_write() {
    let (primary, replica) = pair(&Setup::new(), &Setup::new());
    let mut client = primary.client();
    replica.signal(rustix::process::Signal::STOP);
    client.script("SET k v => OK\nWAIT 1 30 => 0");
    client.send("WAIT 1 0");
    replica.signal(rustix::process::Signal::CONT);
    client.read().check("1");
    replica.client().check("GET k", "'v'");
    client.check("WAIT 2 30", "1");
    client.send("WAIT 2 0");
    drop(client);
    primary.client().await_info("connected_clients", 1);
}

#[test]
fn demoted_primary_ends_waits_and_closes_their_clients() {
    let (old, new) = (Server::start(), Server::start());
    let mut waiters = ["BZPOPMIN z 0", "XREAD BLOCK 0 STREAMS x $"].map(|line| old.waiter(line));
    let mut confirming = old.client();
    confirming.send_all(&["PING", "WAIT 1 0"]);
    confirming.read().check("PONG");
    new.client().check("ZADD z 1 job", "1");
    follow(&old, new.port).check("ZCARD z", "1");
    for client in waiters.iter_mut().chain([&mut confirming]) {
        client
            .read()
            .check("-UNBLOCKED force unblock from blocking operation...");
        client.check_closed();
    }
}

#[test]
fn subscribers_stream_readers_and_watchers_of_a_replica_hear_of_the_primarys_changes() {
    let (primary, replica) = pair(&Setup::new(), &Setup::new());
    let (mut subscriber, mut watcher) = (replica.client(), replica.client());
    let mut reader = replica.waiter("XREAD BLOCK 0 STREAMS x $");
    subscriber.call("SUBSCRIBE news");
    watcher.check("WATCH x", "OK");
    primary
        .client()
        .apply(["XADD x 1-1 f v", "PUBLISH news hello"]);
    subscriber.read().check("['message' 'news' 'hello']");
    reader.read().check("[['x' [['1-1' ['f' 'v']]]]]");
    assert!(watcher.transaction(&["XLEN x"]).is_nil());

    let (other, mut reader) = (Server::start(), replica.waiter("XREAD BLOCK 0 STREAMS x $"));
    other.client().apply(["XADD x 2-1 f w"]);
    watcher.check("WATCH x", "OK");
    follow(&replica, other.port);
    reader.read().check("[['x' [['2-1' ['f' 'w']]]]]");
    assert!(watcher.transaction(&["XLEN x"]).is_nil());
}

#[test]
fn sync_gives_a_dump_of_stated_length_and_then_commands() {
    use std::io::{BufRead, BufReader, Read, Write};
    let server = Server::start();
    server.client().check("SET before 1", "OK");
    let mut link =
        BufReader::new(std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap());
    link.get_mut().write_all(b"SYNC\r\n").unwrap();
    let line = (link.by_ref().lines().map(Result::unwrap)).find(|line| !line.is_empty());
    let mut dump = vec![0; line.unwrap()[1..].parse().unwrap()];
    link.read_exact(&mut dump).unwrap();
    let copy = Setup::new();
    std::fs::write(copy.path("dump.rdb"), dump).unwrap();
    copy.start().client().check("GET before", "'1'");
    server.client().check("ZINCRBY z 1.5 a", "'1.5'");
    let mut link = Client::over(link.into_inner());
    link.read().check("['SELECT' '0']");
    link.read().check("['ZADD' 'z' '1.5' 'a']");
}
