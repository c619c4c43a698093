//! The read path: commands run on published rows, on the connection's own thread, with no lock.

use std::borrow::Cow;
use std::cell::Cell;
use std::sync::Arc;

use super::engine::Engine;
use crate::collections::WINDOW;
use crate::command::{Budget, Flags};
use crate::engine::exec::{Invoker, REPLY_PAUSE_BYTES, prefetch};
use crate::engine::mvcc::{Seen, read_together};
use crate::engine::txn::{
    Abort, Action, Batch, Command, KeyUse, LongScript, MAX_INLINE_KEYS, Tally, Unit,
};
use crate::keyspace::table::RowRef;
use crate::keyspace::{Entry, Key, Lookup, UnixMs, UsageClock, now_ms};
use crate::resp::Reply;
use crate::sync::{Guard, pin};
use crate::telemetry::Lane;

/// A row that changes while a read looks at its keys is seldom changed again at once.
const LOCK_FREE_TRIES: usize = 2;

/// One for each key of a unit.
type Entries<'g> = smallvec::SmallVec<[Option<Cow<'g, Entry>>; 2]>;

/// The keys of one read.
struct Pinned<'a, 'g> {
    batch: &'a Batch,
    keys: &'a [KeyUse],
    entries: &'a [Option<Cow<'g, Entry>>],
    /// Handlers mostly ask for their keys in order.
    latest: Cell<usize>,
    has_strayed: Cell<bool>,
}

impl Lookup for Pinned<'_, '_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        let is_it =
            |&at: &usize| self.keys[at].hash == key.hash && self.batch.key(&self.keys[at]) == key;
        let found = (self.latest.get()..self.keys.len())
            .chain(0..self.latest.get())
            .find(is_it);
        let Some(at) = found else {
            self.has_strayed.set(true);
            return None;
        };
        self.latest.set(at);
        self.entries[at].as_deref()
    }

    #[inline]
    fn has_strayed(&self) -> bool {
        self.has_strayed.get()
    }
}

/// Why a run of lock-free reads ended.
pub(super) enum Stop {
    /// The next unit, if there is one, needs a shard.
    NeedsShard,
    /// The thread or the reply buffer has had enough for now.
    Pause,
    /// The first unit is too heavy for this thread, and is to run on these at this time.
    Heavy(Vec<Option<Cow<'static, Entry>>>, UnixMs),
}

#[inline]
fn read(
    invoker: &mut Invoker<'_>,
    unit: &Unit,
    entries: &[Option<Cow<'_, Entry>>],
) -> Result<(), Abort> {
    let batch = invoker.batch;
    invoker.unit_start = invoker.reply.len();
    if let Action::Literal(literal) = &unit.action {
        invoker.reply.raw(batch.literal(literal));
        return Ok(());
    }
    let pinned = Pinned {
        batch,
        keys: batch.keys_of(unit),
        entries,
        latest: Cell::new(0),
        has_strayed: Cell::new(false),
    };
    if invoker.context.must_readmit(batch, unit)
        && let Err(error) = batch.readmit(unit, |key| pinned.get(key).is_some())
    {
        invoker.fail(&error);
        return Ok(());
    }
    if unit.flags.contains(Flags::SCRIPT) {
        return read_script(invoker, unit, &pinned);
    }
    invoker
        .read(batch.commands.get(unit.commands.start), &pinned)
        .map(drop)
}

/// Runs a script that may not write. One that needs further keys goes to the shards.
#[inline(never)]
fn read_script(
    invoker: &mut Invoker<'_>,
    unit: &Unit,
    pinned: &Pinned<'_, '_>,
) -> Result<(), Abort> {
    invoker.run_script(unit.commands.start, &mut |invoker, command: Command<'_>| {
        if command
            .spec
            .flags
            .intersects(Flags::WHOLE_KEYSPACE | Flags::WRITE)
        {
            return Err(Abort::Strayed);
        }
        invoker.read(command, pinned).map(|_| 0)
    })
}

fn is_fit_to_intersect(unit: &Unit, entries: &Entries<'_>, at: usize, now: UnixMs) -> bool {
    let others = entries.iter().enumerate().filter(|&(other, _)| other != at);
    let others = others.filter_map(|(_, entry)| entry.as_deref());
    unit.flags.contains(Flags::INTERSECTS)
        && entries[at]
            .as_ref()
            .is_some_and(|entry| entry.is_fit_to_intersect(others, now))
}

/// Hides what has expired from a read, if that is quick.
fn mask(batch: &Batch, unit: &Unit, entry: &mut Option<Cow<'_, Entry>>, now: UnixMs) -> bool {
    *entry = match (entry.as_deref(), batch.members_that_matter(unit)) {
        (Some(entry), Some(members)) => entry
            .without_expired_among(members.iter(), now)
            .map(Cow::Owned),
        (Some(entry), None) if !entry.is_gone(now) => return false,
        _ => None,
    };
    true
}

impl Engine {
    /// Fills `entries` with the keys of a read at one instant, which it puts in `now` if it matters.
    /// With a `clock`, that counts as a use of them.
    #[inline]
    fn look_up<'g>(
        &self,
        batch: &Batch,
        unit: &Unit,
        guard: &'g Guard,
        (now, clock): (&mut UnixMs, Option<UsageClock>),
        entries: &mut Entries<'g>,
    ) -> Option<()> {
        entries.clear();
        match batch.keys_of(unit) {
            [] => return Some(()),
            [used] => {
                let entry = match self.shards[used.shard()]
                    .versions
                    .read(batch.key(used), guard)?
                {
                    Some(row) => {
                        clock.map(|clock| row.note_use(clock));
                        Some(row.version()?)
                    }
                    None => None,
                };
                if let Some(deadline) = entry.as_ref().and_then(|entry| entry.next_deadline()) {
                    *now = now_ms();
                    if deadline <= *now {
                        return self.look_up_together(batch, unit, guard, (now, clock), entries);
                    }
                }
                entries.push(entry);
            }
            keys if keys.len() > MAX_INLINE_KEYS => return None,
            _ => return self.look_up_together(batch, unit, guard, (now, clock), entries),
        }
        Some(())
    }

