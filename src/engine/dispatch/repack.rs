//! Moves keys out of one zone of memory, so that pages which are mostly holes can be given back.
//!
//! A thread of its own makes the new rows from a copy of the tables. A shard takes one only in
//! place of the very row that it was made from, so no job waits and no client can tell.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::engine::Engine;
use crate::collections::Evacuation;
use crate::engine::txn::{Message, Repacked};
use crate::keyspace::table::{Row, RowRef};
use crate::keyspace::{DATABASES, Db};
use crate::storage::Snapshot;
use crate::telemetry::cpu::lower_priority;
use crate::telemetry::memory;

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

impl Engine {
    /// Empties one of [`Evacuation::ZONES`], but for keys that are written meanwhile.
    pub async fn repack(self: &Arc<Self>, zone: usize) {
        if let Some(snapshot) = self.at_quiescent_point(|snapshot| snapshot).await {
            let (engine, (working, finished)) = (self.clone(), oneshot::channel::<()>());
            // A thread's pages are given up when it ends, which a worker may not do for long.
            let _ = std::thread::Builder::new()
                .name("repack".into())
                .spawn(move || {
                    lower_priority();
                    engine.repack_from(snapshot, zone);
                    memory::report();
                    memory::release_free_pages(false);
                    drop(working);
                });
            let _ = finished.await;
        }
    }

    pub(in crate::engine) fn repack_from(&self, snapshot: Snapshot, zone: usize) {
        let mut evacuation = Evacuation::of_zone(zone);
        for (shard, partition) in self.shards.iter().zip(&snapshot.partitions) {
            for db in 0..DATABASES as Db {
                let mut moved = partition.database(db).rows().filter_map(|row| {
                    Some((row.address().addr(), evacuate(row, &mut evacuation)?))
                });
                loop {
                    let rows: Vec<_> = moved.by_ref().take(ROWS_PER_TURN).collect();
                    if rows.is_empty() {
                        break;
                    }
                    let (_in_hand, dropped) = oneshot::channel();
                    let repacked = Box::new(Repacked { db, rows, _in_hand });
                    shard.inbox.push(Message::Repacked(repacked));
                    let _ = dropped.blocking_recv();
                }
            }
        }
    }
}
