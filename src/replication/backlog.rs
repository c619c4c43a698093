//! The latest bytes of the history, kept once for all replicas, and how far each of them has read.
//!
//! An offset counts the bytes before a point. On the wire, PSYNC and INFO's first byte count from 1.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::random_id;
use crate::config::Config;
use crate::keyspace::Db;
use crate::telemetry::Count;

const BLOCK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    TakingDump,
    Online,
}

pub struct Replica {
    pub host: String,
    pub port: u16,
    /// One that came with SYNC never confirms anything.
    pub(super) confirms: bool,
    pub(super) sent: Count,
    pub confirmed: Count,
    pub(super) health: Mutex<Health>,
    pub(super) has_more: Notify,
    closed: Notify,
    closed_for: OnceLock<Closing>,
}

pub(super) struct Health {
    pub phase: Phase,
    pub heard_at: Instant,
    over_soft_limit_since: Option<Instant>,
    /// The longest of the commands and transactions that it is still to be sent. However long
    /// that is, it does not show that the replica is slow.
    longest: Range<u64>,
}

impl Health {
    fn excused_bytes(&self, sent: u64) -> u64 {
        self.longest
            .end
            .saturating_sub(self.longest.start.max(sent))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub(super) enum Closing {
    #[error("it has passed client-output-buffer-limit")]
    OverLimit,
    #[error("it has been silent for repl-timeout")]
    Silent,
    #[error("this server's history has changed")]
    NewHistory,
}

impl Replica {
    pub(super) fn new(host: String, port: u16, confirms: bool) -> Arc<Self> {
        Arc::new(Self {
            host,
            port,
            confirms,
            sent: Count::default(),
            confirmed: Count::default(),
            health: Mutex::new(Health {
                phase: Phase::TakingDump,
                heard_at: Instant::now(),
                over_soft_limit_since: None,
                longest: 0..0,
            }),
            has_more: Notify::new(),
            closed: Notify::new(),
            closed_for: OnceLock::new(),
        })
    }

    pub(super) fn go_online(&self) {
        let mut health = self.health.lock();
        (health.phase, health.heard_at) = (Phase::Online, Instant::now());
    }

    pub fn phase(&self) -> Phase {
        self.health.lock().phase
    }

    pub fn silent_for(&self) -> Duration {
        self.health.lock().heard_at.elapsed()
    }

    pub(super) async fn closing(&self) -> Closing {
        loop {
            match self.closed_for.get() {
                Some(&reason) => return reason,
                None => self.closed.notified().await,
            }
        }
    }
}

#[derive(Clone)]
pub struct Summary {
    pub id: String,
    /// The history that this one has gone on from, and the offset up to which they are the same.
    pub earlier: Option<(String, u64)>,
    pub offset: u64,
    /// The offset of the oldest byte that is kept, if any are to be.
    pub kept_from: Option<u64>,
    pub replicas: Vec<Arc<Replica>>,
}

impl Summary {
    pub fn kept_bytes(&self) -> u64 {
        self.kept_from.map_or(0, |start| self.offset - start)
    }

    /// The replicas that have their dump.
    pub fn online(&self) -> impl Iterator<Item = &Arc<Replica>> {
        (self.replicas.iter()).filter(|replica| replica.phase() == Phase::Online)
    }

    pub fn good_replicas(&self, max_lag_seconds: u64) -> usize {
        let is_good = |replica: &&Arc<Replica>| replica.silent_for().as_secs() <= max_lag_seconds;
        self.online().filter(is_good).count()
    }
}

pub struct Backlog {
    pub id: String,
    earlier: Option<(String, u64)>,
    /// Whether the data is exactly that of the history at `end`.
    pub is_kept: bool,
    /// Whether zshard has written some of it, so that members may have deadlines.
    pub is_ours: bool,
    /// On a replica: the database that the next command applies to.
    pub db: Db,
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    start: u64,
    pub end: u64,
    /// Where the latest change ends, and where replicas were last asked to confirm.
    pub written: u64,
    pub asked_at: u64,
    replicas: Vec<Arc<Replica>>,
    /// Shows others what is kept only because replicas have yet to read it.
    excess_bytes: Arc<Count>,
}

impl Backlog {
    pub fn new(excess_bytes: Arc<Count>) -> Self {
        excess_bytes.set(0);
        Self {
            id: random_id(),
            earlier: None,
            is_kept: false,
            is_ours: false,
            db: 0,
            blocks: VecDeque::new(),
            start: 0,
            end: 0,
            written: 0,
            asked_at: 0,
            excess_bytes,
            replicas: Vec::new(),
        }
    }

    pub fn summary(&self) -> Summary {
        Summary {
            id: self.id.clone(),
            earlier: self.earlier.clone(),
            offset: self.end,
            kept_from: self.is_kept.then_some(self.start),
            replicas: self.replicas.clone(),
        }
    }

    pub fn replicas(&self) -> &[Arc<Replica>] {
        &self.replicas
    }

    /// Drops the history, so that nobody can resume from it.
    pub fn forget(&mut self) {
        self.close_where(|_| Some(Closing::NewHistory));
        *self = Self {
            start: self.end,
            end: self.end,
            ..Self::new(self.excess_bytes.clone())
        };
    }

    /// Starts to keep a history that the data is now at `offset` of.
    pub fn begin(&mut self, id: String, offset: u64, is_ours: bool) {
        self.forget();
        (self.id, self.is_kept, self.is_ours) = (id, true, is_ours);
        (self.start, self.end, self.written) = (offset, offset, offset);
    }

    /// Goes on under a new id. Replicas learn of it as they come back.
    pub fn branch(&mut self, id: String) {
        self.earlier = Some((std::mem::replace(&mut self.id, id), self.end));
        self.written = self.end;
        self.close_where(|_| Some(Closing::NewHistory));
    }

    pub fn can_resume(&self, id: &[u8], offset: u64) -> bool {
        let shares =
            |(earlier, until): &(String, u64)| earlier.as_bytes() == id && offset <= *until;
        self.is_kept
            && (self.id.as_bytes() == id || self.earlier.as_ref().is_some_and(shares))
            && (self.start..=self.end).contains(&offset)
    }

    pub fn attach(&mut self, replica: &Arc<Replica>, offset: u64) {
        replica.sent.set(offset);
        self.replicas.push(replica.clone());
    }

    pub fn detach(&mut self, replica: &Arc<Replica>) {
        self.replicas.retain(|other| !Arc::ptr_eq(other, replica));
    }

    pub(super) fn close_where(&mut self, mut reason: impl FnMut(&Replica) -> Option<Closing>) {
        self.replicas.retain(|replica| {
            let Some(reason) = reason(replica) else {
                return true;
            };
            let _ = replica.closed_for.set(reason);
            replica.closed.notify_one();
            false
        });
    }

    pub fn append(&mut self, mut bytes: &[u8], config: &Config) {
        let added = self.end..self.end + bytes.len() as u64;
        self.end = added.end;
        for replica in self.replicas.iter().filter(|_| bytes.len() > BLOCK_BYTES) {
            let mut health = replica.health.lock();
            if health.excused_bytes(replica.sent.get()) < bytes.len() as u64 {
                health.longest = added.clone();
            }
        }
        while !bytes.is_empty() {
            match self.blocks.back_mut() {
                Some(last) if last.len() < BLOCK_BYTES => {
                    let fitting;
                    (fitting, bytes) = bytes.split_at(bytes.len().min(BLOCK_BYTES - last.len()));
                    last.extend_from_slice(fitting);
                }
                _ => self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES)),
            }
        }
        self.enforce_limits(config);
        for replica in &self.replicas {
            replica.has_more.notify_one();
        }
    }

