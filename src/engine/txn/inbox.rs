//! A shard's queue. Each connection has at most one job in it, which is its bound.
//!
//! A job gets its time as it joins the queue, so that time does not run backwards along it.
//! Otherwise a job could find one key reaped by a later clock, and its twin alive by its own.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::{Notify, oneshot};

use crate::engine::commit::shard_set::ShardSet;
use crate::engine::dispatch::coordinator::{Request, Return};
use crate::engine::reach::{ClaimBox, Release};
use crate::engine::repack::Repacked;
use crate::engine::txn::Job;
use crate::engine::{Engine, ShardHandle};
use crate::keyspace::{UnixMs, now_ms};

pub enum Message {
    Run(Box<Job>),
    Lend(Box<Request>),
    Return(Box<Return>),
    Release(Box<Release>),
    Repacked(Box<Repacked>),
    /// Answer once the gauges show all that came before this.
    Report(oneshot::Sender<()>),
}

impl Message {
    #[inline]
    fn set_time(&mut self, now: impl FnOnce() -> UnixMs) {
        match self {
            Self::Run(job) => job.plan.now = now(),
            Self::Lend(request) => request.now = now(),
            Self::Return(_) | Self::Release(_) | Self::Repacked(_) | Self::Report(_) => {}
        }
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Inbox {
    messages: Mutex<Vec<Message>>,
    /// The outcome of a commit is known, or a round wants writing.
    has_news: AtomicBool,
    arrived: Notify,
    pub claims: ClaimBox,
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
    pub(in crate::engine) fn take(&self, empty: &mut Vec<Message>) {
        std::mem::swap(&mut *self.messages.lock(), empty);
    }

    pub(in crate::engine) fn take_news(&self) -> bool {
        self.has_news.load(SeqCst) && self.has_news.swap(false, SeqCst)
    }

    pub(in crate::engine) async fn arrival(&self) {
        self.arrived.notified().await;
    }

    pub fn depth(&self) -> u64 {
        self.messages.lock().len() as u64
    }
}

impl Engine {
    /// Puts each message in its shard's inbox, in one step.
    /// Shards must be in rising order, which is the one order in which inboxes are locked.
    pub(in crate::engine) fn deliver(&self, messages: SmallVec<[(usize, Message); 4]>) {
        debug_assert!(messages.is_sorted_by(|a, b| a.0 < b.0));
        let inboxes: SmallVec<[_; 4]> = messages
            .iter()
            .map(|(shard, _)| &self.shards[*shard].inbox)
            .collect();
        let mut queues: SmallVec<[_; 4]> =
            inboxes.iter().map(|inbox| inbox.messages.lock()).collect();
        let now = now_ms();
        if matches!(messages.first(), Some((_, Message::Lend(first))) if first.share.is_survey()) {
            (inboxes.iter()).for_each(|inbox| _ = inbox.claims.surveys.fetch_add(1, SeqCst));
            self.order.note_survey();
        }
        for (queue, (_, mut message)) in queues.iter_mut().zip(messages) {
            message.set_time(|| now);
            queue.push(message);
        }
        drop(queues);
        inboxes.iter().for_each(|inbox| inbox.arrived.notify_one());
    }

    /// Tells shards to look at their commits. The one whose thread this is needs no waking.
    #[inline]
    pub(in crate::engine) fn nudge(&self, shards: ShardSet, own: Option<usize>) {
        for shard in shards.iter() {
            let inbox = &self.shards[shard].inbox;
            if !inbox.has_news.swap(true, SeqCst) && Some(shard) != own {
                inbox.arrived.notify_one();
            }
        }
    }
}

impl ShardHandle {
    /// Waits until the gauges show the commands that have been answered.
    pub async fn report(&self) {
        let (reported, report) = oneshot::channel();
        self.inbox.push(Message::Report(reported));
        let _ = report.await;
    }
}
