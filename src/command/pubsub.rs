//! Publishing, and looking at channels. Subscribing is the session's business.

use super::budget::cost;
use super::glob::afford_matching;
use super::{Call, Error, Glob, Interest, Message, MessageKind, Outcome};
use crate::keyspace::Reader;

pub fn publish(call: &mut Call<'_>, kind: MessageKind) -> Outcome {
    let (channel, payload) = (call.args.at(1), call.args.at(2));
    let steps = (call.host.pattern_bytes()).saturating_mul(channel.len().max(1));
    afford_matching(call, call.host.name_count(Interest::Pattern), steps)?;
    let receivers = call.host.receiver_count(kind.interest(), channel);
    // Messages in a row to one channel reach each subscriber together.
    let joins = (call.outbox.last())
        .is_some_and(|last| last.kind == kind && *last.channel == *channel)
        && !call.outbox.len().is_multiple_of(Message::MAX_JOINED)
        && payload.len() <= Message::MAX_JOINED_BYTES
        && call.host.name_count(Interest::Pattern) == 0;
    call.afford(if joins { 0 } else { receivers }, cost::READ)?;
    call.outbox.push(Message {
        kind,
        channel: channel.into(),
        payload: payload.into(),
    });
    call.reply.count(receivers);
    Ok(())
}

pub fn channels(call: &mut Call<'_>, interest: Interest) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::extra_arguments(call.args));
    }
    let pattern = Glob(call.args.get(2).unwrap_or(b"*"));
    call.afford(call.host.name_count(interest), cost::READ)?;
    let mut found = Vec::new();
    for channel in call.host.names(interest) {
        afford_matching(call, 1, pattern.steps(&channel))?;
        found.extend(pattern.matches(&channel).then_some(channel));
    }
    call.reply.bulk_array(&found);
    Ok(())
}

pub fn numsub(call: &mut Call<'_>, interest: Interest) -> Outcome {
    let channels = call.args.tail(2);
    call.reply.array(channels.len() * 2);
    for channel in channels.iter() {
        call.reply.bulk(channel);
        call.reply
            .count(call.host.subscriber_count(interest, channel));
    }
    Ok(())
}

pub fn numpat(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.host.name_count(Interest::Pattern));
    Ok(())
}
