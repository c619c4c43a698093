//! Loom runs the server's own key table, versions, intents, lock table, sequencer, queue of
//! waiters and run queues, in every order of steps.
//!
//! The threads around them are written here, after `engine::shard`. What is stood in for is listed
//! in `sync`, and in `docs/testing.md`.

mod commits;
mod core;
mod hand_over;
mod publication;
mod sync;
mod undeclared;
mod waiters;

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::Arc;

use self::core::{collections, command, config, engine, keyspace, scheduler};

/// Runs `model` in every order. It must give each of `expected` in some order, which shows that
/// the race is real, and nothing else in any.
#[track_caller]
fn check_outcomes<T: Ord + Debug + Send + 'static>(
    expected: impl IntoIterator<Item = T>,
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    check_outcomes_with(None, expected, model);
}

/// The same, for the orders in which threads are interrupted at most `preemptions` times.
#[track_caller]
fn check_outcomes_with<T: Ord + Debug + Send + 'static>(
    preemptions: Option<usize>,
    expected: impl IntoIterator<Item = T>,
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    let seen = Arc::new(std::sync::Mutex::new(BTreeSet::new()));
    let (mut builder, sink) = (loom::model::Builder::new(), seen.clone());
    builder.max_branches = 10_000;
    builder.preemption_bound = preemptions;
    let model = Arc::new(model);
    builder.check(move || {
        let model = model.clone();
        let outcome = spawn(move || model()).join().unwrap();
        sink.lock().unwrap().insert(outcome);
    });
    assert_eq!(*seen.lock().unwrap(), BTreeSet::from_iter(expected));
}

/// Loom's own stacks are too small for a shard's tables.
fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new()
        .stack_size(1 << 15)
        .spawn(work)
        .unwrap()
}
