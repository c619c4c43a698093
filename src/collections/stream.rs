//! A stream: a counted tree of entries by id, and what it remembers of those that have gone.

use std::ops::Range;

use triomphe::Arc;

use super::pairs::{Ordering, Pairs};
use super::tree::{Leaf, Tree};
use super::{Evacuation, Member};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub sequence: u64,
}

impl From<u128> for StreamId {
    fn from(number: u128) -> Self {
        Self {
            ms: (number >> 64) as u64,
            sequence: number as u64,
        }
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        Self::from(id.ms) << 64 | Self::from(id.sequence)
    }
}

impl StreamId {
    pub const MIN: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self {
        ms: u64::MAX,
        sequence: u64::MAX,
    };

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// Bytes that sort as the ids do.
    pub fn to_bytes(self) -> [u8; 16] {
        u128::from(self).to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        u128::from_be_bytes(bytes).into()
    }
}

/// An entry's fields and values in turn, each after its length in groups of seven bits.
#[derive(Clone, Copy)]
pub struct Body<'a>(pub &'a [u8]);

impl Body<'_> {
    pub fn append(body: &mut Vec<u8>, string: &[u8]) {
        let mut len = string.len();
        while len >= 0x80 {
            body.push(len as u8 | 0x80);
            len >>= 7;
        }
        body.push(len as u8);
        body.extend_from_slice(string);
    }

    /// Whether it is one or more whole pairs.
    pub fn is_sound(mut self) -> bool {
        while self.next().and(self.next()).is_some() {
            if self.0.is_empty() {
                return true;
            }
        }
        false
    }
}

impl<'a> Iterator for Body<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let mut len = 0;
        for shift in (0..usize::BITS).step_by(7) {
            let byte = *self.0.split_off_first()?;
            len |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return self.0.split_off(..len);
            }
        }
        None
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// A new entry's id must be above this, which no entry's is.
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Clone, Default)]
struct ById;

fn id_of(name: &[u8]) -> StreamId {
    StreamId::from_bytes(name.try_into().unwrap_or_default())
}

impl Ordering for ById {
    #[inline]
    fn order(name: &[u8]) -> u64 {
        id_of(name).ms
    }
}

#[derive(Clone, Default)]
pub struct Stream(Arc<Contents>);

#[derive(Clone, Default)]
struct Contents {
    entries: Tree<Pairs<ById>>,
    history: History,
}

impl Stream {
    /// Returns `None` unless the ids rise from above 0-0 to at most the last id, and each entry
    /// has a sound body.
    pub fn from_entries(entries: &[(StreamId, &[u8])], history: History) -> Option<Self> {
        let mut previous = StreamId::MIN;
        let is_sound = |&(id, body): &(StreamId, &[u8])| {
            std::mem::replace(&mut previous, id) < id && Body(body).is_sound()
        };
        (entries.iter().all(is_sound) && previous <= history.last_id).then(|| {
            let ids: Vec<_> = entries.iter().map(|(id, _)| id.to_bytes()).collect();
            let pairs = ids.iter().zip(entries);
            let entries = Tree::from_sorted(pairs.map(|(id, &(_, body))| [id, body]));
            Self(Arc::new(Contents { entries, history }))
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn history(&self) -> History {
        self.0.history
    }

    pub fn set_history(&mut self, history: History) {
        Arc::make_mut(&mut self.0).history = history;
    }

    /// Each entry's id, and the bytes of its [`Body`].
    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (StreamId, Member<'_>)> {
        let pairs = self.0.entries.pairs(ranks);
        pairs.map(|(name, body)| (id_of(&name), body))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (StreamId, Member<'_>)> {
        self.range(0..self.len())
    }

    /// The least id that an entry has, or 0-0.
    pub fn first_id(&self) -> StreamId {
        self.iter().next().map_or(StreamId::MIN, |(id, _)| id)
    }

    /// The greatest id that an entry has, or 0-0.
    pub fn top_id(&self) -> StreamId {
        self.iter().next_back().map_or(StreamId::MIN, |(id, _)| id)
    }

    /// The rank that `id` has, or else would have.
    pub fn rank(&self, id: StreamId) -> Result<usize, usize> {
        self.0.entries.rank((id.ms, &id.to_bytes()))
    }

    pub fn count_below(&self, id: StreamId) -> usize {
        self.rank(id).unwrap_or_else(|rank| rank)
    }

    pub fn count_up_to(&self, id: StreamId) -> usize {
        self.rank(id).map_or_else(|rank| rank, |rank| rank + 1)
    }

    /// About how many bytes these entries have.
    pub fn bytes_in(&self, ranks: Range<usize>) -> usize {
        let leaves = self.0.entries.leaves(ranks);
        let bytes = leaves.map(|(leaf, range)| leaf.0.bytes_in(2 * range.start..2 * range.end));
        bytes.sum()
    }

    /// Adds an entry whose id is above the last id.
    pub fn append(&mut self, id: StreamId, body: &[u8]) {
        let Contents { entries, history } = Arc::make_mut(&mut self.0);
        let name = id.to_bytes();
        // After XSETID the id may lie below the bound of the last leaf, so it goes by its key.
        entries.edit((id.ms, &name), 1, |leaf| {
            leaf.insert(leaf.len(), &name, body)
        });
        history.last_id = id;
        history.entries_added = history.entries_added.saturating_add(1);
    }

    /// Puts back an entry that has been removed.
    pub fn reinsert(&mut self, id: StreamId, body: &[u8]) {
        let name = id.to_bytes();
        let entries = &mut Arc::make_mut(&mut self.0).entries;
        entries.edit((id.ms, &name), 1, |leaf| {
            let (Ok(index) | Err(index)) = leaf.search((id.ms, &name));
            leaf.insert(index, &name, body);
        });
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        let (entries, mut left) = (&mut Arc::make_mut(&mut self.0).entries, ranks.len());
        while left > 0 {
            let (leaf, start, path) = entries.locate_rank(ranks.start);
            let count = left.min(leaf.len() - start);
            entries.edit_along(path, -(count as isize), |leaf| {
                leaf.remove(start..start + count);
            });
            left -= count;
        }
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        if let Some(contents) = Evacuation::enter(&mut self.0) {
            contents.entries.evacuate(evacuation);
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        size_of::<Contents>() + self.0.entries.estimate_heap_bytes()
    }
}
