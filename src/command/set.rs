//! Plain sets, a member at a time.

use super::call::cost;
use super::{Call, Outcome};
use crate::collections::{Member, Set};
use crate::keyspace::{Kind, Reader, View, WrongType};
use crate::resp::{Reply, parse_int};

/// Up to this size, Redis keeps a set of integers in their order.
pub(super) const INTSET_LEN: usize = 512;

/// Replies with a set. Small sets of integers come in rising order, as clients of Redis see them.
pub(super) fn reply_set<'m>(
    reply: &mut Reply,
    len: usize,
    members: impl Iterator<Item = Member<'m>>,
) {
    reply.set(len);
    let mut members = members.peekable();
    if len <= INTSET_LEN
        && members
            .peek()
            .is_some_and(|member| parse_int(member).is_some())
    {
        let mut numbered: Vec<_> = members.map(|member| (parse_int(&member), member)).collect();
        numbered.sort_unstable();
        numbered
            .into_iter()
            .for_each(|(_, member)| reply.bulk(member));
    } else {
        members.for_each(|member| reply.bulk(member));
    }
}

pub fn sadd(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    view.edit(Kind::Set, call.key(), |editor| {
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

pub(super) fn remove_members(view: &mut View<'_>, call: &mut Call<'_>, kind: Kind) -> Outcome {
    view.edit(kind, call.key(), |editor| {
        call.reply.count(
            call.args
                .tail(2)
                .iter()
                .filter(|member| editor.remove(member))
                .count(),
        );
        Ok(())
    })
}

pub fn srem(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    remove_members(view, call, Kind::Set)
}

pub fn scard(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply
        .count(reader.set(call.key())?.map_or(0, Set::len));
    Ok(())
}

pub fn smembers(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let set = reader.set(call.key())?;
    let len = set.map_or(0, Set::len);
    call.afford(len, cost::READ)?;
    reply_set(call.reply, len, set.into_iter().flat_map(Set::iter));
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
        view.reader().set(destination)?;
        is_member = set.contains(member);
    }
    if is_member && source != destination {
        view.edit(Kind::Set, source, |editor| {
            Ok::<_, WrongType>(editor.remove(member))
        })?;
        view.edit(Kind::Set, destination, |editor| {
            Ok::<_, WrongType>(editor.add(member))
        })?;
    }
    call.reply.flag(is_member);
    Ok(())
}
