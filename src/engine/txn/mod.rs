//! Units of a batch on their way to the keys they need, and what comes back.

mod batch;
mod commands;
pub mod inbox;
mod scripts;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{OwnedRwLockWriteGuard, oneshot};

pub use batch::{Action, Batch, Caller, KeyUse, Step, Unit};
pub use commands::{Command, Commands};
pub use scripts::ScriptCall;

use super::commit::{Commit, Outcome, Refusal};
use super::exec::Abort;
use super::mvcc::intents::Intent;
use super::reach::{LongRun, Moment, Setback};
use super::registry::key_filter::Listed;
use super::{Blocked, Engine};
use crate::command::{Access, Budget, Flags};
use crate::keyspace::UnixMs;
use crate::resp::{Protocol, Reply};

/// A thread that serves clients handles no more keys than this for one job.
pub const MAX_SHARED_KEYS: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Runs units until one blocks, or the thread or the reply buffer has had enough.
    Shared,
    /// Runs one unit on a worker thread.
    Heavy,
    /// Runs all the commands that are on this shard, while other shards run theirs. Commands with
    /// no keys go with the part that `takes_keyless`.
    Part { shard: usize, takes_keyless: bool },
}

impl Mode {
    #[inline]
    pub fn budget(self) -> Budget {
        match self {
            Self::Shared | Self::Part { .. } => Budget::SHARED_THREAD,
            Self::Heavy => Budget::UNLIMITED,
        }
    }
}

/// The mark that a job on several keys leaves on one of them.
impl From<Access> for Intent {
    #[inline]
    fn from(access: Access) -> Self {
        match access {
            Access::Exclusive => Self::Hide,
            Access::Shared => Self::Follow,
        }
    }
}

/// What a job is to run.
pub struct Plan {
    pub batch: Arc<Batch>,
    pub units: Range<usize>,
    pub mode: Mode,
    /// Set as it joins the queues, since pinned keys are as they were then.
    pub now: UnixMs,
    /// The shard that runs it, if no earlier job is left there.
    pub first_on: Option<usize>,
    /// As a loan, it holds even the keys that it only reads.
    pub holds_all: bool,
}

impl Plan {
    pub fn new(batch: &Arc<Batch>, units: Range<usize>, mode: Mode) -> Self {
        Self {
            batch: batch.clone(),
            units,
            mode,
            now: 0,
            first_on: None,
            holds_all: false,
        }
    }

    #[inline]
    pub fn units(&self) -> &[Unit] {
        &self.batch.units[self.units.clone()]
    }

    #[inline]
    pub fn finds_keys(&self) -> bool {
        self.batch.finds_keys
            && self
                .units()
                .iter()
                .any(|unit| unit.flags.contains(Flags::FINDS_KEYS))
    }

    /// The commands of the part on `shard`.
    #[inline]
    pub fn steps(&self, shard: usize) -> impl Iterator<Item = Step<'_>> {
        let takes_keyless = matches!(
            self.mode,
            Mode::Part {
                takes_keyless: true,
                ..
            }
        );
        self.batch.steps(self.units(), Some((shard, takes_keyless)))
    }

    #[inline]
    fn own<'k>(&self, keys: &'k [KeyUse]) -> impl Iterator<Item = &'k KeyUse> + use<'k> {
        let mode = self.mode;
        keys.iter().filter(move |used| match mode {
            Mode::Part { shard, .. } => used.shard() == shard,
            Mode::Shared | Mode::Heavy => true,
        })
    }

    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = &KeyUse> {
        self.own(&self.batch.keys[self.batch.key_range(self.units())])
    }

    /// Where in the batch the keys are that would have been read without a lock, had they not been
    /// hidden or in place. Later reads must follow a write of their own pipeline in any case.
    #[inline]
    pub fn missed_range(&self) -> Range<usize> {
        let missed = self
            .units()
            .iter()
            .take_while(|unit| unit.is_plain_read())
            .count();
        self.batch.key_range(&self.units()[..missed])
    }

    #[inline]
    pub fn missed_keys(&self) -> impl Iterator<Item = &KeyUse> {
        self.own(&self.batch.keys[self.missed_range()])
    }

    /// The intents of a job that one shard runs, each with its key's hash.
    #[inline]
    pub fn each_mark(&self, mut visit: impl FnMut(u64, Intent)) {
        let first = self.keys().next().map(|key| key.hash);
        if self.mode != Mode::Shared || self.keys().any(|key| Some(key.hash) != first) {
            // One mark will do for a key that is used several times in a row.
            let mut previous = None;
            let is_new = |key: &&KeyUse| {
                previous.replace((key.hash, key.access)) != Some((key.hash, key.access))
            };
            self.keys()
                .filter(is_new)
                .for_each(|key| visit(key.hash, key.access.into()));
        } else if let Some(key) = self.keys().find(|key| key.access == Access::Exclusive) {
            visit(key.hash, Intent::Change);
        } else if let Some(hash) = first.filter(|_| self.finds_keys()) {
            // It may find more keys, or change this one. With no mark, another job could claim it.
            visit(hash, Intent::Follow);
        }
    }
}

