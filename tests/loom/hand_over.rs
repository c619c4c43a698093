//! A shard passes from one thread to another, while messages come for it and threads fall asleep.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::scheduler::run_queues::RunQueues;
use crate::sync::{AtomicBool, Mutex};
use crate::{check_outcomes_with, spawn};

const SHARD: usize = 1;

struct World {
    queues: RunQueues<()>,
    bells: [AtomicBool; 2],
    inbox: Mutex<Vec<char>>,
    /// The shard: each message that it has run, and the thread that it was on.
    shard: Mutex<Vec<(char, usize)>>,
}

impl World {
    fn send(&self, message: char) {
        let mut inbox = self.inbox.lock();
        inbox.push(message);
        let was_empty = inbox.len() == 1;
        drop(inbox);
        if let Some(thread) = was_empty.then(|| self.queues.push_shard(SHARD)).flatten() {
            self.bells[thread].store(true, SeqCst);
        }
    }

    fn run_until_asleep(&self, thread: usize) {
        while !self.queues.try_to_sleep(thread) {
            let mut shards = Vec::new();
            self.queues.take_shards(thread, &mut shards);
            for shard in shards {
                self.queues.begin_shard(shard);
                let mut owned = self.shard.lock();
                let messages = std::mem::take(&mut *self.inbox.lock());
                owned.extend(messages.into_iter().map(|message| (message, thread)));
            }
        }
    }
}

/// Returns the threads on which two messages were run, with the change between them.
fn change_threads_awake(from: usize, to: usize) -> [usize; 2] {
    let world = Arc::new(World {
        queues: RunQueues::new(2, from),
        bells: [false; 2].map(AtomicBool::new),
        inbox: Mutex::new(Vec::new()),
        shard: Mutex::new(Vec::new()),
    });
    world.send('a');
    let threads = [0, 1].map(|thread| {
        let world = world.clone();
        spawn(move || world.run_until_asleep(thread))
    });
    world.queues.set_awake(to);
    world.send('b');
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    // A thread that has fallen asleep goes on only if it has been woken.
    for thread in (0..2).filter(|&thread| world.bells[thread].load(SeqCst)) {
        world.queues.note_awake(thread);
        world.run_until_asleep(thread);
    }
    match world.shard.lock()[..] {
        [('a', first), ('b', second)] => [first, second],
        ref other => panic!("lost or out of order: {other:?}"),
    }
}

#[test]
fn shard_runs_each_message_once_and_in_order_while_its_own_thread_is_woken() {
    check_outcomes_with(Some(3), [[0, 0], [0, 1]], || change_threads_awake(1, 2));
}

#[test]
fn shard_runs_each_message_once_and_in_order_while_its_own_thread_is_parked() {
    check_outcomes_with(Some(3), [[1, 1], [1, 0]], || change_threads_awake(2, 1));
}
