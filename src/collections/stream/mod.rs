//! A stream: a counted tree of entries by id, and what it remembers of those that have gone.

mod group;
mod id;

pub use group::{Activity, Delivery, Group, GroupChange, Pending, Progress};
pub use id::StreamId;
use id::id_of;

use std::ops::Range;

use triomphe::Arc;

use super::pairs::{Ordering, Pairs};
use super::tree::{Leaf, Tree};
use super::{Evacuation, Member};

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
    /// In the order of their names.
    groups: Option<Arc<Vec<Arc<Group>>>>,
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
            Self(Arc::new(Contents {
                entries,
                history,
                groups: None,
            }))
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
        let Contents {
            entries, history, ..
        } = Arc::make_mut(&mut self.0);
        let name = id.to_bytes();
        // After XSETID the id may lie below the bound of the last leaf, so it goes by its key.
        entries.edit((id.ms, &name), 1, |leaf| {
            leaf.insert(leaf.len(), &name, body)
        });
        history.last_id = id;
        history.entries_added = history.entries_added.saturating_add(1);
    }

    pub fn get(&self, id: StreamId) -> Option<Member<'_>> {
        let (leaf, index) = self.0.entries.find((id.ms, &id.to_bytes()))?;
        Some(leaf.value(index))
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
            let groups = contents.groups.as_mut().and_then(Evacuation::enter);
            for group in groups.into_iter().flatten().filter_map(Evacuation::enter) {
                group.evacuate(evacuation);
            }
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        let groups = self
            .groups()
            .iter()
            .map(|group| group.estimate_heap_bytes());
        size_of::<Contents>() + self.0.entries.estimate_heap_bytes() + groups.sum::<usize>()
    }
}

impl Stream {
    pub fn groups(&self) -> &[Arc<Group>] {
        self.0.groups.as_ref().map_or(&[], |groups| groups)
    }

    fn place_of(&self, group: &[u8]) -> Result<usize, usize> {
        self.groups()
            .binary_search_by(|other| other.name().cmp(group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        Some(&self.groups()[self.place_of(name).ok()?])
    }

    /// Returns `None`, and changes nothing, unless the group is there or else is being created.
    /// An entry is delivered only to a consumer that the group has.
    pub fn change_group(&mut self, name: &[u8], change: GroupChange<'_>) -> Option<()> {
        let place = self.place_of(name);
        (place.is_err() == matches!(change, GroupChange::Create(_))).then_some(())?;
        if let GroupChange::Deliver(_, delivery) = change {
            self.group(name)?.consumer(delivery.consumer)?;
        }
        let groups = Arc::make_mut(Arc::make_mut(&mut self.0).groups.get_or_insert_default());
        let at = place.unwrap_or_else(|at| {
            groups.insert(at, Arc::new(Group::named(name)));
            at
        });
        match change {
            GroupChange::Destroy => _ = groups.remove(at),
            change => Arc::make_mut(&mut groups[at]).apply(change),
        }
        Some(())
    }

    /// Whether some group has yet to read this id, or to acknowledge it.
    pub fn is_referenced(&self, id: StreamId) -> bool {
        (self.groups().iter())
            .any(|group| group.progress.last_id < id || group.pending(id).is_some())
    }

    fn has_gaps_from(&self, id: StreamId) -> bool {
        let deleted = self.history().max_deleted_id;
        !self.is_empty() && deleted != StreamId::MIN && deleted >= id
    }

    /// How many entries had been added once `id` was, where that can still be told.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let History {
            last_id,
            max_deleted_id,
            entries_added,
        } = self.history();
        if entries_added == 0 || id == last_id || (self.is_empty() && id < last_id) {
            return Some(entries_added);
        }
        let first = self.first_id();
        let is_gapless = max_deleted_id < first && (id == StreamId::MIN || id >= max_deleted_id);
        (is_gapless && id <= first && id < last_id)
            .then(|| entries_added.saturating_sub(self.len() as u64) + u64::from(id == first))
    }

    /// Where a group stands once it has read these entries too.
    pub fn advance(&self, mut progress: Progress, ids: impl Iterator<Item = StreamId>) -> Progress {
        let first = self.first_id();
        for id in ids {
            let counts_on = progress.last_id >= first && !self.has_gaps_from(progress.last_id);
            let counted = progress
                .entries_read
                .filter(|_| counts_on)
                .map(|read| read.saturating_add(1));
            progress = Progress {
                last_id: id,
                entries_read: counted.or_else(|| self.added_up_to(id)),
            };
        }
        progress
    }

    /// How many entries a group has yet to read, where that can be told.
    pub fn lag(
        &self,
        Progress {
            last_id,
            entries_read,
        }: Progress,
    ) -> Option<i64> {
        let History {
            max_deleted_id,
            entries_added,
            ..
        } = self.history();
        if self.is_empty() || last_id.max(max_deleted_id) < self.first_id() {
            return Some(self.len() as i64);
        }
        let read = entries_read.filter(|_| !self.has_gaps_from(last_id));
        Some(
            entries_added
                .wrapping_sub(read.or_else(|| self.added_up_to(last_id))?)
                .cast_signed(),
        )
    }
}

impl std::fmt::Debug for Stream {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} entries, {:?}", self.len(), self.history())
    }
}

/// By its entries and history.
impl PartialEq for Stream {
    fn eq(&self, other: &Self) -> bool {
        let mut pairs = self.iter().zip(other.iter());
        (self.len(), self.history()) == (other.len(), other.history())
            && pairs.all(|(own, other)| own.0 == other.0 && *own.1 == *other.1)
    }
}
