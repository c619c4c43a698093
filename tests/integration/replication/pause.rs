//! CLIENT PAUSE.

use super::*;
use crate::support::{now_ms, wait_past};

#[test]
fn pause_of_writes_holds_writes_and_expiry_but_not_reads() {
    let (primary, _replica) = pair(&Setup::new(), &Setup::new());
    let (mut admin, due) = (primary.client(), now_ms() + 300);
    admin.apply([
        &format!("SET brief 1 PXAT {due}"),
        "CLIENT PAUSE 60000 WRITE",
    ]);
    let (offset, keys) = (admin.info("master_repl_offset"), admin.call("DBSIZE"));
    let mut writers = [
        &["INCR n"][..],
        &["MULTI", "INCR n", "EXEC"],
        &["PUBLISH news 1"],
        &["EVAL \"return redis.call('incr', 'n')\" 0"],
    ]
    .map(|lines| {
        let mut writer = primary.client();
        writer.send_all(lines);
        (writer, lines.len())
    });
    wait_past(due + 50);
    admin.script("GET n => nil\nGET brief => nil");
    admin.transaction(&["EXISTS brief"]).check("[0]");
    assert_eq!(
        (admin.info("master_repl_offset"), admin.call("DBSIZE")),
        (offset, keys)
    );
    admin.check("CLIENT UNPAUSE", "OK");
    for (writer, replies) in &mut writers {
        (0..*replies).for_each(|_| assert!(!writer.read().is_error()));
    }
    admin.check("GET n", "'3'");
    admin.await_info("expired_keys", 1);
}

#[test]
fn pause_of_everything_lasts_its_time_and_is_never_shortened() {
    let server = Server::start();
    let (mut client, started) = (server.client(), now_ms());
    (client.transaction(&["CLIENT PAUSE 200", "CLIENT PAUSE 1 WRITE"])).check("[OK OK]");
    client.check("PING", "PONG");
    assert!(now_ms() - started >= 200);
}

#[test]
fn write_that_was_held_over_a_demotion_is_refused() {
    let (old, new) = (Server::start(), Server::start());
    let (mut admin, mut writer) = (old.client(), old.client());
    admin.check("CLIENT PAUSE 60000 WRITE", "OK");
    writer.send("SET lost 1");
    wait_until("it is held", || {
        admin.call("CLIENT LIST").text().contains("cmd=set")
    });
    follow(&old, new.port).check("CLIENT UNPAUSE", "OK");
    writer.read().check("-READONLY ...");
    admin.check("DBSIZE", "0");
}

#[test]
fn transaction_that_was_held_over_a_demotion_is_refused_whole() {
    let (old, new) = (Server::start(), Server::start());
    let (mut admin, mut writer) = (old.client(), old.client());
    writer.apply(["MULTI", "SET lost 1", "PUBLISH news done"]);
    admin.check("CLIENT PAUSE 60000 WRITE", "OK");
    writer.send("EXEC");
    wait_until("it is held", || {
        admin.call("CLIENT LIST").text().contains("cmd=exec")
    });
    follow(&old, new.port).check("CLIENT UNPAUSE", "OK");
    (writer.read()).check("-EXECABORT Transaction discarded because of: READONLY ...");
}

#[test]
fn writes_that_were_held_need_enough_replicas_when_the_pause_ends() {
    let server = Server::start();
    let mut admin = server.client();
    admin.check("CLIENT PAUSE 60000 WRITE", "OK");
    let [mut plain, mut transaction, mut script] = [(); 3].map(|()| server.client());
    plain.send_all(&["GET n", "INCR n", "EXISTS n"]);
    plain.read().check("nil");
    transaction.apply(["MULTI", "DECR n"]);
    transaction.send("EXEC");
    script.send("EVAL \"return redis.call('incr', 'n')\" 0");
    wait_until("they are held", || {
        let clients = admin.call("CLIENT LIST").text();
        ["cmd=incr", "cmd=exec", "cmd=eval"]
            .iter()
            .all(|held| clients.contains(held))
    });
    let read = admin.call_args(&["EVAL", "#!lua flags=no-writes\nreturn 1", "0"]);
    read.check("1");
    admin.script("CONFIG SET min-replicas-to-write 1 => OK\nCLIENT UNPAUSE => OK");
    plain.read().check("-NOREPLICAS ...");
    plain.read().check("0");
    (transaction.read()).check("-EXECABORT Transaction discarded because of: NOREPLICAS ...");
    script.read().check("-NOREPLICAS ...");
    admin.check("DBSIZE", "0");
}

#[test]
fn writes_that_were_admitted_before_the_pause_are_refused_after_a_demotion() {
    let (old, new) = (Server::start(), Server::start());
    let (mut admin, mut writer) = (old.client(), old.client());
    let id = writer.call("CLIENT ID").int();
    writer.send_all(&["BLPOP jobs 0", "SET lost 1", "MULTI", "SET lost 2", "EXEC"]);
    admin.await_info("blocked_clients", 1);
    admin.script(&format!(
        "CLIENT PAUSE 60000 WRITE => OK\nCLIENT UNBLOCK {id} => 1"
    ));
    assert!(writer.read().is_nil());
    follow(&old, new.port).check("CLIENT UNPAUSE", "OK");
    for expected in ["-READONLY ...", "OK", "QUEUED", "-EXECABORT ..."] {
        writer.read().check(expected);
    }
    admin.check("DBSIZE", "0");
}
