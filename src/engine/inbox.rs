//! A shard's queue. Each connection has at most one job in it, which is its bound.
//!
//! A job gets its time as it joins the queue, so that time does not run backwards along it.
//! Otherwise a job could find one key reaped by a later clock, and its twin alive by its own.

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::{Notify, oneshot};

use super::job::Job;
use super::loan::{Request, Share};
use super::{Engine, ShardHandle};
use crate::keyspace::{UnixMs, now_ms};

pub(super) enum Message {
    Run(Box<Job>),
    Lend(Request),
    Return(Share),
    /// Answer once the gauges show all that came before this.
    Report(oneshot::Sender<()>),
}

impl Message {
    #[inline]
    fn set_time(&mut self, now: impl FnOnce() -> UnixMs) {
        match self {
            Self::Run(job) => job.now = now(),
            Self::Lend(request) => request.now = now(),
            Self::Return(_) | Self::Report(_) => {}
        }
    }
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Inbox {
    messages: Mutex<Vec<Message>>,
    arrived: Notify,
}

impl Inbox {
    #[inline]
    pub fn push(&self, mut message: Message) {
        let mut messages = self.messages.lock();
        message.set_time(now_ms);
        messages.push(message);
        let was_empty = messages.len() == 1;
        drop(messages);
        if was_empty {
            self.arrived.notify_one();
        }
    }

    /// Exchanges the messages for `empty`.
    pub fn take(&self, empty: &mut Vec<Message>) {
        std::mem::swap(&mut *self.messages.lock(), empty);
    }

    pub async fn arrival(&self) {
        self.arrived.notified().await;
    }

    pub fn depth(&self) -> u64 {
        self.messages.lock().len() as u64
    }
}

pub(super) type Delivery = SmallVec<[(usize, Message); 4]>;

impl Engine {
    /// Puts each message in its shard's inbox, in one step, unless `proceed` says no at that step.
    /// Returns whether it did.
    /// Shards must be in rising order, which is the one order in which inboxes are locked.
    pub(super) fn deliver(&self, messages: Delivery, proceed: impl FnOnce() -> bool) -> bool {
        debug_assert!(messages.is_sorted_by(|a, b| a.0 < b.0));
        let inboxes: SmallVec<[_; 4]> = messages
            .iter()
            .map(|(shard, _)| &self.shards[*shard].inbox)
            .collect();
        let mut queues: SmallVec<[_; 4]> =
            inboxes.iter().map(|inbox| inbox.messages.lock()).collect();
        if !proceed() {
            return false;
        }
        let now = now_ms();
        for (queue, (_, mut message)) in queues.iter_mut().zip(messages) {
            message.set_time(|| now);
            queue.push(message);
        }
        drop(queues);
        inboxes.iter().for_each(|inbox| inbox.arrived.notify_one());
        true
    }
}

impl ShardHandle {
    /// Queues a job that needs no other shard.
    #[inline]
    pub(super) fn submit(&self, job: Box<Job>) {
        job.each_mark(|hash, mark| self.versions.mark(hash, mark));
        self.inbox.push(Message::Run(job));
    }

    /// Waits until the gauges show the commands that have been answered.
    pub async fn report(&self) {
        let (reported, report) = oneshot::channel();
        self.inbox.push(Message::Report(reported));
        let _ = report.await;
    }
}
