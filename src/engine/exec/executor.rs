//! Runs a job's units, one after another.

use std::sync::Arc;

use smallvec::SmallVec;

use super::call::{Invoker, REPLY_PAUSE_BYTES};
use super::context::Context;
use super::serve::Serving;
use super::store::JobStore;
use crate::collections::WINDOW;
use crate::command::{Access, Budget, Error, Flags, Handler, Wait};
use crate::engine::commit::{Commit, Refusal};
use crate::engine::registry::{Blocked, Occasion, Watch};
use crate::engine::txn::{
    Abort, Action, Changes, Command, Job, KeyUse, Plan, Response, Step, Tally, Unit,
};
use crate::keyspace::{Db, Journal, UnixMs, View};
use crate::resp::Reply;

/// A split job cannot pause, so it gets a fresh budget for each stretch of this many commands.
const STEPS_PER_BUDGET: usize = 32;

/// Whether this is more than any job on a thread that serves clients may do.
pub(super) fn is_heavy(work: usize) -> bool {
    !Budget::SHARED_THREAD.covers(work)
}

pub(super) struct Executor<'a> {
    pub context: &'a Context,
    pub store: &'a mut dyn JobStore,
    pub commit: &'a Arc<Commit>,
    /// A shard's own reaping has none.
    pub plan: Option<&'a Plan>,
    pub refusal: Option<&'a Refusal>,
    /// It reaps only for its own commands to see, and puts everything back at its end.
    pub only_looks: bool,
    pub journal: &'a mut Journal,
    pub serving: Serving<'a>,
}

/// Runs `job`, and leaves its replies in its response.
#[inline]
pub fn run_job(context: &Context, store: &mut dyn JobStore, job: &mut Job, changes: &mut Changes) {
    let Job {
        plan,
        commit,
        response,
        ..
    } = job;
    if context.is_paused() && plan.is_held_by_pause() {
        return response.abort = Some(Abort::Paused);
    }
    let (mut executor, tally) = Executor::new(context, store, commit, changes, Some(plan));
    executor.only_looks = context.only_looks(&plan.batch);
    executor.journal.is_undoable |= executor.only_looks;
    let mut reply = Reply::new(plan.batch.protocol());
    let commands = if plan.is_split() {
        plan.share.len()
    } else {
        plan.units.len()
    };
    reply.buffer().reserve(commands * 16);
    let mut invoker = Invoker::new(
        context,
        &plan.batch,
        plan.now,
        plan.mode.budget(),
        &mut reply,
        tally,
    );
    invoker.long_script = plan.terms.script.as_deref();
    response.abort = match plan.is_split() {
        true => executor
            .run_split(&mut invoker, plan, &mut response.ends)
            .err(),
        false => executor.run_units(&mut invoker, plan, response).err(),
    };
    executor.put_back(tally);
    executor.hold_messages(tally);
    response.reply = reply;
}

impl<'a> Executor<'a> {
    #[inline]
    pub fn new(
        context: &'a Context,
        store: &'a mut dyn JobStore,
        commit: &'a Arc<Commit>,
        changes: &'a mut Changes,
        plan: Option<&'a Plan>,
    ) -> (Self, &'a mut Tally) {
        let budget = plan.map_or(Budget::SHARED_THREAD, |plan| plan.mode.budget());
        changes.client_id = plan.map_or(0, |plan| plan.batch.standing.client_id);
        let executor = Self {
            context,
            store,
            commit,
            plan,
            refusal: plan.and_then(|plan| plan.terms.refusal.as_ref()),
            only_looks: false,
            journal: &mut changes.journal,
            serving: Serving::new(budget, &mut changes.dependencies, &mut changes.waiting),
        };
        (executor, &mut changes.tally)
    }

    #[inline]
    fn move_events_to_outbox(&mut self, tally: &mut Tally) {
        for (event, key) in self.journal.events.drain(..) {
            super::events::announce(
                self.journal.event_classes,
                event,
                key.key(),
                &mut tally.outbox,
            );
        }
    }

