//! Primaries that send what zshard cannot take, and disks that fill.

use std::net::TcpListener;

use super::*;
use crate::support::{assert_mentions, encode_lines, free_port, now_ms};

/// A dump with no checksum, whose one key is the string `key`.
const DUMP: &[u8] = b"REDIS0009\xFE\0\0\x03key\x011\xFF\0\0\0\0\0\0\0\0";

/// Plays a primary up to the end of a dump, for a replica that has the key `old`.
fn sync_from_mock(dump: &[u8]) -> (Server, Client) {
    let (replica, port) = (Setup::new().logged().start(), free_port());
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    replica
        .client()
        .apply(["SET old 1", &format!("REPLICAOF 127.0.0.1 {port}")]);
    let mut link = Client::over(listener.accept().unwrap().0);
    while link.read().texts()[0] != "PSYNC" {
        link.write(b"+OK\r\n");
    }
    let opening = format!(
        "\n+FULLRESYNC {} 100\r\n\n${}\r\n",
        "a".repeat(40),
        dump.len()
    );
    link.write(&[opening.as_bytes(), dump].concat());
    (replica, link)
}

#[track_caller]
fn assert_stopped(replica: &Server, cause: &str, parts: &[&str]) {
    let mut client = replica.client();
    client.await_info("master_link_stopped", 1);
    assert_mentions(&client.info("master_link_error"), parts);
    wait_until("it is logged", || {
        replica.log().contains("Stopped following")
    });
    assert_mentions(&replica.log(), parts);
    let series = format!("replication_link_stopped{{cause=\"{cause}\"}}");
    assert_eq!(replica.metric(&series), 1.0);
    assert_eq!(client.info("slave_priority"), "0");
}

#[test]
fn command_that_cannot_run_stops_the_link_just_before_its_transaction() {
    for (bad, name) in [
        ("VADD points VALUES 1 1 a", "VADD"),
        ("SET key 9 NEWOPTION", "SET"),
        ("SADD key member", "SADD"),
        ("SELECT 16", "SELECT"),
        ("SHUTDOWN", "SHUTDOWN"),
        ("{evil}\\ a", "EVIL"),
    ] {
        let (replica, mut link) = sync_from_mock(DUMP);
        let sound = ["SELECT 0", "INCR key", "SET other 1"];
        link.send_all(
            &[
                &sound[..],
                &["MULTI", "INCR key", "DEL other", bad, "EXEC", "INCR key"],
            ]
            .concat(),
        );
        assert_stopped(&replica, &format!("command {name}"), &[name]);
        let mut client = replica.client();
        client.check("MGET key other old", "['2' '1' nil]");
        let applied = encode_lines(&sound).len();
        assert_eq!(client.info_number("slave_repl_offset"), 100 + applied);
    }
}

#[test]
fn dump_that_cannot_be_loaded_leaves_the_old_data() {
    let function = b"REDIS0010\xF5\x01f\xFF\0\0\0\0\0\0\0\0";
    let high = b"REDIS0009\xFE\x10\0\x01k\x011\xFF\0\0\0\0\0\0\0\0";
    for (dump, cause, part) in [
        (&function[..], "a function library", "function library"),
        (high, "the key", "database 16"),
        (&DUMP[..16], "unreadable dump", "ends too early"),
        (
            &[DUMP, b"more"].concat(),
            "unreadable dump",
            "follows the end",
        ),
    ] {
        let (replica, _link) = sync_from_mock(dump);
        assert_stopped(&replica, cause, &[part]);
        replica.client().check("KEYS *", "['old']");
        let sound = Server::start();
        follow(&replica, sound.port).check("DBSIZE", "0");
    }
}

#[test]
fn forms_that_only_some_versions_of_redis_send_are_understood() {
    let (replica, mut link) = sync_from_mock(DUMP);
    let before = now_ms();
    link.send_all(&[
        "EXPIRE key 100",
        "SETEX a 100 v",
        "SET b v NX PX 100000",
        "SCRIPT LOAD \"return 1\"",
        "XADD x MAXLEN = 1 LIMIT 100 1-1 limit v",
        "XADD x 2-1 = 1 limit v",
        "HSETEX h KEEPTTL FIELDS 1 f 1.5",
    ]);
    let mut client = replica.client();
    wait_until("it has them all", || client.call("DBSIZE").int() == 5);
    for key in ["key", "a", "b"] {
        let set_at = client.call(&format!("PEXPIRETIME {key}")).int() - 100_000;
        assert!((before..=now_ms()).contains(&set_at), "{key}");
    }
    client.script("XLEN x => 2\nHGET h f => '1.5'");
}

