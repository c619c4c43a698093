//! Why a request may be refused before it runs.

use super::{Flow, Session};
use crate::command::{Error, Flags, Handler, Outcome, SessionCommand, Spec};
use crate::config::Config;
use crate::engine::Batch;
use crate::resp::Args;
use crate::server::Server;

#[inline]
pub(super) fn admit_write(server: &Server, config: &Config) -> Outcome {
    if config.stop_writes_on_bgsave_error
        && !config.save.is_empty()
        && (server.saver.get()).is_some_and(|saver| saver.saves.has_failed())
    {
        return Err(Error::line(
            "MISCONF The last save failed, and stop-writes-on-bgsave-error refuses writes until one succeeds. The server's log says why.",
        ));
    }
    server.replication.admit_write()
}

/// A web page can make a browser send a request here, with commands in its body.
fn is_http(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

impl Session {
    #[inline]
    pub(super) fn admit(&self, spec: &Spec, args: Args<'_>, config: &Config) -> Outcome {
        let mut flags = spec.flags;
        if !spec.accepts(args.len()) {
            return Err(Error::Arity(spec.name));
        }
        if !self.is_logged_in(config) && !flags.contains(Flags::BEFORE_LOGIN) {
            return Err(Error::line("NOAUTH Authentication required."));
        }
        if let Some(transaction) = &self.transaction {
            if flags.contains(Flags::NOT_IN_MULTI) {
                return Err(Error::Invalid("Command not allowed inside a transaction"));
            }
            if matches!(spec.handler, Handler::Session(SessionCommand::Exec)) {
                flags |= transaction.flags & (Flags::GROWS | Flags::WRITE);
            }
        }
        if flags.contains(Flags::GROWS) && self.server.engine.is_over_memory_limit(config.maxmemory)
        {
            return Err(Error::OutOfMemory);
        }
        if flags.contains(Flags::WRITE) {
            admit_write(&self.server, config)?;
        }
        if !config.replica_serve_stale_data
            && !flags.intersects(Flags::WHILE_LOADING | Flags::ADMIN)
            && self.server.replication.is_link_down()
        {
            return Err(Error::line(
                "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
            ));
        }
        if self.server.is_loading() && !flags.contains(Flags::WHILE_LOADING) {
            return Err(Error::Loading);
        }
        Ok(())
    }

    /// A refused command dooms the transaction that it was to join.
    #[cold]
    pub(super) fn refuse(&mut self, spec: Option<&Spec>, error: &Error, batch: &mut Batch) -> Flow {
        if let Some(spec) = spec {
            self.lane().commands[spec.id].rejected.add(1);
        }
        if spec.is_some_and(|spec| matches!(spec.handler, Handler::Session(SessionCommand::Exec))) {
            self.end_transaction();
            batch.push_reply(|reply| self.server.engine.fail(&error.for_exec(), reply));
            return Flow::More;
        }
        if let Some(transaction) = &mut self.transaction {
            transaction.has_failed = true;
        }
        batch.push_reply(|reply| self.server.engine.fail(error, reply));
        Flow::More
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
