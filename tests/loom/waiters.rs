//! A waiter on two keys, against a push to each, its timeout and its disconnect.

use std::sync::Arc;

use loom::thread;

use crate::engine::registry::waiters::queue::{AnswerSlot, Next, WaitQueue};
use crate::sync::Mutex;
use crate::{check_outcomes, check_outcomes_with};

struct Waiter {
    name: &'static str,
    /// In the engine it holds the channel to the waiter's connection.
    claim: AnswerSlot<()>,
}

impl Waiter {
    fn new(name: &'static str) -> Arc<Self> {
        let claim = AnswerSlot::new(());
        Arc::new(Self { name, claim })
    }
}

/// The lock stands for the key's entry in the registry of waiters.
type Queue = Arc<Mutex<WaitQueue<Waiter, 1>>>;

const KIND: usize = 0;

/// Waiters get their tickets in this order.
fn queue_of(waiters: &[&Arc<Waiter>]) -> Queue {
    let mut queue = WaitQueue::default();
    for (&waiter, ticket) in waiters.iter().zip(0..) {
        queue.push(KIND, (0, ticket), waiter.clone());
    }
    Arc::new(Mutex::new(queue))
}

/// Says who gets a member that is pushed.
fn push(queue: &Queue, is_free: bool) -> &'static str {
    let claim = |waiter: &Waiter| waiter.claim.take();
    match queue
        .lock()
        .claim_next(|_| false, |_, _| true, |_| is_free, claim)
    {
        Next::Claimed(waiter, ()) => waiter.name,
        Next::Later(waiter) => claim(&waiter).map_or("nobody yet", |()| "a wake-up"),
        Next::Nobody => "nobody",
    }
}

/// Ends the wait of the first waiter of `queues`. Returns whether nobody else had.
fn disconnect(waiter: &Waiter, queues: &[Queue]) -> bool {
    let has_won = waiter.claim.take().is_some();
    queues
        .iter()
        .for_each(|queue| queue.lock().remove(KIND, (0, 0)));
    has_won
}

#[test]
fn exactly_one_of_two_pushes_a_timeout_and_a_disconnect_answers_a_waiter() {
    // Who gets the member of each key, whether the timeout won, and whether the disconnect did.
    let expected = [
        ("waiter", "nobody", false, false),
        ("next in line", "waiter", false, false),
        ("next in line", "nobody", true, false),
        ("next in line", "nobody", false, true),
    ];
    // Without a bound, four threads take twenty seconds.
    check_outcomes_with(Some(4), expected, || {
        let [waiter, next] = ["waiter", "next in line"].map(Waiter::new);
        let queues = [queue_of(&[&waiter, &next]), queue_of(&[&waiter])];
        let pushes = queues
            .clone()
            .map(|queue| thread::spawn(move || push(&queue, true)));
        let timed = waiter.clone();
        let timeout = thread::spawn(move || timed.claim.take().is_some());
        let has_left = disconnect(&waiter, &queues);
        let [first, second] = pushes.map(|push| push.join().unwrap());
        let has_timed_out = timeout.join().unwrap();

        assert_eq!(queues[0].lock().has_waiters_in(KIND), first == "waiter");
        assert!(queues[1].lock().is_empty());
        (first, second, has_timed_out, has_left)
    });
}

#[test]
fn waiter_that_is_deferred_keeps_its_place_until_it_leaves() {
    check_outcomes(
        [("a wake-up", false), ("nobody yet", true), ("nobody", true)],
        || {
            let waiter = Waiter::new("waiter");
            let queue = queue_of(&[&waiter]);
            let pushed_to = queue.clone();
            let pusher = thread::spawn(move || push(&pushed_to, false));
            let has_left = disconnect(&waiter, std::slice::from_ref(&queue));
            let taker = pusher.join().unwrap();
            assert!(queue.lock().is_empty());
            (taker, has_left)
        },
    );
}
