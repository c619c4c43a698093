//! Dumps written by Redis and Valkey load here, and ours load there.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use super::fill_with_variety;
use crate::support::{Server, Setup, assert_mentions, repo_path, run_ok};

const WRITERS: [&str; 3] = ["redis-7.0", "valkey-8.1", "redis-8.6"];
const OTHER_TYPES: &[&str] = &["HSET profile name a", "RPUSH jobs a", "XADD events 1-1 k v"];

fn place_sample(name: &str, setup: &Setup) -> Vec<u8> {
    let sample = fs::read(repo_path(&format!("tests/fixtures/rdb/{name}.rdb"))).unwrap();
    fs::write(setup.path("dump.rdb"), &sample).unwrap();
    sample
}

/// What the samples hold, entered by commands.
fn sample_contents(more: &[&str]) -> BTreeMap<String, String> {
    let server = Server::start();
    let mut client = server.client();
    client.apply((0..300).map(|n| format!("ZADD large {} m:{n:012}", f64::from(n) / 4.0)));
    client.apply((0..600).map(|n| format!("SADD wide w{n}")));
    client.apply([
        "ZADD small -inf c -7 12345 1 a 2.5 b",
        "SADD ints 1 -70000 5000000000",
        "SADD words x y z",
        "PEXPIREAT words 4102444800000",
        &format!("MSET number 42 long {}", "ab".repeat(500)),
        "SELECT 3",
        "ZADD other 1 a",
    ]);
    client.apply(more);
    client.contents()
}

#[test]
fn sample_dumps_load() {
    let expected = sample_contents(&[]);
    for writer in WRITERS {
        let setup = Setup::new();
        place_sample(writer, &setup);
        assert_eq!(setup.start().client().contents(), expected, "{writer}");
    }
}

#[test]
fn dump_with_no_log_beside_it_is_loaded_and_carried_into_the_log() {
    let setup = Setup::new().logged();
    place_sample("redis-7.0", &setup);
    let server = setup.start();
    server.client().check("INCR number", "43");
    server.crash();
    fs::remove_file(setup.path("dump.rdb")).unwrap();
    let restarted = setup.start();
    restarted
        .client()
        .script("GET number => '43' \n ZCARD large => 300");
}