#[test]
fn write_that_the_primarys_log_refuses_reaches_no_replica() {
    let setup = Setup::new().logged();
    let (primary, replica) = pair(&setup, &Setup::new());
    let mut client = primary.client();
    client.fill_sorted_set("large", 0..90_000);
    primary.limit_files_to(setup.newest_log_bytes());
    client.script("SET refused 1 => -MISCONF ...\nZUNIONSTORE out 1 large => -MISCONF ...");
    primary.free_disk();
    client.check("SET taken 1", "OK");
    assert_same(&primary, &replica);
}

#[test]
fn replica_whose_log_is_full_confirms_nothing_and_then_resumes() {
    let setup = Setup::new().logged();
    let (primary, replica) = pair(&Setup::new(), &setup);
    let mut client = primary.client();
    client.apply([&format!("SET filler {}", "v".repeat(1000)), "WAIT 1 0"]);
    replica.limit_files_to(setup.newest_log_bytes());
    client.transaction(&["INCR a", "INCR b"]);
    wait_until("the link fails", || {
        replica.log().contains("our own log refuses")
    });
    client.script("INCR a => 2\nWAIT 1 50 => 0");
    replica.free_disk();
    assert_same(&primary, &replica);
    assert_eq!(syncs(&primary)[0], 1);
}

#[test]
#[ignore = "needs redis-server"]
fn function_stops_a_link_to_redis_by_name() {
    let (primary, replica) = pair(&redis(), &Setup::new());
    let library = "#!lua name=own\nredis.register_function('one', function() return 1 end)";
    primary
        .client()
        .call_args(&["FUNCTION", "LOAD", library])
        .check("'own'");
    assert_stopped(&replica, "command FUNCTION", &["FUNCTION"]);
    let mut client = replica.client();
    client.check(&format!("REPLICAOF 127.0.0.1 {}", primary.port), "OK");
    client.await_info("master_link_stopped", 1);
    assert_mentions(&client.info("master_link_error"), &["function library"]);
}

#[test]
fn what_redis_8_sends_for_producers_counts_and_trims_is_followed() {
    let (replica, mut link) = sync_from_mock(DUMP);
    link.send_all(&[
        "XADD s IDMP p first 5-0 f v",
        "XADD s IDMP p first * f v",
        "XADD s IDMPAUTO p 6-0 f w",
        "XCFGSET s IDMP-DURATION 10",
        "XIDMPRECORD s p first 5-0",
        "XTRIM s LIMIT 100 MAXLEN = 1",
        "PFADD visits ann",
        "PFCOUNT visits",
        "SET done 1",
    ]);
    let mut client = replica.client();
    wait_until("it has all", || client.call("EXISTS done").int() == 1);
    client.script("XRANGE s - + => [['6-0' ['f' 'w']]]\nPFCOUNT visits => 1");
}

#[test]
fn command_whose_result_redis_leaves_open_stops_the_link() {
    let search = "GEOSEARCHSTORE out places FROMLONLAT 13 38 BYRADIUS 50 km COUNT";
    for (open, name) in [
        ("ZREMRANGEBYLEX mixed [a [b", "ZREMRANGEBYLEX"),
        ("ZRANGESTORE out mixed [a + BYLEX", "ZRANGESTORE"),
        ("SORT mixed BY weight:* ALPHA STORE out", "SORT"),
        (&format!("{search} 2"), "GEOSEARCHSTORE"),
    ] {
        let (replica, mut link) = sync_from_mock(DUMP);
        link.send_all(&[
            "ZADD mixed 1 b 2 a",
            "ZRANGESTORE all mixed - + BYLEX",
            "GEOADD places 13 38 a 13.1 38 b 13.1 38 c",
            &format!("{search} 1"),
            open,
        ]);
        assert_stopped(&replica, &format!("command {name}"), &["no certain result"]);
        let mut client = replica.client();
        client.script("ZCARD mixed => 2\nZCARD all => 2\nZCARD out => 1");
        client.check(&format!("REPLICAOF 127.0.0.1 {}", free_port()), "OK");
        assert_eq!(client.info("slave_priority"), "0");
    }
}

#[test]
fn last_id_below_a_deleted_one_is_taken_from_a_primary() {
    let (replica, mut link) = sync_from_mock(DUMP);
    link.send_all(&[
        "XADD x 5-0 a b",
        "XDEL x 5-0",
        "XSETID x 1-0",
        "XADD x 2-0 a b",
    ]);
    let mut client = replica.client();
    wait_until("it is applied", || {
        client.call("XRANGE x - +").matches("[['2-0' ['a' 'b']]]")
    });
}
