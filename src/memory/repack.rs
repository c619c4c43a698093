//! Moves keys out of one zone of memory, so that pages which are mostly holes can be given back.
//!
//! A thread of its own makes the new rows from a copy of the tables. A shard takes one only in
//! place of the very row that it was made from, so no job waits and no client can tell.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Chore, Keeper, Repacked, allocator};
use crate::collections::Evacuation;
use crate::keyspace::table::{Row, RowRef};
use crate::keyspace::{DATABASES, Db, Partition};
use crate::telemetry::cpu::lower_priority;

const ROWS_PER_TURN: usize = 512;

/// An equal row, if any of this one is in the zone.
fn evacuate(row: RowRef<'_>, evacuation: &mut Evacuation) -> Option<Row> {
    let (is_in_zone, copies) = (evacuation.covers(row.address()), evacuation.copies());
    if (row.is_packed() && !is_in_zone) || row.name().len() > Evacuation::MAX_BYTES {
        return None;
    }
    let mut entry = row.entry().into_owned();
    if !row.is_packed() {
        entry.value.evacuate(evacuation);
    }
    (is_in_zone || evacuation.copies() > copies).then(|| {
        let copy = || Row::new(row.name(), entry.clone());
        evacuation.copy_out(copy, |row| row.borrow().address())
    })
}

/// Empties one of [`Evacuation::ZONES`], but for keys that are written meanwhile.
pub async fn repack(keeper: &Arc<impl Keeper>, zone: usize) {
    if let Some(copy) = keeper.copy_tables().await {
        let (keeper, (working, finished)) = (keeper.clone(), oneshot::channel::<()>());
        // A thread's pages are given up when it ends, which a worker may not do for long.
        let _ = std::thread::Builder::new()
            .name("repack".into())
            .spawn(move || {
                lower_priority();
                repack_from(&*keeper, copy.as_ref(), zone);
                drop(copy);
                allocator::report();
                allocator::release_free_pages(false);
                drop(working);
            });
        let _ = finished.await;
    }
}

pub fn repack_from(keeper: &impl Keeper, copy: &[Partition], zone: usize) {
    let mut evacuation = Evacuation::of_zone(zone);
    for (shard, partition) in copy.iter().enumerate() {
        for db in 0..DATABASES as Db {
            let mut moved = (partition.database(db).rows())
                .filter_map(|row| Some((row.address().addr(), evacuate(row, &mut evacuation)?)));
            loop {
                let rows: Vec<_> = moved.by_ref().take(ROWS_PER_TURN).collect();
                if rows.is_empty() {
                    break;
                }
                let (_in_hand, dropped) = oneshot::channel();
                keeper.assign(shard, Chore::Repacked(Repacked { db, rows, _in_hand }));
                let _ = dropped.blocking_recv();
            }
        }
    }
}