pub struct Response {
    pub outcome: Outcome,
    pub reply: Reply,
    /// How many units ran, the one that blocked included.
    pub finished: usize,
    /// Why the next unit did not run, if it was tried.
    pub halt: Option<Abort>,
    pub setback: Option<Box<Setback>>,
    /// In a part: where each command's reply ends.
    pub ends: Vec<u32>,
    /// Commands of a transaction that the session is to run, and where their replies go.
    pub deferred: Vec<(usize, usize)>,
    pub blocked: Option<Blocked>,
}

impl Response {
    /// Of a job that has changed nothing.
    #[inline]
    pub fn unrun(protocol: Protocol) -> Self {
        Self {
            outcome: Outcome::Committed,
            reply: Reply::new(protocol),
            finished: 0,
            halt: None,
            setback: None,
            ends: Vec::new(),
            deferred: Vec::new(),
            blocked: None,
        }
    }
}

pub struct Job {
    pub plan: Plan,
    pub commit: Arc<Commit>,
    /// With this, its writes get an error and it changes nothing.
    pub refusal: Option<Refusal>,
    pub submitted: Instant,
    pub since: Moment,
    /// Whether it has all its keys at one instant, and so may be displaced.
    pub is_movable: bool,
    pub long_run: Option<Arc<LongRun>>,
    pub response: Response,
    /// Held for as long as a heavy job, and a wide one, lasts.
    pub heavy_keys: Option<Listed>,
    pub wide_turn: Option<OwnedRwLockWriteGuard<()>>,
    reply_to: oneshot::Sender<Response>,
}

impl Job {
    #[inline]
    pub fn new(
        engine: &Engine,
        plan: Plan,
        commit: Arc<Commit>,
    ) -> (Box<Self>, oneshot::Receiver<Response>) {
        let (reply_to, response) = oneshot::channel();
        let job = Self {
            response: Response::unrun(plan.batch.protocol()),
            since: engine.order.moment(),
            is_movable: !matches!(plan.mode, Mode::Part { .. }),
            long_run: None,
            plan,
            commit,
            refusal: None,
            submitted: Instant::now(),
            heavy_keys: None,
            wide_turn: None,
            reply_to,
        };
        (Box::new(job), response)
    }

    /// Whether what it has done must be taken back, whatever becomes of the jobs before it.
    #[inline]
    pub fn has_failed(&self) -> bool {
        // A worker may have run it on copies, where nothing can be rolled back in part.
        self.response.halt.is_some_and(|halt| match self.plan.mode {
            Mode::Part { .. } => true,
            Mode::Heavy => matches!(halt, Abort::Strayed | Abort::Setback),
            Mode::Shared => halt == Abort::Strayed,
        })
    }

    #[inline]
    pub fn finish(mut self, outcome: Outcome) {
        // The connection reuses the batch if it has the only reference.
        drop((self.plan, self.heavy_keys, self.wide_turn));
        if outcome != Outcome::Committed {
            self.response.blocked = None;
        }
        // If the connection is gone, so is the need for a reply.
        let _ = self.reply_to.send(Response {
            outcome,
            ..self.response
        });
    }
}
