//! Keyspace notifications, and sharded pub/sub.

use crate::replication::pair;
use crate::support::{Client, Server, Setup, assert_same_as_peer, in_parallel};

fn listener(server: &Server, classes: &str) -> Client {
    let mut client = server.client();
    client.apply([
        format!("CONFIG SET notify-keyspace-events {classes}"),
        "PSUBSCRIBE __key*".into(),
    ]);
    client
}

/// What a listener has heard since it was last asked, as `key event` or `event key`.
fn heard(listener: &mut Client) -> Vec<String> {
    listener.send("PING");
    let messages =
        std::iter::repeat_with(|| listener.read().texts()).take_while(|words| words[0] != "pong");
    messages
        .map(|words| format!("{} {}", words[2].split_once('@').unwrap().1, words[3]))
        .collect()
}

#[test]
#[ignore = "needs Valkey: run tests/peers/install"]
fn every_write_has_the_events_of_the_peer() {
    const WRITES: &str = r#"SET a 1; SET a 1 EX 100; SET a 2 KEEPTTL; SETEX b 100 1; INCR a; DECRBY a 2; INCRBYFLOAT a 1; APPEND c x;
        SETRANGE d 900 x; GETEX a PERSIST; GETSET a 1; GETDEL c; MSET a 1 e 2; SETNX f 1; SETBIT g 9000 1; BITFIELD g SET u8 0 1 SET u8 8 1;
        BITOP NOT i g; BITOP OR i none; PFADD p a; PFMERGE q p; EXPIRE a 100; PERSIST a; EXPIRE a -1; RENAME b e; COPY e j DB 1; MOVE e 2; DEL f d none;
        ZADD z 1 a 2 b 3 c 4 d 5 e 6 f; ZADD z 1 a; ZADD z INCR 1 a; ZINCRBY z 1 b; ZUNIONSTORE y 1 z; ZINTERSTORE y 2 z none; ZRANGESTORE y z 0 1;
        ZDIFFSTORE x 1 z; ZPOPMIN z; BZPOPMAX z 0; ZMPOP 1 z MAX; ZREM z b; ZREMRANGEBYRANK z 0 0; ZREMRANGEBYSCORE z -inf inf; ZPOPMAX y 9;
        GEOADD geo 1 1 a; GEOSEARCHSTORE near geo FROMMEMBER a BYRADIUS 1 km; GEORADIUS geo 1 1 1 km STORE near;
        SADD s a b c; SMOVE s t a; SUNIONSTORE u s t; SINTERSTORE u s t; SREM s b; SPOP s; HSET h a 1 b 2; HSETNX h c 1; HINCRBY h a 1;
        HINCRBYFLOAT h a 1; HDEL h a b c; RPUSH l 3 2 1 5 6 7; LPUSHX l 4; LSET l 0 9; LINSERT l AFTER 9 8; LREM l 0 8; SORT l STORE sorted; LPOP l;
        BRPOP l 0; LMOVE l m LEFT RIGHT; LTRIM l 0 9; LTRIM l 0 1; LTRIM l 5 1; XADD w 1 f v; XADD w MAXLEN 1 2 f v; XGROUP CREATE w g 0;
        XGROUP CREATE fresh g 0 MKSTREAM; XREADGROUP GROUP g ann STREAMS w >; XCLAIM w g bob 0 2; XACK w g 2; XGROUP SETID w g 0;
        XGROUP CREATECONSUMER w g cat; XGROUP DELCONSUMER w g ann; XGROUP DESTROY w g; XSETID w 9; XDEL w 2; GET missing; MGET g missing"#;
    let servers = [Server::start(), Setup::recent_peer().start()];
    let mut ends = servers
        .each_ref()
        .map(|server| (server.client(), listener(server, "KAnm")));
    let mut faults = Vec::new();
    for write in WRITES.split(';').map(str::trim) {
        let [ours, theirs] = ends.each_mut().map(|(client, listener)| {
            assert!(!client.call(write).is_error(), "{write}");
            let mut events = heard(listener);
            // Redis also reports the misses of some writes.
            events.retain(|event| write.contains("missing") || !event.contains("keymiss"));
            // Redis calls a deadline in the past a deletion, and Valkey an expiry.
            events
                .iter_mut()
                .for_each(|event| *event = event.replace(" expired", " del"));
            // Only each key's order is promised.
            events.sort_by_key(|event| event.split(' ').next().map(String::from));
            events
        });
        if ours != theirs {
            faults.push(format!("{write}\n  zshard {ours:?}\n  peer   {theirs:?}"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn what_expires_or_is_evicted_is_announced() {
    let server = Server::start();
    let (mut listener, mut client) = (listener(&server, "Exehzs"), server.client());
    let mut hears = |events: &[&str]| {
        events.iter().for_each(|event| {
            assert_eq!(
                listener.read().texts()[2],
                format!("__keyevent@0__:{event}")
            )
        })
    };
    client.apply(["SET a 1 PX 1"]);
    hears(&["expired"]);
    client.apply(["ZADD z 1 a 2 b", "ZPEXPIRE z 1 MEMBERS 1 a"]);
    hears(&["zadd", "zexpire", "zexpired"]);
    client.apply(["HSETEX h PX 1 FIELDS 1 a 1"]);
    hears(&["hset", "hexpire", "hexpired"]);
    client.apply(["CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru"]);
    hears(&["evicted"]);
}

#[test]
fn events_come_once_in_each_keys_order_and_never_for_what_is_taken_back() {
    let server = Setup::new().logged().start();
    let mut listener = listener(&server, "KA");
    in_parallel(4, |_| {
        let mut client = server.client();
        let script =
            "for n = 1, 4 do redis.call('SADD', 'k' .. n, 1) redis.call('SREM', 'k' .. n, 1) end";
        (0..50).for_each(|_| _ = client.call_args(&["EVAL", script, "0"]));
    });
    let events = heard(&mut listener);
    for key in 1..=4 {
        let own = events
            .iter()
            .filter_map(|event| event.strip_prefix(&format!("0__:k{key} ")));
        assert_eq!(Vec::from_iter(own), ["sadd", "srem", "del"].repeat(200));
    }
    server.fill_disk();
    server.client().check("SET refused 1", "-MISCONF ...");
    assert_eq!(heard(&mut listener), [""; 0]);
}

#[test]
#[ignore = "needs redis-server"]
fn shard_channels_are_apart_from_the_others_as_in_redis() {
    assert_same_as_peer(&[
        "SSUBSCRIBE a b; SUBSCRIBE a; SUNSUBSCRIBE b none; UNSUBSCRIBE; SUNSUBSCRIBE; SUNSUBSCRIBE; SPUBLISH a 1; PUBSUB SHARDNUMSUB a",
    ]);
}

#[test]
fn shard_messages_reach_replicas_and_events_do_not_come_twice() {
    let (primary, replica) = pair(&Setup::new(), &Setup::new());
    let (_there, mut here) = (listener(&primary, "KA"), listener(&replica, "KA"));
    here.apply(["SSUBSCRIBE news"]);
    replica
        .client()
        .script("PUBSUB SHARDCHANNELS => ['news']\nPUBSUB CHANNELS => []");
    primary
        .client()
        .apply(["SET a 1", "PUBLISH news plain", "SPUBLISH news sharded"]);
    here.read()
        .check("['pmessage' '__key*' '__keyspace@0__:a' 'set']");
    here.read().check("['smessage' 'news' 'sharded']");
}

#[test]
fn event_comes_before_a_message_that_is_pipelined_behind_its_write() {
    let server = Setup::new().shards(1).start();
    let mut listener = listener(&server, "KA");
    server
        .client()
        .apply(["SET a 1", "PUBLISH __key@0__:b own", "DEL a"]);
    assert_eq!(
        heard(&mut listener),
        ["0__:a set", "0__:b own", "0__:a del"]
    );
}
