//! Who gets to answer a blocked client.
//!
//! A waiter stands in the queue of each of its keys, and those may be served on different
//! threads, while its own connection may time out or close. All of them race for one [`Claim`].
//! Only the winner acts, so a member is popped only for a waiter that is sure to be told.

use std::collections::BTreeMap;

use super::sync::{Arc, Mutex};

/// The right to answer a waiter, which can be taken once.
pub struct Claim<T>(Mutex<Option<T>>);

impl<T> Claim<T> {
    pub fn new(answer_to: T) -> Self {
        Self(Mutex::new(Some(answer_to)))
    }

    pub fn take(&self) -> Option<T> {
        self.0.lock().take()
    }
}

/// The waiters on one key, by ticket. Those who wait for the same thing share a lane, so that
/// waiters who cannot be served yet cost nothing to pass over.
pub struct WaitQueue<W, const LANES: usize>([BTreeMap<u64, Arc<W>>; LANES]);

impl<W, const LANES: usize> Default for WaitQueue<W, LANES> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| BTreeMap::new()))
    }
}

impl<W, const LANES: usize> WaitQueue<W, LANES> {
    pub fn push(&mut self, lane: usize, ticket: u64, waiter: Arc<W>) {
        self.0[lane].insert(ticket, waiter);
    }

    pub fn remove(&mut self, lane: usize, ticket: u64) {
        self.0[lane].remove(&ticket);
    }

    pub fn has_waiters_in(&self, lane: usize) -> bool {
        !self.0[lane].is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    /// The earliest waiter of a ready lane for whom `claim` wins. Those passed over are spoken
    /// for, and leave the queue too.
    pub fn claim_next<T>(
        &mut self,
        is_ready: impl Fn(usize) -> bool,
        mut claim: impl FnMut(&W) -> Option<T>,
    ) -> Option<(Arc<W>, T)> {
        loop {
            let ready = (0..LANES).filter(|&lane| is_ready(lane));
            let (_, lane) = ready
                .filter_map(|lane| Some((*self.0[lane].first_key_value()?.0, lane)))
                .min()?;
            let (_, waiter) = self.0[lane].pop_first()?;
            if let Some(answer_to) = claim(&waiter) {
                return Some((waiter, answer_to));
            }
        }
    }
}
