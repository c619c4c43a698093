//! A first start in a directory where Redis has left its append-only files.

use std::fs;

use super::*;
use crate::support::{assert_mentions, encode_lines};

fn with_files(files: &[(&str, &[u8])]) -> Setup {
    let setup = Setup::new().logged();
    for (name, bytes) in files {
        fs::create_dir_all(setup.path(name).parent().unwrap()).unwrap();
        fs::write(setup.path(name), bytes).unwrap();
    }
    setup
}

#[test]
fn files_load_in_the_order_of_the_manifest_and_only_once() {
    let setup = with_files(&[
        (
            "appendonlydir/appendonly.aof.manifest",
            b"file old.aof seq 1 type h\nfile \"one.aof\" seq 1 type i\nfile two.aof seq 2 type i\n\
              file base.rdb seq 2 type b\n",
        ),
        ("appendonlydir/base.rdb", b"REDIS0009\0\x01n\x011\xFF\0\0\0\0\0\0\0\0"),
        ("appendonlydir/old.aof", &encode_lines(&["SET n 100"])),
        ("appendonlydir/one.aof", &encode_lines(&["PEXPIREAT n 5", "APPEND n 2", "PERSIST n"])),
        ("appendonlydir/two.aof", &encode_lines(&["APPEND n 3", "MULTI", "APPEND n torn"])),
    ]);
    assert_mentions(
        &setup.clone().flag("aof-load-truncated", "no").refusal(),
        &["unfinished"],
    );
    setup.start().client().check("INCR n", "124");
    setup.start().client().check("GET n", "'124'");
}

#[test]
fn file_with_a_command_that_zshard_lacks_stops_the_start_and_changes_nothing() {
    let setup = with_files(&[(
        "appendonly.aof",
        &encode_lines(&["SET a 1", "VADD points VALUES 1 1 a"]),
    )]);
    assert_mentions(&setup.refusal(), &["appendonly.aof", "VADD"]);
    assert_eq!(fs::read_dir(setup.dir()).unwrap().count(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn what_redis_has_logged_loads_to_the_same_keys() {
    for preamble in ["yes", "no"] {
        let setup = Setup::peer()
            .logged()
            .flag("aof-use-rdb-preamble", preamble);
        let redis = setup.start();
        write_randomly(&redis, for_redis, 0, 50);
        let mut client = redis.client();
        client.apply(["BGREWRITEAOF"]);
        client.await_info("aof_rewrite_in_progress", 0);
        write_randomly(&redis, for_redis, 3, 50);
        let_brief_deadlines_pass();
        let expected = client.contents();
        redis.stop();
        let ours = Setup::new().logged().in_dir_of(&setup).start();
        assert_eq!(ours.client().contents(), expected);
    }
}
