//! Puts jobs' effects in one order, and decides the outcome of each job.
//!
//! A job lets its keys go as soon as it has run, so a later job on those keys *depends* on it. A
//! [`Commit`] is *sequenced* once every participant has voted for it and all that it depends on are
//! sequenced. It then joins the *group* that is filling, and one thread at a time writes a group to
//! the log as one record. So the log holds whole jobs, each after those that it depends on, and
//! whatever depends on an aborted job is aborted too.
//!
//! The one lock that all writes cross is held to copy their bytes, and never for the disk.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use super::shard_set::ShardSet;
use crate::sync::{AtomicBool, AtomicU8, Condvar, Mutex};

const KEPT_BUFFER_BYTES: usize = 256 << 10;

/// Why the log refused a write.
pub type Refusal = Arc<str>;
pub type Dependencies = SmallVec<[Arc<Commit>; 2]>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Pending,
    Committed,
    /// With a refusal if the log would not take it, and otherwise through no fault of its own.
    Aborted(Option<Refusal>),
}

const PENDING: u8 = 0;
const WRITTEN: u8 = 1;
const FAILED: u8 = 2;

struct Group {
    state: AtomicU8,
    refusal: OnceLock<Refusal>,
}

enum Position {
    Decided(Outcome),
    In(Arc<Group>),
}

#[derive(Default)]
struct Unsequenced {
    missing_votes: usize,
    effects: Vec<u8>,
    dependencies: Vec<Arc<Commit>>,
    /// Whole commits that wait for this one to be sequenced.
    parked: Vec<Arc<Commit>>,
}

/// What all the participants of one job have in common.
pub struct Commit {
    position: OnceLock<Position>,
    unsequenced: Mutex<Unsequenced>,
    /// The shards to wake once the outcome is known.
    listeners: OnceLock<ShardSet>,
}

impl Commit {
    /// A commit that each of these shards is to vote for.
    #[inline]
    pub fn new(voters: ShardSet) -> Arc<Self> {
        Self::with(voters.count(), voters.into())
    }

    /// A commit for its coordinator to vote for, after any call to [`Self::enlist`].
    pub fn coordinated() -> Arc<Self> {
        Self::with(1, OnceLock::new())
    }

    #[inline]
    fn with(missing_votes: usize, listeners: OnceLock<ShardSet>) -> Arc<Self> {
        Arc::new(Self {
            position: OnceLock::new(),
            unsequenced: Mutex::new(Unsequenced {
                missing_votes,
                ..Unsequenced::default()
            }),
            listeners,
        })
    }

    /// Has the commit wait for this many more votes, from these shards.
    pub fn enlist(&self, votes: usize, shards: ShardSet) {
        self.unsequenced.lock().missing_votes += votes;
        assert!(self.listeners.set(shards).is_ok(), "enlisted twice");
    }

    #[inline]
    fn listeners(&self) -> ShardSet {
        self.listeners.get().copied().unwrap_or_default()
    }

    #[inline]
    pub fn outcome(&self) -> Outcome {
        match self.position.get() {
            None => Outcome::Pending,
            Some(Position::Decided(outcome)) => outcome.clone(),
            Some(Position::In(group)) => match group.state.load(SeqCst) {
                PENDING => Outcome::Pending,
                WRITTEN => Outcome::Committed,
                _ => Outcome::Aborted(group.refusal.get().cloned()),
            },
        }
    }

    #[inline]
    pub fn is_aborted(&self) -> bool {
        matches!(self.outcome(), Outcome::Aborted(_))
    }

    #[inline]
    pub fn is_sequenced(&self) -> bool {
        self.position.get().is_some()
    }

    fn is_in(&self, group: &Arc<Group>) -> bool {
        matches!(self.position.get(), Some(Position::In(own)) if Arc::ptr_eq(own, group))
    }
}

struct OpenGroup {
    group: Arc<Group>,
    listeners: ShardSet,
}

impl OpenGroup {
    fn new() -> Self {
        let group = Group {
            state: AtomicU8::new(PENDING),
            refusal: OnceLock::new(),
        };
        Self {
            group: Arc::new(group),
            listeners: ShardSet::default(),
        }
    }

    fn end(self, state: u8) -> ShardSet {
        self.group.state.store(state, SeqCst);
        self.listeners
    }
}

