//! The threads that keep data on disk: one that syncs the log, and one that writes dumps and
//! compacts the log, one at a time, from snapshots.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::dataset::{Dataset, Snapshot};
use super::{Directory, Lineage, Log, Received, Recovered};
use crate::config::Fsync;
use crate::keyspace::now_ms;
use crate::memory;
use crate::telemetry::{Count, cpu};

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

type Work<D> = Box<dyn FnOnce(&Saver<D>) + Send>;

pub struct Saver<D> {
    data: Arc<D>,
    directory: Directory,
    lineage: Lineage,
    work: mpsc::Sender<Work<D>>,
    pub saves: Activity,
    pub compactions: Activity,
    pub last_save_seconds: Count,
    saved_changes: Count,
}

fn stopped<E>(_: E) -> io::Error {
    io::Error::other("the server is stopping")
}

impl<D: Dataset> Saver<D> {
    /// Gives the recovered data to `data`, which must be empty, and starts the threads.
    pub fn start(
        data: Arc<D>,
        directory: Directory,
        recovered: Recovered,
    ) -> io::Result<Arc<Self>> {
        let Recovered {
            partitions,
            log,
            lineage,
        } = recovered;
        if let Some(log) = log {
            let _ = data.log().set(log);
            let syncer = data.clone();
            std::thread::Builder::new()
                .name("log-sync".into())
                .spawn(move || sync_each_second(&*syncer))?;
        }
        data.replace(partitions.shards, 0, || Ok(()))?;
        let (work, queue) = mpsc::channel();
        let saver = Arc::new(Self {
            data,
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

    fn log(&self) -> Option<&Log> {
        self.data.log().get()
    }

    pub fn unsaved_changes(&self) -> u64 {
        self.data.changes().saturating_sub(self.saved_changes.get())
    }

    fn enqueue<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (result_to, result) = oneshot::channel();
        let _ = self
            .work
            .send(Box::new(|saver| _ = result_to.send(work(saver))));
        result
    }

    fn work_off(&self, queue: &mpsc::Receiver<Work<D>>) {
        cpu::lower_priority();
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
        let config = self.data.settings();
        let has_outgrown_base = |log: &Log| {
            let (size, base) = (log.stats.size_bytes.get(), log.stats.base_bytes.get());
            let growth_percent = size.saturating_sub(base).saturating_mul(100) / base.max(1);
            let threshold = config.auto_aof_rewrite_percentage;
            threshold > 0 && size >= config.auto_aof_rewrite_min_size && growth_percent >= threshold
        };
        let needs_compaction = self
            .log()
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

    fn save_now(&self) -> io::Result<()> {
        self.write_dump(self.data.with_snapshot(|snapshot| snapshot))
    }

    /// Without a log, only a save keeps flushed keys from coming back after a crash.
    pub async fn save_after_flush(&self) {
        if self.log().is_none() && !self.data.settings().save.is_empty() {
            // It follows any save that is under way, whose keys are older. A failure is logged.
            let _ = self.enqueue(|saver| saver.save_now()).await;
        }
    }

    fn write_dump(&self, snapshot: Snapshot) -> io::Result<()> {
        // The dump says that the log has all it has, so that had better be on disk.
        let _ = self.log().map(Log::sync);
        let result = (self.directory).save(&snapshot.partitions, self.lineage, snapshot.taken_at);
        if result.is_ok() {
            self.saved_changes.set(snapshot.changes);
            self.last_save_seconds.set(now_ms() / 1000);
        }
        drop(snapshot);
        self.saves
            .end(&format!("saving {:?}", self.directory.dump), &result);
        result
    }

    /// Takes a snapshot, before any command that comes after this call, and returns the result of
    /// writing it, to be awaited or not.
    pub async fn save(&self) -> Result<oneshot::Receiver<io::Result<()>>, Busy> {
        self.saves.begin()?;
        let data = self.data.clone();
        let snapshot =
            tokio::task::spawn_blocking(move || data.with_snapshot(|snapshot| snapshot)).await;
        Ok(self.enqueue(|saver| saver.write_dump(snapshot.map_err(stopped)?)))
    }

    pub fn start_compaction(&self) -> Result<(), Busy> {
        self.compactions.begin()?;
        drop(self.enqueue(Self::compact));
        Ok(())
    }

    fn compact(&self) -> io::Result<()> {
        let result = self.log().map_or(Ok(()), |log| {
            let segment = log.prepare_segment()?;
            let (cut, snapshot) =
                (self.data).with_snapshot(|snapshot| (log.switch_to(segment), snapshot));
            log.write_base(cut, &snapshot.partitions)
        });
        self.compactions.end("compacting the log", &result);
        result
    }

    /// Replaces all data with a primary's, in memory and in the log at once. After an error, nothing
    /// has changed. It takes its turn among saves and compactions.
    pub async fn adopt(&self, received: Received) -> io::Result<()> {
        let adopted = self.enqueue(move |saver| {
            let segment = saver.log().map(Log::prepare_segment).transpose()?;
            let restart = || match (saver.log(), segment.zip(received.base)) {
                (Some(log), Some((segment, base))) => log.restart(segment, base),
                _ => Ok(()),
            };
            (saver.data).replace(received.partitions.shards, received.keys.max(1), restart)?;
            if let Some(Err(error)) = saver.log().map(Log::remove_earlier_files) {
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
        let failure = self.enqueue(move |saver| {
            saver.data.with_snapshot(|snapshot| {
                let secured = saver.log().map(|log| log.secure(&snapshot.partitions));
                let saved = saves.then(|| saver.write_dump(snapshot));
                // The next start loads the log if there is one, so a dump cannot make up for it.
                match secured.or(saved) {
                    Some(Err(error)) if !is_forced => error,
                    _ => {
                        exit();
                        io::Error::other("the server did not stop")
                    }
                }
            })
        });
        failure.await.unwrap_or_else(stopped)
    }
}

fn sync_each_second(data: &impl Dataset) {
    let mut spent = Duration::ZERO;
    loop {
        std::thread::sleep(TICK.saturating_sub(spent));
        let started = Instant::now();
        if let Some(log) = (data.log().get()).filter(|_| data.settings().appendfsync != Fsync::No) {
            // The log notes a failure itself, and refuses writes from then on.
            let _ = log.sync();
        }
        spent = started.elapsed();
    }
}
