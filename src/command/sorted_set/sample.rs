//! Some of a sorted set: at random, or by a cursor.

use crate::command::common::random::{parse_picks, reply_picks};
use crate::command::common::scan::{Filter, parse_cursor, reply_cursor};
use crate::command::{Call, Outcome};
use crate::keyspace::Reader;

pub fn zrandmember(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let Some((count, with_scores)) = parse_picks(call, "withscores")? else {
        let set = reader.sorted_set(call.key())?;
        call.reply
            .bulk_or_null(set.map(|set| set.at(fastrand::usize(..set.len())).0));
        return Ok(());
    };
    match reader.sorted_set(call.key())? {
        Some(set) => reply_picks(call, set.len(), count, with_scores, |rank| set.at(rank))?,
        None => call.reply.array(0),
    }
    Ok(())
}

pub fn zscan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut cursor, mut found) = (parse_cursor(call.args.at(2))?, Vec::new());
    let mut with_scores = true;
    if let Some(set) = reader.sorted_set(call.key())? {
        let filter = Filter::parse(call.args, 3)?;
        let members;
        (members, cursor) = set.scan(cursor, filter.count);
        filter.select(call, members, &mut found)?;
        with_scores = filter.with_values;
    } else {
        cursor = 0;
    }
    reply_cursor(call, cursor);
    call.reply.array(found.len() << usize::from(with_scores));
    for (member, score) in found {
        call.reply.bulk(member);
        if with_scores {
            call.reply.double_as_bulk(score.get());
        }
    }
    Ok(())
}
