//! XREADGROUP, with and without blocking.

use std::ops::Range;

use super::groups::{GroupEditor, change_cost, no_key_or_group};
use super::id;
use super::read::{
    parse_request, reply_entries, reply_entry, reply_stream_count, reply_stream_name, work,
};
use crate::collections::{Delivery, Direction, Group, GroupChange, Stream, StreamId, hash_bytes};
use crate::command::{Budget, Call, Error, Outcome, Wait, WaitKind, Want, cost};
use crate::keyspace::{Event, Kind, Name, Reader, UnixMs, Value, View};
use crate::resp::Reply;

/// What a consumer asks of each of its streams.
struct Consume {
    group: Name,
    consumer: Name,
    count: usize,
    needs_ack: bool,
}

/// New entries, or else the consumer's own pending ones after an id.
type Start = Option<StreamId>;

impl Consume {
    fn find<'a>(&self, reader: Reader<'a>, key: &[u8]) -> Result<(&'a Stream, &'a Group), Error> {
        let found = reader
            .stream(key)?
            .and_then(|stream| Some((stream, stream.group(&self.group)?)));
        found.ok_or_else(|| no_key_or_group(key, &self.group, " in XREADGROUP with GROUP option"))
    }

    fn unread(&self, stream: &Stream, group: &Group) -> Range<usize> {
        let start = stream.count_up_to(group.progress.last_id);
        start..stream.len().min(start.saturating_add(self.count))
    }

    fn own_after(&self, group: &Group, id: StreamId) -> impl Iterator<Item = (StreamId, u64)> {
        let own = id
            .next()
            .map(|start| group.pending_in(Some(&self.consumer), start..=StreamId::MAX));
        own.into_iter()
            .flatten()
            .take(self.count)
            .map(|it| (it.id, it.delivery().count))
    }

    fn cost_of_each(&self) -> usize {
        change_cost(&self.group, &self.consumer)
    }

    fn work_of_unread(&self, stream: &Stream, group: &Group) -> usize {
        let ranks = self.unread(stream, group);
        (ranks.len() + 1) * self.cost_of_each() + work(stream, ranks)
    }

    fn afford(
        &self,
        (stream, group): (&Stream, &Group),
        from: Start,
        budget: &mut Budget,
    ) -> Outcome {
        let Some(id) = from else {
            return budget.spend(self.work_of_unread(stream, group));
        };
        self.own_after(group, id).try_for_each(|(id, _)| {
            let bytes = stream.get(id).map_or(0, |body| body.len());
            budget.spend(self.cost_of_each() + bytes / cost::BYTES_PER_UNIT)
        })
    }

    fn deliver(&self, group: &mut GroupEditor<'_, '_>, id: StreamId, count: u64, at: UnixMs) {
        group.change(GroupChange::Deliver(
            id,
            Delivery {
                consumer: &self.consumer,
                at,
                count,
            },
        ));
    }

    /// Returns whether there were any.
    fn read_new(
        &self,
        group: &mut GroupEditor<'_, '_>,
        key: &[u8],
        now: UnixMs,
        reply: &mut Reply,
    ) -> Result<bool, Error> {
        let stream = group.editor.stream()?;
        let ranks = self.unread(stream, group.group());
        if ranks.is_empty() {
            group.meet(&self.consumer, false, now);
            return Ok(false);
        }
        reply_stream_name(reply, key);
        reply_entries(reply, stream, ranks.clone(), Direction::Rising);
        let ids: smallvec::SmallVec<[_; 16]> = stream.range(ranks).map(|(id, _)| id).collect();
        let progress = stream.advance(group.group().progress, ids.iter().copied());
        group.meet(&self.consumer, self.needs_ack, now);
        if self.needs_ack {
            ids.into_iter()
                .for_each(|id| self.deliver(group, id, 1, now));
        }
        group.change(GroupChange::Move(progress));
        Ok(true)
    }

    fn read_again(
        &self,
        group: &mut GroupEditor<'_, '_>,
        after: StreamId,
        now: UnixMs,
        reply: &mut Reply,
    ) -> Outcome {
        group.meet(&self.consumer, false, now);
        let own = Vec::from_iter(self.own_after(group.group(), after));
        reply.array(own.len());
        for (id, count) in own {
            if let Some(body) = group.editor.stream()?.get(id) {
                reply_entry(reply, (id, body));
                self.deliver(group, id, count.saturating_add(1), now);
            } else {
                reply.array(2);
                id::reply(reply, id);
                reply.null_array();
            }
        }
        Ok(())
    }

    /// Each of the streams must have the group. Returns whether the reply has anything.
    fn read(
        &self,
        view: &mut View<'_>,
        streams: &[(&[u8], Start)],
        now: UnixMs,
        reply: &mut Reply,
    ) -> Result<bool, Error> {
        view.name_changes(Event::NONE);
        let (mut parts, mut count) = (Reply::new(reply.protocol), 0);
        for &(key, from) in streams {
            count += usize::from(view.edit(Kind::Stream, key, |editor| {
                let group = &mut GroupEditor {
                    editor,
                    name: &self.group,
                };
                let Some(after) = from else {
                    return self.read_new(group, key, now, &mut parts);
                };
                reply_stream_name(&mut parts, key);
                self.read_again(group, after, now, &mut parts)
                    .map(|()| true)
            })?);
        }
        reply_stream_count(reply, count);
        reply.raw(parts.bytes());
        Ok(count > 0)
    }

    fn with_group<'v>(&self, value: &'v Value) -> Option<(&'v Stream, &'v Group)> {
        let stream = value.as_stream().ok()?;
        Some((stream, stream.group(&self.group)?))
    }
}

