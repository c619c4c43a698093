//! Telling clients what has happened: keyspace events, changes to cached keys, and commands.

use super::Context;
use crate::command::{Interest, Message, MessageKind};
use crate::config::EventClasses;
use crate::engine::registry::Monitors;
use crate::engine::txn::{Batch, Changes, Command};
use crate::keyspace::{Event, Key};

/// Adds the messages of one event.
pub(super) fn announce(
    classes: EventClasses,
    event: Event,
    key: Key<'_>,
    outbox: &mut Vec<Message>,
) {
    let name = event.name.as_bytes();
    for (class, space, subject, payload) in [
        (EventClasses::BY_KEY, "keyspace", key.name, name),
        (EventClasses::BY_EVENT, "keyevent", name, key.name),
    ] {
        if classes.contains(class) {
            let mut db = itoa::Buffer::new();
            let parts: [&[u8]; 6] = [
                b"__",
                space.as_bytes(),
                b"@",
                db.format(key.db).as_bytes(),
                b"__:",
                subject,
            ];
            outbox.push(Message {
                kind: MessageKind::Local,
                channel: parts.concat().into(),
                payload: payload.into(),
            });
        }
    }
}

impl Context {
    /// The events that somebody may hear.
    #[inline]
    pub(super) fn event_classes(&self) -> EventClasses {
        if self.channels.name_count(Interest::Channel) + self.channels.name_count(Interest::Pattern)
            == 0
        {
            return EventClasses::empty();
        }
        let classes = self.config.load().notify_keyspace_events;
        if classes.intersects(EventClasses::BY_KEY | EventClasses::BY_EVENT) {
            classes
        } else {
            EventClasses::empty()
        }
    }

    /// Shows a command to the monitors, if there are any.
    #[inline]
    pub fn trace(&self, source: &str, Command { spec, db, args }: Command<'_>) {
        if self.channels.monitors.want(spec) {
            let limit = self.config.load().client_output_buffer_limit.pubsub;
            self.channels
                .monitors
                .show(&Monitors::line(source, spec, db, args), limit);
        }
    }

    /// Call before the keys are read.
    pub fn track<'k>(&self, batch: &Batch, keys: impl Iterator<Item = Key<'k>>) {
        let max_keys = self.config.load().tracking_table_max_keys;
        self.tracking
            .note_reads(batch.standing.client_id, keys, max_keys);
    }

    pub fn invalidate_all(&self) {
        if self.tracking.client_count() > 0 {
            self.reclaimer.discard(self.tracking.invalidate_all());
        }
    }

    /// Call once a job's changes are published.
    #[cold]
    pub(super) fn invalidate(
        &self,
        Changes {
            journal,
            tally,
            client_id,
            waiting,
            ..
        }: &Changes,
    ) {
        if journal.has_replaced_database || (!journal.lists_keys && journal.has_changes()) {
            self.invalidate_all();
        } else if !journal.touched().is_empty() {
            // What has expired, or gone to a waiter, is news to the client too.
            let is_all_own =
                tally.reaped.keys + tally.reaped.members == 0 && waiting.served.is_empty();
            let reader = Some(*client_id).filter(|_| tally.reads.commands > 0);
            self.tracking.invalidate(
                journal.touched(),
                Some(*client_id).filter(|_| is_all_own),
                reader,
            );
        }
    }
}
