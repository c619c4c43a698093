//! Taking elements from the ends of lists, with and without blocking.

use std::ops::Range;

use crate::collections::{List, Side};
use crate::command::budget::cost;
use crate::command::common::popping::{Popping, parse_multi_pop};
use crate::command::parse::{Word, at_least};
use crate::command::wait::{WaitKind, Want, parse_timeout};
use crate::command::{Budget, Call, Error, Outcome, Wait};
use crate::keyspace::{Event, Kind, Name, Value, View};
use crate::resp::Reply;

fn parse_side(arg: &[u8]) -> Result<Side, Error> {
    match Word::new(arg).get() {
        b"left" => Ok(Side::Left),
        b"right" => Ok(Side::Right),
        _ => Err(Error::Syntax),
    }
}

/// The work of taking up to `count` elements. Their bytes are only added up if they are few.
fn work(list: &List, side: Side, count: usize) -> usize {
    let range = side.span(count, list.len());
    let work = range.len() * cost::COMBINE;
    match Budget::SHARED_THREAD.covers(work) {
        true => work + list.bytes_in(range) / cost::BYTES_PER_UNIT,
        false => work,
    }
}

#[derive(Clone, Copy)]
struct Pop {
    side: Side,
    /// With `None`, the one element is not put in an array.
    count: Option<usize>,
    names_key: bool,
}

impl Popping for Pop {
    #[inline]
    fn take(
        self,
        view: &mut View<'_>,
        key: &[u8],
        reply: &mut Reply,
        budget: &mut Budget,
    ) -> Result<bool, Error> {
        view.name_changes(popped(self.side));
        view.edit(Kind::List, key, |editor| {
            let list = editor.list()?;
            if list.is_empty() {
                return Ok(false);
            }
            if self.names_key {
                reply.array(2);
                reply.bulk(key);
            }
            let range = self.side.span(self.count.unwrap_or(1), list.len());
            if let Some(count) = self.count {
                budget.spend(work(list, self.side, count))?;
                reply.array(range.len());
                let elements = list.iter_from(self.side).take(count);
                elements.for_each(|(_, element)| reply.bulk(element));
            } else {
                let element = list.at(range.start);
                budget.spend(element.len() / cost::BYTES_PER_UNIT)?;
                reply.bulk(element);
            }
            editor.pop(self.side, range.len());
            Ok(true)
        })
    }
}

impl Want for Pop {
    fn kind(&self) -> WaitKind {
        WaitKind::Elements
    }

    fn work(&self, _: usize, value: &Value) -> usize {
        let count = self.count.unwrap_or(1);
        (value.as_list()).map_or(0, |list| work(list, self.side, count))
    }

    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        self.take_for_waiter(view, keys, reply);
    }
}

pub fn pop(view: &mut View<'_>, call: &mut Call<'_>, side: Side) -> Outcome {
    let count = match call.args.len() {
        2 => None,
        3 => Some(at_least(0, call.args.at(2), Error::NotPositive)?),
        _ => return Err(Error::Arity(call.name)),
    };
    let pop = Pop {
        side,
        count,
        names_key: false,
    };
    match (pop.take(view, call.key(), call.reply, call.budget)?, count) {
        (true, _) => {}
        (false, Some(_)) => call.reply.null_array(),
        (false, None) => call.reply.null(),
    }
    Ok(())
}

pub fn bpop(view: &mut View<'_>, call: &mut Call<'_>, side: Side) -> Outcome {
    let last = call.args.len() - 1;
    let pop = Pop {
        side,
        count: None,
        names_key: true,
    };
    pop.take_or_block(view, call, 1..last, last)
}

fn parse_lmpop(call: &Call<'_>, numkeys_at: usize) -> Result<(Pop, Range<usize>), Error> {
    let (keys, side, count) = parse_multi_pop(call, numkeys_at, parse_side)?;
    let pop = Pop {
        side,
        count: Some(count),
        names_key: true,
    };
    Ok((pop, keys))
}

pub fn lmpop(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (pop, keys) = parse_lmpop(call, 1)?;
    pop.take_first(view, call, keys).map(drop)
}

pub fn blmpop(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (pop, keys) = parse_lmpop(call, 2)?;
    pop.take_or_block(view, call, keys, 1)
}

#[derive(Clone, Copy)]
struct Move {
    from: Side,
    to: Side,
}

impl Move {
    const RIGHT_TO_LEFT: Self = Self {
        from: Side::Right,
        to: Side::Left,
    };

    fn parse(call: &Call<'_>) -> Result<Self, Error> {
        Ok(Self {
            from: parse_side(call.args.at(3))?,
            to: parse_side(call.args.at(4))?,
        })
    }

    /// Moves an element and replies with it, or with nil and returns false.
    fn take(
        self,
        view: &mut View<'_>,
        [source, destination]: [&[u8]; 2],
        reply: &mut Reply,
        budget: &mut Budget,
    ) -> Result<bool, Error> {
        let Some(list) = view.reader().list_at(source)? else {
            reply.null();
            return Ok(false);
        };
        let element = list.at(self.from.span(1, list.len()).start);
        budget.spend(cost::CHANGE + element.len() / cost::BYTES_PER_UNIT * cost::COMBINE)?;
        let element = Name::from(&*element);
        // Pushing first, a list that turns on itself is never empty, and so keeps its deadline.
        view.edit(Kind::List, destination, |editor| {
            editor.name_changes(Kind::List.event(if self.to == Side::Left {
                "lpush"
            } else {
                "rpush"
            }));
            editor.push(self.to, &element);
            Outcome::Ok(())
        })?;
        view.edit(Kind::List, source, |editor| {
            editor.name_changes(popped(self.from));
            editor.pop(self.from, 1);
            Outcome::Ok(())
        })?;
        reply.bulk(element);
        Ok(true)
    }

    fn run(self, view: &mut View<'_>, call: &mut Call<'_>) -> Result<bool, Error> {
        self.take(view, [call.key(), call.args.at(2)], call.reply, call.budget)
    }

    fn run_or_block(self, view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
        let timeout = parse_timeout(call.args.at(call.args.len() - 1), view.now)?;
        if !self.run(view, call)? {
            call.wait = Some(Wait::new(self, timeout));
        }
        Ok(())
    }
}

impl Want for Move {
    fn kind(&self) -> WaitKind {
        WaitKind::Elements
    }

    fn has_destination(&self) -> bool {
        true
    }

    fn work(&self, _: usize, value: &Value) -> usize {
        (value.as_list()).map_or(0, |list| work(list, self.from, 1) * cost::COMBINE)
    }

    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        if let &[Some(source), Some(destination)] = keys
            && let Err(error) = self.take(view, [source, destination], reply, &mut {
                Budget::UNLIMITED
            })
        {
            error.write(reply);
        }
    }
}

pub fn lmove(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    Move::parse(call)?.run(view, call).map(drop)
}

pub fn blmove(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    Move::parse(call)?.run_or_block(view, call)
}

pub fn rpoplpush(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    Move::RIGHT_TO_LEFT.run(view, call).map(drop)
}

pub fn brpoplpush(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    Move::RIGHT_TO_LEFT.run_or_block(view, call)
}

fn popped(side: Side) -> Event {
    Kind::List.event(if side == Side::Left { "lpop" } else { "rpop" })
}
