//! The engine, as memory management sees it.

use std::sync::Arc;

use super::Engine;
use crate::config::Config;
use crate::engine::exec::Context;
use crate::engine::txn::Message;
use crate::keyspace::Partition;
use crate::memory::{Chore, Keeper, KeyCounts, Limit, Reclaimer};
use crate::telemetry::Stats;

impl Keeper for Engine {
    fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    fn stats(&self) -> &Stats {
        &self.stats
    }

    fn limit(&self) -> &Limit {
        &self.limit
    }

    fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    fn may_remove_keys(&self) -> bool {
        Context::may_remove_keys(self)
    }

    fn key_counts(&self) -> impl Iterator<Item = KeyCounts> {
        self.shards.iter().map(|shard| KeyCounts {
            all: shard.gauges.keys.iter().map(|(all, _)| all.get()).sum(),
            volatile: shard
                .gauges
                .keys
                .iter()
                .map(|(_, volatile)| volatile.get())
                .sum(),
        })
    }

    fn assign(&self, shard: usize, chore: Chore) {
        self.shards[shard]
            .inbox
            .push(Message::Chore(Box::new(chore)));
    }

    async fn copy_tables(self: &Arc<Self>) -> Option<impl AsRef<[Partition]> + Send + 'static> {
        self.at_quiescent_point(|snapshot| snapshot).await
    }
}
