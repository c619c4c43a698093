//! Ranges of a sorted set. Each form parses into [`Bounds`], which becomes a span of ranks;
//! reading, counting, storing and removing all work on that span.

use std::ops::Range;

use crate::collections::{Direction, Score, SortedSet};
use crate::command::budget::cost;
use crate::command::common::members::{MemberList, store};
use crate::command::parse::{Word, int};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Kind, Reader, Value, View};
use crate::resp::{Reply, parse_float_loosely};

/// The end of a sorted set that a command starts from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Min,
    Max,
}

impl End {
    pub fn parse(arg: &[u8]) -> Result<Self, Error> {
        match Word::new(arg).get() {
            b"min" => Ok(Self::Min),
            b"max" => Ok(Self::Max),
            _ => Err(Error::Syntax),
        }
    }

    pub fn opposite(self) -> Self {
        if self == Self::Min {
            Self::Max
        } else {
            Self::Min
        }
    }

    /// Converts between ranks from the lowest score and ranks from this end.
    #[inline]
    pub fn rank_from(self, rank: usize, len: usize) -> usize {
        if self == Self::Min {
            rank
        } else {
            len - 1 - rank
        }
    }

    /// Up to `count` of `ranks`, from this end.
    #[inline]
    pub fn take(self, ranks: Range<usize>, count: usize) -> Range<usize> {
        let count = count.min(ranks.len());
        if self == Self::Min {
            ranks.start..ranks.start + count
        } else {
            ranks.end - count..ranks.end
        }
    }

    /// `ranks` without `count` of them at this end.
    #[inline]
    pub fn skip(self, ranks: Range<usize>, count: usize) -> Range<usize> {
        let left = ranks.len().saturating_sub(count);
        self.opposite().take(ranks, left)
    }

    /// Replies with the members at `ranks`, starting from this end.
    #[inline]
    pub fn reply(self, reply: &mut Reply, set: &SortedSet, ranks: Range<usize>, with_scores: bool) {
        let direction = match self {
            Self::Min => Direction::Rising,
            Self::Max => Direction::Falling,
        };
        let mut list = MemberList::start(reply, ranks.len(), with_scores);
        set.visit(ranks, direction, |member, score| list.push(member, score));
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy)]
pub enum Bound<'a> {
    Lowest,
    Highest,
    Score(Score, Edge),
    Member(&'a [u8], Edge),
}

/// Which side of a value a bound lies on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Edge {
    Before,
    After,
}

/// The score, and whether it is itself within the range.
#[inline]
pub(super) fn parse_score_bound(arg: &[u8]) -> Result<(Score, bool), Error> {
    let excluded = arg.strip_prefix(b"(");
    match parse_float_loosely(excluded.unwrap_or(arg)).and_then(Score::new) {
        Some(score) => Ok((score, excluded.is_none())),
        None => Err(Error::Invalid("min or max is not a float")),
    }
}

/// In LIMIT, a negative offset skips everything, and a negative count takes everything.
#[inline]
pub(super) fn or_all(count: i64) -> usize {
    usize::try_from(count).unwrap_or(usize::MAX)
}

impl<'a> Bound<'a> {
    /// `inclusive` is the edge that takes the value in: `Before` for a minimum.
    #[inline]
    fn parse(by: By, arg: &'a [u8], inclusive: Edge) -> Result<Self, Error> {
        let exclusive = if inclusive == Edge::Before {
            Edge::After
        } else {
            Edge::Before
        };
        match (by, arg) {
            (By::Member, b"-") => Ok(Self::Lowest),
            (By::Member, b"+") => Ok(Self::Highest),
            (By::Member, [b'[', member @ ..]) => Ok(Self::Member(member, inclusive)),
            (By::Member, [b'(', member @ ..]) => Ok(Self::Member(member, exclusive)),
            (By::Member, _) => Err(Error::Invalid("min or max not valid string range item")),
            _ => parse_score_bound(arg).map(|(score, is_in)| {
                Self::Score(score, if is_in { inclusive } else { exclusive })
            }),
        }
    }

    /// How many members lie before this bound.
    #[inline]
    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Self::Lowest => 0,
            Self::Highest => set.len(),
            Self::Score(score, Edge::Before) => set.count_below(score),
            Self::Score(score, Edge::After) => set.count_up_to(score),
            Self::Member(member, edge) => match set.search_member(member) {
                Ok(rank) => rank + usize::from(edge == Edge::After),
                Err(rank) => rank,
            },
        }
    }
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    /// Inclusive indexes, which count back from the far end when negative.
    Indexes(i64, i64),
    Between(Bound<'a>, Bound<'a>),
}

impl<'a> Bounds<'a> {
    #[inline]
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Error> {
        Ok(match by {
            By::Rank => Self::Indexes(int(min)?, int(max)?),
            _ => Self::Between(
                Bound::parse(by, min, Edge::Before)?,
                Bound::parse(by, max, Edge::After)?,
            ),
        })
    }

    /// Where scores differ, what a range of names takes in depends on how the set is stored.
    fn check_repeatable(self, set: &SortedSet, call: &Call<'_>) -> Outcome {
        let names_members = matches!(
            self,
            Self::Between(Bound::Member(..), _) | Self::Between(_, Bound::Member(..))
        );
        if call.is_replayed && names_members && set.at(0).1 != set.at(set.len() - 1).1 {
            return Err(Error::Invalid(
                "a range of names has no certain result where scores differ",
            ));
        }
        Ok(())
    }

