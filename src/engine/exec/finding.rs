//! Commands that find their keys as they run: scripts, and SORT.

use foldhash::HashSet;
use smallvec::SmallVec;

use super::{Abort, Changes, Executor, Invoker, JobStore, run_units};
use crate::command::{Access, Flags, Handler, further_keys};
use crate::engine::Engine;
use crate::engine::reach::{Order, Reach, Setback};
use crate::engine::txn::{Command, Job, Mode, Plan, Unit};
use crate::keyspace::{Journal, Key, Reader, Savepoint, UnixMs, now_ms};
use crate::resp::Args;

/// The keys of a longer command are looked up like any others.
const MAX_LISTED_KEYS: usize = 32;
/// Roughly what it takes to log and undo a change, beside its bytes.
const BYTES_PER_CHANGE: usize = 96;

/// What is known of one such command while it runs.
struct Finder {
    /// The hashes of keys that are held for it.
    declared: SmallVec<[u64; MAX_LISTED_KEYS]>,
    /// What it would need of the whole keyspace, from what it has done so far.
    access: Access,
}

/// What it takes to log and undo a script's changes, and to keep its messages until it ends.
#[derive(Default)]
struct Held {
    bytes: usize,
    /// Keys that have lost a large value. The first was there before the script, and is not counted.
    emptied: HashSet<u64>,
}

impl Held {
    #[inline]
    fn add(&mut self, request: Args<'_>, journal: &Journal, since: Savepoint, changes: u64) {
        const LARGE_BYTES: usize = 1024;
        let mut journaled = journal.effect_bytes_since(since) + changes as usize * BYTES_PER_CHANGE;
        for (key, value) in journal.replaced_since(since) {
            let bytes = value.estimate_heap_bytes();
            if bytes < LARGE_BYTES || !self.emptied.insert(key.hash) {
                journaled += bytes;
            }
        }
        // A message leaves no effect, and with the log off neither does a write.
        self.bytes += journaled.max(request.bytes().len() + BYTES_PER_CHANGE);
    }
}

/// Runs a job that may claim keys.
pub(in crate::engine) fn run_reaching(
    engine: &Engine,
    own: &mut dyn JobStore,
    job: &mut Job,
    changes: &mut Changes,
) {
    // It may itself fill a key of its shard that it has not declared.
    job.plan.first_on = None;
    let mut claims = std::mem::take(&mut changes.claims);
    let mut reach = Reach {
        engine,
        own,
        claims: &mut claims,
        commit: job.commit.clone(),
        since: job.since,
        first_key: job.plan.keys().next().map(|used| (used.shard(), used.hash)),
        long_run: job.long_run.clone(),
        next_deadline: UnixMs::MAX,
    };
    run_units(engine, &mut reach, job, changes);
    if !claims.is_empty() {
        let hashes = job.plan.keys().map(|used| used.hash).chain(claims.hashes());
        engine.order.stamp(hashes, engine.order.new_stamp(now_ms()));
    }
    if matches!(job.response.setback.as_deref(), Some(Setback::Wants(..))) {
        engine.stats.background_lane().script_retries.add(1);
    }
    changes.claims = claims;
}

impl Engine {
    /// Moves a job that is displaced to its new time. Returns false if it cannot be moved.
    pub(in crate::engine) fn keeps_order(&self, store: &dyn JobStore, job: &mut Job) -> bool {
        let hashes = || job.plan.keys().map(|used| used.hash);
        // No claim gets past a survey.
        let displacement = self.order.displacement(hashes(), job.since);
        let Some(stamp) = displacement.filter(|_| store.shard_count() == 0) else {
            return true;
        };
        if job.is_movable {
            self.order.stamp(hashes(), stamp);
            job.plan.first_on = None;
            job.plan.now = job.plan.now.max(Order::time_of(stamp).min(now_ms()));
        }
        job.is_movable
    }
}

