//! Plain sets, a member at a time.

use crate::collections::{Candidate, Set};
use crate::command::budget::cost;
use crate::command::common::members::remove_members;
use crate::command::{Call, Outcome};
use crate::keyspace::{Kind, Reader, View, WrongType};
use crate::resp::parse_int;

/// Up to this size, Redis keeps a set of integers in their order.
pub const INTSET_LEN: usize = 512;

/// Small sets of integers come in rising order, as clients of Redis see them.
pub(super) fn in_order_if_few_integers<'m, I: Iterator<Item: Candidate<'m>>>(
    count: usize,
    members: impl Fn() -> I,
) -> Option<Set> {
    (count <= INTSET_LEN && members().all(|member| parse_int(member.as_ref()).is_some()))
        .then(|| Set::from_distinct(members()))?
}

pub(super) fn reply_set(call: &mut Call<'_>, set: &Set) -> Outcome {
    call.afford(set.len(), cost::READ)?;
    call.reply.set(set.len());
    // A set keeps the general form after its other members have gone.
    let sorted = match set.integers() {
        Some(_) => None,
        None => in_order_if_few_integers(set.len(), || set.iter()),
    };
    sorted
        .as_ref()
        .unwrap_or(set)
        .visit(|member| call.reply.bulk(member));
    Ok(())
}

/// Asks for the work of rebuilding a set of integers, if one of `members` is something else.
#[inline]
fn afford_adding<'m>(
    call: &mut Call<'_>,
    set: &Set,
    members: impl Iterator<Item = &'m [u8]>,
) -> Outcome {
    if set.would_change_form(members) {
        call.afford(set.len(), cost::COMBINE)?;
    }
    Ok(())
}

pub fn sadd(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    view.edit(Kind::Set, call.key(), |editor| {
        afford_adding(call, editor.set()?, call.args.tail(2).iter())?;
        call.reply.count(
            call.args
                .tail(2)
                .iter()
                .filter(|member| editor.add(member))
                .count(),
        );
        Ok(())
    })
}

pub fn srem(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    remove_members(view, call, Kind::Set)
}

pub fn smembers(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    match reader.set(call.key())? {
        Some(set) => reply_set(call, set)?,
        None => call.reply.set(0),
    }
    Ok(())
}

fn reply_membership(set: Option<&Set>, call: &mut Call<'_>) {
    for member in call.args.tail(2).iter() {
        call.reply.flag(set.is_some_and(|set| set.contains(member)));
    }
}

pub fn sismember(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    reply_membership(reader.set(call.key())?, call);
    Ok(())
}

pub fn smismember(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let set = reader.set(call.key())?;
    call.reply.array(call.args.len() - 2);
    reply_membership(set, call);
    Ok(())
}

pub fn smove(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (source, destination, member) = (call.key(), call.args.at(2), call.args.at(3));
    let mut is_member = false;
    if let Some(set) = view.reader().set(source)? {
        is_member = set.contains(member);
        if let Some(set) = view.reader().set(destination)?.filter(|_| is_member) {
            afford_adding(call, set, std::iter::once(member))?;
        }
    }
    if is_member && source != destination {
        view.edit(Kind::Set, source, |editor| {
            Ok::<_, WrongType>(editor.remove(member))
        })?;
        view.name_changes(Kind::Set.event("sadd"));
        view.edit(Kind::Set, destination, |editor| {
            Ok::<_, WrongType>(editor.add(member))
        })?;
    }
    call.reply.flag(is_member);
    Ok(())
}
