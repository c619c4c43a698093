//! A job: units of a batch that commit as one. What it is to run, and what comes back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::batch::{Action, Batch, KeyUse, Step, Unit};
use super::long_script::LongScript;
use crate::command::{Access, Budget, Error, Flags};
use crate::engine::commit::{Commit, Outcome, Refusal};
use crate::engine::mvcc::IntentGuard;
use crate::engine::registry::Blocked;
use crate::keyspace::{OwnedKey, UnixMs};
use crate::resp::{Protocol, Reply};

/// A thread that serves clients handles no more keys than this for one job.
pub const MAX_INLINE_KEYS: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// On a thread that serves clients, until a unit blocks, or the thread has had enough.
    Inline,
    /// One unit, on a worker thread.
    Worker,
    /// The commands that are on one shard, while other shards run theirs.
    Split,
}

impl Mode {
    #[inline]
    pub fn budget(self) -> Budget {
        match self {
            Self::Inline | Self::Split => Budget::SHARED_THREAD,
            Self::Worker => Budget::UNLIMITED,
        }
    }
}

/// What a script or SORT needs beyond the keys that it was given.
pub struct Needs {
    /// Or else the whole keyspace.
    pub key: Option<OwnedKey>,
    /// What it would need of the whole keyspace.
    pub access: Access,
}

/// Why a unit did not run.
pub enum Abort {
    /// Its work does not fit the budget, or cannot be done by one participant of a split job.
    Heavy,
    /// One of its keys has more expired members than the budget allows for.
    Reaping,
    /// It used a key that its row in the command table does not name.
    Strayed,
    Undeclared(Box<Needs>),
    /// Its job would have kept its other keys waiting, behind the one with this hash.
    Stalled(u64),
    /// It may write, and clients are paused.
    Paused,
    /// A quiescent point has come in its way.
    Interrupted,
    /// It is not to run again, and this is its reply.
    Fails(Box<Error>),
}

impl Abort {
    pub fn busy() -> Self {
        Self::Fails(Box::new(Error::busy()))
    }
}

/// How a job is to wait and to run.
#[derive(Clone, Default)]
pub struct Terms {
    /// It waits until its keys have no uncommitted version, so no other job's abort can take it along.
    pub needs_committed: bool,
    /// It is cancelled rather than wait long for a key.
    pub gives_way: bool,
    /// It has waited for the long jobs that were under way, and so may ask for all keys.
    pub has_drained: bool,
    /// All its locks are shared, as it cannot write.
    pub only_reads: bool,
    /// With this, its writes get an error.
    pub refusal: Option<Refusal>,
    pub script: Option<Arc<LongScript>>,
}

/// Where a command and its keys are in their batch.
pub struct StepPlace {
    pub command: u32,
    pub keys: Range<u32>,
}

pub type Share = SmallVec<[StepPlace; 4]>;

pub struct Plan {
    pub batch: Arc<Batch>,
    pub units: Range<usize>,
    pub mode: Mode,
    /// In a split job, the commands that this shard is to run.
    pub share: Share,
    pub terms: Terms,
    /// Set as it joins the queues.
    pub now: UnixMs,
    /// Sends readers of a key behind this job, from before it is queued.
    pub intent: Option<IntentGuard>,
}

impl Plan {
    /// Only a single unit waits for as long as it takes.
    #[inline]
    pub fn new(batch: &Arc<Batch>, units: Range<usize>, mode: Mode, mut terms: Terms) -> Self {
        terms.gives_way |= units.len() > 1 || mode == Mode::Split;
        Self {
            batch: batch.clone(),
            units,
            mode,
            share: Share::new(),
            terms,
            now: 0,
            intent: None,
        }
    }

    #[inline]
    pub fn units(&self) -> &[Unit] {
        &self.batch.units[self.units.clone()]
    }

    #[inline]
    pub fn is_split(&self) -> bool {
        self.mode == Mode::Split
    }

    /// Whether it may use undeclared keys.
    #[inline]
    pub fn finds_keys(&self) -> bool {
        let finds = |unit: &Unit| unit.flags.contains(Flags::FINDS_KEYS);
        self.batch.finds_keys && self.units().iter().any(finds)
    }

