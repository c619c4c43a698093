//! What a job for the coordinator asks of each shard.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use super::engine::Engine;
use crate::command::{Flags, Survey};
use crate::engine::commit::Outcome;
use crate::engine::exec::Role;
use crate::engine::txn::{
    Abort, Action, LongScript, MAX_INLINE_KEYS, Mode, Participant, Plan, Range, Response, Scope,
    View, participants_by_key,
};
use crate::keyspace::Extent;

/// A step of SCAN that asks for more is taken on a copy of the tables, by a worker.
const MAX_LISTED_KEYS: usize = 2048;
/// How often a wait for the range lock looks whether a script has made it hopeless.
const REVIEW: Duration = Duration::from_millis(5);

impl Engine {
    #[inline]
    pub(super) async fn run_coordinated(
        self: &Arc<Self>,
        home: usize,
        mut plan: Plan,
    ) -> Option<Response> {
        let is_on_keyspace = plan.units()[0].flags.contains(Flags::WHOLE_KEYSPACE);
        if is_on_keyspace || plan.batch.key_range(plan.units()).len() > MAX_INLINE_KEYS {
            return Box::pin(self.run_on_many_keys(home, plan, is_on_keyspace)).await;
        }
        plan.terms.only_reads = self.only_reads(&plan);
        let participants = participants_by_key(&plan, home);
        note_script(&mut plan, &participants[0].scope);
        self.shards
            .submit_coordinated(plan, participants)
            .await
            .ok()
    }

    /// A long script that cannot write holds up nobody: it runs on what its keys were as it began.
    fn only_reads(&self, plan: &Plan) -> bool {
        let unit = &plan.units()[0];
        let cannot_write = || {
            !unit.flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
                || (self.role() == Role::Replica && !plan.batch.is_from_primary)
        };
        plan.terms.refusal.is_some()
            || (plan.mode == Mode::Worker
                && plan.finds_keys()
                && !matches!(unit.action, Action::Transaction(Some(_)))
                && cannot_write())
    }

    async fn run_on_many_keys(
        self: &Arc<Self>,
        home: usize,
        mut plan: Plan,
        is_on_keyspace: bool,
    ) -> Option<Response> {
        let is_quick = is_on_keyspace && plan.mode == Mode::Inline && !plan.terms.needs_committed;
        let listings = is_quick.then(|| self.listings_for(&plan)).flatten();
        if listings.is_none() {
            plan.mode = Mode::Worker;
        }
        plan.terms.only_reads = self.only_reads(&plan);
        let (mut plan, participants) = match listings {
            Some(listings) => (plan, listings),
            None if is_on_keyspace => {
                let participants = self.whole_shards_for(&mut plan);
                (plan, participants)
            }
            None => {
                let share_out = move || (participants_by_key(&plan, home), plan);
                let (participants, plan) = self.workers.spawn(share_out).await.ok()?;
                (plan, participants)
            }
        };
        note_script(&mut plan, &participants[0].scope);
        let (is_from_primary, protocol) = (plan.batch.is_from_primary, plan.batch.protocol());
        let locked = match participants[0].scope {
            Scope::Keys(..) => Ok((None, None)),
            Scope::Range(_) => (self
                .await_range_lock(self.range_lock.write(), is_from_primary)
                .await)
                .map(|alone| (Some(alone), None)),
            Scope::Survey(_) => (self
                .await_range_lock(self.range_lock.read(), is_from_primary)
                .await)
                .map(|shared| (None, Some(shared))),
        };
        match locked {
            Ok((_alone, shared)) => {
                let response = self.shards.submit_coordinated(plan, participants);
                drop(shared);
                response.await.ok()
            }
            Err(abort) => Some(Response {
                outcome: Outcome::Aborted(None),
                abort: Some(abort),
                ..Response::empty(protocol)
            }),
        }
    }

    /// The lock is fair, and the wait keeps its place until it ends.
    async fn await_range_lock<G>(
        &self,
        lock: impl Future<Output = G>,
        is_from_primary: bool,
    ) -> Result<G, Abort> {
        let mut lock = pin!(lock);
        loop {
            if let Ok(guard) = tokio::time::timeout(REVIEW, &mut lock).await {
                return Ok(guard);
            }
            let scripts = self.long_scripts.all();
            let holder = scripts.iter().find(|script| script.holds_range);
            if let Some(abort) = holder.and_then(|script| self.wait_for(script, is_from_primary)) {
                return Err(abort);
            }
        }
    }

    fn whole_shards_for(&self, plan: &mut Plan) -> Vec<Participant> {
        let changes = !plan.terms.only_reads && plan.batch.changes_keyspace(&plan.units()[0]);
        plan.terms.gives_way = changes && !plan.terms.has_drained;
        let scope = || match changes {
            true => Scope::Range(Range::All(None)),
            false => Scope::Survey(View::Copy(None, Vec::new())),
        };
        (0..self.shards.len())
            .map(|shard| Participant::new(shard, scope()))
            .collect()
    }

    /// For a command that needs to know only a little of each shard's keys.
    fn listings_for(&self, plan: &Plan) -> Option<Vec<Participant>> {
        let unit = Some(&plan.units()[0]).filter(|unit| matches!(unit.action, Action::Command))?;
        let (command, shards) = (
            plan.batch.commands.get(unit.commands.start),
            self.shards.len(),
        );
        let listing = |shard, extent| {
            Participant::new(
                shard,
                Scope::Survey(View::Listing(command.db, extent, None)),
            )
        };
        let (first, mut position, count) = match Survey::of(command.spec, command.args)? {
            Survey::EveryShard(extent) => {
                return Some((0..shards).map(|shard| listing(shard, extent)).collect());
            }
            Survey::Scan { count, .. } | Survey::Slot { count, .. } if count > MAX_LISTED_KEYS => {
                return None;
            }
            Survey::Slot { slot, count } => {
                return Some(vec![listing(
                    usize::from(slot) % shards,
                    Extent::Slot { slot, count },
                )]);
            }
            Survey::Scan {
                shard,
                position,
                count,
            } => (shard.min(shards - 1), position, count),
        };
        // As many shards as are likely to fill the step, so that a small database comes in one.
        let (mut listings, mut expected) = (Vec::new(), 0);
        for shard in first..shards {
            listings.push(listing(shard, Extent::From { position, count }));
            let (keys, _) = &self.shards[shard].gauges.keys[usize::from(command.db)];
            let share_ahead = 1.0 - f64::from(std::mem::take(&mut position)) / f64::from(u32::MAX);
            expected += (keys.get() as f64 * share_ahead) as usize;
            if expected > count {
                break;
            }
        }
        Some(listings)
    }
}

/// Makes a script on a worker one that can be waited for, and killed.
#[inline]
fn note_script(plan: &mut Plan, scope: &Scope) {
    if plan.mode == Mode::Worker && plan.units()[0].flags.contains(Flags::SCRIPT) {
        plan.terms.script = Some(match scope {
            Scope::Keys(..) => LongScript::new(!plan.terms.only_reads, false),
            Scope::Range(_) => LongScript::new(true, true),
            Scope::Survey(_) => LongScript::new(false, false),
        });
    }
}
