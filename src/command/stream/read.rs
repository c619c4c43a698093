//! Reading a stream's entries, with and without blocking.

use std::ops::Range;
use std::time::Duration;

use super::id;
use crate::collections::{Body, Direction, Member, Stream, StreamId};
use crate::command::budget::cost;
use crate::command::parse::int;
use crate::command::wait::{WaitKind, Want, check_timeout};
use crate::command::{Budget, Call, Error, Outcome, Wait};
use crate::keyspace::{Reader, UnixMs, Value, View};
use crate::resp::{Args, Reply, parse_int};

/// An entry's body has a string to reply with in about this many bytes.
const BODY_BYTES_PER_UNIT: usize = 16;

/// The work of replying with these entries. Their bytes are only added up if they are few.
fn work(stream: &Stream, ranks: Range<usize>) -> usize {
    let work = ranks.len() * cost::COMBINE;
    if Budget::SHARED_THREAD.covers(work) {
        work + stream.bytes_in(ranks) / BODY_BYTES_PER_UNIT
    } else {
        work
    }
}

fn reply_entry(reply: &mut Reply, (id, body): (StreamId, Member<'_>)) {
    reply.array(2);
    id::reply(reply, id);
    reply.array(Body(&body).count());
    Body(&body).for_each(|string| reply.bulk(string));
}

fn reply_entries(reply: &mut Reply, stream: &Stream, ranks: Range<usize>, direction: Direction) {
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
        match found.len() {
            0 => reply.null_array(),
            len if reply.is_resp3() => reply.map(len),
            len => reply.array(len),
        }
        for (key, stream, ranks) in &found {
            if !reply.is_resp3() {
                reply.array(2);
            }
            reply.bulk(key);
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

struct Request<'a> {
    count: usize,
    /// Whether it blocks, and then for how long.
    block: Option<Option<Duration>>,
    keys: Args<'a>,
    ids: Args<'a>,
}

fn parse_xread<'a>(call: &Call<'a>, now: UnixMs) -> Result<Request<'a>, Error> {
    let (mut count, mut block, mut options) = (usize::MAX, None, call.options(1));
    loop {
        let word = options.word().ok_or(Error::Syntax)?;
        let rest = options.rest();
        match word.get() {
            b"count" => match int(options.value()?)? {
                ..=0 => count = usize::MAX,
                most => count = most as usize,
            },
            b"block" => {
                let ms = parse_int(options.value()?)
                    .ok_or(Error::Invalid("timeout is not an integer or out of range"))?;
                block = Some(check_timeout(ms as f64, now)?);
            }
            b"streams" if !rest.len().is_multiple_of(2) => {
                return Err(Error::Invalid(
                    "Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be \
                     specified.",
                ));
            }
            b"streams" if !rest.is_empty() => {
                return Ok(Request {
                    count,
                    block,
                    keys: rest.slice(0..rest.len() / 2),
                    ids: rest.tail(rest.len() / 2),
                });
            }
            b"group" if rest.len() >= 2 => {
                return Err(Error::Invalid(
                    "The GROUP option is only supported by XREADGROUP. You called XREAD instead.",
                ));
            }
            b"noack" => {
                return Err(Error::Invalid(
                    "The NOACK option is only supported by XREADGROUP. You called XREAD instead.",
                ));
            }
            _ => return Err(Error::Syntax),
        }
    }
}

pub fn xread(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let request = parse_xread(call, reader.now)?;
    let (mut after, mut streams) = (Vec::new(), Vec::new());
    for (key, id) in request.keys.iter().zip(request.ids.iter()) {
        let stream = reader.stream(key)?;
        streams.push(stream.map(|stream| (key, stream)));
        after.push(match id {
            b"$" => stream.map_or(StreamId::MIN, |stream| stream.history().last_id),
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

/// How many entries XINFO STREAM is to list, if it has FULL.
fn parse_full(call: &Call<'_>) -> Result<Option<usize>, Error> {
    const DEFAULT_FULL_COUNT: usize = 10;
    let mut options = call.options(3);
    let mut full_count = options.take("full").then_some(DEFAULT_FULL_COUNT);
    if full_count.is_some() && options.rest().len() == 2 && options.take("count") {
        full_count = Some(match int(options.value()?)? {
            ..0 => DEFAULT_FULL_COUNT,
            0 => usize::MAX,
            count => count as usize,
        });
    }
    (options.finish()).map_err(|_| Error::extra_arguments(call.args))?;
    Ok(full_count)
}

pub fn xinfo_stream(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    /// What Redis would have: its nodes hold this many entries.
    const NODE_ENTRIES: usize = 100;
    let stream = reader.stream(call.args.at(2))?;
    let stream = stream.ok_or(Error::NoSuchKey)?;
    let full_count = parse_full(call)?;
    let (len, history) = (stream.len(), stream.history());
    let first = 0..full_count.unwrap_or(1).min(len);
    call.budget.spend(work(stream, first.clone()))?;
    call.budget
        .spend(work(stream, len.saturating_sub(1)..len))?;
    let reply = &mut *call.reply;
    reply.map(if full_count.is_some() { 9 } else { 10 });
    let nodes = len.div_ceil(NODE_ENTRIES);
    for (name, count) in [
        ("length", len),
        ("radix-tree-keys", nodes),
        ("radix-tree-nodes", nodes + 1),
    ] {
        reply.bulk(name);
        reply.count(count);
    }
    reply.bulk("last-generated-id");
    id::reply(reply, history.last_id);
    reply.bulk("max-deleted-entry-id");
    id::reply(reply, history.max_deleted_id);
    reply.bulk("entries-added");
    reply.int(history.entries_added.try_into().unwrap_or(i64::MAX));
    reply.bulk("recorded-first-entry-id");
    id::reply(reply, stream.first_id());
    if full_count.is_some() {
        reply.bulk("entries");
        reply_entries(reply, stream, first, Direction::Rising);
        reply.bulk("groups");
        reply.array(0);
        return Ok(());
    }
    reply.bulk("groups");
    reply.count(0);
    let ends = [stream.iter().next(), stream.iter().next_back()];
    for (name, entry) in ["first-entry", "last-entry"].into_iter().zip(ends) {
        reply.bulk(name);
        match entry {
            Some(entry) => reply_entry(reply, entry),
            None => reply.null(),
        }
    }
    Ok(())
}
