//! Scripts that run on workers, and the ways to stop them.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::{Instant, timeout_at};

#[derive(Default)]
pub struct LongScript {
    /// Whether it keeps locks while it runs, and whether one of them is on a range.
    pub holds_keys: bool,
    pub holds_range: bool,
    /// What the interpreter looks at. Unless it was also killed, the script is to run again.
    pub is_stopped: Arc<AtomicBool>,
    is_killed: AtomicBool,
    /// Set once it has its keys.
    started: OnceLock<Instant>,
    ended: SetOnce<()>,
}

impl LongScript {
    pub fn new(holds_keys: bool, holds_range: bool) -> Arc<Self> {
        Arc::new(Self {
            holds_keys,
            holds_range,
            ..Self::default()
        })
    }

    pub fn has_run_for(&self, age: Duration) -> bool {
        (self.started.get()).is_some_and(|started| started.elapsed() >= age)
    }

    pub fn kill(&self) {
        self.is_killed.store(true, SeqCst);
        self.is_stopped.store(true, SeqCst);
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(SeqCst)
    }
}

/// Those that have started, oldest first.
#[derive(Default)]
pub struct LongScripts(Mutex<Vec<Arc<LongScript>>>);

impl LongScripts {
    pub fn all(&self) -> Vec<Arc<LongScript>> {
        self.0.lock().clone()
    }

    pub fn start(&self, script: &Arc<LongScript>) {
        assert!(script.started.set(Instant::now()).is_ok(), "it runs once");
        self.0.lock().push(script.clone());
    }

    /// Call once its keys are on their way back.
    pub fn end(&self, script: &Arc<LongScript>) {
        self.0.lock().retain(|other| !Arc::ptr_eq(other, script));
        let _ = script.ended.set(());
    }

    /// Has those that hold keys start again.
    pub fn interrupt(&self) {
        for script in self.0.lock().iter().filter(|script| script.holds_keys) {
            script.is_stopped.store(true, SeqCst);
        }
    }

    /// Kills those that have run for `age`. If none has, waits until one does, as Redis would.
    /// Returns whether any was killed.
    pub async fn kill_after(&self, age: Duration) -> bool {
        let mut scripts = self.all();
        for oldest in scripts.clone() {
            let due = *oldest.started.get().expect("it is listed") + age;
            if timeout_at(due, oldest.ended.wait()).await.is_err() {
                scripts.retain(|script| script.has_run_for(age));
                scripts.iter().for_each(|script| script.kill());
                for script in scripts {
                    script.ended.wait().await;
                }
                return true;
            }
        }
        false
    }
}
