//! A sorted set: a tree in score order and, once it is large, an index from member to score.
//!
//! A small set is a single leaf in score order, searched from end to end for a member.

mod derive;
mod edit;
mod scores;
mod sum;
mod trim;

use std::ops::Range;

use triomphe::Arc;

use super::block::{Block, Entry, FlatBlock, NewEntry};
use super::hash::hash_order;
use super::lookahead::Sequel;
use super::tree::{Key, Leaf, Path, Tree, partition_point};
use super::{Direction, Evacuation, Loads, Lookahead, Member, Score};
use derive::index_of;
pub(super) use derive::indexed;
pub use scores::Scores;

/// Members in score order.
type Order = Tree<Block>;
/// Members in hash order, each with its score.
type Index = Tree<Block>;

#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Small(Block),
    Large(Arc<Large>),
}

#[derive(Clone)]
struct Large {
    order: Order,
    index: Index,
}

impl Large {
    /// To be called after removing members.
    #[inline]
    fn tidy(&mut self, removed: usize) {
        self.order.tidy_blocks(removed);
        self.index.tidy_blocks(removed);
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self::small(Block::default())
    }
}

/// Where a member is or would go. It holds until the set is next changed.
#[derive(Clone, Copy)]
pub struct Place {
    pub score: Option<Score>,
    /// In the index, or in the one leaf of a small set.
    path: Path,
    position: usize,
    hash: u64,
}

#[inline]
fn scored(entry: Entry<'_>) -> (Member<'_>, Score) {
    (entry.member, Score::from_order(entry.order))
}

impl SortedSet {
    pub(super) fn small(block: Block) -> Self {
        Self(Form::Small(block))
    }

    pub(super) fn large(order: Order, index: Index) -> Self {
        Self(Form::Large(Arc::new(Large { order, index })))
    }

    #[inline]
    fn order(&self) -> Option<&Order> {
        match &self.0 {
            Form::Small(_) => None,
            Form::Large(large) => Some(&large.order),
        }
    }

    #[inline]
    pub(super) fn index(&self) -> Option<&Index> {
        match &self.0 {
            Form::Small(_) => None,
            Form::Large(large) => Some(&large.index),
        }
    }

