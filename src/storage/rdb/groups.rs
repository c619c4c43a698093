//! A stream's consumer groups.
//!
//! ```text
//! name, last id, entries read
//! its pending entries: id, time of delivery, count of deliveries
//! its consumers: name, time seen, time active, the ids of its pending entries
//! ```
//!
//! The count of entries read came with the second kind of record, and the time active with the third.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use super::Writer;
use super::error::Problem;
use super::format::kind;
use super::input::Input;
use crate::collections::{Activity, Delivery, Group, GroupChange, Progress, Stream, StreamId};

const MALFORMED: Problem = Problem::Malformed("consumer group");

/// Redis writes -1 for none.
fn known(number: u64) -> Option<u64> {
    (number.cast_signed() >= 0).then_some(number)
}

fn time<R: Read>(input: &mut Input<R>) -> Result<Option<u64>, Problem> {
    Ok(known(u64::from_le_bytes(input.array()?)))
}

/// Reads one group into `stream`.
pub fn read<R: Read>(input: &mut Input<R>, code: u8, stream: &mut Stream) -> Result<(), Problem> {
    let (name, last_id) = (input.string()?, input.stream_id()?);
    let entries_read = match code {
        kind::STREAM_1 => stream.added_up_to(last_id),
        _ => known(input.number()?),
    };
    let mut apply = |change: GroupChange<'_>| stream.change_group(&name, change).ok_or(MALFORMED);
    apply(GroupChange::Create(Progress {
        last_id,
        entries_read,
    }))?;
    let mut unowned = BTreeMap::new();
    for _ in 0..input.count()? {
        let id = StreamId::from_bytes(input.array()?);
        if unowned
            .insert(id, (time(input)?.unwrap_or(0), input.number()?))
            .is_some()
        {
            return Err(MALFORMED);
        }
    }
    let mut read_ids = |input: &mut Input<R>, consumer: &[u8], activity| {
        apply(GroupChange::AddConsumer(consumer, activity))?;
        (0..input.count()?).try_for_each(|_| {
            let id = StreamId::from_bytes(input.array()?);
            let (at, count) = unowned.remove(&id).ok_or(MALFORMED)?;
            // Each entry gets its own copies of the names.
            input.make_room((name.len() + 2 * consumer.len()) as u64)?;
            apply(GroupChange::Deliver(
                id,
                Delivery {
                    consumer,
                    at,
                    count,
                },
            ))
        })
    };
    for _ in 0..input.count()? {
        let (consumer, seen_at) = (input.string()?, time(input)?.unwrap_or(0));
        let active_at = if code >= kind::STREAM_3 {
            time(input)?
        } else {
            Some(seen_at)
        };
        read_ids(input, &consumer, Activity { seen_at, active_at })?;
    }
    // From Redis 8.8 on, a consumer can hand entries back. They go to one with no name.
    if code >= kind::STREAM_5 {
        let ids = input.count()?;
        input.skip(ids.saturating_mul(size_of::<StreamId>() as u64))?;
        for (id, (at, count)) in std::mem::take(&mut unowned) {
            apply(GroupChange::SeeConsumer(
                b"",
                Activity {
                    seen_at: at,
                    active_at: None,
                },
            ))?;
            apply(GroupChange::Deliver(
                id,
                Delivery {
                    consumer: b"",
                    at,
                    count,
                },
            ))?;
        }
    }
    unowned.is_empty().then_some(()).ok_or(MALFORMED)
}

/// As a record of the first or the second kind has it.
pub fn write<W: Write>(writer: &mut Writer<W>, code: u8, group: &Group) -> io::Result<()> {
    let Progress {
        last_id,
        entries_read,
    } = group.progress;
    writer.put_string(group.name())?;
    writer.put_number(last_id.ms)?;
    writer.put_number(last_id.sequence)?;
    if code != kind::STREAM_1 {
        writer.put_number(entries_read.unwrap_or(u64::MAX))?;
    }
    writer.put_members(
        group.pending_count(None),
        group.all_pending(None),
        |writer, pending| {
            writer.put(&pending.id.to_bytes())?;
            writer.put(&pending.delivery().at.to_le_bytes())?;
            writer.put_number(pending.delivery().count)
        },
    )?;
    writer.put_members(
        group.consumer_count(),
        group.consumers(),
        |writer, (name, activity)| {
            writer.put_string(&name)?;
            writer.put(&activity.seen_at.to_le_bytes())?;
            let (count, held) = (
                group.pending_count(Some(&name)),
                group.all_pending(Some(&name)),
            );
            writer.put_members(count, held, |writer, pending| {
                writer.put(&pending.id.to_bytes())
            })
        },
    )
}
