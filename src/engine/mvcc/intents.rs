//! What tells a lock-free reader that a key's row may be behind, so that it must take the queue.
//!
//! A row is its key's latest committed value, unless the key is *hidden*. Whoever is to change
//! several keys as one hides them all first, and each is revealed only after its new row is out.
//! So a reader who has seen one of them change cannot find another unchanged.
//!
//! A job on one key hides nothing, and takes effect when its row is out. That is too late once a
//! job on several keys is queued behind it, for others may see that one's effects, or overwrite
//! what it has read, while this shard is still busy. [`Intent`] covers that case.
//!
//! Intents are counted for each line of hashes, and so apply to all its keys.

use std::sync::atomic::Ordering::SeqCst;

use crate::collections::prefetch;
use crate::sync::AtomicU32;

/// What a job leaves on a key from before it joins the queue until it is done with the key.
#[derive(Clone, Copy)]
pub enum Intent {
    /// It has several keys, and may change this one. The key is hidden.
    Hide,
    /// It has only this key, and may change it.
    Change,
    /// It has several keys, and only reads this one. The key is hidden if it also has a `Change`.
    Follow,
}

struct Line {
    hiders: AtomicU32,
    followers: AtomicU32,
}

/// What changes often and readers seldom need, kept out of their cache line.
struct Margin {
    changers: AtomicU32,
    removals: AtomicU32,
}

pub struct Intents {
    /// The first of each stands for the whole shard.
    lines: Box<[Line]>,
    margins: Box<[Margin]>,
    mask: usize,
}

/// The lines that share a cache line with the whole shard's are left empty.
const FIRST_KEYED: usize = 8;

/// One key's hash, or `None` for every key of the shard.
pub type Target = Option<u64>;

impl Intents {
    /// `lines` must be a power of two.
    pub fn new(lines: usize) -> Self {
        let line = |_| Line {
            hiders: AtomicU32::new(0),
            followers: AtomicU32::new(0),
        };
        let margin = |_| Margin {
            changers: AtomicU32::new(0),
            removals: AtomicU32::new(0),
        };
        Self {
            lines: (0..FIRST_KEYED + lines).map(line).collect(),
            margins: (0..FIRST_KEYED + lines).map(margin).collect(),
            mask: lines - 1,
        }
    }

    #[inline]
    fn index(&self, target: Target) -> usize {
        target.map_or(0, |hash| FIRST_KEYED + (hash as usize & self.mask))
    }

    #[inline]
    fn count(&self, target: Target, mark: Intent) -> &AtomicU32 {
        match mark {
            Intent::Hide => &self.lines[self.index(target)].hiders,
            Intent::Follow => &self.lines[self.index(target)].followers,
            Intent::Change => &self.margins[self.index(target)].changers,
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.lines[self.index(Some(hash))], 1);
    }

    /// Whether a change to this key may count as made though it is not published.
    #[inline]
    pub fn is_hidden(&self, hash: u64) -> bool {
        let has = |mark| {
            [None, Some(hash)]
                .iter()
                .any(|&target| self.count(target, mark).load(SeqCst) != 0)
        };
        // A shard may put a `Hide` in the place of a `Follow`, so they are looked at in that order.
        (has(Intent::Follow) && self.is_changing(hash)) || has(Intent::Hide)
    }

    #[inline]
    pub fn is_changing(&self, hash: u64) -> bool {
        self.count(Some(hash), Intent::Change).load(SeqCst) != 0
    }

    /// The intents of all kinds on the key's line. With none, no job is queued or pending for it.
    pub fn count_all(&self, hash: u64) -> u32 {
        // A shard may put a `Hide` in the place of either other, so that is looked at last.
        let intents = [Intent::Follow, Intent::Change, Intent::Hide].into_iter();
        intents
            .map(|mark| self.count(Some(hash), mark).load(SeqCst))
            .sum()
    }

    pub fn share_line(&self, hash: u64, other: u64) -> bool {
        self.index(Some(hash)) == self.index(Some(other))
    }

    #[inline]
    pub fn mark(&self, target: Target, mark: Intent) {
        self.count(target, mark).fetch_add(1, SeqCst);
    }

    /// Whatever the job and those before it did to the key must have been published.
    #[inline]
    pub fn unmark(&self, target: Target, mark: Intent) {
        self.count(target, mark).fetch_sub(1, SeqCst);
    }

    /// Call before a row is removed. A key that is missing twice may have been there in between.
    #[inline]
    pub fn note_removal(&self, target: Target) {
        self.margins[self.index(target)]
            .removals
            .fetch_add(1, SeqCst);
    }

    #[inline]
    pub fn removals(&self, hash: u64) -> u32 {
        let count = |target| self.margins[self.index(target)].removals.load(SeqCst);
        count(None).wrapping_add(count(Some(hash)))
    }

    #[cfg(test)]
    pub fn is_clear(&self) -> bool {
        let lines = self
            .lines
            .iter()
            .flat_map(|line| [&line.hiders, &line.followers]);
        let mut counts = lines.chain(self.margins.iter().map(|margin| &margin.changers));
        counts.all(|count| count.load(SeqCst) == 0)
    }
}
