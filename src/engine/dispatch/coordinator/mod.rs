//! The protocol for work that needs keys of several shards at once, or a worker. It has no thread.
//!
//! 1. The connection intents every key for lock-free readers, then asks all their shards at once.
//! 2. Each shard lends its keys as their turn comes.
//! 3. The last to do so runs the job, or has a worker run it, and hands in its effects.
//! 4. The keys go back. Once the commit is kept, each shard publishes its own, and reveals them.
//!
//! From step 2 on, the job depends on no connection, so a client that vanishes holds nothing up.

mod borrowed;
mod loan;
mod share;

use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tokio::sync::oneshot;

pub use loan::Ending;
pub use share::{Content, KeyIndex, LentKey, Request, Return};

use crate::command::{Access, Flags, Survey};
use crate::engine::Engine;
use crate::engine::commit::shard_set::ShardSet;
use crate::engine::commit::{Commit, Refusal};
use crate::engine::mvcc::intents::Intent;
use crate::engine::reach::LongRun;
use crate::engine::shard::Message;
use crate::engine::txn::{Action, Job, MAX_SHARED_KEYS, Mode, Plan, Response};
use crate::keyspace::{Extent, Partitions};
use share::{Borrower, Gathering, Share, Task};

/// A step of SCAN that asks for more is taken on a copy of the tables, by a worker.
const MAX_LISTED_KEYS: usize = 2048;

#[derive(Clone, Default)]
pub struct Terms {
    /// The job waits for pending changes to its keys to settle. A heavy one always does.
    pub is_patient: bool,
    pub refusal: Option<Refusal>,
    /// It pins no version, and so cannot be displaced again.
    pub holds_all: bool,
    pub long_run: Option<Arc<LongRun>>,
}

/// The job's distinct keys, by shard.
fn share_out(plan: &Plan) -> Vec<Share> {
    let (batch, range, missed) = (
        &plan.batch,
        plan.batch.key_range(plan.units()),
        plan.missed_range(),
    );
    // A job with no keys, which only needs a worker, still goes through a shard.
    let shards: ShardSet = plan
        .keys()
        .map(|used| used.shard())
        .chain(range.is_empty().then_some(0))
        .collect();
    let each = || Vec::with_capacity((range.len() + range.len() / 8) / shards.count() + 1);
    let mut lent: Vec<Vec<LentKey>> = shards.iter().map(|_| each()).collect();
    let mut places = HashTable::<(u32, u32)>::with_capacity(range.len());
    for (used, at) in plan.keys().zip(range.clone()) {
        let keys = &mut lent[shards.rank(used.shard())];
        let is_same =
            |&(other, _): &(u32, u32)| batch.key(&batch.keys[other as usize]) == batch.key(used);
        match places.entry(used.hash, is_same, |&(other, _)| {
            batch.keys[other as usize].hash
        }) {
            Entry::Occupied(place) if used.access == Access::Exclusive => {
                keys[place.get().1 as usize].access = used.access
            }
            Entry::Occupied(_) => {}
            Entry::Vacant(place) => {
                place.insert((at as u32, keys.len() as u32));
                keys.push(LentKey {
                    at: at as u32,
                    access: if plan.holds_all {
                        Access::Exclusive
                    } else {
                        used.access
                    },
                    was_missed: missed.contains(&at),
                    is_moved: false,
                    is_changed: false,
                    is_replaced: false,
                    entry: Default::default(),
                });
            }
        }
    }
    let is_wide =
        places.len() > MAX_SHARED_KEYS && !matches!(plan.units()[0].action, Action::Visit);
    let (index, content) = (
        Arc::new(KeyIndex {
            batch: batch.clone(),
            places,
        }),
        if is_wide {
            Content::Fence
        } else {
            Content::Keys
        },
    );
    let shares = shards.iter().zip(lent);
    shares
        .map(|(shard, keys)| Share::new(shard, content(index.clone(), keys)))
        .collect()
}

impl Engine {
    /// Runs a job on borrowed keys.
    pub(in crate::engine) async fn borrow(
        self: &Arc<Self>,
        mut plan: Plan,
        terms: &Terms,
    ) -> Option<Response> {
        plan.holds_all = terms.holds_all || plan.finds_keys();
        let response = if plan.units()[0].flags.contains(Flags::WHOLE_KEYSPACE) {
            let _no_fence = self.wide_turns.read().await;
            let listings =
                (plan.mode != Mode::Heavy && !terms.is_patient).then(|| self.listings_for(&plan));
            let shares = listings.flatten().unwrap_or_else(|| {
                plan.mode = Mode::Heavy;
                self.whole_shares(if plan.batch.changes_keyspace(&plan.units()[0]) {
                    Access::Exclusive
                } else {
                    Access::Shared
                })
            });
            self.request_for(plan, terms, shares, None)
        } else if plan.batch.key_range(plan.units()).len() > MAX_SHARED_KEYS {
            plan.mode = Mode::Heavy;
            let (shares, plan) = self
                .background
                .spawn(|| (share_out(&plan), plan))
                .await
                .ok()?;
            // Fences do not know of each other's keys, so they stand one at a time.
            let turn = match shares[0].content {
                Content::Fence(..) => Some(self.wide_turns.clone().write_owned().await),
                _ => None,
            };
            let (engine, terms) = (self.clone(), terms.clone());
            self.background
                .spawn(move || engine.request_for(plan, &terms, shares, turn))
                .await
                .ok()?
        } else {
            self.borrow_keys(plan, terms)
        };
        response.await.ok()
    }

