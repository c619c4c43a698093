//! The CLUSTER commands that are about the keys of a hash slot.

use std::borrow::Cow;
use std::collections::HashSet;

use crate::command::budget::cost;
use crate::command::parse::int;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Extent, Listing, Reader, SLOTS, View, slot_of};
use crate::resp::Args;

pub fn parse_slot(word: &[u8]) -> Result<u16, Error> {
    let slot = int(word).ok().and_then(|slot| u16::try_from(slot).ok());
    slot.filter(|&slot| slot < SLOTS)
        .ok_or(Error::Invalid("Invalid or out of range slot"))
}

/// The slot, and how many of its keys are wanted.
pub fn parse_listing(args: Args<'_>) -> Result<(u16, usize), Error> {
    int(args.at(2))?;
    let count = args.get(3).map_or(Ok(0), int)?;
    let refusal = if args.len() == 3 {
        "Invalid slot"
    } else {
        "Invalid slot or number of keys"
    };
    parse_slot(args.at(2))
        .ok()
        .zip(usize::try_from(count).ok())
        .ok_or(Error::Invalid(refusal))
}

fn list<'a>(reader: Reader<'a>, call: &Call<'_>) -> Result<(Cow<'a, Listing>, usize), Error> {
    call.host
        .is_in_cluster()
        .then_some(())
        .ok_or(Error::NoCluster)?;
    let (slot, count) = parse_listing(call.args)?;
    let listing = reader.list(
        usize::from(slot) % reader.lookup.shard_count(),
        Extent::Slot { slot, count },
    );
    Ok((listing.ok_or(Error::Heavy)?, count))
}

pub fn keyslot(_: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.host
        .is_in_cluster()
        .then_some(())
        .ok_or(Error::NoCluster)?;
    call.reply.count(slot_of(call.args.at(2)).into());
    Ok(())
}

pub fn count_keys(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (listing, _) = list(reader, call)?;
    call.reply.count(listing.key_count);
    Ok(())
}

pub fn get_keys(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (listing, count) = list(reader, call)?;
    if listing.keys.len() < count.min(listing.key_count) {
        // Some that were picked have been removed since. A short list would pass for the last one.
        call.afford(usize::MAX, cost::READ)?;
    }
    call.reply.bulk_array(&Vec::from_iter(
        listing.keys.iter().take(count).map(|(name, _)| name),
    ));
    Ok(())
}

/// Redis sends this to its replicas once it has given slots away in one step.
pub fn trim(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    if !call.is_replayed {
        return Err(Error::Invalid("TRIMSLOTS is taken only from a primary"));
    }
    let edges = call
        .args
        .tail(3)
        .iter()
        .map(parse_slot)
        .collect::<Result<Vec<_>, _>>()?;
    let (runs, []) = edges.as_chunks() else {
        return Err(Error::Syntax);
    };
    call.afford(usize::MAX, cost::CHANGE)?;
    let shards = view.reader().lookup.shard_count();
    let slots = || runs.iter().flat_map(|&[first, last]| first..=last);
    // Outside a cluster, there is no index of slots.
    let parts = match call.host.is_in_cluster() {
        true => Vec::from_iter(slots().map(|slot| {
            (
                usize::from(slot) % shards,
                Extent::Slot {
                    slot,
                    count: usize::MAX,
                },
            )
        })),
        false => Vec::from_iter((0..shards).map(|shard| (shard, Extent::ALL))),
    };
    let trimmed = HashSet::<u16>::from_iter(slots());
    for (shard, extent) in parts {
        let listing = view.reader().list(shard, extent).map(Cow::into_owned);
        for (name, _) in listing.into_iter().flat_map(|listing| listing.keys) {
            if trimmed.contains(&slot_of(&name)) {
                view.remove(&name);
            }
        }
    }
    call.reply.ok();
    Ok(())
}
