//! A primary's work: filling the backlog, looking after replicas, and WAIT.

mod sender;
mod translate;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub use sender::{Introduction, Request};
pub use translate::Translator;

use super::backlog::{Backlog, Closing};
use super::{Phase, Replica, Replication, TICK, random_id};
use crate::command::Error;
use crate::engine::{Fed, FedItems, Role};
use crate::memory;

/// Commit groups gather for this long, so that a busy primary wakes this thread seldom.
const GATHERING: Duration = Duration::from_millis(1);
/// After this much, the replicas get their turn.
const FLUSH_BYTES: usize = 256 << 10;
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const ASK_TO_CONFIRM: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

impl Replication {
    pub(super) async fn feed_backlog(self: Arc<Self>) {
        let (feed, mut taken) = (&self.engine.feed, FedItems::default());
        let mut translator = Translator::default();
        loop {
            feed.take(&mut taken).await;
            let FedItems { bytes, items } = &mut taken;
            for item in items.drain(..) {
                match item {
                    Fed::Group(effects) => {
                        if translator.group(&bytes[effects]).is_err() {
                            self.break_history(&mut translator);
                        }
                    }
                    // Nothing of our own may follow a demotion.
                    Fed::Message(..) if self.engine.role() != Role::Primary => {}
                    Fed::Message(kind, channel, text) => {
                        translator.publish(kind, &bytes[channel], &bytes[text])
                    }
                    Fed::Abandoned(id) => translator.abandon(id),
                    Fed::Gap => self.break_history(&mut translator),
                    Fed::Mark(reached) => {
                        self.flush(&mut translator);
                        // A replica may start here, and a demotion ends here.
                        translator.forget_database();
                        reached();
                    }
                }
                if translator.commands().len() >= FLUSH_BYTES {
                    self.flush(&mut translator);
                    tokio::task::yield_now().await;
                }
            }
            self.flush(&mut translator);
            let _ = tokio::time::timeout(GATHERING, feed.hurry()).await;
        }
    }

    fn flush(&self, translator: &mut Translator) {
        if !translator.commands().is_empty() {
            let mut backlog = self.backlog.lock();
            backlog.append(translator.commands(), &self.engine.config.load());
            backlog.written = backlog.end;
            translator.clear();
        }
    }

    fn break_history(&self, translator: &mut Translator) {
        tracing::warn!("Replication has fallen too far behind the writes. Replicas will sync anew");
        *translator = Translator::default();
        let mut backlog = self.backlog.lock();
        let offset = backlog.end;
        backlog.begin(random_id(), offset, true);
    }

    /// Once a second: pings replicas, closes those that are overdue, and drops an unused backlog.
    pub(super) async fn tend_replicas(self: Arc<Self>) {
        let (mut pinged_at, mut needed_at) = (Instant::now(), Instant::now());
        loop {
            tokio::time::sleep(TICK).await;
            let (config, is_primary) = (
                self.engine.config.load_full(),
                self.engine.role() == Role::Primary,
            );
            {
                let mut backlog = self.backlog.lock();
                backlog.close_where(|replica| {
                    let is_silent = replica.silent_for().as_secs() >= config.repl_timeout;
                    (is_silent && replica.confirms && replica.phase() == Phase::Online)
                        .then_some(Closing::Silent)
                });
                backlog.enforce_limits(&config);
                if !is_primary || !backlog.replicas().is_empty() {
                    needed_at = Instant::now();
                }
                // During a planned switch, a ping would put this server ahead of its successor.
                if is_primary
                    && !backlog.replicas().is_empty()
                    && !self.engine.is_paused()
                    && pinged_at.elapsed().as_secs() >= config.repl_ping_replica_period
                {
                    backlog.append(PING, &config);
                    pinged_at = Instant::now();
                }
            }
            self.note_replicas();
            if (1..=needed_at.elapsed().as_secs()).contains(&config.repl_backlog_ttl) {
                self.drop_unused_backlog().await;
            }
            memory::report();
        }
    }

    async fn drop_unused_backlog(self: &Arc<Self>) {
        let _turn = self.turn.lock().await;
        if self.engine.role() == Role::Primary && self.backlog.lock().replicas().is_empty() {
            self.change_role(Role::Alone).await;
            let _ = self.after_feed(Backlog::forget).await;
            tracing::info!("Dropped the backlog, as no replica has come for repl-backlog-ttl");
        }
    }

    /// Call when replicas have come, gone or spoken.
    pub(super) fn note_replicas(&self) {
        self.update_replicas(|| ());
    }

    /// No WAIT sees `update` before `min-replicas-to-write` does.
    fn update_replicas(&self, update: impl FnOnce()) {
        let wanted = self.engine.config.load().min_replicas();
        let backlog = self.backlog.lock();
        update();
        let online = backlog
            .replicas()
            .iter()
            .filter(|replica| replica.phase() == Phase::Online);
        self.engine.stats.online_replicas.set(online.count() as u64);
        let lacks = wanted.is_some_and(|(count, lag)| backlog.summary().good_replicas(lag) < count);
        if self.lacks_replicas.load(Relaxed) != lacks {
            self.lacks_replicas.store(lacks, Relaxed);
        }
        drop(backlog);
        self.confirmed.notify_waiters();
    }

    /// Waits until `wanted` replicas have all the writes that have been answered, or for `timeout`.
    /// Returns how many have them.
    pub async fn await_replicas(
        self: &Arc<Self>,
        wanted: usize,
        timeout: Option<Duration>,
    ) -> Result<usize, Error> {
        let (engine, mut target) = (self.engine.clone(), None);
        let ask = move |backlog: &mut Backlog| {
            let is_new = backlog.asked_at < backlog.written && !backlog.replicas().is_empty();
            // In a pause the offset must stand still, and replicas confirm each second anyway.
            if is_new && engine.role() == Role::Primary && !engine.is_paused() {
                backlog.append(ASK_TO_CONFIRM, &engine.config.load());
                backlog.asked_at = backlog.end;
            }
            backlog.written
        };
        if self.engine.role() == Role::Primary {
            target = self.after_feed(ask).await.ok();
        }
        // Without a backlog, any replica's dump is still to be taken.
        let has_it = |replica: &&Arc<Replica>| {
            replica.phase() == Phase::Online
                && replica.confirms
                && replica.confirmed.get() >= target.unwrap_or(0)
        };
        let count = || self.backlog.lock().replicas().iter().filter(has_it).count();
        let enough = async {
            loop {
                let mut news = pin!(self.confirmed.notified());
                news.as_mut().enable();
                match count() {
                    _ if self.engine.role().is_replica() => return Err(Error::Demoted),
                    count if count >= wanted => return Ok(count),
                    _ => news.await,
                }
            }
        };
        let waited = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), enough).await;
        waited.unwrap_or_else(|_| Ok(count()))
    }
}
