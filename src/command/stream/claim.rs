//! XCLAIM and XAUTOCLAIM: pending entries pass to another consumer.

use super::groups::{GroupEditor, change_cost, no_key_or_group};
use super::id;
use super::read::reply_entry;
use crate::collections::{Delivery, GroupChange, Progress, Stream, StreamId};
use crate::command::{Call, Error, Outcome, cost};
use crate::keyspace::{Editor, Kind, UnixMs, View};
use crate::resp::{Reply, parse_int};

struct Claim<'a> {
    consumer: &'a [u8],
    now: UnixMs,
    min_idle_ms: i64,
    delivered_at: UnixMs,
    delivery_count: Option<u64>,
    gives_only_ids: bool,
}

impl<'a> Claim<'a> {
    fn new(call: &Call<'a>, now: UnixMs, bad_idle: &'static str) -> Result<Self, Error> {
        Ok(Self {
            consumer: call.args.at(3),
            now,
            min_idle_ms: parse_int(call.args.at(4)).ok_or(Error::Invalid(bad_idle))?,
            delivered_at: now,
            delivery_count: None,
            gives_only_ids: false,
        })
    }

    fn is_idle(&self, delivery: Delivery<'_>) -> bool {
        self.now.saturating_sub(delivery.at).cast_signed() >= self.min_idle_ms
    }

    fn afford(&self, call: &mut Call<'_>, stream: &Stream, id: StreamId) -> Outcome {
        let bytes = if self.gives_only_ids {
            0
        } else {
            stream.get(id).map_or(0, |body| body.len())
        };
        call.afford(
            1,
            change_cost(call.args.at(2), self.consumer) + bytes / cost::BYTES_PER_UNIT,
        )
    }

    /// `count` is that of its deliveries so far.
    fn take(&self, group: &mut GroupEditor<'_, '_>, id: StreamId, count: u64) {
        let count = self
            .delivery_count
            .unwrap_or(count.saturating_add(u64::from(!self.gives_only_ids)));
        group.meet(self.consumer, true, self.now);
        group.change(GroupChange::Deliver(
            id,
            Delivery {
                consumer: self.consumer,
                at: self.delivered_at,
                count,
            },
        ));
    }

    fn reply(&self, reply: &mut Reply, stream: &Stream, ids: &[StreamId]) {
        reply.array(ids.len());
        for &id in ids {
            match stream.get(id).filter(|_| !self.gives_only_ids) {
                Some(body) => reply_entry(reply, (id, body)),
                None => id::reply(reply, id),
            }
        }
    }
}

fn open<'e, 'v>(editor: &'e mut Editor<'v>, call: &Call<'e>) -> Result<GroupEditor<'e, 'v>, Error> {
    let name = call.args.at(2);
    editor
        .stream()?
        .group(name)
        .ok_or_else(|| no_key_or_group(call.key(), name, ""))?;
    Ok(GroupEditor { editor, name })
}

