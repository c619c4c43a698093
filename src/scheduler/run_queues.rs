//! The hand-over of tasks and shards between threads.
//!
//! Work goes to the queue of the thread that serves its home at that instant, and that thread runs
//! it even if it has been parked since. So a change of the threads awake is one store, and nothing
//! is lost in it. For a moment two threads may both be about to run one shard; its lock orders them.

use std::sync::atomic::Ordering::SeqCst;

use crate::sync::{AtomicBool, AtomicUsize, Mutex};

struct Queue<T> {
    tasks: Vec<T>,
    shards: Vec<usize>,
    /// Set by the thread, and cleared by whoever is to wake it.
    is_asleep: bool,
}

#[repr(align(128))]
struct Padded<T>(T);

pub struct RunQueues<T> {
    awake: AtomicUsize,
    queues: Box<[Padded<Mutex<Queue<T>>>]>,
    /// For each shard: whether it is in a queue.
    is_queued: Box<[Padded<AtomicBool>]>,
}

impl<T> RunQueues<T> {
    pub fn new(threads: usize, awake: usize) -> Self {
        let queue = |_| {
            Padded(Mutex::new(Queue {
                tasks: Vec::new(),
                shards: Vec::new(),
                is_asleep: false,
            }))
        };
        Self {
            awake: AtomicUsize::new(awake),
            queues: (0..threads).map(queue).collect(),
            is_queued: (0..threads)
                .map(|_| Padded(AtomicBool::new(false)))
                .collect(),
        }
    }

    #[inline]
    pub fn awake(&self) -> usize {
        self.awake.load(SeqCst)
    }

    pub fn set_awake(&self, awake: usize) {
        assert!((1..=self.queues.len()).contains(&awake));
        self.awake.store(awake, SeqCst);
    }

    /// The thread that serves this home now.
    #[inline]
    pub fn route(&self, home: usize) -> usize {
        (home as u32 % self.awake() as u32) as usize
    }

    /// Returns the thread if the caller must wake it.
    #[inline]
    fn push(&self, thread: usize, add: impl FnOnce(&mut Queue<T>)) -> Option<usize> {
        let mut queue = self.queues[thread].0.lock();
        add(&mut queue);
        std::mem::take(&mut queue.is_asleep).then_some(thread)
    }

    #[inline]
    pub fn push_task(&self, thread: usize, task: T) -> Option<usize> {
        self.push(thread, |queue| queue.tasks.push(task))
    }

    /// A shard is in one queue at most.
    #[inline]
    pub fn push_shard(&self, shard: usize) -> Option<usize> {
        let is_queued = &self.is_queued[shard].0;
        if is_queued.load(SeqCst) || is_queued.swap(true, SeqCst) {
            return None;
        }
        self.push(self.route(shard), |queue| queue.shards.push(shard))
    }

    /// Exchanges the thread's tasks for `empty`.
    #[inline]
    pub fn take_tasks(&self, thread: usize, empty: &mut Vec<T>) {
        std::mem::swap(&mut self.queues[thread].0.lock().tasks, empty);
    }

    /// Exchanges the thread's shards for `empty`. Each is to be given to [`Self::begin_shard`].
    #[inline]
    pub fn take_shards(&self, thread: usize, empty: &mut Vec<usize>) {
        std::mem::swap(&mut self.queues[thread].0.lock().shards, empty);
    }

    /// Call before the shard looks at its inbox. Whatever comes later queues it again.
    #[inline]
    pub fn begin_shard(&self, shard: usize) {
        self.is_queued[shard].0.store(false, SeqCst);
    }

    /// Returns whether the thread may sleep, in which case the next push asks for it to be woken.
    #[inline]
    pub fn try_to_sleep(&self, thread: usize) -> bool {
        let mut queue = self.queues[thread].0.lock();
        queue.is_asleep = queue.tasks.is_empty() && queue.shards.is_empty();
        queue.is_asleep
    }

    #[inline]
    pub fn note_awake(&self, thread: usize) {
        self.queues[thread].0.lock().is_asleep = false;
    }
}
