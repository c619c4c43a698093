//! Fields that expire, and the version of a dump that holds them.

use std::fs;

use crate::support::{Setup, now_ms, wait_past, wait_until};

#[test]
fn fields_go_at_their_deadlines_and_the_key_with_the_last() {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    let (fields, due): (String, _) = (
        (0..3000).map(|n| format!(" f{n} v")).collect(),
        now_ms() + 200,
    );
    client
        .apply(["large", "gone"].map(|key| format!("HSETEX {key} PXAT {due} FIELDS 3000{fields}")));
    client.apply([
        "HSET large f7 stays",
        "HSETEX large PXAT 4102444800000 FIELDS 1 f8 later",
    ]);
    wait_past(due);
    let checks = "HLEN large => 2\nHMGET large f6 f7 f8 => [nil 'stays' 'later']\nEXISTS gone => 0
        HPEXPIRETIME large FIELDS 3 f6 f7 f8 => [-2 -1 4102444800000]";
    client.script(checks);
    wait_until("the key is reaped", || client.call("DBSIZE").int() == 1);
    server.crash();
    setup.start().client().script(checks);
}

#[test]
fn dump_has_the_oldest_version_that_holds_its_data() {
    let setup = Setup::new();
    for (write, header) in [
        ("XGROUP CREATE s g 0 MKSTREAM ENTRIESREAD 0", "REDIS0009"),
        ("XADD s MAXLEN 0 1 f v", "REDIS0010"),
        ("HSETEX h PXAT 4102444800000 FIELDS 1 a 1", "REDIS0012"),
        ("HGETEX h PERSIST FIELDS 1 a", "REDIS0010"),
    ] {
        let server = setup.start();
        server.client().apply([write, "SAVE"]);
        assert!(
            fs::read(setup.path("dump.rdb"))
                .unwrap()
                .starts_with(header.as_bytes()),
            "{write}"
        );
        let saved = server.client().contents();
        server.crash();
        assert_eq!(setup.start().client().contents(), saved);
    }
}

#[test]
#[ignore = "needs Redis"]
fn replica_without_field_deadlines_keeps_the_writes_beside_them() {
    let (primary, replica) = (Setup::new().logged().start(), Setup::peer().start());
    replica
        .client()
        .apply([format!("REPLICAOF 127.0.0.1 {}", primary.port)]);
    replica.client().await_info("master_link_status", "up");
    let mut client = primary.client();
    client.transaction(&["ZADD board 1 a", "HSET h a 1", "HEXPIRE h 100 FIELDS 1 a"]);
    client.check("WAIT 1 0", "1");
    replica.client().check("EXISTS board h", "2");
}
