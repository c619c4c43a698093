//! Sets of hash slots.

use std::ops::Range;

use crate::keyspace::SLOTS;

pub const BITMAP_BYTES: usize = SLOTS as usize / 8;

/// The slots at which a run starts or ends, in order. A node seldom has many runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(Vec<u16>);

impl From<Range<u16>> for SlotSet {
    fn from(run: Range<u16>) -> Self {
        Self(if run.is_empty() {
            Vec::new()
        } else {
            vec![run.start, run.end]
        })
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut bitmap = [0; BITMAP_BYTES];
        slots
            .into_iter()
            .for_each(|slot| bitmap[usize::from(slot / 8)] |= 1 << (slot % 8));
        Self::from_bitmap(&bitmap)
    }
}

impl SlotSet {
    pub fn of(slot: u16) -> Self {
        (slot..slot + 1).into()
    }

    pub fn from_bitmap(bitmap: &[u8; BITMAP_BYTES]) -> Self {
        let (mut edges, mut carry) = (Vec::new(), 0);
        for (bytes, first) in bitmap.as_chunks().0.iter().zip((0..).step_by(64)) {
            let word = u64::from_le_bytes(*bytes);
            let mut changes = word ^ (word << 1 | carry);
            while changes != 0 {
                edges.push(first + changes.trailing_zeros() as u16);
                changes &= changes - 1;
            }
            carry = word >> 63;
        }
        edges.extend((carry == 1).then_some(SLOTS));
        Self(edges)
    }

    pub fn bitmap(&self) -> [u8; BITMAP_BYTES] {
        let mut bitmap = [0; BITMAP_BYTES];
        for run in self.runs() {
            let whole = run.start.next_multiple_of(8).min(run.end)
                ..(run.end / 8 * 8).max(run.start.next_multiple_of(8).min(run.end));
            bitmap[usize::from(whole.start / 8)..usize::from(whole.end / 8)].fill(u8::MAX);
            for slot in (run.start..whole.start).chain(whole.end..run.end) {
                bitmap[usize::from(slot / 8)] |= 1 << (slot % 8);
            }
        }
        bitmap
    }

    pub fn runs(&self) -> impl Iterator<Item = Range<u16>> {
        self.0.as_chunks().0.iter().map(|&[start, end]| start..end)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.runs().flatten()
    }

    pub fn len(&self) -> usize {
        self.runs().map(|run| run.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, slot: u16) -> bool {
        self.0.partition_point(|&edge| edge <= slot) % 2 == 1
    }

    fn combine(&self, other: &Self, keeps: fn(bool, bool) -> bool) -> Self {
        let (mut edges, mut own, mut their) = (Vec::new(), 0, 0);
        loop {
            let next = [self.0.get(own), other.0.get(their)];
            let Some(&edge) = next.into_iter().flatten().min() else {
                return Self(edges);
            };
            own += usize::from(next[0] == Some(&edge));
            their += usize::from(next[1] == Some(&edge));
            if keeps(own % 2 == 1, their % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |own, their| own || their)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        if self.0.last() <= other.0.first() || other.0.last() <= self.0.first() {
            return Self::default();
        }
        self.combine(other, |own, their| own && their)
    }

    pub fn without(&self, other: &Self) -> Self {
        self.combine(other, |own, their| own && !their)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn sets_of_runs_act_as_plain_sets() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let [a, b] = [(); 2].map(|()| {
                let run = |_| {
                    let start = rng.choice([0, 8000, SLOTS - 100]).unwrap() + rng.u16(..100);
                    start..(start + rng.u16(..70)).min(SLOTS)
                };
                BTreeSet::from_iter((0..3).flat_map(run))
            });
            let [own, other] = [&a, &b].map(|set| SlotSet::from_iter(set.iter().copied()));
            assert_eq!(SlotSet::from_bitmap(&own.bitmap()), own);
            assert_eq!(own.union(&other), a.union(&b).copied().collect());
            assert_eq!(
                own.intersection(&other),
                a.intersection(&b).copied().collect()
            );
            assert_eq!(own.without(&other), a.difference(&b).copied().collect());
            assert!(own.iter().eq(a.iter().copied()) && own.len() == a.len());
            assert!(
                b.iter()
                    .all(|&slot| own.contains(slot) == a.contains(&slot))
            );
        }
    }
}
