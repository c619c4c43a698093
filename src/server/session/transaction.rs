//! The commands between MULTI and EXEC, and the keys under WATCH.

use std::sync::Arc;

use super::{Flow, Session, scripts};
use crate::command::{Error, Flags, SessionCommand, Spec, parse_db};
use crate::engine::{Batch, Command, Commands, Watch};
use crate::keyspace::{Db, Key};
use crate::resp::Args;

/// What the registry and the watch keep for a key, besides its name.
const WATCHED_KEY_BYTES: usize = 200;

pub struct Transaction {
    pub commands: Commands,
    /// Those that any of its commands has.
    pub flags: Flags,
    pub has_failed: bool,
    /// The database as of the last queued SELECT.
    db: Db,
    /// Whether it holds commands that the session runs.
    has_own_commands: bool,
    /// That by which its first command was admitted.
    rules_version: u64,
}

impl Transaction {
    pub fn new(db: Db, rules_version: u64) -> Self {
        Self {
            commands: Commands::default(),
            flags: Flags::empty(),
            has_failed: false,
            db,
            has_own_commands: false,
            rules_version,
        }
    }

    /// Whether a command waits for EXEC. `own` is `None` for those that the engine runs.
    #[inline]
    pub fn queues(own: Option<SessionCommand>) -> bool {
        use SessionCommand::{Discard, Exec, Multi, Quit, Reset, Watch};
        !matches!(own, Some(Multi | Exec | Discard | Watch | Quit | Reset))
    }

    pub fn queue(
        &mut self,
        spec: &'static Spec,
        own: Option<SessionCommand>,
        args: Args<'_>,
        batch: &mut Batch,
    ) {
        if !self.has_failed {
            self.commands.push(spec, self.db, args);
        }
        self.flags |= spec.flags;
        self.has_own_commands |= own.is_some();
        if own == Some(SessionCommand::Select) {
            self.db = parse_db(args.at(1)).unwrap_or(self.db);
        }
        batch.push_reply(|reply| reply.raw(b"+QUEUED\r\n"));
    }
}

impl Session {
    /// Ends any transaction and watch, and returns them.
    pub(super) fn end_transaction(&mut self) -> (Option<Transaction>, Option<Arc<Watch>>) {
        self.watched_bytes = 0;
        (self.transaction.take(), self.watch.take())
    }

    pub(super) fn watch(&mut self, names: Args<'_>, batch: &mut Batch) {
        let watch = self
            .watch
            .get_or_insert_with(|| Watch::new(self.server.engine.watches.clone()));
        let keys = names.iter().map(|name| Key::new(self.db, name));
        self.watched_bytes += keys
            .clone()
            .filter(|&key| watch.add(key))
            .map(|key| key.name.len() + WATCHED_KEY_BYTES)
            .sum::<usize>();
        batch.push_watch(keys, watch.clone());
    }

    /// The session's own commands run after the rest of their transaction, which is too late for these two.
    fn track_ahead(&mut self, commands: &Commands, batch: &mut Batch) {
        let specs = || (0..commands.count()).map(|at| commands.get(at).spec);
        batch.standing.is_tracked |=
            self.tracking.is_some() && specs().any(|spec| spec.name == "client|caching");
        self.has_untracked_reads = !batch.standing.is_tracked
            && specs().any(|spec| !spec.keys.is_empty() && !spec.flags.contains(Flags::WRITE));
    }

    pub(super) fn exec(&mut self, batch: &mut Batch, exec: Command<'_>) -> Result<Flow, Error> {
        self.transaction
            .as_ref()
            .ok_or(Error::Invalid("EXEC without MULTI"))?;
        match self.end_transaction() {
            (Some(transaction), watch) if !transaction.has_failed => {
                let queued =
                    (0..transaction.commands.count()).map(|at| transaction.commands.get(at));
                queued
                    .chain([exec])
                    .for_each(|command| self.server.engine.trace(&self.client.address, command));
                if transaction.has_own_commands {
                    self.track_ahead(&transaction.commands, batch);
                }
                batch.standing.rules_version =
                    batch.standing.rules_version.min(transaction.rules_version);
                batch.push_transaction(&transaction.commands, watch);
                if transaction.flags.contains(Flags::SCRIPT) {
                    let config = self.server.engine.config.load();
                    batch.find_scripts(|command| scripts::look_up(&self.server, command, &config));
                }
                // A SELECT or HELLO in it changes how later requests are taken, if it runs.
                Ok(if transaction.has_own_commands {
                    Flow::Run
                } else {
                    Flow::More
                })
            }
            _ => Err(Error::line(
                "EXECABORT Transaction discarded because of previous errors.",
            )),
        }
    }
}
