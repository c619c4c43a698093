//! Getting back under `maxmemory`: first by the frees that are to come, and then by eviction.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::eviction::{Evictor, evictable_keys};
use super::limit::margin_bytes;
use super::{Chore, Keeper, allocator};

/// Memory may pass the limit with no write to notice it.
const TICK: Duration = Duration::from_millis(250);

/// A large request may also be one that blocks.
const MAX_BULKY_WAIT: Duration = Duration::from_millis(200);

/// For a write that has met the limit. Returns whether it may go on.
pub async fn make_room(keeper: &impl Keeper) -> bool {
    let limit = keeper.limit();
    if !keeper.reclaimer().has_unfreed() && evictable_keys(keeper).iter().all(|&keys| keys == 0) {
        allocator::report();
        return !limit.is_passed(&keeper.config(), keeper.stats());
    }
    let (answer_to, answer) = oneshot::channel();
    limit.waiting.lock().push(answer_to);
    limit.wanted.notify_one();
    answer.await.unwrap_or(false)
}

/// Waits until all that no key leads to by now is freed.
pub(super) async fn await_frees(keeper: &impl Keeper) {
    let ask = |shard| {
        let (done_to, done) = oneshot::channel();
        keeper.assign(shard, Chore::Free(done_to));
        done
    };
    for done in Vec::from_iter((0..keeper.config().shards).map(ask)) {
        let _ = done.await;
    }
    keeper.reclaimer().catch_up().await;
    allocator::report();
}

pub async fn keep_within_limit(keeper: Arc<impl Keeper>) {
    let (keeper, mut evictor) = (&*keeper, Evictor::default());
    let limit = keeper.limit();
    loop {
        if tokio::time::timeout(TICK, limit.wanted.notified())
            .await
            .is_err()
        {
            limit.is_eviction_wanted.store(false, Relaxed);
            limit.is_passed(&keeper.config(), keeper.stats());
        } else if get_under_limit(keeper, &mut evictor).await {
            limit.is_eviction_wanted.store(false, Relaxed);
        }
    }
}

/// Returns whether it has come far enough below the limit.
async fn get_under_limit(keeper: &impl Keeper, evictor: &mut Evictor) -> bool {
    let limit = keeper.limit();
    let (mut waiting, mut lowest_bytes) = (Vec::new(), limit.counted_bytes(keeper.stats()));
    let started = Instant::now();
    evictor.begin();
    loop {
        while limit.has_bulky_requests() && started.elapsed() < MAX_BULKY_WAIT {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        waiting.append(&mut limit.waiting.lock());
        await_frees(keeper).await;
        let max_bytes = match keeper.config().maxmemory {
            0 => u64::MAX,
            bytes => bytes,
        };
        let bytes = limit.counted_bytes(keeper.stats());
        let excess_bytes = bytes.saturating_sub(max_bytes - margin_bytes(max_bytes) * 5 / 4);
        let is_enough = bytes <= max_bytes - margin_bytes(max_bytes) * 9 / 8;
        let goes_on = !is_enough && evictor.has_hope(keeper);
        // Far above a limit that has been lowered, writers go on whenever eviction has outrun them.
        let has_room =
            bytes <= max_bytes || (goes_on && bytes + margin_bytes(max_bytes) < lowest_bytes);
        if has_room || !goes_on {
            (waiting.drain(..)).for_each(|answer_to| _ = answer_to.send(has_room));
            lowest_bytes = lowest_bytes.min(bytes);
        }
        if !goes_on {
            return is_enough;
        }
        evictor.evict(keeper, excess_bytes as usize).await;
    }
}
