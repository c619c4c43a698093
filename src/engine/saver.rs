//! The threads that keep data on disk: two that write and sync the log, and one that writes dumps
//! and compacts the log, one at a time, from copies of the shards' tables.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Engine;
use super::footprint::Saving;
use crate::command::Access;
use crate::config::Fsync;
use crate::keyspace::{Partition, Partitions, UnixMs, now_ms};
use crate::storage::{Directory, Lineage, Log, Received, Recovered};
use crate::telemetry::{Count, memory};

const TICK: Duration = Duration::from_secs(1);
/// After a failure, the disk is left alone for this long before another try of our own accord.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// The same kind of work is under way already.
pub struct Busy;

#[derive(Default)]
pub struct Activity {
    is_running: AtomicBool,
    has_failed: AtomicBool,
    pub completed: Count,
    pub failures: Count,
}

impl Activity {
    pub fn is_running(&self) -> bool {
        self.is_running.load(SeqCst)
    }

    /// Whether the latest one failed.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    fn begin(&self) -> Result<(), Busy> {
        if self.is_running.swap(true, SeqCst) {
            Err(Busy)
        } else {
            Ok(())
        }
    }

    fn end(&self, what: &str, result: &io::Result<()>) {
        match result {
            Ok(()) => tracing::info!("Finished {what}"),
            Err(error) => tracing::error!("Failed {what}: {error}"),
        }
        (if result.is_ok() {
            &self.completed
        } else {
            &self.failures
        })
        .add(1);
        self.has_failed.store(result.is_err(), SeqCst);
        self.is_running.store(false, SeqCst);
    }
}

/// The keyspace at one instant.
pub struct Snapshot {
    pub partitions: Vec<Partition>,
    /// Changes counted before it was taken.
    changes: u64,
    taken_at: UnixMs,
    /// Goes after the partitions.
    _saving: Saving,
}

type Work = Box<dyn FnOnce(&Arc<Saver>) + Send>;

pub struct Saver {
    engine: Arc<Engine>,
    directory: Directory,
    lineage: Lineage,
    work: mpsc::Sender<Work>,
    pub saves: Activity,
    pub compactions: Activity,
    pub last_save_seconds: Count,
    saved_changes: Count,
}

fn stopped<E>(_: E) -> io::Error {
    io::Error::other("the shards have stopped")
}

impl Snapshot {
    pub(super) fn of(
        all: &mut Partitions,
        engine: &Arc<Engine>,
        changes: u64,
        taken_at: UnixMs,
    ) -> Self {
        Self {
            partitions: std::mem::take(&mut all.shards),
            changes,
            taken_at,
            _saving: engine.begin_saving(),
        }
    }
}

impl Engine {
    /// Queues the taking of a snapshot, while commands go on.
    pub(super) async fn take_snapshot(
        self: &Arc<Self>,
        changes: u64,
        taken_at: UnixMs,
    ) -> oneshot::Receiver<Snapshot> {
        let engine = self.clone();
        let take =
            move |all: &mut Partitions| (Snapshot::of(all, &engine, changes, taken_at), false);
        self.with_keyspace(Access::Shared, take).await
    }
}

/// For the saver's own thread, which has no runtime.
fn block_on<T>(future: impl Future<Output = T>) -> io::Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()?
        .block_on(future))
}

impl Saver {
    /// Gives the recovered data to the shards, which must be empty, and starts the threads.
    pub async fn start(
        engine: Arc<Engine>,
        directory: Directory,
        recovered: Recovered,
    ) -> io::Result<Arc<Self>> {
        let Recovered {
            partitions,
            log,
            lineage,
        } = recovered;
        if let Some(log) = log {
            let _ = engine.log.set(log);
            let syncer = engine.clone();
            std::thread::Builder::new()
                .name("log-sync".into())
                .spawn(move || sync_each_second(&syncer))?;
        }
        // Without a log, there are rounds for replicas.
        let writer = engine.clone();
        std::thread::Builder::new()
            .name("log-write".into())
            .spawn(move || writer.write_for_ever())?;
        let install = |empty: &mut Partitions| {
            *empty = partitions;
            ((), true)
        };
        engine
            .with_keyspace(Access::Exclusive, install)
            .await
            .await
            .map_err(stopped)?;
        // This is lent only once every shard has its keys, so no reader can come too early.
        let installed = engine.with_keyspace(Access::Shared, |_| ((), false)).await;
        installed.await.map_err(stopped)?;
        let (work, queue) = mpsc::channel();
        let saver = Arc::new(Self {
            engine,
            directory,
            lineage,
            work,
            saves: Activity::default(),
            compactions: Activity::default(),
            last_save_seconds: Count::default(),
            saved_changes: Count::default(),
        });
        saver.last_save_seconds.set(now_ms() / 1000);
        let own = saver.clone();
        std::thread::Builder::new()
            .name("saver".into())
            .spawn(move || own.work_off(&queue))?;
        Ok(saver)
    }

