//! Puts jobs' effects in one order, and decides the fate of each job.
//!
//! A job lets its keys go as soon as it has run, and later jobs *follow* it: they build on changes
//! that may yet be taken back. Its [`Commit`] is *placed* once all its shares have run and all
//! that it follows are placed. It then joins the *round* that is filling, and one thread at a time
//! writes a round to the log as one record. So the log holds whole jobs, each after those it has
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
pub enum Fate {
    Pending,
    Kept,
    /// With a refusal if the log would not take it, and otherwise through no fault of its own.
    TakenBack(Option<Refusal>),
}

const PENDING: u8 = 0;
const WRITTEN: u8 = 1;
const FAILED: u8 = 2;

struct Round {
    state: AtomicU8,
    refusal: OnceLock<Refusal>,
}

enum Place {
    Settled(Fate),
    In(Arc<Round>),
}

#[derive(Default)]
struct Unplaced {
    missing_shares: usize,
    effects: Vec<u8>,
    follows: Vec<Arc<Commit>>,
    /// Whole commits that wait for this one to be placed.
    parked: Vec<Arc<Commit>>,
}

/// What all the shares of one job have in common.
pub struct Commit {
    place: OnceLock<Place>,
    unplaced: Mutex<Unplaced>,
    /// The shards to wake once the fate is known. With none, a thread waits for it.
    listeners: ShardSet,
}

impl Commit {
    #[inline]
    pub fn new(shares: usize, listeners: ShardSet) -> Arc<Self> {
        Arc::new(Self {
            place: OnceLock::new(),
            unplaced: Mutex::new(Unplaced {
                missing_shares: shares,
                ..Unplaced::default()
            }),
            listeners,
        })
    }

    #[inline]
    pub fn fate(&self) -> Fate {
        match self.place.get() {
            None => Fate::Pending,
            Some(Place::Settled(fate)) => fate.clone(),
            Some(Place::In(round)) => match round.state.load(SeqCst) {
                PENDING => Fate::Pending,
                WRITTEN => Fate::Kept,
                _ => Fate::TakenBack(round.refusal.get().cloned()),
            },
        }
    }

    #[inline]
    pub fn is_taken_back(&self) -> bool {
        matches!(self.fate(), Fate::TakenBack(_))
    }

    #[inline]
    pub fn is_placed(&self) -> bool {
        self.place.get().is_some()
    }

    fn is_in(&self, round: &Arc<Round>) -> bool {
        matches!(self.place.get(), Some(Place::In(own)) if Arc::ptr_eq(own, round))
    }
}

struct OpenRound {
    round: Arc<Round>,
    listeners: ShardSet,
}

impl OpenRound {
    fn new() -> Self {
        let round = Round {
            state: AtomicU8::new(PENDING),
            refusal: OnceLock::new(),
        };
        Self {
            round: Arc::new(round),
            listeners: ShardSet::default(),
        }
    }

    fn end(self, state: u8) -> ShardSet {
        self.round.state.store(state, SeqCst);
        self.listeners
    }
}

struct Rounds {
    filling: OpenRound,
    effects: Vec<u8>,
    being_written: Option<OpenRound>,
    spare: Vec<u8>,
    /// The round that is filling has been left to the log's own thread.
    is_left_to_writer: bool,
}

/// Each method returns the shards that it has news for.
#[repr(align(128))]
pub struct Sequencer {
    rounds: Mutex<Rounds>,
    has_unwritten: AtomicBool,
    for_writer: Condvar,
    for_waiters: Condvar,
}

