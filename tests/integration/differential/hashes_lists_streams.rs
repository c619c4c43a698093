//! Hashes, lists and streams, and values that pass between the servers through DUMP and RESTORE.

use super::grammar::{Names, Vocabulary};
use super::{Comparison, compare_in};
use crate::support::{Client, Reply, Setup};

static VOCABULARY: Vocabulary = Vocabulary {
    needs_recent_peer: false,
    commands: &[
        "<HSET|HSET|HMSET> <h> <pairs>",
        "<HSET|HSETNX> <h> <m> <value>",
        "<HDEL|HMGET> <h> <m> <m> <m>",
        "HDEL <h> <members>",
        "<HGET|HEXISTS|HSTRLEN> <h> <m>",
        "<HLEN|HKEYS|HVALS|HGETALL> <h>",
        "HINCRBY <h> <m> <value>",
        "HINCRBYFLOAT <h> <m> <0.1|-2.5|3|1e3|inf|x>",
        "HRANDFIELD <h> <0|1|5|-5|1000|> <WITHVALUES|>",
        "<LPUSH|RPUSH> <l> <members>",
        "<LPUSH|RPUSH|LPUSHX|RPUSHX> <l> <members>",
        "<LPOP|RPOP> <l> <0|1|3|200|||>",
        "LMPOP 2 <l> <l> <LEFT|right> <COUNT 1|COUNT 4|>",
        "LMOVE <l> <l> <LEFT|RIGHT> <left|right>",
        "RPOPLPUSH <l> <l>",
        "LLEN <l>",
        "LINDEX <l> <index>",
        "<LRANGE|LRANGE|LTRIM> <l> <index> <index>",
        "LTRIM <l> <0|1|150> <-1|-2|-150>",
        "LSET <l> <index> <m>",
        "LINSERT <l> <BEFORE|after> <m> <m>",
        "LREM <l> <0|1|-1|3|-3> <m>",
        "LPOS <l> <m> <RANK 2|RANK -1|RANK -3||> <COUNT 0|COUNT 2|> <MAXLEN 0|MAXLEN 9||>",
        "XADD <x> <NOMKSTREAM|||> <trim> <id> <pairs>",
        "XADD <x> <7|50|50>-* <m> <value>",
        "XADD <x> 50-* <m> <m>",
        "XTRIM <x> <trim>",
        "XDEL <x> <id> <id> <id>",
        "XLEN <x>",
        "XRANGE <x> <-|-|(0|(7|7|50-3> <+|+|7|(50|(50-9> <COUNT 2|COUNT 0|COUNT -1|||>",
        "XREVRANGE <x> <+|(+|7|(0-0|(50-9> <-|-|(7|50-3> <COUNT 2||>",
        "XREAD <COUNT 2|COUNT 0|> STREAMS <x> <x> <id> <$|0|7-1>",
        "XSETID <x> <id> <ENTRIESADDED 3|ENTRIESADDED 900||> <MAXDELETEDID 7-1||>",
        "XSETID <x> 50-20 <ENTRIESADDED 900|> <MAXDELETEDID 7-1|MAXDELETEDID 51|>",
        "XINFO STREAM <x> <FULL|FULL COUNT 2||>",
        "<DEL|TYPE|PERSIST|PEXPIRETIME|GET|SCARD|ZCARD> <any>",
        "PEXPIREAT <any> 4100000000000",
        "<RENAME|COPY> <any> <any>",
        "ZUNION 2 <any> <z>",
        "RESTORE <any> <0|-1|x> bad <REPLACE|> <IDLETIME 1000|IDLETIME -1|> <FREQ 256|FREQ 0||>",
        "WATCH <h0|h1|h2>",
    ],
    blocking: &[
        "<BLPOP|BRPOP> <l> <l> <0|0.5|0|-1|x>",
        "BLMPOP <0|0.5|0|nan> <2|2|2|0|3> <l> <l> <LEFT|RIGHT> <COUNT 3|COUNT 0||>",
        "BLMOVE <l> <l> <LEFT|RIGHT|UP> <LEFT|RIGHT> <0|0|-1>",
        "BRPOPLPUSH <l> <l> <0|0|x>",
        "XREAD BLOCK <0|0|5|-1|0.5> STREAMS <x> <$|0>",
    ],
    scans: &[
        "HSCAN <h> <0|0|0|x> <MATCH m1*|MATCH||> <COUNT 5|COUNT 0|TYPE hash||>",
        "SCAN 0 TYPE <hash|list|stream>",
    ],
    kinds: &["h", "l", "x"],
    inspections: &[
        "HGETALL @",
        "LRANGE @ 0 -1",
        "XINFO STREAM @ FULL COUNT 0",
        "PEXPIRETIME @",
    ],
};

