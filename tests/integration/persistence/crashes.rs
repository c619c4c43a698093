//! kill -9 at seeded points, under concurrent cross-shard writes and transactions.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{compact, save_in_background};
use crate::support::model::Model;
use crate::support::workload::{Step, Workload};
use crate::support::{Client, Server, Setup, wait_until};

const CRASHES: usize = 8;
/// Members that only make saves and compactions last long enough to be interrupted.
const BALLAST: usize = 10_000;

/// A client with keys of its own, spread over the shards, so that its history is one line.
struct Writer {
    workload: Workload,
    model: Model,
    unacknowledged: Vec<Step>,
}

impl Writer {
    fn write_until_the_crash(&mut self, mut client: Client, progress: &AtomicUsize) {
        loop {
            self.unacknowledged = self.workload.send_pipeline(&mut client, 6);
            while let Some(step) = self.unacknowledged.first() {
                let Some(replies) = step.read_replies(&mut client) else {
                    return;
                };
                step.verify(&mut self.model, &replies);
                self.unacknowledged.remove(0);
                progress.fetch_add(1, Ordering::Relaxed);
            }
        }
    }

    /// Every acknowledged step must be there, and of the rest only whole steps, in order.
    fn check_recovery(&mut self, client: &mut Client) {
        let reads = self.workload.inspection();
        let replies = client.pipeline(&reads);
        let mut rest = self.unacknowledged.iter();
        while !self.model.accepts(&reads, &replies) {
            let Some(step) = rest.next() else {
                eprintln!("no prefix fits of {:?}", self.unacknowledged);
                return Step::Transaction(reads).verify(&mut self.model, &replies);
            };
            for line in step.commands() {
                self.model.apply(line);
            }
        }
    }
}

/// Raises four counters on four shards together, and returns the last value acknowledged.
fn count_until_the_crash(mut client: Client, progress: &AtomicUsize) -> i64 {
    let step = Step::Transaction(
        ["INCR a", "INCR b", "INCR c", "INCR d"]
            .map(String::from)
            .into(),
    );
    let mut last = 0;
    while client.try_send_all(&step.requests()).is_ok()
        && let Some(replies) = step.read_replies(&mut client)
    {
        last = replies[0].int();
        progress.fetch_add(1, Ordering::Relaxed);
    }
    last
}

/// Returns the last value of a counter that this reader saw.
fn watch_until_the_crash(mut client: Client) -> i64 {
    let mut last = 0;
    while client.try_send_all(&["GET b"]).is_ok()
        && let Some(reply) = client.try_read()
    {
        last = reply.number();
    }
    last
}

/// The counters' common value.
#[track_caller]
fn check_counters_agree(client: &mut Client) -> i64 {
    let counters = client.call("MGET a b c d");
    let values = counters.items();
    assert!(values.iter().all(|value| *value == values[0]), "{counters}");
    client.check("ZCARD ballast", &BALLAST.to_string());
    values[0].number()
}

/// Kills the server after some writes, or at some point of the background job if there is one.
fn crash_at_random(server: Server, rng: &mut Rng, progress: &AtomicUsize, job: Option<Job>) {
    let steps = rng.usize(10..400);
    wait_until("writers progress", || {
        progress.load(Ordering::Relaxed) > steps
    });
    if let Some(job) = job {
        // It may be refused because one is running already, which serves as well.
        server.client().call(job.command);
        thread::sleep(job.duration.mul_f64(1.5 * rng.f64()));
    }
    server.crash();
}

#[derive(Clone, Copy)]
struct Job {
    command: &'static str,
    duration: Duration,
}

impl Job {
    fn measure(command: &'static str, client: &mut Client) -> Self {
        let start = Instant::now();
        match command {
            "BGSAVE" => save_in_background(client),
            _ => compact(client),
        }
        let duration = start.elapsed();
        Self { command, duration }
    }
}

fn crash_repeatedly(setup: &Setup, seed: u64, job: Option<&'static str>) {
    let mut rng = Rng::with_seed(seed);
    let mut writers = [6, 20, 300].map(|members| Writer {
        workload: Workload::with_extensions(rng.u64(..1000), members),
        model: Model::default(),
        unacknowledged: Vec::new(),
    });
    let mut server = setup.start();
    server.client().fill_sorted_set("ballast", 0..BALLAST);
    let job = job.map(|command| Job::measure(command, &mut server.client()));
    for _ in 0..CRASHES {
        let progress = &AtomicUsize::new(0);
        let seen = thread::scope(|scope| {
            for writer in &mut writers {
                let client = server.client();
                scope.spawn(move || writer.write_until_the_crash(client, progress));
            }
            let (counter, reader) = (server.client(), server.client());
            let counter = scope.spawn(move || count_until_the_crash(counter, progress));
            let reader = scope.spawn(move || watch_until_the_crash(reader));
            crash_at_random(server, &mut rng, progress, job);
            counter.join().unwrap().max(reader.join().unwrap())
        });
        server = setup.clone().shards(rng.usize(1..6)).start();
        let mut client = server.client();
        let recovered = check_counters_agree(&mut client);
        assert!(recovered >= seen, "saw {seen}, recovered {recovered}");
        for writer in &mut writers {
            writer.check_recovery(&mut client);
        }
    }
}

#[test]
fn crash_loses_nothing_acknowledged_or_seen() {
    crash_repeatedly(&Setup::new().logged(), 1, None);
}

#[test]
fn crash_loses_nothing_when_every_write_is_synced() {
    crash_repeatedly(
        &Setup::new().logged().flag("appendfsync", "always"),
        2,
        None,
    );
}

#[test]
fn crash_during_a_requested_compaction_loses_nothing() {
    crash_repeatedly(&Setup::new().logged(), 3, Some("BGREWRITEAOF"));
}

#[test]
fn crash_amid_automatic_compactions_loses_nothing() {
    let setup = Setup::new()
        .logged()
        .flag("auto-aof-rewrite-min-size", "4kb");
    crash_repeatedly(&setup.flag("auto-aof-rewrite-percentage", 1), 4, None);
}

#[test]
fn crash_during_a_save_loses_nothing() {
    crash_repeatedly(&Setup::new().logged(), 5, Some("BGSAVE"));
}

#[test]
fn without_the_log_a_crash_during_a_save_leaves_a_whole_dump_of_one_instant() {
    let (setup, mut rng) = (Setup::new(), Rng::with_seed(6));
    let mut server = setup.start();
    server.client().fill_sorted_set("ballast", 0..BALLAST);
    let job = Job::measure("BGSAVE", &mut server.client());
    let mut saved = 0;
    for round in 0..CRASHES {
        let progress = &AtomicUsize::new(0);
        thread::scope(|scope| {
            for client in [server.client(), server.client()] {
                scope.spawn(move || count_until_the_crash(client, progress));
            }
            if round % 2 == 0 {
                wait_until("writers start", || progress.load(Ordering::Relaxed) > 0);
                saved = server.client().call("GET a").number();
                save_in_background(&mut server.client());
            }
            crash_at_random(server, &mut rng, progress, Some(job));
        });
        server = setup.start();
        assert!(check_counters_agree(&mut server.client()) >= saved);
    }
}
