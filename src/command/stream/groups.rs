//! XGROUP and XACK, and what the commands on consumer groups share.

use super::id;
use crate::collections::{Activity, Group, GroupChange, Progress, StreamId};
use crate::command::{Call, Error, Outcome, cost, int};
use crate::keyspace::{Editor, Kind, UnixMs, View};
use crate::resp::Args;

/// This many groups are copied or moved in a unit of work.
const GROUPS_PER_UNIT: usize = 8;

/// For a subcommand, whose key is its second argument.
pub(super) fn no_group(args: Args<'_>) -> Error {
    Error::naming(
        ["NOGROUP No such consumer group '", "' for key name '", "'"],
        [args.at(3), args.at(2)],
    )
}

pub(super) fn no_key_or_group(key: &[u8], group: &[u8], suffix: &str) -> Error {
    Error::naming(
        [
            "NOGROUP No such key '",
            "' or consumer group '",
            &format!("'{suffix}"),
        ],
        [key, group],
    )
}

/// The work of changing one pending entry. Each change copies the names.
pub(super) fn change_cost(group: &[u8], consumer: &[u8]) -> usize {
    2 * cost::CHANGE + 4 * (group.len() + consumer.len()) / cost::BYTES_PER_UNIT
}

/// One group of a stream that is being edited. The group must be there.
pub(super) struct GroupEditor<'e, 'v> {
    pub editor: &'e mut Editor<'v>,
    pub name: &'e [u8],
}

impl GroupEditor<'_, '_> {
    pub fn group(&self) -> &Group {
        let stream = self.editor.stream().ok();
        stream
            .and_then(|stream| stream.group(self.name))
            .expect("the group has been looked up")
    }

    pub fn change(&mut self, change: GroupChange<'_>) {
        self.editor.change_group(self.name, change);
    }

    /// Notes that a consumer has asked for entries, and whether it has been given any.
    pub fn meet(&mut self, consumer: &[u8], is_active: bool, now: UnixMs) {
        let old = self.group().consumer(consumer);
        let active_at = is_active
            .then_some(now)
            .or(old.and_then(|old| old.active_at));
        let activity = Activity {
            seen_at: now,
            active_at,
        };
        match old {
            None => {
                self.change(GroupChange::AddConsumer(consumer, activity));
                self.editor
                    .notify(Kind::Stream.event("xgroup-createconsumer"));
            }
            Some(old) if old != activity => {
                self.change(GroupChange::SeeConsumer(consumer, activity))
            }
            Some(_) => {}
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let is_pending = self.group().pending(id).is_some();
        is_pending
            .then(|| self.change(GroupChange::Acknowledge(id)))
            .is_some()
    }
}

/// Edits the stream of an XGROUP subcommand, and tells `change` whether it has the group.
fn edit(
    view: &mut View<'_>,
    call: &mut Call<'_>,
    creates_key: bool,
    change: impl FnOnce(&mut GroupEditor<'_, '_>, &mut Call<'_>, bool) -> Outcome,
) -> Outcome {
    let (key, name) = (call.args.at(2), call.args.at(3));
    if view.reader().stream(key)?.is_none() && !creates_key {
        return Err(Error::Invalid(
            "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
             use the MKSTREAM option to create an empty stream automatically.",
        ));
    }
    view.edit(Kind::Stream, key, |editor| {
        let stream = editor.stream()?;
        call.afford(stream.groups().len() / GROUPS_PER_UNIT, cost::READ)?;
        let exists = stream.group(name).is_some();
        change(&mut GroupEditor { editor, name }, call, exists)
    })
}

/// XGROUP CREATE, or else SETID.
pub fn place(view: &mut View<'_>, call: &mut Call<'_>, creates: bool) -> Outcome {
    let (mut entries_read, mut creates_key, mut options) = (None, false, call.options(5));
    while let Some(word) = options.word() {
        match word.get() {
            b"mkstream" if creates => creates_key = true,
            b"entriesread" if !options.rest().is_empty() => match int(options.value()?)? {
                ..-1 => {
                    return Err(Error::Invalid(
                        "value for ENTRIESREAD must be positive or -1",
                    ));
                }
                count => entries_read = u64::try_from(count).ok(),
            },
            _ => return Err(Error::extra_arguments(call.args)),
        }
    }
    edit(view, call, creates_key, |group, call, exists| {
        if !creates && !exists {
            return Err(no_group(call.args));
        }
        if call.args.len() > 8 {
            return Err(Error::extra_arguments(call.args));
        }
        let history = group.editor.stream()?.history();
        let last_id = match call.args.at(4) {
            b"$" => history.last_id,
            b"-" if !creates => StreamId::MIN,
            b"+" if !creates => StreamId::MAX,
            id => id::parse(id)?,
        };
        if creates && exists {
            return Err(Error::line("BUSYGROUP Consumer Group name already exists"));
        }
        let entries_read = entries_read.map(|count| count.min(history.entries_added));
        let change = if creates {
            GroupChange::Create
        } else {
            GroupChange::Move
        };
        group.change(change(Progress {
            last_id,
            entries_read,
        }));
        call.reply.ok();
        Ok(())
    })
}

pub fn destroy(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    edit(view, call, false, |group, call, exists| {
        group.change(GroupChange::Destroy);
        call.reply.flag(exists);
        Ok(())
    })
}

pub fn create_consumer(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (consumer, now) = (call.args.at(4), call.wall_time(view.now));
    edit(view, call, false, |group, call, exists| {
        exists.then_some(()).ok_or_else(|| no_group(call.args))?;
        let is_new = group.group().consumer(consumer).is_none();
        call.reply
            .flag(is_new.then(|| group.meet(consumer, false, now)).is_some());
        Ok(())
    })
}

pub fn delete_consumer(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let consumer = call.args.at(4);
    edit(view, call, false, |group, call, exists| {
        exists.then_some(()).ok_or_else(|| no_group(call.args))?;
        let pending = group.group().pending_count(Some(consumer));
        call.afford(pending, change_cost(&[], consumer))?;
        if group.group().consumer(consumer).is_some() {
            group.change(GroupChange::RemoveConsumer(consumer));
        }
        call.reply.count(pending);
        Ok(())
    })
}

pub fn xack(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let name = call.args.at(2);
    view.edit(Kind::Stream, call.key(), |editor| {
        let mut count = 0;
        if editor.stream()?.group(name).is_some() {
            let (ids, mut group) = (
                id::parse_all(call.args.tail(3))?,
                GroupEditor { editor, name },
            );
            call.afford(ids.len(), change_cost(name, &[]))?;
            count = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
        }
        call.reply.count(count);
        Ok(())
    })
}
