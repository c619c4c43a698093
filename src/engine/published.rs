//! The versions that a shard has published, for any thread to read without a lock.
//!
//! Only keys that are being read are here: a reader that misses takes the shard's queue, and the
//! shard publishes the key. It then publishes each change, until many have gone by unread.
//! A key that is not here is shared with nobody, and so is changed in place.
//!
//! A version is always the key's latest committed value, unless the key is *hidden*. Whoever is
//! to change several keys as one hides them all first, and each is revealed only after its new
//! version is out. So a reader who has seen one of them change cannot find another unchanged.
//!
//! A job on one key hides nothing, and takes effect when its version is out. That is too late
//! once a job on several keys is queued behind it, for others may see that one's effects, or
//! overwrite what it has read, while this shard is still busy. [`Mark`] covers that case.
//!
//! Only the shard writes versions. Any thread may mark and unmark.

use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use smallvec::SmallVec;

use super::sync::{Arc, ArcSwapOption, AtomicBool, AtomicU32, AtomicU64, Guard};

/// Keys in a line, which then fills one cache line.
const WAYS: usize = 6;
/// A key is withdrawn once this many of its versions in a row have found no reader.
pub const MAX_UNREAD_VERSIONS: u8 = 32;

pub trait Hashed: Clone + PartialEq {
    fn key_hash(&self) -> u64;
}

/// What a job leaves on a key from before it joins the queue until it is done with the key.
#[derive(Clone, Copy)]
pub enum Mark {
    /// It has several keys, and may change this one. The key is hidden.
    Hide,
    /// It has only this key, and may change it.
    Change,
    /// It has several keys, and only reads this one. The key is hidden if it also has a `Change`.
    Follow,
}

pub struct Version<K, V> {
    pub key: K,
    pub value: V,
    was_read: AtomicBool,
    /// How many versions before this one went unread.
    unread_before: u8,
}

#[repr(align(64))]
struct Line<K, V> {
    /// A byte of each way's hash, or 0 if the way is free.
    tags: AtomicU64,
    /// Marks are counted for the line, and so apply to all its keys.
    hiders: AtomicU32,
    followers: AtomicU32,
    ways: [ArcSwapOption<Version<K, V>>; WAYS],
}

/// What changes often and readers seldom need, kept out of their cache line.
struct Margin {
    changers: AtomicU32,
    /// Misses that found the line full.
    misses: AtomicU32,
}

/// A version that a reader holds.
pub struct Pinned<K, V>(Guard<Version<K, V>>);

impl<K, V> Deref for Pinned<K, V> {
    type Target = Version<K, V>;

    #[inline]
    fn deref(&self) -> &Version<K, V> {
        self.0
            .as_deref()
            .expect("only a published version is pinned")
    }
}

#[inline]
fn tag_of(hash: u64) -> u8 {
    ((hash >> 24) as u8).max(1)
}

impl<K, V> Line<K, V> {
    #[inline]
    fn find(&self, hash: u64, is_key: impl Fn(&K) -> bool) -> Option<(usize, Pinned<K, V>)> {
        let tags = self.tags.load(SeqCst).to_le_bytes();
        (0..WAYS)
            .filter(|&way| tags[way] == tag_of(hash))
            .find_map(|way| {
                let version = self.ways[way].load();
                version
                    .as_ref()
                    .is_some_and(|version| is_key(&version.key))
                    .then(|| (way, Pinned(version)))
            })
    }

    fn set(&self, way: usize, tag: u8, version: Option<Version<K, V>>) {
        self.ways[way].store(version.map(Arc::new));
        let mut tags = self.tags.load(Relaxed).to_le_bytes();
        if tags[way] != tag {
            tags[way] = tag;
            self.tags.store(u64::from_le_bytes(tags), SeqCst);
        }
    }

