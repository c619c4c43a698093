//! Spares a replay most of the work of a long run of changes to one large sorted set.
//!
//! Nothing reads such a set's order while its members are only scored and removed. So it is taken
//! out of its key as bare [`Scores`], and sorted again when another effect needs it, or at the end.

use hashbrown::HashTable;

use super::effect::code::{ADD_SCORED, REMOVE_SCORED, RESCORE};
use super::effect::{Decoded, Decoder};
use super::{Key, Kind, OwnedKey, Store, Value};
use crate::collections::Scores;

/// A smaller set stays in the cache, and gains little.
const MIN_MEMBERS: usize = 4096;
/// A run is taken to go on once it has had this many bytes of effects for each member. By then it
/// has cost about as much as sorting the set again will.
const RUN_BYTES_PER_MEMBER: usize = 4;
/// Runs are found by a sample, so that changes to small sets need no second lookup.
const SAMPLE_BYTES: usize = 4096;

struct Run {
    key: OwnedKey,
    bytes: usize,
    /// While this is set, the key holds an empty set.
    scores: Option<Scores>,
}

#[derive(Default)]
pub struct Rescoring {
    runs: HashTable<Run>,
    unsampled_bytes: usize,
}

impl Run {
    fn end(self, store: &mut dyn Store) {
        let (Some(scores), key) = (self.scores, self.key.key()) else {
            return;
        };
        let set = scores.into_sorted_set();
        if set.is_empty() {
            store.put(key, None);
        } else if let Some(value) = store.value_mut(key) {
            *value = Value::SortedSet(set);
            store.note_edit(key);
        }
    }
}

impl Rescoring {
    #[inline]
    pub fn takes(code: u8) -> bool {
        matches!(code, ADD_SCORED | RESCORE | REMOVE_SCORED)
    }

    #[inline]
    pub fn scores(&self, key: Key<'_>) -> Option<&Scores> {
        let run = self.runs.find(key.hash, |run| run.key.key() == key)?;
        run.scores.as_ref()
    }

    /// Applies an effect that it [`Self::takes`], if the key's set is out. Returns whether it was.
    #[inline]
    pub fn apply(&mut self, key: Key<'_>, code: u8, input: &mut Decoder<'_>) -> Decoded<bool> {
        let run = self.runs.find_mut(key.hash, |run| run.key.key() == key);
        let Some(scores) = run.and_then(|run| run.scores.as_mut()) else {
            return Ok(false);
        };
        if code == REMOVE_SCORED {
            scores.remove(input.bytes()?);
        } else {
            let (member, score) = input.scored()?;
            scores.insert(member, score);
        }
        Ok(true)
    }

    /// Counts `bytes` of such effects that have been applied to the key in the store.
    #[inline]
    pub fn count(&mut self, store: &mut dyn Store, key: Key<'_>, bytes: usize) {
        self.unsampled_bytes += bytes;
        if self.unsampled_bytes >= SAMPLE_BYTES {
            self.sample(store, key);
        }
    }

    fn sample(&mut self, store: &mut dyn Store, key: Key<'_>) {
        let bytes = std::mem::take(&mut self.unsampled_bytes);
        // One whose members have deadlines is left alone.
        let set = match store.get(key).map(|entry| &entry.value) {
            Some(Value::SortedSet(set)) if set.len() >= MIN_MEMBERS => set,
            Some(_) | None => return,
        };
        let is_it = |run: &Run| run.key.key() == key;
        let run = self.runs.entry(key.hash, is_it, |run| run.key.key().hash);
        let run = run.or_insert_with(|| Run {
            key: key.owned(),
            bytes: 0,
            scores: None,
        });
        let run = run.into_mut();
        run.bytes += bytes;
        if run.bytes >= set.len() * RUN_BYTES_PER_MEMBER {
            run.scores = Scores::of(set);
            if let Some(value) = store.value_mut(key).filter(|_| run.scores.is_some()) {
                *value = Value::empty(Kind::SortedSet);
            }
        }
    }

    /// Puts the key's set back, if it is out.
    #[inline]
    pub fn end(&mut self, store: &mut dyn Store, key: Key<'_>) {
        if let Ok(run) = self.runs.find_entry(key.hash, |run| run.key.key() == key) {
            run.remove().0.end(store);
        }
    }

    pub fn end_all(&mut self, store: &mut dyn Store) {
        self.runs.drain().for_each(|run| run.end(store));
    }
}
