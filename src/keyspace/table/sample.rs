//! A stretch of rows for eviction to choose from.

use super::segment::NEVER;
use super::{Part, RowRef, Table};
use crate::collections::prefetch;

/// Bounds the search for a few volatile keys among millions.
const MAX_PARTS: usize = 2048;

impl Part {
    fn add_volatile_rows<'a>(&'a self, rows: &mut Vec<RowRef<'a>>) {
        let (segment, buckets) = (&self.segment, self.segment.buckets());
        let timed = || (0..buckets.count()).filter(|&bucket| segment.deadline(bucket) != NEVER);
        let all = timed().flat_map(|bucket| buckets.rows_in(bucket));
        all.for_each(|(_, row)| prefetch(row.address(), 1));
        for bucket in timed() {
            let own = || buckets.rows_in(bucket).map(|(_, row)| row);
            let before = rows.len();
            rows.extend(own().filter(|row| row.expires_at().is_some()));
            if rows.len() == before && own().all(|row| row.next_deadline().is_none()) {
                segment.set_deadline(bucket, NEVER);
            }
        }
    }
}

impl Table {
    /// At least `count` rows from `cursor` on, round to the start, unless they are too hard to find.
    pub fn sample(&self, cursor: &mut u32, count: usize, only_volatile: bool) -> Vec<RowRef<'_>> {
        let (mut rows, mut first) = (Vec::new(), None);
        for _ in 0..MAX_PARTS {
            let Some((index, part)) = self
                .locate(*cursor)
                .filter(|&(index, _)| first != Some(index))
            else {
                break;
            };
            first.get_or_insert(index);
            if !only_volatile {
                let all = part.segment.buckets().rows().map(|(_, row)| row);
                rows.extend(all.inspect(|row| prefetch(row.address(), 1)));
            } else if part.timer != NEVER {
                part.add_volatile_rows(&mut rows);
            }
            *cursor = self.last_hash(index, part).wrapping_add(1);
            if rows.len() >= count {
                break;
            }
        }
        rows
    }
}
