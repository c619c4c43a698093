//! Puts jobs' effects in one order, and decides the outcome of each job.
//!
//! A job lets its keys go as soon as it has run, and later jobs *follow* it: they build on changes
//! that may yet be taken back. Its [`Commit`] is *placed* once all its shares have run and all
//! that it follows are placed. It then joins the *group* that is filling, and one thread at a time
//! writes a group to the log as one record. So the log holds whole jobs, each after those it has
//! seen, and whatever follows a job that is taken back is taken back too.
//!
//! The one lock that all writes cross is held to copy their bytes, and never for the disk.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crate::engine::commit::shard_set::ShardSet;
use crate::sync::{AtomicBool, AtomicU8, Condvar, Mutex};

const KEPT_BUFFER_BYTES: usize = 256 << 10;

/// Why the log refused a write.
pub type Refusal = Arc<str>;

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

enum Place {
    Settled(Outcome),
    In(Arc<Group>),
}

#[derive(Default)]
struct Unsequenced {
    missing_votes: usize,
    effects: Vec<u8>,
    dependencies: Vec<Arc<Commit>>,
    /// Whole commits that wait for this one to be placed.
    parked: Vec<Arc<Commit>>,
}

/// What all the shares of one job have in common.
pub struct Commit {
    place: OnceLock<Place>,
    unsequenced: Mutex<Unsequenced>,
    /// The shards to wake once the outcome is known. With none, a thread waits for it.
    listeners: ShardSet,
}

impl Commit {
    #[inline]
    pub fn new(shares: usize, listeners: ShardSet) -> Arc<Self> {
        Arc::new(Self {
            place: OnceLock::new(),
            unsequenced: Mutex::new(Unsequenced {
                missing_votes: shares,
                ..Unsequenced::default()
            }),
            listeners,
        })
    }

    #[inline]
    pub fn outcome(&self) -> Outcome {
        match self.place.get() {
            None => Outcome::Pending,
            Some(Place::Settled(outcome)) => outcome.clone(),
            Some(Place::In(group)) => match group.state.load(SeqCst) {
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
        self.place.get().is_some()
    }

    fn is_in(&self, group: &Arc<Group>) -> bool {
        matches!(self.place.get(), Some(Place::In(own)) if Arc::ptr_eq(own, group))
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

/// Each method returns the shards that it has news for.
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
    /// Adds one share's effects, and the commits that it dependencies.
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
        let followed = std::mem::take(&mut unsequenced.dependencies);
        drop(unsequenced);
        let place = self.find_place(
            commit,
            [&others, effects],
            followed.iter().chain(dependencies),
        );
        self.conclude(commit, place)
    }

    /// For a commit that one of its shares will never hand in, or that follows one taken back.
    pub fn abort(&self, commit: &Commit, refusal: Option<Refusal>) -> ShardSet {
        self.conclude(commit, Place::Settled(Outcome::Aborted(refusal)))
    }

    #[inline]
    fn conclude(&self, commit: &Commit, place: Place) -> ShardSet {
        let mut parked = Vec::new();
        let mut news = self.set_place(commit, place, &mut parked);
        if !parked.is_empty() {
            news.add_all(self.resume(parked));
        }
        news
    }

    /// Places whole commits, or parks each behind one that it dependencies.
    fn resume(&self, mut whole: Vec<Arc<Commit>>) -> ShardSet {
        let mut news = ShardSet::default();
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
            let place = self.find_place(&commit, [&effects, &[]], dependencies.iter());
            news.add_all(self.set_place(&commit, place, &mut whole));
        }
        news
    }

    #[inline]
    fn find_place<'c>(
        &self,
        commit: &Commit,
        effects: [&[u8]; 2],
        mut dependencies: impl Iterator<Item = &'c Arc<Commit>> + Clone,
    ) -> Place {
        let has_effects = effects.iter().any(|effects| !effects.is_empty());
        if !has_effects
            && dependencies
                .clone()
                .all(|earlier| earlier.outcome() == Outcome::Committed)
        {
            return Place::Settled(Outcome::Committed);
        }
        // Groups fail under this lock, so nothing joins one after a commit that it follows has failed.
        let groups = &mut *self.groups.lock();
        if dependencies.clone().any(|earlier| earlier.is_aborted()) {
            return Place::Settled(Outcome::Aborted(None));
        }
        let is_followed = |open: &OpenGroup| {
            dependencies
                .clone()
                .any(|earlier| earlier.is_in(&open.group))
        };
        let open = if has_effects || is_followed(&groups.filling) {
            effects
                .iter()
                .for_each(|effects| groups.effects.extend_from_slice(effects));
            self.has_unwritten.store(true, SeqCst);
            &mut groups.filling
        } else if let Some(open) = groups
            .being_written
            .as_mut()
            .filter(|open| is_followed(open))
        {
            open
        } else {
            debug_assert!(dependencies.all(|earlier| earlier.outcome() == Outcome::Committed));
            return Place::Settled(Outcome::Committed);
        };
        open.listeners.add_all(commit.listeners);
        Place::In(open.group.clone())
    }

    #[inline]
    fn set_place(&self, commit: &Commit, place: Place, parked: &mut Vec<Arc<Commit>>) -> ShardSet {
        let mut unsequenced = commit.unsequenced.lock();
        // Whoever came first has taken it back, and then so does this place.
        let _ = commit.place.set(place);
        parked.append(&mut unsequenced.parked);
        drop(unsequenced);
        if commit.listeners == ShardSet::default() {
            self.leave_to_writer();
            self.for_waiters.notify_all();
        }
        // Its group may have ended, and woken the shards, before the place was set.
        if commit.outcome() == Outcome::Pending {
            ShardSet::default()
        } else {
            commit.listeners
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
        let mut news = ShardSet::default();
        if let Err(reason) = result {
            let _ = written.group.refusal.set(reason.into());
            // The next group may build on this one, so nobody may see this one fail first.
            groups.effects.clear();
            news = std::mem::replace(&mut groups.filling, OpenGroup::new()).end(FAILED);
            news.add_all(written.end(FAILED));
        } else {
            news.add_all(written.end(WRITTEN));
        }
        // Whoever brought more meanwhile found the log taken, and has gone on.
        let is_left_to_writer = groups.is_left_to_writer;
        if !is_left_to_writer && let Some(shard) = groups.filling.listeners.iter().next() {
            news.insert(shard);
        }
        drop(groups);
        if is_left_to_writer {
            self.for_writer.notify_all();
        }
        self.for_waiters.notify_all();
        news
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

    /// Blocks until the outcome of a commit without listeners is known.
    pub fn await_outcome(&self, commit: &Commit) -> Outcome {
        self.for_waiters.wait_while(&mut self.groups.lock(), |_| {
            commit.outcome() == Outcome::Pending
        });
        commit.outcome()
    }
}
