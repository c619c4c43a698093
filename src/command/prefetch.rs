//! What a command will look up in its first key, so that a batch can overlap its cache misses.

use crate::collections::{Lookahead, Score};
use crate::keyspace::Value;
use crate::resp::{Args, parse_float_loosely};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefetch {
    Nothing,
    /// The member in argument 2.
    Member,
    /// That member, and then its place in score order.
    Rank,
    /// The last member, its place, and the place of the score before it.
    Add,
    /// The last member, its place, and where the increment before it leads.
    Increment,
    /// The place of the score in argument 2.
    Score,
    /// The member with the lowest score that the commands before have left.
    PopMin,
    PopMax,
}

/// Follows a few commands that are about to run.
#[derive(Default)]
pub struct Prefetcher<'a> {
    ahead: Lookahead<'a>,
    /// The set that was last popped from, and how often in a row.
    popped: Option<(&'a Value, usize)>,
}

#[inline]
fn guess_score(arg: &[u8]) -> Option<Score> {
    parse_float_loosely(arg.strip_prefix(b"(").unwrap_or(arg)).and_then(Score::new)
}

impl<'a> Prefetcher<'a> {
    #[inline]
    pub fn expect(&mut self, prefetch: Prefetch, value: &'a Value, args: Args<'a>) {
        let (ahead, last) = (&mut self.ahead, args.len() - 1);
        let set = match (value.plain(), prefetch) {
            (Value::SortedSet(set), _) => set,
            (Value::Set(set), Prefetch::Member) => return set.expect_member(ahead, args.at(2)),
            _ => return,
        };
        match prefetch {
            _ if set.is_small() => set.expect_member(ahead, b""),
            Prefetch::Nothing => {}
            Prefetch::Member => set.expect_member(ahead, args.at(2)),
            Prefetch::Rank => set.expect_rank(ahead, args.at(2), None),
            Prefetch::Increment => set.expect_rank(ahead, args.at(last), guess_score(args.at(2))),
            Prefetch::Add => {
                set.expect_rank(ahead, args.at(last), None);
                if let Some(score) = guess_score(args.at(last - 1)) {
                    set.expect_score(ahead, args.at(last), score);
                }
            }
            Prefetch::Score => {
                if let Some(score) = guess_score(args.at(2)) {
                    set.expect_score(ahead, b"", score);
                }
            }
            Prefetch::PopMin | Prefetch::PopMax => {
                let earlier = self.popped.filter(|&(last, _)| std::ptr::eq(last, value));
                let earlier = earlier.map_or(0, |(_, count)| count);
                self.popped = Some((value, earlier + 1));
                let from_end = set.len().saturating_sub(earlier + 1);
                let is_min = prefetch == Prefetch::PopMin;
                set.expect_pop(ahead, if is_min { earlier } else { from_end });
            }
        }
    }

    #[inline]
    pub fn finish(&mut self) {
        self.ahead.finish();
    }
}
