//! A scan returns everything that was there from its start to its end, whatever else changed.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::support::{Client, Server};

/// Follows the cursor to its end, calling `between` after each page.
fn scan(
    client: &mut Client,
    command: &str,
    options: &str,
    mut between: impl FnMut(&mut Client),
) -> Vec<Vec<String>> {
    let (mut cursor, mut pages) = ("0".to_string(), Vec::new());
    loop {
        let reply = client.call(&format!("{command} {cursor} {options}"));
        cursor = reply.items()[0].text();
        pages.push(reply.items()[1].texts());
        if cursor == "0" {
            return pages;
        }
        assert!(pages.len() < 100_000, "{command} does not end");
        between(client);
    }
}

fn scan_all(client: &mut Client, command: &str, options: &str) -> BTreeSet<String> {
    BTreeSet::from_iter(scan(client, command, options, |_| {}).concat())
}

/// `add` and `remove` are commands in which `@` stands for a name and `#` for a score.
fn check_scan_under_change(command: &str, add: &str, remove: &str) {
    let server = Server::start();
    let mut client = server.client();
    let mut rng = Rng::with_seed(1);
    let mut line = |template: &str, name: String| {
        let score = rng.u16(..).to_string();
        template.replace('@', &name).replace('#', &score)
    };
    // Growing, shrinking to a small set, and shrinking while staying large.
    for (stable, passing, grows) in [(200, 0, true), (40, 3000, false), (500, 2000, false)] {
        client.check("FLUSHALL", "OK");
        client.apply((0..stable).map(|n| line(add, format!("stable{n}"))));
        client.apply((0..passing).map(|n| line(add, format!("passing{n}"))));
        let mut page = 0;
        let pages = scan(&mut client, command, "COUNT 10", |client| {
            if page < 10 {
                let change = if grows { add } else { remove };
                let names = (300 * page..300 * (page + 1)).map(|n| format!("passing{n}"));
                client.apply(names.map(|name| line(change, name)));
                client.apply((0..stable).map(|n| line(add, format!("stable{n}"))));
            }
            page += 1;
        });
        assert!(pages.len() > 1);
        let seen = BTreeSet::from_iter(pages.concat());
        for n in 0..stable {
            assert!(seen.contains(&format!("stable{n}")), "missed stable{n}");
        }
    }
}

#[test]
fn zscan_misses_nothing_while_members_come_go_and_move() {
    check_scan_under_change("ZSCAN z", "ZADD z # @", "ZREM z @");
}

#[test]
fn sscan_misses_nothing_while_members_come_and_go() {
    check_scan_under_change("SSCAN s", "SADD s @", "SREM s @");
}

#[test]
fn scan_misses_nothing_while_keys_come_and_go() {
    check_scan_under_change("SCAN", "SET @ #", "DEL @");
}

#[test]
fn pages_are_in_proportion_to_count() {
    let server = Server::start();
    let mut client = server.client();
    client.apply((0..3000).map(|n| format!("SET k{n} x")));
    client.fill_set("s", 0..3000);
    client.fill_sorted_set("z", 0..1500);
    for command in ["SCAN", "SSCAN s", "ZSCAN z"] {
        let pages = scan(&mut client, command, "COUNT 20", |_| {});
        assert!(pages.iter().all(|page| page.len() <= 200), "{command}");
        assert!(pages.len() <= 600, "{command} took {} pages", pages.len());
        let unmatched = scan(&mut client, command, "COUNT 20 MATCH none*", |_| {});
        assert!(unmatched.len() >= 15, "{command} ignores COUNT with MATCH");
    }
}

#[test]
fn scans_filter_by_pattern_and_type() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("user:z", 0..400);
    client.fill_set("user:s", 0..400);
    client.apply([
        "MSET user:1 x other x",
        "SELECT 1",
        "SET user:2 x",
        "SELECT 0",
    ]);
    for (command, options, expected) in [
        ("SCAN", "MATCH user:*", "user:1 user:s user:z"),
        ("SCAN", "TYPE zset", "user:z"),
        ("SCAN", "TYPE STRING MATCH u*", "user:1"),
        ("SCAN", "TYPE hash", ""),
        (
            "SSCAN user:s",
            "MATCH m[1-2]?7 MATCH m39[^0-7]",
            "m398 m399",
        ),
        ("ZSCAN user:z", "MATCH m?99", "199 299 399 m199 m299 m399"),
    ] {
        let found = Vec::from_iter(scan_all(&mut client, command, options));
        assert_eq!(found.join(" "), expected, "{command} {options}");
    }
}

#[test]
fn any_cursor_is_safe() {
    let server = Server::start();
    let mut client = server.client();
    client.fill_sorted_set("z", 0..400);
    client.fill_set("s", 0..400);
    for command in ["SCAN", "SSCAN s", "ZSCAN z"] {
        for cursor in [1, 12_345, 1 << 63, u64::MAX] {
            let reply = client.call(&format!("{command} {cursor}"));
            assert_eq!(reply.items().len(), 2);
        }
        client.check(&format!("{command} x"), "-ERR invalid cursor");
        client.check(&format!("{command} 0 COUNT 0"), "-ERR syntax error");
    }
}
