//! What a command will look up in its first key, so that a batch can overlap its cache misses.

use crate::collections::{Lookahead, Score, SortedSet, prefetch};
use crate::keyspace::Value;
use crate::resp::{Args, parse_float_loosely, parse_int};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefetch {
    Nothing,
    /// The member or field in argument 2.
    Member,
    /// That member, and then its place in score order.
    Rank,
    /// The last member, its place, and the place of the score before it.
    Add,
    /// The last member, its place, and where the increment before it leads.
    Increment,
    /// The place of the score in argument 2.
    Score,
    /// The place of the index in argument 2, from the highest score.
    IndexFromMax,
    /// The place of that score or index, as the first option has it.
    Range,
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

#[inline]
fn expect_index(ahead: &mut Lookahead<'_>, set: &SortedSet, arg: &[u8], is_from_max: bool) {
    if let Some(index) = parse_int(arg) {
        let index = if is_from_max { !index } else { index };
        let rank = usize::try_from(index)
            .unwrap_or_else(|_| set.len().saturating_add_signed(index as isize));
        set.expect_at(ahead, rank);
    }
}

impl<'a> Prefetcher<'a> {
    /// The value's roots should have been loaded.
    #[inline]
    pub fn expect(&mut self, prefetch: Prefetch, value: &'a Value, args: Args<'a>) {
        let (ahead, last) = (&mut self.ahead, args.len() - 1);
        let set = match (value.plain(), prefetch) {
            (Value::SortedSet(set), _) => set,
            (Value::Set(set), Prefetch::Member) => return set.expect_member(ahead, args.at(2)),
            (Value::Hash(hash), Prefetch::Member) => return hash.expect_field(args.at(2)),
            (Value::Hash(hash), _) => return hash.expect_field(b""),
            (Value::List(list), _) => return list.expect_any(),
            _ => return,
        };
        let has_option = |word: &str| {
            (args.get(4)).is_some_and(|option| option.eq_ignore_ascii_case(word.as_bytes()))
        };
        match prefetch {
            _ if set.is_small() => {}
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
            Prefetch::IndexFromMax => expect_index(ahead, set, args.at(2), true),
            Prefetch::Range if !has_option("byscore") => {
                expect_index(ahead, set, args.at(2), has_option("rev"));
            }
            Prefetch::Score | Prefetch::Range => {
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

    /// Starts loading what any command will read first of a small value.
    #[inline]
    pub fn expect_any(value: &Value) {
        /// Enough for a dozen members; the processor follows on by itself from there.
        const SMALL_BYTES: usize = 256;
        if let Some(start) = value.address() {
            prefetch(start, SMALL_BYTES);
        }
    }

    #[inline]
    pub fn finish(&mut self) {
        self.ahead.finish();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::collections::Set;
    use crate::command::COMMANDS;
    use crate::keyspace::Kind;
    use crate::resp::split_words;

    #[test]
    fn no_request_of_the_right_arity_panics_on_any_value() {
        let members: Vec<_> = (0..20_000).map(|id| id.to_string()).collect();
        let members = |len| members.iter().take(len).map(String::as_bytes);
        let scored = |len| members(len).zip((0..).map(|id| Score::or_zero(f64::from(id / 3))));
        let mut values = vec![Value::empty(Kind::String)];
        for len in [1, 200, 20_000] {
            values.push(Value::Set(Set::from_distinct(members(len)).unwrap()));
            values.push(Value::SortedSet(
                SortedSet::from_distinct(scored(len)).unwrap(),
            ));
        }
        let mut requests = 0;
        for spec in COMMANDS
            .iter()
            .filter(|spec| spec.prefetch != Prefetch::Nothing)
        {
            let least = spec.arity.unsigned_abs() as usize;
            for word in [
                "7 ",
                "'' ",
                "( ",
                "-inf ",
                "nan ",
                "1e999 ",
                "byscore ",
                "-9223372036854775808 ",
                "99999 ",
            ] {
                for count in (least..least + 2).filter(|&count| spec.accepts(count)) {
                    let (mut line, mut spans) = (word.repeat(count).into_bytes(), Vec::new());
                    split_words(&mut line, &mut spans).unwrap();
                    let mut prefetcher = Prefetcher::default();
                    // More than it has room for, and more pops than a set has members.
                    for value in values.iter().flat_map(|value| [value; 9]) {
                        prefetcher.expect(spec.prefetch, value, Args::new(&line, &spans));
                    }
                    prefetcher.finish();
                    requests += 1;
                }
            }
        }
        assert!(requests > 100, "only {requests} requests were tried");
    }
}
