//! Runs a job on keys that are held for it, whether on their own shard or on loan.

mod call;
mod changes;
mod finding;
mod holder;
mod prefetch;
mod reap;
mod script;
mod serve;
mod tally;
pub mod workers;

use std::sync::Arc;

use smallvec::SmallVec;

pub use call::{Invoker, REPLY_PAUSE_BYTES};
pub use changes::Changes;
pub use holder::JobStore;
pub use prefetch::prefetch;
pub use reap::reap_keys;
pub use tally::Tally;

use finding::run_reaching;

use super::commit::{Commit, Refusal};
use super::txn::{Action, Command, Job, KeyUse, Mode, Plan, Unit};
use super::{Blocked, Engine, Watch};
use crate::collections::WINDOW;
use crate::command::{Access, Budget, Error, Flags, Handler, Wait};
use crate::keyspace::{Db, Journal, Key, OwnedKey, UnixMs, View};

/// A part cannot pause, so it gets a fresh budget for each stretch of this many commands.
const STEPS_PER_BUDGET: usize = 32;

/// Whether this is more than any job on a thread that serves clients may do.
fn is_heavy(work: usize) -> bool {
    !Budget::SHARED_THREAD.covers(work)
}

/// Why a unit did not run. It has changed nothing but for `Strayed`, which takes its job back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Abort {
    /// Its work does not fit the budget, or for a part, cannot be done out of turn.
    Heavy,
    /// One of its keys has more expired members than the budget allows for.
    Reaping,
    /// It used a key that the job does not hold.
    Strayed,
    /// It finds its keys as it runs, and has been rolled back. The response says why.
    Setback,
    /// A job before it has taken effect late, which this one's way of running does not allow for.
    Displaced,
}

struct Executor<'a> {
    engine: &'a Engine,
    store: &'a mut dyn JobStore,
    commit: &'a Arc<Commit>,
    refusal: Option<&'a Refusal>,
    /// It reaps only for its own commands to see, and puts everything back at its end.
    only_looks: bool,
    journal: &'a mut Journal,
    serving: serve::Serving<'a>,
    /// Whether a unit has used a key that it did not declare.
    has_reached: bool,
}

/// Runs `job`, and leaves its replies in its response.
#[inline]
pub fn run_job(engine: &Engine, store: &mut dyn JobStore, job: &mut Job, changes: &mut Changes) {
    if engine.order.has_stamp_since(job.since) && !engine.keeps_order(store, job) {
        job.response.halt = Some(Abort::Displaced);
    } else if job.plan.finds_keys() && job.is_movable {
        run_reaching(engine, store, job, changes);
    } else {
        run_units(engine, store, job, changes);
    }
}

fn run_units(engine: &Engine, store: &mut dyn JobStore, job: &mut Job, changes: &mut Changes) {
    let Job {
        plan,
        commit,
        refusal,
        response,
        long_run,
        ..
    } = job;
    let (mut executor, tally) = Executor::new(engine, store, commit, changes, Some(plan));
    executor.refusal = refusal.as_ref();
    executor.only_looks = engine.only_looks(&plan.batch);
    executor.journal.is_undoable |= executor.only_looks;
    response.reply.buffer().reserve(plan.units.len() * 16);
    let mut invoker = Invoker::new(
        engine,
        &plan.batch,
        plan.now,
        plan.mode.budget(),
        &mut response.reply,
        tally,
    );
    invoker.long_run = long_run.as_deref();
    if let Mode::Part { shard, .. } = plan.mode {
        response.halt = executor
            .run_part(&mut invoker, plan, shard, &mut response.ends)
            .err();
        return executor.put_back(invoker.tally);
    }
    let (batch, mut prefetched) = (&*plan.batch, 0);
    let units = &batch.units[plan.units.clone()];
    for (index, unit) in units.iter().enumerate() {
        if index >= prefetched
            && unit.has_keys()
            && (units.len() > index + 1 || batch.keys_of(unit).len() > 1)
        {
            executor
                .store
                .prefetch(&mut batch.steps(&units[index..], None).map(|step| (batch, step)));
            prefetched = index + WINDOW;
        }
        invoker.unit_start = invoker.reply.len();
        match executor.run_unit(&mut invoker, unit, &mut response.deferred) {
            Ok(blocked) => (response.blocked, response.finished) = (blocked, index + 1),
            Err(halt) => {
                executor.pass_on_visit(batch, unit);
                (response.halt, response.setback) = (Some(halt), invoker.setback.take());
                break;
            }
        }
        if response.blocked.is_some()
            || !response.deferred.is_empty()
            || executor.serving.has_put_off()
            || invoker.reply.len() > REPLY_PAUSE_BYTES
            || (executor.has_reached && !executor.may_go_on(plan, units.get(index + 1)))
        {
            break;
        }
    }
    executor.put_back(invoker.tally);
    if !invoker.tally.outbox.is_empty() {
        executor.hide_touched();
        invoker.tally.hold_messages(engine, commit);
    }
}

