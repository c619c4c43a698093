//! Torn and damaged files, at start-up and under `zshard check`.

use std::fs;
use std::path::Path;

use super::{compact, fill_with_variety};
use crate::support::{Setup, assert_mentions, run, run_ok, zshard};

const RECORDS: i64 = 100;

/// A log of transactions that each raise `a` and `b`.
fn crashed_after_writes() -> Setup {
    let setup = Setup::new().logged();
    let server = setup.start();
    let mut client = server.client();
    for _ in 0..RECORDS {
        client.transaction(&["INCR a", "INCR b"]);
    }
    server.crash();
    setup
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn flip_a_bit_in_the_middle(path: &Path) -> Vec<u8> {
    edit(path, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 4;
    })
}

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn check(setup: &Setup) -> (bool, String) {
    run(zshard().arg("check").arg("--dir").arg(setup.dir()))
}

#[test]
fn torn_tail_is_cut_off_and_writing_goes_on() {
    let setup = crashed_after_writes();
    let log = setup.newest_log();
    edit(&log, |bytes| bytes.truncate(bytes.len() - 3));
    let strict = setup.clone().flag("aof-load-truncated", "no");
    assert_mentions(&strict.refusal(), &[name_of(&log), "aof-load-truncated"]);
    let server = setup.start();
    assert_mentions(&server.log(), &[name_of(&log), "WARN"]);
    server
        .client()
        .script("MGET a b => ['99' '99'] \n INCR a => 100");
    server.crash();
    setup.start().client().check("MGET a b", "['100' '99']");
}

#[test]
fn zeros_that_a_power_cut_leaves_at_the_end_are_a_torn_tail() {
    let setup = crashed_after_writes();
    edit(&setup.newest_log(), |bytes| bytes.extend([0; 4096]));
    setup.start().client().check("MGET a b", "['100' '100']");
}

#[test]
fn damage_in_the_middle_stops_the_start_and_says_how_to_recover() {
    let setup = crashed_after_writes();
    let log = setup.newest_log();
    let damaged = flip_a_bit_in_the_middle(&log);
    assert_mentions(&setup.refusal(), &[name_of(&log), "offset", "zshard check"]);
    assert_eq!(fs::read(&log).unwrap(), damaged);
}

#[test]
fn check_finds_damage_and_salvages_what_precedes_it_into_a_copy() {
    let setup = crashed_after_writes();
    assert!(check(&setup).0);
    let log = setup.newest_log();
    let damaged = flip_a_bit_in_the_middle(&log);
    let (is_sound, report) = check(&setup);
    assert!(!is_sound);
    assert_mentions(&report, &[name_of(&log), "offset"]);

    let copy = Setup::new().logged();
    let mut salvage = zshard();
    salvage.arg("check").arg("--dir").arg(setup.dir());
    run_ok(salvage.arg("--salvage").arg(copy.dir()));
    assert_eq!(fs::read(&log).unwrap(), damaged);
    assert!(check(&copy).0);
    let counters = copy.start().client().call("MGET a b");
    let [a, b] = [0, 1].map(|n| counters.items()[n].number());
    assert!(a == b && (RECORDS / 3..RECORDS).contains(&a), "{counters}");
}

#[test]
fn damaged_or_missing_base_stops_the_start() {
    let setup = Setup::new().logged();
    let server = setup.start();
    fill_with_variety(&mut server.client());
    compact(&mut server.client());
    server.client().check("INCR number", "43");
    server.stop();
    let base = setup.log_files(".base.rdb").pop().unwrap();
    flip_a_bit_in_the_middle(&base);
    assert_mentions(&setup.refusal(), &[name_of(&base)]);
    assert!(!check(&setup).0);
    fs::remove_file(&base).unwrap();
    assert_mentions(&setup.refusal(), &["zshard-log"]);
    assert!(!check(&setup).0);
}

#[test]
fn damaged_or_cut_dump_stops_the_start() {
    let setup = Setup::new();
    let server = setup.start();
    fill_with_variety(&mut server.client());
    server.client().check("SAVE", "OK");
    server.stop();
    assert!(check(&setup).0);
    let dump = setup.path("dump.rdb");
    let sound = fs::read(&dump).unwrap();
    flip_a_bit_in_the_middle(&dump);
    assert_mentions(&setup.refusal(), &["dump.rdb"]);
    assert!(!check(&setup).0);
    fs::write(&dump, &sound[..sound.len() - 20]).unwrap();
    assert_mentions(&setup.clone().logged().refusal(), &["dump.rdb"]);
    // The refused start must not leave an empty log that the next one would prefer.
    fs::write(&dump, sound).unwrap();
    setup.logged().start().client().check("ZCARD large", "2000");
}
