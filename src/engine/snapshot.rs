//! The read path: commands run on published versions, on the connection's own thread.

use std::ops::Range;
use std::sync::Arc;

use super::batch::{Action, Unit};
use super::prefetch::prefetch;
use super::published::{self, Hashed, read_together};
use super::runner::{REPLY_PAUSE_BYTES, Runner};
use super::{Batch, Engine};
use crate::collections::WINDOW;
use crate::command::Budget;
use crate::keyspace::{Entry, Key, Lookup, OwnedKey, UnixMs, now_ms};
use crate::resp::Reply;
use crate::telemetry::Lane;

/// Above this, finding keys in a list would take longer than the queue does.
const MAX_KEYS: usize = 64;

type Pinned = published::Pinned<OwnedKey, Option<Entry>>;

impl Hashed for OwnedKey {
    #[inline]
    fn key_hash(&self) -> u64 {
        self.key().hash
    }
}

struct Pins<'a>(&'a [Pinned]);

impl Lookup for Pins<'_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.0
            .iter()
            .find(|pin| pin.key.key() == key)?
            .value
            .as_ref()
    }
}

/// Versions that outlive their pins, for a worker thread.
pub(super) struct Unpinned(Vec<(OwnedKey, Option<Entry>)>);

impl Lookup for Unpinned {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.0.iter().find(|(own, _)| own.key() == key)?.1.as_ref()
    }
}

/// Why a run of snapshot reads ended.
pub(super) enum Stop {
    /// The next unit, if there is one, needs a shard.
    NeedsShard,
    /// The thread or the reply buffer has had enough for now.
    Pause,
    /// The first unit is too heavy for this thread, and is to run on these.
    Heavy(Unpinned),
}

impl Engine {
    /// Pins the keys of a read, and returns where they are in `pins`.
    #[inline]
    fn pin(&self, batch: &Batch, unit: &Unit, pins: &mut Vec<Pinned>) -> Option<Range<usize>> {
        let (keys, start) = (batch.keys_of(unit), pins.len());
        if !unit.is_plain_read() || keys.len() > MAX_KEYS {
            return None;
        }
        // Reads of one key in a row may as well take effect at one instant.
        if let ([key], Some(last)) = (keys, pins.last())
            && last.key.key() == batch.key(key)
        {
            return Some(start - 1..start);
        }
        let read = |index: usize| {
            let key = batch.key(&keys[index]);
            let version = self.shards[keys[index].shard]
                .versions
                .read(key.hash, |other| other.key() == key)?;
            // Only its shard can say that something has expired: a PERSIST may be on its way.
            // The clock is read last, so that it is not behind any reaping that has been seen.
            let deadline = version.value.as_ref().and_then(Entry::next_deadline);
            deadline
                .is_none_or(|deadline| deadline > now_ms())
                .then_some(version)
        };
        read_together(keys.len(), read, pins).then_some(start..pins.len())
    }

    /// Serves the reads from unit `from` on, and returns the unit that it stopped before.
    pub(super) fn read_snapshots(
        &self,
        lane: &Lane,
        batch: &Batch,
        from: usize,
        now: UnixMs,
        reply: &mut Reply,
    ) -> (usize, Stop) {
        if !batch.units[from].is_plain_read() {
            return (from, Stop::NeedsShard);
        }
        let pause_at = reply.len() + REPLY_PAUSE_BYTES;
        let mut runner = Runner::new(self, lane, batch, now, Budget::SHARED_THREAD, reply);
        let (mut next, mut reads, mut pins) = (from, 0, Vec::new());
        let stop = 'reading: loop {
            pins.clear();
            let pin = |unit| Some((unit, self.pin(batch, unit, &mut pins)?));
            let window: arrayvec::ArrayVec<_, WINDOW> = batch.units[next..]
                .iter()
                .take(WINDOW)
                .map_while(pin)
                .collect();
            if window.len() > 1 {
                prefetch(window.iter().map(|&(unit, _)| (batch, unit)), &Pins(&pins));
            }
            for (unit, pinned) in &window {
                runner.unit_start = runner.reply.len();
                let pinned = &pins[pinned.clone()];
                if let Action::Literal(literal) = &unit.action {
                    runner.reply.raw(batch.literal(literal));
                } else if runner
                    .read(batch.commands.get(unit.commands.start), &Pins(pinned))
                    .is_err()
                {
                    let versions = || {
                        Unpinned(
                            pinned
                                .iter()
                                .map(|pin| (pin.key.clone(), pin.value.clone()))
                                .collect(),
                        )
                    };
                    break 'reading if next == from {
                        Stop::Heavy(versions())
                    } else {
                        Stop::Pause
                    };
                }
                next += 1;
                reads += u64::from(unit.has_keys());
                if runner.reply.len() > pause_at {
                    break 'reading Stop::Pause;
                }
            }
            if !window.is_full() {
                break Stop::NeedsShard;
            }
        };
        lane.snapshot_reads.add(reads);
        (next, stop)
    }

    pub(super) async fn read_on_worker(
        self: &Arc<Self>,
        batch: &Arc<Batch>,
        unit: usize,
        now: UnixMs,
        versions: Unpinned,
    ) -> Option<Reply> {
        let (engine, batch) = (self.clone(), batch.clone());
        let read = move || {
            let (lane, unit, mut reply) = (
                engine.stats.background_lane(),
                &batch.units[unit],
                Reply::new(batch.protocol()),
            );
            let _ = Runner::new(&engine, lane, &batch, now, Budget::UNLIMITED, &mut reply)
                .read(batch.commands.get(unit.commands.start), &versions);
            lane.snapshot_reads.add(unit.has_keys().into());
            reply
        };
        self.background.spawn(read).await.ok()
    }
}
