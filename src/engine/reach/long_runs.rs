//! Scripts that run on workers. A request for one's keys waits here and not in the keys' lines,
//! so that it can give up with BUSY.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::command::{Error, Flags, Outcome};
use crate::engine::Engine;
use crate::engine::txn::{Batch, MAX_SHARED_KEYS, Unit};

/// A request that has waited once passes by runs that are younger, so that it cannot starve.
const YOUNG: Duration = Duration::from_millis(10);

pub struct LongRun {
    pub is_killed: Arc<AtomicBool>,
    started: Instant,
    /// The hashes of the keys that it holds, or `None` for all.
    keys: Mutex<Option<HashSet<u64>>>,
    has_ended: AtomicBool,
    ended: Notify,
}

impl LongRun {
    pub fn add_key(&self, hash: u64) {
        self.keys
            .lock()
            .iter_mut()
            .for_each(|keys| _ = keys.insert(hash));
    }

    fn holds_up(&self, batch: &Batch, unit: &Unit) -> bool {
        self.keys.lock().as_ref().is_none_or(|keys| {
            (unit.flags.contains(Flags::WHOLE_KEYSPACE) && !keys.is_empty())
                // Wide jobs run one at a time.
                || keys.len().min(batch.keys_of(unit).len()) > MAX_SHARED_KEYS
                || batch
                    .keys_of(unit)
                    .iter()
                    .any(|used| keys.contains(&used.hash))
        })
    }

    /// Returns false if it is still running at this age.
    async fn ends_within(&self, age: Option<Duration>) -> bool {
        let ended = self.ended.notified();
        match age {
            _ if self.has_ended.load(SeqCst) => {}
            Some(age) => {
                return tokio::time::timeout_at(self.started + age, ended)
                    .await
                    .is_ok();
            }
            None => ended.await,
        }
        true
    }
}

#[derive(Default)]
pub struct LongRuns {
    count: AtomicUsize,
    /// Oldest first.
    runs: Mutex<Vec<Arc<LongRun>>>,
    is_stopping: AtomicBool,
}

/// Keeps a run listed.
pub struct Listed<'a>(&'a LongRuns, pub Arc<LongRun>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let Self(all, run) = self;
        all.runs.lock().retain(|other| !Arc::ptr_eq(other, run));
        all.count.fetch_sub(1, SeqCst);
        run.has_ended.store(true, SeqCst);
        run.ended.notify_waiters();
    }
}

impl LongRuns {
    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub(in crate::engine) fn list(&self, keys: Option<HashSet<u64>>) -> Listed<'_> {
        let mut runs = self.runs.lock();
        let run = Arc::new(LongRun {
            is_killed: Arc::new(AtomicBool::new(self.is_stopping.load(SeqCst))),
            started: Instant::now(),
            keys: Mutex::new(keys),
            has_ended: AtomicBool::new(false),
            ended: Notify::new(),
        });
        runs.push(run.clone());
        self.count.fetch_add(1, SeqCst);
        Listed(self, run)
    }

    pub(in crate::engine) fn in_the_way(&self, batch: &Batch, unit: &Unit) -> Option<Arc<LongRun>> {
        let runs = self.runs.lock();
        runs.iter().find(|run| run.holds_up(batch, unit)).cloned()
    }

    pub(in crate::engine) fn has_old_run(&self) -> bool {
        (self.runs.lock().first()).is_some_and(|run| run.started.elapsed() >= YOUNG)
    }

    /// While the server is stopping, every long run is killed.
    pub(in crate::engine) fn set_stopping(&self, is_stopping: bool) {
        let runs = self.runs.lock();
        self.is_stopping.store(is_stopping, SeqCst);
        runs.iter()
            .for_each(|run| _ = run.is_killed.fetch_or(is_stopping, SeqCst));
    }
}

impl Engine {
    fn busy_after(&self) -> Option<Duration> {
        let ms = self.config.load().busy_reply_threshold;
        (ms > 0).then(|| Duration::from_millis(ms))
    }

    /// Waits for the long runs that hold the unit's keys.
    pub(in crate::engine) async fn await_long_runs(&self, batch: &Batch, unit: &Unit) -> Outcome {
        // A primary's commands may not be refused, so they wait in line.
        if batch.is_from_primary {
            return Ok(());
        }
        let mut has_waited = false;
        while let Some(run) = self.long_runs.in_the_way(batch, unit)
            && !(has_waited && run.started.elapsed() < YOUNG)
        {
            if !run.ends_within(self.busy_after()).await {
                return Err(Error::line(
                    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
                ));
            }
            has_waited = true;
        }
        Ok(())
    }

    /// Ends the scripts that have passed `busy-reply-threshold`. If none has, waits until one does,
    /// as Redis would. Returns whether any was ended.
    pub async fn kill_scripts(&self) -> bool {
        let (runs, age) = (
            self.long_runs.runs.lock().clone(),
            self.busy_after().unwrap_or_default(),
        );
        for oldest in &runs {
            if !oldest.ends_within(Some(age)).await {
                let killed = Vec::from_iter(runs.iter().filter(|run| run.started.elapsed() >= age));
                killed
                    .iter()
                    .for_each(|run| run.is_killed.store(true, SeqCst));
                for run in killed {
                    run.ends_within(None).await;
                }
                return true;
            }
        }
        false
    }
}