    pub fn is_held_by_pause(&self) -> bool {
        !self.batch.is_from_primary
            && (self.batch.may_write() || matches!(self.units()[0].action, Action::WakeUp(_)))
    }

    /// The commands of one participant of a split job.
    #[inline]
    pub fn own_steps(&self) -> impl Iterator<Item = Step<'_>> {
        self.share.iter().map(|step| Step {
            command: step.command as usize,
            keys: &self.batch.keys[step.keys.start as usize..step.keys.end as usize],
        })
    }

    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = &KeyUse> {
        let all = if self.is_split() {
            0..0
        } else {
            self.batch.key_range(self.units())
        };
        (self.batch.keys[all].iter()).chain(self.own_steps().flat_map(|step| step.keys))
    }

    /// Where in the batch the keys are that would have been read without a lock, but for an intent
    /// or a value in place. Later reads must follow a write of their own pipeline in any case.
    #[inline]
    pub fn missed_range(&self) -> Range<usize> {
        let reads = self.units().iter().take_while(|unit| unit.is_plain_read());
        self.batch.key_range(&self.units()[..reads.count()])
    }

    #[inline]
    pub fn missed_keys(&self) -> impl Iterator<Item = &KeyUse> {
        let missed = self.missed_range();
        let is_missed = |step: &&StepPlace| (step.keys.start as usize) < missed.end;
        let own = self
            .share
            .iter()
            .take_while(is_missed)
            .map(|step| step.keys.len())
            .sum();
        self.keys()
            .take(if self.is_split() { own } else { missed.len() })
    }
}

pub struct Response {
    pub outcome: Outcome,
    pub reply: Reply,
    /// How many units ran, the one that blocked included.
    pub finished: usize,
    /// Why the next unit did not run, if it was tried.
    pub abort: Option<Abort>,
    /// In a split job: where each command's reply ends.
    pub ends: SmallVec<[u32; 4]>,
    /// Commands of a transaction that the session is to run, and where their replies go.
    pub deferred: Vec<(usize, usize)>,
    pub blocked: Option<Blocked>,
}

impl Response {
    /// Of a job that has changed nothing.
    #[inline]
    pub fn empty(protocol: Protocol) -> Self {
        Self {
            outcome: Outcome::Committed,
            reply: Reply::new(protocol),
            finished: 0,
            abort: None,
            ends: SmallVec::new(),
            deferred: Vec::new(),
            blocked: None,
        }
    }

    #[inline]
    pub fn has_progress(&self) -> bool {
        self.outcome == Outcome::Committed && self.finished > 0
    }
}

pub struct Job {
    pub plan: Plan,
    pub commit: Arc<Commit>,
    pub submitted: Instant,
    pub response: Response,
    pub(super) counted_as_long: Option<Arc<()>>,
    respond_to: oneshot::Sender<Response>,
}

impl Job {
    #[inline]
    pub fn new(plan: Plan, commit: Arc<Commit>) -> (Box<Self>, oneshot::Receiver<Response>) {
        let (respond_to, response) = oneshot::channel();
        let job = Self {
            response: Response::empty(plan.batch.protocol()),
            plan,
            commit,
            submitted: Instant::now(),
            counted_as_long: None,
            respond_to,
        };
        (Box::new(job), response)
    }

    /// Whether all that it has done must be aborted. Otherwise the units before an abort stand.
    #[inline]
    pub fn has_failed(&self) -> bool {
        (self.response.abort.as_ref()).is_some_and(|abort| {
            self.plan.mode != Mode::Inline || matches!(abort, Abort::Strayed | Abort::Interrupted)
        })
    }

    /// Its response must have its outcome.
    #[inline]
    pub fn respond(mut self) {
        // The connection reuses the batch if it has the only reference.
        drop(self.plan);
        assert!(
            self.response.outcome != Outcome::Pending,
            "no reply before the log has it"
        );
        if self.response.outcome != Outcome::Committed {
            self.response.blocked = None;
        }
        // If the connection is gone, so is the need for a reply.
        let _ = self.respond_to.send(self.response);
    }
}