impl Executor<'_> {
    /// Runs the batch's command at `index`, all of it or nothing.
    #[inline(never)]
    pub(in crate::engine) fn run_finding(
        &mut self,
        invoker: &mut Invoker<'_>,
        index: usize,
    ) -> Result<(), Abort> {
        let command = invoker.batch.commands.get(index);
        let mut finder = Finder {
            declared: SmallVec::new(),
            access: Access::Shared,
        };
        command.spec.each_key(command.args, command.db, |key| {
            if finder.declared.len() < MAX_LISTED_KEYS {
                finder
                    .declared
                    .push(Key::new(key.db, command.args.at(key.index)).hash);
            }
        });
        let (savepoint, reaped) = (self.journal.savepoint(), invoker.tally.reaped);
        let result = if matches!(command.spec.handler, Handler::Script) {
            let mut held = Held::default();
            invoker.run_script(index, &mut |invoker, command| {
                let (point, changes) = (self.journal.savepoint(), self.journal.changes());
                self.run_found(invoker, command, &mut finder)?;
                let Command { spec, args, .. } = command;
                if spec.flags.intersects(Flags::WRITE | Flags::PUBLISHES) {
                    held.add(args, self.journal, point, self.journal.changes() - changes);
                }
                Ok(held.bytes)
            })
        } else {
            self.run_found(invoker, command, &mut finder)
        };
        if result.is_err() {
            self.journal.roll_back(self.store, savepoint);
            invoker.tally.reaped = reaped;
        }
        result
    }

    /// A claim vouches only for the deadlines of the keys used before it. So the job ends before a
    /// unit with a key that has expired since the job's own time.
    pub(in crate::engine) fn may_go_on(&mut self, plan: &Plan, next: Option<&Unit>) -> bool {
        let Some(next) = next else { return false };
        let clock = now_ms();
        clock == plan.now
            || plan.batch.keys_of(next).iter().all(|used| {
                let key = plan.batch.key(used);
                self.store.hold(key, used.access, plan.now);
                !self
                    .store
                    .get(key)
                    .is_some_and(|entry| entry.is_stale(clock))
            })
    }

    fn run_found(
        &mut self,
        invoker: &mut Invoker<'_>,
        command: Command<'_>,
        finder: &mut Finder,
    ) -> Result<(), Abort> {
        let Command { spec, db, args } = command;
        let mode = self.serving.plan.map(|plan| plan.mode);
        if spec.flags.contains(Flags::PUBLISHES) && matches!(mode, Some(Mode::Part { .. })) {
            return Err(Abort::Heavy);
        }
        let is_whole = self.store.shard_count() > 0;
        if spec.flags.contains(Flags::WRITE) && self.refusal.is_none() {
            finder.access = Access::Exclusive;
            if is_whole && !self.store.is_live(Key::new(db, b"")) {
                return Err(invoker.set_back(Setback::Wants(None, finder.access)));
            }
        }
        if spec.flags.contains(Flags::WHOLE_KEYSPACE) && !is_whole {
            return Err(invoker.set_back(Setback::Wants(None, finder.access)));
        }
        let mut found = Ok(());
        spec.each_key(args, db, |key| {
            if found.is_ok() {
                found = self.find(invoker, Key::new(key.db, args.at(key.index)), finder);
            }
        });
        found?;
        if spec.flags.contains(Flags::FINDS_KEYS) {
            let (lookup, now) = (&*self.store, invoker.now);
            let names = further_keys(spec, Reader { lookup, db, now }, args, &mut invoker.budget);
            for name in names.map_err(|_| Abort::Heavy)? {
                self.find(invoker, Key::new(db, &name), finder)?;
            }
        }
        if spec.flags.contains(Flags::WRITE | Flags::WHOLE_KEYSPACE) {
            // After SWAPDB, the names stand for keys that have not been reaped.
            finder.declared.clear();
        }
        // A pop that would block has replied with nil, and that stands.
        self.run_command(invoker, command).map(drop)
    }

    #[inline]
    fn find(
        &mut self,
        invoker: &mut Invoker<'_>,
        key: Key<'_>,
        finder: &Finder,
    ) -> Result<(), Abort> {
        if finder.declared.contains(&key.hash) {
            return Ok(());
        }
        if !self.store.reach(key, invoker.now) {
            let key = (!self.store.is_full()).then(|| key.owned());
            return Err(invoker.set_back(Setback::Wants(key, finder.access)));
        }
        self.has_reached = true;
        if self.store.hold(key, Access::Exclusive, invoker.now) {
            self.reap(invoker, key, None).map_err(|_| Abort::Heavy)?;
        }
        Ok(())
    }
}
