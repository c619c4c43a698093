//! The hand-over of accepted groups to replication. The writer of a group only copies its bytes.

use std::ops::Range;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::command::{Message, MessageKind};

/// If the reader falls this far behind, groups are dropped, and the replicas must start anew.
const MAX_QUEUED_BYTES: usize = 512 << 20;
const KEPT_BYTES: usize = 1 << 20;

pub enum Fed {
    /// Where a group's effects are among the bytes.
    Group(Range<usize>),
    /// Where a channel and a message to it are.
    Message(MessageKind, Range<usize>, Range<usize>),
    /// The run of pieces with this id will have no end.
    Abandoned(u64),
    /// Something has been dropped here.
    Gap,
    /// To be called once all that came before it is dealt with.
    Mark(Box<dyn FnOnce() + Send>),
}

#[derive(Default)]
pub struct FedItems {
    pub bytes: Vec<u8>,
    pub items: Vec<Fed>,
}

impl FedItems {
    fn copy(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len()
    }
}

#[derive(Default)]
pub struct Feed {
    queued: Mutex<FedItems>,
    arrived: Notify,
    marked: Notify,
}

impl Feed {
    fn push(&self, item: impl FnOnce(&mut FedItems) -> Option<Fed>) {
        let mut queued = self.queued.lock();
        let (was_empty, item) = (queued.items.is_empty(), item(&mut queued));
        queued.items.extend(item);
        drop(queued);
        if was_empty {
            self.arrived.notify_one();
        }
    }

    fn push_if_room(&self, item: impl FnOnce(&mut FedItems) -> Fed) {
        self.push(|queued| match queued.items.last() {
            _ if queued.bytes.len() < MAX_QUEUED_BYTES => Some(item(queued)),
            Some(Fed::Gap) => None,
            _ => Some(Fed::Gap),
        });
    }

    pub fn push_group(&self, effects: &[u8]) {
        self.push_if_room(|queued| Fed::Group(queued.copy(effects)));
    }

    pub fn push_message(
        &self,
        Message {
            kind,
            channel,
            payload,
        }: &Message,
    ) {
        self.push_if_room(|queued| Fed::Message(*kind, queued.copy(channel), queued.copy(payload)));
    }

    pub fn abandon(&self, id: u64) {
        self.push(|_| Some(Fed::Abandoned(id)));
    }

    /// Keeps the writer of a group waiting until the result is dropped.
    #[cfg(test)]
    pub fn stall(&self) -> parking_lot::MutexGuard<'_, FedItems> {
        self.queued.lock()
    }

    pub fn mark(&self, reached: impl FnOnce() + Send + 'static) {
        self.push(|_| Some(Fed::Mark(Box::new(reached))));
        self.marked.notify_one();
    }

    /// Waits for items, and exchanges them for `spent`, which must have none left.
    pub async fn take(&self, spent: &mut FedItems) {
        spent.bytes.clear();
        spent.bytes.shrink_to(KEPT_BYTES);
        self.arrived.notified().await;
        std::mem::swap(&mut *self.queued.lock(), spent);
    }

    /// Returns when somebody waits for a mark, so that the reader should not let items gather.
    pub async fn hurry(&self) {
        self.marked.notified().await;
    }
}