    #[inline]
    pub fn ranks(self, set: &SortedSet, from: End) -> Range<usize> {
        match self {
            Self::Indexes(first, last) => {
                let resolve = |index: i64| {
                    if index < 0 {
                        index + set.len() as i64
                    } else {
                        index
                    }
                };
                let (first, end) = (
                    resolve(first).max(0),
                    resolve(last).saturating_add(1).max(0),
                );
                from.skip(from.take(0..set.len(), end as usize), first as usize)
            }
            Self::Between(min, max) => {
                let start = min.rank(set);
                start..max.rank(set).max(start)
            }
        }
    }
}

/// A range with its direction and LIMIT.
struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Parses what follows the key at `key_at`. `form` is what an older command's name fixes.
    #[inline]
    fn parse(call: &Call<'a>, key_at: usize, form: Option<(By, End)>) -> Result<Self, Error> {
        let is_store = key_at == 2;
        let (mut by, mut from) = form.unzip();
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        let mut options = call.options(key_at + 3);
        while let Some(word) = options.word() {
            match word.get() {
                b"withscores" if !is_store => with_scores = true,
                b"limit" if options.rest().len() >= 2 => {
                    offset = int(options.value()?)?;
                    limit = int(options.value()?)?;
                }
                b"rev" if from.is_none() => from = Some(End::Max),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::Syntax),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Min));
        if by == By::Rank && limit != -1 {
            return Err(Error::Invalid(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && with_scores {
            return Err(Error::Invalid(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let (mut min, mut max) = (call.args.at(key_at + 1), call.args.at(key_at + 2));
        if by == By::Rank {
            offset = 0;
        } else if from == End::Max {
            (min, max) = (max, min);
        }
        Ok(Self {
            bounds: Bounds::parse(by, min, max)?,
            from,
            offset,
            limit,
            with_scores,
        })
    }

    #[inline]
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let ranks = self.bounds.ranks(set, self.from);
        self.from.take(
            self.from.skip(ranks, or_all(self.offset)),
            or_all(self.limit),
        )
    }
}

#[inline]
pub fn read(reader: Reader<'_>, call: &mut Call<'_>, form: Option<(By, End)>) -> Outcome {
    let query = Query::parse(call, 1, form)?;
    match reader.sorted_set(call.key())? {
        None => call.reply.array(0),
        Some(set) => {
            let ranks = query.ranks(set);
            call.afford(ranks.len(), cost::READ)?;
            query.from.reply(call.reply, set, ranks, query.with_scores);
        }
    }
    Ok(())
}

pub fn zrangestore(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let query = Query::parse(call, 2, None)?;
    let mut result = None;
    if let Some(set) = view.reader().sorted_set(call.args.at(2))? {
        query.bounds.check_repeatable(set, call)?;
        let ranks = query.ranks(set);
        call.afford(ranks.len(), cost::COMBINE)?;
        result = Some(set.part(ranks));
    }
    store(view, call, Value::SortedSet(result.unwrap_or_default()))
}

#[inline]
pub fn count(reader: Reader<'_>, call: &mut Call<'_>, by: By) -> Outcome {
    let bounds = Bounds::parse(by, call.args.at(2), call.args.at(3))?;
    let set = reader.sorted_set(call.key())?;
    call.reply
        .count(set.map_or(0, |set| bounds.ranks(set, End::Min).len()));
    Ok(())
}

pub fn zsum(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    const SCORES_PER_UNIT: usize = 16;
    let (mut bounds, mut options) = (Bounds::Indexes(0, -1), call.options(2));
    if let Ok(start) = options.value() {
        let stop = options.value()?;
        let by = if options.take("byscore") {
            By::Score
        } else {
            By::Rank
        };
        options.finish()?;
        bounds = Bounds::parse(by, start, stop)?;
    }
    let mut sum = Score::default();
    if let Some(set) = reader.sorted_set(call.key())? {
        let ranks = bounds.ranks(set, End::Min);
        call.afford(ranks.len() / SCORES_PER_UNIT, cost::READ)?;
        sum = set.sum(ranks).ok_or(Error::NotANumber)?;
    }
    call.reply.double(sum.get());
    Ok(())
}

pub fn remove(view: &mut View<'_>, call: &mut Call<'_>, by: By) -> Outcome {
    let bounds = Bounds::parse(by, call.args.at(2), call.args.at(3))?;
    let set = view.reader().sorted_set(call.key())?;
    set.map_or(Ok(()), |set| bounds.check_repeatable(set, call))?;
    let (ranks, len) = set.map_or((0..0, 0), |set| (bounds.ranks(set, End::Min), set.len()));
    if ranks.len() < len {
        call.afford(ranks.len(), cost::CHANGE)?;
    }
    call.reply.count(ranks.len());
    remove_ranks(view, call.key(), ranks, len)
}

/// Removes `ranks` from a sorted set of `len` members.
pub(super) fn remove_ranks(
    view: &mut View<'_>,
    key: &[u8],
    ranks: Range<usize>,
    len: usize,
) -> Outcome {
    if ranks.is_empty() {
        Ok(())
    } else if ranks.len() == len {
        view.remove_emptied(key);
        Ok(())
    } else {
        view.edit(Kind::SortedSet, key, |editor| {
            editor.remove_ranks(ranks);
            Ok(())
        })
    }
}