/// What a hole of these templates stands for.
pub fn hole(name: &str, several: usize) -> Option<String> {
    Some(match name {
        "any" => "<h|l|x><0|1|2>".into(),
        "pairs" => " <m> <value>".repeat(several),
        "id" => "<0|7|7|50|50|50><-0|-1|-2|-3|-9|-20|>".into(),
        "bit" => "<0|1|7|8|13|100|101|5000|270000|270007>".into(),
        "edge-bit" => "<0|1|2|-1|-2|9|-9|700|-700|99999999|-99999999>".into(),
        "width" => "<u1|u7|u8|u63|i1|i5|i16|i64>".into(),
        "fields" => format!("FIELDS {several}{}", " <m>".repeat(several)),
        "group" => "<x> g<0|0|1>".into(),
        "trim" => "<MAXLEN 0|MAXLEN 5|maxlen = 30|MINID 7-2|MINID 50-4|MAXLEN ~ 9999 LIMIT 5|\
                   MAXLEN 3 LIMIT 0|LIMIT 5|MAXLEN 1 MINID 1||||>"
            .into(),
        _ => return None,
    })
}

/// Redis 7.0 words one error differently, and lets XSETID go below a deleted id.
pub fn old_peer_differs(command: &[String]) -> bool {
    match command[0].as_str() {
        "XREAD" => command.len() % 2 == 1,
        "XSETID" => command.get(2).is_some_and(|id| id != "50-20"),
        _ => false,
    }
}

/// Whether the replies agree, for the commands whose replies may differ and still be right.
pub fn agree(name: &str, ours: &Reply, theirs: &Reply) -> Option<bool> {
    let (Reply::Array(items) | Reply::Map(items)) = ours else {
        return (name == "HRANDFIELD" && matches!(ours, Reply::Bulk(_))).then_some(true);
    };
    let groups = |reply: &Reply, size: usize| {
        let mut groups: Vec<_> = reply.items().chunks(size).map(<[_]>::to_vec).collect();

        groups.sort();
        groups
    };
    match name {
        "HRANDFIELD" | "HSCAN" => Some(items.len() == theirs.items().len()),
        // Either may have had more fields, or longer ones, in the past.
        "HKEYS" | "HVALS" => Some(groups(ours, 1) == groups(theirs, 1)),
        "HGETALL" => Some(groups(ours, 2) == groups(theirs, 2)),
        _ => None,
    }
}

#[test]
#[ignore = "needs redis-server"]
fn small_hashes_lists_and_streams_match_redis() {
    compare_in(&VOCABULARY, &Setup::new(), 2, 10, Names::Mixed);
    compare_in(&VOCABULARY, &Setup::new().shards(1), 3, 16, Names::Integers);
}

#[test]
#[ignore = "needs redis-server"]
fn large_hashes_lists_and_streams_match_redis() {
    compare_in(&VOCABULARY, &Setup::new().logged(), 3, 900, Names::Mixed);
}

#[test]
#[ignore = "needs redis-server"]
fn small_hash_keeps_the_order_that_redis_does() {
    let (server, peer) = (Setup::new().start(), Setup::peer().start());
    let orders = [server.client(), peer.client()].map(|mut client| {
        client.apply((0..128).map(|n| format!("HSET h f{} {n}", n * 37 % 128)));
        client.apply(["HDEL h f37 f0", "HSET h f0 again f74 changed"]);
        client.pipeline(&["HGETALL h", "HKEYS h", "HVALS h", "HSCAN h 0"])
    });
    assert_eq!(orders[0], orders[1]);
}

#[test]
#[ignore = "needs redis-server"]
fn approximate_trims_match_redis_while_its_nodes_are_full() {
    let (server, peer) = (Setup::new().start(), Setup::peer().start());
    let mut lines: Vec<_> = (1..1250)
        .map(|n| format!("XADD x MAXLEN ~ 1000 {n} f v"))
        .collect();
    lines.extend(
        [
            "MAXLEN ~ 990",
            "MINID ~ 450",
            "MAXLEN ~ 0 LIMIT 250",
            "MAXLEN ~ 9 LIMIT 0",
            "MAXLEN ~ 0",
        ]
        .map(|trim| format!("XTRIM x {trim}")),
    );
    let batch = lines.iter().map(|line| super::args(line)).collect();
    assert_eq!(Comparison::new(&server, &peer, 2).run(batch), [""; 0]);
}

fn move_every_key(from: &mut Client, to: &mut Client) {
    for key in from.call("KEYS *").texts() {
        let payload = from.dump(&key);
        let deadline = from
            .call_args(&["PEXPIRETIME", &key])
            .int()
            .max(0)
            .to_string();
        let (key, deadline) = (key.as_bytes(), deadline.as_bytes());
        let restore = [
            &b"RESTORE"[..],
            key,
            deadline,
            &payload,
            b"ABSTTL",
            b"REPLACE",
        ];
        to.call_args(&restore).check("OK");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn payloads_pass_both_ways_with_redis() {
    let (server, peer) = (Setup::new().logged().start(), Setup::peer().start());
    let (mut ours, mut theirs) = (server.client(), peer.client());
    // Redis then checks every byte of what it is given.
    theirs.check("CONFIG SET sanitize-dump-payload yes", "OK");
    crate::persistence::fill_with_variety(&mut theirs);
    theirs.apply(["SELECT 15", "FLUSHDB", "SELECT 0"]);
    let original = theirs.contents();
    move_every_key(&mut theirs, &mut ours);
    assert_eq!(ours.contents(), original);
    theirs.check("FLUSHALL", "OK");
    ours.check("SEXPIRE words 1000 MEMBERS 1 x", "[1]");
    move_every_key(&mut ours, &mut theirs);
    assert_eq!(theirs.contents(), original);
}
