//! A connection's state, and what becomes of each request: refused, queued, or added to the batch.

mod admission;
pub mod scripts;
mod subscriptions;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use super::Server;
use super::clients::{Activity, Client};
use super::pause::Paused;
use crate::command::{self, Error, Flags, Handler, SessionCommand, Spec, parse_db};
use crate::config::Config;
use crate::engine::{Batch, Command, Commands, Watch};
use crate::keyspace::{Db, now_ms};
use crate::replication::{Introduction, Request};
use crate::resp::{Args, Protocol, Reply};
use crate::telemetry::Lane;
use subscriptions::Subscriptions;
use transaction::Transaction;

/// What the connection is to do after a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    More,
    /// Run the batch before reading on.
    Run,
    /// Run the batch, and then bring this request again.
    Again,
    /// The same, once CLIENT PAUSE has ended.
    Paused,
    /// The same, once an attempt has been made to get under `maxmemory`.
    Full,
    /// Run the batch, and then the session's `admin_request`.
    Admin,
    Close,
}

/// What CLIENT REPLY has asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    SkipNext,
}

pub struct Session {
    pub server: Arc<Server>,
    pub client: Arc<Client>,
    /// The shard that shares a thread with this connection.
    pub home: usize,
    pub protocol: Protocol,
    pub db: Db,
    pub is_authenticated: bool,
    pub is_closing: bool,
    pub is_no_touch: bool,
    /// What has come of making room under `maxmemory`. It holds for the next batch.
    pub has_room: Option<bool>,
    /// Sentinel kills a script only once its PING gets BUSY. Others' PING is never held up.
    is_sentinel: bool,
    pub admin_request: Commands,
    pub replies: Replies,
    pub subscriptions: Subscriptions,
    /// Its own commands are being run as part of a transaction, and so must not wait.
    pub is_in_exec: bool,
    pub introduction: Option<Box<Introduction>>,
    pub sync_request: Option<Box<Request>>,
    transaction: Option<Transaction>,
    watch: Option<Arc<Watch>>,
    watched_bytes: usize,
    last_command: Option<&'static Spec>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end_subscriptions();
        self.server.clients.remove(self.client.id);
    }
}

impl Session {
    pub fn new(server: Arc<Server>, client: Arc<Client>, home: usize) -> Self {
        let is_authenticated = server.engine.config.load().requirepass.is_none();
        Self {
            server,
            client,
            home,
            protocol: Protocol::default(),
            db: 0,
            is_authenticated,
            is_closing: false,
            is_no_touch: false,
            has_room: None,
            is_sentinel: false,
            admin_request: Commands::default(),
            replies: Replies::On,
            subscriptions: Subscriptions::default(),
            is_in_exec: false,
            introduction: None,
            sync_request: None,
            transaction: None,
            watch: None,
            watched_bytes: 0,
            last_command: None,
        }
    }

    pub fn lane(&self) -> &Lane {
        self.server.engine.stats.lane(self.home)
    }

    #[inline]
    pub fn is_logged_in(&self, config: &Config) -> bool {
        self.is_authenticated || config.requirepass.is_none()
    }

