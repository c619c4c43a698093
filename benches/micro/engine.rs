//! The engine with its shard threads, and without sockets.

use std::cell::LazyCell;
use std::sync::{Arc, Barrier};
use std::time::Instant;

use criterion::{Criterion, Throughput};
use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};
use zshard::command::resolve;
use zshard::config::Config;
use zshard::engine::{Batch, Engine};
use zshard::keyspace::shard_of;
use zshard::resp::{Args, Protocol, Reply, split_words};

const SHARDS: usize = 2;
const PIPELINE: usize = 32;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn start() -> Arc<Engine> {
    let engine = Engine::new(Config {
        shards: SHARDS,
        park_threads: false,
        ..Config::default()
    })
    .unwrap();
    engine
        .start_threads(Box::leak(Box::new(runtime())).handle())
        .unwrap();
    engine
}

fn batch(commands: impl IntoIterator<Item = String>) -> Arc<Batch> {
    let mut batch = Batch::new(SHARDS, None);
    for command in commands {
        let (mut line, mut spans) = (command.into_bytes(), Vec::new());
        split_words(&mut line, &mut spans).unwrap();
        let args = Args::new(&line, &spans);
        batch.push(resolve(args).unwrap(), 0, args);
    }
    Arc::new(batch)
}

/// Stands in for a connection.
struct Client {
    engine: Arc<Engine>,
    thread: usize,
    runtime: Runtime,
    reply: Reply,
}

impl Client {
    fn new(engine: &Arc<Engine>, thread: usize) -> Self {
        let reply = Reply::new(Protocol::Resp2);
        Self {
            engine: engine.clone(),
            thread,
            runtime: runtime(),
            reply,
        }
    }

    /// Runs commands that all reply with a number.
    fn run(&mut self, batch: &Arc<Batch>) {
        self.reply.truncate(0);
        let mut next = 0;
        while next < batch.unit_count() {
            let run = self.engine.run(self.thread, batch, next, &mut self.reply);
            next = self.runtime.block_on(run).unwrap().next;
        }
        assert!(self.reply.bytes().starts_with(b":"));
    }
}

/// The time is mostly that of waking threads, which a pipeline shares out.
pub fn coordinator(criterion: &mut Criterion) {
    let mut client = Client::new(&start(), 0);
    let mut group = criterion.benchmark_group("coordinator");
    for (name, other_shard) in [("one_shard", 0), ("two_shards", 1)] {
        let key = |role: &str, shard| {
            let mut names = (0..).map(|id| format!("{name}:{role}:{id}"));
            names
                .find(|key| shard_of(key.as_bytes(), SHARDS) == shard)
                .unwrap()
        };
        let (from, to) = (key("from", 0), key("to", other_shard));
        client.run(&batch([format!("SADD {from} a b"), format!("SADD {to} c")]));
        let moves = [
            format!("SMOVE {from} {to} a"),
            format!("SMOVE {to} {from} a"),
        ];
        for len in [2, PIPELINE] {
            let batch = batch(moves.iter().cycle().take(len).cloned());
            group.throughput(Throughput::Elements(len as u64));
            group.bench_function(format!("{len}_smoves_on_{name}"), |bencher| {
                bencher.iter(|| client.run(&batch));
            });
        }
    }
}

/// ZREVRANK on one published key, from threads that are to share nothing that they write.
pub fn hot_key(criterion: &mut Criterion) {
    const LEN: usize = 1_000_000;
    /// Enough different requests that their leaves do not stay in a core's own caches.
    const BATCHES: usize = 4096;
    let engine = LazyCell::new(|| {
        let (engine, mut rng) = (start(), Rng::with_seed(1));
        let mut client = Client::new(&engine, 0);
        for first in (0..LEN).step_by(200) {
            let add = |id| format!("ZADD big {} m:{id:012}", rng.usize(..LEN));
            client.run(&batch((first..first + 200).map(add)));
        }
        engine
    });
    let mut group = criterion.benchmark_group("hot_key");
    for threads in 1..=SHARDS {
        let batches = LazyCell::new(|| {
            let mut rng = Rng::with_seed(2);
            let mut rank = |_| format!("ZREVRANK big m:{:012}", rng.usize(..LEN));
            (0..BATCHES * threads)
                .map(|_| batch((0..PIPELINE).map(&mut rank)))
                .collect::<Vec<_>>()
        });
        group.throughput(Throughput::Elements((threads * PIPELINE) as u64));
        group.bench_function(format!("{threads}_threads"), |bencher| {
            let (engine, batches) = (&*engine, &*batches);
            bencher.iter_custom(|iterations| {
                let ready = &Barrier::new(threads);
                std::thread::scope(|scope| {
                    let readers = batches.chunks(BATCHES).enumerate().map(|(thread, own)| {
                        scope.spawn(move || {
                            let mut client = Client::new(engine, thread);
                            ready.wait();
                            let started = Instant::now();
                            own.iter()
                                .cycle()
                                .take(iterations as usize)
                                .for_each(|batch| client.run(batch));
                            started.elapsed()
                        })
                    });
                    let readers: Vec<_> = readers.collect();
                    readers
                        .into_iter()
                        .map(|reader| reader.join().unwrap())
                        .max()
                        .unwrap()
                })
            });
        });
    }
}
