//! The engine without sockets, where a shard can be held still and a job made heavy at will.

use std::future::poll_fn;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};

use super::published::MAX_UNREAD_VERSIONS;
use super::*;
use crate::command::resolve;
use crate::keyspace::{now_ms, shard_of};
use crate::resp::{Args, Protocol, Reply, split_words};
use crate::storage::{Directory, recover};
use crate::telemetry::Totals;

const PATIENCE: Duration = Duration::from_secs(60);

struct TestCaller(u64);

impl Caller for TestCaller {
    fn id(&self) -> u64 {
        self.0
    }

    fn has_hung_up(&self) -> bool {
        false
    }

    fn address_and_name(&self) -> (String, String) {
        Default::default()
    }
}

pub struct Harness {
    pub engine: Arc<Engine>,
    pub saver: Option<Arc<Saver>>,
    threads: Vec<Handle>,
    client: Runtime,
    next_caller: AtomicU64,
}

impl Harness {
    pub fn new(shards: usize) -> Self {
        Self::with(Config {
            shards,
            ..Config::default()
        })
    }

    fn with(config: Config) -> Self {
        let runtime = || Builder::new_current_thread().enable_all().build().unwrap();
        let engine = Engine::new(config).unwrap();
        let start = |id| {
            let (runtime, shard) = (runtime(), Shard::new(engine.clone(), id));
            let handle = runtime.handle().clone();
            std::thread::spawn(move || runtime.block_on(shard.run()));
            handle
        };
        let threads = (0..engine.shards.len()).map(start).collect();
        Self {
            engine,
            saver: None,
            threads,
            client: runtime(),
            next_caller: AtomicU64::new(0),
        }
    }

    /// It takes no lock, so a second one can stand for a restart after a crash.
    pub fn logging_to(directory: &Path, shards: usize) -> Self {
        let config = Config {
            shards,
            dir: directory.into(),
            save: Vec::new(),
            ..Config::default()
        };
        let directory = Directory::unlocked(directory, &config.dbfilename);
        let recovered = recover(&directory, &config).unwrap();
        let mut harness = Self::with(config);
        harness.saver = Some(
            harness
                .block_on(Saver::start(harness.engine.clone(), directory, recovered))
                .unwrap(),
        );
        harness
    }

    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.client.block_on(future)
    }

    pub fn on_shard_thread(&self, shard: usize, work: impl FnOnce() + Send + 'static) {
        self.threads[shard].spawn(async { work() });
    }

    /// Stops a shard's whole thread until the result is dropped.
    fn hold_still(&self, shard: usize) -> mpsc::Sender<()> {
        let ((release, released), (held_to, held)) = (mpsc::channel(), mpsc::channel());
        self.on_shard_thread(shard, move || {
            held_to.send(()).unwrap();
            let _ = released.recv();
        });
        held.recv().unwrap();
        release
    }

    /// Runs a pipeline of commands separated by `;`, or a transaction if it starts with `MULTI;`.
    pub async fn run(&self, pipeline: &str) -> String {
        let caller = Arc::new(TestCaller(self.next_caller.fetch_add(1, Relaxed)));
        let (mut batch, mut queued) = (
            Batch::new(self.engine.shards.len(), Some(caller)),
            Commands::default(),
        );
        let transaction = pipeline.strip_prefix("MULTI;");
        for line in transaction.unwrap_or(pipeline).split(';') {
            let (mut bytes, mut spans) = (line.as_bytes().to_vec(), Vec::new());
            split_words(&mut bytes, &mut spans).unwrap();
            let args = Args::new(&bytes, &spans);
            let spec = resolve(args).unwrap();
            if transaction.is_some() {
                queued.push(spec, 0, args)
            } else {
                batch.push(spec, 0, args)
            }
        }
        if transaction.is_some() {
            batch.push_transaction(&queued, None);
        }
        let (batch, mut reply, mut next) = (Arc::new(batch), Reply::new(Protocol::Resp2), 0);
        while next < batch.unit_count() {
            let progress = self.engine.run(0, &batch, next, &mut reply).await.unwrap();
            next = progress.next;
            if let Some(blocked) = progress.blocked {
                let Answer::Reply(answer) = blocked.answer().await else {
                    panic!("no reply to {pipeline}")
                };
                reply.append(answer);
            }
        }
        String::from_utf8(reply.bytes().to_vec()).unwrap()
    }

    pub fn send(&self, pipeline: &str) -> String {
        self.block_on(self.run(pipeline))
    }

    /// Takes a pipeline as far as its first wait. The result waits for the replies.
    fn start<'a>(&'a self, pipeline: &'a str) -> impl FnOnce() -> String + 'a {
        let mut running = Box::pin(self.run(pipeline));
        let first = self.block_on(poll_fn(|context| {
            Poll::Ready(running.as_mut().poll(context))
        }));
        move || match first {
            Poll::Ready(replies) => replies,
            Poll::Pending => self
                .block_on(async { tokio::time::timeout(PATIENCE, running).await })
                .expect("a reply"),
        }
    }

    fn snapshot_reads(&self) -> u64 {
        self.engine.stats.sum(|lane| &lane.snapshot_reads)
    }

    fn fill(&self, key: &str, members: usize) {
        let pairs: String = (0..members).map(|id| format!(" {id} m{id}")).collect();
        assert_eq!(
            self.send(&format!("ZADD {key}{pairs}")),
            format!(":{members}\r\n")
        );
    }

    /// Keeps every worker busy until the result is dropped.
    fn occupy_workers(&self) -> Vec<mpsc::Sender<()>> {
        let occupy = |_| {
            let (release, released) = mpsc::channel::<()>();
            self.engine.background.spawn(move || released.recv());
            release
        };
        (0..self.engine.shards.len().max(4)).map(occupy).collect()
    }
}

