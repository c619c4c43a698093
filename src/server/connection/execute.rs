//! From a batch to replies: through the engine, a wait if it blocks, and the admin commands.

use std::io;
use std::sync::Arc;

use super::fill::BULKY_BYTES;
use super::wire::Until;
use super::{Connection, spares};
use crate::command::{Error, Handler, SessionCommand};
use crate::engine::{Answer, Batch, Blocked, Progress};
use crate::memory;
use crate::resp::Reply;
use crate::server::admin;
use crate::telemetry::ErrorCode;

impl Connection {
    pub(super) async fn run_batch(&mut self) -> io::Result<()> {
        let (mut next, count) = (0, self.batch.unit_count());
        let is_bulky = self.batch.commands.size_bytes() > count * BULKY_BYTES;
        let _passing = is_bulky.then(|| self.session.server.engine.limit.note_bulky_request());
        if count > 0 {
            self.note_activity(true);
        }
        while next < count && !self.session.is_closing {
            if next > 0 {
                self.note_activity(false);
                self.wire.pump(Until::Room).await?;
                self.note_activity(true);
                self.check_room(next).await;
            }
            if (self.session.server.pause).holds(|| self.batch.may_write()) {
                self.sit_out_pause().await?;
                continue;
            }
            self.wire.take_mail();
            if self.batch.standing.is_tracked {
                self.session
                    .server
                    .engine
                    .track(&self.batch, self.batch.keys_read_from(next));
            }
            let start = self.wire.output.len();
            let progress = self
                .session
                .server
                .engine
                .run(self.session.home, &self.batch, next, &mut self.wire.output)
                .await;
            let Progress {
                next: reached,
                blocked,
                deferred,
                has_flushed_all,
            } = progress.ok_or(io::ErrorKind::ConnectionAborted)?;
            if has_flushed_all && let Some(saver) = self.session.server.saver.get() {
                saver.save_after_flush().await;
            }
            next = reached;
            if !deferred.is_empty() {
                self.run_deferred(&deferred).await;
            }
            if self.is_muted {
                self.wire.output.truncate(start);
            }
            if let Some(blocked) = blocked {
                match self.wait(blocked).await? {
                    Answer::Reply(reply) => self.end_wait(reply),
                    // It may only have finished sending, and still wants the earlier replies.
                    Answer::Gone => self.session.is_closing = true,
                }
            }
        }
        // This lets go of a watch, and of large arguments, before the client goes quiet.
        if let Some(batch) = Arc::get_mut(&mut self.batch) {
            batch.clear(self.session.protocol);
            let bytes = batch.capacity_bytes();
            self.was_batch_large = bytes > spares::KEPT_BYTES && count > 0;
            if bytes > spares::KEPT_BYTES {
                let mut spare = Batch::new(0, None);
                batch.swap_buffers(&mut spare);
                spares::BATCHES.with(|spares| spares.give(spare, bytes));
            }
        }
        Ok(())
    }

    /// A short request may add much, so the rest of a batch is held against the limit again.
    async fn check_room(&mut self, next: usize) {
        let engine = &*self.session.server.engine;
        let is_over =
            engine.is_over_memory_limit(&engine.config.load()) && self.batch.may_grow_from(next);
        (self.batch).set_out_of_memory(is_over && !memory::make_room(engine).await);
    }

    /// What a client that has gone had sent is not run.
    #[cold]
    pub(super) async fn sit_out_pause(&mut self) -> io::Result<()> {
        tokio::select! {
            biased;
            () = self.session.server.pause.await_end() => Ok(()),
            hung_up = self.wire.pump(Until::HangUp) => {
                hung_up.and(Err(io::ErrorKind::ConnectionAborted.into()))
            }
        }
    }

    async fn wait(&mut self, blocked: Blocked) -> io::Result<Answer> {
        tokio::select! {
            biased;
            answer = blocked.answer() => Ok(answer),
            hung_up = self.wire.pump(Until::HangUp) => hung_up.map(|()| Answer::Gone),
        }
    }

    fn end_wait(&mut self, reply: Reply) {
        if reply.bytes().starts_with(b"-") {
            let errors = &self.session.server.engine.stats.errors;
            errors.add(ErrorCode::of(reply.bytes()));
            self.close_if_demoted(&reply);
        }
        if !self.is_muted {
            self.wire.output.append(reply);
        }
    }

    /// As in Redis, which thus sends the client to look for the new primary.
    fn close_if_demoted(&mut self, reply: &Reply) {
        let error = reply.bytes().strip_prefix(b"-");
        self.session.is_closing |=
            error.is_some_and(|line| line.starts_with(&Error::Demoted.message()));
    }

    pub(super) async fn run_admin(&mut self) -> io::Result<()> {
        use SessionCommand::{
            ClientReply, Monitor, ReplConf, Reset, Subscribe, Sync, Unsubscribe, Wait,
        };
        self.note_activity(true);
        let request = std::mem::take(&mut self.session.admin_request);
        let (command, mut reply) = (request.get(0), Reply::new(self.session.protocol));
        let handler = command.spec.handler;
        while !matches!(handler, Handler::Session(ReplConf | Sync))
            && self.session.server.pause.holds(|| false)
        {
            self.sit_out_pause().await?;
        }
        self.wire.take_mail();
        let may_wait = matches!(handler, Handler::Session(Wait));
        let has_hung_up = tokio::select! {
            biased;
            () = admin::run(&mut self.session, command, &mut reply) => false,
            hung_up = self.wire.pump(Until::HangUp), if may_wait => hung_up.map(|()| true)?,
        };
        self.session.is_closing |= has_hung_up;
        self.close_if_demoted(&reply);
        // No message comes before its subscription is confirmed, or after its end is.
        if !matches!(handler, Handler::Session(Subscribe(_) | Monitor)) {
            self.wire.take_mail();
        }
        let is_heard = match handler {
            Handler::Session(Subscribe(_) | Unsubscribe(_)) => true,
            Handler::Session(ClientReply | Reset) if !reply.bytes().starts_with(b"-") => true,
            _ => !self.is_muted,
        };
        if is_heard {
            self.wire.output.append(reply);
        }
        self.follow_session();
        Ok(())
    }

    /// Has the wire take up what the session's own commands have changed.
    fn follow_session(&mut self) {
        self.wire.output.protocol = self.session.protocol;
        self.session.refresh();
    }

    /// Runs the session's own commands of a transaction, and fits their replies into EXEC's.
    async fn run_deferred(&mut self, deferred: &[(usize, usize)]) {
        let start = deferred[0].1;
        let rest = self.wire.output.buffer().split_off(start);
        let mut copied = 0;
        self.session.is_in_exec = true;
        for &(index, offset) in deferred {
            self.wire.output.raw(&rest[copied..offset - start]);
            copied = offset - start;
            let mut reply = Reply::new(self.session.protocol);
            if self.wire.output.len() - start
                > self.session.server.engine.config.load().max_reply_size
            {
                self.session
                    .server
                    .engine
                    .fail(&Error::ReplyTooLarge, &mut reply);
            } else {
                admin::run(
                    &mut self.session,
                    self.batch.commands.get(index),
                    &mut reply,
                )
                .await;
            }
            self.wire.output.append(reply);
        }
        self.session.is_in_exec = false;
        self.wire.output.raw(&rest[copied..]);
        self.follow_session();
    }
}
