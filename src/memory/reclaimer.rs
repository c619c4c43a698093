//! The thread that frees large values, and the count of frees that are still to come.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;

use super::allocator;
use crate::keyspace::Garbage;

/// A reader may still hold a value for some microseconds after its key is gone. Waiting for that
/// leaves the last reference, and so the work of freeing, to this thread.
const READERS_GRACE: Duration = Duration::from_millis(2);

/// Whoever has something that no key leads to any more holds one of these until that is freed.
///
/// Nothing guesses at the bytes. A write that meets the limit waits for the frees, and then goes
/// by what is really in use.
#[derive(Clone, Default)]
pub struct Unfreed(Arc<()>);

enum Arrival {
    Garbage(Garbage, Unfreed),
    Mark(oneshot::Sender<()>),
}

pub struct Reclaimer {
    arrivals: mpsc::Sender<Arrival>,
    unfreed: Unfreed,
}

fn free_for_ever(arrivals: mpsc::Receiver<Arrival>) {
    while let Ok(first) = arrivals.recv() {
        let arrived = Vec::from_iter(std::iter::once(first).chain(arrivals.try_iter()));
        if arrived
            .iter()
            .any(|one| matches!(one, Arrival::Garbage(..)))
        {
            std::thread::sleep(READERS_GRACE);
        }
        for arrival in arrived {
            match arrival {
                Arrival::Garbage(garbage, _unfreed) => {
                    drop(garbage);
                    allocator::report();
                }
                Arrival::Mark(reached) => _ = reached.send(()),
            }
        }
    }
}

impl Reclaimer {
    pub fn start() -> io::Result<Self> {
        let (arrivals, queue) = mpsc::channel();
        std::thread::Builder::new()
            .name("reclaimer".into())
            .spawn(move || free_for_ever(queue))?;
        Ok(Self {
            arrivals,
            unfreed: Unfreed::default(),
        })
    }

    pub fn discard(&self, garbage: Garbage) {
        // With the thread gone, it is freed here.
        let _ = (self.arrivals).send(Arrival::Garbage(garbage, self.note_unfreed()));
    }

    pub fn note_unfreed(&self) -> Unfreed {
        self.unfreed.clone()
    }

    pub(super) fn has_unfreed(&self) -> bool {
        Arc::strong_count(&self.unfreed.0) > 1
    }

    /// Waits until all that has been discarded so far is freed.
    pub(super) async fn catch_up(&self) {
        if self.has_unfreed() {
            let (reached, mark) = oneshot::channel();
            let _ = self.arrivals.send(Arrival::Mark(reached));
            let _ = mark.await;
        }
    }
}
