//! A shard's queue. Each connection has at most one job in it, which is its bound.
//!
//! A job gets its time as it joins the queue, so that time does not run backwards along it.
//! Otherwise a job could find one key reaped by a later clock, and its twin alive by its own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{OnceLock, mpsc};
use std::task::Waker;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::cross_shard::{Prepare, Request};
use super::job::Job;
use crate::command::Access;
use crate::engine::locks::OwnerId;
use crate::engine::mvcc::IntentGuard;
use crate::keyspace::{Partition, UnixMs, now_ms};
use crate::memory::Chore;

pub enum Message {
    /// A job that this shard runs itself.
    Run(Box<Job>),
    Request(Box<Request>),
    Prepare(Box<Prepare>),
    /// Lets go of a participant's locks of one kind, or else ends its part in the job.
    Release(OwnerId, Option<Access>),
    /// Stand still, and send a copy of the tables once nothing is pending.
    Quiesce(mpsc::Sender<(usize, Partition)>),
    /// Go on, from these tables if there are any.
    Resume(Option<(Partition, IntentGuard)>),
    Chore(Box<Chore>),
    /// Answer once the gauges show all that came before this.
    Report(oneshot::Sender<()>),
}

impl Message {
    /// The time of the job that it brings.
    #[inline]
    pub fn time(&self) -> Option<UnixMs> {
        match self {
            Self::Run(job) => Some(job.plan.now),
            Self::Request(request) => Some(request.now),
            _ => None,
        }
    }
}

#[derive(Default)]
struct Queue {
    messages: Vec<Message>,
    latest_time: UnixMs,
}

#[repr(align(128))]
pub struct Inbox {
    queue: Mutex<Queue>,
    /// No unfinished job of this shard has an earlier time. It changes only under the lock.
    watermark: AtomicU64,
    /// The outcome of a commit is known, or a group wants writing.
    has_news: AtomicBool,
    waker: OnceLock<Waker>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            queue: Mutex::default(),
            watermark: AtomicU64::new(UnixMs::MAX),
            has_news: AtomicBool::new(false),
            waker: OnceLock::new(),
        }
    }
}

/// An inbox that nobody else can add to.
pub(super) struct Locked<'a>(MutexGuard<'a, Queue>);

impl Locked<'_> {
    /// The clock must have been read after [`Inbox::lock`].
    #[inline]
    pub fn push(&mut self, mut message: Message, now: UnixMs) {
        match &mut message {
            Message::Run(job) => job.plan.now = now,
            Message::Request(request) => request.now = now,
            _ => {}
        }
        self.0.messages.push(message);
        self.0.latest_time = now;
    }
}

impl Inbox {
    #[inline]
    pub(super) fn lock(&self) -> Locked<'_> {
        let queue = self.queue.lock();
        // Before the clock is read, so that no reader sees a later time and no watermark.
        self.lower_watermark_to(queue.latest_time);
        Locked(queue)
    }

    #[inline]
    fn lower_watermark_to(&self, time: UnixMs) {
        if time < self.watermark.load(SeqCst) {
            self.watermark.store(time, SeqCst);
        }
    }

    #[inline]
    pub fn push(&self, message: Message) {
        let mut locked = self.lock();
        locked.push(message, now_ms());
        let was_empty = locked.0.messages.len() == 1;
        drop(locked);
        if was_empty {
            self.wake();
        }
    }

    /// Exchanges the messages for `empty`.
    #[inline]
    pub fn take(&self, empty: &mut Vec<Message>) {
        std::mem::swap(&mut self.queue.lock().messages, empty);
    }

    /// A key that expired by this time stays expired: no PERSIST is on its way from before then.
    #[inline]
    pub fn watermark(&self) -> UnixMs {
        self.watermark.load(SeqCst)
    }

    /// For the shard's owner. `earliest` is among the unfinished jobs that it has taken.
    #[inline]
    pub fn set_watermark(&self, earliest: UnixMs) {
        let queue = self.queue.lock();
        let queued = queue.messages.iter().find_map(Message::time);
        (self.watermark).store(queued.map_or(earliest, |time| time.min(earliest)), SeqCst);
    }

    /// For the shard's owner, which has let in a job that did not come through the queue.
    pub fn lower_watermark(&self, time: UnixMs) {
        let _queue = self.queue.lock();
        self.lower_watermark_to(time);
    }

    #[inline]
    pub(super) fn add_news(&self) {
        self.has_news.store(true, SeqCst);
    }

    #[inline]
    pub fn take_news(&self) -> bool {
        self.has_news.load(SeqCst) && self.has_news.swap(false, SeqCst)
    }

    #[inline]
    pub fn wake(&self) {
        self.waker.get().inspect(|waker| waker.wake_by_ref());
    }

    pub fn set_waker(&self, waker: Waker) {
        assert!(self.waker.set(waker).is_ok(), "a shard has one scheduler");
    }

    pub fn depth(&self) -> u64 {
        self.queue.lock().messages.len() as u64
    }
}
