//! A list: one pack while it is short, and then a pack at each end with a counted tree between.
//!
//! Pushes and pops touch only an end, which trades about half a leaf with the tree when it fills
//! or runs dry. An index is found through the tree's counts.

use std::ops::Range;

use triomphe::Arc;

use super::pack::{Flat, MAX_INLINE_BYTES, Pack, Packed, into_leaves};
use super::tree::{Key, Leaf, MAX_LEAF_LOAD, Tree};
use super::{Evacuation, Member, SMALL_LEN};

/// Each write copies a short list.
const MAX_SHORT_BYTES: usize = 4096;
/// This many fit a short list, whatever they are.
const SURELY_SHORT_LEN: usize = MAX_SHORT_BYTES / (1 + MAX_INLINE_BYTES);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
}

impl Side {
    /// The `count` indexes at this side of a list of `len`, or all if it has fewer.
    #[inline]
    pub fn span(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Left => 0..count.min(len),
            Self::Right => len.saturating_sub(count)..len,
        }
    }
}

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Short(Pack),
    Long(Arc<Deque>),
}

/// An end is empty only if the middle is too.
#[derive(Clone, Default)]
struct Deque {
    left: Pack,
    middle: Tree<Pack>,
    right: Pack,
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Short(Pack::default()))
    }
}

fn is_short(len: usize, used_bytes: usize) -> bool {
    len <= SMALL_LEN && used_bytes <= MAX_SHORT_BYTES
}

impl<'a> FromIterator<&'a [u8]> for List {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(elements: I) -> Self {
        let mut leaves = into_leaves(elements.into_iter().map(|element| [element]));
        let len = leaves.iter().map(Pack::count).sum();
        if !is_short(len, leaves.iter().map(Pack::used_bytes).sum()) {
            return Self(Form::Long(Arc::new(Deque::new(leaves))));
        }
        let mut pack = leaves.remove(0);
        leaves.into_iter().for_each(|next| pack.append(next));
        Self(Form::Short(pack))
    }
}

