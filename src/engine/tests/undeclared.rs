//! Keys that a script locks as it runs, while other jobs are held at chosen points.

use super::*;

/// Sets its declared keys and the one in its argument.
const SET_ALL: &str =
    "EVAL \"for _, key in ipairs({ARGV[1], unpack(KEYS)}) do redis.call('SET', key, 'new') end\"";

fn retries(harness: &Harness) -> u64 {
    harness.engine.stats.sum(|lane| &lane.script_retries)
}

/// A key on each of three shards.
fn three_shards() -> (Harness, [String; 3]) {
    (Harness::new(3), [0, 1, 2].map(|shard| key_on(shard, 3)))
}

#[test]
fn free_key_of_another_shard_is_locked_without_that_shards_thread() {
    let (harness, [first, second, further]) = three_shards();
    harness.send(&format!("SET {further} old"));
    let (held, request) = (
        harness.hold_still(2),
        format!("{SET_ALL} 2 {first} {second} {further}"),
    );
    let script = harness.start(&request);
    harness.block_on(async {
        // Its request to prepare.
        while harness.engine.shards[2].inbox.depth() == 0 {
            tokio::task::yield_now().await;
        }
    });
    drop(held);
    script();
    assert_eq!(harness.send(&format!("GET {further}")), "$3\r\nnew\r\n");
    assert_eq!(retries(&harness), 0);
    assert!((harness.engine.shards.iter()).all(|shard| shard.versions.intents.is_clear()));
}

#[test]
fn free_key_of_the_scripts_own_shard_needs_no_coordinator() {
    let harness = Harness::new(2);
    harness.send(&format!("{SET_ALL} 1 a {{a}}2; {SET_ALL} 1 d {{d}}2"));
    assert_eq!(harness.send("EXISTS a {a}2 d {d}2"), ":4\r\n");
    assert_eq!((retries(&harness), harness.coordinated()), (0, 0));
}

#[test]
fn lock_does_not_pass_a_job_that_is_queued_for_the_key() {
    let (harness, [first, second, further]) = three_shards();
    let held = harness.hold_still(2);
    let lines = [
        format!("MULTI;GET {further};INCR {further}"),
        format!("EVAL \"return redis.call('INCR', '{further}')\" 2 {first} {second}"),
    ];
    let [earlier, script] = lines.each_ref().map(|line| harness.start(line));
    [0, 1, 0]
        .into_iter()
        .for_each(|shard| harness.catch_up(shard));
    drop(held);
    assert_eq!(earlier(), "*2\r\n$-1\r\n:1\r\n");
    assert_eq!(script(), ":2\r\n");
    assert_eq!(retries(&harness), 1);
}

/// The job behind the script has run on the further key's shard already. Were the script to build
/// on that, each of the two would wait for the other's commit.
#[test]
fn lock_does_not_follow_a_split_job_that_is_behind_the_script() {
    let (harness, [first, second, further]) = three_shards();
    let held = harness.hold_still(0);
    let lines = [
        format!("{SET_ALL} 2 {first} {second} {further}"),
        format!("MULTI;GET {first};GET {further}"),
    ];
    let [script, both] = lines.each_ref().map(|line| harness.start(line));
    harness.catch_up(2);
    drop(held);
    assert_eq!(both(), "*2\r\n$-1\r\n$-1\r\n");
    script();
    assert_eq!(retries(&harness), 1);
}

/// The script has not yet run when `d` changes. So whoever sees the script's effects must not have
/// that change acknowledged first, and be shown the old `d`.
#[test]
fn write_behind_a_read_of_several_shards_is_not_seen_before_that_read_has_run() {
    for read in ["MULTI;GET a;GET d", "MULTI;MGET a d"] {
        let (harness, [own, other]) = (Harness::new(2), shards_of_a_and_d());
        harness.send("MSET a old d old");
        let held = harness.hold_still(own);
        let request = format!("{SET_ALL} 1 a {{a}}x");
        let [script, both, write] = [&request, read, "SET d new"].map(|line| harness.start(line));
        harness.catch_up(other);
        assert_eq!(harness.start("MGET d {a}x")(), "*2\r\n$3\r\nold\r\n$-1\r\n");
        drop(held);
        script();
        write();
        assert!(both().ends_with("$3\r\nnew\r\n$3\r\nold\r\n"), "{read}");
    }
}

#[test]
fn lock_gives_way_to_a_survey_that_is_queued_behind_the_script() {
    let (harness, [first, second, further]) = three_shards();
    let held = harness.hold_still(0);
    let request = format!("{SET_ALL} 2 {first} {second} {further}");
    let (script, count) = (harness.start(&request), harness.start("DBSIZE"));
    harness.catch_up(2);
    drop(held);
    assert_eq!(count(), ":0\r\n");
    script();
    assert_eq!(harness.send("DBSIZE"), ":3\r\n");
}

#[test]
fn keys_with_one_deadline_expire_together_for_a_script_that_locks_one() {
    let both = "EVAL \"return redis.call('EXISTS', KEYS[1], ARGV[1])\" 2 <0> <1> <2>";
    assert_eq!(after_both_have_expired(both), ":0\r\n");
    let in_turn = "EVAL \"return redis.call('EXISTS', ARGV[1])\" 2 {<0>}x <1> <2>; EXISTS <0>";
    assert_eq!(after_both_have_expired(in_turn), ":0\r\n:0\r\n");
}

/// The pipeline is queued while the keys `<0>` and `<2>` are alive, and runs once the second has
/// been reaped.
fn after_both_have_expired(pipeline: &str) -> String {
    let (harness, keys) = three_shards();
    let name = |text: &str| {
        (0..3).fold(text.to_string(), |text, at| {
            text.replace(&format!("<{at}>"), &keys[at])
        })
    };
    let (deadline, pipeline) = (now_ms() + 200, name(pipeline));
    harness.send(&name(&format!(
        "SET <0> 1 PXAT {deadline}; SET <2> 1 PXAT {deadline}"
    )));
    let held = harness.hold_still(0);
    let script = harness.start(&pipeline);
    while harness.engine.shards[2].gauges.keys[0].0.get() > 0 {
        std::thread::sleep(time_until(deadline + 1));
    }
    drop(held);
    script()
}

/// The later script depends on the split job, so that must not find its key where the script has
/// left it.
#[test]
fn earlier_job_does_not_build_on_a_script_that_has_passed_it() {
    let (harness, [first, second, slow]) = three_shards();
    let increment = format!("EVAL \"return redis.call('INCR', '{{{slow}}}n')\"");
    let held = harness.hold_still(2);
    let lines = [
        format!("INCR {first}; {increment} 1 {slow}"),
        format!("{increment} 2 {first} {second}"),
    ];
    let jobs = lines.each_ref().map(|line| harness.start(line));
    [0, 1, 0]
        .into_iter()
        .for_each(|shard| harness.catch_up(shard));
    drop(held);
    assert_eq!(jobs.map(|replies| replies()), [":1\r\n:1\r\n", ":2\r\n"]);
}
