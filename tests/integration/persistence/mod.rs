//! Nothing acknowledged is lost, and data moves in from Redis and back out.

mod crashes;
mod damage;
mod dumps;
mod earlier_releases;
mod formats;
mod full_disk;
mod long_scripts;
mod parts;
mod restarts;

use crate::support::Client;

pub fn compact(client: &mut Client) {
    client.check("BGREWRITEAOF", "Background append only file rewriting ...");
    client.await_info("aof_rewrite_scheduled", 0);
    client.await_info("aof_rewrite_in_progress", 0);
}

fn save_in_background(client: &mut Client) {
    client.check("BGSAVE", "Background saving started");
    client.await_info("rdb_bgsave_in_progress", 0);
}

/// Every type, small and large, with odd values, deadlines and a second database.
pub fn fill_with_variety(client: &mut Client) {
    client.fill_sorted_set("large", 0..2000);
    client.fill_set("wide", 0..2000);
    // At these lengths a listpack changes how it spells a string, or the length after it.
    let lens = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379];
    for (n, long) in lens.map(|len| "v".repeat(len)).iter().enumerate() {
        client.apply([
            format!(r#"HSET texts f{n} "{long}""#),
            format!(r#"RPUSH pages "{long}""#),
            format!(r#"XADD notes 1-{n} f "{long}""#),
        ]);
    }
    for n in (0..900_i64).step_by(300) {
        client.apply((n..n + 300).flat_map(|n| {
            [
                format!("HSET table f{n} {}", -n * n * n),
                format!("LPUSH queue {}", n * n),
                format!("XADD events {}-{} f{} {n} g x", 1 + n * n, 900 - n, n / 7),
            ]
        }));
    }
    client.apply([
        "HSET profile name Ada level 007",
        "RPUSH jobs a 12345 -7",
        "XGROUP CREATE events readers 0",
        "XREADGROUP GROUP readers ann COUNT 200 STREAMS events >",
        "XREADGROUP GROUP readers bob COUNT 2 STREAMS events >",
        "XGROUP CREATE unread readers $ MKSTREAM",
        "PFADD visits ann bob",
        "SETBIT seen 400000 1",
        "XDEL events 2-899",
        "XADD drained MAXLEN 0 5-5 f v",
    ]);
    client.apply([
        r#"ZADD small -inf low inf high 2.5 a -7 12345 0 "" 1 007"#,
        &format!("ZADD long 1 {}", "member".repeat(5000)),
        "SADD ints 1 -70000 5000000000",
        "SADD words x y z",
        "PEXPIREAT words 4102444800123",
        r#"MSET number 42 negative -129 padded 042 empty "" "" nameless"#,
        &format!("SET text {} PXAT 4102444800456", "ab".repeat(20_000)),
        "SELECT 15",
        "ZADD other 1 a",
        "SELECT 0",
    ]);
}