    /// What a queued transaction, its watched keys and the subscriptions take.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.watched_bytes
            + self.subscriptions.size_bytes()
            + self
                .transaction
                .as_ref()
                .map_or(0, |transaction| transaction.commands.size_bytes())
    }

    pub fn activity(&self, input_bytes: usize, is_running: bool) -> Activity {
        Activity {
            at: now_ms(),
            command: self.last_command.map(|spec| spec.name),
            db: self.db,
            protocol: self.protocol,
            queued_commands: self
                .transaction
                .as_ref()
                .map(|transaction| transaction.commands.count()),
            input_bytes,
            is_running,
        }
    }

    pub fn set_name(&mut self, name: String) {
        self.is_sentinel = name.starts_with("sentinel-");
        self.client.labels.lock().name = name;
    }

    pub fn reset(&mut self) {
        self.end_transaction();
        (self.protocol, self.db) = (Protocol::default(), 0);
        self.is_authenticated = self.server.engine.config.load().requirepass.is_none();
        self.end_subscriptions();
        (self.replies, self.is_no_touch) = (Replies::On, false);
        self.set_name(String::new());
        let mut labels = self.client.labels.lock();
        (labels.is_no_evict, labels.is_no_touch) = (false, false);
    }

    #[inline]
    pub fn accept(&mut self, args: Args<'_>, config: &Config, batch: &mut Batch) -> Flow {
        if args.is_empty() {
            return Flow::More;
        }
        let spec = match self
            .last_command
            .filter(|last| last.is_named_by(args))
            .map_or_else(|| command::resolve(args), Ok)
        {
            Ok(spec) => spec,
            Err(error) => return self.refuse_unknown(args.at(0), &error, batch),
        };
        self.last_command = Some(spec);
        let mut is_full = false;
        if config.maxmemory > 0
            && self
                .flags_of(spec)
                .intersects(Flags::GROWS | Flags::MAY_WRITE)
            && self.server.engine.is_over_memory_limit(config)
        {
            match self.has_room {
                // What comes before it may make room, or take it.
                _ if batch.has_writes() => return Flow::Again,
                None => return Flow::Full,
                Some(has_room) => is_full = !has_room,
            }
            batch.set_out_of_memory(is_full);
        }
        if let Err(error) = self.admit(spec, args, config, is_full) {
            return self.refuse(Some(spec), &error, batch);
        }
        if !self.subscriptions.is_empty()
            && self.protocol == Protocol::Resp2
            && let Some(flow) = self.accept_from_subscriber(spec, args, batch)
        {
            return flow;
        }
        // It is admitted anew after the pause, when replicas or room may have gone.
        if self.server.pause.paused() != Paused::Nothing && self.writes(spec, args, config) {
            return Flow::Paused;
        }
        let own = match spec.handler {
            Handler::Session(own) => Some(own),
            _ => None,
        };
        match (own, &mut self.transaction) {
            (_, Some(transaction)) if Transaction::queues(own) => {
                transaction.queue(spec, own, args, batch)
            }
            (None, _) => {
                batch.push(spec, self.db, args);
                if spec.flags.contains(Flags::SCRIPT) {
                    batch.find_scripts(|command| scripts::look_up(&self.server, command, config));
                }
            }
            (Some(own), _) => {
                return self.accept_own(
                    own,
                    Command {
                        spec,
                        db: self.db,
                        args,
                    },
                    batch,
                );
            }
        }
        Flow::More
    }

    /// The commands that only change how later ones are batched take effect here and now.
    fn accept_own(&mut self, own: SessionCommand, command: Command<'_>, batch: &mut Batch) -> Flow {
        let in_transaction = self.transaction.is_some();
        let mut flow = Flow::More;
        let mut acknowledge = || batch.push_reply(Reply::ok);
        let result = match own {
            SessionCommand::Multi if in_transaction => {
                Err(Error::Invalid("MULTI calls can not be nested"))
            }
            SessionCommand::Watch if in_transaction => {
                Err(Error::Invalid("WATCH inside MULTI is not allowed"))
            }
            SessionCommand::Discard if !in_transaction => {
                Err(Error::Invalid("DISCARD without MULTI"))
            }
            SessionCommand::Multi => {
                self.transaction = Some(Transaction::new(self.db));
                acknowledge();
                Ok(())
            }
            SessionCommand::Discard | SessionCommand::Unwatch => {
                self.end_transaction();
                acknowledge();
                Ok(())
            }
            SessionCommand::Select => parse_db(command.args.at(1)).map(|db| {
                self.db = db;
                acknowledge();
            }),
            SessionCommand::Watch => {
                self.watch(command.args.tail(1), batch);
                Ok(())
            }
            SessionCommand::Exec => self.exec(batch).map(|next| flow = next),
            _ => {
                self.admin_request
                    .push(command.spec, command.db, command.args);
                return Flow::Admin;
            }
        };
        let stats = &self.lane().commands[command.spec.id];
        // The time of a transaction goes to the commands in it.
        stats.duration.record(Duration::ZERO);
        if let Err(error) = result {
            stats.failed.add(1);
            batch.push_reply(|reply| self.server.engine.fail(&error, reply));
        }
        flow
    }
}
