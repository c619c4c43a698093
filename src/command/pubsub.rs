//! Publishing, and looking at channels. Subscribing is the session's business.

use super::budget::cost;
use super::glob::afford_matching;
use super::{Call, Error, Glob, Message, Outcome};
use crate::keyspace::Reader;

pub fn publish(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (channel, payload) = (call.args.at(1), call.args.at(2));
    let steps = (call.host.pattern_bytes()).saturating_mul(channel.len().max(1));
    afford_matching(call, call.host.pattern_count(), steps)?;
    let receivers = call.host.receiver_count(channel);
    // Messages in a row to one channel reach each subscriber together.
    let joins = (call.outbox.last()).is_some_and(|last| *last.channel == *channel)
        && !call.outbox.len().is_multiple_of(Message::MAX_JOINED)
        && payload.len() <= Message::MAX_JOINED_BYTES
        && call.host.pattern_count() == 0;
    call.afford(if joins { 0 } else { receivers }, cost::READ)?;
    call.outbox.push(Message {
        channel: channel.into(),
        payload: payload.into(),
    });
    call.reply.count(receivers);
    Ok(())
}

pub fn channels(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::extra_arguments(call.args));
    }
    let pattern = Glob(call.args.get(2).unwrap_or(b"*"));
    call.afford(call.host.channel_count(), cost::READ)?;
    let mut found = Vec::new();
    for channel in call.host.channels() {
        afford_matching(call, 1, pattern.steps(&channel))?;
        found.extend(pattern.matches(&channel).then_some(channel));
    }
    call.reply.bulk_array(&found);
    Ok(())
}

pub fn numsub(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let channels = call.args.tail(2);
    call.reply.array(channels.len() * 2);
    for channel in channels.iter() {
        call.reply.bulk(channel);
        call.reply.count(call.host.subscriber_count(channel));
    }
    Ok(())
}

pub fn numpat(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.host.pattern_count());
    Ok(())
}
