//! What counts against `maxmemory`, and what does not.

use crate::support::{Client, Server, Setup, wait_until};

const MEMBERS: usize = 150_000;

/// A board that takes this share of the room above an empty server.
fn board_at(percent: usize, setup: &Setup, wear: impl FnOnce(&mut Client)) -> (Server, Client) {
    let server = setup.start();
    let mut client = server.client();
    let empty = client.info_number("used_memory");
    client.fill_sorted_set("board", 0..MEMBERS);
    wear(&mut client);
    let limit = empty + (client.info_number("used_memory") - empty) * 100 / percent;
    client.check(&format!("CONFIG SET maxmemory {limit}"), "OK");
    (server, client)
}

#[test]
fn versions_that_only_a_save_holds_do_not_count() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rescore = |_| {
        format!(
            "ZADD board XX {} m{}",
            rng.usize(..MEMBERS),
            rng.usize(..MEMBERS)
        )
    };
    // A board that was filled in order grows by a quarter under its first random writes.
    let (_server, mut client) = board_at(80, &Setup::new().logged(), |client| {
        (0..100).for_each(|_| client.apply((0..200).map(&mut rescore)))
    });
    for (command, field) in [
        ("BGSAVE", "rdb_bgsave_in_progress"),
        ("BGREWRITEAOF", "aof_rewrite_in_progress"),
    ] {
        client.apply([command]);
        while client.info(field) == "1" {
            client.apply((0..200).map(&mut rescore));
        }
    }
}

#[test]
fn what_is_about_to_be_freed_does_not_count() {
    for removal in ["DEL board", "FLUSHALL SYNC", "ZREMRANGEBYRANK board 100 -1"] {
        let (_server, mut client) = board_at(150, &Setup::new().logged(), |_| {});
        client.check("SET key 1", "-OOM ...");
        // In one pipeline, and so parsed before the removal has run.
        client.apply([removal, "SET key 1", "SET key 2"]);
    }
}

#[test]
fn script_that_reads_a_copy_of_the_keyspace_keeps_nothing_of_what_it_has_read() {
    let server = Server::start();
    let mut client = server.client();
    client.check(&format!("HSET h a {0} b {0} c {0}", "v".repeat(60)), "3");
    let before = server.peak_resident_bytes();
    let script = "redis.call('DBSIZE') for i = 1, 100000 do redis.call('HLEN', 'h') end";
    client.check(&format!(r#"EVAL_RO "{script}" 0"#), "nil");
    let grown = server.peak_resident_bytes() - before;
    assert!(grown < 24 << 20, "{grown}");
}

#[test]
fn scripts_that_are_sent_once_take_little_memory_and_evict_none_that_is_in_use() {
    const ONE: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    let server = Server::start();
    let mut client = server.client();
    client.check(r#"EVAL "return 1" 0"#, "1");
    let before = client.info_number("used_memory");
    for hundred in 1..200 {
        client.apply((0..100).map(|n| format!(r#"EVAL "return {hundred}{n:02}" 0"#)));
        client.check(&format!("EVALSHA {ONE} 0"), "1");
    }
    assert_eq!(client.info_number("number_of_cached_scripts"), 500);
    assert!(client.info_number("used_memory") < before + (6 << 20));
    client.check("SCRIPT FLUSH", "OK");
    wait_until("they are freed", || {
        client.info_number("used_memory") < before + (1 << 20)
    });
}

#[test]
fn idle_clients_keep_no_large_buffer_and_show_what_they_keep() {
    let server = Server::start();
    let mut admin = server.client();
    admin.check("SETRANGE page 99999 x", "100000");
    let before = admin.info_number("used_memory");
    let mut readers = Vec::from_iter((0..300).map(|_| server.client()));
    for reader in &mut readers {
        assert_eq!(reader.call("GET page").text().len(), 100_000);
    }
    wait_until("the buffers are given back", || {
        admin.info_number("used_memory") < before + 300 * 20_000
    });
    wait_until("each client shows its buffers", || {
        let list = admin.call("CLIENT LIST").text();
        let sizes = list.split(' ').filter_map(|it| it.strip_prefix("tot-mem="));
        let is_small = |size: &&str| (1..20_000).contains(&size.parse().unwrap());
        sizes.filter(is_small).count() >= 300
    });
}

#[test]
fn removals_in_a_loop_let_no_writer_run_past_the_limit() {
    const LIMIT: usize = 24 << 20;
    let pop = r#"EVAL "redis.call('DBSIZE') redis.call('LPOP', 'jobs')" 0"#;
    for removals in [
        ["LLEN jobs", pop],
        ["RENAME jobs other", "RENAME other jobs"],
        ["SELECT 1", "FLUSHDB"],
    ] {
        let server = Setup::new().flag("maxmemory", LIMIT).start();
        let (mut producer, mut consumer) = (server.client(), server.client());
        let push = format!(
            "RPUSH jobs{}",
            format!(" {}", "j".repeat(10_000)).repeat(20)
        );
        let mut refusals = 0;
        for _ in 0..200 {
            consumer.send_all(&removals);
            refusals += usize::from(producer.call(&push).is_error());
            let _ = (consumer.read(), consumer.read());
        }
        assert!(refusals > 50);
        assert!(producer.info_number("used_memory_peak") < LIMIT + LIMIT / 10);
    }
}

#[test]
fn pipeline_of_short_requests_that_add_much_stops_at_the_limit() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("board", 0..20_000);
    let limit = client.info_number("used_memory") + (4 << 20);
    client.apply([format!("CONFIG SET maxmemory {limit}")]);
    for command in [
        "ZUNIONSTORE out:# 2 board board",
        r#"EVAL "redis.call('SET', 'out:#', string.rep('x', 3e6))" 0"#,
    ] {
        let replies = client.pipeline(&Vec::from_iter(
            (0..40).map(|n| command.replace('#', &n.to_string())),
        ));
        assert!(
            !replies[0].is_error() && replies[39].to_string().contains("OOM "),
            "{}",
            replies[39]
        );
        assert!(client.call("DBSIZE").int() < 12);
        client.apply((0..40).map(|n| format!("DEL out:{n}")));
    }
}

#[test]
fn idle_clients_keep_no_room_for_the_long_requests_that_they_have_sent() {
    let server = Server::start();
    let before = server.client().info_number("used_memory");
    let mut writers = Vec::from_iter((0..300).map(|_| server.client()));
    let value = "v".repeat(100_000);
    for writer in &mut writers {
        writer.call_args(&["SET", "page", &value]).check("OK");
    }
    wait_until("the buffers are given back", || {
        writers[0].info_number("used_memory") < before + 300 * 25_000
    });
}