    /// A free way, or now and then one whose key has not been read since the last look.
    fn vacancy(&self, misses: &AtomicU32) -> Option<usize> {
        /// More keys are being read than fit. Swapping on every miss would only add to the work.
        const MISSES_PER_EVICTION: u32 = 16;
        let tags = self.tags.load(Relaxed).to_le_bytes();
        tags[..WAYS].iter().position(|&tag| tag == 0).or_else(|| {
            misses
                .fetch_add(1, Relaxed)
                .is_multiple_of(MISSES_PER_EVICTION)
                .then_some(())?;
            let is_unread = |way: &ArcSwapOption<Version<K, V>>| {
                way.load().as_ref().is_none_or(|version| {
                    version.unread_before > 0 || !version.was_read.swap(false, Relaxed)
                })
            };
            self.ways.iter().position(is_unread)
        })
    }
}

pub struct Published<K, V> {
    lines: Box<[Line<K, V>]>,
    margins: Box<[Margin]>,
    /// While above 0, every key is hidden.
    hiders: AtomicU32,
}

impl<K: Hashed, V> Published<K, V> {
    /// `lines` must be a power of two.
    pub fn new(lines: usize) -> Self {
        let line = |_| Line {
            tags: AtomicU64::new(0),
            hiders: AtomicU32::new(0),
            followers: AtomicU32::new(0),
            ways: std::array::from_fn(|_| ArcSwapOption::empty()),
        };
        let margin = |_| Margin {
            changers: AtomicU32::new(0),
            misses: AtomicU32::new(0),
        };
        Self {
            lines: (0..lines).map(line).collect(),
            margins: (0..lines).map(margin).collect(),
            hiders: AtomicU32::new(0),
        }
    }

    #[inline]
    fn line(&self, hash: u64) -> &Line<K, V> {
        &self.lines[hash as usize & (self.lines.len() - 1)]
    }

    #[inline]
    fn margin(&self, hash: u64) -> &Margin {
        &self.margins[hash as usize & (self.margins.len() - 1)]
    }

    #[inline]
    fn marks(&self, hash: u64, mark: Mark) -> &AtomicU32 {
        match mark {
            Mark::Hide => &self.line(hash).hiders,
            Mark::Change => &self.margin(hash).changers,
            Mark::Follow => &self.line(hash).followers,
        }
    }

    /// Whether a change to this key, or to one that shares its line, may count as made though it
    /// is not published.
    #[inline]
    pub fn is_hidden(&self, hash: u64) -> bool {
        let has = |mark| self.marks(hash, mark).load(SeqCst) != 0;
        self.hiders.load(SeqCst) != 0 || has(Mark::Hide) || (has(Mark::Follow) && has(Mark::Change))
    }

    /// The key's current version, unless it is hidden or not published.
    #[inline]
    pub fn read(&self, hash: u64, is_key: impl Fn(&K) -> bool) -> Option<Pinned<K, V>> {
        // The check comes first: a version loaded before it could be one that a change, since
        // finished and revealed, has replaced along with another key.
        if self.is_hidden(hash) {
            return None;
        }
        let (_, version) = self.line(hash).find(hash, is_key)?;
        // Writing only when it changes keeps a hot version's cache line shared.
        if !version.was_read.load(Relaxed) {
            version.was_read.store(true, Relaxed);
        }
        Some(version)
    }

    #[inline]
    pub fn mark(&self, hash: u64, mark: Mark) {
        self.marks(hash, mark).fetch_add(1, SeqCst);
    }

    /// Whatever the job and those before it did to the key must have been published.
    #[inline]
    pub fn unmark(&self, hash: u64, mark: Mark) {
        self.marks(hash, mark).fetch_sub(1, SeqCst);
    }

    #[inline]
    pub fn hide(&self, hash: u64) {
        self.mark(hash, Mark::Hide);
    }

    #[inline]
    pub fn reveal(&self, hash: u64) {
        self.unmark(hash, Mark::Hide);
    }

    pub fn hide_all(&self) {
        self.hiders.fetch_add(1, SeqCst);
    }

    pub fn reveal_all(&self) {
        self.hiders.fetch_sub(1, SeqCst);
    }

