//! What one connection listens to, and the commands that change it.

use std::time::Duration;

use foldhash::HashSet;

use super::{Flow, Session};
use crate::command::{Error, Spec};
use crate::engine::{Batch, Interest, Name};
use crate::resp::{Args, Reply};

/// What the registry and the session keep for a subscription, besides its name.
const SUBSCRIPTION_BYTES: usize = 250;
/// The thread's other clients get a turn after this many names.
const NAMES_PER_TURN: usize = 1024;

#[derive(Default)]
pub struct Subscriptions {
    channels: HashSet<Name>,
    patterns: HashSet<Name>,
    size_bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.size_bytes == 0
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    fn of(&mut self, interest: Interest) -> &mut HashSet<Name> {
        match interest {
            Interest::Channel => &mut self.channels,
            Interest::Pattern => &mut self.patterns,
        }
    }
}

async fn take_turns(done: usize) {
    if (done + 1).is_multiple_of(NAMES_PER_TURN) {
        tokio::task::yield_now().await;
    }
}

impl Session {
    /// In RESP2 a reply could pass for a message, so a subscriber has few commands. Returns `None`
    /// for those that run as they always do.
    pub(super) fn accept_from_subscriber(
        &mut self,
        spec: &Spec,
        args: Args<'_>,
        batch: &mut Batch,
    ) -> Option<Flow> {
        match (spec.name, args.len()) {
            ("subscribe" | "psubscribe" | "unsubscribe" | "punsubscribe" | "quit" | "reset", _)
            | ("ping", 3..) => None,
            ("ping", _) => {
                self.lane().commands[spec.id]
                    .duration
                    .record(Duration::ZERO);
                let pong = [b"pong", args.get(1).unwrap_or_default()];
                batch.push_reply(|reply| reply.bulk_array(&pong));
                Some(Flow::More)
            }
            (name, _) => {
                let error = Error::line(format!(
                    "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                     QUIT / RESET are allowed in this context"
                ));
                Some(self.refuse(Some(spec), &error, batch))
            }
        }
    }

    pub async fn subscribe(&mut self, interest: Interest, names: Args<'_>, reply: &mut Reply) {
        for (done, name) in names.iter().map(Name::from).enumerate() {
            if self.subscriptions.of(interest).insert(name.clone()) {
                self.subscriptions.size_bytes += name.len() + SUBSCRIPTION_BYTES;
                self.show_subscriptions();
                let (channels, client) = (&self.server.engine.channels, &self.client);
                channels.subscribe(interest, &name, client.id, client.clone());
            }
            self.confirm(interest, "subscribe", Some(&name), reply);
            take_turns(done).await;
        }
    }

    /// No names means all.
    pub async fn unsubscribe(&mut self, interest: Interest, names: Args<'_>, reply: &mut Reply) {
        let mut names: Vec<Name> = names.iter().map(Name::from).collect();
        if names.is_empty() {
            names.extend(self.subscriptions.of(interest).iter().cloned());
        }
        if names.is_empty() {
            self.confirm(interest, "unsubscribe", None, reply);
        }
        for (done, name) in names.into_iter().enumerate() {
            self.leave(interest, &name);
            self.confirm(interest, "unsubscribe", Some(&name), reply);
            take_turns(done).await;
        }
    }

    pub fn end_subscriptions(&mut self) {
        for interest in [Interest::Channel, Interest::Pattern] {
            for name in self.subscriptions.of(interest).clone() {
                self.leave(interest, &name);
            }
        }
    }

    fn leave(&mut self, interest: Interest, name: &Name) {
        if self.subscriptions.of(interest).remove(name) {
            let channels = &self.server.engine.channels;
            channels.unsubscribe(interest, name, self.client.id);
            self.subscriptions.size_bytes -= name.len() + SUBSCRIPTION_BYTES;
            self.show_subscriptions();
        }
    }

    fn show_subscriptions(&self) {
        let Subscriptions {
            channels, patterns, ..
        } = &self.subscriptions;
        (self.server.clients).note_subscriptions(&self.client, channels.len(), patterns.len());
    }

    fn confirm(&self, interest: Interest, verb: &str, name: Option<&Name>, reply: &mut Reply) {
        reply.push(3);
        match interest {
            Interest::Channel => reply.bulk(verb),
            Interest::Pattern => reply.bulk(format!("p{verb}")),
        }
        reply.bulk_or_null(name);
        reply.count(self.subscriptions.channels.len() + self.subscriptions.patterns.len());
    }
}