    fn look_up_together<'g>(
        &self,
        batch: &Batch,
        unit: &Unit,
        guard: &'g Guard,
        (now, clock): (&mut UnixMs, Option<UsageClock>),
        entries: &mut Entries<'g>,
    ) -> Option<()> {
        let keys = batch
            .keys_of(unit)
            .iter()
            .map(|used| (&*self.shards[used.shard()].versions, batch.key(used)));
        let mut take_entries = |seen: &[Seen<'g>]| {
            entries.clear();
            // The clock is read after the rows, so that it is not behind any reaping that they show.
            *now = now_ms();
            for seen in seen {
                match seen.row.map(RowRef::version) {
                    Some(None) => return false,
                    entry => entries.push(entry.flatten()),
                }
            }
            batch.keys_of(unit).iter().enumerate().all(|(at, used)| {
                let Some(entry) = entries[at].as_ref().filter(|entry| entry.is_stale(*now)) else {
                    return true;
                };
                let expired_by = entry
                    .expires_at()
                    .map_or(*now, |deadline| deadline.min(*now));
                is_fit_to_intersect(unit, entries, at, *now)
                    || (expired_by <= self.shards[used.shard()].inbox.watermark()
                        && mask(batch, unit, &mut entries[at], *now))
            })
        };
        let mut seen = Vec::with_capacity(batch.keys_of(unit).len());
        (0..LOCK_FREE_TRIES)
            .any(|_| read_together(keys.clone(), guard, &mut seen, &mut take_entries))
            .then_some(())?;
        let rows = seen.iter().filter_map(|seen| seen.row.zip(clock));
        rows.for_each(|(row, clock)| _ = row.note_use(clock));
        Some(())
    }

    /// Serves the reads from unit `from` on, and returns the unit that it stopped before.
    pub(super) fn read_lock_free(
        &self,
        lane: &Lane,
        batch: &Batch,
        from: usize,
        reply: &mut Reply,
    ) -> (usize, Stop) {
        let reads = batch.units[from..]
            .iter()
            .take_while(|unit| unit.is_plain_read())
            .count();
        let reads = &batch.units[from..from + reads];
        // What only replies, as MULTI does, goes along with the job that follows.
        if from + reads.len() < batch.units.len()
            && !reads.iter().any(Unit::has_keys)
            && reads.len() < WINDOW
        {
            return (from, Stop::NeedsShard);
        }
        let (pause_at, guard, mut tally) =
            (reply.len() + REPLY_PAUSE_BYTES, &pin(), Tally::default());
        let mut invoker = Invoker::new(
            self,
            batch,
            now_ms(),
            Budget::SHARED_THREAD,
            reply,
            &mut tally,
        );
        let (mut done, mut entries) = (0, Entries::new());
        let stop = loop {
            let Some(unit) = reads.get(done) else {
                break Stop::NeedsShard;
            };
            if done.is_multiple_of(WINDOW) && (reads.len() > 1 || batch.keys_of(unit).len() > 1) {
                invoker.tally.count(lane, &lane.snapshot_reads);
                let find = |used: &KeyUse, key: Key<'_>| {
                    let versions = &self.shards[used.shard()].versions;
                    versions.intents.prefetch(key.hash);
                    versions.table(key).buckets(key, guard)
                };
                let version = |_: Key<'_>, row: Option<_>| row.and_then(RowRef::version);
                prefetch(
                    batch.steps(&reads[done..]).map(|step| (batch, step)),
                    find,
                    version,
                );
            }
            let clock = invoker.usage_clock(unit.flags);
            if self
                .look_up(batch, unit, guard, (&mut invoker.now, clock), &mut entries)
                .is_none()
            {
                break Stop::NeedsShard;
            }
            match read(&mut invoker, unit, &entries) {
                Ok(()) => done += 1,
                Err(Abort::Strayed) => break Stop::NeedsShard,
                Err(_) if done > 0 => break Stop::Pause,
                Err(_) => {
                    let owned = |entry: Cow<'_, Entry>| Cow::Owned(entry.into_owned());
                    break Stop::Heavy(
                        entries.drain(..).map(|entry| entry.map(owned)).collect(),
                        invoker.now,
                    );
                }
            }
            if invoker.reply.len() > pause_at {
                break Stop::Pause;
            }
        };
        self.count(&mut tally, lane, &lane.snapshot_reads);
        (from + done, stop)
    }

    /// Gives the replies, and to how many units, unless the first needs more keys than these.
    pub(super) async fn read_on_worker(
        self: &Arc<Self>,
        batch: &Arc<Batch>,
        unit: usize,
        entries: Vec<Option<Cow<'static, Entry>>>,
        now: UnixMs,
    ) -> Option<Option<(Reply, usize)>> {
        let is_script = batch.units[unit].flags.contains(Flags::SCRIPT);
        let script = is_script.then(|| LongScript::new(false, false));
        script
            .iter()
            .for_each(|script| self.long_scripts.start(script));
        let (engine, batch) = (self.clone(), batch.clone());
        let work = move || {
            let (mut reply, mut tally) = (Reply::new(batch.protocol()), Tally::default());
            let mut invoker = Invoker::new(
                &engine,
                &batch,
                now,
                Budget::UNLIMITED,
                &mut reply,
                &mut tally,
            );
            invoker.long_script = script.as_deref();
            let result = read(&mut invoker, &batch.units[unit], &entries);
            script
                .iter()
                .for_each(|script| engine.long_scripts.end(script));
            match result {
                Ok(()) => {}
                Err(Abort::Fails(error)) => invoker.fail(&error),
                Err(_) => return None,
            }
            // A pipeline of messages to very many subscribers then wakes each of them once.
            let only_publishes = |unit: &&Unit| {
                unit.flags.contains(Flags::PUBLISHES)
                    && unit.is_plain_read()
                    && !unit.flags.contains(Flags::SCRIPT)
            };
            let more = batch.units[unit..]
                .iter()
                .take_while(only_publishes)
                .skip(1);
            let done = 1 + more
                .take_while(|unit| read(&mut invoker, unit, &[]).is_ok())
                .count();
            let lane = engine.stats.background_lane();
            engine.count(&mut tally, lane, &lane.snapshot_reads);
            Some((reply, done))
        };
        let worker = match is_script {
            true => self.workers.spawn_script(work),
            false => self.workers.spawn(work),
        };
        worker.await.ok()
    }
}
