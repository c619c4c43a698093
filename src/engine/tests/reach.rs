//! Keys that a script claims as it runs, while other jobs are held at chosen points.

use super::*;

/// Sets its declared key and the one in its argument.
const SET_BOTH: &str = "EVAL \"redis.call('MSET', KEYS[1], 'new', ARGV[1], 'new')\" 1";

fn retries(harness: &Harness) -> u64 {
    harness.engine.stats.sum(|lane| &lane.script_retries)
}

#[test]
fn free_key_of_another_shard_is_claimed_without_waiting_for_that_shard() {
    let (harness, [_, other]) = (Harness::new(2), shards_of_a_and_d());
    harness.send("SET d old");
    let held = harness.hold_still(other);
    assert_eq!(harness.start(&format!("{SET_BOTH} a d"))(), "$-1\r\n");
    let read = harness.start("GET d");
    drop(held);
    assert_eq!(read(), "$3\r\nnew\r\n");
    assert_eq!(retries(&harness), 0);
    assert!(harness.engine.shards.iter().all(|shard| {
        harness.block_on(shard.report());
        shard.versions.intents.is_clear()
    }));
}

#[test]
fn claim_does_not_pass_a_job_that_is_queued_for_the_key() {
    let (harness, [own, other]) = (Harness::new(2), shards_of_a_and_d());
    let held = harness.hold_still(other);
    let earlier = harness.start("SET d old");
    let request = format!("{SET_BOTH} a d");
    // Answered at once, it would go on to its second try, which hides `a`.
    let own_held = harness.hold_still(own);
    let script = harness.start(&request);
    drop(own_held);
    harness.catch_up(own);
    assert_eq!(harness.send("GET a"), "$-1\r\n");
    drop(held);
    earlier();
    script();
    assert_eq!(harness.send("GET d"), "$3\r\nnew\r\n");
    assert_eq!(retries(&harness), 1);
}

#[test]
fn claim_does_not_pass_a_queued_job_that_reads_the_key_and_may_find_others() {
    let (harness, [own, other]) = (Harness::new(2), shards_of_a_and_d());
    let held = harness.hold_still(other);
    let earlier = harness.start("MULTI;GET d;EVAL \"return redis.call('INCR', 'd')\" 0");
    let script = harness.start("EVAL \"return redis.call('INCR', 'd')\" 1 a");
    harness.catch_up(own);
    drop(held);
    assert_eq!(earlier(), "*2\r\n$-1\r\n:1\r\n");
    assert_eq!(script(), ":2\r\n");
}

/// The script has not yet run when `d` changes, as a read of its further key shows. So whoever
/// sees the script's effects must see the new `d`, though it was first shown the old one.
#[test]
fn job_behind_a_claimant_does_not_keep_what_it_read_before_the_claim() {
    let reads = ["MULTI;GET a;GET d", "MULTI;MGET a d"];
    for (read, further) in reads
        .into_iter()
        .flat_map(|read| [(read, "{a}x"), (read, "{d}x")])
    {
        let (harness, [own, other]) = (Harness::new(2), shards_of_a_and_d());
        harness.send("MSET a old d old");
        let held = harness.hold_still(own);
        let request = format!("{SET_BOTH} a {further}");
        let (script, both) = (harness.start(&request), harness.start(read));
        harness.catch_up(other);
        harness.send("SET d new");
        assert_eq!(harness.start(&format!("GET {further}"))(), "$-1\r\n");
        drop(held);
        script();
        assert_eq!(both().matches("new").count(), 2, "{read} {further}");
    }
}

#[test]
fn claim_gives_way_to_a_survey_that_is_queued_behind_it() {
    let (harness, [own, other]) = (Harness::new(2), shards_of_a_and_d());
    let held = harness.hold_still(own);
    let request = format!("{SET_BOTH} a d");
    let (script, count) = (harness.start(&request), harness.start("DBSIZE"));
    harness.catch_up(other);
    drop(held);
    assert_eq!(count(), ":0\r\n");
    script();
    assert_eq!(harness.send("DBSIZE"), ":2\r\n");
}

#[test]
fn keys_with_one_deadline_expire_together_for_a_script_that_claims_one() {
    let both = "EVAL \"return redis.call('EXISTS', KEYS[1], 'd')\" 1 a";
    assert_eq!(after_both_have_expired(both), ":0\r\n");
    let in_turn = "EVAL \"return redis.call('EXISTS', 'd')\" 1 {a}x; EXISTS a";
    assert_eq!(after_both_have_expired(in_turn), ":0\r\n:0\r\n");
}

/// The pipeline is queued while `a` and `d` are alive, and runs once `d` has been reaped.
fn after_both_have_expired(pipeline: &str) -> String {
    let (harness, [own, other]) = (Harness::new(2), shards_of_a_and_d());
    let deadline = now_ms() + 200;
    harness.send(&format!("SET a 1 PXAT {deadline}; SET d 1 PXAT {deadline}"));
    let held = harness.hold_still(own);
    let script = harness.start(pipeline);
    while harness.engine.shards[other].gauges.keys[0].0.get() > 0 {
        std::thread::sleep(registry::waiters::time_until(deadline + 1));
    }
    drop(held);
    script()
}
