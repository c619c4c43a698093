//! Finding the keys that are due, with no timer for each key.
//!
//! Each bucket notes a time, and each part the earliest of its buckets' times. Such a time is
//! never later than a deadline there, but may be earlier: pushing a deadline back, as rate
//! limiters do on every request, changes nothing here until the old time comes.

use super::segment::NEVER;
use super::{Table, position};
use crate::keyspace::{Db, Key, OwnedKey, UnixMs};

impl Table {
    pub fn earliest_timer(&self) -> Option<UnixMs> {
        self.timers.first().map(|&(at, _)| at)
    }

    fn set_timer(&mut self, index: usize, at: UnixMs) {
        let old = std::mem::replace(&mut self.part_mut(index).timer, at);
        let first = self.first_hash(index);
        self.timers_mut().remove(&(old, first));
        if at != NEVER {
            self.timers_mut().insert((at, first));
        }
    }

    /// Makes sure that the bucket is looked at by `deadline`.
    #[inline]
    pub(super) fn cover(&mut self, index: usize, bucket: usize, deadline: Option<UnixMs>) {
        if let Some(at) = deadline {
            let part = self.part_mut(index);
            part.segment
                .set_deadline(bucket, at.min(part.segment.deadline(bucket)));
            if at < part.timer {
                self.set_timer(index, at);
            }
        }
    }

    #[inline]
    pub(super) fn cover_key(&mut self, key: Key<'_>) {
        if let Some((index, part)) = self.locate(position(key))
            && let Some((slot, row)) =
                (part.segment.buckets()).find(position(key), |row| row.is_named(key.name))
        {
            self.cover(index, slot.bucket, row.next_deadline());
        }
    }

    /// Adds the keys of one part that have something expired to `due`, or returns false if no
    /// timer is due. A key that is left as it is comes up again at `retry_at`.
    pub fn collect_due(
        &mut self,
        db: Db,
        now: UnixMs,
        retry_at: UnixMs,
        due: &mut Vec<OwnedKey>,
    ) -> bool {
        let first = self.timers.first().filter(|&&(at, _)| at <= now);
        let Some((index, part)) = first.and_then(|&(_, hash)| self.locate(hash)) else {
            return false;
        };
        let (segment, mut earliest) = (&part.segment, NEVER);
        for bucket in 0..segment.buckets().count() {
            if segment.deadline(bucket) <= now {
                let next = segment.buckets().rows_in(bucket).filter_map(|(_, row)| {
                    let deadline = row.next_deadline()?;
                    if deadline > now {
                        return Some(deadline);
                    }
                    due.push(Key::new(db, row.name()).owned());
                    Some(retry_at)
                });
                segment.set_deadline(bucket, next.min().unwrap_or(NEVER));
            }
            earliest = earliest.min(segment.deadline(bucket));
        }
        self.set_timer(index, earliest);
        true
    }
}
