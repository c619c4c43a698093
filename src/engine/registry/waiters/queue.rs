//! Who gets to answer a blocked client.
//!
//! A waiter stands in the queue of each of its keys, and those may be served on different
//! threads, while its own connection may time out or close. All of them race for one [`AnswerSlot`].
//! Only the winner acts, so a member is popped only for a waiter that is sure to be told.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::sync::Mutex;

/// The right to answer a waiter, which one at a time can have.
pub struct AnswerSlot<T>(Mutex<Option<T>>);

impl<T> AnswerSlot<T> {
    pub fn new(answer_to: T) -> Self {
        Self(Mutex::new(Some(answer_to)))
    }

    pub fn take(&self) -> Option<T> {
        self.0.lock().take()
    }

    /// For a winner who has not answered after all.
    pub fn give_back(&self, answer_to: T) {
        *self.0.lock() = Some(answer_to);
    }
}

/// A threshold that the key must pass, and a ticket that rises with the time of arrival.
pub type Place = (u128, u64);

/// The waiters on one key, by place. Those who wait for the same thing share a lane, so that
/// waiters who cannot be served yet cost nothing to pass over.
pub struct WaitQueue<W, const LANES: usize>([BTreeMap<Place, Arc<W>>; LANES]);

impl<W, const LANES: usize> Default for WaitQueue<W, LANES> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| BTreeMap::new()))
    }
}

impl<W, const LANES: usize> WaitQueue<W, LANES> {
    pub fn push(&mut self, lane: usize, place: Place, waiter: Arc<W>) {
        self.0[lane].insert(place, waiter);
    }

    pub fn remove(&mut self, lane: usize, place: Place) {
        self.0[lane].remove(&place);
    }

    pub fn has_waiters_in(&self, lane: usize) -> bool {
        !self.0[lane].is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    /// Claims the earliest waiter of a ready lane. Those for whom `claim` loses are spoken for,
    /// and leave the queue too. One that fails `is_free` stays, and keeps all behind it waiting.
    pub fn claim_next<T>(
        &mut self,
        is_ready: impl Fn(usize, u128) -> bool,
        mut is_free: impl FnMut(&W) -> bool,
        claim: impl Fn(&W) -> Option<T>,
    ) -> Next<W, T> {
        loop {
            let firsts = self.0.iter_mut().enumerate().filter_map(|(lane, waiters)| {
                waiters
                    .first_entry()
                    .filter(|first| is_ready(lane, first.key().0))
            });
            let Some(first) = firsts.min_by_key(|first| *first.key()) else {
                return Next::Nobody;
            };
            if !is_free(first.get()) {
                return Next::Later(first.get().clone());
            }
            let waiter = first.remove();
            if let Some(answer_to) = claim(&waiter) {
                return Next::Claimed(waiter, answer_to);
            }
        }
    }
}

pub enum Next<W, T> {
    Claimed(Arc<W>, T),
    Later(Arc<W>),
    Nobody,
}