#[test]
fn read_of_a_published_key_completes_while_its_shard_is_held_still() {
    let harness = Harness::new(2);
    harness.fill("board", 1000);
    assert_eq!(harness.send("ZSCORE board m7"), "$1\r\n7\r\n");
    assert_eq!(harness.send("ZADD board 5000 m7"), ":0\r\n");

    let _held = harness.hold_still(shard_of(b"board", 2));
    assert_eq!(
        harness.send("ZREVRANK board m7; ZCARD board"),
        ":0\r\n:1000\r\n"
    );
    // This one is heavy enough for a worker, and needs the shard no more than the others.
    assert_eq!(
        harness.send("ZINTERCARD 4 board board board board"),
        ":1000\r\n"
    );
    assert_eq!(harness.snapshot_reads(), 3);
}

#[test]
fn key_stays_published_while_read_and_is_withdrawn_when_not() {
    let harness = Harness::new(1);
    harness.send("GET counter");
    for count in 1..100 {
        harness.send("INCR counter");
        assert!(
            harness
                .send("GET counter")
                .ends_with(&format!("\n{count}\r\n"))
        );
    }
    assert_eq!(harness.snapshot_reads(), 99);
    for _ in 0..=MAX_UNREAD_VERSIONS {
        harness.send("INCR counter");
    }
    assert_eq!(
        harness.send("GET counter"),
        format!("$3\r\n{}\r\n", 100 + usize::from(MAX_UNREAD_VERSIONS))
    );
    assert_eq!(harness.snapshot_reads(), 99);
}

#[test]
fn heavy_store_holds_only_its_destination() {
    let harness = Harness::new(2);
    harness.fill("a", 5000);
    harness.fill("b", 5000);
    let workers = harness.occupy_workers();
    let others = async {
        while harness.engine.heavy_keys.count() == 0 {
            tokio::task::yield_now().await;
        }
        assert_eq!(
            harness.run("ZADD a 1 late; ZCARD a; ZREM b m0").await,
            ":1\r\n:5001\r\n:1\r\n"
        );
        let (size, ()) = tokio::join!(biased; harness.run("ZCARD out"), async { drop(workers) });
        size
    };
    let replies =
        harness.block_on(async { tokio::join!(harness.run("ZUNIONSTORE out 2 a b"), others) });
    assert_eq!(replies, (":5000\r\n".into(), ":5000\r\n".into()));
}

#[test]
fn transaction_that_turns_heavy_midway_takes_effect_once() {
    let harness = Harness::new(1);
    harness.fill("a", 5000);
    let replies = harness.send("MULTI; INCR n; ZINCRBY a 1 m0; ZPOPMAX a; ZUNIONSTORE out 1 a");
    assert_eq!(
        replies,
        "*4\r\n:1\r\n$1\r\n1\r\n*2\r\n$5\r\nm4999\r\n$4\r\n4999\r\n:4999\r\n"
    );
}

