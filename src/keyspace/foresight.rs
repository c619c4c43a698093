//! Reads a little ahead of a replay, so that the cache misses of its next effects overlap.

use arrayvec::ArrayVec;

use super::effect::Decoder;
use super::effect::code::{ADD, ADD_SCORED, KEY, RESCORE};
use super::rescoring::Rescoring;
use super::{Key, Lookup};
use crate::collections::{Lookahead, Score, WINDOW};

/// A key, and the member that an effect on it names first, with its new score.
type Change<'a> = (Key<'a>, &'a [u8], Option<Score>);

fn next_change<'a>(input: &mut Decoder<'a>) -> Option<Change<'a>> {
    input.byte().ok().filter(|&code| code == KEY)?;
    let key = Key::new(input.db().ok()?, input.bytes().ok()?);
    match input.byte().ok()? {
        ADD => Some((key, input.bytes().ok()?, None)),
        ADD_SCORED | RESCORE => input
            .scored()
            .ok()
            .map(|(member, score)| (key, member, Some(score))),
        _ => None,
    }
}

/// Starts loading what the additions at the head of `effects` will read. Returns how many bytes of
/// effects that covers.
pub fn foresee(store: &dyn Lookup, rescoring: &Rescoring, effects: &[u8]) -> usize {
    let (mut input, mut changes, mut covered) = (Decoder(effects), ArrayVec::<_, WINDOW>::new(), 0);
    while !changes.is_full()
        && let Some(change) = next_change(&mut input)
    {
        changes.push(change);
        covered = effects.len() - input.0.len();
    }
    if changes.len() < 2 {
        return covered;
    }
    let (mut ahead, mut latest) = (Lookahead::default(), None);
    for (key, member, score) in changes {
        if let Some(scores) = rescoring.scores(key) {
            scores.expect_member(&mut ahead, member);
            continue;
        }
        let known = latest.filter(|&(other, _)| other == key);
        let (_, entry) = *latest.insert(known.unwrap_or_else(|| (key, store.expect(key))));
        let Some(value) = entry.map(|entry| &entry.value) else {
            continue;
        };
        if let (Ok(set), Some(score)) = (value.as_sorted_set(), score) {
            set.expect_rank(&mut ahead, member, None);
            set.expect_score(&mut ahead, member, score);
        } else if let Ok(set) = value.as_set() {
            set.expect_member(&mut ahead, member);
        }
    }
    ahead.finish();
    covered
}
