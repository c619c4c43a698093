//! Builds a collection from a stream of members in any order, with little memory beside its own.

use super::batch::Batch;
use super::block::NewEntry;
use super::member::{Candidate, share_if_long};
use super::set::{Form, hashed, spell_out};
use super::sorted_set::indexed;
use super::sorter::{Sorter, Staging};
use super::{SMALL_LEN, SMALL_MEMBER_BYTES, Score, Set, SortedSet, integers};

/// Room for a small collection; a large one grows as its members arrive.
const FIRST_LEN: usize = 32;

impl Set {
    /// Builds a set bottom-up. Returns `None` if a member repeats.
    pub fn from_distinct<'a>(members: impl Iterator<Item = impl Candidate<'a>>) -> Option<Self> {
        let mut builder = SetBuilder::default();
        members.for_each(|member| builder.push(member));
        builder.finish()
    }
}

impl SortedSet {
    /// Builds a set bottom-up from members in any order. Returns `None` if a member repeats.
    pub fn from_distinct<'a>(
        members: impl Iterator<Item = (impl Candidate<'a>, Score)>,
    ) -> Option<Self> {
        let mut builder = SortedSetBuilder::default();
        members.for_each(|(member, score)| builder.push(member, score));
        builder.finish()
    }
}

pub struct SetBuilder(Stage);

enum Stage {
    Integers(Sorter<Vec<u64>>),
    General(Sorter<Batch>),
    Repeated,
}

impl Default for SetBuilder {
    fn default() -> Self {
        Self(Stage::Integers(Sorter::new(Vec::new())))
    }
}

impl SetBuilder {
    #[inline]
    pub fn push<'a>(&mut self, member: impl Candidate<'a>) {
        if let Stage::Integers(sorter) = &mut self.0 {
            match integers::parse(member.as_ref()) {
                Some(number) => return sorter.pending().push(number),
                None => self.generalize(),
            }
        }
        if let Stage::General(sorter) = &mut self.0 {
            sorter.pending().push(NewEntry {
                shared: member.shared(),
                ..hashed(member.as_ref())
            });
        }
    }

    #[inline]
    pub fn push_integer(&mut self, integer: i64) {
        let number = integers::from_integer(integer);
        match &mut self.0 {
            Stage::Integers(sorter) => sorter.pending().push(number),
            _ => self.push(integers::to_member(number)),
        }
    }

    fn generalize(&mut self) {
        if let Stage::Integers(sorter) = std::mem::replace(&mut self.0, Stage::Repeated)
            && let Some(numbers) = sorter.finish()
        {
            self.0 = Stage::General(spell_out(&numbers));
        }
    }

    /// `None` if a member came twice.
    pub fn finish(self) -> Option<Set> {
        match self.0 {
            Stage::Integers(sorter) => sorter.finish().map(Form::Integers).map(Set),
            Stage::General(sorter) => sorter.finish().map(Form::General).map(Set),
            Stage::Repeated => None,
        }
    }
}

pub struct SortedSetBuilder {
    order: Sorter<Batch>,
    index: Sorter<Batch>,
    len: usize,
    longest_bytes: usize,
}

impl Default for SortedSetBuilder {
    fn default() -> Self {
        Self {
            order: Sorter::new(Batch::with_capacity(FIRST_LEN)),
            index: Sorter::new(Batch::with_capacity(FIRST_LEN)),
            len: 0,
            longest_bytes: 0,
        }
    }
}

impl SortedSetBuilder {
    #[inline]
    pub fn push<'a>(&mut self, member: impl Candidate<'a>, score: Score) {
        let (member, shared) = (member.as_ref(), member.shared());
        // Both trees are to point at one copy of a long member.
        let copy = shared.map_or_else(|| share_if_long(member), |_| None);
        let entry = NewEntry {
            order: score.order(),
            score: None,
            member,
            shared: shared.or(copy.as_ref()),
        };
        self.order.pending().push(entry);
        self.index.pending().push(indexed(entry));
        self.len += 1;
        self.longest_bytes = self.longest_bytes.max(member.len());
    }

    /// `None` if a member came twice.
    pub fn finish(mut self) -> Option<SortedSet> {
        if self.len > SMALL_LEN || self.longest_bytes > SMALL_MEMBER_BYTES {
            return Some(SortedSet::large(self.order.finish()?, self.index.finish()?));
        }
        let (order, index) = (self.order.pending(), self.index.pending());
        (index.sort() && order.sort()).then(|| SortedSet::small(order.pack_one()))
    }
}