#[test]
fn pipeline_over_two_shards_serves_a_waiter_from_the_key_pushed_first() {
    let harness = Harness::new(2);
    assert_ne!(shard_of(b"a", 2), shard_of(b"d", 2));
    let push = async {
        while harness.engine.waiters.client_count() == 0 {
            tokio::task::yield_now().await;
        }
        // Were the pipeline run in parts, the other shard would get to the waiter first.
        let held = harness.hold_still(shard_of(b"a", 2));
        let release = async {
            harness.engine.shards[shard_of(b"d", 2)].report().await;
            drop(held);
        };
        tokio::join!(biased; harness.run("ZADD a 1 first; ZADD d 1 second"), release)
    };
    let (popped, _) = harness.block_on(async { tokio::join!(harness.run("BZPOPMIN a d 0"), push) });
    assert!(popped.contains("first"), "{popped}");
}

/// Leaves `jobs` waiting for the shard of `d`, while the shard of `a` goes on and runs `later`.
/// Then reads `key`, which was published, and returns that reply after those of the jobs.
fn read_behind_a_slow_shard(jobs: &[&str], later: &str, key: &str) -> Vec<String> {
    let (harness, read) = (Harness::new(2), format!("GET {key}"));
    harness.send(&read);
    let held = harness.hold_still(shard_of(b"d", 2));
    let mut started: Vec<_> = jobs.iter().map(|job| harness.start(job)).collect();
    harness.send(later);
    started.push(harness.start(&read));
    drop(held);
    started.into_iter().map(|replies| replies()).collect()
}

#[test]
fn write_that_precedes_an_acknowledged_one_is_seen_though_its_shard_is_slow() {
    let (nil, one) = ("$-1\r\n", "$1\r\n1\r\n");
    // MGET comes after the first job and before the SET, and the read comes after that.
    for (first, key) in [
        ("INCR d", "d"),
        ("MULTI; INCR d; INCR {d}e", "{d}e"),
        ("INCR {d}e; INCR d", "{d}e"),
    ] {
        let replies = read_behind_a_slow_shard(&[first, "MGET a d"], "SET a 1", key);
        assert_eq!(replies[1..], [&format!("*2\r\n{nil}{one}"), one], "{first}");
    }
    // Here it is a read that puts the first job before a pipeline, whose end is then seen.
    let jobs = ["INCR d", "MGET d {d}e", "INCR {d}e; INCR a"];
    let replies = read_behind_a_slow_shard(&jobs, "INCR a", "d");
    assert_eq!(replies[1], format!("*2\r\n{one}{nil}"));
    assert_eq!(replies[2..], [":1\r\n:1\r\n", one]);
}

#[test]
fn readers_that_take_the_queue_keep_no_other_reader_from_a_published_key() {
    let harness = Harness::new(2);
    harness.send("ZCARD d");
    let _held = harness.hold_still(shard_of(b"d", 2));
    let _queued = ["EXISTS a d", "ZCARD {a}2; ZCARD d", "ZCARD {d}e; ZCARD d"]
        .map(|pipeline| harness.start(pipeline));
    let _read = harness.start("ZCARD d");
    assert_eq!(harness.snapshot_reads(), 1);
}

#[test]
fn key_with_a_write_in_its_queue_is_still_read_at_once() {
    let harness = Harness::new(2);
    harness.send("ZCARD d");
    let _held = harness.hold_still(shard_of(b"d", 2));
    let _queued = ["ZADD d 1 x; ZADD d 2 y", "MSET a 1 {d}e 1"].map(|job| harness.start(job));
    let _read = harness.start("ZCARD d");
    assert_eq!(harness.snapshot_reads(), 1);
}

#[test]
fn keys_with_one_deadline_expire_together_for_a_job_that_is_kept_waiting() {
    let harness = Harness::new(2);
    let deadline = now_ms() + 100;
    harness.send(&format!(
        "MULTI; SET a 1 PXAT {deadline}; SET d 1 PXAT {deadline}"
    ));
    let held = harness.hold_still(shard_of(b"d", 2));
    // A whole turn's work, after which the shard looks at its timers.
    let ahead = ["INCR {d}e"; 256].join(";");
    let (_ahead, count) = (harness.start(&ahead), harness.start("EXISTS a d"));
    while now_ms() <= deadline {
        std::thread::sleep(blocked::time_until(deadline + 1));
    }
    drop(held);
    assert_ne!(count(), ":1\r\n");
}

