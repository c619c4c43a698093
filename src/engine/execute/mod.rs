//! Runs a job on keys that are held for it, whether on their own shard or on loan.

mod serve;

use std::sync::Arc;

use super::batch::{Action, Command, Unit};
use super::blocked::{Answer, AnswerTo};
use super::job::{Job, Mode, Outcome};
use super::prefetch::prefetch;
use super::runner::{REPLY_PAUSE_BYTES, Runner, TooHeavy};
use super::{Blocked, Engine, Watch};
use crate::collections::WINDOW;
use crate::command::{Budget, Error, Flags, Handler, Wait, cost};
use crate::keyspace::{Journal, Key, OwnedKey, Store, UnixMs, View};
use crate::telemetry::Lane;

/// What jobs have done, and nobody may learn of until it is logged.
#[derive(Default)]
pub(super) struct Changes {
    pub journal: Journal,
    served: Vec<(AnswerTo, Answer)>,
    /// The tickets of waiters for whom a visit has been asked.
    put_off: Vec<u64>,
    /// The shard and hash of each of the journal's first touched keys, hidden until the commit.
    hidden: Vec<(usize, u64)>,
}

impl Changes {
    pub fn new(engine: &Engine) -> Self {
        let mut changes = Self::default();
        changes.follow_log(engine);
        changes
    }

    pub fn follow_log(&mut self, engine: &Engine) {
        self.journal.is_logged = engine.log.get().is_some();
        self.journal.is_undoable = self.journal.is_logged;
    }

    /// Call once the changes are logged, and their keys are published or still hidden.
    pub fn finish(&mut self, engine: &Engine, lane: &Lane) {
        for (shard, hash) in self.hidden.drain(..) {
            engine.shards[shard].versions.reveal(hash);
        }
        self.put_off.clear();
        lane.changes.add(self.journal.changes());
        self.journal
            .clear(|garbage| engine.background.discard(garbage));
        for (answer_to, answer) in self.served.drain(..) {
            let _ = answer_to.send(answer);
        }
    }
}

pub(super) struct Executor<'a> {
    engine: &'a Engine,
    lane: &'a Lane,
    store: &'a mut dyn Store,
    changes: &'a mut Changes,
    held: Option<serve::HeldKeys>,
    /// Why writes are refused.
    refusal: Option<&'a str>,
}

impl<'a> Executor<'a> {
    pub fn new(
        engine: &'a Engine,
        lane: &'a Lane,
        store: &'a mut dyn Store,
        changes: &'a mut Changes,
    ) -> Self {
        Self {
            engine,
            lane,
            store,
            changes,
            held: None,
            refusal: None,
        }
    }

    /// Takes back all the changes, which the log has refused, and runs their jobs again so that
    /// writes get an error and reads an answer that does not depend on them.
    pub fn redo_without_writes(mut self, jobs: &mut [Box<Job>], reason: &'a str) {
        self.revisit_touched_keys();
        self.changes.journal.roll_back_all(self.store);
        for (_, answer) in &mut self.changes.served {
            *answer = Answer::Retry;
        }
        self.refusal = Some(reason);
        for job in jobs {
            job.outcome = Outcome::new(job.batch.protocol());
            self.run(job);
        }
    }

    pub fn run(&mut self, job: &mut Job) {
        self.held = Some(serve::HeldKeys::of(job));
        let Job {
            batch,
            mode,
            outcome,
            ..
        } = job;

        let budget = if *mode == Mode::Shared {
            Budget::SHARED_THREAD
        } else {
            Budget::UNLIMITED
        };
        outcome.reply.buffer().reserve(job.units.len() * 16);
        let mut runner = Runner::new(
            self.engine,
            self.lane,
            batch,
            job.now,
            budget,
            &mut outcome.reply,
        );
        let mut rest = mode.units(batch, job.units.clone());
        loop {
            if outcome.finished.is_multiple_of(WINDOW) && job.units.len() > 1 {
                prefetch(rest.clone().map(|unit| (&**batch, unit)), self.store);
            }
            let Some(unit) = rest.next() else {
                break;
            };
            runner.unit_start = runner.reply.len();
            let Ok(blocked) = self.run_unit(&mut runner, unit, &mut outcome.deferred) else {
                self.pass_on_visit(batch, unit);
                break;
            };
            outcome.finished += 1;
            if matches!(mode, Mode::Part { .. }) {
                outcome.ends.push(runner.reply.len());
            } else if blocked.is_some()
                || !outcome.deferred.is_empty()
                || runner.reply.len() > REPLY_PAUSE_BYTES
            {
                outcome.blocked = blocked;
                break;
            }
        }
    }

