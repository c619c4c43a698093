//! One running command: its arguments, its reply and its allowance of work.

use super::{Budget, Host, Message, Options, Outcome, Wait, cost};
use crate::keyspace::{UnixMs, now_ms};
use crate::resp::{Args, Reply};

pub struct Call<'a> {
    pub name: &'static str,
    pub args: Args<'a>,
    pub reply: &'a mut Reply,
    pub budget: &'a mut Budget,
    pub host: &'a dyn Host,
    pub outbox: &'a mut Vec<Message>,
    /// Whether another server has run it already, so that the result must be the same.
    pub is_replayed: bool,
    pub is_in_script: bool,
    /// Set by a blocking command that found nothing. Its reply stands only if it may not block.
    pub wait: Option<Wait>,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn key(&self) -> &'a [u8] {
        self.args.at(1)
    }

    /// Asks for work on `members` members. If refused, the command runs again on a worker thread.
    #[inline]
    pub fn afford(&mut self, members: usize, cost_each: usize) -> Outcome {
        self.budget.spend(members.saturating_mul(cost_each))
    }

    /// For a command that runs as another.
    pub fn with_args<'b>(&'b mut self, args: Args<'b>) -> Call<'b> {
        Call {
            name: self.name,
            args,
            reply: self.reply,
            budget: self.budget,
            host: self.host,
            outbox: self.outbox,
            is_replayed: self.is_replayed,
            is_in_script: self.is_in_script,
            wait: None,
        }
    }

    #[inline]
    pub fn afford_bytes(&mut self, bytes: usize) -> Outcome {
        self.budget.spend(bytes / cost::BYTES_PER_UNIT)
    }

    /// Replies with a string that may be long, or with nil.
    #[inline]
    pub fn reply_string(&mut self, string: Option<&[u8]>) -> Outcome {
        self.afford_bytes(string.map_or(0, <[u8]>::len))?;
        self.reply.bulk_or_null(string);
        Ok(())
    }

    /// The time to record. For a primary's commands, `now` stands still.
    pub fn wall_time(&self, now: UnixMs) -> UnixMs {
        if self.is_replayed { now_ms() } else { now }
    }

    /// The longest that a string may grow. A primary has gone by its own setting.
    pub fn max_string_bytes(&self) -> usize {
        if self.is_replayed {
            i32::MAX as usize
        } else {
            self.host.max_string_bytes()
        }
    }

    /// The arguments from `index` on.
    #[inline]
    pub fn options(&self, index: usize) -> Options<'a> {
        Options::new(self.args.tail(index))
    }
}
