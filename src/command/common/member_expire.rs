//! Deadlines of single members, in sets of both kinds. The replies are those of HEXPIRE's family.

use super::time::{Condition, Time};
use crate::command::parse::{at_least, int};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Kind, Reader, UnixMs, View};
use crate::resp::Args;

const NO_MEMBER: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// The limit that Redis puts on a field's deadline. A score holds it exactly.
const MAX_DEADLINE: i64 = (1 << 48) - 1;

/// Parses `MEMBERS n member…`, and starts the reply.
fn parse_members<'a>(call: &mut Call<'a>, at: usize) -> Result<Args<'a>, Error> {
    let mut options = call.options(at);
    if !options.take("members") {
        return Err(Error::Invalid(
            "Mandatory argument MEMBERS is missing or not at the right position",
        ));
    }
    let count = at_least(
        1,
        options.value()?,
        Error::Invalid("Parameter `numMembers` should be greater than 0"),
    )?;
    if count != options.rest().len() {
        return Err(Error::Invalid(
            "The `numMembers` parameter must match the number of arguments",
        ));
    }
    call.reply.array(count);
    Ok(options.rest())
}

pub fn expire(view: &mut View<'_>, call: &mut Call<'_>, kind: Kind, time: Time) -> Outcome {
    let now = view.now;
    view.edit(kind, call.key(), |editor| {
        let amount = int(call.args.at(2))?;
        if amount < 0 {
            return Err(Error::Invalid("invalid expire time, must be >= 0"));
        }
        let deadline = time
            .deadline(amount, now)
            .filter(|&deadline| deadline <= MAX_DEADLINE);
        let deadline = deadline.ok_or(Error::ExpireTime(call.name))?;
        let mut condition = Condition::default();
        let members_at = 3 + usize::from(condition.add(call.args.at(3)));
        for member in parse_members(call, members_at)?.iter() {
            call.reply.int(if editor.value().score(member).is_none() {
                NO_MEMBER
            } else if !condition.allows(editor.value().deadline(member), deadline) {
                CONDITION_NOT_MET
            } else if deadline as UnixMs <= now {
                editor.remove(member);
                DELETED
            } else {
                editor.set_deadline(member, Some(deadline as UnixMs));
                DONE
            });
        }
        Ok(())
    })
}

pub fn ttl(reader: Reader<'_>, call: &mut Call<'_>, kind: Kind, time: Time) -> Outcome {
    let value = reader.value_of(kind, call.key())?;
    for member in parse_members(call, 2)?.iter() {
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
        for member in parse_members(call, 2)?.iter() {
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
