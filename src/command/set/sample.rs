//! Some of a set: at random, or by a cursor.

use crate::collections::Score;
use crate::command::budget::cost;
use crate::command::common::popping::parse_pop_count;
use crate::command::common::random::reply_picks;
use crate::command::common::scan::{Filter, parse_cursor, reply_cursor};
use crate::command::parse::signed_count;
use crate::command::{Call, Outcome};
use crate::keyspace::{Kind, Reader, View};

pub fn srandmember(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.options(3).finish()?;
    let count = call.args.get(2).map(signed_count).transpose()?;
    match (reader.set(call.key())?, count) {
        (set, None) => call
            .reply
            .bulk_or_null(set.map(|set| set.at(fastrand::usize(..set.len())))),
        (None, Some(_)) => call.reply.array(0),
        (Some(set), Some(count)) => reply_picks(call, set.len(), count, false, |at| {
            (set.at(at), Score::default())
        })?,
    }
    Ok(())
}

pub fn spop(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let count = parse_pop_count(call)?;
    view.edit(Kind::Set, call.key(), |editor| {
        let len = editor.set()?.len();
        let picks = count.unwrap_or(1).min(len);
        call.afford(picks, cost::CHANGE)?;
        match count {
            Some(_) => call.reply.set(picks),
            None if picks == 0 => call.reply.null(),
            None => {}
        }
        let mut member = Vec::new();
        for popped in 0..picks {
            member.clear();
            member.extend_from_slice(&editor.set()?.at(fastrand::usize(..len - popped)));
            call.reply.bulk(&member);
            editor.remove(&member);
        }
        Ok(())
    })
}

pub fn sscan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut cursor, mut found) = (parse_cursor(call.args.at(2))?, Vec::new());
    if let Some(set) = reader.set(call.key())? {
        let filter = Filter::parse(call.args, 3)?;
        let members;
        (members, cursor) = set.scan(cursor, filter.count);
        filter.select(call, members.map(|member| (member, ())), &mut found)?;
    } else {
        cursor = 0;
    }
    reply_cursor(call, cursor);
    call.reply.array(found.len());
    found
        .iter()
        .for_each(|(member, ())| call.reply.bulk(member));
    Ok(())
}
