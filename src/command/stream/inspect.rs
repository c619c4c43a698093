//! XINFO and XPENDING.

use super::groups::{no_group, no_key_or_group};
use super::id;
use super::read::{reply_entries, reply_entry, work};
use crate::collections::{Direction, Group, Pending, Stream};
use crate::command::{Call, Error, Outcome, cost, int};
use crate::keyspace::Reader;
use crate::resp::Reply;

/// For a group, a consumer or a pending entry, each of which is several values.
const ITEM_COST: usize = 6;

fn reply_number(reply: &mut Reply, name: &str, number: Option<i64>) {
    reply.bulk(name);
    match number {
        Some(number) => reply.int(number),
        None => reply.null(),
    }
}

fn reply_count(reply: &mut Reply, name: &str, count: usize) {
    reply_number(reply, name, Some(count as i64));
}

/// Starts a map of `pairs`, of which the first is the name.
fn reply_named(call: &mut Call<'_>, pairs: usize, name: &[u8]) -> Outcome {
    call.afford(1, ITEM_COST * cost::COMBINE)?;
    call.reply.map(pairs);
    call.reply.bulk("name");
    call.reply_string(Some(name))
}

fn reply_progress(reply: &mut Reply, stream: &Stream, group: &Group) {
    reply.bulk("last-delivered-id");
    id::reply(reply, group.progress.last_id);
    reply_number(
        reply,
        "entries-read",
        group.progress.entries_read.map(u64::cast_signed),
    );
    reply_number(reply, "lag", stream.lag(group.progress));
}

fn reply_pending(
    call: &mut Call<'_>,
    pending: Pending<'_>,
    with_consumer: bool,
    time: u64,
) -> Outcome {
    call.afford(1, ITEM_COST)?;
    call.reply.array(3 + usize::from(with_consumer));
    id::reply(call.reply, pending.id);
    if with_consumer {
        call.reply_string(Some(pending.delivery().consumer))?;
    }
    call.reply.int(time.cast_signed());
    call.reply.int(pending.delivery().count.cast_signed());
    Ok(())
}

fn reply_first_pending(
    call: &mut Call<'_>,
    group: &Group,
    consumer: Option<&[u8]>,
    most: usize,
) -> Outcome {
    let count = group.pending_count(consumer);
    reply_count(call.reply, "pel-count", count);
    call.reply.bulk("pending");
    call.reply.array(count.min(most));
    let mut first = group.all_pending(consumer).take(most);
    first.try_for_each(|pending| {
        reply_pending(call, pending, consumer.is_none(), pending.delivery().at)
    })
}

fn reply_groups_in_full(call: &mut Call<'_>, stream: &Stream, most: usize) -> Outcome {
    call.reply.array(stream.groups().len());
    for group in stream.groups() {
        reply_named(call, 7, group.name())?;
        reply_progress(call.reply, stream, group);
        reply_first_pending(call, group, None, most)?;
        call.reply.bulk("consumers");
        call.reply.array(group.consumer_count());
        for (name, activity) in group.consumers() {
            reply_named(call, 5, &name)?;
            reply_number(
                call.reply,
                "seen-time",
                Some(activity.seen_at.cast_signed()),
            );
            reply_number(
                call.reply,
                "active-time",
                Some(activity.active_at.map_or(-1, u64::cast_signed)),
            );
            reply_first_pending(call, group, Some(&name), most)?;
        }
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
        reply_count(reply, name, count);
    }
    reply.bulk("last-generated-id");
    id::reply(reply, history.last_id);
    reply.bulk("max-deleted-entry-id");
    id::reply(reply, history.max_deleted_id);
    reply.bulk("entries-added");
    reply.int(history.entries_added.try_into().unwrap_or(i64::MAX));
    reply.bulk("recorded-first-entry-id");
    id::reply(reply, stream.first_id());
    if let Some(most) = full_count {
        reply.bulk("entries");
        reply_entries(reply, stream, first, Direction::Rising);
        reply.bulk("groups");
        return reply_groups_in_full(call, stream, most);
    }
    reply_count(reply, "groups", stream.groups().len());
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

pub fn xinfo_groups(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let stream = reader.stream(call.args.at(2))?.ok_or(Error::NoSuchKey)?;
    call.reply.array(stream.groups().len());
    for group in stream.groups() {
        reply_named(call, 6, group.name())?;
        reply_count(call.reply, "consumers", group.consumer_count());
        reply_count(call.reply, "pending", group.pending_count(None));
        reply_progress(call.reply, stream, group);
    }
    Ok(())
}

pub fn xinfo_consumers(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let stream = reader.stream(call.args.at(2))?.ok_or(Error::NoSuchKey)?;
    let group = stream
        .group(call.args.at(3))
        .ok_or_else(|| no_group(call.args))?;
    let since = |at| reader.now.saturating_sub(at).cast_signed();
    call.reply.array(group.consumer_count());
    for (name, activity) in group.consumers() {
        reply_named(call, 4, &name)?;
        reply_count(call.reply, "pending", group.pending_count(Some(&name)));
        reply_number(call.reply, "idle", Some(since(activity.seen_at)));
        reply_number(
            call.reply,
            "inactive",
            Some(activity.active_at.map_or(-1, since)),
        );
    }
    Ok(())
}

fn summarize_pending(call: &mut Call<'_>, group: &Group) -> Outcome {
    call.afford(group.consumer_count(), ITEM_COST)?;
    call.reply.array(4);
    call.reply.count(group.pending_count(None));
    for end in [
        group.all_pending(None).next(),
        group.all_pending(None).next_back(),
    ] {
        call.reply
            .bulk_or_null(end.map(|pending| pending.id.to_string()));
    }
    let counts = group
        .consumers()
        .map(|(name, _)| (name, group.pending_count(Some(&name))));
    let holders = Vec::from_iter(counts.filter(|&(_, count)| count > 0));
    match holders.len() {
        0 => call.reply.null_array(),
        len => call.reply.array(len),
    }
    for (name, count) in holders {
        call.reply
            .bulk_array(&[&*name, count.to_string().as_bytes()]);
    }
    Ok(())
}

pub fn xpending(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (key, name) = (call.key(), call.args.at(2));
    let group = || {
        let group = reader.stream(key)?.and_then(|stream| stream.group(name));
        group.ok_or_else(|| no_key_or_group(key, name, ""))
    };
    let mut options = match call.args.len() {
        3 => return summarize_pending(call, group()?),
        6..=9 => call.options(3),
        _ => return Err(Error::Syntax),
    };
    let min_idle = if options.take("idle") {
        int(options.value()?)?.max(0) as u64
    } else {
        0
    };
    let (start, end) = (options.value()?, options.value()?);
    let count = int(options.value()?)?.max(0) as usize;
    let (ids, mut found) = (id::parse_start(start)?..=id::parse_end(end)?, Vec::new());
    for pending in group()?.pending_in(options.value().ok(), ids) {
        if found.len() == count {
            break;
        }
        call.afford(1, cost::PICK)?;
        let idle = reader.now.saturating_sub(pending.delivery().at);
        found.extend((idle >= min_idle).then_some((pending, idle)));
    }
    call.reply.array(found.len());
    (found.into_iter()).try_for_each(|(pending, idle)| reply_pending(call, pending, true, idle))
}
