//! Messages on their way from publishers' threads to one subscriber's socket.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::engine::Frames;
use crate::resp::Reply;

/// An emptied queue gives back what it has beyond this.
const KEPT_FRAMES: usize = 64;

#[derive(Default)]
struct Queue {
    /// Each is shared with the other subscribers.
    frames: VecDeque<Arc<Frames>>,
    bytes: usize,
    waker: Option<Waker>,
}

#[derive(Default)]
pub struct Mailbox {
    queue: Mutex<Queue>,
    /// It is empty, and the next message will wake its task.
    is_at_rest: AtomicBool,
}

impl Mailbox {
    pub fn bytes(&self) -> usize {
        self.queue.lock().bytes
    }

    /// Returns false, and drops all that waits, if that would be more than `max_bytes`.
    pub fn put(&self, frames: &Arc<Frames>, max_bytes: usize) -> bool {
        let mut queue = self.queue.lock();
        self.is_at_rest.store(false, SeqCst);
        let (waker, fits) = (
            queue.waker.take(),
            queue.bytes + frames.bytes.len() <= max_bytes,
        );
        if fits {
            queue.bytes += frames.bytes.len();
            queue.frames.push_back(frames.clone());
        } else {
            *queue = Queue::default();
        }
        drop(queue);
        waker.into_iter().for_each(Waker::wake);
        fits
    }

    /// Whether it needs a look, which a client that gets no messages is spared.
    #[inline]
    pub fn is_stirred(&self) -> bool {
        !self.is_at_rest.load(SeqCst)
    }

    /// Has the next message wake this task. Returns whether some are there already.
    pub fn watch(&self, waker: &Waker) -> bool {
        let mut queue = self.queue.lock();
        queue.waker.get_or_insert_with(|| waker.clone());
        self.is_at_rest.store(queue.frames.is_empty(), SeqCst);
        !queue.frames.is_empty()
    }

    /// Moves messages until `enough_bytes` have been. Returns whether some are left.
    pub fn move_to(&self, output: &mut Reply, enough_bytes: usize) -> bool {
        let (mut queue, mut taken, mut bytes) = (self.queue.lock(), SmallVec::<[_; 4]>::new(), 0);
        while bytes < enough_bytes
            && let Some(frames) = queue.frames.pop_front()
        {
            bytes += frames.bytes.len();
            taken.push(frames);
        }
        queue.bytes -= bytes;
        let has_more = !queue.frames.is_empty();
        if !has_more {
            queue.frames.shrink_to(KEPT_FRAMES);
        }
        // No publisher waits for the copying.
        drop(queue);
        for frames in taken {
            let mut start = 0;
            for &end in &frames.ends {
                output.push_from_array(&frames.bytes[std::mem::replace(&mut start, end)..end]);
            }
        }
        has_more
    }
}
