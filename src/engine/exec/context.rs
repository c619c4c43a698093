//! All that jobs share, on whichever thread they run.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::role::{Role, Status};
use super::workers::Workers;
use crate::command::{COMMANDS, Courier, Host, Interest, Message, MessageKind};
use crate::config::{Config, Order};
use crate::engine::commit::{Feed, Sequencer};
use crate::engine::registry::{Channels, Tracking, Waiters, Watches};
use crate::engine::txn::{Abort, LongScript, LongScripts, Shards};
use crate::keyspace::table::RowRef;
use crate::keyspace::{Decay, Key, OwnedKey, UnixMs, Usage, UsageClock, now_ms, shard_of};
use crate::memory::{Limit, Reclaimer};
use crate::scripting::Scripts;
use crate::storage::Log;
use crate::sync::pin;
use crate::telemetry::Stats;

type Relay = Box<dyn Fn(&Message) + Send + Sync>;

pub struct Context {
    pub config: ArcSwap<Config>,
    pub stats: Stats,
    pub shards: Shards,
    pub waiters: Arc<Waiters>,
    pub watches: Arc<Watches>,
    pub channels: Channels,
    pub tracking: Tracking,
    pub scripts: Scripts,
    pub long_scripts: LongScripts,
    /// Set once the data is loaded, if `appendonly` is on.
    pub log: OnceLock<Log>,
    pub feed: Box<Feed>,
    /// In a cluster, published messages go here and not to replicas.
    pub relay: OnceLock<Relay>,
    pub courier: OnceLock<Arc<dyn Courier>>,
    pub sequencer: Box<Sequencer>,
    pub workers: Workers,
    pub reclaimer: Reclaimer,
    pub limit: Limit,
    pub(super) is_disk_slow: AtomicBool,
    pub(super) status: Status,
    pub(super) rules_version: std::sync::atomic::AtomicU64,
    started_at: UnixMs,
}

impl Context {
    pub fn new(config: Config) -> std::io::Result<Self> {
        Ok(Self {
            stats: Stats::new(config.shards, COMMANDS.len()),
            shards: Shards::new(config.shards),
            waiters: Arc::default(),
            watches: Arc::default(),
            channels: Channels::default(),
            scripts: Scripts::default(),
            long_scripts: LongScripts::default(),
            log: OnceLock::new(),
            feed: Box::default(),
            relay: OnceLock::new(),
            courier: OnceLock::new(),
            sequencer: Box::default(),
            workers: Workers::start(config.shards)?,
            is_disk_slow: AtomicBool::new(false),
            status: Status::default(),
            rules_version: 0.into(),
            tracking: Tracking::default(),
            started_at: now_ms(),
            reclaimer: Reclaimer::start()?,
            limit: Limit::default(),
            config: ArcSwap::from_pointee(config),
        })
    }

    /// Delivers the held messages of every job that has committed, and then `messages`.
    pub fn publish(&self, messages: impl IntoIterator<Item = Message>) {
        let limit = self.config.load().client_output_buffer_limit.pubsub;
        let deliveries = self.channels.deliver(messages, limit, |message| {
            let is_passed_on = matches!(message.kind, MessageKind::Plain | MessageKind::Sharded);
            match self.relay.get() {
                Some(relay) if is_passed_on => relay(message),
                None if is_passed_on && self.role() == Role::Primary => {
                    self.feed.push_message(message)
                }
                Some(_) | None => {}
            }
        });
        self.stats.delivered_messages.add(deliveries);
    }

    #[inline]
    pub fn usage_clock_at(&self, config: &Config, now: UnixMs) -> UsageClock {
        let ms = now.saturating_sub(self.started_at);
        match config.maxmemory_policy.0.map(|policy| policy.order) {
            Some(Order::LeastRecent) => UsageClock::in_ticks(ms),
            Some(Order::LeastFrequent) => {
                let (log_factor, minutes) = (config.lfu_log_factor, config.lfu_decay_time);
                UsageClock::counting(
                    ms,
                    Decay {
                        log_factor,
                        minutes,
                    },
                )
            }
            Some(Order::Soonest | Order::Random) | None => UsageClock::in_seconds(ms),
        }
    }

    #[inline]
    pub fn with_published_row<T>(
        &self,
        key: Key<'_>,
        read: impl FnOnce(RowRef<'_>) -> T,
    ) -> Option<T> {
        let versions = &self.shards[shard_of(key.name, self.shards.len())].versions;
        versions.table(key).get(key, &pin()).map(read)
    }

    /// Whether a write that can add data must wait for room.
    #[inline]
    pub fn is_over_memory_limit(&self, config: &Config) -> bool {
        self.limit.is_passed(config, &self.stats)
    }

    fn busy_threshold(&self) -> Duration {
        Duration::from_millis(self.config.load().busy_reply_threshold)
    }

    fn is_busy(&self, script: &LongScript) -> bool {
        let threshold = self.busy_threshold();
        !threshold.is_zero() && script.has_run_for(threshold)
    }

    pub fn has_busy_script(&self) -> bool {
        (self.long_scripts.all().iter()).any(|script| self.is_busy(script))
    }

    /// Whether a request that waits for this script is to give up. A primary's may not be refused,
    /// so there it is the script that ends.
    pub fn wait_for(&self, script: &LongScript, is_from_primary: bool) -> Option<Abort> {
        if is_from_primary && script.has_run_for(self.busy_threshold()) {
            script.kill();
        }
        (!is_from_primary && self.is_busy(script)).then(Abort::busy)
    }

    /// Ends the scripts that pass `busy-reply-threshold`, and returns whether there were any.
    pub async fn kill_scripts(&self) -> bool {
        self.long_scripts.kill_after(self.busy_threshold()).await
    }
}

impl Host for Context {
    fn max_string_bytes(&self) -> usize {
        self.config.load().proto_max_bulk_len
    }

    fn usage_clock(&self) -> UsageClock {
        self.usage_clock_at(&self.config.load(), now_ms())
    }

    fn is_in_cluster(&self) -> bool {
        self.config.load().cluster.is_enabled
    }

    fn courier(&self) -> Option<&dyn Courier> {
        self.courier.get().map(|courier| &**courier)
    }

    fn published_usage(&self, key: Key<'_>) -> Option<Usage> {
        self.with_published_row(key, |row| row.usage())
    }

    fn keys_of_interest(&self) -> Vec<OwnedKey> {
        [self.watches.keys(), self.waiters.keys()].concat()
    }

    fn receiver_count(&self, interest: Interest, channel: &[u8]) -> usize {
        self.channels.receiver_count(interest, channel)
    }

    fn subscriber_count(&self, interest: Interest, channel: &[u8]) -> usize {
        self.channels.subscriber_count(interest, channel)
    }

    fn name_count(&self, interest: Interest) -> usize {
        self.channels.name_count(interest) as usize
    }

    fn names(&self, interest: Interest) -> Vec<Arc<[u8]>> {
        self.channels.names(interest)
    }

    fn pattern_bytes(&self) -> usize {
        self.channels.pattern_bytes.get() as usize
    }
}
