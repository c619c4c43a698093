//! Reading a stream's entries, with and without blocking.

use std::ops::Range;
use std::time::Duration;

use super::id;
use crate::collections::{Body, Direction, Member, Stream, StreamId};
use crate::command::budget::cost;
use crate::command::parse::int;
use crate::command::wait::{WaitKind, Want};
use crate::command::{Budget, Call, Error, Outcome, Wait, parse_ms};
use crate::keyspace::{Reader, Value, View};
use crate::resp::{Args, Reply};

/// An entry's body has a string to reply with in about this many bytes.
const BODY_BYTES_PER_UNIT: usize = 16;

/// The work of replying with these entries. Their bytes are only added up if they are few.
pub(super) fn work(stream: &Stream, ranks: Range<usize>) -> usize {
    let work = ranks.len() * cost::COMBINE;
    if Budget::SHARED_THREAD.covers(work) {
        work + stream.bytes_in(ranks) / BODY_BYTES_PER_UNIT
    } else {
        work
    }
}

pub(super) fn reply_entry(reply: &mut Reply, (id, body): (StreamId, Member<'_>)) {
    reply.array(2);
    id::reply(reply, id);
    reply.array(Body(&body).count());
    Body(&body).for_each(|string| reply.bulk(string));
}

pub(super) fn reply_entries(
    reply: &mut Reply,
    stream: &Stream,
    ranks: Range<usize>,
    direction: Direction,
) {
    reply.array(ranks.len());
    let write = |entry| reply_entry(reply, entry);
    match direction {
        Direction::Rising => stream.range(ranks).for_each(write),
        Direction::Falling => stream.range(ranks).rev().for_each(write),
    }
}

pub fn range(reader: Reader<'_>, call: &mut Call<'_>, direction: Direction) -> Outcome {
    let (start_at, end_at) = match direction {
        Direction::Rising => (2, 3),
        Direction::Falling => (3, 2),
    };
    let start = id::parse_start(call.args.at(start_at))?;
    let end = id::parse_end(call.args.at(end_at))?;
    let (mut count, mut options) = (usize::MAX, call.options(4));
    while options.take("count") {
        count = int(options.value()?)?.max(0) as usize;
    }
    options.finish()?;
    match reader.stream(call.key())? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(stream) => {
            let (start, end) = (stream.count_below(start), stream.count_up_to(end));
            let count = count.min(end.saturating_sub(start));
            let ranks = match direction {
                Direction::Rising => start..start + count,
                Direction::Falling => end - count..end,
            };
            call.budget.spend(work(stream, ranks.clone()))?;
            reply_entries(call.reply, stream, ranks, direction);
        }
    }
    Ok(())
}

pub(super) fn reply_stream_count(reply: &mut Reply, count: usize) {
    match count {
        0 => reply.null_array(),
        _ if reply.is_resp3() => reply.map(count),
        _ => reply.array(count),
    }
}

pub(super) fn reply_stream_name(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

/// What XREAD asks for: up to `count` entries after an id, from each of its streams.
struct Read {
    after: Vec<StreamId>,
    count: usize,
}

impl Read {
    fn ranks(&self, place: usize, stream: &Stream) -> Range<usize> {
        let start = stream.count_up_to(self.after[place]);
        start..stream.len().min(start.saturating_add(self.count))
    }

    /// Replies from the streams that have something, or with nil and returns false.
    fn reply<'k>(
        &self,
        streams: impl Iterator<Item = Option<(&'k [u8], &'k Stream)>>,
        reply: &mut Reply,
        budget: &mut Budget,
    ) -> Result<bool, Error> {
        let mut found = Vec::new();
        for (place, (key, stream)) in streams.enumerate().filter_map(|(at, it)| Some((at, it?))) {
            let ranks = self.ranks(place, stream);
            budget.spend(work(stream, ranks.clone()))?;
            found.extend((!ranks.is_empty()).then_some((key, stream, ranks)));
        }
        reply_stream_count(reply, found.len());
        for (key, stream, ranks) in &found {
            reply_stream_name(reply, key);
            reply_entries(reply, stream, ranks.clone(), Direction::Rising);
        }
        Ok(!found.is_empty())
    }
}

