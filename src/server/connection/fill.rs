//! From input to a batch: as many whole requests as may run together.

use std::io;

use super::Connection;
use super::spares::{self, Spares};
use super::wire::{Bounds, past_limit};
use crate::command::Error;
use crate::engine::Batch;
use crate::resp::Limits;
use crate::server::session::{Flow, Replies};

/// A longer pipeline is run in pieces, which lets replies flow while it goes on.
const BATCH_UNITS: usize = 256;
/// A batch copies its requests, and far more than this may have been read ahead.
const BATCH_BYTES: usize = 1 << 20;
/// Copying and hashing a longer request, or transaction, would keep other clients waiting.
pub const BULKY_BYTES: usize = 512 << 10;

impl Connection {
    /// Parses requests into the batch, until there are no more or one has to wait for the rest.
    /// Returns `None` if the first is bulky, unless it `takes_bulky` ones.
    pub(super) fn fill_batch(&mut self, takes_bulky: bool) -> io::Result<Option<Flow>> {
        let Self {
            wire,
            parser,
            session,
            batch,
            parsed_bytes,
            is_muted,
            was_batch_large,
        } = self;
        session.refresh();
        if session.client.is_killed() || session.is_closing {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let batch = Batch::reuse(batch, session.protocol);
        if *was_batch_large && let Some(mut spare) = spares::BATCHES.with(Spares::take) {
            batch.swap_buffers(&mut spare);
        }
        batch.standing = session.standing;
        batch.commands.reserve(wire.input.len().min(BATCH_BYTES));
        let config = session.server.engine.config.load();
        let limits = Limits {
            max_bulk_bytes: config.proto_max_bulk_len,
            is_logged_in: session.is_logged_in(),
        };
        let is_subscriber = session.client.is_subscriber();
        wire.bounds = Bounds::new(&config, limits.is_logged_in, is_subscriber);
        *is_muted = session.replies != Replies::On;
        let too_long = || past_limit("client-query-buffer-limit");

        wire.has_unseen_input = false;
        let mut consumed = 0;
        let flow = loop {
            let input = &mut wire.input[consumed..];
            let len = match parsed_bytes
                .take()
                .map_or_else(|| parser.parse(input, limits), |len| Ok(Some(len)))
            {
                Ok(Some(len)) => len,
                Ok(None) if input.len() + session.held_bytes() > wire.bounds.query_bytes => {
                    return Err(too_long());
                }
                Ok(None) => break Flow::More,
                Err(error) => {
                    let error = Error::Line(error.message());
                    batch.push_reply(|reply| session.server.engine.fail(&error, reply));
                    break Flow::Close;
                }
            };
            if len + session.held_bytes() > wire.bounds.query_bytes {
                return Err(too_long());
            }
            let args = parser.args(&input[..len]);
            let is_bulky = len > BULKY_BYTES
                || (session.held_bytes() > BULKY_BYTES
                    && args
                        .get(0)
                        .is_some_and(|name| name.eq_ignore_ascii_case(b"exec")));
            let flow = if is_bulky && !takes_bulky {
                Flow::Again
            } else {
                session.accept(args, &config, batch)
            };
            if matches!(flow, Flow::Again | Flow::Paused | Flow::Full) {
                *parsed_bytes = Some(len);
                if flow != Flow::Again {
                    break flow;
                }
                if consumed == 0 {
                    return Ok(None);
                }
                break Flow::Run;
            }
            consumed += len;
            let is_skipped = session.replies == Replies::SkipNext && !args.is_empty();
            if is_skipped {
                session.replies = Replies::On;
            }
            match flow {
                Flow::More if is_skipped => break Flow::Run,
                Flow::More if batch.unit_count() < BATCH_UNITS && consumed < BATCH_BYTES => {}
                Flow::More => break Flow::Run,
                flow => break flow,
            }
        };
        wire.consume(consumed);
        Ok(Some(flow))
    }
}
