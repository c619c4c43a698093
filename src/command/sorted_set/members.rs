//! Sorted sets, a member at a time: adding, scoring, ranking and removing.

use smallvec::SmallVec;

use super::range::End;
use crate::collections::{Lookahead, Score, SortedSet, WINDOW};
use crate::command::budget::cost;
use crate::command::common::members::remove_members;
use crate::command::parse::{Word, at_least, score};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Editor, Kind, Reader, View};
use crate::resp::Args;

#[derive(Default)]
struct AddOptions {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
    /// How many members to keep afterwards, and at which end.
    keep: Option<(End, usize)>,
}

enum Added {
    New(Score),
    Changed(Score),
    Same(Score),
    Skipped,
}

impl AddOptions {
    /// Returns the options, and the index of the first score.
    #[inline]
    fn parse(call: &Call<'_>) -> Result<(Self, usize), Error> {
        let (mut options, mut at) = (Self::default(), 2);
        while let Some(arg) = call
            .args
            .get(at)
            .filter(|arg| arg.first().is_some_and(u8::is_ascii_alphabetic))
        {
            match Word::new(arg).get() {
                b"nx" => options.only_new = true,
                b"xx" => options.only_existing = true,
                b"gt" => options.only_greater = true,
                b"lt" => options.only_less = true,
                b"ch" => options.counts_changes = true,
                b"incr" => options.increments = true,
                word @ (b"keepmax" | b"keepmin") => {
                    at += 1;
                    let count = call
                        .args
                        .get(at)
                        .filter(|_| options.keep.is_none())
                        .ok_or(Error::Syntax)?;
                    let end = if word == b"keepmax" {
                        End::Max
                    } else {
                        End::Min
                    };
                    options.keep = Some((end, at_least(0, count, Error::NotPositive)?));
                }
                _ => break,
            }
            at += 1;
        }
        options.check(call.args.len() - at)?;
        Ok((options, at))
    }

    #[inline]
    fn check(&self, args_left: usize) -> Outcome {
        if args_left == 0 || args_left % 2 == 1 {
            Err(Error::Syntax)
        } else if self.only_new && self.only_existing {
            Err(Error::Invalid(
                "XX and NX options at the same time are not compatible",
            ))
        } else if u8::from(self.only_new) + u8::from(self.only_greater) + u8::from(self.only_less)
            > 1
        {
            Err(Error::Invalid(
                "GT, LT, and/or NX options at the same time are not compatible",
            ))
        } else if self.increments && args_left > 2 {
            Err(Error::Invalid(
                "INCR option supports a single increment-element pair",
            ))
        } else {
            Ok(())
        }
    }

    #[inline]
    fn apply(
        &self,
        editor: &mut Editor<'_>,
        member: &[u8],
        mut score: Score,
    ) -> Result<Added, Error> {
        let place = editor.sorted_set()?.locate(member);
        let added = match place.score {
            None if self.only_existing => return Ok(Added::Skipped),
            Some(_) if self.only_new => return Ok(Added::Skipped),
            None => Added::New(score),
            Some(old) => {
                if self.increments {
                    let sum = Score::new(old.get() + score.get());
                    score = sum.ok_or(Error::NotANumber)?;
                }
                if (self.only_greater && score <= old) || (self.only_less && score >= old) {
                    return Ok(Added::Skipped);
                }
                if score == old {
                    Added::Same(score)
                } else {
                    Added::Changed(score)
                }
            }
        };
        editor.put(member, place, score);
        Ok(added)
    }
}

pub fn zadd(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    add(view, call, false)
}

pub fn zincrby(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    add(view, call, true)
}

