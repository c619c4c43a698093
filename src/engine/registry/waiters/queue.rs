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

/// Whether the waiters of this one's kind form a line for each threshold.
pub type HasLines<W> = fn(&W) -> bool;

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

    /// The first waiter of each line, with its kind and position.
    fn heads(&self, has_lines: HasLines<W>) -> impl Iterator<Item = (usize, Position, &Arc<W>)> {
        self.0.iter().enumerate().flat_map(move |(kind, waiters)| {
            let heads =
                std::iter::successors(waiters.iter().next(), move |&(&(threshold, _), head)| {
                    let next = threshold.checked_add(1).filter(|_| has_lines(head))?;
                    waiters.range((next, 0)..).next()
                });
            heads.map(move |(&position, head)| (kind, position, head))
        })
    }

    /// The first of each line, and then up to `count` of each in all.
    pub fn firsts(&self, count: usize, has_lines: HasLines<W>) -> [Vec<&Arc<W>>; 2] {
        let rest = self
            .heads(has_lines)
            .flat_map(|(kind, head, _)| self.0[kind].range(head..).take(count).skip(1));
        [
            self.heads(has_lines).map(|(.., head)| head).collect(),
            rest.map(|(_, waiter)| waiter).collect(),
        ]
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    /// Claims the earliest waiter of a ready line. Those for whom `claim` loses are spoken for,
    /// and leave the queue too. One that fails `is_free` stays, and keeps all behind it waiting.
    pub fn claim_next<T>(
        &mut self,
        has_lines: HasLines<W>,
        is_ready: impl Fn(&W, u128) -> bool,
        mut is_free: impl FnMut(&W) -> bool,
        claim: impl Fn(&W) -> Option<T>,
    ) -> Next<W, T> {
        loop {
            let ready = self
                .heads(has_lines)
                .filter(|&(_, (threshold, _), head)| is_ready(head, threshold));
            let Some((kind, position, waiter)) = ready.min_by_key(|&(_, position, _)| position)
            else {
                return Next::Nobody;
            };
            let waiter = waiter.clone();
            if !is_free(&waiter) {
                return Next::Later(waiter);
            }
            self.remove(kind, position);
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
