//! No script holds up a pause, a change of role, a full sync or a replica's stream.

use std::time::Duration;

use super::*;
use crate::support::{FOR_EVER, Hold, UNTIL_RELEASED};

fn impatient_with_old_values() -> Server {
    let server = Setup::new().impatient().start();
    server.client().check("MSET q old other old", "OK");
    server
}

#[test]
fn pause_does_not_wait_for_an_endless_script() {
    for hold in Hold::ALL {
        let server = impatient_with_old_values();
        let (mut stuck, mut client) = (hold.start(&server, FOR_EVER), server.client());
        for mode in ["WRITE", "ALL"] {
            client.check(&format!("CLIENT PAUSE 100 {mode}"), "OK");
            let is_free = hold != Hold::WholeKeyspace;
            client.check("SET other 1", if is_free { "OK" } else { "-BUSY ..." });
        }
        client.check("SCRIPT KILL", "OK");
        stuck.read().check("-ERR Script killed by user ...");
        client.check("GET q", "'old'");
    }
}

#[test]
fn script_that_ends_during_a_pause_commits_only_after_it() {
    for hold in Hold::ALL {
        let (primary, replica) = (impatient_with_old_values(), Server::start());
        let mut reader = follow(&replica, primary.port);
        let (mut script, mut admin) = (hold.start(&primary, UNTIL_RELEASED), primary.client());
        admin.check("CLIENT PAUSE 60000 WRITE", "OK");
        let offset = admin.info("master_repl_offset");
        let _release = primary.release_scripts();
        assert!(!script.hears_within(Duration::from_millis(300)));
        assert_eq!(admin.info("master_repl_offset"), offset);
        reader.check("MGET q other", "['old' 'old']");

        admin.check("CLIENT UNPAUSE", "OK");
        script.read().check("nil");
        admin.check("GET q", "'new'");
        assert_same(&primary, &replica);
    }
}

#[test]
fn demotion_does_not_wait_for_an_endless_script() {
    for hold in Hold::ALL {
        let (old, new) = (impatient_with_old_values(), Server::start());
        new.client().check("SET q theirs", "OK");
        let _stuck = hold.start(&old, FOR_EVER);
        let mut client = follow(&old, new.port);
        new.client().check("APPEND q !", "7");
        await_offset(&new, &old);
        client.check("MGET q other", "['theirs!' nil]");
    }
}

#[test]
fn script_that_was_running_at_a_demotion_commits_no_write() {
    // It refuses the link, so that no full sync hides a write.
    let new = Setup::new().flag("requirepass", "secret").start();
    for hold in Hold::ALL {
        let old = impatient_with_old_values();
        let (mut script, mut admin) = (hold.start(&old, UNTIL_RELEASED), old.client());
        admin.check(&format!("REPLICAOF 127.0.0.1 {}", new.port), "OK");
        let _release = old.release_scripts();
        script.read().check("-...");
        admin.script("REPLICAOF NO ONE => OK \n MGET q other => ['old' 'old']");
    }
}

#[test]
fn full_sync_does_not_wait_for_a_script_whose_writes_follow_it() {
    for hold in Hold::ALL {
        let (primary, replica) = (impatient_with_old_values(), Server::start());
        let mut script = hold.start(&primary, UNTIL_RELEASED);
        let mut reader = follow(&replica, primary.port);
        reader.check("MGET q other", "['old' 'old']");
        let _release = primary.release_scripts();
        script.read().check("nil");
        assert_same(&primary, &replica);
        reader.check("GET q", "'new'");
        assert_eq!(syncs(&primary), [1, 0]);
    }
}

#[test]
fn script_that_loops_on_a_read_only_replica_holds_up_neither_its_stream_nor_its_promotion() {
    let script = format!("redis.call('GET', 'q') {FOR_EVER}");
    for command in ["EVAL", "EVAL_RO"] {
        for keys in [&["1", "q"][..], &["0"]] {
            println!("{command} with {keys:?}");
            let (primary, replica) = pair(&Setup::new(), &Setup::new().patient());
            let (mut writer, mut client) = (primary.client(), replica.client());
            writer.script("SET q 1 => OK \n WAIT 1 0 => 1");
            let mut stuck = replica.long_script(&[&[command, &script], keys].concat());
            writer.script("INCR q => 2 \n FLUSHDB => OK \n MSET q 3 other 3 => OK");
            await_offset(&primary, &replica);
            client.script(
                "MGET q other => ['3' '3']
                 REPLICAOF NO ONE => OK
                 INCR q => 4
                 SCRIPT KILL => OK",
            );
            stuck.read().check("-ERR Script killed by user ...");
        }
    }
}

#[test]
fn overdue_script_on_a_writable_replica_is_killed_when_the_primary_writes_its_key() {
    for hold in Hold::ALL {
        let writable = Setup::new().impatient().flag("replica-read-only", "no");
        let (primary, replica) = pair(&Setup::new(), &writable);
        let mut writer = primary.client();
        writer.script("MSET q old other old => OK \n WAIT 1 0 => 1");
        let mut stuck = hold.start(&replica, FOR_EVER);
        writer.check("APPEND q er", "5");
        stuck.read().check("-ERR Script killed ...");
        assert_same(&primary, &replica);
        (replica.client()).script("REPLICAOF NO ONE => OK \n GET q => 'older'");
    }
}
