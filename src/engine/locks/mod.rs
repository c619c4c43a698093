//! Who is next for each of a shard's keys that is lent out or waited for.
//!
//! Each such key has a line, first come first served. A task joins the lines of all its keys at
//! once, and tasks arrive in the same order on every shard, so no two can wait for each other.

use std::collections::VecDeque;

use hashbrown::HashTable;
use slab::Slab;

use crate::keyspace::{Key, OwnedKey};

const KEPT_LINES: usize = 8192;

/// A task's place in the line for one of its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) struct Place {
    pub ticket: usize,
    /// Which of the task's distinct keys.
    pub index: usize,
}

struct Claim {
    key: OwnedKey,
    next: Option<Place>,
    is_released: bool,
}

struct Waiting<T> {
    task: Option<T>,
    claims: Vec<Claim>,
    ungranted: usize,
}

pub(in crate::engine) struct LockTable<T> {
    tasks: Slab<Waiting<T>>,
    /// The last place in each line.
    tails: HashTable<Place>,
    /// Places that have reached the front.
    granted: VecDeque<Place>,
}

impl<T> LockTable<T> {
    pub fn new() -> Self {
        Self {
            tasks: Slab::new(),
            tails: HashTable::new(),
            granted: VecDeque::new(),
        }
    }

    fn key_at(tasks: &Slab<Waiting<T>>, place: Place) -> Key<'_> {
        tasks[place.ticket].claims[place.index].key.key()
    }

    pub fn key(&self, place: Place) -> Key<'_> {
        Self::key_at(&self.tasks, place)
    }

    pub fn claim_count(&self, ticket: usize) -> usize {
        self.tasks[ticket].claims.len()
    }

    /// Whether the task has been told of all its keys.
    pub fn has_all(&self, ticket: usize) -> bool {
        self.tasks[ticket].ungranted == 0
    }

    pub fn task_count(&self) -> usize {
        self.tasks.len()
    }

    pub fn busy_count(&self) -> usize {
        self.tails.len()
    }

    pub fn has_grants(&self) -> bool {
        !self.granted.is_empty()
    }

    #[inline]
    pub fn is_busy(&self, key: Key<'_>) -> bool {
        self.tails
            .find(key.hash, |&tail| Self::key_at(&self.tasks, tail) == key)
            .is_some()
    }

    pub fn busy_keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.tails
            .iter()
            .map(|&tail| Self::key_at(&self.tasks, tail))
    }

    /// Starts a task, to which [`Self::claim`] adds keys and [`Self::entrust`] the task itself.
    pub fn open(&mut self, expected_keys: usize) -> usize {
        self.tasks.insert(Waiting {
            task: None,
            claims: Vec::with_capacity(expected_keys),
            ungranted: 0,
        })
    }

    pub fn claim(&mut self, ticket: usize, key: Key<'_>) {
        let place = Place {
            ticket,
            index: self.tasks[ticket].claims.len(),
        };
        let tasks = &mut self.tasks;
        match self
            .tails
            .find_mut(key.hash, |&tail| Self::key_at(tasks, tail) == key)
        {
            Some(tail) if tail.ticket == ticket => return,
            Some(tail) => {
                tasks[tail.ticket].claims[tail.index].next = Some(place);
                *tail = place;
            }
            None => {
                self.tails
                    .insert_unique(key.hash, place, |&tail| Self::key_at(tasks, tail).hash);
                self.granted.push_back(place);
            }
        }
        tasks[ticket].claims.push(Claim {
            key: key.owned(),
            next: None,
            is_released: false,
        });
        tasks[ticket].ungranted += 1;
    }

    pub fn entrust(&mut self, ticket: usize, task: T) {
        self.tasks[ticket].task = Some(task);
    }

    pub fn task(&mut self, ticket: usize) -> &mut Option<T> {
        &mut self.tasks[ticket].task
    }

    /// A place that has reached the front, and whether it is its task's last to do so.
    pub fn next_grant(&mut self) -> Option<(Place, bool)> {
        let place = self.granted.pop_front()?;
        let ungranted = &mut self.tasks[place.ticket].ungranted;
        *ungranted -= 1;
        Some((place, *ungranted == 0))
    }

    /// Passes a key on from the front of its line.
    pub fn release(&mut self, place: Place) {
        let claim = &mut self.tasks[place.ticket].claims[place.index];
        if std::mem::replace(&mut claim.is_released, true) {
            return;
        }
        match claim.next {
            Some(next) => self.granted.push_back(next),
            None => {
                _ = self
                    .tails
                    .find_entry(claim.key.key().hash, |&tail| tail == place)
                    .map(|tail| tail.remove())
            }
        }
    }

    /// Ends a task that has been granted all its keys.
    pub fn close(&mut self, ticket: usize) {
        (0..self.tasks[ticket].claims.len())
            .for_each(|index| self.release(Place { ticket, index }));
        self.tasks.remove(ticket);
        if self.tasks.is_empty() && self.tails.capacity() > KEPT_LINES {
            *self = Self::new();
        }
    }
}
