//! Units of a batch on their way to the keys they need, and what comes back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::batch::{KeyUse, Unit};
use super::published::Mark;
use super::{Batch, Blocked};
use crate::command::Access;
use crate::keyspace::UnixMs;
use crate::resp::{Protocol, Reply};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Runs units until one blocks, or the thread or the reply buffer has had enough.
    Shared,
    /// Runs one unit on a worker thread.
    Heavy,
    /// Runs all those units that are on this shard, while other shards run theirs. Units with no
    /// keys go with the part that `takes_keyless`.
    Part { shard: usize, takes_keyless: bool },
}

impl Mode {
    /// The units in `range` that a job of this mode runs.
    #[inline]
    pub fn units(self, batch: &Batch, range: Range<usize>) -> impl Iterator<Item = &Unit> + Clone {
        batch.units[range]
            .iter()
            .filter(move |unit| self.includes(unit))
    }

    #[inline]
    fn includes(self, unit: &Unit) -> bool {
        match self {
            Self::Part {
                shard,
                takes_keyless,
            } => unit.home.map_or(takes_keyless, |home| home == shard),
            Self::Shared | Self::Heavy => true,
        }
    }
}

/// The mark that a job on several keys leaves on one of them.
impl From<Access> for Mark {
    #[inline]
    fn from(access: Access) -> Self {
        match access {
            Access::Exclusive => Self::Hide,
            Access::Shared => Self::Follow,
        }
    }
}

pub(super) struct Outcome {
    pub reply: Reply,
    /// How many units ran, the one that blocked included.
    pub finished: usize,
    /// In a part: where each unit's reply ends.
    pub ends: Vec<usize>,
    /// Commands of a transaction that the session is to run, and where their replies go.
    pub deferred: Vec<(usize, usize)>,
    pub blocked: Option<Blocked>,
}

impl Outcome {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            reply: Reply::new(protocol),
            finished: 0,
            ends: Vec::new(),
            deferred: Vec::new(),
            blocked: None,
        }
    }
}

pub(super) struct Job {
    pub batch: Arc<Batch>,
    pub units: Range<usize>,
    pub mode: Mode,
    /// Set as it joins the queues, since pinned keys are as they were then.
    pub now: UnixMs,
    pub submitted: Instant,
    /// The shard that runs it, if no earlier job is left there.
    pub first_on: Option<usize>,
    pub outcome: Outcome,
    reply_to: oneshot::Sender<Outcome>,
}

impl Job {
    pub fn new(
        batch: &Arc<Batch>,
        units: Range<usize>,
        mode: Mode,
    ) -> (Box<Self>, oneshot::Receiver<Outcome>) {
        let (reply_to, outcome) = oneshot::channel();
        let job = Self {
            batch: batch.clone(),
            units,
            mode,
            now: 0,
            submitted: Instant::now(),
            first_on: None,
            outcome: Outcome::new(batch.protocol()),
            reply_to,
        };
        (Box::new(job), outcome)
    }

    #[inline]
    pub fn units(&self) -> impl Iterator<Item = &Unit> + Clone {
        self.mode.units(&self.batch, self.units.clone())
    }

    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = &KeyUse> {
        self.units().flat_map(|unit| self.batch.keys_of(unit))
    }

    /// The marks of a job that one shard runs, each with its key's hash.
    #[inline]
    pub fn each_mark(&self, mut visit: impl FnMut(u64, Mark)) {
        let first = self.keys().next().map(|key| key.hash);
        if self.mode != Mode::Shared || self.keys().any(|key| Some(key.hash) != first) {
            self.keys()
                .for_each(|key| visit(key.hash, key.access.into()));
        } else if let Some(key) = self.keys().find(|key| key.access == Access::Exclusive) {
            visit(key.hash, Mark::Change);
        }
    }

    /// How many units at the job's head would have run on published versions, had there been any.
    /// Later reads must follow a write of their own pipeline, so publishing would not help them.
    pub fn missed_reads(&self) -> usize {
        self.batch.units[self.units.clone()]
            .iter()
            .take_while(|unit| unit.is_plain_read())
            .count()
    }

    pub fn missed_keys(&self) -> impl Iterator<Item = &KeyUse> {
        let missed = self.units.start..self.units.start + self.missed_reads();
        self.mode
            .units(&self.batch, missed)
            .flat_map(|unit| self.batch.keys_of(unit))
    }

    pub fn finish(self) {
        // The connection reuses the batch if it has the only reference.
        drop(self.batch);
        // If the connection is gone, so is the need for a reply.
        let _ = self.reply_to.send(self.outcome);
    }
}