    /// Closes the replicas that are too far behind, and frees what nobody needs.
    pub fn enforce_limits(&mut self, config: &Config) {
        let (end, limit) = (self.end, config.client_output_buffer_limit.replica);
        // What the backlog holds in any case costs nothing more.
        let is_over = |behind: u64, bytes: usize| {
            bytes > 0 && behind > (bytes as u64).max(config.repl_backlog_size)
        };
        self.close_where(|replica| {
            let (sent, mut health) = (replica.sent.get(), replica.health.lock());
            let behind = end - sent - health.excused_bytes(sent);
            let since = &mut health.over_soft_limit_since;
            *since = is_over(behind, limit.soft).then(|| since.unwrap_or_else(Instant::now));
            let is_overdue = |since: Instant| since.elapsed().as_secs() >= limit.soft_seconds;
            (is_over(behind, limit.hard) || since.is_some_and(is_overdue))
                .then_some(Closing::OverLimit)
        });
        let unsent = self.replicas.iter().map(|replica| replica.sent.get());
        let needed = unsent.fold(end.saturating_sub(config.repl_backlog_size), u64::min);
        while self.start + BLOCK_BYTES as u64 <= needed {
            self.blocks.pop_front();
            self.start += BLOCK_BYTES as u64;
        }
        (self.excess_bytes).set((end - self.start).saturating_sub(config.repl_backlog_size));
    }

    /// Copies the next few blocks that the replica has not been sent, unless it has been closed.
    pub fn read_for(&self, replica: &Replica, out: &mut Vec<u8>) {
        const BLOCKS_AT_ONCE: usize = 4;
        if replica.closed_for.get().is_none() {
            let at = (replica.sent.get() - self.start) as usize;
            let mut skipped = at % BLOCK_BYTES;
            for block in self.blocks.range(at / BLOCK_BYTES..).take(BLOCKS_AT_ONCE) {
                out.extend_from_slice(&block[std::mem::take(&mut skipped)..]);
            }
            replica.sent.add(out.len() as u64);
        }
    }
}
