//! Puts the members of a new collection in tree order, with few cache misses.

use super::block::{Block, NewEntry};
use super::tree::Tree;
use super::{Score, WINDOW, prefetch};

/// About this many entries are sorted at a time, which then stay in the cache.
const BUCKET_LEN: usize = 32 * 1024;

/// The order and the position of each item, in tree order. `None` if two have the same key.
pub fn sorted_by<T>(
    items: &[T],
    order: impl Fn(&T) -> u64,
    member: impl Fn(&T) -> &[u8],
) -> Option<Vec<(u64, usize)>> {
    let mut sorted: Vec<_> = items.iter().map(order).zip(0..).collect();
    // Sorting by order alone first keeps member bytes, a cache miss each, out of most comparisons.
    sorted.sort_unstable_by_key(|&(order, _)| order);
    let member = |&(_, at): &(u64, usize)| member(&items[at]);
    let runs = sorted.chunk_by_mut(|a, b| a.0 == b.0);
    let is_distinct = runs.filter(|run| run.len() > 1).all(|run| {
        run.sort_unstable_by_key(member);
        run.is_sorted_by(|a, b| member(a) < member(b))
    });
    is_distinct.then_some(sorted)
}

/// Goes through what [`sorted_by`] gave, loading each item and then its member ahead of its turn.
pub fn gather<T>(
    items: &[T],
    sorted: &[(u64, usize)],
    member: impl Fn(&T) -> &[u8],
) -> impl ExactSizeIterator<Item = (u64, usize)> {
    sorted.iter().enumerate().map(move |(position, &next)| {
        let ahead = sorted.get(position + WINDOW..position + 2 * WINDOW);
        if let Some(&[(_, soon), .., (_, later)]) = ahead {
            prefetch(&items[later], 1);
            prefetch(member(&items[soon]).as_ptr(), 1);
        }
        next
    })
}

/// The entries of one range of hashes, with their short members copied side by side.
struct Bucket<'a> {
    bytes: Vec<u8>,
    /// The high half of the order, the member's length, and the score or NaN.
    short: Vec<(u32, u8, f64)>,
    long: Vec<NewEntry<'a>>,
}

impl<'a> Bucket<'a> {
    /// Growing would touch twice the memory, and page faults are much of the time of a load.
    fn expecting(len: usize) -> Self {
        const TYPICAL_MEMBER_BYTES: usize = 16;
        let len = len + len / 16;
        Self {
            bytes: Vec::with_capacity(len * TYPICAL_MEMBER_BYTES),
            short: Vec::with_capacity(len),
            long: Vec::new(),
        }
    }

    #[inline]
    fn push(&mut self, entry: NewEntry<'a>) {
        match u8::try_from(entry.member.len()) {
            Ok(len) if entry.shared.is_none() => {
                self.bytes.extend_from_slice(entry.member);
                self.short.push((
                    (entry.order >> 32) as u32,
                    len,
                    entry.score.map_or(f64::NAN, Score::get),
                ));
            }
            _ => self.long.push(entry),
        }
    }

    fn entries(&self) -> Vec<NewEntry<'_>> {
        let mut rest = &self.bytes[..];
        let short = self.short.iter().map(|&(hash, len, score)| {
            let member;
            (member, rest) = rest.split_at(len.into());
            NewEntry {
                order: u64::from(hash) << 32,
                score: Score::new(score),
                member,
                shared: None,
            }
        });
        short.chain(self.long.iter().copied()).collect()
    }
}

fn sort_and_pack(entries: &[NewEntry<'_>]) -> Option<Vec<Block>> {
    let sorted = sorted_by(entries, |entry| entry.order, |entry| entry.member)?;
    Some(Block::pack_leaves(
        sorted.iter().map(|&(_, at)| entries[at]),
    ))
}

/// Builds a tree of entries whose orders are hashes. `None` if a member repeats.
pub fn in_hash_order<'a>(
    entries: impl ExactSizeIterator<Item = NewEntry<'a>>,
) -> Option<Tree<Block>> {
    let count = entries.len() / BUCKET_LEN;
    if count < 2 {
        return sort_and_pack(&entries.collect::<Vec<_>>()).map(Tree::from_leaves);
    }
    let mut buckets: Vec<_> = (0..count)
        .map(|_| Bucket::expecting(entries.len() / count))
        .collect();
    for entry in entries {
        buckets[(((entry.order >> 32) * count as u64) >> 32) as usize].push(entry);
    }
    let mut leaves = Vec::new();
    for bucket in buckets {
        let entries = bucket.entries();
        if !entries.is_empty() {
            leaves.extend(sort_and_pack(&entries)?);
        }
    }
    Some(Tree::from_leaves(leaves))
}
