//! Pipelines that run on their shards side by side, against crashes and a disk that fills.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::process::Resource;

use crate::support::{Client, Reply, Setup, in_parallel, wait_until};

const KEYS: usize = 8;

fn counters(client: &mut Client, prefix: &str) -> Vec<i64> {
    let keys: String = (0..KEYS).map(|key| format!(" {prefix}{key}")).collect();
    client
        .call(&format!("MGET{keys}"))
        .items()
        .iter()
        .map(Reply::number)
        .collect()
}

/// Raises its own counters in order, and a shared one among them. Returns how many of its own it was
/// told of.
fn count_until_the_crash(mut client: Client, id: usize, progress: &AtomicUsize) -> i64 {
    let lines = (0..KEYS).flat_map(|key| [format!("INCR c{id}:{key}"), "INCR shared".into()]);
    let (lines, mut acknowledged): (Vec<_>, _) = (lines.collect(), 0);
    while client.try_send_all(&lines).is_ok() && lines.iter().all(|_| client.try_read().is_some()) {
        acknowledged += KEYS as i64;
        progress.fetch_add(1, Relaxed);
    }
    acknowledged
}

#[test]
fn crash_keeps_a_prefix_of_each_pipeline_though_none_needed_the_coordinator() {
    let mut rng = fastrand::Rng::with_seed(1);
    for policy in ["everysec", "always"].into_iter().cycle().take(8) {
        let setup = Setup::new().logged().flag("appendfsync", policy);
        let (server, progress) = (setup.start(), &AtomicUsize::new(0));
        let acknowledged = thread::scope(|scope| {
            let writers = [0, 1, 2].map(|id| {
                let client = server.client();
                scope.spawn(move || count_until_the_crash(client, id, progress))
            });
            let pipelines = rng.usize(20..200);
            wait_until("writers progress", || progress.load(Relaxed) > pipelines);
            assert_eq!(server.client().info_number("coordinated_commands"), 0);
            server.crash();
            writers.map(|writer| writer.join().unwrap())
        });
        let server = setup.start();
        let (mut client, mut total) = (server.client(), 0);
        for (id, acknowledged) in acknowledged.into_iter().enumerate() {
            let own = counters(&mut client, &format!("c{id}:"));
            assert!(
                own.is_sorted_by(|a, b| a >= b) && own[0] - own[KEYS - 1] <= 1,
                "{own:?}"
            );
            assert!(own.iter().sum::<i64>() >= acknowledged);
            total += own.iter().sum::<i64>();
        }
        assert!((total - 3..=total).contains(&client.call("GET shared").number()));
    }
}

#[test]
fn nobody_sees_or_builds_on_a_refused_write_while_the_disk_fills_and_empties() {
    for policy in ["everysec", "always"] {
        let setup = Setup::new().logged().flag("appendfsync", policy);
        let (server, is_over) = (setup.start(), AtomicBool::new(false));
        let (done, refused) = (AtomicUsize::new(0), AtomicUsize::new(0));
        server.client().fill_sorted_set("large", 0..500);
        // For each key, and then for the large one: the values that writes gave, or that reads saw.
        let values = in_parallel(6, |role| {
            let (mut client, mut values) = (server.client(), vec![Vec::new(); KEYS + 1]);
            for limit in [Some(1), None]
                .into_iter()
                .cycle()
                .take(if role == 0 { 40 } else { 0 })
            {
                let counter = if limit.is_some() { &refused } else { &done };
                server.limit(Resource::Fsize, limit);
                let before = counter.load(Relaxed);
                wait_until("writes meet the change", || {
                    counter.load(Relaxed) > before + 20
                });
            }
            is_over.fetch_or(role == 0, Relaxed);
            let (small, large) = if role == 1 {
                ("GET", "ZSCORE large m0")
            } else {
                ("INCR", "ZINCRBY large 1 m0")
            };
            let lines: Vec<_> = (0..KEYS)
                .map(|key| format!("{small} k{key}"))
                .chain([large.into()])
                .collect();
            while !is_over.load(Relaxed) {
                for (reply, values) in client.pipeline(&lines).iter().zip(&mut values) {
                    if reply.matches("-MISCONF ...") && role != 1 {
                        refused.fetch_add(1, Relaxed);
                    } else {
                        values.push(reply.number());
                        done.fetch_add((role != 1).into(), Relaxed);
                    }
                }
            }
            values
        });
        server.crash();
        let server = setup.start();
        let mut last = counters(&mut server.client(), "k");
        last.push(server.client().call("ZSCORE large m0").number());
        for (key, last) in last.into_iter().enumerate() {
            let mut written: Vec<_> = values[2..]
                .iter()
                .flat_map(|values| &values[key])
                .copied()
                .collect();
            written.sort_unstable();
            assert!(written.into_iter().eq(1..=last), "key {key}");
            assert!(values[1][key].is_sorted() && values[1][key].last() <= Some(&last));
        }
    }
}

#[test]
fn last_pipeline_is_written_though_no_other_write_follows() {
    let server = Setup::new().shards(2).logged().start();
    let barrier = std::sync::Barrier::new(3);
    in_parallel(3, |id| {
        let mut client = server.client();
        // New keys leave no rows to free, whose timer would give a shard another turn.
        for round in 0..1500 {
            barrier.wait();
            client.apply((0..1 + id).map(|key| format!("SET k{id}:{round}:{key} 1")));
        }
    });
}