    /// The set's bytes, if it is small and its members are short.
    #[inline]
    pub fn as_flat(&self) -> Option<FlatBlock<'_>> {
        match &self.0 {
            Form::Small(block) => block.as_flat(),
            Form::Large(_) => None,
        }
    }

    #[inline]
    pub fn from_flat(flat: FlatBlock<'_>) -> Self {
        Self::small(Block::from_flat(flat))
    }

    /// Where any lookup starts. Sets with the same address are clones.
    #[inline]
    pub fn address(&self) -> *const u8 {
        match &self.0 {
            Form::Small(block) => block.address(),
            Form::Large(large) => large.heap_ptr().cast(),
        }
    }

    /// The leaf in score order that holds `rank`, and the index within it.
    #[inline]
    fn leaf_at(&self, rank: usize) -> (&Block, usize) {
        match &self.0 {
            Form::Small(block) => (block, rank),
            Form::Large(large) => large.order.leaf_at(rank),
        }
    }

    /// The leaf in score order for `key`, and how many members come before that leaf.
    #[inline]
    fn ranked_leaf_for(&self, key: Key<'_>) -> (&Block, usize) {
        match &self.0 {
            Form::Small(block) => (block, 0),
            Form::Large(large) => large.order.ranked_leaf_for(key),
        }
    }

    pub fn is_small(&self) -> bool {
        matches!(self.0, Form::Small(_))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Small(block) => block.len(),
            Form::Large(large) => large.order.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn locate(&self, member: &[u8]) -> Place {
        match &self.0 {
            Form::Small(block) => {
                let position = block.position(member);
                Place {
                    score: position.map(|position| Score::from_order(block.order(position))),
                    path: Path::default(),
                    position: position.unwrap_or(0),
                    hash: 0,
                }
            }
            Form::Large(large) => {
                let hash = hash_order(member);
                let (block, path) = large.index.locate((hash, member));
                let (score, position) = match block.search((hash, member)) {
                    Ok(position) => (block.score(position), position),
                    Err(position) => (None, position),
                };
                Place {
                    score,
                    path,
                    position,
                    hash,
                }
            }
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<Score> {
        self.locate(member).score
    }

    /// Has `loads` load the roots, given what is at [`Self::address`].
    #[inline]
    pub fn expect_roots(&self, loads: &mut Loads) {
        match &self.0 {
            Form::Small(block) => block.expect(loads),
            Form::Large(large) => {
                large.order.expect_root(loads);
                large.index.expect_root(loads);
            }
        }
    }

    /// Has `ahead` load the start of the way to `rank`, which in a few hundred members is all of it.
    #[inline]
    pub fn expect_at(&self, ahead: &mut Lookahead<'_>, rank: usize) {
        if let Some(order) = self.order() {
            order.expect_rank(&mut ahead.loads, rank);
        }
    }

    /// Has `ahead` load what a lookup of `member`'s score will read.
    #[inline]
    pub fn expect_member<'a>(&'a self, ahead: &mut Lookahead<'a>, member: &'a [u8]) {
        self.expect(ahead, member, None);
    }

    /// Has `ahead` load that, the member's place in score order, and where `increment` moves it.
    #[inline]
    pub fn expect_rank<'a>(
        &'a self,
        ahead: &mut Lookahead<'a>,
        member: &'a [u8],
        increment: Option<Score>,
    ) {
        let then = self.order().map(|order| Sequel { order, increment });
        self.expect(ahead, member, then);
    }

    /// Has `ahead` load the place in score order where this member is or would go.
    #[inline]
    pub fn expect_score<'a>(&'a self, ahead: &mut Lookahead<'a>, member: &'a [u8], score: Score) {
        if let Some(order) = self.order() {
            ahead.start(order, (score.order(), member), None);
        }
    }

    /// Has `ahead` load what the removal of the member at `rank` will read in the index.
    #[inline]
    pub fn expect_pop<'a>(&'a self, ahead: &mut Lookahead<'a>, rank: usize) {
        if let Form::Large(large) = &self.0
            && rank < self.len()
        {
            ahead.start(&large.index, (hash_order(&self.at(rank).0), b""), None);
        }
    }

    #[inline]
    fn expect<'a>(&'a self, ahead: &mut Lookahead<'a>, member: &'a [u8], then: Option<Sequel<'a>>) {
        match &self.0 {
            Form::Small(block) => block.prefetch_orders(),
            Form::Large(large) => ahead.start(&large.index, (hash_order(member), member), then),
        }
    }

    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, Score)> {
        let Place {
            score, position, ..
        } = self.locate(member);
        if self.is_small() {
            return Some((position, score?));
        }
        let key = (score?.order(), member);
        let (block, before) = self.ranked_leaf_for(key);
        Some((before + block.index_of(key), score?))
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
    pub(super) fn count_below_order(&self, order: u64) -> usize {
        // Open-ended ranges are the common ones, and their end needs no search.
        match order {
            order if order <= Score::or_zero(f64::NEG_INFINITY).order() => 0,
            order if order > Score::or_zero(f64::INFINITY).order() => self.len(),
            order => {
                let (block, before) = self.ranked_leaf_for((order, b""));
                before + block.run_of(order).start
            }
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
            let key = (score.order(), member);
            let (block, before) = self.ranked_leaf_for(key);
            let rank = |index| before + index;
            return block.search(key).map(rank).map_err(rank);
        }
        let rank = partition_point(0..self.len(), |rank| *self.at(rank).0 < *member);
        if rank <= last && *self.at(rank).0 == *member {
            Ok(rank)
        } else {
            Err(rank)
        }
    }

    /// The member at `rank`, which must be below `len`.
    #[inline]
    pub fn at(&self, rank: usize) -> (Member<'_>, Score) {
        let (block, index) = self.leaf_at(rank);
        (block.member(index), Score::from_order(block.order(index)))
    }

    pub fn lowest_score(&self) -> Option<Score> {
        (!self.is_empty()).then(|| Score::from_order(self.leaf_at(0).0.order(0)))
    }

    #[inline]
    fn leaves(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&Block, Range<usize>)> {
        let (small, large) = match &self.0 {
            Form::Small(block) => (Some((block, ranks)), None),
            Form::Large(large) => (None, Some(large.order.leaves(ranks))),
        };
        small.into_iter().chain(large.into_iter().flatten())
    }

    #[inline]
    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Member<'_>, Score)> {
        (self.leaves(ranks)).flat_map(|(block, range)| block.entries(range).map(scored))
    }

    /// The scores at `ranks`, without the work of reading their members.
    #[inline]
    pub fn scores(&self, ranks: Range<usize>) -> impl Iterator<Item = Score> {
        self.leaves(ranks)
            .flat_map(|(block, range)| range.map(|index| Score::from_order(block.order(index))))
    }

    /// Lends each member at `ranks` in turn, which is quicker than [`Self::range`].
    #[inline]
    pub fn visit(
        &self,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Score),
    ) {
        self.visit_entries(ranks, direction, |entry| {
            visit(entry.member, Score::from_order(entry.order));
        });
    }

    #[inline]
    pub(super) fn visit_entries(
        &self,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(NewEntry<'_>),
    ) {
        self.for_each_leaf(ranks, direction, |block, range| {
            block.visit(range, direction, &mut visit)
        });
    }

    #[inline]
    fn for_each_leaf(
        &self,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(&Block, Range<usize>),
    ) {
        match &self.0 {
            Form::Small(block) => visit(block, ranks),
            Form::Large(large) => large.order.for_each_leaf(ranks, direction, visit),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Member<'_>, Score)> {
        self.range(0..self.len())
    }

    /// About `count` members from `cursor` on, and the next cursor. A small set comes whole.
    /// A large one comes in hash order, in which a member stays put when its score changes.
    pub fn scan(
        &self,
        cursor: u64,
        count: usize,
    ) -> (impl Iterator<Item = (Member<'_>, Score)>, u64) {
        let (small, large, next) = match &self.0 {
            Form::Small(_) => (Some(self.iter()), None, 0),
            Form::Large(large) => {
                let (positions, next) = large.index.scan_hashes(cursor, count);
                (None, Some(large.index.entries(positions)), next)
            }
        };
        let large = large
            .into_iter()
            .flatten()
            .map(|entry| (entry.member, entry.score.unwrap_or_default()));
        (small.into_iter().flatten().chain(large), next)
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match &mut self.0 {
            Form::Small(block) => block.evacuate(evacuation),
            Form::Large(large) => {
                let Some(large) = Evacuation::enter(large) else {
                    return;
                };
                large.order.evacuate(evacuation);
                large.index.evacuate(evacuation);
            }
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Small(block) => block.heap_bytes(),
            Form::Large(large) => {
                large.order.estimate_heap_bytes() + large.index.estimate_heap_bytes()
            }
        }
    }
}
