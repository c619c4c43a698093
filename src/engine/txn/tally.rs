//! What a job's commands add to the statistics, and what they publish. Both take effect only if
//! the job commits, so a command that runs again counts once, and is heard once.

use std::time::Duration;

use smallvec::SmallVec;

use crate::collections::WINDOW;
use crate::command::Message;
use crate::keyspace::Reaped;
use crate::scripting::LogLevel;
use crate::telemetry::{Count, ErrorCode, Lane, SlowCommand};

/// What one job's scripts log beyond this is dropped.
const MAX_LOG_LINES: usize = 1000;

#[derive(Clone, Copy, Default)]
pub struct Reads {
    pub commands: u64,
    pub hits: u64,
    pub misses: u64,
}

#[derive(Default)]
pub struct Tally {
    /// A row of the command table, whether it failed, and its nanoseconds.
    calls: SmallVec<[(u16, bool, u64); WINDOW]>,
    pub slow: Vec<SlowCommand>,
    pub errors: Vec<ErrorCode>,
    pub outbox: Vec<Message>,
    log_lines: Vec<(LogLevel, String)>,
    /// Whether the channels hold messages of this job.
    pub has_held_messages: bool,
    pub reads: Reads,
    pub reaped: Reaped,
    pub evicted_keys: usize,
}

#[derive(Clone, Copy)]
pub struct TallyPoint {
    calls: usize,
    slow: usize,
    errors: usize,
    messages: usize,
    log_lines: usize,
    reads: Reads,
}

impl Tally {
    #[inline]
    pub fn add_call(&mut self, row: usize, has_failed: bool, duration: Duration) {
        self.calls
            .push((row as u16, has_failed, duration.as_nanos() as u64));
    }

    pub fn add_log_line(&mut self, level: LogLevel, line: &[u8]) {
        if self.log_lines.len() < MAX_LOG_LINES {
            let text = String::from_utf8_lossy(line);
            self.log_lines
                .push((level, text.replace(char::is_control, " ")));
        }
    }

    /// An estimate, without the messages.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.calls[..]) + size_of_val(&self.errors[..]) + self.slow.len() * 512
    }

    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    #[inline]
    pub fn point(&self) -> TallyPoint {
        TallyPoint {
            calls: self.calls.len(),
            slow: self.slow.len(),
            errors: self.errors.len(),
            messages: self.outbox.len(),
            log_lines: self.log_lines.len(),
            reads: self.reads,
        }
    }

    pub fn roll_back(&mut self, to: TallyPoint) {
        self.calls.truncate(to.calls);
        self.slow.truncate(to.slow);
        self.errors.truncate(to.errors);
        self.outbox.truncate(to.messages);
        self.log_lines.truncate(to.log_lines);
        self.reads = to.reads;
    }

    #[cold]
    fn write_log_lines(&mut self) {
        for (level, line) in self.log_lines.drain(..) {
            match level {
                LogLevel::Debug => tracing::trace!("Script: {line}"),
                LogLevel::Verbose => tracing::debug!("Script: {line}"),
                LogLevel::Notice => tracing::info!("Script: {line}"),
                LogLevel::Warning => tracing::warn!("Script: {line}"),
            }
        }
    }

    /// Moves the counts into `lane`, and writes the lines of the log.
    #[inline]
    pub fn count(&mut self, lane: &Lane, read_path: &Count) {
        lane.calls.add(self.calls.len() as u64);
        for (row, has_failed, ns) in self.calls.drain(..) {
            let stats = &lane.commands[usize::from(row)];
            stats.duration.record(Duration::from_nanos(ns));
            stats.failed.add(has_failed.into());
        }
        if !self.log_lines.is_empty() {
            self.write_log_lines();
        }
        let (reads, reaped) = (
            std::mem::take(&mut self.reads),
            std::mem::take(&mut self.reaped),
        );
        read_path.add(reads.commands);
        lane.key_hits.add(reads.hits);
        lane.key_misses.add(reads.misses);
        lane.expired_keys.add(reaped.keys);
        lane.expired_members.add(reaped.members);
        (lane.evicted_keys).add(std::mem::take(&mut self.evicted_keys) as u64);
    }
}
