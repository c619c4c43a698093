//! What one client listens to. Its own commands change that, and so does a slot that moves away.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use super::Server;
use super::clients::Client;
use crate::command::Interest;
use crate::engine::Name;
use crate::resp::Reply;

/// What the registry and the client keep for a subscription, besides its name.
const SUBSCRIPTION_BYTES: usize = 250;

#[derive(Default)]
pub struct Subscriptions([HashSet<Name>; Interest::ALL.len()]);

impl Subscriptions {
    pub fn of(&self, interest: Interest) -> &HashSet<Name> {
        &self.0[interest as usize]
    }

    /// Confirms a change, with the count that Redis gives for it.
    pub fn confirm(&self, interest: Interest, verb: &str, name: Option<&Name>, reply: &mut Reply) {
        let [channels, patterns, shard_channels] = self.0.each_ref().map(HashSet::len);
        let (prefix, count) = match interest {
            Interest::Channel => ("", channels + patterns),
            Interest::Pattern => ("p", channels + patterns),
            Interest::ShardChannel => ("s", shard_channels),
        };
        reply.push(3);
        reply.bulk(format!("{prefix}{verb}"));
        reply.bulk_or_null(name);
        reply.count(count);
    }
}

impl Server {
    pub(super) fn subscribe(&self, client: &Arc<Client>, interest: Interest, name: &Name) {
        let mut own = client.subscriptions.lock();
        if own.0[interest as usize].insert(name.clone()) {
            self.clients
                .subscribers
                .fetch_add(usize::from(!client.is_subscriber()), Relaxed);
            client
                .subscribed_bytes
                .add((name.len() + SUBSCRIPTION_BYTES) as u64);
            self.engine
                .channels
                .subscribe(interest, name, client.id, client.clone());
        }
    }

    /// Returns whether it had the subscription.
    pub(super) fn unsubscribe(&self, client: &Client, interest: Interest, name: &Name) -> bool {
        let mut own = client.subscriptions.lock();
        let had_it = own.0[interest as usize].remove(name);
        if had_it {
            self.engine.channels.unsubscribe(interest, name, client.id);
            client
                .subscribed_bytes
                .set(client.subscribed_bytes.get() - (name.len() + SUBSCRIPTION_BYTES) as u64);
            self.clients
                .subscribers
                .fetch_sub(usize::from(!client.is_subscriber()), Relaxed);
        }
        had_it
    }
}
