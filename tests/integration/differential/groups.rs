//! Consumer groups.

use super::compare_in;
use super::grammar::{Names, Vocabulary};
use crate::support::{Reply, Setup};

static VOCABULARY: Vocabulary = Vocabulary {
    needs_recent_peer: true,
    commands: &[
        "XADD <x> 50-* <m> <value>",
        "XADD <x> <MAXLEN 9|MAXLEN 5 DELREF||> 50-* <m> <value>",
        "XTRIM <x> <MAXLEN 4|MINID 50-3> <KEEPREF|DELREF|>",
        "XDEL <x> <id>",
        "XGROUP CREATE <group> <0|$|50-2> <MKSTREAM|> <ENTRIESREAD 2||>",
        "XGROUP SETID <group> <0|$|50-2> <ENTRIESREAD 1||>",
        "XGROUP <CREATECONSUMER|DELCONSUMER> <group> <m>",
        "XREADGROUP GROUP g<0|1> <m> <COUNT 1|COUNT 3|> <NOACK|||> STREAMS <x> <new>",
        "XREADGROUP GROUP g0 <m> COUNT 2 STREAMS <x> <x> <new> <new>",
        "XREADGROUP GROUP g0 <m> <COUNT 2|> STREAMS <x> <0|50-1>",
        "XACK <group> <id> <id>",
        "XACKDEL <group> <ACKED|DELREF|> IDS 2 <id> <id>",
        "XDELEX <x> <ACKED|DELREF|> IDS 2 <id> <id>",
        "XPENDING <group> <- + 9|(50-1 50-9 2|IDLE 9999999 - + 9|- + 9 m1||>",
        "XCLAIM <group> <m> <0|0|9999999999999> <id> <id> <FORCE|> <JUSTID|> <RETRYCOUNT 5|LASTID 50-2||>",
        "XAUTOCLAIM <group> <m> <0|0|9999999999999> <0|50-2|(50-2> <COUNT 1|COUNT 3|> <JUSTID|>",
        "XINFO GROUPS <x>",
        "XINFO CONSUMERS <group>",
        "XREAD STREAMS <x> +",
        "COPY <x> <x> REPLACE",
    ],
    blocking: &["XREADGROUP GROUP g0 <m> BLOCK 0 STREAMS <x> <new>"],
    scans: &[
        "XGROUP DESTROY <group>",
        "DEL <x>",
        "XINFO STREAM <x> FULL COUNT 2",
    ],
    kinds: &["x"],
    inspections: &["XINFO STREAM @ FULL COUNT 0"],
};

pub fn is_about_groups(name: &str, reply: &Reply) -> bool {
    matches!(name, "XPENDING" | "XINFO") && !reply.is_error()
}

/// Without the times, and what only one server has.
pub fn comparable(name: &str, reply: &Reply, with_lag: bool) -> Reply {
    let items = match reply {
        Reply::Array(items) | Reply::Map(items) => items,
        Reply::Int(1_000_000_000_000..) => return Reply::Int(0),
        other => return other.clone(),
    };
    let mut items = Vec::from_iter(items.iter().map(|item| comparable(name, item, with_lag)));
    if let ("XPENDING", [_, _, Reply::Int(idle), _]) = (name, &mut items[..]) {
        *idle = 0;
    }
    let is_left_out = |field: &Reply| {
        let own = [
            "'radix-tree",
            "'idmp-",
            "'pids-",
            "'iids-",
            "'idle'",
            "'inactive'",
            "'active-time'",
        ];
        let reckoned = if with_lag {
            &[][..]
        } else {
            &["'lag'", "'entries-read'"]
        };
        own.iter()
            .chain(reckoned)
            .any(|start| matches!(field, Reply::Bulk(_)) && field.to_string().starts_with(start))
    };
    Reply::Array(
        items
            .chunks(2)
            .filter(|pair| !is_left_out(&pair[0]))
            .flatten()
            .cloned()
            .collect(),
    )
}

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn consumer_groups_match_the_peer() {
    compare_in(&VOCABULARY, &Setup::new().logged(), 2, 4, Names::Mixed);
    compare_in(&VOCABULARY, &Setup::new().shards(1), 3, 8, Names::Mixed);
}
