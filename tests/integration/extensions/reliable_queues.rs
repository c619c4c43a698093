//! Leases, and moves between sorted sets.

use std::collections::BTreeMap;

use crate::support::{Server, Setup, in_parallel, now_ms};

#[test]
fn leased_job_comes_due_again_unless_it_is_acknowledged() {
    let server = Server::start();
    let mut client = server.client();
    client.check("ZADD jobs 1 a 2 b", "2");
    let asked_at = now_ms();
    client.check(
        "BZPOPDUE 0 1 jobs COUNT 5 LEASE 0.15",
        "['jobs' [['a' '1'] ['b' '2']]]",
    );
    let end = client.call("ZSCORE jobs b").text();
    let end_ms = (end.parse::<f64>().unwrap() * 1000.0).round() as i64;
    assert!((asked_at + 150..=now_ms() + 150).contains(&end_ms));
    client.check("ZREM jobs a", "1");
    client.check(
        "BZPOPDUE 0 1 jobs COUNT 5",
        &format!("['jobs' [['b' '{end}']]]"),
    );
    assert!(now_ms() >= end_ms);

    client.script("ZADD ms 1 a => 1\nZEXPIRE ms 900 MEMBERS 1 a => [1]");
    for wrong in ["0", "-1", "soon", "inf", "nan", "1e300"] {
        client.check(
            &format!("BZPOPDUE 0 1 ms LEASE {wrong}"),
            "-ERR LEASE must be...",
        );
    }
    client
        .script("BZPOPDUE 0 1 ms MS LEASE 60 => ['ms' [['a' '1']]]\nZTTL ms MEMBERS 1 a => [900]");
    assert!((50_000..=60_000).contains(&(client.call("ZSCORE ms a").number() - now_ms())));
}

#[test]
fn workers_that_die_lose_no_job_and_share_none_within_a_lease() {
    const JOBS: usize = 300;
    const LEASE_MS: i64 = 150;
    let server = Setup::new().logged().start();
    server
        .client()
        .fill("ZADD jobs", 0..JOBS, |n| format!(" 0 j{n}"));
    let histories = in_parallel(6, |seed| {
        let (mut rng, mut client, mut history) = (
            fastrand::Rng::with_seed(seed as u64),
            server.client(),
            Vec::new(),
        );
        while client.call("EXISTS jobs").int() == 1 {
            let asked_at = now_ms();
            client.send("BZPOPDUE 0.05 2 other jobs MS COUNT 2 LEASE 0.15");
            if rng.u8(..8) == 0 {
                client = server.client();
                continue;
            }
            let reply = client.read();
            let (got_at, jobs) = (
                now_ms(),
                if reply.is_nil() {
                    &[][..]
                } else {
                    reply.items()[1].items()
                },
            );
            for job in jobs.iter().map(|job| job.items()[0].text()) {
                let is_done = rng.u8(..4) > 0;
                history.push((job.clone(), asked_at, got_at, is_done));
                if !is_done {
                    client = server.client();
                    break;
                }
                client.apply([format!("ZREM jobs {job}")]);
            }
        }
        history
    });
    let mut by_job = BTreeMap::<_, Vec<_>>::new();
    for (job, asked_at, got_at, is_done) in histories.into_iter().flatten() {
        by_job
            .entry(job)
            .or_default()
            .push((asked_at, got_at, is_done));
    }
    assert_eq!(by_job.len(), JOBS);
    assert!(by_job.values().any(|holds| holds.len() > 1));
    for (job, holds) in by_job {
        assert!(holds.iter().any(|&(.., is_done)| is_done), "{job} was lost");
        for (at, one) in holds.iter().enumerate() {
            for other in &holds[..at] {
                assert!(
                    (one.1 - other.0).max(other.1 - one.0) >= LEASE_MS,
                    "{job}: {holds:?}"
                );
            }
        }
    }
}

#[test]
fn moves_follow_a_model_across_shards_and_a_restart() {
    let (setup, mut rng) = (Setup::new().logged(), fastrand::Rng::with_seed(1));
    let server = setup.start();
    let (mut client, mut model) = (server.client(), vec![BTreeMap::<String, i32>::new(); 5]);
    for _ in 0..1500 {
        let (from, to, score) = (rng.usize(..5), rng.usize(..5), rng.i32(..6).rem_euclid(6));
        if rng.u8(..8) == 0 {
            let member = format!("m{}", rng.u8(..20));
            client.apply([format!("ZADD q{to} {score} {member}")]);
            model[to].insert(member, score);
            continue;
        }
        let (is_min, new) = (rng.bool(), rng.bool().then_some(score));
        let ranked = model[from]
            .iter()
            .map(|(member, &score)| (score, member.clone()));
        let moved = if is_min { ranked.min() } else { ranked.max() };
        let (end, option) = (
            if is_min { "MIN" } else { "MAX" },
            new.map_or(String::new(), |score| format!("SCORE {score}")),
        );
        let reply = match rng.bool() {
            true => client.call(&format!("ZMOVE q{from} q{to} {end} {option}")),
            false => client
                .transaction(&[format!("BZMOVE q{from} q{to} {end} 0 {option}")])
                .items()[0]
                .clone(),
        };
        let Some((score, member)) = moved else {
            assert!(reply.is_nil());
            continue;
        };
        reply.check(&format!("['{member}' '{score}']"));
        model[from].remove(&member);
        model[to].insert(member, new.unwrap_or(score));
    }
    let before = client.contents();
    server.crash();
    assert_eq!(setup.start().client().contents(), before);
}

#[test]
fn blocked_moves_are_served_in_order_and_along_a_chain() {
    let server = Server::start();
    let mut client = server.client();
    let mut first = server.waiter("BZMOVE new running MIN 0 SCORE 50");
    let mut second = server.waiter("BZMOVE new text MAX 0");
    let mut third = server.waiter("BZMOVE running done MIN 0");
    client.script("SET text 1 => OK\nZADD new 1 a 2 b => 2");
    first.read().check("['a' '1']");
    second.read().check("-WRONGTYPE ...");
    third.read().check("['a' '50']");
    client.script(
        "ZRANGE done 0 -1 WITHSCORES => ['a' '50']
         ZMOVE new text MIN => -WRONGTYPE ...
         ZMOVE new done LEFT => -ERR syntax error
         ZMOVE new done MIN SCORE => -ERR syntax error
         ZMOVE new done MIN SCORE nan => -ERR value is not a valid float
         BZMOVE new done MIN -1 => -ERR timeout is negative
         ZRANGE new 0 -1 => ['b']
         BZMOVE none done MIN 0.01 => nil",
    );
}
