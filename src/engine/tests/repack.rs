//! A repack, against writes that come between its copy of the tables and its new rows.

use super::*;
use crate::collections::Evacuation;
use crate::memory;

fn address_of(harness: &Harness, name: &str) -> usize {
    let (key, guard) = (Key::new(0, name.as_bytes()), crate::sync::pin());
    let shard = &harness.engine.shards[shard_of(key.name, harness.engine.shards.len())];
    let row = shard.versions.table(key).get(key, &guard).unwrap();
    row.address().addr()
}

#[test]
fn repack_of_every_zone_moves_every_row_and_changes_no_value() {
    let harness = Harness::new(2);
    harness.fill("board", 5000);
    harness.send("SET text hello; PEXPIREAT text 9000000000000; SADD few 1 2 3; RPUSH list a b");
    let look = "ZRANGE board 0 -1 WITHSCORES; GET text; PEXPIRETIME text; SMEMBERS few; \
                LRANGE list 0 -1; DBSIZE";
    let (before, names) = (harness.send(look), ["board", "text", "few", "list"]);
    let mut unmoved = names
        .map(|name| (name, address_of(&harness, name)))
        .to_vec();
    for zone in 0..Evacuation::ZONES {
        harness.block_on(memory::repack(&harness.engine, zone));
        unmoved.retain(|&(name, address)| address_of(&harness, name) == address);
    }
    assert_eq!(unmoved, []);
    assert_eq!(harness.send(look), before);
}

#[test]
fn repack_keeps_what_was_written_after_its_copy() {
    let harness = Harness::new(2);
    harness.fill("board", 5000);
    for zone in 0..Evacuation::ZONES {
        // With no reader, the board comes to be changed in place.
        (0..40).for_each(|_| _ = harness.send("ZINCRBY board 1 m0"));
        harness.send("SET gone 1; INCR count");
        let copy = harness.engine.with_snapshot(|snapshot| snapshot);
        harness.send("ZINCRBY board 1 m0; DEL gone; INCR count");

        memory::repack_from(&*harness.engine, copy.as_ref(), zone);
        drop(copy);
        let rounds = zone + 1;
        let replies = harness.send("ZINCRBY board 0 m0; EXISTS gone; INCRBY count 0");
        let expected = format!("\r\n{}\r\n:0\r\n:{}\r\n", 41 * rounds, 2 * rounds);
        assert!(replies.ends_with(&expected), "{replies:?}");
    }
}

#[test]
fn repack_leaves_a_row_with_a_long_name_where_it_is() {
    let (harness, name) = (Harness::new(1), "k".repeat(Evacuation::MAX_BYTES + 1));
    harness.send(&format!("SET {name} 1"));
    let address = address_of(&harness, &name);
    for zone in 0..Evacuation::ZONES {
        harness.block_on(memory::repack(&harness.engine, zone));
        assert_eq!(address_of(&harness, &name), address);
    }
}