impl<'a> Executor<'a> {
    #[inline]
    fn new(
        engine: &'a Engine,
        store: &'a mut dyn JobStore,
        commit: &'a Arc<Commit>,
        changes: &'a mut Changes,
        plan: Option<&'a Plan>,
    ) -> (Self, &'a mut Tally) {
        let Changes {
            journal,
            tally,
            follows,
            served,
            put_off,
            visited,
            hidden,
            claims: _,
        } = changes;
        let serving = serve::Serving {
            plan,
            held: Default::default(),
            budget: plan.map_or(Budget::SHARED_THREAD, |plan| plan.mode.budget()),
            follows,
            served,
            put_off,
            visited,
            hidden,
        };
        (
            Self {
                engine,
                store,
                commit,
                refusal: None,
                only_looks: false,
                journal,
                serving,
                has_reached: false,
            },
            tally,
        )
    }

    /// Runs this shard's commands of a stretch of the pipeline, and notes where each reply ends.
    fn run_part(
        &mut self,
        invoker: &mut Invoker<'_>,
        plan: &Plan,
        shard: usize,
        ends: &mut Vec<u32>,
    ) -> Result<(), Abort> {
        let batch = &*plan.batch;
        // A transaction's parts must not pass the limit on its reply between them.
        let max_bytes = REPLY_PAUSE_BYTES.min(invoker.max_reply_bytes / self.engine.shards.len());
        let steps = plan.steps(shard).collect::<SmallVec<[_; 2 * WINDOW]>>();
        ends.reserve_exact(steps.len());
        for (index, step) in steps.iter().enumerate() {
            if index.is_multiple_of(WINDOW) && steps.len() > 1 {
                self.store
                    .prefetch(&mut steps[index..].iter().map(|&step| (batch, step)));
            }
            if index.is_multiple_of(STEPS_PER_BUDGET) {
                invoker.budget = plan.mode.budget();
            }
            // Another part might serve a waiter first, with a later push.
            let is_awaited = |used: &KeyUse| {
                used.access == Access::Exclusive && self.engine.waiters.has(batch.key(used))
            };
            if step.keys.iter().any(is_awaited) {
                return Err(Abort::Heavy);
            }
            invoker.unit_start = invoker.reply.len();
            let touched_before = self.journal.touched().len();
            self.hold_keys(invoker, step.keys, None)?;
            self.run_step(invoker, step.command)?;
            self.announce(touched_before, invoker.now);
            if invoker.reply.len() > max_bytes {
                return Err(Abort::Heavy);
            }
            ends.push(invoker.reply.len() as u32);
        }
        Ok(())
    }

