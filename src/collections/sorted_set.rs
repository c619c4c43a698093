//! A sorted set: a tree in score order and, once it is large, an index from member to score.
//!
//! A small set is the tree's single leaf, searched from end to end for a member. Only finding a
//! member differs between the two forms; everything by rank or score reads the one tree.

use std::ops::Range;

use triomphe::Arc;

use super::block::{Block, ByHashWithScore, ByScore, Entry, NewEntry, sort_entries};
use super::hash::hash_order;
use super::member::Member;
use super::tree::{Leaf, Tree, partition_point};
use super::{SMALL_LEN, Score};

/// A longer member makes a search from end to end too slow.
const SMALL_MEMBER_BYTES: usize = 64;

type Order = Tree<Block<ByScore>>;
type Index = Tree<Block<ByHashWithScore>>;

#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Small(Order),
    Large(Arc<Large>),
}

#[derive(Clone)]
struct Large {
    order: Order,
    index: Index,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Small(Order::default()))
    }
}

#[inline]
fn scored(entry: Entry<'_>) -> (&[u8], Score) {
    (entry.member, Score::from_order(entry.order))
}

#[inline]
fn order_entry(member: Member<'_>, score: Score) -> NewEntry<'_> {
    NewEntry {
        order: score.order(),
        score: score.get() + 0.0,
        member,
    }
}

/// Turns the entries of a score tree into an index. Returns `None` if a member repeats.
fn build_index(mut entries: Vec<NewEntry<'_>>) -> Option<Index> {
    for entry in &mut entries {
        entry.score = Score::from_order(entry.order).get();
        entry.order = hash_order(entry.member.bytes());
    }
    sort_entries(&mut entries).then(|| Tree::pack(&entries))
}

impl SortedSet {
    /// Builds a set bottom-up from members in any order. Returns `None` if a member repeats.
    pub fn from_distinct<'a>(members: impl Iterator<Item = (&'a [u8], Score)>) -> Option<Self> {
        let mut entries: Vec<_> = members
            .map(|(member, score)| order_entry(Member::new(member), score))
            .collect();
        sort_entries(&mut entries);
        let order = Tree::pack(&entries);
        let is_short = |entry: &NewEntry<'_>| entry.member.bytes().len() <= SMALL_MEMBER_BYTES;
        if entries.len() <= SMALL_LEN && entries.iter().all(is_short) {
            entries
                .iter_mut()
                .for_each(|entry| entry.order = hash_order(entry.member.bytes()));
            return sort_entries(&mut entries).then_some(Self(Form::Small(order)));
        }
        let index = build_index(entries)?;
        Some(Self(Form::Large(Arc::new(Large { order, index }))))
    }

    #[inline]
    fn order(&self) -> &Order {
        match &self.0 {
            Form::Small(order) => order,
            Form::Large(large) => &large.order,
        }
    }

    #[inline]
    fn trees_mut(&mut self) -> (&mut Order, Option<&mut Index>) {
        match &mut self.0 {
            Form::Small(order) => (order, None),
            Form::Large(large) => {
                let Large { order, index } = Arc::make_mut(large);
                (order, Some(index))
            }
        }
    }

    pub fn is_small(&self) -> bool {
        matches!(self.0, Form::Small(_))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.order().len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<Score> {
        match &self.0 {
            Form::Small(order) => {
                let (block, _) = order.leaf_at(0);
                Some(Score::from_order(block.order(block.position(member)?)))
            }
            Form::Large(large) => {
                let (block, position) = large.index.find((hash_order(member), member))?;
                Score::new(block.entry(position).score)
            }
        }
    }

    /// Starts loading what a lookup of `member` will read.
    #[inline]
    pub fn prefetch_member(&self, member: &[u8]) {
        match &self.0 {
            Form::Small(order) => order.leaf_for((0, member)).prefetch(),
            Form::Large(large) => _ = large.index.leaf_for((hash_order(member), member)),
        }
    }

    /// Starts loading the place in score order where this member is or would go.
    #[inline]
    pub fn prefetch_place(&self, member: &[u8], score: Score) {
        self.order().leaf_for((score.order(), member));
    }

    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, Score)> {
        let score = self.score(member)?;
        Some((self.order().rank((score.order(), member)).ok()?, score))
    }

    /// How many members have a lower score.
    #[inline]
    pub fn count_below(&self, score: Score) -> usize {
        self.count_below_order(score.order())
    }

    /// How many members have this score or a lower one.
    #[inline]
    pub fn count_up_to(&self, score: Score) -> usize {
        self.count_below_order(score.order() + 1)
    }

    #[inline]
    fn count_below_order(&self, order: u64) -> usize {
        // Open-ended ranges are the common ones, and their end needs no search.
        match order {
            order if order <= Score::or_zero(f64::NEG_INFINITY).order() => 0,
            order if order > Score::or_zero(f64::INFINITY).order() => self.len(),
            order => self.order().count_below(order),
        }
    }

    /// The rank that `member` has, or else would have, if members are in byte order. They are
    /// when all scores are equal, which is what ranges by member assume.
    pub fn search_member(&self, member: &[u8]) -> Result<usize, usize> {
        let Some(last) = self.len().checked_sub(1) else {
            return Err(0);
        };
        let score = self.at(0).1;
        if score == self.at(last).1 {
            return self.order().rank((score.order(), member));
        }
        let rank = partition_point(0..self.len(), |rank| self.at(rank).0 < member);
        if rank <= last && self.at(rank).0 == member {
            Ok(rank)
        } else {
            Err(rank)
        }
    }

    /// The member at `rank`, which must be below `len`.
    #[inline]
    pub fn at(&self, rank: usize) -> (&[u8], Score) {
        scored(self.order().entry_at(rank))
    }

    pub fn first(&self) -> Option<(&[u8], Score)> {
        (!self.is_empty()).then(|| self.at(0))
    }

    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], Score)> {
        self.order().entries(ranks).map(scored)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], Score)> {
        self.range(0..self.len())
    }

    /// About `count` members from `cursor` on, and the next cursor. A small set comes whole.
    /// A large one comes in hash order, in which a member stays put when its score changes.
    pub fn scan(&self, cursor: u64, count: usize) -> (impl Iterator<Item = (&[u8], Score)>, u64) {
        let (small, large, next) = match &self.0 {
            Form::Small(_) => (Some(self.iter()), None, 0),
            Form::Large(large) => {
                let (positions, next) = large.index.scan(cursor, count);
                (None, Some(large.index.entries(positions)), next)
            }
        };
        let large = large
            .into_iter()
            .flatten()
            .map(|entry| (entry.member, Score::or_zero(entry.score)));
        (small.into_iter().flatten().chain(large), next)
    }

    /// Sets a member's score, and returns the one it had.
    pub fn insert(&mut self, member: &[u8], score: Score) -> Option<Score> {
        let old = self.score(member);
        self.put(member, old, score);
        old
    }

    /// [`Self::insert`] for a caller that has just looked up the member's score.
    #[inline]
    pub fn put(&mut self, member: &[u8], old: Option<Score>, score: Score) {
        debug_assert_eq!(old, self.score(member));
        if old == Some(score) {
            return;
        }
        if self.is_small()
            && old.is_none()
            && (self.len() >= SMALL_LEN || member.len() > SMALL_MEMBER_BYTES)
        {
            self.add_index();
        }
        let (order, index) = self.trees_mut();
        let shared = old.and_then(|old| order.remove((old.order(), member)));
        let mut entry = order_entry(
            shared.map_or_else(|| Member::new(member), Member::Shared),
            score,
        );
        order.insert(&entry);
        if let Some(index) = index {
            entry.order = hash_order(member);
            index.edit(entry.key(), |block| match block.search(entry.key()) {
                Ok(position) => block.replace(position, &entry),
                Err(position) => block.insert(position, &entry),
            });
        }
    }

    #[cold]
    fn add_index(&mut self) {
        let order = self.order().clone();
        let entries = order
            .leaves(0..order.len())
            .flat_map(|(block, range)| block.repack(range));
        let index = build_index(entries.collect()).expect("a set's members differ");
        self.0 = Form::Large(Arc::new(Large { order, index }));
    }

    pub fn remove(&mut self, member: &[u8]) -> Option<Score> {
        let score = self.score(member)?;
        let (order, index) = self.trees_mut();
        order.remove((score.order(), member));
        if let Some(index) = index {
            index.remove((hash_order(member), member));
        }
        Some(score)
    }

    /// Removes the members at `ranks`, which must lie within the set.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let mut left = ranks.len();
        while left > 0 {
            let (order, mut index) = self.trees_mut();
            left -= order.edit_at(ranks.start, |block, first| {
                let range = first..block.len().min(first + left);
                if let Some(index) = &mut index {
                    for entry in block.entries(range.clone()) {
                        index.remove((hash_order(entry.member), entry.member));
                    }
                }
                block.remove(range.clone());
                range.len()
            });
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Small(order) => order.estimate_heap_bytes(),
            Form::Large(large) => {
                large.order.estimate_heap_bytes() + large.index.estimate_heap_bytes()
            }
        }
    }
}
