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

/// Each has a pause of its own, which the other cannot lift.
#[derive(Clone, Copy)]
pub enum Pauser {
    Operator,
    Failover,
}

struct Hold {
    paused: Paused,
    ends_at: Instant,
    timer: AbortHandle,
}

#[derive(Default)]
pub struct Pause {
    /// The strictest of the holds.
    paused: AtomicU8,
    holds: Mutex<[Option<Hold>; 2]>,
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
    /// As in Redis, a pause that is in force only gets longer and stricter.
    pub(super) async fn pause_clients(
        self: &Arc<Self>,
        by: Pauser,
        mut paused: Paused,
        duration: Duration,
    ) {
        const LONGEST: Duration = Duration::from_secs(1 << 30);
        {
            let (mut holds, mut ends_at) = (
                self.pause.holds.lock(),
                Instant::now() + duration.min(LONGEST),
            );
            if let Some(earlier) = holds[by as usize].take() {
                earlier.timer.abort();
                (paused, ends_at) = (paused.max(earlier.paused), ends_at.max(earlier.ends_at));
            }
            let server = self.clone();
            let timer = tokio::spawn(async move {
                tokio::time::sleep_until(ends_at).await;
                server.lift_pause(by, Some(ends_at));
            });
            holds[by as usize] = Some(Hold {
                paused,
                ends_at,
                timer: timer.abort_handle(),
            });
            self.pause.paused.fetch_max(paused as u8, SeqCst);
            self.engine.set_paused(true);
        }
        if !self.is_loading() {
            self.engine.at_quiescent_point(drop).await;
        }
    }

    /// With a time, only if that is still its end.
    pub(super) fn lift_pause(&self, by: Pauser, due: Option<Instant>) {
        let mut holds = self.pause.holds.lock();
        if let Some(hold) =
            holds[by as usize].take_if(|hold| due.is_none_or(|due| due == hold.ends_at))
        {
            hold.timer.abort();
            let rest = holds.iter().flatten().map(|hold| hold.paused).max();
            self.engine.set_paused(rest.is_some());
            self.pause
                .paused
                .store(rest.unwrap_or(Paused::Nothing) as u8, SeqCst);
            self.pause.lifted.notify_waiters();
        }
    }
}