impl Want for Read {
    fn kind(&self) -> WaitKind {
        WaitKind::Entries
    }

    fn threshold(&self, place: usize) -> u128 {
        self.after[place].into()
    }

    fn work(&self, place: usize, value: &Value) -> usize {
        (value.as_stream()).map_or(0, |stream| work(stream, self.ranks(place, stream)))
    }

    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        let reader = view.reader();
        let streams = (keys.iter()).map(|&key| key.zip(reader.stream(key?).ok()?));
        let _ = self.reply(streams, reply, &mut { Budget::UNLIMITED });
    }
}

/// The arguments of XREAD or XREADGROUP.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub count: usize,
    /// Whether it blocks, and then for how long.
    pub block: Option<Option<Duration>>,
    pub group_and_consumer: Option<[&'a [u8]; 2]>,
    pub needs_ack: bool,
    pub keys: Args<'a>,
    pub ids: Args<'a>,
}

pub(super) fn parse_request<'a>(call: &Call<'a>, is_of_group: bool) -> Result<Request<'a>, Error> {
    let (mut count, mut block, mut options) = (usize::MAX, None, call.options(1));
    let (mut group_and_consumer, mut needs_ack) = (None, true);
    let misplaced = |option: &[u8]| {
        Error::quoting(
            "The ",
            option,
            " option is only supported by XREADGROUP. You called XREAD instead.",
        )
    };
    loop {
        let word = options.word().ok_or(Error::Syntax)?;
        let rest = options.rest();
        match word.get() {
            b"count" => match int(options.value()?)? {
                ..=0 => count = usize::MAX,
                most => count = most as usize,
            },
            b"block" => {
                block =
                    Some(Some(parse_ms(options.value()?)?).filter(|timeout| !timeout.is_zero()));
            }
            b"streams" if !rest.len().is_multiple_of(2) => {
                let (name, ids) = (
                    call.name,
                    if is_of_group {
                        " or '>'"
                    } else {
                        ", '+', or '$'"
                    },
                );
                return Err(Error::line(format!(
                    "ERR Unbalanced '{name}' list of streams: for each stream key an ID{ids} must \
                     be specified."
                )));
            }
            b"streams" if !rest.is_empty() => {
                let (keys, ids) = (rest.slice(0..rest.len() / 2), rest.tail(rest.len() / 2));
                return Ok(Request {
                    count,
                    block,
                    group_and_consumer,
                    needs_ack,
                    keys,
                    ids,
                });
            }
            b"group" if rest.len() >= 2 && !is_of_group => return Err(misplaced(b"GROUP")),
            b"group" => group_and_consumer = Some([options.value()?, options.value()?]),
            b"noack" if !is_of_group => return Err(misplaced(b"NOACK")),
            b"noack" => needs_ack = false,
            _ => return Err(Error::Syntax),
        }
    }
}

pub fn xread(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let request = parse_request(call, false)?;
    let (mut after, mut streams) = (Vec::new(), Vec::new());
    for (key, id) in request.keys.iter().zip(request.ids.iter()) {
        let stream = reader.stream(key)?;
        streams.push(stream.map(|stream| (key, stream)));
        after.push(match id {
            b"$" => stream.map_or(StreamId::MIN, |stream| stream.history().last_id),
            b"+" => stream
                .and_then(|stream| stream.top_id().previous())
                .unwrap_or_default(),
            b">" => {
                return Err(Error::Invalid(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP \
                     <group> <consumer> option.",
                ));
            }
            id => id::parse(id)?,
        });
    }
    let count = request.count;
    let read = Read { after, count };
    if !read.reply(streams.into_iter(), call.reply, call.budget)? {
        call.wait = request.block.map(|timeout| Wait::new(read, timeout));
    }
    Ok(())
}
