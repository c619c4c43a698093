//! CLIENT PAUSE: holds commands back, so that replicas can catch up before a planned switch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::Server;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Paused {
    Nothing,
    Writes,
    Everything,
}

#[derive(Default)]
pub struct Pause {
    paused: AtomicU8,
    /// When it ends, and the task that sees to that.
    end: Mutex<Option<(Instant, AbortHandle)>>,
    lifted: Notify,
}

impl Pause {
    #[inline]
    pub fn paused(&self) -> Paused {
        match self.paused.load(SeqCst) {
            0 => Paused::Nothing,
            1 => Paused::Writes,
            _ => Paused::Everything,
        }
    }

    #[inline]
    pub fn holds(&self, may_write: impl Fn() -> bool) -> bool {
        match self.paused() {
            Paused::Nothing => false,
            Paused::Writes => may_write(),
            Paused::Everything => true,
        }
    }

    pub async fn await_end(&self) {
        let mut lifted = std::pin::pin!(self.lifted.notified());
        lifted.as_mut().enable();
        if self.paused() != Paused::Nothing {
            lifted.await;
        }
    }
}

impl Server {
    /// Returns once every write that was under way has committed, or is sure to wait for the end.
    /// As in Redis, a pause that is in force only gets longer and stricter. Returns the end that was asked for.
    pub(super) async fn pause_clients(
        self: &Arc<Self>,
        paused: Paused,
        duration: Duration,
    ) -> Instant {
        const LONGEST: Duration = Duration::from_secs(1 << 30);
        let asked = Instant::now() + duration.min(LONGEST);
        {
            let (mut end, mut at) = (self.pause.end.lock(), asked);
            if let Some((earlier, timer)) = end.take() {
                timer.abort();
                at = at.max(earlier);
            }
            let server = self.clone();
            let timer = tokio::spawn(async move {
                tokio::time::sleep_until(at).await;
                server.lift_pause(Some(at));
            });
            *end = Some((at, timer.abort_handle()));
            self.pause.paused.fetch_max(paused as u8, SeqCst);
            self.engine.set_paused(true);
        }
        if !self.is_loading() {
            self.engine.at_quiescent_point(drop).await;
        }
        asked
    }

    /// With a time, only if that is still its end.
    pub(super) fn lift_pause(&self, due: Option<Instant>) {
        let mut end = self.pause.end.lock();
        if let Some((_, timer)) = end.take_if(|(at, _)| due.is_none_or(|due| due == *at)) {
            timer.abort();
            self.engine.set_paused(false);
            self.pause.paused.store(Paused::Nothing as u8, SeqCst);
            self.pause.lifted.notify_waiters();
        }
    }
}
