//! Running the primary's commands, as a pipeline that stops at its first error. So the data is
//! always that of some offset, and the offset moves only over what is in our own log.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use bytes::Buf;
use tokio::time::Instant;

use super::Fault;
use super::wire::Wire;
use crate::command::Error;
use crate::engine::Batch;
use crate::keyspace::Db;
use crate::replication::intake::IntakeError;
use crate::replication::{Intake, Replication, TICK, keeping_alive};
use crate::resp::{Protocol, Reply};

const BATCH_COMMANDS: usize = 1024;

/// A point of the input between two units.
#[derive(Clone, Copy)]
struct Point {
    /// How many of the batch's units come before it.
    units: usize,
    bytes: usize,
    db: Db,
}

/// A batch, and what else the input that it came from has said.
struct Stretch {
    batch: Arc<Batch>,
    points: Vec<Point>,
    asks_to_confirm: bool,
    /// What is wrong with the unit after it.
    fault: Option<IntakeError>,
}

impl Stretch {
    fn fill(&mut self, intake: &mut Intake, input: &mut [u8], rules_version: u64) {
        let batch = Batch::reuse(&mut self.batch, Protocol::Resp2);
        (batch.is_from_primary, batch.standing.rules_version) = (true, rules_version);
        self.points.clear();
        let mut bytes = 0;
        while batch.commands.count() < BATCH_COMMANDS {
            let (unit, len) = match intake.next_unit(&mut input[bytes..]) {
                Ok(Some(whole)) => whole,
                other => return self.fault = other.err(),
            };
            match unit.commands.count() {
                0 => {}
                1 => {
                    let only = unit.commands.get(0);
                    batch.push(only.spec, only.db, only.args);
                }
                _ => batch.push_transaction(&unit.commands, None),
            }
            bytes += len;
            self.asks_to_confirm |= unit.asks_to_confirm;
            let (units, db) = (batch.unit_count(), unit.db);
            self.points.push(Point { units, bytes, db });
        }
    }
}

impl Replication {
    pub(super) async fn apply_commands(&self, wire: &mut Wire<'_>) -> Result<Infallible, Fault> {
        let mut intake = Intake::new(self.backlog.lock().db);
        let mut stretch = Stretch {
            batch: Arc::new(Batch::new(self.engine.shards.len(), None)),
            points: Vec::new(),
            asks_to_confirm: false,
            fault: None,
        };
        let mut confirm_at = Instant::now();
        let mut cut = std::pin::pin!(self.link_cut.notified());
        loop {
            if std::mem::take(&mut stretch.asks_to_confirm) || Instant::now() >= confirm_at {
                let offset = self.backlog.lock().end.to_string();
                wire.send(&["REPLCONF", "ACK", &offset]).await?;
                confirm_at = Instant::now() + TICK;
            }
            let input = &mut wire.input.bytes;
            stretch.fill(&mut intake, input, self.engine.rules_version());
            if let Some(last) = stretch.points.last() {
                keeping_alive(&mut wire.output, self.apply(&stretch, input)).await?;
                input.advance(last.bytes);
            }
            if let Some(fault) = stretch.fault.take() {
                return Err(fault.into());
            }
            if !stretch.points.is_empty() {
                continue;
            }
            tokio::select! {
                biased;
                () = &mut cut => return Err(Fault::Passing("CLIENT KILL has closed it".into())),
                read = wire.input.read() => read?,
                () = tokio::time::sleep_until(confirm_at) => self.require_recent_word()?,
            }
        }
    }

    fn require_recent_word(&self) -> io::Result<()> {
        match self
            .link()
            .is_some_and(|link| link.heard_at.elapsed() > self.timeout())
        {
            true => Err(io::Error::other(
                "the primary has been silent for repl-timeout",
            )),
            false => Ok(()),
        }
    }

    async fn apply(&self, stretch: &Stretch, input: &[u8]) -> Result<(), Fault> {
        let _turn = self.turn.lock().await;
        let (batch, mut reply) = (&stretch.batch, Reply::new(Protocol::Resp2));
        let (mut done, mut result) = (0, Ok(()));
        (0..batch.commands.count())
            .for_each(|at| self.engine.trace("primary", batch.commands.get(at)));
        while done < batch.unit_count() && result.is_ok() {
            reply.truncate(0);
            match self.engine.run(0, batch, done, &mut reply).await {
                // A unit that fails has a job to itself.
                Some(progress) if !reply.bytes().starts_with(b"-") => done = progress.next,
                _ => result = Err(fault_of(batch, &reply)),
            }
        }
        if let Some(reached) = stretch.points.iter().rfind(|point| point.units <= done) {
            let mut backlog = self.backlog.lock();
            backlog.append(&input[..reached.bytes], &self.engine.config.load());
            backlog.db = reached.db;
        }
        result
    }
}

fn fault_of(batch: &Batch, reply: &Reply) -> Fault {
    match batch.failure.lock().take() {
        Some((_, Error::LogFailed(reason))) => {
            Fault::Passing(format!("our own log refuses its writes: {reason}"))
        }
        Some((name, error)) => IntakeError::unsupported(name.as_bytes(), error).into(),
        None => Fault::Passing(format!(
            "its write failed: {}",
            reply.bytes().escape_ascii()
        )),
    }
}