    #[cfg(test)]
    pub fn has_marks(&self) -> bool {
        let has_mark = |line| {
            [Mark::Hide, Mark::Change, Mark::Follow]
                .iter()
                .any(|&mark| self.marks(line, mark).load(SeqCst) != 0)
        };
        self.hiders.load(SeqCst) != 0 || (0..self.lines.len() as u64).any(has_mark)
    }

    /// Publishes a key that a reader has missed, if there is room. Returns whether it did.
    /// Changes to other keys must have been published first.
    pub fn offer(&self, key: &K, value: impl FnOnce() -> V) -> bool {
        let line = self.line(key.key_hash());
        if let Some((_, version)) = line.find(key.key_hash(), |other| other == key) {
            // Its reader found it hidden.
            version.was_read.store(true, Relaxed);
            return false;
        }
        let misses = &self.margin(key.key_hash()).misses;
        line.vacancy(misses).is_some_and(|way| {
            let version = Version {
                key: key.clone(),
                value: value(),
                was_read: AtomicBool::new(false),
                unread_before: 0,
            };
            line.set(way, tag_of(key.key_hash()), Some(version));
            true
        })
    }

    /// Brings the versions of `changed` keys up to date, as one step to any reader. Returns how
    /// many it published; the others were not published, or have been withdrawn.
    pub fn update<'k>(&self, changed: impl Iterator<Item = &'k K>, value: impl Fn(&K) -> V) -> u64
    where
        K: 'k,
    {
        let mut stale = SmallVec::<[(u64, usize, &K); 8]>::new();
        let mut previous = None;
        for key in changed.filter(|&key| previous.replace(key) != Some(key)) {
            let hash = key.key_hash();
            stale.extend(
                self.line(hash)
                    .find(hash, |other| other == key)
                    .map(|(way, _)| (hash, way, key)),
            );
        }
        stale.sort_unstable_by_key(|&(hash, way, _)| (hash, way));
        stale.dedup_by_key(|&mut (hash, way, _)| (hash, way));

        let hidden = if stale.len() > 1 { &stale[..] } else { &[] };
        hidden.iter().for_each(|&(hash, ..)| self.hide(hash));
        let mut published = 0;
        for &(hash, way, key) in &stale {
            let line = self.line(hash);
            let unread_before = match line.ways[way].load().as_ref() {
                Some(old) if !old.was_read.load(Relaxed) => old.unread_before + 1,
                _ => 0,
            };
            if unread_before < MAX_UNREAD_VERSIONS {
                let version = Version {
                    key: key.clone(),
                    value: value(key),
                    was_read: AtomicBool::new(false),
                    unread_before,
                };
                line.set(way, tag_of(hash), Some(version));
                published += 1;
            } else {
                line.set(way, 0, None);
            }
        }
        hidden.iter().for_each(|&(hash, ..)| self.reveal(hash));
        published
    }

    /// Withdraws every key. They must all be hidden.
    pub fn withdraw_all(&self) {
        for line in &self.lines {
            let tags = line.tags.load(Relaxed).to_le_bytes();
            (0..WAYS)
                .filter(|&way| tags[way] != 0)
                .for_each(|way| line.set(way, 0, None));
        }
    }
}

/// Pins `count` keys as they all were at one instant, and adds them to `pins`; or adds nothing.
///
/// It reads them all and then reads them again. A version that is still current was current
/// in between, and being pinned it cannot have been freed and its address reused.
pub fn read_together<K, V>(
    count: usize,
    read: impl Fn(usize) -> Option<Pinned<K, V>>,
    pins: &mut Vec<Pinned<K, V>>,
) -> bool {
    let start = pins.len();
    pins.extend((0..count).map_while(&read));
    let is_current = |index: usize| {
        read(index).is_some_and(|again| std::ptr::eq(&*again, &*pins[start + index]))
    };
    // The last key was read after all the others, and before they are read again.
    let is_one_instant =
        pins.len() == start + count && (0..count.saturating_sub(1)).all(is_current);
    if !is_one_instant {
        pins.truncate(start);
    }
    is_one_instant
}