struct Groups {
    filling: OpenGroup,
    effects: Vec<u8>,
    being_written: Option<OpenGroup>,
    spare: Vec<u8>,
    /// The group that is filling has been left to the log's own thread.
    is_left_to_writer: bool,
}

/// Each method returns the shards that must be woken to look at their commits.
#[repr(align(128))]
pub struct Sequencer {
    groups: Mutex<Groups>,
    has_unwritten: AtomicBool,
    for_writer: Condvar,
    for_waiters: Condvar,
}

impl Default for Sequencer {
    fn default() -> Self {
        Self {
            groups: Mutex::new(Groups {
                filling: OpenGroup::new(),
                effects: Vec::new(),
                being_written: None,
                spare: Vec::new(),
                is_left_to_writer: false,
            }),
            has_unwritten: AtomicBool::new(false),
            for_writer: Condvar::new(),
            for_waiters: Condvar::new(),
        }
    }
}

impl Sequencer {
    /// Adds one participant's effects, and the commits that it depends on.
    pub fn vote(
        &self,
        commit: &Arc<Commit>,
        effects: &[u8],
        dependencies: &[Arc<Commit>],
    ) -> ShardSet {
        let mut unsequenced = commit.unsequenced.lock();
        unsequenced.missing_votes -= 1;
        let is_whole = unsequenced.missing_votes == 0;
        if !is_whole
            || !unsequenced
                .dependencies
                .iter()
                .chain(dependencies)
                .all(|earlier| earlier.is_sequenced())
        {
            unsequenced.effects.extend_from_slice(effects);
            unsequenced.dependencies.extend_from_slice(dependencies);
            drop(unsequenced);
            return self.resume(Vec::from_iter(is_whole.then(|| commit.clone())));
        }
        let others = std::mem::take(&mut unsequenced.effects);
        let earlier_dependencies = std::mem::take(&mut unsequenced.dependencies);
        drop(unsequenced);
        let position = self.find_position(
            commit,
            [&others, effects],
            earlier_dependencies.iter().chain(dependencies),
        );
        self.conclude(commit, position)
    }

    /// For a commit that a participant will never vote for, or that depends on an aborted one.
    pub fn abort(&self, commit: &Commit, refusal: Option<Refusal>) -> ShardSet {
        self.conclude(commit, Position::Decided(Outcome::Aborted(refusal)))
    }

    #[inline]
    fn conclude(&self, commit: &Commit, position: Position) -> ShardSet {
        let mut parked = Vec::new();
        let mut to_wake = self.set_position(commit, position, &mut parked);
        if !parked.is_empty() {
            to_wake.add_all(self.resume(parked));
        }
        to_wake
    }

    /// Sequences whole commits, or parks each behind one that it depends on.
    fn resume(&self, mut whole: Vec<Arc<Commit>>) -> ShardSet {
        let mut to_wake = ShardSet::default();
        while let Some(commit) = whole.pop() {
            let mut own = commit.unsequenced.lock();
            if let Some(earlier) = own
                .dependencies
                .iter()
                .find(|earlier| !earlier.is_sequenced())
                .cloned()
            {
                drop(own);
                let mut other = earlier.unsequenced.lock();
                if earlier.is_sequenced() {
                    &mut whole
                } else {
                    &mut other.parked
                }
                .push(commit);
                continue;
            }
            let (effects, dependencies) = (
                std::mem::take(&mut own.effects),
                std::mem::take(&mut own.dependencies),
            );
            drop(own);
            let position = self.find_position(&commit, [&effects, &[]], dependencies.iter());
            to_wake.add_all(self.set_position(&commit, position, &mut whole));
        }
        to_wake
    }

