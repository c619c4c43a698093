//! A hash: one pack in order of insertion while it is small, and then a tree in hash order.

use std::ops::Range;

use triomphe::Arc;

use super::hash::hash_order;
use super::pack::{Flat, Pack, Packed};
use super::pairs::{Ordering, Pair, Pairs};
use super::tree::{Leaf, Path, Tree};
use super::{Evacuation, Member, SMALL_MEMBER_BYTES};

/// Redis keeps the order of this many fields, and users have come to rely on it.
const MAX_ORDERED_FIELDS: usize = 512;

#[derive(Clone, Default)]
struct ByHash;

impl Ordering for ByHash {
    #[inline]
    fn order(field: &[u8]) -> u64 {
        hash_order(field)
    }
}

type Fields = Pairs<ByHash>;

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Ordered(Fields),
    Hashed(Arc<Tree<Fields>>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Ordered(Fields::default()))
    }
}

/// Where a field is or would go. It holds until the hash is next changed.
#[derive(Clone, Copy)]
pub struct Slot {
    path: Path,
    index: Option<usize>,
}

impl Slot {
    /// What [`Hash::restore`] needs to put a field back in its place.
    pub fn position(self) -> usize {
        self.index.unwrap_or(0)
    }
}

/// The pairs in hash order, or `None` if a field repeats.
fn sorted<'a>(pairs: &[[&'a [u8]; 2]]) -> Option<impl Iterator<Item = [&'a [u8]; 2]>> {
    let keyed = pairs.iter().map(|&pair| (hash_order(pair[0]), pair));
    let mut keyed: Vec<_> = keyed.collect();
    keyed.sort_unstable_by_key(|&(order, [field, _])| (order, field));
    let mut neighbours = keyed.windows(2);
    let repeats = neighbours.any(|two| two[0].0 == two[1].0 && two[0].1[0] == two[1].1[0]);
    (!repeats).then(|| keyed.into_iter().map(|(_, pair)| pair))
}

impl Hash {
    /// Builds a hash of fields and their values. Returns `None` if a field repeats.
    pub fn from_distinct(pairs: &[[&[u8]; 2]]) -> Option<Self> {
        let sorted = sorted(pairs)?;
        let is_small = pairs.len() <= MAX_ORDERED_FIELDS
            && pairs.iter().all(|pair| pair[0].len() <= SMALL_MEMBER_BYTES);
        Some(Self(if is_small {
            let elements = pairs.as_flattened().iter().map(|bytes| Packed::new(bytes));
            Form::Ordered(Pack::of(&elements.collect::<Vec<_>>()).into())
        } else {
            Form::Hashed(Arc::new(Tree::from_sorted(sorted)))
        }))
    }

