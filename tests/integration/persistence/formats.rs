//! Files that earlier releases wrote must go on opening. Never regenerate these: add a version.

use std::collections::BTreeMap;
use std::fs;

use crate::support::{Client, Setup, repo_path, run_ok, zshard};

const V1: &str = "tests/fixtures/formats/v1";

#[track_caller]
fn check_holds_the_v1_keys(client: &mut Client) {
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

#[test]
fn log_of_version_1_opens() {
    let (setup, log) = (Setup::new().logged(), repo_path(V1).join("log"));
    run_ok(zshard().arg("check").arg(&log));
    fs::create_dir(setup.path("zshard-log")).unwrap();
    for file in fs::read_dir(log).unwrap().flatten() {
        fs::copy(file.path(), setup.path("zshard-log").join(file.file_name())).unwrap();
    }
    check_holds_the_v1_keys(&mut setup.start().client());
}

#[test]
fn dump_of_version_1_opens() {
    let (setup, dump) = (Setup::new(), repo_path(V1).join("snapshot.rdb"));
    run_ok(zshard().arg("check").arg(&dump));
    fs::copy(dump, setup.path("dump.rdb")).unwrap();
    check_holds_the_v1_keys(&mut setup.start().client());
}
