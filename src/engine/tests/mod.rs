//! The engine without sockets, where a shard can be held still and a job made heavy at will.

mod groups;
mod locks;
mod order;
mod repack;
mod split;
mod undeclared;
mod waiters;
mod wide;

use std::future::poll_fn;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use super::*;
use crate::command::{Spec, resolve};
use crate::config::Config;
use crate::keyspace::{Key, UnixMs, now_ms, shard_of, time_until};
use crate::resp::{Args, Protocol, Reply, split_words};
use crate::scheduler::Scheduler;
use crate::storage::{Dataset, Directory, recover};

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
    threads: Arc<Scheduler>,
    client: Runtime,
    next_caller: AtomicU64,
}

impl Harness {
    pub fn new(shards: usize) -> Self {
        Self::with(Config {
            shards,
            park_threads: false,
            ..Config::default()
        })
    }

    fn with(config: Config) -> Self {
        let client = Builder::new_current_thread().enable_all().build().unwrap();
        let engine = Engine::new(config).unwrap();
        let threads = engine.start_threads(client.handle()).unwrap();
        Self {
            engine,
            saver: None,
            threads,
            client,
            next_caller: AtomicU64::new(0),
        }
    }

    /// It takes no lock, so a second one can stand for a restart after a crash.
    pub fn logging_to(directory: &Path, shards: usize) -> Self {
        let config = Config {
            shards,
            park_threads: false,
            dir: directory.into(),
            save: Vec::new(),
            ..Config::default()
        };
        let directory = Directory::unlocked(directory, &config.dbfilename);
        let recovered = recover(&directory, &config).unwrap();
        let mut harness = Self::with(config);
        harness.saver = Some(Saver::start(harness.engine.clone(), directory, recovered).unwrap());
        harness
    }

    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let bounded = async { tokio::time::timeout(PATIENCE, future).await };
        self.client.block_on(bounded).expect("an end to the wait")
    }

    pub fn on_shard_thread(&self, shard: usize, work: impl FnOnce() + Send + 'static) {
        self.threads.run_on(shard, work).detach();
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
        self.run_with(pipeline, |spec| spec).await
    }

    async fn run_with(
        &self,
        pipeline: &str,
        alter: impl Fn(&'static Spec) -> &'static Spec,
    ) -> String {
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
            let spec = alter(resolve(args).unwrap());
            if transaction.is_some() {
                queued.push(spec, 0, args)
            } else {
                batch.push(spec, 0, args);
                batch.find_scripts(look_up_script);
            }
        }
        if transaction.is_some() {
            batch.push_transaction(&queued, None);
            batch.find_scripts(look_up_script);
        }
        let (batch, mut reply, mut next) = (Arc::new(batch), Reply::new(Protocol::Resp2), 0);
        while next < batch.unit_count() {
            let progress = self.engine.run(0, &batch, next, &mut reply).await.unwrap();
            next = progress.next;
            if let Some(blocked) = progress.blocked {
                match blocked.answer().await {
                    Answer::Reply(answer) => reply.append(answer),
                    Answer::Gone => panic!("no reply to {pipeline}"),
                }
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
            Poll::Pending => self.block_on(running),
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
            self.engine.workers.spawn(move || released.recv());
            release
        };
        (0..self.engine.shards.len().max(4)).map(occupy).collect()
    }

    /// Returns once a job that is bound for a worker holds the key.
    async fn until_held(&self, name: &str) {
        let shard = &self.engine.shards[shard_of(name.as_bytes(), self.engine.shards.len())];
        while !(shard.versions.intents).cover(Key::new(0, name.as_bytes()).hash) {
            tokio::task::yield_now().await;
        }
    }

    fn coordinated(&self) -> u64 {
        self.engine.stats.sum(|lane| &lane.coordinated_commands)
    }

    fn calls_of(&self, name: &str) -> u64 {
        let row = crate::command::find(name.as_bytes()).unwrap().id;
        self.engine
            .stats
            .merge(|lane| &lane.commands[row].duration)
            .count()
    }

    /// Waits until a shard has had a turn with all that is in its queue.
    fn catch_up(&self, shard: usize) {
        self.block_on(self.engine.shards[shard].report());
    }
}

fn look_up_script(command: Command<'_>) -> Option<ScriptCall> {
    (command.spec.name == "eval").then(|| ScriptCall {
        script: crate::scripting::Script::new(command.args.at(1)),
        flags: Default::default(),
        may_write: Ok(()),
    })
}

/// With two shards, these are those of the keys `a` and `d`.
fn shards_of_a_and_d() -> [usize; 2] {
    let shards = [b"a", b"d"].map(|key| shard_of(key, 2));
    assert_ne!(shards[0], shards[1]);
    shards
}

fn key_on(shard: usize, shards: usize) -> String {
    let mut keys = (0..).map(|id| format!("k{id}"));
    keys.find(|key| shard_of(key.as_bytes(), shards) == shard)
        .unwrap()
}

fn sleep_past(deadline: UnixMs) {
    while now_ms() <= deadline {
        std::thread::sleep(time_until(deadline + 1));
    }
}
