//! Commands that count, list or pick among all the keys of a database.

use crate::command::budget::cost;
use crate::command::common::scan::{Filter, parse_cursor, reply_cursor};
use crate::command::{Call, Outcome, Spec};
use crate::keyspace::{Extent, Kind, Name, Reader};
use crate::resp::Args;

/// What a command needs to know of the shards' keys, if that is less than all of them.
pub enum Survey {
    EveryShard(Extent),
    Slot {
        slot: u16,
        count: usize,
    },
    /// From this place on, through as many shards as it takes.
    Scan {
        shard: usize,
        position: u32,
        count: usize,
    },
}

/// A cursor holds a shard in its high half, and a position in that shard in its low half.
fn split_cursor(cursor: u64) -> (usize, u32) {
    ((cursor >> 32) as usize, cursor as u32)
}

impl Survey {
    pub fn of(spec: &Spec, args: Args<'_>) -> Option<Self> {
        match spec.name {
            "dbsize" => Some(Self::EveryShard(Extent::Count)),
            "cluster|countkeysinslot" | "cluster|getkeysinslot" => {
                super::slots::parse_listing(args)
                    .ok()
                    .map(|(slot, count)| Self::Slot { slot, count })
            }
            "randomkey" => Some(Self::EveryShard(Extent::Sample)),
            "scan" => {
                let (shard, position) = split_cursor(parse_cursor(args.at(1)).ok()?);
                let count = Filter::parse(args, 2).ok()?.count;
                Some(Self::Scan {
                    shard,
                    position,
                    count,
                })
            }
            _ => None,
        }
    }
}

pub fn dbsize(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.count(reader.key_counts().sum());
    Ok(())
}

fn select(
    filter: &Filter<'_>,
    call: &mut Call<'_>,
    keys: &[(Name, Kind)],
    found: &mut Vec<(Name, ())>,
) -> Outcome {
    let has_type = |kind: Kind| {
        filter
            .type_name
            .is_none_or(|name| name.eq_ignore_ascii_case(kind.name().as_bytes()))
    };
    let names = keys
        .iter()
        .filter(|(_, kind)| has_type(*kind))
        .map(|(name, _)| (name.clone(), ()));
    filter.select(call, names, found)
}

fn reply_names(call: &mut Call<'_>, found: &[(Name, ())]) {
    call.reply.array(found.len());
    found.iter().for_each(|(name, ())| call.reply.bulk(name));
}

pub fn keys(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (filter, mut found) = (Filter::matching(call.args.at(1)), Vec::new());
    for shard in 0..reader.lookup.shard_count() {
        // A stretch at a time, so that few matches take little memory.
        let mut next = Some(0);
        while let Some(listing) = next.and_then(|position| {
            reader.list(
                shard,
                Extent::From {
                    position,
                    count: 4096,
                },
            )
        }) {
            select(&filter, call, &listing.keys, &mut found)?;
            next = Some(listing.next).filter(|&next| next != 0);
        }
    }
    reply_names(call, &found);
    Ok(())
}

pub fn scan(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut shard, mut position) = split_cursor(parse_cursor(call.args.at(1))?);
    let (filter, shards) = (Filter::parse(call.args, 2)?, reader.lookup.shard_count());
    let (count, mut listed, mut found) = (filter.count, 0, Vec::new());
    while shard < shards
        && let Some(listing) = reader.list(shard, Extent::From { position, count })
        && (listed < count || listing.keys.is_empty())
    {
        select(&filter, call, &listing.keys, &mut found)?;
        (listed, position) = (listed + listing.keys.len(), listing.next);
        if position != 0 {
            break;
        }
        shard += 1;
    }
    reply_cursor(
        call,
        if shard < shards {
            (shard as u64) << 32 | u64::from(position)
        } else {
            0
        },
    );
    reply_names(call, &found);
    Ok(())
}

/// The shard of a key picked at random, expired or not.
fn random_shard(counts: &[usize]) -> Option<usize> {
    let mut position = fastrand::choice(0..counts.iter().sum::<usize>())?;
    counts.iter().position(|&count| {
        position
            .checked_sub(count)
            .map(|rest| position = rest)
            .is_none()
    })
}

pub fn randomkey(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let Some(shard) = random_shard(&reader.key_counts().collect::<Vec<_>>()) else {
        call.reply.null();
        return Ok(());
    };
    if let Some((name, _)) = reader
        .list(shard, Extent::Sample)
        .as_ref()
        .and_then(|sample| sample.keys.first())
    {
        call.reply.bulk(name);
        return Ok(());
    }
    // Most have expired. A worker is given all the keys to choose from.
    call.afford(usize::MAX, cost::READ)?;
    let listings =
        (0..reader.lookup.shard_count()).filter_map(|shard| reader.list(shard, Extent::ALL));
    let live: Vec<_> = listings
        .flat_map(|listing| listing.into_owned().keys)
        .collect();
    call.reply
        .bulk_or_null(fastrand::choice(&live).map(|(name, _)| name));
    Ok(())
}
