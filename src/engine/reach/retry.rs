//! Running a unit again with the keys that it could not claim.

use std::sync::Arc;

use super::Setback;
use crate::command::{Access, Error, Flags};
use crate::engine::Engine;
use crate::engine::dispatch::coordinator::Terms;
use crate::engine::txn::{Batch, MAX_SHARED_KEYS, Mode, Plan, Response};
use crate::keyspace::OwnedKey;

/// After this many keys have been added, one for each try, a unit gets the whole keyspace.
const MAX_ADDED_KEYS: usize = 12;

/// What a unit is given beyond its declared keys.
#[derive(Default)]
pub struct Widening {
    keys: Vec<OwnedKey>,
    whole: Option<Access>,
}

impl Widening {
    /// Returns the unit's reply if it is not to run again.
    pub fn learn(&mut self, setback: Setback) -> Result<(), Error> {
        match setback {
            Setback::Fails(error) => return Err(error),
            Setback::Wants(Some(key), _) if self.keys.len() < MAX_ADDED_KEYS => self.keys.push(key),
            Setback::Wants(_, access) => self.whole = Some(access),
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.whole.is_none()
    }
}

impl Engine {
    /// Runs the unit at `from` alone. The error is BUSY.
    pub(in crate::engine) async fn borrow_more(
        self: &Arc<Self>,
        batch: &Batch,
        from: usize,
        widening: &Widening,
        (mut mode, terms): (Mode, &Terms),
    ) -> Option<Result<Response, Error>> {
        let wider = Arc::new(batch.widen(from, &widening.keys, widening.whole));
        let unit = &wider.units[0];
        if let Err(busy) = self.await_long_runs(&wider, unit).await {
            return Some(Err(busy));
        }
        let keys = wider.keys_of(unit);
        let is_whole = unit.flags.contains(Flags::WHOLE_KEYSPACE);
        let holds_everything = is_whole && wider.changes_keyspace(unit);
        if is_whole || keys.len() > MAX_SHARED_KEYS {
            mode = Mode::Heavy;
        }
        let lane = self.stats.background_lane();
        lane.whole_keyspace_runs.add(is_whole.into());
        let listed = (mode == Mode::Heavy && unit.flags.contains(Flags::SCRIPT)).then(|| {
            let held = keys.iter().filter(|_| !is_whole).map(|used| used.hash);
            self.long_runs
                .list((!holds_everything).then(|| held.collect()))
        });
        if listed.is_some() {
            // A request that has just found its way clear is queued by the time that its thread
            // has had a turn. Behind the script, it could not give up.
            for shard in &self.shards {
                shard.report().await;
            }
        }
        let terms = Terms {
            long_run: listed.as_ref().map(|listed| listed.1.clone()),
            ..terms.clone()
        };
        let mut response = self.borrow(Plan::new(&wider, 0..1, mode), &terms).await?;
        if let Some(failure) = wider.failure.lock().take() {
            *batch.failure.lock() = Some(failure);
        }
        let first_command = batch.units[from].commands.start;
        (response.deferred.iter_mut()).for_each(|(command, _)| *command += first_command);
        Some(Ok(response))
    }
}
