//! Calls one handler, and accounts for it: its time, its error, the size of its reply.

use std::borrow::Cow;
use std::cell::Cell;
use std::time::{Duration, Instant};

use super::context::Context;
use crate::command::{self, Budget, Call, Error, Flags, Handler, Spec, Wait, cost};
use crate::config::{Config, EventClasses};
use crate::engine::registry::Caller;
use crate::engine::txn::{Abort, Batch, Command, LongScript, Tally};
use crate::keyspace::{
    Db, Entry, Event, Extent, Key, Listing, Lookup, Reader, UnixMs, Usage, UsageClock, now_ms,
};
use crate::resp::{Args, Reply};
use crate::telemetry::{ErrorCode, SlowCommand, Spike};

/// A job ends once its replies take this much, so that the connection can send them first.
pub const REPLY_PAUSE_BYTES: usize = 1 << 20;

pub struct Invoker<'a> {
    pub context: &'a Context,
    pub batch: &'a Batch,
    pub now: UnixMs,
    pub budget: Budget,
    pub reply: &'a mut Reply,
    pub tally: &'a mut Tally,
    /// Where the current unit's reply starts.
    pub unit_start: usize,
    pub max_reply_bytes: usize,
    usage_clock: UsageClock,
    slow_after: Duration,
    /// The end of one command is the start of the next, which halves the reads of the clock.
    pub clock: Instant,
    /// Set for a script on a worker.
    pub long_script: Option<&'a LongScript>,
    pub is_in_script: bool,
}

/// Counts the keys that a read finds, and those that it does not.
struct Counting<'a> {
    lookup: &'a dyn Lookup,
    hits: Cell<u64>,
    misses: Cell<u64>,
}

impl Lookup for Counting<'_> {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        let entry = self.lookup.get(key);
        (if entry.is_some() {
            &self.hits
        } else {
            &self.misses
        })
        .update(|count| count + 1);
        entry
    }

    fn usage(&self, key: Key<'_>) -> Option<Usage> {
        self.lookup.usage(key)
    }

    fn shard_count(&self) -> usize {
        self.lookup.shard_count()
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, now: UnixMs) -> Option<Cow<'_, Listing>> {
        self.lookup.list(shard, db, extent, now)
    }
}

impl<'a> Invoker<'a> {
    #[inline]
    pub fn new(
        context: &'a Context,
        batch: &'a Batch,
        now: UnixMs,
        budget: Budget,
        reply: &'a mut Reply,
        tally: &'a mut Tally,
    ) -> Self {
        let config = context.config.load();
        let usage_clock = context.usage_clock_at(&config, now);
        // The primary's commands go by no clock, and nobody reads their replies.
        let (now, budget, max_reply_bytes) = match batch.is_from_primary {
            true => (0, budget.for_primary(), usize::MAX / 2),
            false => (now, budget, config.max_reply_size),
        };
        Self {
            context,
            batch,
            now,
            budget,
            reply,
            tally,
            unit_start: 0,
            usage_clock,
            max_reply_bytes,
            slow_after: slow_after(&config),
            clock: Instant::now(),
            long_script: None,
            is_in_script: false,
        }
    }

    /// The clock for a command with these flags, if it counts as a use of its keys.
    #[inline]
    pub fn usage_clock(&self, flags: Flags) -> Option<UsageClock> {
        let is_a_use = !flags.contains(Flags::NO_TOUCH)
            && (!self.batch.standing.is_no_touch || flags.contains(Flags::TOUCHES));
        is_a_use.then_some(self.usage_clock)
    }

    #[inline]
    pub fn read(
        &mut self,
        command: Command<'_>,
        lookup: &dyn Lookup,
    ) -> Result<Option<Wait>, Abort> {
        let Handler::Read(handler) = command.spec.handler else {
            unreachable!("only reads are run on versions");
        };
        let counting = &Counting {
            lookup,
            hits: Cell::new(0),
            misses: Cell::new(0),
        };
        let reader = Reader {
            lookup: counting,
            db: command.db,
            now: self.now,
        };
        let (start, point) = (self.reply.len(), self.tally.point());
        let wait = self.call(command, self.unit_start + self.max_reply_bytes, |call| {
            handler(reader, call)
        })?;
        if lookup.has_strayed() {
            self.reply.truncate(start);
            self.tally.roll_back(point);
            return Err(Abort::Strayed);
        }
        self.tally.reads.commands += u64::from(!command.spec.keys.is_empty());
        self.tally.reads.hits += counting.hits.get();
        self.tally.reads.misses += counting.misses.get();
        if counting.misses.get() > 0 && self.context.event_classes().contains(EventClasses::MISS) {
            self.announce_misses(command, lookup);
        }
        Ok(wait)
    }

    #[cold]
    fn announce_misses(&mut self, Command { spec, db, args }: Command<'_>, lookup: &dyn Lookup) {
        spec.each_key(args, db, |used| {
            let key = Key::new(used.db, args.at(used.index));
            if lookup.get(key).is_none() {
                super::events::announce(
                    self.context.event_classes(),
                    Event::MISS,
                    key,
                    &mut self.tally.outbox,
                );
            }
        });
    }

