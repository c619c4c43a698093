//! Loom runs the engine's `published` and `waiting`, the very files, in every order of steps.
//!
//! The threads around them are written here, after `shard`, `coordinator` and `blocked`. What is
//! stood in for is listed in `sync`, and in `docs/consistency.md`.

#[path = "../../src/engine/published.rs"]
mod published;
mod sync;
#[path = "../../src/engine/waiting.rs"]
mod waiting;

mod commits;
mod versions;
mod waiters;

use std::collections::BTreeSet;
use std::fmt::Debug;

use published::{Hashed, Pinned, Published};
use sync::Arc;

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
    builder.check(move || {
        let outcome = model();
        sink.lock().unwrap().insert(outcome);
    });
    assert_eq!(*seen.lock().unwrap(), BTreeSet::from_iter(expected));
}

/// Even keys share one line and odd keys the other. All have one tag, so that only the comparison
/// of keys tells them apart.
type Key = u64;

impl Hashed for Key {
    fn key_hash(&self) -> u64 {
        *self
    }
}

/// A shard's published versions, whose values are numbers.
#[derive(Clone)]
struct Shard(Arc<Published<Key, u32>>);

impl Shard {
    /// Each of `keys` is published as 0.
    fn with(keys: &[Key]) -> Self {
        let versions = Published::new(2);
        keys.iter()
            .for_each(|key| assert!(versions.offer(key, || 0)));
        Self(Arc::new(versions))
    }

    fn pin(&self, key: Key) -> Option<Pinned<Key, u32>> {
        self.0.read(key, |other| *other == key)
    }

    /// `None` is a reader who takes the queue.
    fn read(&self, key: Key) -> Option<u32> {
        self.pin(key).map(|version| version.value)
    }

    fn write(&self, keys: &[Key], value: u32) {
        self.0.update(keys.iter(), |_| value);
    }
}