    /// They are queued while the job has its keys, and any thread may deliver them at its commit.
    #[inline]
    pub fn hold_messages(&mut self, tally: &mut Tally) {
        self.move_events_to_outbox(tally);
        if !tally.outbox.is_empty() {
            self.add_intents();
            (self.context.channels).hold(self.commit.clone(), std::mem::take(&mut tally.outbox));
            tally.has_held_messages = true;
        }
    }

    #[inline]
    fn run_units(
        &mut self,
        invoker: &mut Invoker<'_>,
        plan: &Plan,
        response: &mut Response,
    ) -> Result<(), Abort> {
        let (batch, units, mut prefetched) = (&*plan.batch, plan.units(), 0);
        for (index, unit) in units.iter().enumerate() {
            if index >= prefetched
                && unit.has_keys()
                && (units.len() > index + 1 || batch.keys_of(unit).len() > 1)
            {
                let steps = batch.steps(&units[index..]);
                self.store.prefetch(&mut steps.map(|step| (batch, step)));
                prefetched = index + WINDOW;
            }
            invoker.unit_start = invoker.reply.len();
            response.blocked = self.run_unit(invoker, unit, &mut response.deferred)?;
            response.finished = index + 1;
            if response.blocked.is_some()
                || !response.deferred.is_empty()
                || self.serving.has_deferred
                || invoker.reply.len() > REPLY_PAUSE_BYTES
            {
                break;
            }
        }
        Ok(())
    }

