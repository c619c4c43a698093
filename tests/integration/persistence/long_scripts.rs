//! Saves, compactions and shutdowns wait for no script, and see its keys as they were before it.

use std::fs;

use super::{compact, save_in_background};
use crate::support::{Client, FOR_EVER, Hold, Server, Setup, UNTIL_RELEASED};

const BEFORE: &str = "['old' 'old']";

fn start_with_old_values(setup: &Setup) -> Server {
    let server = setup.start();
    server.client().check("MSET q old other old", "OK");
    server
}

/// Takes a snapshot beside each kind of endless script, and restarts from it.
fn check_snapshot(setup: fn() -> Setup, take: impl Fn(&Setup, &mut Client)) {
    for hold in Hold::ALL {
        let setup = setup().impatient();
        let server = start_with_old_values(&setup);
        let _stuck = hold.start(&server, FOR_EVER);
        let mut client = server.client();
        take(&setup, &mut client);
        assert_eq!(client.info_number("long_scripts_running"), 1);
        server.crash();
        setup.start().client().check("MGET q other", BEFORE);
    }
}

#[test]
fn save_does_not_wait_for_an_endless_script() {
    check_snapshot(Setup::new, |_, client| client.check("SAVE", "OK"));
}

#[test]
fn background_save_does_not_wait_for_an_endless_script() {
    check_snapshot(Setup::new, |_, client| save_in_background(client));
}

#[test]
fn compaction_does_not_wait_for_an_endless_script() {
    check_snapshot(
        || Setup::new().logged(),
        |setup, client| {
            let replaced = setup.newest_log();
            compact(client);
            assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
            assert!(!fs::exists(replaced).unwrap());
        },
    );
}

#[test]
fn shutdown_does_not_wait_for_an_endless_script() {
    for hold in Hold::ALL {
        for by_signal in [false, true] {
            let setup = Setup::new().impatient().flag("save", "3600 1");
            let mut server = start_with_old_values(&setup);
            let _stuck = hold.start(&server, FOR_EVER);
            if by_signal {
                server.stop();
            } else {
                let mut admin = server.client();
                admin.send("SHUTDOWN");
                assert!(server.await_exit().success());
            }
            setup.start().client().check("MGET q other", BEFORE);
        }
    }
}

#[test]
fn script_that_ends_after_a_compaction_began_survives_a_crash() {
    for hold in Hold::ALL {
        for outlasts_it in [false, true] {
            let setup = Setup::new().logged().impatient();
            let server = start_with_old_values(&setup);
            let rest = format!("{UNTIL_RELEASED} return redis.call('APPEND', 'q', '!')");
            let (mut script, mut client) = (hold.start(&server, &rest), server.client());
            if outlasts_it {
                compact(&mut client);
            } else {
                client.check("BGREWRITEAOF", "Background ...");
            }
            let _release = server.release_scripts();
            script.read().check("4");
            client.await_info("aof_rewrite_scheduled", 0);
            client.await_info("aof_rewrite_in_progress", 0);
            client.check("GET q", "'new!'");
            let expected = client.contents();
            server.crash();
            assert_eq!(setup.start().client().contents(), expected);
        }
    }
}