impl List {
    #[inline]
    pub fn as_flat(&self) -> Option<Flat<'_>> {
        match &self.0 {
            Form::Short(pack) => pack.as_flat(),
            Form::Long(_) => None,
        }
    }

    /// From what [`Self::as_flat`] gave.
    #[inline]
    pub fn from_flat(flat: Flat<'_>) -> Self {
        Self(Form::Short(Pack::from_flat(flat)))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Short(pack) => pack.count(),
            Form::Long(deque) => deque.left.count() + deque.middle.len() + deque.right.count(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The packs that hold `range`, each with its share of it.
    #[inline]
    fn packs(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = (&Pack, Range<usize>)> {
        let share = move |before: usize, len: usize| {
            let clamp = |index: usize| index.saturating_sub(before).min(len);
            clamp(range.start)..clamp(range.end)
        };
        let (left, rest) = match &self.0 {
            Form::Short(pack) => (pack, None),
            Form::Long(deque) => (&deque.left, Some(&**deque)),
        };
        let first = std::iter::once((left, share(0, left.count())));
        let rest = rest
            .into_iter()
            .flat_map(move |Deque { middle, right, .. }| {
                let last = (right, share(left.count() + middle.len(), right.count()));
                (middle.leaves(share(left.count(), middle.len()))).chain([last])
            });
        first.chain(rest).filter(|(_, share)| !share.is_empty())
    }

    #[inline]
    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = Member<'_>> {
        self.packs(range)
            .flat_map(|(pack, share)| pack.elements(share))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Member<'_>> {
        self.range(0..self.len())
    }

    /// Each element with its index, from one side.
    #[inline]
    pub fn iter_from(&self, side: Side) -> impl Iterator<Item = (usize, Member<'_>)> {
        let (mut indexes, mut elements) = (0..self.len(), self.iter());
        std::iter::from_fn(move || match side {
            Side::Left => indexes.next().zip(elements.next()),
            Side::Right => indexes.next_back().zip(elements.next_back()),
        })
    }

    /// The indexes of the first `limit` elements from `side` that equal `wanted`, among the first
    /// `max_len`. It asks `afford` for each stretch of elements and the bytes that it may compare,
    /// since most searches end early.
    pub fn find<E>(
        &self,
        wanted: &[u8],
        (side, max_len): (Side, usize),
        limit: usize,
        mut afford: impl FnMut(usize, usize) -> Result<(), E>,
    ) -> Result<Vec<usize>, E> {
        let (mut rest, mut found) = (side.span(max_len, self.len()), Vec::new());
        let (mut packs, packed) = (self.packs(rest.clone()), Packed::new(wanted));
        while found.len() < limit
            && let Some((pack, share)) = match side {
                Side::Left => packs.next(),
                Side::Right => packs.next_back(),
            }
        {
            let (len, known) = (share.len(), found.len());
            let is_long = wanted.len() > MAX_INLINE_BYTES;
            afford(
                len,
                if is_long {
                    pack.bytes_in(share.clone())
                } else {
                    0
                },
            )?;
            let start = rest.start + side.span(len, rest.len()).start;
            found.extend(pack.places_of(&packed, share).map(|place| start + place));
            match side {
                Side::Left => rest.start += len,
                Side::Right => {
                    rest.end -= len;
                    found[known..].reverse();
                }
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Lends each element in turn, which is quicker than [`Self::range`].
    #[inline]
    pub fn visit(&self, range: Range<usize>, mut visit: impl FnMut(&[u8])) {
        self.packs(range).for_each(|(pack, share)| {
            pack.elements(share).for_each(|element| visit(&element));
        });
    }

    /// The element at an index below `len`.
    #[inline]
    pub fn at(&self, index: usize) -> Member<'_> {
        let deque = match &self.0 {
            Form::Short(pack) => return pack.at(index),
            Form::Long(deque) => deque,
        };
        match index.checked_sub(deque.left.count()) {
            None => deque.left.at(index),
            Some(rank) if rank >= deque.middle.len() => deque.right.at(rank - deque.middle.len()),
            Some(rank) => {
                let (pack, index) = deque.middle.leaf_at(rank);
                pack.at(index)
            }
        }
    }

    /// About how many bytes these elements have.
    #[inline]
    pub fn bytes_in(&self, range: Range<usize>) -> usize {
        self.packs(range)
            .map(|(pack, share)| pack.bytes_in(share))
            .sum()
    }

    /// Starts loading a short list, or the way to the ends of a long one.
    #[inline]
    pub fn expect_any(&self) {
        const SMALL_BYTES: usize = 256;
        match &self.0 {
            Form::Short(pack) => pack.prefetch_start(SMALL_BYTES),
            Form::Long(deque) => super::prefetch(deque.heap_ptr(), size_of::<Deque>()),
        }
    }

    /// Inserts at an index of up to `len`.
    #[inline]
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        self.splice(index, 0, &[Packed::new(element)]);
    }

    pub fn set(&mut self, index: usize, element: &[u8]) {
        self.splice(index, 1, &[Packed::new(element)]);
    }

    #[inline]
    pub fn remove(&mut self, range: Range<usize>) {
        let mut left = range.len();
        while left > 0 {
            left -= self.splice(range.start, left, &[]);
        }
    }

    /// Replaces up to `count` elements from `index` on, as far as one pack has them. Returns how
    /// many that was.
    #[inline]
    fn splice(&mut self, index: usize, count: usize, new: &[Packed<'_>]) -> usize {
        match &mut self.0 {
            Form::Short(pack) => {
                pack.splice(index..index + count, new);
                if !is_short(pack.count(), pack.used_bytes()) {
                    self.0 = Form::Long(Arc::new(Deque::new(cut(pack))));
                }
                count
            }
            Form::Long(deque) => {
                let removed = Arc::make_mut(deque).splice(index, count, new);
                if self.len() <= SURELY_SHORT_LEN {
                    self.shorten();
                }
                removed
            }
        }
    }

    #[cold]
    fn shorten(&mut self) {
        let mut short = Pack::default();
        for (pack, share) in self.packs(0..self.len()) {
            short.insert_from(short.count(), pack, share);
        }
        self.0 = Form::Short(short);
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match &mut self.0 {
            Form::Short(pack) => pack.evacuate(evacuation),
            Form::Long(deque) => {
                let Some(deque) = Evacuation::enter(deque) else {
                    return;
                };
                deque.left.evacuate(evacuation);
                deque.middle.evacuate(evacuation);
                deque.right.evacuate(evacuation);
            }
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Short(pack) => pack.heap_bytes(),
            Form::Long(deque) => {
                let ends = deque.left.heap_bytes() + deque.right.heap_bytes();
                size_of::<Deque>() + ends + deque.middle.estimate_heap_bytes()
            }
        }
    }
}

/// A pack in pieces that fit a leaf.
fn cut(pack: &Pack) -> Vec<Pack> {
    if pack.load() <= MAX_LEAF_LOAD {
        return vec![pack.clone()];
    }
    let halves = [0..pack.count() / 2, pack.count() / 2..pack.count()];
    let pieces = halves.into_iter().flat_map(|half| cut(&pack.part(half)));
    pieces.collect()
}

impl Deque {
    fn new(leaves: Vec<Pack>) -> Self {
        let mut deque = Self {
            middle: Tree::from_leaves(leaves),
            ..Self::default()
        };
        deque.settle();
        deque
    }

    #[inline]
    fn splice(&mut self, index: usize, count: usize, new: &[Packed<'_>]) -> usize {
        let within = |pack: &Pack, start: usize| start..pack.count().min(start + count);
        let apply = |pack: &mut Pack, range: Range<usize>| {
            pack.splice(range.clone(), new);
            range.len()
        };
        let (left, middle) = (self.left.count(), self.middle.len());
        let removed = if index < left || (index == 0 && count == 0) {
            let range = within(&self.left, index);
            apply(&mut self.left, range)
        } else if index >= left + middle {
            let range = within(&self.right, index - left - middle);
            apply(&mut self.right, range)
        } else {
            let (pack, start, path) = self.middle.locate_rank(index - left);
            let range = within(pack, start);
            let added = new.len() as isize - range.len() as isize;
            (self.middle).edit_along(path, added, |pack| apply(pack, range))
        };
        let is_usable = |end: &Pack| end.count() > 0 && end.load() <= MAX_LEAF_LOAD;
        if !is_usable(&self.left) || !is_usable(&self.right) {
            self.settle();
        }
        removed
    }

    /// Moves the inner half of a full end into the tree, and gives an empty end a leaf from it.
    fn settle(&mut self) {
        if self.left.load() > MAX_LEAF_LOAD {
            let inner = self.left.split(self.left.count() / 2);
            self.absorb(0, &inner);
        }
        if self.right.load() > MAX_LEAF_LOAD {
            let outer = self.right.split(self.right.count() / 2);
            let inner = std::mem::replace(&mut self.right, outer);
            self.absorb(self.middle.len(), &inner);
        }
        if self.left.is_empty() && !self.middle.is_empty() {
            self.left = self.take_leaf(0);
        }
        if self.right.is_empty() && !self.middle.is_empty() {
            self.right = self.take_leaf(self.middle.len() - 1);
        }
    }

    fn absorb(&mut self, rank: usize, pack: &Pack) {
        let (_, at, path) = self.middle.locate_rank(rank);
        self.middle.edit_along(path, pack.count() as isize, |leaf| {
            leaf.insert_from(at, pack, 0..pack.count());
        });
    }

    fn take_leaf(&mut self, rank: usize) -> Pack {
        let (leaf, _, path) = self.middle.locate_rank(rank);
        let added = -(leaf.count() as isize);
        self.middle.edit_along(path, added, std::mem::take)
    }
}

/// A list's tree is only ever entered by rank, so its keys mean nothing.
impl Leaf for Pack {
    const ROOT_LEN: usize = 0;

    #[inline]
    fn len(&self) -> usize {
        self.count()
    }

    #[inline]
    fn load(&self) -> usize {
        self.fullness()
    }

    /// Orders that differ where two leaves meet spare the branch a name for its bound.
    fn order(&self, index: usize) -> u64 {
        index as u64
    }

    fn name(&self, _: usize) -> impl AsRef<[u8]> {
        b""
    }

    fn search(&self, _: Key<'_>) -> Result<usize, usize> {
        Err(0)
    }

    fn split_off(&mut self, at: usize) -> Self {
        self.split(at)
    }

    fn append(&mut self, next: Self) {
        self.insert_from(self.count(), &next, 0..next.count());
    }

    #[inline]
    fn address(&self) -> *const u8 {
        self.start()
    }

    fn owners(&self) -> usize {
        self.reference_count()
    }

    fn moved(&self) -> Self {
        self.part(0..self.count())
    }

    fn evacuate(&mut self, evacuation: &mut Evacuation) {
        self.move_out(evacuation);
    }

    fn heap_bytes(&self) -> usize {
        self.allocated_bytes()
    }
}
