//! Tries a job again until its first unit has a reply.
//!
//! Each try asks for more than the one before, or follows another job's end, so there is a last.

use std::sync::Arc;

use super::engine::Engine;
use super::route::next_job;
use crate::command::{Access, Error, Flags};
use crate::engine::commit::Outcome;
use crate::engine::txn::{Abort, Action, Batch, Mode, Needs, Plan, Response, Terms};
use crate::keyspace::OwnedKey;
use crate::resp::Reply;

/// After this many keys have been added, one for each try, a unit gets the whole keyspace.
const MAX_ADDED_KEYS: usize = 12;

enum State {
    /// Take the cheapest path again, with fewer units.
    Route,
    /// Go through the coordinator, on the terms learnt so far.
    Coordinate,
    /// Have a worker reap the unit's keys. In the unit's own job, it would reap only a copy of a key
    /// that is only read.
    Reap,
    /// Wait for the long jobs that are under way, holding no key, before asking for all of them.
    Drain,
    Fail(Error),
    Done(Box<Response>),
}

/// What the tries so far have shown.
struct Retry<'a> {
    batch: &'a Arc<Batch>,
    from: usize,
    end: usize,
    mode: Mode,
    terms: Terms,
    /// What the unit is given beyond its declared keys.
    added_keys: Vec<OwnedKey>,
    keyspace: Option<Access>,
    has_reaped: bool,
    has_drained: bool,
}

impl Retry<'_> {
    fn after(&mut self, mut response: Response) -> State {
        if response.has_progress() {
            return State::Done(Box::new(response));
        }
        match (response.abort.take(), response.outcome) {
            (Some(Abort::Paused), _) => {
                State::Done(Box::new(Response::empty(self.batch.protocol())))
            }
            (Some(Abort::Stalled(hash)), _) => self.give_way(hash),
            (Some(Abort::Strayed), _) if response.finished > 0 => {
                self.end = self.from + response.finished;
                State::Coordinate
            }
            (Some(Abort::Strayed), _) => State::Fail(Error::UndeclaredKey),
            (Some(Abort::Fails(error)), _) if response.finished == 0 => State::Fail(*error),
            (Some(Abort::Undeclared(needs)), _) if response.finished == 0 => self.widen(*needs),
            (_, Outcome::Aborted(refusal)) => {
                self.terms.needs_committed = true;
                self.terms.refusal = refusal.or(self.terms.refusal.take());
                State::Coordinate
            }
            (Some(Abort::Reaping), _) if self.terms.refusal.is_none() && !self.has_reaped => {
                State::Reap
            }
            _ => {
                (self.mode, self.end) = (Mode::Worker, self.from + 1);
                State::Coordinate
            }
        }
    }

    /// The units before the stalled key go first. The unit that has it then waits alone.
    fn give_way(&mut self, hash: u64) -> State {
        if self.is_on_keyspace() {
            return State::Drain;
        }
        let has_it = |unit| {
            self.batch
                .keys_of(unit)
                .iter()
                .any(|used| used.hash == hash)
        };
        let before = self.batch.units[self.from..self.end]
            .iter()
            .position(has_it);
        self.end = self.from + before.unwrap_or(0).max(1);
        match before {
            Some(1..) if !self.terms.needs_committed => State::Route,
            _ => State::Coordinate,
        }
    }

    fn widen(&mut self, Needs { key, access }: Needs) -> State {
        match key.filter(|_| self.added_keys.len() < MAX_ADDED_KEYS) {
            Some(key) => self.added_keys.push(key),
            None => self.keyspace = Some(access),
        }
        self.end = self.from + 1;
        State::Coordinate
    }

    fn is_on_keyspace(&self) -> bool {
        self.keyspace.is_some()
            || (self.batch.units[self.from].flags).contains(Flags::WHOLE_KEYSPACE)
    }
}

impl Engine {
    /// `response` is that of a job from `from` on which has made no progress.
    pub(super) async fn retry(
        self: &Arc<Self>,
        home: usize,
        batch: &Arc<Batch>,
        from: usize,
        mut response: Response,
        reply: &mut Reply,
    ) -> Option<Response> {
        let mut retry = Retry {
            batch,
            from,
            end: next_job(batch, from..batch.units.len()).end,
            mode: Mode::Inline,
            terms: Terms::default(),
            added_keys: Vec::new(),
            keyspace: None,
            has_reaped: false,
            has_drained: false,
        };
        loop {
            if matches!(response.abort, Some(Abort::Undeclared(_))) {
                self.stats.lane(home).script_retries.add(1);
            }
            response = match retry.after(response) {
                State::Route => self.route(home, batch, from..retry.end, reply).await?,
                State::Coordinate => self.try_coordinated(home, &retry).await?,
                State::Reap => {
                    retry.has_reaped = true;
                    let keys = batch
                        .keys_of(&batch.units[from])
                        .iter()
                        .map(|used| batch.key(used));
                    let touch = Batch::internal(self.shards.len(), Action::Touch, keys);
                    self.touch_first(home, touch, &retry).await?
                }
                State::Drain => {
                    retry.has_drained = true;
                    let mut touch =
                        Batch::internal(self.shards.len(), Action::Touch, [].into_iter());
                    (touch.units[0].flags, touch.is_from_primary) =
                        (Flags::WHOLE_KEYSPACE, batch.is_from_primary);
                    self.touch_first(home, touch, &retry).await?
                }
                State::Fail(error) => {
                    let mut response = Response::empty(batch.protocol());
                    self.fail(&error, &mut response.reply);
                    return Some(Response {
                        finished: 1,
                        ..response
                    });
                }
                State::Done(response) => return Some(*response),
            };
        }
    }

    /// Runs `touch` on a worker, and then the job, unless the first gets BUSY.
    async fn touch_first(
        self: &Arc<Self>,
        home: usize,
        touch: Batch,
        retry: &Retry<'_>,
    ) -> Option<Response> {
        let plan = Plan::new(&Arc::new(touch), 0..1, Mode::Worker, Terms::default());
        match self.run_coordinated(home, plan).await? {
            busy @ Response {
                abort: Some(Abort::Fails(_)),
                ..
            } => Some(busy),
            _ => self.try_coordinated(home, retry).await,
        }
    }

    async fn try_coordinated(self: &Arc<Self>, home: usize, retry: &Retry<'_>) -> Option<Response> {
        let &Retry {
            batch,
            from,
            end,
            mode,
            ..
        } = retry;
        let terms = Terms {
            has_drained: retry.has_drained,
            ..retry.terms.clone()
        };
        if retry.added_keys.is_empty() && retry.keyspace.is_none() {
            return self
                .run_coordinated(home, Plan::new(batch, from..end, mode, terms))
                .await;
        }
        (self.stats.lane(home).whole_keyspace_runs).add(retry.keyspace.is_some().into());
        let wider = Arc::new(batch.widen(from, &retry.added_keys, retry.keyspace));
        let mut response = self
            .run_coordinated(home, Plan::new(&wider, 0..1, mode, terms))
            .await?;
        if let Some(failure) = wider.failure.lock().take() {
            *batch.failure.lock() = Some(failure);
        }
        let first_command = batch.units[from].commands.start;
        (response.deferred.iter_mut()).for_each(|(command, _)| *command += first_command);
        Some(response)
    }
}