    /// Runs this shard's commands of a stretch of the pipeline, and notes where each reply ends.
    fn run_split(
        &mut self,
        invoker: &mut Invoker<'_>,
        plan: &Plan,
        ends: &mut SmallVec<[u32; 4]>,
    ) -> Result<(), Abort> {
        let batch = &*plan.batch;
        // A transaction's participants must not pass the limit on its reply between them.
        let max_bytes = REPLY_PAUSE_BYTES.min(invoker.max_reply_bytes / self.context.shards.len());
        ends.reserve_exact(plan.share.len());
        for (index, step) in plan.own_steps().enumerate() {
            if index.is_multiple_of(WINDOW) && plan.share.len() > WINDOW / 4 {
                (self.store).prefetch(&mut plan.own_steps().skip(index).map(|step| (batch, step)));
            }
            if index.is_multiple_of(STEPS_PER_BUDGET) {
                invoker.budget = plan.mode.budget();
            }
            // Another participant might serve a waiter first, with a later push.
            let is_awaited = |used: &KeyUse| {
                used.access == Access::Exclusive && self.context.waiters.has(batch.key(used))
            };
            if step.keys.iter().any(is_awaited) || self.context.has_new_rules_for(batch) {
                return Err(Abort::Heavy);
            }
            invoker.unit_start = invoker.reply.len();
            let touched_before = self.journal.touched().len();
            self.hold_keys(invoker, step.keys, None)?;
            self.run_step(invoker, step)?;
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
        if unit.flags.intersects(Flags::PUBLISHES | Flags::SCRIPT) && !self.only_looks {
            // The events of earlier units go first, and nothing can take those back now.
            self.move_events_to_outbox(invoker.tally);
        }
        let keys = || batch.keys_of(unit).iter().map(|key| batch.key(key));
        let touched_before = self.journal.touched().len();
        let held = self.hold_keys(invoker, batch.keys_of(unit), Some(unit));
        self.announce(touched_before, now);
        held?;
        if self.context.must_readmit(batch, unit)
            && let Err(error) = batch.readmit(unit, |key| self.store.get(key).is_some())
        {
            invoker.fail(&error);
            return Ok(None);
        }
        if unit.flags.contains(Flags::BLOCKS) || matches!(unit.action, Action::WakeUp(_)) {
            // Those who wait for a member that has just come due go before a newcomer.
            let held = batch
                .keys_of(unit)
                .iter()
                .filter(|used| used.access == Access::Exclusive);
            held.for_each(|used| self.serve_waiters(batch.key(used), now));
        }
        let touched_before = self.journal.touched().len();
        let mut blocked = None;
        match &unit.action {
            Action::Command => {
                let step = Step {
                    command: unit.commands.start,
                    keys: batch.keys_of(unit),
                };
                if let Some(wait) = self.run_step(invoker, step)? {
                    blocked = self.block(invoker, unit, wait);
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
            Action::Touch | Action::WakeUp(_) => {}
        }
        self.announce(touched_before, now);
        Ok(blocked)
    }

    #[inline]
    pub fn view(&mut self, db: Db, now: UnixMs) -> View<'_> {
        View {
            store: self.store,
            journal: self.journal,
            db,
            now,
        }
    }

    #[inline]
    fn run_step(
        &mut self,
        invoker: &mut Invoker<'_>,
        step: Step<'_>,
    ) -> Result<Option<Wait>, Abort> {
        let command = invoker.batch.commands.get(step.command);
        if invoker.batch.is_out_of_memory() && command.spec.flags.contains(Flags::GROWS) {
            return invoker.write(command, |_| Err(Error::OutOfMemory));
        }
        if command.spec.flags.contains(Flags::FINDS_KEYS) {
            return self.run_finding(invoker, step.command).map(|()| None);
        }
        if let Some(clock) = invoker.usage_clock(command.spec.flags) {
            (step.keys.iter()).for_each(|used| self.store.note_use(invoker.batch.key(used), clock));
        }
        self.run_command(invoker, command)
    }

    #[inline]
    pub fn run_command(
        &mut self,
        invoker: &mut Invoker<'_>,
        command: Command<'_>,
    ) -> Result<Option<Wait>, Abort> {
        match (command.spec.handler, self.refusal) {
            (Handler::Write(_), _) if self.only_looks => {
                invoker.write(command, |_| Err(Error::ReadOnly))
            }
            (Handler::Write(handler), None) => {
                self.journal.event = command.spec.event;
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
        if invoker.batch.is_out_of_memory() && unit.flags.contains(Flags::GROWS) {
            invoker.fail(&Error::OutOfMemory.for_exec());
            return Ok(());
        }
        if watch.is_some_and(|watch| watch.has_changed()) {
            invoker.reply.null_array();
            return Ok(());
        }
        // Any command may prove too heavy for this thread, after earlier ones have run.
        let (savepoint, counted) = (self.journal.savepoint(), invoker.tally.point());
        invoker.reply.array(unit.commands.len());
        let result = (invoker.batch.steps(std::slice::from_ref(unit))).try_for_each(|step| {
            let command = invoker.batch.commands.get(step.command);
            if matches!(command.spec.handler, Handler::Session(_)) {
                deferred.push((step.command, invoker.reply.len()));
                return Ok(());
            }
            if self.context.has_new_rules_for(invoker.batch)
                && let Err(error) = invoker.batch.authorize(command, Occasion::Transaction)
            {
                invoker.fail(&error);
                return Ok(());
            }
            // A pop that would block has replied with nil, and that stands.
            self.run_step(invoker, step)?;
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

    fn block(&mut self, invoker: &mut Invoker<'_>, unit: &Unit, wait: Wait) -> Option<Blocked> {
        let (caller, batch) = (invoker.batch.caller.clone()?, self.plan?.batch.clone());
        let keys = batch
            .keys_of(unit)
            .iter()
            .map(|used| batch.key(used).owned())
            .collect();
        let place = batch
            .units
            .iter()
            .position(|other| std::ptr::eq(other, unit))?;
        // It waits here until its slot has gone, whether or not its keys are here.
        let readmit = Box::new(move || batch.readmit(&batch.units[place], |_| true));
        invoker.reply.truncate(invoker.unit_start);
        let blocked = self.context.waiters.block(
            keys,
            wait,
            invoker.reply.protocol,
            (caller, readmit),
            self.commit.clone(),
        );
        if self.context.has_new_rules_for(invoker.batch) {
            blocked.review();
        }
        Some(blocked)
    }

    /// Tells watchers and waiters of the keys touched since `from`.
    #[inline]
    fn announce(&mut self, from: usize, now: UnixMs) {
        if self.only_looks {
            return;
        }
        let Context {
            watches, waiters, ..
        } = self.context;
        for index in from..self.journal.touched().len() {
            let key = &self.journal.touched()[index];
            watches.note_change(key, self.commit);
            if waiters.may_have(key.key()) {
                self.serve_waiters(key.clone().key(), now);
            }
        }
    }
}
