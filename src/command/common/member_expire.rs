//! Deadlines of single members, in sets of both kinds, and of a hash's fields.

use super::time::{Condition, Time};
use crate::command::parse::{at_least, int};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Editor, Kind, Reader, UnixMs, View};
use crate::resp::Args;

const NO_MEMBER: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// A score holds it exactly.
const MAX_DEADLINE: i64 = (1 << 48) - 1;

/// Parses `MEMBERS n member…` or `FIELDS n field…`, and starts the reply.
pub fn parse_members<'a>(call: &mut Call<'a>, kind: Kind, at: usize) -> Result<Args<'a>, Error> {
    const OF_MEMBERS: [&str; 4] = [
        "members",
        "Mandatory argument MEMBERS is missing or not at the right position",
        "Parameter `numMembers` should be greater than 0",
        "The `numMembers` parameter must match the number of arguments",
    ];
    const OF_FIELDS: [&str; 4] = [
        "fields",
        "Mandatory argument FIELDS is missing or not at the right position",
        "Number of fields must be a positive integer",
        "The `numfields` parameter must match the number of arguments",
    ];
    let [word, no_word, bad_count, wrong_count] = if kind == Kind::Hash {
        OF_FIELDS
    } else {
        OF_MEMBERS
    };
    let mut options = call.options(at);
    if !options.take(word) {
        return Err(Error::Invalid(no_word));
    }
    let count = at_least(1, options.value()?, Error::Invalid(bad_count))?;
    if count != options.rest().len() {
        return Err(Error::Invalid(wrong_count));
    }
    call.reply.array(count);
    Ok(options.rest())
}

pub fn parse_deadline(
    call: &Call<'_>,
    kind: Kind,
    (time, arg): (Time, &[u8]),
    now: UnixMs,
) -> Result<UnixMs, Error> {
    /// Redis's limit. A primary has gone by its own.
    const MAX_FIELD_DEADLINE: i64 = (1 << 46) - 1;
    let amount = int(arg)?;
    if amount < 0 {
        return Err(Error::Invalid("invalid expire time, must be >= 0"));
    }
    let max = if kind == Kind::Hash {
        MAX_FIELD_DEADLINE
    } else {
        MAX_DEADLINE
    };
    match time.deadline(amount, now) {
        Some(deadline) if deadline <= max || call.is_replayed => {
            Ok(deadline.min(MAX_DEADLINE) as UnixMs)
        }
        _ => Err(Error::ExpireTime(call.name)),
    }
}

/// Gives one member a deadline, and returns the reply for it.
pub fn expire_one(
    editor: &mut Editor<'_>,
    member: &[u8],
    condition: Condition,
    deadline: UnixMs,
    now: UnixMs,
) -> i64 {
    if editor.value().score(member).is_none() {
        NO_MEMBER
    } else if !condition.allows(editor.value().deadline(member), deadline as i64) {
        CONDITION_NOT_MET
    } else if deadline <= now {
        editor.name_changes(editor.value().kind().member_event(["srem", "zrem", "hdel"]));
        editor.remove(member);
        DELETED
    } else {
        editor.name_changes(
            editor
                .value()
                .kind()
                .member_event(["sexpire", "zexpire", "hexpire"]),
        );
        editor.set_deadline(member, Some(deadline));
        DONE
    }
}

pub fn expire(view: &mut View<'_>, call: &mut Call<'_>, kind: Kind, time: Time) -> Outcome {
    let now = view.now;
    view.edit(kind, call.key(), |editor| {
        let deadline = parse_deadline(call, kind, (time, call.args.at(2)), now)?;
        let mut condition = Condition::default();
        let members_at = 3 + usize::from(condition.add(call.args.at(3)));
        for member in parse_members(call, kind, members_at)?.iter() {
            call.reply
                .int(expire_one(editor, member, condition, deadline, now));
        }
        Ok(())
    })
}

pub fn ttl(reader: Reader<'_>, call: &mut Call<'_>, kind: Kind, time: Time) -> Outcome {
    let value = reader.value_of(kind, call.key())?;
    for member in parse_members(call, kind, 2)?.iter() {
        call.reply
            .int(match value.filter(|value| value.score(member).is_some()) {
                None => NO_MEMBER,
                Some(value) => value
                    .deadline(member)
                    .map_or(NO_DEADLINE, |deadline| time.at_least(deadline, reader.now)),
            });
    }
    Ok(())
}

pub fn persist(view: &mut View<'_>, call: &mut Call<'_>, kind: Kind) -> Outcome {
    view.edit(kind, call.key(), |editor| {
        for member in parse_members(call, kind, 2)?.iter() {
            call.reply.int(
                match (
                    editor.value().score(member),
                    editor.value().deadline(member),
                ) {
                    (None, _) => NO_MEMBER,
                    (_, None) => NO_DEADLINE,
                    _ => DONE,
                },
            );
            editor.set_deadline(member, None);
        }
        Ok(())
    })
}