impl Want for Consume {
    fn kind(&self) -> WaitKind {
        WaitKind::GroupEntries
    }

    /// The consumers of one group stand in one line.
    fn threshold(&self, _: usize) -> u128 {
        let salted = [&self.group, &[0][..]].concat();
        u128::from(hash_bytes(&self.group)) << 64 | u128::from(hash_bytes(&salted))
    }

    /// It hears of the end of its group too.
    fn is_ready(&self, value: Option<&Value>, _: u128, _: UnixMs) -> bool {
        let found = value.and_then(|value| self.with_group(value));
        found.is_none_or(|(stream, group)| stream.top_id() > group.progress.last_id)
    }

    fn work(&self, _: usize, value: &Value) -> usize {
        self.with_group(value)
            .map_or(0, |(stream, group)| self.work_of_unread(stream, group))
    }

    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        let streams = Vec::from_iter(keys.iter().flatten().map(|&key| (key, None)));
        let result = (streams
            .iter()
            .try_for_each(|(key, _)| self.find(view.reader(), key).map(drop)))
        .and_then(|()| self.read(view, &streams, view.now, reply));
        if let Err(error) = result {
            error.write(reply);
        }
    }
}

pub fn xreadgroup(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (request, now) = (parse_request(call, true)?, call.wall_time(view.now));
    let [group, consumer] = (request.group_and_consumer)
        .ok_or(Error::Invalid("Missing GROUP option for XREADGROUP"))?
        .map(Name::from);
    let consume = Consume {
        group,
        consumer,
        count: request.count,
        needs_ack: request.needs_ack,
    };
    let mut streams = smallvec::SmallVec::<[_; 2]>::new();
    for (key, id) in request.keys.iter().zip(request.ids.iter()) {
        let found = consume.find(view.reader(), key)?;
        let from = match id {
            b">" => None,
            b"$" | b"+" => {
                let sign = char::from(id[0]);
                return Err(Error::line(format!(
                    "ERR The {sign} ID is meaningless in the context of XREADGROUP: you want to \
                     read the history of this consumer by specifying a proper ID, or use the > ID \
                     to get new messages. The {sign} ID would just return an empty result set."
                )));
            }
            id => Some(id::parse(id)?),
        };
        consume.afford(found, from, call.budget)?;
        streams.push((key, from));
    }
    if !consume.read(view, &streams, now, call.reply)? {
        call.wait = request.block.map(|timeout| Wait::new(consume, timeout));
    }
    Ok(())
}