impl Default for Sequencer {
    fn default() -> Self {
        Self {
            rounds: Mutex::new(Rounds {
                filling: OpenRound::new(),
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
    /// Adds one share's effects, and the commits that it follows.
    pub fn hand_in(
        &self,
        commit: &Arc<Commit>,
        effects: &[u8],
        follows: &[Arc<Commit>],
    ) -> ShardSet {
        let mut unplaced = commit.unplaced.lock();
        unplaced.missing_shares -= 1;
        let is_whole = unplaced.missing_shares == 0;
        if !is_whole
            || !unplaced
                .follows
                .iter()
                .chain(follows)
                .all(|earlier| earlier.is_placed())
        {
            unplaced.effects.extend_from_slice(effects);
            unplaced.follows.extend_from_slice(follows);
            drop(unplaced);
            return self.resume(Vec::from_iter(is_whole.then(|| commit.clone())));
        }
        let others = std::mem::take(&mut unplaced.effects);
        let followed = std::mem::take(&mut unplaced.follows);
        drop(unplaced);
        let place = self.find_place(commit, [&others, effects], followed.iter().chain(follows));
        self.conclude(commit, place)
    }

    /// For a commit that one of its shares will never hand in, or that follows one taken back.
    pub fn take_back(&self, commit: &Commit, refusal: Option<Refusal>) -> ShardSet {
        self.conclude(commit, Place::Settled(Fate::TakenBack(refusal)))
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

    /// Places whole commits, or parks each behind one that it follows.
    fn resume(&self, mut whole: Vec<Arc<Commit>>) -> ShardSet {
        let mut news = ShardSet::default();
        while let Some(commit) = whole.pop() {
            let mut own = commit.unplaced.lock();
            if let Some(earlier) = own
                .follows
                .iter()
                .find(|earlier| !earlier.is_placed())
                .cloned()
            {
                drop(own);
                let mut other = earlier.unplaced.lock();
                if earlier.is_placed() {
                    &mut whole
                } else {
                    &mut other.parked
                }
                .push(commit);
                continue;
            }
            let (effects, follows) = (
                std::mem::take(&mut own.effects),
                std::mem::take(&mut own.follows),
            );
            drop(own);
            let place = self.find_place(&commit, [&effects, &[]], follows.iter());
            news.add_all(self.set_place(&commit, place, &mut whole));
        }
        news
    }

    #[inline]
    fn find_place<'c>(
        &self,
        commit: &Commit,
        effects: [&[u8]; 2],
        mut follows: impl Iterator<Item = &'c Arc<Commit>> + Clone,
    ) -> Place {
        let has_effects = effects.iter().any(|effects| !effects.is_empty());
        if !has_effects && follows.clone().all(|earlier| earlier.fate() == Fate::Kept) {
            return Place::Settled(Fate::Kept);
        }
        // Rounds fail under this lock, so nothing joins one after a commit that it follows has failed.
        let rounds = &mut *self.rounds.lock();
        if follows.clone().any(|earlier| earlier.is_taken_back()) {
            return Place::Settled(Fate::TakenBack(None));
        }
        let is_followed =
            |open: &OpenRound| follows.clone().any(|earlier| earlier.is_in(&open.round));
        let open = if has_effects || is_followed(&rounds.filling) {
            effects
                .iter()
                .for_each(|effects| rounds.effects.extend_from_slice(effects));
            self.has_unwritten.store(true, SeqCst);
            &mut rounds.filling
        } else if let Some(open) = rounds
            .being_written
            .as_mut()
            .filter(|open| is_followed(open))
        {
            open
        } else {
            debug_assert!(follows.all(|earlier| earlier.fate() == Fate::Kept));
            return Place::Settled(Fate::Kept);
        };
        open.listeners.add_all(commit.listeners);
        Place::In(open.round.clone())
    }

    #[inline]
    fn set_place(&self, commit: &Commit, place: Place, parked: &mut Vec<Arc<Commit>>) -> ShardSet {
        let mut unplaced = commit.unplaced.lock();
        // Whoever came first has taken it back, and then so does this place.
        let _ = commit.place.set(place);
        parked.append(&mut unplaced.parked);
        drop(unplaced);
        if commit.listeners == ShardSet::default() {
            self.leave_to_writer();
            self.for_waiters.notify_all();
        }
        // Its round may have ended, and woken the shards, before the place was set.
        if commit.fate() == Fate::Pending {
            ShardSet::default()
        } else {
            commit.listeners
        }
    }

    #[inline]
    pub fn has_unwritten(&self) -> bool {
        self.has_unwritten.load(SeqCst)
    }

    /// Writes the round that is filling, unless another thread is writing. One of more than
    /// `max_bytes` is left to the log's own thread.
    pub fn write_round(
        &self,
        max_bytes: usize,
        write: impl FnOnce(&[u8]) -> Result<(), String>,
    ) -> ShardSet {
        let next = OpenRound::new();
        let mut rounds = self.rounds.lock();
        if rounds.being_written.is_some() || rounds.effects.is_empty() {
            return ShardSet::default();
        }
        if rounds.effects.len() > max_bytes {
            drop(rounds);
            self.leave_to_writer();
            return ShardSet::default();
        }
        let spare = std::mem::take(&mut rounds.spare);
        let mut effects = std::mem::replace(&mut rounds.effects, spare);
        rounds.being_written = Some(std::mem::replace(&mut rounds.filling, next));
        rounds.is_left_to_writer = false;
        self.has_unwritten.store(false, SeqCst);
        drop(rounds);

        let result = write(&effects);
        effects.clear();
        effects.shrink_to(KEPT_BUFFER_BYTES);

        let mut rounds = self.rounds.lock();
        rounds.spare = effects;
        let written = rounds.being_written.take().expect("set above");
        let mut news = ShardSet::default();
        if let Err(reason) = result {
            let _ = written.round.refusal.set(reason.into());
            // The next round may build on this one, so nobody may see this one fail first.
            rounds.effects.clear();
            news = std::mem::replace(&mut rounds.filling, OpenRound::new()).end(FAILED);
            news.add_all(written.end(FAILED));
        } else {
            news.add_all(written.end(WRITTEN));
        }
        // Whoever brought more meanwhile found the log taken, and has gone on.
        let is_left_to_writer = rounds.is_left_to_writer;
        if !is_left_to_writer && let Some(shard) = rounds.filling.listeners.iter().next() {
            news.insert(shard);
        }
        drop(rounds);
        if is_left_to_writer {
            self.for_writer.notify_all();
        }
        self.for_waiters.notify_all();
        news
    }

    pub fn leave_to_writer(&self) {
        let mut rounds = self.rounds.lock();
        rounds.is_left_to_writer = !rounds.effects.is_empty();
        let can_start = rounds.is_left_to_writer && rounds.being_written.is_none();
        drop(rounds);
        if can_start {
            self.for_writer.notify_all();
        }
    }

    /// Blocks the log's own thread until there is a round for it.
    pub fn await_round(&self) {
        let has_none = |rounds: &mut Rounds| {
            !rounds.is_left_to_writer || rounds.being_written.is_some() || rounds.effects.is_empty()
        };
        self.for_writer
            .wait_while(&mut self.rounds.lock(), has_none);
    }

    /// Blocks until the fate of a commit without listeners is known.
    pub fn await_fate(&self, commit: &Commit) -> Fate {
        self.for_waiters
            .wait_while(&mut self.rounds.lock(), |_| commit.fate() == Fate::Pending);
        commit.fate()
    }
}
