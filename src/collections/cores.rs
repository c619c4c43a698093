//! Spreads independent parts of a large job over the cores that no other such job is using.

use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// Started by the first large job. Without it, each job has only its own thread.
static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let builder = ThreadPoolBuilder::new()
        .num_threads(*CORES - 1)
        .thread_name(|_| "algebra".into())
        .start_handler(|_| crate::telemetry::cpu::lower_priority());
    builder.build().ok()
});

/// The threads at work in [`map`], callers included.
static BUSY: AtomicUsize = AtomicUsize::new(0);

/// How many threads a job that starts now would have, its own included.
pub fn available() -> usize {
    CORES.saturating_sub(BUSY.load(Relaxed)).max(1)
}

/// The result of `work` for each part, in order. A part should take a good 100 µs.
pub fn map<T: Send>(parts: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    if parts < 2 || *CORES < 2 {
        return (0..parts).map(work).collect();
    }
    // A job takes only threads that are free, and so never waits behind another.
    let claim = |busy: usize| CORES.saturating_sub(busy).clamp(1, parts);
    let threads = claim(BUSY.update(Relaxed, Relaxed, |busy| busy + claim(busy)));
    let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::with_capacity(parts)));
    let take_parts = || {
        while let Some(part) = Some(next.fetch_add(1, Relaxed)).filter(|&part| part < parts) {
            let result = work(part);
            results.lock().push((part, result));
        }
    };
    match &*POOL {
        Some(pool) => pool.in_place_scope(|scope| {
            (1..threads).for_each(|_| scope.spawn(|_| take_parts()));
            take_parts();
        }),
        None => take_parts(),
    }
    BUSY.fetch_sub(threads, Relaxed);
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|&(part, _)| part);
    results.into_iter().map(|(_, result)| result).collect()
}

/// The places of one part, where `len` places are cut into parts of `part_len`.
pub fn share(len: usize, part_len: usize, part: usize) -> Range<usize> {
    part * part_len..len.min((part + 1) * part_len)
}
