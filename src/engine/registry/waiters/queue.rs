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
pub type Position = (u128, u64);

/// The waiters on one key, by position. Those who wait for the same thing are of one kind, so that
/// waiters who cannot be served yet cost nothing to pass over.
pub struct WaitQueue<W, const KINDS: usize>([BTreeMap<Position, Arc<W>>; KINDS]);

impl<W, const KINDS: usize> Default for WaitQueue<W, KINDS> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| BTreeMap::new()))
    }
}

impl<W, const KINDS: usize> WaitQueue<W, KINDS> {
    pub fn push(&mut self, kind: usize, position: Position, waiter: Arc<W>) {
        self.0[kind].insert(position, waiter);
    }

    pub fn remove(&mut self, kind: usize, position: Position) {
        self.0[kind].remove(&position);
    }

    pub fn has_waiters_in(&self, kind: usize) -> bool {
        !self.0[kind].is_empty()
    }

    /// The first of each kind, and then the rest of the first `count` of each.
    pub fn firsts(&self, count: usize) -> impl Iterator<Item = &Arc<W>> {
        let heads = self.0.iter().filter_map(|waiters| waiters.values().next());
        heads.chain((self.0.iter()).flat_map(move |waiters| waiters.values().take(count).skip(1)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    /// Claims the earliest waiter of a ready kind. Those for whom `claim` loses are spoken for,
    /// and leave the queue too. One that fails `is_free` stays, and keeps all behind it waiting.
    pub fn claim_next<T>(
        &mut self,
        is_ready: impl Fn(usize, u128) -> bool,
        mut is_free: impl FnMut(&W) -> bool,
        claim: impl Fn(&W) -> Option<T>,
    ) -> Next<W, T> {
        loop {
            let firsts = self.0.iter_mut().enumerate().filter_map(|(kind, waiters)| {
                waiters
                    .first_entry()
                    .filter(|first| is_ready(kind, first.key().0))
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