    /// A write's reply is never cut, as it may hold what the write has removed. Instead, a
    /// transaction's writes are refused once its reply is past the limit.
    #[inline]
    pub fn write(
        &mut self,
        command: Command<'_>,
        handler: impl FnOnce(&mut Call<'_>) -> command::Outcome,
    ) -> Result<Option<Wait>, Abort> {
        if self.reply.len() - self.unit_start > self.max_reply_bytes {
            return self.call(command, usize::MAX, |_| Err(Error::ReplyTooLarge));
        }
        self.call(command, usize::MAX, handler)
    }

    /// Replies with an error, and counts it.
    #[cold]
    pub fn fail(&mut self, error: &Error) {
        let line = error.message();
        self.tally.errors.push(ErrorCode::of(&line));
        self.reply.error(line);
    }

    /// Counts the error that the reply has at `start`.
    pub fn count_error_at(&mut self, start: usize) {
        let line = self.reply.bytes()[start + 1..].trim_ascii_end();
        self.tally.errors.push(ErrorCode::of(line));
    }

    #[inline]
    pub fn call(
        &mut self,
        command @ Command { spec, args, .. }: Command<'_>,
        limit_bytes: usize,
        handler: impl FnOnce(&mut Call<'_>) -> command::Outcome,
    ) -> Result<Option<Wait>, Abort> {
        let start = self.reply.len();
        let (budget, outbox) = (&mut self.budget, &mut self.tally.outbox);
        let result = self.reply.within(limit_bytes, |reply| {
            budget.spend(args.len() * cost::COMBINE + args.bytes().len() / cost::BYTES_PER_UNIT)?;
            let mut call = Call {
                name: spec.name,
                args,
                reply,
                budget,
                host: self.context,
                outbox,
                is_replayed: self.batch.is_from_primary,
                is_in_script: self.is_in_script,
                wait: None,
            };
            handler(&mut call).map(|()| call.wait)
        });
        let result = result.unwrap_or(Err(Error::ReplyTooLarge));
        match &result {
            // Long members are only met while replying, and count against what follows.
            Ok(_) => self
                .budget
                .charge((self.reply.len() - start) / cost::BYTES_PER_UNIT),
            Err(error) => {
                self.reply.truncate(start);
                if matches!(error, Error::Heavy) {
                    return Err(Abort::Heavy);
                }
                if self.batch.is_from_primary {
                    // Neither the rest of its transaction nor anything later may take effect.
                    *self.batch.failure.lock() = Some((spec.name, error.clone()));
                    return Err(Abort::Strayed);
                }
                self.fail(error);
            }
        }
        self.account(command, result.is_err());
        Ok(result.ok().flatten())
    }

    /// Ends the command's time, and returns that.
    #[inline]
    pub fn account(
        &mut self,
        Command { spec, args, .. }: Command<'_>,
        has_failed: bool,
    ) -> Duration {
        let finished = Instant::now();
        let duration = finished - std::mem::replace(&mut self.clock, finished);
        self.tally.add_call(spec.id, has_failed, duration);
        if duration >= self.slow_after {
            self.tally.slow.push(slow_command(
                spec,
                args,
                duration,
                self.batch.caller.as_deref(),
            ));
        }
        duration
    }
}

/// From when a command is of interest to SLOWLOG or to LATENCY.
fn slow_after(config: &Config) -> Duration {
    logged_after(config).min(spike_after(config))
}

fn spike_after(config: &Config) -> Duration {
    match config.latency_monitor_threshold {
        0 => Duration::MAX,
        ms => Duration::from_millis(ms),
    }
}

fn logged_after(config: &Config) -> Duration {
    u64::try_from(config.slowlog_log_slower_than).map_or(Duration::MAX, Duration::from_micros)
}

#[cold]
fn slow_command(
    spec: &Spec,
    args: Args<'_>,
    duration: Duration,
    caller: Option<&dyn Caller>,
) -> SlowCommand {
    let (client_address, client_name) = caller.map(Caller::address_and_name).unwrap_or_default();
    SlowCommand {
        id: 0,
        unix_seconds: now_ms() / 1000,
        duration,
        args: SlowCommand::shorten(spec.without_secrets(args)),
        client_address,
        client_name,
    }
}

impl Context {
    pub fn slow_after(&self) -> Duration {
        slow_after(&self.config.load())
    }

    /// Replies with an error that no abort can undo, and counts it.
    #[cold]
    pub fn fail(&self, error: &Error, reply: &mut Reply) {
        let line = error.message();
        self.stats.errors.add(ErrorCode::of(&line));
        reply.error(line);
    }

    pub fn note_slow(&self, command: SlowCommand) {
        let config = self.config.load();
        if command.duration >= spike_after(&config) {
            self.stats.spikes.add(Spike {
                unix_seconds: command.unix_seconds,
                ms: command.duration.as_millis() as u64,
            });
        }
        if command.duration >= logged_after(&config) {
            self.stats.slowlog.push(command, config.slowlog_max_len);
        }
    }

    pub fn log_slow_command(
        &self,
        spec: &Spec,
        args: Args<'_>,
        duration: Duration,
        caller: Option<&dyn Caller>,
    ) {
        self.note_slow(slow_command(spec, args, duration, caller));
    }
}
