//! Files that earlier releases wrote must go on opening. Never regenerate these: add a version.

use std::collections::BTreeMap;
use std::fs;

use crate::support::{
    Client, Server, Setup, now_ms, repo_path, run_ok, wait_past, wait_until, zshard,
};

const FORMATS: &str = "tests/fixtures/formats";

#[track_caller]
pub fn check_holds_the_v1_keys(client: &mut Client) {
    let expected = [
        ("0/", "string 'nameless' -1"),
        ("0/based", "zset ['kept' '1' 'timed' '2.5' 'added' '7'] -1"),
        (
            "0/board",
            "zset ['low' '-inf' '' '0' 'ann' '12.25' 'high' 'inf'] 4102444800001",
        ),
        ("0/counter", "string '42' -1"),
        ("0/lock", "string 'a b' 4102444800002"),
        ("0/online", "set ['1' 'x' 'y'] -1"),
        ("0/ranked", "zset ['1' '2' 'x' '2' 'y' '2'] -1"),
        ("0/renamed", "set ['1' 'x' 'y'] -1"),
        ("15/copy", "set ['1' 'x' 'y'] -1"),
    ];
    let expected = expected.map(|(key, value)| (key.to_string(), value.to_string()));
    assert_eq!(client.contents(), BTreeMap::from(expected));
    client.script(
        "ZPEXPIRETIME based MEMBERS 3 kept timed added => [-1 4102444800003 -1]
         ZPEXPIRETIME board MEMBERS 4 low \"\" ann high => [-1 -1 4102444800004 -1]
         SPEXPIRETIME online MEMBERS 3 1 x y => [-1 4102444800005 -1]
         ZPEXPIRETIME ranked MEMBERS 3 1 x y => [-1 -1 -1]
         SPEXPIRETIME renamed MEMBERS 3 1 x y => [-1 -1 -1]
         SELECT 15 => OK
         SPEXPIRETIME copy MEMBERS 3 1 x y => [-1 4102444800005 -1]",
    );
}

#[track_caller]
pub fn check_holds_the_v2_keys(client: &mut Client) {
    client.script(
        r"DBSIZE => 9
          HGETALL profile => ['name' 'ann' 'age' '41']
          LRANGE jobs 0 -1 => ['first' 'A' 'b' 'inserted' 'c' 'd']
          XRANGE events - + => [['5-1' ['kind' 'new' 'n' '7']] ['6-1' ['kind' 'newest']]]
          XADD events 9-9 late 1 => -ERR The ID specified in XADD is equal or smaller ...
          SMEMBERS ids => ['-5' '1' '9223372036854775807']
          SMEMBERS more => ['1' '2' '300000']
          SMEMBERS all => ['-5' '1' '2' '300000' '9223372036854775807']
          ZRANGE board 0 -1 WITHSCORES => ['e' '5.5' 'g' '7']
          ZPEXPIRETIME board MEMBERS 2 e g => [4102444800001 -1]
          GET text => 'help!'
          SELECT 1 => OK
          DBSIZE => 0
          SELECT 2 => OK
          GET swapped => '1'
          SELECT 0 => OK",
    );
    assert!(client.call("GET large").text() == "\0".repeat(1_100_000) + "end");
}

fn with_log_of(version: &str) -> Setup {
    let setup = Setup::new().logged();
    let log = repo_path(FORMATS).join(version).join("log");
    run_ok(zshard().arg("check").arg(&log));
    fs::create_dir(setup.path("zshard-log")).unwrap();
    for file in fs::read_dir(log).unwrap().flatten() {
        fs::copy(file.path(), setup.path("zshard-log").join(file.file_name())).unwrap();
    }
    setup
}

fn with_dump_of(version: &str) -> Setup {
    let setup = Setup::new();
    let dump = repo_path(FORMATS).join(version).join("snapshot.rdb");
    run_ok(zshard().arg("check").arg(&dump));
    fs::copy(dump, setup.path("dump.rdb")).unwrap();
    setup
}

#[test]
fn log_and_dump_of_version_1_open() {
    for setup in [with_log_of("v1"), with_dump_of("v1")] {
        check_holds_the_v1_keys(&mut setup.start().client());
    }
}

#[test]
fn log_and_dump_of_version_2_open() {
    for setup in [with_log_of("v2"), with_dump_of("v2")] {
        check_holds_the_v2_keys(&mut setup.start().client());
    }
}

#[test]
fn log_of_version_1_goes_on_with_later_effects() {
    let setup = with_log_of("v1");
    let server = setup.start();
    server.client().check("HSET later field 1", "1");
    server.crash();
    let server = setup.start();
    let mut client = server.client();
    client.check("HDEL later field", "1");
    check_holds_the_v1_keys(&mut client);
}

/// Runs the commands that made a version's files, and lets their brief deadlines pass.
pub fn run_commands_of(version: &str, server: &Server) {
    let mut client = server.client();
    for line in fs::read_to_string(repo_path(FORMATS).join(version).join("commands.txt"))
        .unwrap()
        .lines()
    {
        client.apply([line]);
        wait_past(now_ms() + 2);
    }
}

#[test]
fn log_and_dump_of_version_3_open() {
    let fresh = Setup::new().logged().start();
    run_commands_of("v3", &fresh);
    for setup in [with_log_of("v3"), with_dump_of("v3")] {
        let server = setup.start();
        let mut client = server.client();
        wait_until("they hold the same", || {
            client.contents() == fresh.client().contents()
        });
        client.script(
            "HPEXPIRETIME session FIELDS 3 based logged kept => [4102444800006 4102444800007 -1]
             XPENDING tasks workers => [2 '2-1' '3-1' [['bob' '2']]]
             XPENDING restored workers => [2 '2-1' '3-1' [['bob' '2']]]
             PFCOUNT visitors => 3
             BITCOUNT seen => 2
             ZPEXPIRETIME based MEMBERS 1 timed => [4102444800003]",
        );
    }
}
