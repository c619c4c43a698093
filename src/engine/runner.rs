//! Calls one handler, and accounts for it: its time, its error, the size of its reply.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::batch::Command;
use super::{Batch, Caller, Engine};
use crate::command::{self, Budget, Call, Error, Handler, Wait, cost};
use crate::config::Config;
use crate::keyspace::{Entry, Key, Lookup, Partition, Reader, UnixMs, now_ms};
use crate::resp::{Args, Reply};
use crate::telemetry::{Lane, SlowCommand};

/// A job ends once its replies take this much, so that the connection can send them first.
pub(super) const REPLY_PAUSE_BYTES: usize = 1 << 20;

/// The work does not fit the budget. Nothing has been changed or written.
pub(super) struct TooHeavy;

pub(super) struct Runner<'a> {
    engine: &'a Engine,
    lane: &'a Lane,
    pub batch: &'a Batch,
    pub now: UnixMs,
    pub budget: Budget,
    pub reply: &'a mut Reply,
    /// Where the current unit's reply starts.
    pub unit_start: usize,
    max_reply_bytes: usize,
    slow_after: Duration,
    /// The end of one command is the start of the next, which halves the reads of the clock.
    clock: Instant,
    hits: u64,
    misses: u64,
}

impl Drop for Runner<'_> {
    fn drop(&mut self) {
        self.lane.key_hits.add(self.hits);
        self.lane.key_misses.add(self.misses);
    }
}

/// Counts the keys that a read finds, and those that it does not.
struct Tally<'a> {
    lookup: &'a dyn Lookup,
    hits: Cell<u64>,
    misses: Cell<u64>,
}

impl Lookup for Tally<'_> {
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

    fn partitions(&self) -> &[Partition] {
        self.lookup.partitions()
    }
}

impl<'a> Runner<'a> {
    pub fn new(
        engine: &'a Engine,
        lane: &'a Lane,
        batch: &'a Batch,
        now: UnixMs,
        budget: Budget,
        reply: &'a mut Reply,
    ) -> Self {
        let config = engine.config.load();
        let (max_reply_bytes, slow_after) = (config.max_reply_size, slow_after(&config));
        Self {
            engine,
            lane,
            batch,
            now,
            budget,
            reply,
            unit_start: 0,
            max_reply_bytes,
            slow_after,
            clock: Instant::now(),
            hits: 0,
            misses: 0,
        }
    }

    #[inline]
    pub fn read(&mut self, command: Command<'_>, lookup: &dyn Lookup) -> Result<(), TooHeavy> {
        let Handler::Read(handler) = command.spec.handler else {
            unreachable!("only reads are run on versions");
        };
        let lookup = &Tally {
            lookup,
            hits: Cell::new(0),
            misses: Cell::new(0),
        };
        let reader = Reader {
            lookup,
            db: command.db,
            now: self.now,
        };
        self.call(command, self.unit_start + self.max_reply_bytes, |call| {
            handler(reader, call)
        })?;
        self.hits += lookup.hits.get();
        self.misses += lookup.misses.get();
        Ok(())
    }

    /// A write's reply is never cut, as it may hold what the write has removed. Instead, a
    /// transaction's writes are refused once its reply is past the limit.
    #[inline]
    pub fn write(
        &mut self,
        command: Command<'_>,
        handler: impl FnOnce(&mut Call<'_>) -> command::Outcome,
    ) -> Result<Option<Wait>, TooHeavy> {
        if self.reply.len() - self.unit_start > self.max_reply_bytes {
            return self.call(command, usize::MAX, |_| Err(Error::ReplyTooLarge));
        }
        self.call(command, usize::MAX, handler)
    }

    #[inline]
    fn call(
        &mut self,
        Command { spec, args, .. }: Command<'_>,
        limit_bytes: usize,
        handler: impl FnOnce(&mut Call<'_>) -> command::Outcome,
    ) -> Result<Option<Wait>, TooHeavy> {
        let start = self.reply.len();
        let budget = &mut self.budget;
        let result = self.reply.within(limit_bytes, |reply| {
            budget.spend(args.len() * cost::COMBINE + args.bytes().len() / cost::BYTES_PER_UNIT)?;
            let mut call = Call {
                name: spec.name,
                args,
                reply,
                budget,
                wait: None,
            };
            handler(&mut call).map(|()| call.wait)
        });
        let stats = &self.lane.commands[spec.id];
        let wait = match result.unwrap_or(Err(Error::ReplyTooLarge)) {
            Ok(wait) => {
                // Long members are only met while replying, and count against what follows.
                self.budget
                    .charge((self.reply.len() - start) / cost::BYTES_PER_UNIT);
                wait
            }
            Err(error) => {
                self.reply.truncate(start);
                if matches!(error, Error::Heavy) {
                    return Err(TooHeavy);
                }
                error.write(self.reply);
                stats.failed.add(1);
                None
            }
        };
        let finished = Instant::now();
        let duration = finished - std::mem::replace(&mut self.clock, finished);
        stats.duration.record(duration);
        if duration >= self.slow_after {
            self.engine
                .log_slow_command(args, duration, self.batch.caller.as_deref());
        }
        Ok(wait)
    }
}

fn slow_after(config: &Config) -> Duration {
    u64::try_from(config.slowlog_log_slower_than).map_or(Duration::MAX, Duration::from_micros)
}

impl Engine {
    pub fn slow_after(&self) -> Duration {
        slow_after(&self.config.load())
    }

    #[cold]
    pub fn log_slow_command(
        &self,
        args: Args<'_>,
        duration: Duration,
        caller: Option<&dyn Caller>,
    ) {
        let (client_address, client_name) =
            caller.map(Caller::address_and_name).unwrap_or_default();
        let args = SlowCommand::shorten(args.iter());
        let command = SlowCommand {
            id: 0,
            unix_seconds: now_ms() / 1000,
            duration,
            args,
            client_address,
            client_name,
        };
        self.stats
            .slowlog
            .push(command, self.config.load().slowlog_max_len);
    }
}