    #[inline]
    pub fn as_flat(&self) -> Option<Flat<'_>> {
        match &self.0 {
            Form::Ordered(fields) => fields.0.as_flat(),
            Form::Hashed(_) => None,
        }
    }

    /// From what [`Self::as_flat`] gave.
    #[inline]
    pub fn from_flat(flat: Flat<'_>) -> Self {
        Self(Form::Ordered(Pack::from_flat(flat).into()))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Ordered(fields) => fields.len(),
            Form::Hashed(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the fields are in order of insertion.
    #[inline]
    pub fn is_ordered(&self) -> bool {
        matches!(self.0, Form::Ordered(_))
    }

    /// Whether adding this field would end the order of insertion.
    #[inline]
    pub fn would_change_form(&self, new_field: &[u8]) -> bool {
        self.is_ordered()
            && (self.len() >= MAX_ORDERED_FIELDS || new_field.len() > SMALL_MEMBER_BYTES)
    }

    #[inline]
    pub fn locate(&self, field: &[u8]) -> (Slot, Option<Member<'_>>) {
        let (leaf, path) = match &self.0 {
            Form::Ordered(fields) => (fields, Path::default()),
            Form::Hashed(tree) => tree.locate((hash_order(field), field)),
        };
        let index = leaf.0.find_pair(field);
        (Slot { path, index }, index.map(|index| leaf.value(index)))
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Member<'_>> {
        self.locate(field).1
    }

    /// Starts loading what a lookup of `field` will read.
    #[inline]
    pub fn expect_field(&self, field: &[u8]) {
        /// Enough for a dozen fields.
        const SMALL_BYTES: usize = 256;
        match &self.0 {
            Form::Ordered(fields) => fields.0.prefetch_start(SMALL_BYTES),
            Form::Hashed(tree) => _ = tree.leaf_for((hash_order(field), field)),
        }
    }

    /// Sets a field that has just been located.
    #[inline]
    pub fn put(&mut self, slot: Slot, field: &[u8], value: &[u8]) {
        if slot.index.is_none() && self.would_change_form(field) {
            return self.outgrow(field, value);
        }
        match (&mut self.0, slot.index) {
            (Form::Ordered(fields), Some(index)) => fields.set_value(index, value),
            (Form::Ordered(fields), None) => fields.insert(fields.len(), field, value),
            (Form::Hashed(tree), Some(index)) => {
                Arc::make_mut(tree).edit_along(slot.path, 0, |leaf| leaf.set_value(index, value));
            }
            (Form::Hashed(tree), None) => Arc::make_mut(tree).edit_along(slot.path, 1, |leaf| {
                let (Ok(index) | Err(index)) = leaf.search((hash_order(field), field));
                leaf.insert(index, field, value);
            }),
        }
    }

    /// Long values move to the tree by reference, so this takes no longer for them.
    #[cold]
    fn outgrow(&mut self, field: &[u8], value: &[u8]) {
        let Form::Ordered(fields) = &self.0 else {
            return;
        };
        let mut tree = Tree::<Fields>::default();
        for (from, (name, _)) in fields.pairs(0..fields.len()).enumerate() {
            let key = (hash_order(&name), &*name);
            tree.edit(key, 1, |leaf| {
                let (Ok(to) | Err(to)) = leaf.search(key);
                (leaf.0).insert_from(2 * to, &fields.0, 2 * from..2 * from + 2);
            });
        }
        self.0 = Form::Hashed(Arc::new(tree));
        self.put(self.locate(field).0, field, value);
    }

    /// Removes a field that has just been located, and returns whether it was found.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let Some(index) = slot.index else {
            return false;
        };
        match &mut self.0 {
            Form::Ordered(fields) => fields.remove(index..index + 1),
            Form::Hashed(tree) => {
                let tree = Arc::make_mut(tree);
                tree.edit_along(slot.path, -1, |leaf| leaf.remove(index..index + 1));
                tree.tidy_pairs();
            }
        }
        true
    }

    /// Takes back the latest change, to a field that had this value and position.
    pub fn restore(&mut self, field: &[u8], value: Option<&[u8]>, position: usize) {
        let slot = self.locate(field).0;
        match (value, &mut self.0) {
            (None, _) => _ = self.remove(slot),
            (Some(value), Form::Ordered(fields)) if slot.index.is_none() => {
                fields.insert(position, field, value);
            }
            (Some(value), _) => self.put(slot, field, value),
        }
    }

    #[inline]
    fn range(&self, positions: Range<usize>) -> impl Iterator<Item = Pair<'_>> {
        let (ordered, hashed) = match &self.0 {
            Form::Ordered(fields) => (Some(fields.pairs(positions)), None),
            Form::Hashed(tree) => (None, Some(tree.pairs(positions))),
        };
        (ordered.into_iter().flatten()).chain(hashed.into_iter().flatten())
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        self.range(0..self.len())
    }

    /// The field at a position below `len`, and its value.
    pub fn at(&self, position: usize) -> Pair<'_> {
        let (leaf, index) = match &self.0 {
            Form::Ordered(fields) => (fields, position),
            Form::Hashed(tree) => tree.leaf_at(position),
        };
        (leaf.0.at(2 * index), leaf.value(index))
    }

    /// About `count` fields from `cursor` on, and the next cursor. A small hash comes whole.
    pub fn scan(&self, cursor: u64, count: usize) -> (impl Iterator<Item = Pair<'_>>, u64) {
        let (positions, next) = match &self.0 {
            Form::Ordered(fields) => (0..fields.len(), 0),
            Form::Hashed(tree) => tree.scan(cursor.saturating_mul(1 << 32), count),
        };
        (self.range(positions), next >> 32)
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match &mut self.0 {
            Form::Ordered(fields) => fields.evacuate(evacuation),
            Form::Hashed(tree) => {
                if let Some(tree) = Evacuation::enter(tree) {
                    tree.evacuate(evacuation);
                }
            }
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Ordered(fields) => fields.heap_bytes(),
            Form::Hashed(tree) => tree.estimate_heap_bytes(),
        }
    }
}