pub fn xclaim(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let now = call.wall_time(view.now);
    view.edit(Kind::Stream, call.key(), |editor| {
        let group = &mut open(editor, call)?;
        let mut claim = Claim::new(call, now, "Invalid min-idle-time argument for XCLAIM")?;
        let ids = Vec::from_iter(
            call.args
                .tail(5)
                .iter()
                .map_while(|arg| id::parse(arg).ok()),
        );
        let (mut forces, mut last_id, mut time) = (false, StreamId::MIN, -1);
        let mut options = call.options(5 + ids.len());
        while let Ok(arg) = options.value() {
            let (word, has_value) = (crate::command::Word::new(arg), !options.rest().is_empty());
            let mut number = || {
                let error = || {
                    Error::quoting(
                        "Invalid ",
                        &arg.to_ascii_uppercase(),
                        " option argument for XCLAIM",
                    )
                };
                parse_int(options.value()?).ok_or_else(error)
            };
            match (word.get(), has_value) {
                (b"force", _) => forces = true,
                (b"justid", _) => claim.gives_only_ids = true,
                (b"idle", true) => time = now.cast_signed().saturating_sub(number()?),
                (b"time", true) => time = number()?,
                (b"retrycount", true) => claim.delivery_count = number()?.try_into().ok(),
                (b"lastid", true) => last_id = id::parse(options.value()?)?,
                _ => return Err(Error::quoting("Unrecognized XCLAIM option '", arg, "'")),
            }
        }
        // A primary's clock may be ahead of ours.
        claim.delivered_at = UnixMs::try_from(time)
            .ok()
            .filter(|&at| at <= now || call.is_replayed)
            .unwrap_or(now);
        let stream = group.editor.stream()?;
        ids.iter()
            .try_for_each(|&id| claim.afford(call, stream, id))?;

        let (progress, mut claimed) = (group.group().progress, Vec::new());
        if last_id > progress.last_id {
            group.change(GroupChange::Move(Progress {
                last_id,
                ..progress
            }));
        }
        group.meet(claim.consumer, false, now);
        for id in ids {
            if group.editor.stream()?.get(id).is_none() {
                group.acknowledge(id);
                continue;
            }
            let count = match group.group().pending(id) {
                Some(pending) => claim
                    .is_idle(pending.delivery())
                    .then(|| pending.delivery().count),
                None => forces.then_some(1),
            };
            claimed.extend(
                count
                    .map(|count| claim.take(group, id, count))
                    .and(Some(id)),
            );
        }
        claim.reply(call.reply, group.editor.stream()?, &claimed);
        Ok(())
    })
}

pub fn xautoclaim(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    /// It looks at this many entries for each that it may claim.
    const ATTEMPTS: usize = 10;
    const MAX_COUNT: i64 = i64::MAX / 16;
    let mut claim = Claim::new(
        call,
        call.wall_time(view.now),
        "Invalid min-idle-time argument for XAUTOCLAIM",
    )?;
    let (start, mut most, mut options) = (id::parse_start(call.args.at(5))?, 100, call.options(6));
    while let Some(word) = options.word() {
        match word.get() {
            b"justid" => claim.gives_only_ids = true,
            b"count" => match parse_int(options.value()?) {
                Some(count @ 1..=MAX_COUNT) => most = count as usize,
                _ => return Err(Error::Invalid("COUNT must be > 0")),
            },
            _ => return Err(Error::Syntax),
        }
    }
    view.edit(Kind::Stream, call.key(), |editor| {
        let group = &mut open(editor, call)?;
        let (stream, mut claimed, mut gone) = (group.editor.stream()?, Vec::new(), Vec::new());
        let mut cursor = StreamId::MIN;
        for (attempt, pending) in group
            .group()
            .pending_in(None, start..=StreamId::MAX)
            .enumerate()
        {
            if attempt == most * ATTEMPTS || claimed.len() + gone.len() == most {
                cursor = pending.id;
                break;
            }
            call.afford(1, cost::PICK)?;
            match stream.get(pending.id) {
                None => gone.push(pending.id),
                Some(_) if claim.is_idle(pending.delivery()) => {
                    claimed.push((pending.id, pending.delivery().count))
                }
                Some(_) => continue,
            }
            claim.afford(call, stream, pending.id)?;
        }
        group.meet(claim.consumer, false, claim.now);
        gone.iter().for_each(|&id| _ = group.acknowledge(id));
        claimed
            .iter()
            .for_each(|&(id, count)| claim.take(group, id, count));
        call.reply.array(3);
        id::reply(call.reply, cursor);
        let stream = group.editor.stream()?;
        claim.reply(
            call.reply,
            stream,
            &Vec::from_iter(claimed.iter().map(|&(id, _)| id)),
        );
        claim.reply(call.reply, stream, &gone);
        Ok(())
    })
}
