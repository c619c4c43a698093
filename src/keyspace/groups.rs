//! Changes to a stream's consumer groups: how they are logged and taken back.

use super::code::STREAM_GROUP;
use super::effect::{Effect, Effects};
use super::undo::Undo;
use super::{Editor, Value, decode_groups};
use crate::collections::{Group, GroupChange};

/// What a pending entry or a consumer takes beside the consumer's name.
const OVERHEAD_BYTES: usize = 64;

/// Encodes the change that takes `change` back, and returns how many bytes that adds. `None` if no
/// one change does.
fn invert(
    name: &[u8],
    group: Option<&Group>,
    change: GroupChange<'_>,
    out: &mut Effects,
) -> Option<i64> {
    let bytes = |consumer: &[u8]| (OVERHEAD_BYTES + 2 * consumer.len()) as i64;
    let pending = match change {
        GroupChange::Deliver(id, _) | GroupChange::Acknowledge(id) => group?.pending(id),
        _ => None,
    };
    let old = pending.as_ref().map(|pending| pending.delivery());
    let (inverse, growth_bytes) = match (change, old) {
        (GroupChange::Create(_), _) => (GroupChange::Destroy, bytes(name)),
        (GroupChange::Move(_), _) => (GroupChange::Move(group?.progress), 0),
        (GroupChange::AddConsumer(new, _), _) => (GroupChange::RemoveConsumer(new), bytes(new)),
        (GroupChange::SeeConsumer(seen, _), _) => {
            (GroupChange::SeeConsumer(seen, group?.consumer(seen)?), 0)
        }
        (GroupChange::Deliver(id, new), None) => {
            (GroupChange::Acknowledge(id), bytes(new.consumer))
        }
        (GroupChange::Deliver(id, _), Some(old)) => (GroupChange::Deliver(id, old), 0),
        (GroupChange::Acknowledge(id), Some(old)) => {
            (GroupChange::Deliver(id, old), -bytes(old.consumer))
        }
        (
            GroupChange::Destroy | GroupChange::RemoveConsumer(_) | GroupChange::Acknowledge(_),
            _,
        ) => return None,
    };
    out.group_change(name, inverse);
    Some(growth_bytes)
}

impl Editor<'_> {
    /// Returns `None`, and changes nothing, unless the group is there or else is being created.
    pub fn change_group(&mut self, name: &[u8], change: GroupChange<'_>) -> Option<()> {
        let group = self.value.as_stream().ok()?.group(name);
        (group.is_none() == matches!(change, GroupChange::Create(_))).then_some(())?;
        self.journal.changes += 1;
        if self.journal.is_undoable && !self.is_new_key {
            let mut inverse = Effects(Vec::with_capacity(OVERHEAD_BYTES));
            match invert(name, group, change, &mut inverse) {
                Some(growth_bytes) => {
                    self.journal.growth_bytes += growth_bytes;
                    self.journal.undo.push(Undo::Other(Box::new(move |value| {
                        if let Value::Stream(stream) = value {
                            decode_groups(stream, &inverse.0).expect("a change can be taken back");
                        }
                    })));
                }
                None => self.journal.keep_version(self.value),
            }
        }
        self.log(Effect::Other(&|out| {
            out.byte(STREAM_GROUP).group_change(name, change)
        }));
        match self.value {
            Value::Stream(stream) => stream.change_group(name, change),
            _ => None,
        }
    }
}
