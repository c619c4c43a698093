//! Which clients may have which keys in their caches.
//!
//! A reader enters its key *before* it reads. A writer takes the key out *after* it has published,
//! and tells those who were there. So whoever has read the old value is told.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use crate::keyspace::Key;
use crate::sync::{AtomicUsize, Mutex};

/// The ids of clients, in order.
pub type Readers = SmallVec<[u64; 2]>;

/// By the hash of a name, which is the same in every database.
type Stripe = BTreeMap<u32, SmallVec<[(Box<[u8]>, Readers); 1]>>;

pub struct TrackedKeys {
    stripes: Box<[Mutex<Stripe>]>,
    count: AtomicUsize,
    next_to_evict: AtomicUsize,
}

impl TrackedKeys {
    pub fn new(stripes: usize) -> Self {
        Self {
            stripes: (0..stripes).map(|_| Mutex::new(Stripe::new())).collect(),
            count: AtomicUsize::new(0),
            next_to_evict: AtomicUsize::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    fn place(&self, key: Key<'_>) -> (&Mutex<Stripe>, u32) {
        let hash = (key.hash >> 32) as u32;
        (&self.stripes[hash as usize % self.stripes.len()], hash)
    }

    /// Now and then, it drops the key's readers for whom `is_tracking` fails.
    pub fn enter(&self, key: Key<'_>, reader: u64, is_tracking: impl Fn(u64) -> bool) {
        let (stripe, hash) = self.place(key);
        let mut stripe = stripe.lock();
        let alike = stripe.entry(hash).or_default();
        let at = alike
            .iter()
            .position(|(name, _)| **name == *key.name)
            .unwrap_or_else(|| {
                self.count.fetch_add(1, Relaxed);
                alike.push((key.name.into(), Readers::new()));
                alike.len() - 1
            });
        let readers = &mut alike[at].1;
        if let Err(place) = readers.binary_search(&reader) {
            readers.insert(place, reader);
            if readers.len() > 4 && readers.len().is_power_of_two() {
                readers.retain(|&mut id| is_tracking(id));
            }
        }
    }

    /// Takes the key's readers out, but for one that `stays`.
    pub fn take(&self, key: Key<'_>, stays: Option<u64>) -> Option<Readers> {
        let (stripe, hash) = self.place(key);
        let mut stripe = stripe.lock();
        let alike = stripe.get_mut(&hash)?;
        let at = alike.iter().position(|(name, _)| **name == *key.name)?;
        let mut readers = std::mem::take(&mut alike[at].1);
        if let Some(place) = stays.and_then(|id| readers.binary_search(&id).ok()) {
            alike[at].1.push(readers.remove(place));
            return Some(readers);
        }
        alike.swap_remove(at);
        if alike.is_empty() {
            stripe.remove(&hash);
        }
        self.count.fetch_sub(1, Relaxed);
        Some(readers)
    }

    /// Takes some key out.
    pub fn evict(&self) -> Option<(Box<[u8]>, Readers)> {
        self.stripes.iter().find_map(|_| {
            let mut stripe =
                self.stripes[self.next_to_evict.fetch_add(1, Relaxed) % self.stripes.len()].lock();
            let mut first = stripe.first_entry()?;
            let evicted = first.get_mut().pop();
            if first.get().is_empty() {
                first.remove();
            }
            self.count.fetch_sub(1, Relaxed);
            evicted
        })
    }

    /// Returns what there was, which may take long to free.
    pub fn clear(&self) -> impl Send + use<> {
        let take = |stripe: &Mutex<Stripe>| {
            let taken = std::mem::take(&mut *stripe.lock());
            self.count
                .fetch_sub(taken.values().map(SmallVec::len).sum(), Relaxed);
            taken
        };
        Vec::from_iter(self.stripes.iter().map(take))
    }
}
