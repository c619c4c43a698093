//! Brings the rest of the server in line with what the bus has decided. That may wait for a long
//! command or a sync, so it has a task of its own, and the bus goes on meanwhile.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::slots::SlotSet;
use super::{Cluster, Premises};
use crate::config::Address;

pub enum Chore {
    Follow(Option<Address>),
    PauseWrites(Duration),
    ResumeWrites,
    DropKeys(SlotSet),
    /// Answered once the chores before it are done.
    Mark(oneshot::Sender<()>),
}

pub async fn run(
    cluster: Arc<Cluster>,
    premises: Arc<dyn Premises>,
    mut chores: mpsc::UnboundedReceiver<Chore>,
) {
    while let Some(chore) = chores.recv().await {
        match chore {
            Chore::Follow(primary) => _ = cluster.replication.set_primary(primary, || ()).await,
            Chore::PauseWrites(duration) => {
                premises.clone().pause_writes(duration).await;
                let offset = cluster.replication.exact_summary().await.offset;
                cluster.tell(move |driver| driver.bus.note_pause(offset));
            }
            Chore::ResumeWrites => premises.resume_writes(),
            Chore::DropKeys(slots) => _ = tokio::spawn(drop_keys(cluster.clone(), slots)),
            Chore::Mark(reached) => _ = reached.send(()),
        }
    }
}

async fn drop_keys(cluster: Arc<Cluster>, slots: SlotSet) {
    for slot in slots.iter() {
        let mut is_first = true;
        while !cluster.layout.load().holds(slot) && !cluster.keys.is_replica() {
            match cluster.keys.remove_some(slot).await {
                Ok(true) if std::mem::take(&mut is_first) => {
                    tracing::warn!("Removing the keys of slot {slot}, which another node has taken")
                }
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => {
                    return tracing::warn!("Cannot remove the keys of slot {slot}: {error}");
                }
            }
        }
    }
}