#[test]
fn dumps_with_other_types_load_whole() {
    let expected = sample_contents(OTHER_TYPES);
    for writer in WRITERS {
        let setup = Setup::defaults();
        place_sample(&format!("{writer}-other-types"), &setup);
        assert_eq!(setup.start().client().contents(), expected, "{writer}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn dumps_with_other_types_go_back_to_redis() {
    let expected = sample_contents(OTHER_TYPES);
    for writer in WRITERS {
        let setup = Setup::new();
        place_sample(&format!("{writer}-other-types"), &setup);
        let server = setup.start();
        server.client().check("SAVE", "OK");
        server.stop();
        let redis = Setup::peer().in_dir_of(&setup).start();
        assert_eq!(redis.client().contents(), expected, "{writer}");
    }
}

#[test]
fn dump_with_a_function_is_refused_untouched() {
    let setup = Setup::defaults();
    let sample = place_sample("redis-8-encodings", &setup);
    let complaint = ["function library", "skip-unsupported-keys"];
    assert_mentions(&setup.refusal(), &complaint);
    assert_eq!(fs::read(setup.path("dump.rdb")).unwrap(), sample);
    // Still refused: the first attempt left nothing that hides the dump.
    setup.refusal();
}

#[test]
fn what_is_unsupported_is_skipped_on_request_and_the_original_is_kept() {
    let setup = Setup::defaults();
    let sample = place_sample("redis-8-encodings", &setup);
    let server = setup.clone().flag("skip-unsupported-keys", "yes").start();
    assert_mentions(&server.log(), &["module", "function"]);
    let loaded = server.client().contents();
    (server.client()).script("EXISTS stream vectors => 1 \n LLEN list => 2 \n SAVE => OK");
    server.stop();
    assert_eq!(fs::read(setup.path("dump.rdb.original")).unwrap(), sample);
    assert_eq!(setup.start().client().contents(), loaded);
}

#[test]
#[ignore = "needs redis-server"]
fn data_moves_to_redis_and_back() {
    let ours = Setup::new();
    let theirs = Setup::peer().in_dir_of(&ours);
    let server = ours.start();
    fill_with_variety(&mut server.client());
    let original = server.client().contents();
    server.client().check("SAVE", "OK");
    server.stop();
    run_ok(Command::new("redis-check-rdb").arg(ours.path("dump.rdb")));

    let redis = theirs.start();
    assert_eq!(redis.client().contents(), original);
    redis
        .client()
        .apply(["ZADD small 0.25 added", "DEL ints", "SAVE"]);
    let changed = redis.client().contents();
    redis.stop();
    assert_eq!(ours.logged().start().client().contents(), changed);
}

#[test]
#[ignore = "needs redis-server"]
fn dump_with_member_deadlines_loads_in_redis_without_them() {
    let ours = Setup::new();
    let server = ours.start();
    let mut client = server.client();
    fill_with_variety(&mut client);
    client.script(
        "ZEXPIRE small 1000 MEMBERS 1 a => [1]
         ZEXPIRE large 1000 MEMBERS 2 m1 m2 => [1 1]
         SEXPIRE words 1000 MEMBERS 1 x => [1]
         SAVE => OK",
    );
    let original = client.contents();
    server.stop();
    let redis = Setup::peer().in_dir_of(&ours).start();
    assert_eq!(redis.client().contents(), original);
}

#[test]
#[ignore = "needs redis-server and redis-cli"]
fn dump_without_a_checksum_that_redis_cli_fetched_loads() {
    let peer = Setup::peer().flag("rdbchecksum", "no");
    let redis = peer.flag("repl-diskless-sync-delay", 0).start();
    fill_with_variety(&mut redis.client());
    let fetched = redis.tool("redis-cli").args(["--rdb", "-"]).output();
    let ours = Setup::new().logged();
    fs::write(ours.path("dump.rdb"), fetched.unwrap().stdout).unwrap();
    for _ in 0..2 {
        let server = ours.start();
        assert_eq!(server.client().contents(), redis.client().contents());
        assert!(!server.log().contains("WARN"), "{}", server.log());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn append_only_files_of_redis_win_over_a_newer_dump_and_are_noticed_under_another_name() {
    let ours = Setup::new().logged().flag("appenddirname", "journal");
    let theirs = Setup::peer().logged().flag("appenddirname", "journal");
    let theirs = theirs.in_dir_of(&ours);
    let redis = theirs.start();
    redis.client().apply(["INCR n", "SAVE", "INCR n"]);
    redis.stop();
    // As a copy may leave it, the dump is the newest file.
    let dump = fs::read(ours.path("dump.rdb")).unwrap();
    fs::write(ours.path("dump.rdb"), dump).unwrap();
    let server = ours.start();
    server.client().check("GET n", "'2'");
    server.crash();
    fs::remove_dir_all(ours.path("zshard-log")).unwrap();

    let redis = theirs.start();
    redis.client().check("SAVE", "OK");
    redis.stop();
    fs::rename(ours.path("journal"), ours.path("journal.old")).unwrap();
    let server = ours.start();
    server.client().check("GET n", "'2'");
    assert_mentions(&server.log(), &["WARN", "journal.old"]);
}

#[test]
fn sets_that_are_loaded_in_several_stretches_come_back_whole() {
    let setup = Setup::new();
    let server = setup.start();
    let mut client = server.client();
    // Just two stretches, and two with a member left over.
    client.fill_set("s", 0..32_768);
    client.fill_sorted_set("z", 0..32_769);
    client.check("SAVE", "OK");
    let saved = client.contents();
    server.stop();
    assert!(setup.start().client().contents() == saved);
}