    fn changes(&self) -> u64 {
        self.engine.stats.sum(|lane| &lane.changes)
    }

    pub fn unsaved_changes(&self) -> u64 {
        self.changes().saturating_sub(self.saved_changes.get())
    }

    fn enqueue<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Self>) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (result_to, result) = oneshot::channel();
        let _ = self
            .work
            .send(Box::new(|saver| _ = result_to.send(work(saver))));
        result
    }

    fn work_off(self: &Arc<Self>, queue: &mpsc::Receiver<Work>) {
        super::exec::workers::lower_priority();
        let mut next_try = Instant::now();
        loop {
            if let Ok(work) = queue.recv_timeout(TICK) {
                work(self);
            }
            if Instant::now() >= next_try && self.do_what_is_due().is_err() {
                next_try = Instant::now() + RETRY_AFTER;
            }
            memory::report();
        }
    }

    fn do_what_is_due(&self) -> io::Result<()> {
        let config = self.engine.config.load_full();
        let has_outgrown_base = |log: &Log| {
            let (size, base) = (log.stats.size_bytes.get(), log.stats.base_bytes.get());
            let growth_percent = size.saturating_sub(base).saturating_mul(100) / base.max(1);
            let threshold = config.auto_aof_rewrite_percentage;
            threshold > 0 && size >= config.auto_aof_rewrite_min_size && growth_percent >= threshold
        };
        let needs_compaction = self
            .engine
            .log
            .get()
            .is_some_and(|log| log.needs_compaction_to_recover() || has_outgrown_base(log));
        let compacted = if needs_compaction && self.compactions.begin().is_ok() {
            self.compact()
        } else {
            Ok(())
        };
        let (unsaved, seconds) = (
            self.unsaved_changes(),
            (now_ms() / 1000).saturating_sub(self.last_save_seconds.get()),
        );
        let is_due = config
            .save
            .iter()
            .any(|point| unsaved >= point.changes.max(1) && seconds >= point.seconds);
        if is_due && self.saves.begin().is_ok() {
            self.save_now()?;
        }
        compacted
    }

    async fn take_snapshot(&self) -> oneshot::Receiver<Snapshot> {
        self.engine.take_snapshot(self.changes(), now_ms()).await
    }

    fn save_now(&self) -> io::Result<()> {
        let snapshot = block_on(self.take_snapshot());
        self.write_dump(snapshot.and_then(|snapshot| snapshot.blocking_recv().map_err(stopped)))
    }

    /// Without a log, only a save keeps flushed keys from coming back after a crash.
    pub async fn save_after_flush(&self) {
        if self.engine.log.get().is_none() && !self.engine.config.load().save.is_empty() {
            // It follows any save that is under way, whose keys are older. A failure is logged.
            let _ = self.enqueue(|saver| saver.save_now()).await;
        }
    }

    fn write_dump(&self, snapshot: io::Result<Snapshot>) -> io::Result<()> {
        let result = snapshot.and_then(|snapshot| {
            // The dump says that the log has all it has, so that had better be on disk.
            let _ = self.engine.log.get().map(Log::sync);
            self.directory
                .save(&snapshot.partitions, self.lineage, snapshot.taken_at)?;
            self.saved_changes.set(snapshot.changes);
            self.last_save_seconds.set(now_ms() / 1000);
            Ok(())
        });
        self.saves
            .end(&format!("saving {:?}", self.directory.dump), &result);
        result
    }

    /// Takes a snapshot, before any command that comes after this call, and returns the result of
    /// writing it, to be awaited or not.
    pub async fn save(&self) -> Result<oneshot::Receiver<io::Result<()>>, Busy> {
        self.saves.begin()?;
        let snapshot = self.take_snapshot().await;
        Ok(self.enqueue(|saver| saver.write_dump(snapshot.blocking_recv().map_err(stopped))))
    }

    pub fn start_compaction(&self) -> Result<(), Busy> {
        self.compactions.begin()?;
        drop(self.enqueue(|saver| saver.compact()));
        Ok(())
    }

    fn compact(&self) -> io::Result<()> {
        let result = self.engine.log.get().map_or(Ok(()), |log| {
            let (segment, engine) = (log.prepare_segment()?, self.engine.clone());
            block_on(self.engine.await_lull())?;
            let switch = move |all: &mut Partitions| {
                let cut = engine.log.get().map(|log| log.switch_to(segment));
                (cut.zip(Some(Snapshot::of(all, &engine, 0, 0))), false)
            };
            let switched = block_on(self.engine.with_keyspace(Access::Exclusive, switch))?;
            let switched = switched.blocking_recv().map_err(stopped)?;
            switched.map_or(Ok(()), |(cut, snapshot)| {
                log.write_base(cut, &snapshot.partitions)
            })
        });
        self.compactions.end("compacting the log", &result);
        result
    }

    /// Replaces all data with a primary's, in memory and in the log at once. After an error, nothing
    /// has changed. It takes its turn among saves and compactions.
    pub async fn adopt(&self, received: Received) -> io::Result<()> {
        let adopted = self.enqueue(move |saver| {
            let (engine, log) = (saver.engine.clone(), saver.engine.log.get());
            let segment = log.map(Log::prepare_segment).transpose()?;
            let restart = move || match (engine.log.get(), segment.zip(received.base)) {
                (Some(log), Some((segment, base))) => log.restart(segment, base),
                _ => Ok(()),
            };
            block_on(saver.engine.replace_keyspace(received.partitions, restart))?
                .ok_or_else(|| stopped(()))??;
            let lane = saver.engine.stats.background_lane();
            lane.changes.add(received.keys.max(1));
            if let Some(Err(error)) = log.map(Log::remove_earlier_files) {
                tracing::warn!("Cannot remove the log's earlier files: {error}");
            }
            Ok(())
        });
        adopted.await.map_err(stopped)?
    }

    /// Stops all commands, syncs the log, saves if asked, and calls `exit`, which must not return.
    /// If data would be lost and `is_forced` is false, commands go on and this returns the error.
    pub async fn shut_down(
        &self,
        saves: bool,
        is_forced: bool,
        exit: impl FnOnce() + Send + 'static,
    ) -> io::Error {
        self.engine.long_runs.set_stopping(true);
        let failure = self.enqueue(move |saver| {
            let own = saver.clone();
            let finish = move |all: &mut Partitions| {
                let secured = own.engine.log.get().map(|log| log.secure(&all.shards));
                let saved = saves.then(|| {
                    own.write_dump(Ok(Snapshot::of(all, &own.engine, own.changes(), now_ms())))
                });
                // The next start loads the log if there is one, so a dump cannot make up for it.
                let error = match secured.or(saved) {
                    Some(Err(error)) if !is_forced => error,
                    _ => {
                        exit();
                        io::Error::other("the server did not stop")
                    }
                };
                (error, false)
            };
            block_on(saver.engine.with_keyspace(Access::Exclusive, finish)).map_or_else(
                |error| error,
                |failure| failure.blocking_recv().unwrap_or_else(stopped),
            )
        });
        let failure = failure.await.unwrap_or_else(stopped);
        self.engine.long_runs.set_stopping(false);
        failure
    }
}

fn sync_each_second(engine: &Engine) {
    let mut spent = Duration::ZERO;
    loop {
        std::thread::sleep(TICK.saturating_sub(spent));
        let started = Instant::now();
        if let Some(log) = engine
            .log
            .get()
            .filter(|_| engine.config.load().appendfsync != Fsync::No)
        {
            // The log notes a failure itself, and refuses writes from then on.
            let _ = log.sync();
        }
        spent = started.elapsed();
    }
}
