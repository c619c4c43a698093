//! Keys that a script does not declare.

use crate::support::{Server, Setup, in_parallel, now_ms, wait_past};

const ADD: &str = r#"EVAL "local id = redis.call('INCR', KEYS[1])
    redis.call('HSET', 'job:' .. id, 'id', id) redis.call('LPUSH', KEYS[2], id) return id" 2 id wait"#;
const TAKE: &str = r#"EVAL "local id = redis.call('RPOP', KEYS[1]) if not id then return end
    local own = redis.call('HGET', 'job:' .. id, 'id') redis.call('DEL', 'job:' .. id)
    redis.call('INCR', 'taken') return own" 1 wait"#;

#[test]
fn names_from_a_counter_work_under_contention_and_seldom_take_the_keyspace() {
    const EACH: usize = 300;
    for shards in [1, 4] {
        let setup = Setup::new().shards(shards).logged();
        let server = setup.start();
        let taken = in_parallel(8, |role| {
            let (mut client, mut taken) = (server.client(), Vec::new());
            if role % 2 == 0 {
                (0..EACH / 4).for_each(|_| client.apply([ADD; 4]));
            }
            while role % 2 == 1 && taken.len() < EACH {
                let job = client.call(TAKE);
                taken.extend((!job.is_nil()).then(|| job.number()));
            }
            taken
        });
        let mut taken = taken.concat();
        taken.sort_unstable();
        assert_eq!(taken, Vec::from_iter(1..=4 * EACH as i64));
        assert!(server.metric("script_whole_keyspace_runs_total") < 8.0 * EACH as f64 / 100.0);
        server.crash();
        (setup.start().client()).script("DBSIZE => 2 \n MGET id taken => ['1200' '1200']");
    }
}

#[test]
fn surveys_and_reads_never_see_half_of_a_script() {
    // It moves one token to a new name, so there are always two keys.
    const MOVE: &str = r#"EVAL "local n = redis.call('INCR', KEYS[1])
        redis.call('RENAME', 'token' .. n - 1, 'token' .. n)" 1 n"#;
    let setup = Setup::new();
    let server = setup.start();
    server.client().check("MSET n 0 token0 x", "OK");
    in_parallel(6, |role| {
        let mut client = server.client();
        for round in 0..400 {
            match role {
                0 => client.check("DBSIZE", "2"),
                1 if round % 8 == 0 => assert_eq!(client.call("KEYS *").items().len(), 2),
                2 => {
                    let before = client.call("GET n").number() - 1;
                    client.check(&format!("EXISTS token{before}"), "0");
                }
                _ => client.check(MOVE, "nil"),
            }
        }
    });
}

#[test]
fn found_keys_wake_waiters_break_watches_and_expire() {
    let server = Server::start();
    let mut client = server.client();
    for key in ["a", "b", "c", "d"] {
        let (mut waiter, mut watcher) = (server.waiter(&format!("BLPOP {key} 0")), server.client());
        watcher.check(&format!("WATCH w{key}"), "OK");
        let deadline = now_ms() + 20;
        let script = "redis.call('RPUSH', ARGV[1], 'x') redis.call('SET', 'w' .. ARGV[1], 1)
            redis.call('SET', 'brief', 1, 'PXAT', ARGV[2])";
        client.check(&format!(r#"EVAL "{script}" 1 own {key} {deadline}"#), "nil");
        waiter.read().check(&format!("['{key}' 'x']"));
        assert!(watcher.transaction(&["PING"]).is_nil());
        wait_past(deadline);
        client.check(
            &format!(r#"EVAL "return redis.call('EXISTS', 'brief')" 1 {key}"#),
            "0",
        );
    }
}

#[test]
fn waiter_gets_the_first_of_its_keys_that_a_script_has_filled() {
    for shards in [1, 4] {
        let server = Setup::new().shards(shards).start();
        let mut waiter = server.waiter("BLPOP a b 0");
        let fill = r#"EVAL "redis.call('RPUSH', 'b', 2) redis.call('RPUSH', 'a', 1)" 0"#;
        server.client().check(fill, "nil");
        waiter.read().check("['a' '1']");
    }
}

#[test]
fn script_may_use_more_keys_than_it_can_claim_or_be_lent() {
    let server = Setup::new().logged().start();
    let mut client = server.client();
    let fill =
        "for i = 1, 6000 do redis.call('SET', 'k' .. i, 6000 - i) redis.call('SADD', 's', i) end";
    client.call_args(&["EVAL", fill, "0"]).check("nil");
    client.check(
        "SORT s BY k* LIMIT 0 2 GET # GET k*",
        "['6000' '0' '5999' '1']",
    );
    let keys: String = (1..=3000).map(|n| format!(" k{n}")).collect();
    let remove = "return redis.call('DEL', 's', unpack(KEYS))";
    client.check(&format!(r#"EVAL "{remove}" 3000{keys}"#), "3001");
    client.check("DBSIZE", "3000");
}

#[test]
fn long_script_whose_further_key_makes_it_wide_takes_effect_once() {
    let server = Server::start();
    let mut client = server.client();
    // Sets that nobody reads are written in place, and have no published version.
    for _ in 0..40 {
        client.apply(["ZINCRBY large 1 m0"]);
        client.fill_sorted_set("large", 1..500);
    }
    let keys: String = (1..=2048).map(|n| format!(" k{n}")).collect();
    let script = "redis.call('INCR', KEYS[1]) redis.call('ZINCRBY', 'large', 1, 'm0')
        for i = 1, 3e6 do end return redis.call('GET', KEYS[1])";
    client.check(&format!(r#"EVAL "{script}" 2048{keys}"#), "'1'");
    client.check("ZSCORE large m0", "'41'");
}

#[test]
fn transaction_runs_once_with_a_script_that_needs_more_keys() {
    let server = Server::start();
    let mut client = server.client();
    let count = r#"EVAL "redis.call('SET', 'b', 1) return redis.call('DBSIZE')" 0"#;
    let replies = client.pipeline(&[
        "INCR a",
        "MULTI",
        "INCR a",
        "CLIENT GETNAME",
        count,
        "GET b",
        "EXEC",
    ]);
    replies[6].check("[2 nil 2 '1']");
}