#[inline]
fn add(view: &mut View<'_>, call: &mut Call<'_>, increments: bool) -> Outcome {
    let (mut options, first) = AddOptions::parse(call)?;
    options.increments |= increments;
    let pairs = call.args.tail(first);
    let mut scores = SmallVec::<[Score; 4]>::new();
    for arg in pairs.iter().step_by(2) {
        scores.push(score(arg)?);
    }
    view.edit(Kind::SortedSet, call.key(), |editor| {
        if let Some((_, keep)) = options.keep {
            call.afford(
                editor.sorted_set()?.len().saturating_sub(keep),
                cost::CHANGE,
            )?;
        }
        let (mut count, mut last) = (0, None);
        for (index, &score) in scores.iter().enumerate() {
            if scores.len() > 1 && index.is_multiple_of(WINDOW) {
                prefetch_pairs(
                    editor.sorted_set()?,
                    pairs.tail(index * 2),
                    &scores[index..],
                );
            }
            let (counts, score) = match options.apply(editor, pairs.at(index * 2 + 1), score)? {
                Added::New(score) => (true, Some(score.get())),
                Added::Changed(score) => (options.counts_changes, Some(score.get())),
                Added::Same(score) => (false, Some(score.get())),
                Added::Skipped => (false, None),
            };
            count += usize::from(counts);
            last = score;
        }
        if let Some((end, keep)) = options.keep {
            let len = editor.sorted_set()?.len();
            editor.remove_ranks(end.opposite().take(0..len, len.saturating_sub(keep)));
        }
        if options.increments {
            editor.name_changes(Kind::SortedSet.event("zincr"));
            call.reply.double_or_null(last)
        } else {
            call.reply.count(count)
        }
        Ok(())
    })
}

/// Overlaps the cache misses of the next few pairs of one ZADD.
fn prefetch_pairs(set: &SortedSet, pairs: Args<'_>, scores: &[Score]) {
    let mut ahead = Lookahead::default();
    for (index, &score) in scores.iter().take(WINDOW).enumerate() {
        let member = pairs.at(index * 2 + 1);
        set.expect_rank(&mut ahead, member, None);
        set.expect_score(&mut ahead, member, score);
    }
    ahead.finish();
}

pub fn zrem(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    remove_members(view, call, Kind::SortedSet)
}

fn reply_scores(set: Option<&SortedSet>, call: &mut Call<'_>) {
    for member in call.args.tail(2).iter() {
        call.reply
            .double_or_null(set.and_then(|set| set.score(member)).map(Score::get));
    }
}

pub fn zscore(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    reply_scores(reader.sorted_set(call.key())?, call);
    Ok(())
}

pub fn zmscore(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let set = reader.sorted_set(call.key())?;
    call.reply.array(call.args.len() - 2);
    reply_scores(set, call);
    Ok(())
}

pub fn zrank(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    rank(reader, call, End::Min)
}

pub fn zrevrank(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    rank(reader, call, End::Max)
}

#[inline]
fn rank(reader: Reader<'_>, call: &mut Call<'_>, from: End) -> Outcome {
    let mut options = call.options(3);
    let ties_first = options.take("ties");
    let with_score = options.take("withscore");
    let shares_ties = ties_first || options.take("ties");
    if call.args.len() > 4 + usize::from(shares_ties) {
        return Err(Error::Arity(call.name));
    }
    options.finish()?;
    let member = call.args.at(2);
    let found = reader.sorted_set(call.key())?.and_then(|set| {
        if !shares_ties {
            let (rank, score) = set.rank(member)?;
            return Some((from.rank_from(rank, set.len()), score));
        }
        let score = set.score(member)?;
        Some(match from {
            End::Min => (set.count_below(score), score),
            End::Max => (set.len() - set.count_up_to(score), score),
        })
    });
    match (found, with_score) {
        (None, false) => call.reply.null(),
        (None, true) => call.reply.null_array(),
        (Some((rank, _)), false) => call.reply.count(rank),
        (Some((rank, score)), true) => {
            call.reply.array(2);
            call.reply.count(rank);
            call.reply.double(score.get());
        }
    }
    Ok(())
}