#[test]
fn job_on_several_shards_counts_in_the_queue_wait_of_each() {
    let harness = Harness::new(2);
    harness.send("MSET a 1 d 1");
    for shard in 0..2 {
        let waits = Totals::of([&harness.engine.stats.lane(shard).queue_wait]);
        assert_eq!(waits.count(), 1);
    }
}

#[test]
fn waiter_that_is_put_off_gets_its_first_key_and_needs_no_worker() {
    let harness = Harness::new(2);
    let _workers = harness.occupy_workers();
    let popped = harness.start("BZPOPMIN a d 0");
    for shard in &harness.engine.shards {
        harness.block_on(shard.report());
    }
    let held = harness.hold_still(shard_of(b"a", 2));
    let _first = harness.start("ZADD a 1 first; ZADD {a}2 1 x");
    assert_eq!(harness.send("ZADD d 1 second"), ":1\r\n");
    let left = harness.start("ZCARD d");
    drop(held);
    assert_eq!(left(), ":1\r\n");
    assert!(popped().contains("first"));
}

#[test]
fn jobs_of_every_kind_in_any_order_leave_no_mark() {
    const JOBS: &[&str] = &[
        "ZADD a 1 x",
        "ZADD d 1 x; ZCARD d",
        "ZCARD a; ZCARD {a}2",
        "ZCARD a; ZADD d 2 y; ZREM a x",
        "MULTI; ZCARD d; ZADD {d}e 1 x",
        "EXISTS a d; DEL d",
        "ZUNIONSTORE a 2 a d",
        "ZUNIONSTORE out 2 large d",
        "MULTI; ZCARD large; ZINTERSTORE out 2 large large",
        "BZPOPMIN a d {d}e 0.001; ZCARD a",
        "BZPOPMIN d {d}e 0.001",
        "PEXPIRE d 1",
        "DBSIZE",
        "MULTI; DBSIZE; DEL a",
    ];
    let (harness, mut rng) = (Harness::new(2), fastrand::Rng::with_seed(1));
    harness.fill("large", 1500);
    for _ in 0..100 {
        let held = harness.hold_still(rng.usize(..2));
        let jobs = [(); 6].map(|()| harness.start(rng.choice(JOBS).unwrap()));
        drop(held);
        jobs.into_iter().for_each(|replies| drop(replies()));
    }
    // This comes after any visit that is still under way.
    harness.send("FLUSHALL");
    for shard in &harness.engine.shards {
        harness.block_on(shard.report());
        assert!(!shard.versions.has_marks());
        assert_eq!(shard.gauges.held_keys.get(), 0);
    }
    assert_eq!(harness.engine.heavy_keys.count(), 0);
    assert_eq!(harness.engine.spanning_waits.load(Relaxed), 0);
}

#[test]
fn job_that_is_behind_in_the_same_queue_does_not_delay_a_waiter() {
    let harness = Harness::new(1);
    let popped = harness.start("BZPOPMIN urgent q 0");
    harness.block_on(harness.engine.shards[0].report());
    let held = harness.hold_still(0);
    let pushed = harness.start("ZADD q 1 x; ZCARD q");
    let _behind = harness.start("DEL urgent other");
    drop(held);
    assert_eq!(pushed(), ":1\r\n:0\r\n");
    assert_eq!(popped(), "*3\r\n$1\r\nq\r\n$1\r\nx\r\n$1\r\n1\r\n");
}

#[test]
fn pipeline_that_may_meet_many_expired_members_runs_as_a_loan() {
    let harness = Harness::new(2);
    assert_ne!(shard_of(b"a", 2), shard_of(b"b", 2));
    let coordinated = || harness.engine.stats.sum(|lane| &lane.coordinated_commands);
    let expire = |count: usize| {
        let members: String = (0..count).map(|id| format!(" m{id}")).collect();
        harness.send(&format!("ZEXPIRE a 3600 MEMBERS {count}{members}"));
    };
    harness.fill("a", 1000);
    for (deadlines, expected) in [(10, 0), (1000, 2)] {
        expire(deadlines);
        let before = coordinated();
        harness.send("ZADD a 1 x; ZADD b 1 x");
        assert_eq!(coordinated() - before, expected);
    }
}
