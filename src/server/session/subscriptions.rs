//! The commands that subscribe and unsubscribe, and the few that a subscriber may send.

use super::{Flow, Session};
use crate::command::{Error, Handler, Interest, SessionCommand, Spec};
use crate::engine::{Batch, Name};
use crate::resp::{Args, Reply};
use std::time::Duration;

/// The thread's other clients get a turn after this many names.
const NAMES_PER_TURN: usize = 1024;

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
            _ if matches!(
                spec.handler,
                Handler::Session(SessionCommand::Subscribe(_) | SessionCommand::Unsubscribe(_))
            ) =>
            {
                None
            }
            ("quit" | "reset", _) | ("ping", 3..) => None,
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
            self.server.subscribe(&self.client, interest, &name);
            self.client
                .subscriptions
                .lock()
                .confirm(interest, "subscribe", Some(&name), reply);
            take_turns(done).await;
        }
    }

    fn names(&self, interest: Interest) -> Vec<Name> {
        self.client
            .subscriptions
            .lock()
            .of(interest)
            .iter()
            .cloned()
            .collect()
    }

    /// No names means all.
    pub async fn unsubscribe(&mut self, interest: Interest, names: Args<'_>, reply: &mut Reply) {
        let names = if names.is_empty() {
            self.names(interest)
        } else {
            names.iter().map(Name::from).collect()
        };
        if names.is_empty() {
            self.client
                .subscriptions
                .lock()
                .confirm(interest, "unsubscribe", None, reply);
        }
        for (done, name) in names.into_iter().enumerate() {
            self.server.unsubscribe(&self.client, interest, &name);
            self.client
                .subscriptions
                .lock()
                .confirm(interest, "unsubscribe", Some(&name), reply);
            take_turns(done).await;
        }
    }

    /// MONITOR, or its end.
    pub fn set_monitor(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.is_monitor, is_on) != is_on {
            self.client.labels.lock().is_monitor = is_on;
            (self.server.engine.channels.monitors)
                .set(self.client.id, is_on.then(|| self.client.clone() as _));
        }
    }

    /// Ends all that sends it messages.
    pub fn end_subscriptions(&mut self) {
        for interest in Interest::ALL {
            for name in self.names(interest) {
                self.server.unsubscribe(&self.client, interest, &name);
            }
        }
        self.set_monitor(false);
        self.end_tracking();
    }
}
