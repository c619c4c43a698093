//! Popping from sorted sets, with and without blocking.

use std::ops::Range;

use super::range::{Bounds, By, End, remove_ranks};
use crate::collections::{Member, Score};
use crate::command::budget::cost;
use crate::command::common::popping::{Popping, parse_count, parse_multi_pop, parse_pop_count};
use crate::command::parse::{at_least, parse_numkeys};
use crate::command::wait::{Readiness, WaitKind, Want};
use crate::command::{Budget, Call, Error, Outcome};
use crate::keyspace::{Event, Kind, Name, UnixMs, Value, View, now_ms};
use crate::resp::{Reply, parse_float};

/// A pop that names its key in the reply. A blocked client leaves one behind to be run for it.
#[derive(Clone, Copy)]
struct Pop {
    readiness: Readiness,
    from: End,
    /// `None` pops one member, and replies as BZPOPMIN does.
    count: Option<usize>,
    /// With this, the members stay, and come due again after so many milliseconds.
    lease_ms: Option<UnixMs>,
}

pub(super) fn popped(end: End) -> Event {
    Kind::SortedSet.event(if end == End::Min {
        "zpopmin"
    } else {
        "zpopmax"
    })
}

impl Want for Pop {
    fn kind(&self) -> WaitKind {
        WaitKind::Members(self.readiness)
    }

    fn work(&self, _: usize, value: &Value) -> usize {
        value.size().min(self.count.unwrap_or(1)) * cost::CHANGE
    }

    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        self.take_for_waiter(view, keys, reply);
    }
}

impl Popping for Pop {
    fn take(
        self,
        view: &mut View<'_>,
        key: &[u8],
        reply: &mut Reply,
        budget: &mut Budget,
    ) -> Result<bool, Error> {
        view.name_changes(popped(self.from));
        let Some(set) = view.reader().sorted_set(key)? else {
            return Ok(false);
        };
        let ready = set.count_up_to(self.readiness.highest_score(view.now));
        let ranks = self.from.take(0..ready, self.count.unwrap_or(1));
        if ranks.is_empty() {
            return Ok(false);
        }
        budget.spend(ranks.len() * cost::CHANGE)?;
        reply.array(if self.count.is_some() { 2 } else { 3 });
        reply.bulk(key);
        if self.count.is_some() {
            reply.array(ranks.len());
        }
        let write = |(member, score): (Member<'_>, Score)| {
            if self.count.is_some() {
                reply.array(2);
            }
            reply.bulk(member);
            reply.double(score.get());
        };
        match self.from {
            End::Min => set.range(ranks.clone()).for_each(write),
            End::Max => set.range(ranks.clone()).rev().for_each(write),
        }
        let Some(lease_ms) = self.lease_ms else {
            let len = set.len();
            return remove_ranks(view, key, ranks, len).map(|()| true);
        };
        // The job's own time is that at which it was queued, and would make the lease short.
        let end = self
            .readiness
            .highest_score(view.now.max(now_ms()) + lease_ms);
        let members = Vec::from_iter(set.range(ranks).map(|(member, _)| Name::from(&*member)));
        view.edit(Kind::SortedSet, key, |editor| {
            editor.name_changes(Kind::SortedSet.event("zadd"));
            for member in members {
                editor.put(&member, editor.sorted_set()?.locate(&member), end);
            }
            Ok(true)
        })
    }
}

fn parse_zmpop(call: &Call<'_>, numkeys_at: usize) -> Result<(Pop, Range<usize>), Error> {
    let (keys, from, count) = parse_multi_pop(call, numkeys_at, End::parse)?;
    Ok((
        Pop {
            readiness: Readiness::Any,
            from,
            count: Some(count),
            lease_ms: None,
        },
        keys,
    ))
}

pub fn zmpop(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (pop, keys) = parse_zmpop(call, 1)?;
    pop.take_first(view, call, keys).map(drop)
}

pub fn bzmpop(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (pop, keys) = parse_zmpop(call, 2)?;
    pop.take_or_block(view, call, keys, 1)
}

pub fn bzpop(view: &mut View<'_>, call: &mut Call<'_>, from: End) -> Outcome {
    let last = call.args.len() - 1;
    Pop {
        readiness: Readiness::Any,
        from,
        count: None,
        lease_ms: None,
    }
    .take_or_block(view, call, 1..last, last)
}

fn parse_lease(seconds: &[u8]) -> Result<UnixMs, Error> {
    /// With the time now, a score still holds it exactly.
    const MAX_MS: f64 = (1u64 << 48) as f64;
    match parse_float(seconds).map(|seconds| (seconds * 1000.0).ceil()) {
        Some(ms @ 1.0..=MAX_MS) => Ok(ms as UnixMs),
        _ => Err(Error::Invalid("LEASE must be a positive number of seconds")),
    }
}

pub fn bzpopdue(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let keys = parse_numkeys(call.args, 2, Error::Syntax)?;
    let (mut readiness, mut count, mut lease_ms) = (Readiness::DueInSeconds, None, None);
    let mut options = call.options(keys.end);
    while let Some(word) = options.word() {
        match word.get() {
            b"count" if count.is_none() => count = Some(parse_count(&mut options)?),
            b"lease" if lease_ms.is_none() => lease_ms = Some(parse_lease(options.value()?)?),
            b"ms" => readiness = Readiness::DueInMilliseconds,
            _ => return Err(Error::Syntax),
        }
    }
    Pop {
        readiness,
        from: End::Min,
        count: count.or(Some(1)),
        lease_ms,
    }
    .take_or_block(view, call, keys, 1)
}

pub fn zpop(view: &mut View<'_>, call: &mut Call<'_>, from: End) -> Outcome {
    let count = parse_pop_count(call)?;
    pop_within(view, call, Bounds::Indexes(0, -1), from, count)
}

pub fn zpopbyscore(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut from, mut count) = (End::Min, None);
    let mut options = call.options(4);
    while let Some(word) = options.word() {
        match word.get() {
            b"rev" => from = End::Max,
            b"count" if count.is_none() => {
                count = Some(at_least(0, options.value()?, Error::NotPositive)?)
            }
            _ => return Err(Error::Syntax),
        }
    }
    let bounds = Bounds::parse(By::Score, call.args.at(2), call.args.at(3))?;
    pop_within(view, call, bounds, from, count.or(Some(1)))
}

/// Without a count, the one member and its score are not nested, even in RESP3.
fn pop_within(
    view: &mut View<'_>,
    call: &mut Call<'_>,
    bounds: Bounds<'_>,
    from: End,
    count: Option<usize>,
) -> Outcome {
    let Some(set) = view.reader().sorted_set(call.key())? else {
        call.reply.array(0);
        return Ok(());
    };
    let ranks = from.take(bounds.ranks(set, from), count.unwrap_or(1));
    call.afford(ranks.len(), cost::CHANGE)?;
    if count.is_some() {
        from.reply(call.reply, set, ranks.clone(), true);
    } else {
        let (member, score) = set.at(ranks.start);
        call.reply.array(2);
        call.reply.bulk(member);
        call.reply.double(score.get());
    }
    let len = set.len();
    remove_ranks(view, call.key(), ranks, len)
}