    #[inline]
    fn run_unit(
        &mut self,
        runner: &mut Runner<'_>,
        unit: &Unit,
        deferred: &mut Vec<(usize, usize)>,
    ) -> Result<Option<Blocked>, TooHeavy> {
        let (batch, now) = (runner.batch, runner.now);
        let keys = || batch.keys_of(unit).iter().map(|key| batch.key(key));
        if self.store.has_deadlines() {
            keys().try_for_each(|key| self.reap(key, now, &mut runner.budget))?;
        }
        if unit.flags.contains(Flags::BLOCKS) || matches!(unit.action, Action::Visit) {
            // Those who wait for a member that has just come due go before a newcomer.
            keys().for_each(|key| self.serve_waiters(key, now));
        }
        let touched_before = self.changes.journal.touched().len();
        let watched_before = unit
            .flags
            .contains(Flags::WRITE | Flags::WHOLE_KEYSPACE)
            .then(|| self.watched_keys_present());
        let mut blocked = None;
        match &unit.action {
            Action::Command => {
                if let Some(wait) =
                    self.run_command(runner, batch.commands.get(unit.commands.start))?
                {
                    blocked = self.block(runner, keys().map(Key::owned).collect(), wait);
                    keys().for_each(|key| self.serve_waiters(key, now));
                }
            }
            Action::Literal(reply) => runner.reply.raw(batch.literal(reply)),
            Action::Transaction(watch) => {
                self.run_transaction(runner, unit, watch.as_ref(), deferred)?
            }
            Action::Watch(watch) => {
                keys().for_each(|key| watch.start(key));
                runner.reply.ok();
            }
            Action::Visit => {}
        }
        for flushed in watched_before
            .iter()
            .flatten()
            .filter(|key| self.store.get(key.key()).is_none())
        {
            self.engine.watches.note_change(flushed);
        }
        self.announce(touched_before, now);
        Ok(blocked)
    }

    fn watched_keys_present(&self) -> Vec<OwnedKey> {
        let mut keys = self.engine.watches.keys();
        keys.retain(|key| self.store.get(key.key()).is_some());
        keys
    }

    #[inline]
    fn view(&mut self, db: u8, now: UnixMs) -> View<'_> {
        View {
            store: self.store,
            journal: &mut self.changes.journal,
            db,
            now,
        }
    }

    #[inline]
    fn run_command(
        &mut self,
        runner: &mut Runner<'_>,
        command: Command<'_>,
    ) -> Result<Option<Wait>, TooHeavy> {
        match (command.spec.handler, self.refusal) {
            (Handler::Write(handler), None) => {
                let mut view = self.view(command.db, runner.now);
                runner.write(command, |call| handler(&mut view, call))
            }
            (Handler::Write(_), Some(reason)) => {
                runner.write(command, |_| Err(Error::LogFailed(reason.into())))
            }
            _ => {
                runner.read(command, self.store)?;
                self.lane
                    .queued_reads
                    .add((!command.spec.keys.is_empty()).into());
                Ok(None)
            }
        }
    }

    fn run_transaction(
        &mut self,
        runner: &mut Runner<'_>,
        unit: &Unit,
        watch: Option<&Arc<Watch>>,
        deferred: &mut Vec<(usize, usize)>,
    ) -> Result<(), TooHeavy> {
        if let Some(reason) = self.refusal.filter(|_| unit.flags.contains(Flags::WRITE)) {
            Error::LogFailed(reason.into()).write(runner.reply);
            return Ok(());
        }
        if watch.is_some_and(|watch| watch.has_changed()) {
            runner.reply.null_array();
            return Ok(());
        }
        // Any command may prove too heavy for this thread, after earlier ones have run.
        let was_undoable = std::mem::replace(&mut self.changes.journal.is_undoable, true);
        let savepoint = self.changes.journal.savepoint();
        runner.reply.array(unit.commands.len());
        let result = unit.commands.clone().try_for_each(|index| {
            let command = runner.batch.commands.get(index);
            if matches!(command.spec.handler, Handler::Session(_)) {
                deferred.push((index, runner.reply.len()));
                return Ok(());
            }
            // A pop that would block has replied with nil, and that stands.
            self.run_command(runner, command).map(drop)
        });
        if result.is_err() {
            self.changes.journal.roll_back(self.store, savepoint);
            runner.reply.truncate(runner.unit_start);
            deferred.clear();
        }
        self.changes.journal.is_undoable = was_undoable;
        result
    }

    fn block(
        &mut self,
        runner: &mut Runner<'_>,
        keys: Vec<OwnedKey>,
        wait: Wait,
    ) -> Option<Blocked> {
        let caller = runner.batch.caller.clone()?;
        runner.reply.truncate(runner.unit_start);
        Some(
            self.engine
                .waiters
                .block(keys, wait, runner.reply.protocol, caller),
        )
    }

    /// Removes what has expired of a key.
    #[inline]
    pub fn reap(&mut self, key: Key<'_>, now: UnixMs, budget: &mut Budget) -> Result<(), TooHeavy> {
        let Some(entry) = self.store.get(key).filter(|entry| entry.is_stale(now)) else {
            return Ok(());
        };
        let members = if entry.is_gone(now) {
            1
        } else {
            entry.expired_members(now)
        };
        budget.spend(members * cost::REAP).map_err(|_| TooHeavy)?;
        let touched_before = self.changes.journal.touched().len();
        let reaped = self.view(key.db, now).reap(key.name);
        if self.store.is_live(key) {
            self.lane.expired_keys.add(reaped.keys);
            self.lane.expired_members.add(reaped.members);
            self.announce(touched_before, now);
        }
        Ok(())
    }

    /// Tells watchers and waiters of the keys touched since `from`.
    #[inline]
    fn announce(&mut self, from: usize, now: UnixMs) {
        let Engine {
            watches, waiters, ..
        } = self.engine;
        for index in from..self.changes.journal.touched().len() {
            let key = &self.changes.journal.touched()[index];
            if watches.may_have(key.key()) {
                watches.note_change(key);
            }
            if waiters.may_have(key.key()) {
                self.serve_waiters(key.clone().key(), now);
            }
        }
    }
}