    #[inline]
    fn run_unit(
        &mut self,
        invoker: &mut Invoker<'_>,
        unit: &Unit,
        deferred: &mut Vec<(usize, usize)>,
    ) -> Result<Option<Blocked>, Abort> {
        let (batch, now) = (invoker.batch, invoker.now);
        let keys = || batch.keys_of(unit).iter().map(|key| batch.key(key));
        let touched_before = self.journal.touched().len();
        let held = self.hold_keys(invoker, batch.keys_of(unit), Some(unit));
        self.announce(touched_before, now);
        held?;
        if unit.flags.contains(Flags::BLOCKS) || matches!(unit.action, Action::Visit) {
            // Those who wait for a member that has just come due go before a newcomer.
            let held = batch
                .keys_of(unit)
                .iter()
                .filter(|used| used.access == Access::Exclusive);
            held.for_each(|used| self.serve_waiters(batch.key(used), now));
        }
        let touched_before = self.journal.touched().len();
        let watched_before = unit
            .flags
            .contains(Flags::WRITE | Flags::WHOLE_KEYSPACE)
            .then(|| self.watched_keys_present());
        let mut blocked = None;
        match &unit.action {
            Action::Command => {
                if let Some(wait) = self.run_step(invoker, unit.commands.start)? {
                    blocked = self.block(invoker, keys().map(Key::owned).collect(), wait);
                    keys().for_each(|key| self.serve_waiters(key, now));
                }
            }
            Action::Literal(reply) => invoker.reply.raw(batch.literal(reply)),
            Action::Transaction(watch) => {
                self.run_transaction(invoker, unit, watch.as_ref(), deferred)?
            }
            Action::Watch(watch) => {
                keys().for_each(|key| watch.start(key, self.commit));
                invoker.reply.ok();
            }
            Action::Visit => {}
        }
        for flushed in watched_before
            .iter()
            .flatten()
            .filter(|key| self.store.get(key.key()).is_none())
        {
            self.engine.watches.note_change(flushed, self.commit);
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
    fn view(&mut self, db: Db, now: UnixMs) -> View<'_> {
        View {
            store: self.store,
            journal: self.journal,
            db,
            now,
        }
    }

    /// Runs the batch's command at `index`.
    #[inline]
    fn run_step(&mut self, invoker: &mut Invoker<'_>, index: usize) -> Result<Option<Wait>, Abort> {
        let command = invoker.batch.commands.get(index);
        if command.spec.flags.contains(Flags::FINDS_KEYS) {
            return self.run_finding(invoker, index).map(|()| None);
        }
        self.run_command(invoker, command)
    }

    #[inline]
    fn run_command(
        &mut self,
        invoker: &mut Invoker<'_>,
        command: Command<'_>,
    ) -> Result<Option<Wait>, Abort> {
        match (command.spec.handler, self.refusal) {
            (Handler::Write(_), _) if self.only_looks => {
                invoker.write(command, |_| Err(Error::ReadOnly))
            }
            (Handler::Write(handler), None) => {
                let mut view = self.view(command.db, invoker.now);
                let result = invoker.write(command, |call| handler(&mut view, call));
                if self.store.has_strayed() {
                    Err(Abort::Strayed)
                } else {
                    result
                }
            }
            (Handler::Write(_), Some(reason)) => {
                invoker.write(command, |_| Err(Error::LogFailed(reason.to_string())))
            }
            _ => invoker.read(command, self.store),
        }
    }

    fn run_transaction(
        &mut self,
        invoker: &mut Invoker<'_>,
        unit: &Unit,
        watch: Option<&Arc<Watch>>,
        deferred: &mut Vec<(usize, usize)>,
    ) -> Result<(), Abort> {
        let fails_whole = unit.flags.contains(Flags::WRITE) && !invoker.batch.is_from_primary;
        if self.only_looks && fails_whole {
            invoker.fail(&Error::ReadOnly.for_exec());
            return Ok(());
        }
        if let Some(reason) = self.refusal.filter(|_| fails_whole) {
            invoker.fail(&Error::LogFailed(reason.to_string()));
            return Ok(());
        }
        if watch.is_some_and(|watch| watch.has_changed()) {
            invoker.reply.null_array();
            return Ok(());
        }
        // Any command may prove too heavy for this thread, after earlier ones have run.
        let (savepoint, counted) = (self.journal.savepoint(), invoker.tally.point());
        invoker.reply.array(unit.commands.len());
        let result = unit.commands.clone().try_for_each(|index| {
            let command = invoker.batch.commands.get(index);
            if matches!(command.spec.handler, Handler::Session(_)) {
                deferred.push((index, invoker.reply.len()));
                return Ok(());
            }
            // A pop that would block has replied with nil, and that stands.
            self.run_step(invoker, index)?;
            if (command.spec.flags).contains(Flags::WRITE | Flags::WHOLE_KEYSPACE) {
                // After SWAPDB, the names stand for keys that have not been reaped.
                self.hold_keys(invoker, invoker.batch.keys_of(unit), None)?;
            }
            Ok(())
        });
        if result.is_err() {
            self.journal.roll_back(self.store, savepoint);
            invoker.tally.roll_back(counted);
            invoker.reply.truncate(invoker.unit_start);
            deferred.clear();
        }
        result
    }

    fn block(
        &mut self,
        invoker: &mut Invoker<'_>,
        keys: Vec<OwnedKey>,
        wait: Wait,
    ) -> Option<Blocked> {
        let caller = invoker.batch.caller.clone()?;
        invoker.reply.truncate(invoker.unit_start);
        Some(self.engine.waiters.block(
            keys,
            wait,
            invoker.reply.protocol,
            caller,
            self.commit.clone(),
        ))
    }

    /// Tells watchers and waiters of the keys touched since `from`.
    #[inline]
    fn announce(&mut self, from: usize, now: UnixMs) {
        if self.only_looks {
            return;
        }
        let Engine {
            watches, waiters, ..
        } = self.engine;
        for index in from..self.journal.touched().len() {
            let key = &self.journal.touched()[index];
            watches.note_change(key, self.commit);
            if waiters.may_have(key.key()) {
                self.serve_waiters(key.clone().key(), now);
            }
        }
    }
}
