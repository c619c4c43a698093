//! Why a request may be refused before it runs.

use super::transaction::Transaction;
use super::{Flow, Session, scripts};
use crate::command::{Error, Flags, Handler, SessionCommand, Spec};
use crate::config::Config;
use crate::engine::{Batch, Command};
use crate::resp::Args;
use crate::scripting::ScriptFlags;

/// A web page can make a browser send a request here, with commands in its body.
fn is_http(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

#[inline]
pub(super) fn is_exec(spec: &Spec) -> bool {
    matches!(spec.handler, Handler::Session(SessionCommand::Exec))
}

impl Session {
    /// EXEC writes if its transaction does.
    #[inline]
    pub(super) fn flags_of(&self, spec: &Spec) -> Flags {
        match &self.transaction {
            Some(transaction) if is_exec(spec) => {
                spec.flags | transaction.flags & (Flags::GROWS | Flags::WRITE | Flags::MAY_WRITE)
            }
            Some(_) | None => spec.flags,
        }
    }

    /// Returns the flags that the request's unit is to get.
    #[inline]
    pub(super) fn admit(
        &self,
        spec: &Spec,
        args: Args<'_>,
        config: &Config,
        is_full: bool,
    ) -> Result<Flags, Error> {
        let flags = self.flags_of(spec);
        if !spec.accepts(args.len()) {
            return Err(Error::Arity(spec.name));
        }
        if !self.is_logged_in() && !flags.contains(Flags::BEFORE_LOGIN) {
            return Err(Error::line("NOAUTH Authentication required."));
        }
        if self.transaction.is_some() && flags.contains(Flags::NOT_IN_MULTI) {
            return Err(Error::Invalid("Command not allowed inside a transaction"));
        }
        if self.standing.is_restricted
            && let Err(denial) = self.user.check(spec, args)
        {
            let context = if self.transaction.is_some() {
                "multi"
            } else {
                "toplevel"
            };
            return Err(self
                .server
                .refuse(&self.client, denial, spec, args, context));
        }
        if self.server.is_loading()
            && !flags.contains(Flags::WHILE_LOADING)
            && self.routing.is_some()
        {
            return Err(Error::Loading);
        }
        let marks = self.route(spec, args)?;
        if self.is_monitor
            && (!spec.keys.is_empty()
                || flags.intersects(Flags::WHOLE_KEYSPACE | Flags::PUBLISHES | Flags::SCRIPT))
        {
            return Err(Error::Invalid("Replica can't interact with the keyspace"));
        }
        if is_full && flags.contains(Flags::GROWS) {
            return Err(Error::OutOfMemory);
        }
        if flags.contains(Flags::WRITE) {
            self.server.admit_write(config)?;
        }
        if !config.replica_serve_stale_data
            && !flags.intersects(Flags::WHILE_LOADING | Flags::ADMIN)
            && self.server.replication.is_link_down()
        {
            return Err(Error::line(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        if self.is_sentinel && spec.name == "ping" && self.server.engine.has_busy_script() {
            return Err(Error::busy());
        }
        if self.server.is_loading() && !flags.contains(Flags::WHILE_LOADING) {
            return Err(Error::Loading);
        }
        Ok(marks)
    }

    /// Whether taking this request would put a write in the batch.
    #[cold]
    pub(super) fn writes(&self, spec: &'static Spec, args: Args<'_>, config: &Config) -> bool {
        let writes = |command: Command<'_>| {
            if !command.spec.flags.contains(Flags::MAY_WRITE) {
                return command.spec.flags.contains(Flags::WRITE);
            }
            scripts::look_up(&self.server, command, config).is_some_and(|call| {
                call.script.is_ok() && !call.flags.contains(ScriptFlags::NO_WRITES)
            })
        };
        let db = self.db;
        match &self.transaction {
            None => writes(Command { spec, db, args }),
            Some(Transaction {
                commands,
                has_failed,
                ..
            }) => {
                is_exec(spec)
                    && !has_failed
                    && (0..commands.count()).any(|index| writes(commands.get(index)))
            }
        }
    }

    /// A refused command dooms the transaction that it was to join.
    #[cold]
    pub(super) fn refuse(&mut self, spec: Option<&Spec>, error: &Error, batch: &mut Batch) -> Flow {
        if let Some(spec) = spec {
            self.lane().commands[spec.id].rejected.add(1);
        }
        if spec.is_some_and(is_exec) {
            self.end_transaction();
            batch.push_reply(|reply| self.server.engine.fail(&error.for_exec(), reply));
            return self.end_command(spec);
        }
        if let Some(transaction) = &mut self.transaction {
            transaction.has_failed = true;
        }
        batch.push_reply(|reply| self.server.engine.fail(error, reply));
        self.end_command(spec)
    }

    /// Even a refused command uses up what was meant for the next one.
    fn end_command(&mut self, spec: Option<&Spec>) -> Flow {
        self.end_asking(spec);
        if self.end_caching_exception() {
            Flow::Run
        } else {
            Flow::More
        }
    }

    #[cold]
    pub(super) fn refuse_unknown(&mut self, name: &[u8], error: &Error, batch: &mut Batch) -> Flow {
        if is_http(name) {
            let address = &self.client.address;
            tracing::warn!("Closing the client {address}: it sent an HTTP request");
            return Flow::Close;
        }
        self.refuse(None, error, batch)
    }
}