    pub(in crate::engine) fn borrow_keys(
        &self,
        plan: Plan,
        terms: &Terms,
    ) -> oneshot::Receiver<Response> {
        let shares = share_out(&plan);
        self.request_for(plan, terms, shares, None)
    }

    /// The shares for a command that needs to know only a little of each shard's keys.
    fn listings_for(&self, plan: &Plan) -> Option<Vec<Share>> {
        let unit = Some(&plan.units()[0]).filter(|unit| matches!(unit.action, Action::Command))?;
        let command = plan.batch.commands.get(unit.commands.start);
        let share = |shard, extent| Share::new(shard, Content::Listing(command.db, extent, None));
        let (first, mut position, count) = match Survey::of(command.spec, command.args)? {
            Survey::EveryShard(extent) => {
                return Some(
                    (0..self.shards.len())
                        .map(|shard| share(shard, extent))
                        .collect(),
                );
            }
            Survey::Scan { count, .. } if count > MAX_LISTED_KEYS => return None,
            Survey::Scan {
                shard,
                position,
                count,
            } => (shard.min(self.shards.len() - 1), position, count),
        };
        // As many shards as are likely to fill the step, so that a small database comes in one.
        let (mut shares, mut expected) = (Vec::new(), 0);
        for shard in first..self.shards.len() {
            shares.push(share(shard, Extent::From { position, count }));
            let keys = self.shards[shard].gauges.keys[usize::from(command.db)]
                .0
                .get();
            let share_ahead = 1.0 - f64::from(std::mem::take(&mut position)) / f64::from(u32::MAX);
            expected += (keys as f64 * share_ahead) as usize;
            if expected > count {
                break;
            }
        }
        Some(shares)
    }

    fn whole_shares(&self, access: Access) -> Vec<Share> {
        let content = || match access {
            Access::Shared => Content::Copy(Default::default(), Vec::new()),
            Access::Exclusive => Content::Everything(None),
        };
        (0..self.shards.len())
            .map(|shard| Share::new(shard, content()))
            .collect()
    }

    fn request_for(
        &self,
        plan: Plan,
        terms: &Terms,
        shares: Vec<Share>,
        wide_turn: Option<tokio::sync::OwnedRwLockWriteGuard<()>>,
    ) -> oneshot::Receiver<Response> {
        let is_heavy = plan.mode == Mode::Heavy;
        let mut held = Vec::new();
        for share in &shares {
            let intents = &self.shards[share.shard].versions.intents;
            match &share.content {
                Content::Keys(index, keys) | Content::Fence(index, keys) => {
                    for lent in keys {
                        let hash = index.key(lent.at).hash;
                        intents.mark(Some(hash), lent.access.into());
                        held.extend(
                            (is_heavy && wide_turn.is_none() && lent.access == Access::Exclusive)
                                .then_some(hash),
                        );
                    }
                }
                Content::Listing(..) | Content::Copy(..) => intents.mark(None, Intent::Follow),
                Content::Everything(_) => intents.mark(None, Intent::Hide),
            }
        }
        let returned = shares
            .iter()
            .filter(|share| share.must_return())
            .map(|share| share.shard);
        let listeners = match returned.collect::<ShardSet>() {
            _ if is_heavy => ShardSet::default(),
            none if none == ShardSet::default() => ShardSet::of(shares[0].shard),
            returned => returned,
        };
        let (mut job, response) = Job::new(self, plan, Commit::new(1, listeners));
        job.is_movable = !shares.iter().any(Share::pins_keys);
        job.long_run.clone_from(&terms.long_run);
        job.heavy_keys =
            is_heavy.then(|| self.heavy_keys.list(wide_turn.is_none().then_some(held)));
        (job.refusal, job.wide_turn) = (terms.refusal.clone(), wide_turn);
        self.request(Borrower::Job(job), shares, terms.is_patient || is_heavy);
        response
    }

    fn request(&self, borrower: Borrower, shares: Vec<Share>, is_patient: bool) {
        let gathering = Gathering::new(borrower, shares.len(), is_patient);
        let request = |share: Share| {
            let (shard, gathering) = (share.shard, gathering.clone());
            (
                shard,
                Message::Lend(Box::new(Request {
                    gathering,
                    share,
                    now: 0,
                })),
            )
        };
        self.deliver(shares.into_iter().map(request).collect());
    }

    /// Queues `task`, to run on a copy of the whole keyspace at one instant. With `Exclusive`, all
    /// commands that need a shard wait until it ends, and it returns whether they are to go on from
    /// its copy. It leaves no intents, so a task that says so must hide the keys from any readers.
    pub async fn with_keyspace<T: Send + 'static>(
        &self,
        access: Access,
        task: impl FnOnce(&mut Partitions) -> (T, bool) + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (result_to, result) = oneshot::channel();
        let task: Task = Box::new(|partitions| {
            let (result, installs) = task(partitions);
            let _ = result_to.send(result);
            installs
        });
        let _no_fence = self.wide_turns.read().await;
        self.request(Borrower::Task(task), self.whole_shares(access), true);
        result
    }
}