    #[inline]
    fn find_position<'c>(
        &self,
        commit: &Commit,
        effects: [&[u8]; 2],
        mut dependencies: impl Iterator<Item = &'c Arc<Commit>> + Clone,
    ) -> Position {
        let has_effects = effects.iter().any(|effects| !effects.is_empty());
        if !has_effects
            && dependencies
                .clone()
                .all(|earlier| earlier.outcome() == Outcome::Committed)
        {
            return Position::Decided(Outcome::Committed);
        }
        // Groups fail under this lock, so nothing joins one after a commit that it depends on has failed.
        let groups = &mut *self.groups.lock();
        if dependencies.clone().any(|earlier| earlier.is_aborted()) {
            return Position::Decided(Outcome::Aborted(None));
        }
        let is_depended_on = |open: &OpenGroup| {
            dependencies
                .clone()
                .any(|earlier| earlier.is_in(&open.group))
        };
        let open = if has_effects || is_depended_on(&groups.filling) {
            effects
                .iter()
                .for_each(|effects| groups.effects.extend_from_slice(effects));
            self.has_unwritten.store(true, SeqCst);
            &mut groups.filling
        } else if let Some(open) = groups
            .being_written
            .as_mut()
            .filter(|open| is_depended_on(open))
        {
            open
        } else {
            debug_assert!(dependencies.all(|earlier| earlier.outcome() == Outcome::Committed));
            return Position::Decided(Outcome::Committed);
        };
        open.listeners.add_all(commit.listeners());
        Position::In(open.group.clone())
    }

    #[inline]
    fn set_position(
        &self,
        commit: &Commit,
        position: Position,
        parked: &mut Vec<Arc<Commit>>,
    ) -> ShardSet {
        let mut unsequenced = commit.unsequenced.lock();
        // Whoever came first has aborted it, and that stands.
        let _ = commit.position.set(position);
        parked.append(&mut unsequenced.parked);
        drop(unsequenced);
        // Its group may have ended, and woken the shards, before the position was set.
        if commit.outcome() == Outcome::Pending {
            ShardSet::default()
        } else {
            commit.listeners()
        }
    }

    #[inline]
    pub fn has_unwritten(&self) -> bool {
        self.has_unwritten.load(SeqCst)
    }

    /// Writes the group that is filling, unless another thread is writing. One of more than
    /// `max_bytes` is left to the log's own thread.
    pub fn write_group(
        &self,
        max_bytes: usize,
        write: impl FnOnce(&[u8]) -> Result<(), String>,
    ) -> ShardSet {
        let next = OpenGroup::new();
        let mut groups = self.groups.lock();
        if groups.being_written.is_some() || groups.effects.is_empty() {
            return ShardSet::default();
        }
        if groups.effects.len() > max_bytes {
            drop(groups);
            self.leave_to_writer();
            return ShardSet::default();
        }
        let spare = std::mem::take(&mut groups.spare);
        let mut effects = std::mem::replace(&mut groups.effects, spare);
        groups.being_written = Some(std::mem::replace(&mut groups.filling, next));
        groups.is_left_to_writer = false;
        self.has_unwritten.store(false, SeqCst);
        drop(groups);

        let result = write(&effects);
        effects.clear();
        effects.shrink_to(KEPT_BUFFER_BYTES);

        let mut groups = self.groups.lock();
        groups.spare = effects;
        let written = groups.being_written.take().expect("set above");
        let mut to_wake = ShardSet::default();
        if let Err(reason) = result {
            let _ = written.group.refusal.set(reason.into());
            // The next group may build on this one, so nobody may see this one fail first.
            groups.effects.clear();
            to_wake = std::mem::replace(&mut groups.filling, OpenGroup::new()).end(FAILED);
            to_wake.add_all(written.end(FAILED));
        } else {
            to_wake.add_all(written.end(WRITTEN));
        }
        // Whoever brought more meanwhile found the log taken, and has gone on.
        let is_left_to_writer = groups.is_left_to_writer;
        if !is_left_to_writer && let Some(shard) = groups.filling.listeners.iter().next() {
            to_wake.insert(shard);
        }
        drop(groups);
        if is_left_to_writer {
            self.for_writer.notify_all();
        }
        self.for_waiters.notify_all();
        to_wake
    }

    pub fn leave_to_writer(&self) {
        let mut groups = self.groups.lock();
        groups.is_left_to_writer = !groups.effects.is_empty();
        let can_start = groups.is_left_to_writer && groups.being_written.is_none();
        drop(groups);
        if can_start {
            self.for_writer.notify_all();
        }
    }

    /// Blocks the log's own thread until there is a group for it.
    pub fn await_group(&self) {
        let has_none = |groups: &mut Groups| {
            !groups.is_left_to_writer || groups.being_written.is_some() || groups.effects.is_empty()
        };
        self.for_writer
            .wait_while(&mut self.groups.lock(), has_none);
    }

    /// Blocks until the outcome of a sequenced commit is known.
    pub fn await_outcome(&self, commit: &Commit) -> Outcome {
        assert!(commit.is_sequenced(), "only a group's end wakes a thread");
        self.for_waiters.wait_while(&mut self.groups.lock(), |_| {
            commit.outcome() == Outcome::Pending
        });
        commit.outcome()
    }
}
