//! Changes to a stream's consumer groups, to and from bytes.

use super::{Decoded, Decoder, Effects, MalformedEffect};
use crate::collections::{Activity, Delivery, GroupChange, Progress, Stream};

const CREATE: u8 = 1;
const MOVE: u8 = 2;
const DESTROY: u8 = 3;
const ADD_CONSUMER: u8 = 4;
const SEE_CONSUMER: u8 = 5;
const REMOVE_CONSUMER: u8 = 6;
const DELIVER: u8 = 7;
const ACKNOWLEDGE: u8 = 8;

impl Effects {
    fn optional(&mut self, number: Option<u64>) -> &mut Self {
        self.number(number.map_or(0, |number| number.saturating_add(1)))
    }

    fn progress(&mut self, progress: Progress) -> &mut Self {
        self.stream_id(progress.last_id)
            .optional(progress.entries_read)
    }

    fn consumer(&mut self, name: &[u8], activity: Activity) -> &mut Self {
        self.bytes(name)
            .number(activity.seen_at)
            .optional(activity.active_at)
    }

    pub fn group_change(&mut self, group: &[u8], change: GroupChange<'_>) {
        self.bytes(group);
        match change {
            GroupChange::Create(progress) => self.byte(CREATE).progress(progress),
            GroupChange::Move(progress) => self.byte(MOVE).progress(progress),
            GroupChange::Destroy => self.byte(DESTROY),
            GroupChange::AddConsumer(name, seen) => self.byte(ADD_CONSUMER).consumer(name, seen),
            GroupChange::SeeConsumer(name, seen) => self.byte(SEE_CONSUMER).consumer(name, seen),
            GroupChange::RemoveConsumer(name) => self.byte(REMOVE_CONSUMER).bytes(name),
            GroupChange::Deliver(
                id,
                Delivery {
                    consumer,
                    at,
                    count,
                },
            ) => self
                .byte(DELIVER)
                .stream_id(id)
                .bytes(consumer)
                .number(at)
                .number(count),
            GroupChange::Acknowledge(id) => self.byte(ACKNOWLEDGE).stream_id(id),
        };
    }

    pub(super) fn groups(&mut self, stream: &Stream) -> &mut Self {
        let mut changes = Self::default();
        for group in stream.groups() {
            group.retrace(|change| changes.group_change(group.name(), change));
        }
        self.bytes(&changes.0)
    }
}

impl<'a> Decoder<'a> {
    fn optional(&mut self) -> Decoded<Option<u64>> {
        Ok(self.number()?.checked_sub(1))
    }

    fn progress(&mut self) -> Decoded<Progress> {
        Ok(Progress {
            last_id: self.stream_id()?,
            entries_read: self.optional()?,
        })
    }

    fn activity(&mut self) -> Decoded<Activity> {
        Ok(Activity {
            seen_at: self.number()?,
            active_at: self.optional()?,
        })
    }

    /// A group's name, and a change to it.
    pub fn group_change(&mut self) -> Decoded<(&'a [u8], GroupChange<'a>)> {
        let group = self.bytes()?;
        let change = match self.byte()? {
            CREATE => GroupChange::Create(self.progress()?),
            MOVE => GroupChange::Move(self.progress()?),
            DESTROY => GroupChange::Destroy,
            ADD_CONSUMER => GroupChange::AddConsumer(self.bytes()?, self.activity()?),
            SEE_CONSUMER => GroupChange::SeeConsumer(self.bytes()?, self.activity()?),
            REMOVE_CONSUMER => GroupChange::RemoveConsumer(self.bytes()?),
            DELIVER => {
                let (id, consumer) = (self.stream_id()?, self.bytes()?);
                GroupChange::Deliver(
                    id,
                    Delivery {
                        consumer,
                        at: self.number()?,
                        count: self.number()?,
                    },
                )
            }
            ACKNOWLEDGE => GroupChange::Acknowledge(self.stream_id()?),
            _ => return Err(MalformedEffect),
        };
        Ok((group, change))
    }
}

/// Applies a run of changes.
pub fn decode_groups(stream: &mut Stream, encoded: &[u8]) -> Decoded<()> {
    let mut input = Decoder(encoded);
    while !input.0.is_empty() {
        let (group, change) = input.group_change()?;
        stream.change_group(group, change).ok_or(MalformedEffect)?;
    }
    Ok(())
}

/// Changes that give consumers the time of their last delivery, which Redis 7.0 has no place for.
pub fn encode_consumers(stream: &Stream) -> Vec<u8> {
    let mut changes = Effects::default();
    for group in stream.groups() {
        for (name, activity) in group
            .consumers()
            .filter(|(_, it)| it.active_at != Some(it.seen_at))
        {
            changes.group_change(group.name(), GroupChange::SeeConsumer(&name, activity));
        }
    }
    changes.0
}
