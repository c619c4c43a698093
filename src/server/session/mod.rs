//! A connection's state, and what becomes of each request: refused, queued, or added to the batch.

mod admission;
mod routing;
pub mod scripts;
mod subscriptions;
mod tracking;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use super::Server;
use super::clients::{Activity, Client};
use super::gate::{Gate, may_stay};
use super::pause::Paused;
use crate::access::User;
use crate::command::{self, Error, Flags, Handler, SessionCommand, Spec, parse_db};
use crate::config::Config;
use crate::engine::{Batch, Command, Commands, Standing, Watch};
use crate::keyspace::{Db, now_ms};
use crate::replication::{Introduction, Request};
use crate::resp::{Args, Protocol, Reply};
use crate::telemetry::Lane;
use routing::Routing;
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
    is_authenticated: bool,
    /// As of [`Self::standing`].
    user: Arc<User>,
    pub gate: Arc<Gate>,
    /// For its next batch.
    pub standing: Standing,
    tracking: Option<Box<tracking::Tracking>>,
    /// Its last transaction has read keys before its own CLIENT TRACKING could run.
    has_untracked_reads: bool,
    is_monitor: bool,
    /// `None` outside a cluster.
    routing: Option<Routing>,
    pub is_closing: bool,

    /// What has come of making room under `maxmemory`. It holds for the next batch.
    pub has_room: Option<bool>,
    /// Sentinel kills a script only once its PING gets BUSY. Others' PING is never held up.
    is_sentinel: bool,
    pub admin_request: Commands,
    pub replies: Replies,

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
        let (rules_version, user) = (
            server.engine.rules_version(),
            server.users.load().default_user().clone(),
        );
        let is_authenticated = user.is_open();
        Self {
            gate: Arc::new(Gate {
                server: server.clone(),
                client: client.clone(),
            }),
            standing: Standing {
                client_id: client.id,
                rules_version,
                is_restricted: user.is_restricted(),
                is_in_cluster: server.cluster.is_some(),
                ..Standing::default()
            },
            user,
            tracking: None,
            has_untracked_reads: false,
            is_monitor: false,
            routing: server.cluster.as_ref().map(|cluster| Routing {
                layout: cluster.layout.load_full(),
                modes: Flags::empty(),
            }),
            server,
            client,
            home,
            protocol: Protocol::default(),
            db: 0,
            is_authenticated,
            is_closing: false,

            has_room: None,
            is_sentinel: false,
            admin_request: Commands::default(),
            replies: Replies::On,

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
    pub fn is_logged_in(&self) -> bool {
        self.is_authenticated || self.user.is_open()
    }

    fn become_user(&mut self, user: Arc<User>) {
        self.client.labels.lock().user = Some(user.name.clone());
        (self.standing.is_restricted, self.user) = (user.is_restricted(), user);
    }

    pub fn log_in(&mut self, user: Arc<User>) {
        self.become_user(user);
        self.is_authenticated = true;
        // The user may have changed since it was looked up, and nobody knew that it was ours.
        self.take_up_rules();
    }

    /// Call before each batch, and after each command of the session's own.
    #[inline]
    pub fn refresh(&mut self) {
        if self.standing.rules_version != self.server.engine.rules_version() {
            self.take_up_rules();
        }
        self.standing.is_tracked = self.tracking.as_ref().is_some_and(|own| own.tracks_next());
    }

    #[cold]
    fn take_up_rules(&mut self) {
        self.standing.rules_version = self.server.engine.rules_version();
        if let Some((routing, cluster)) = self.routing.as_mut().zip(self.server.cluster.as_ref()) {
            routing.layout = cluster.layout.load_full();
            // It may have subscribed just after its slot had left.
            self.server.leave_foreign_channels(&self.client);
        }
        match self.server.users.load().get(&self.user.name) {
            Some(user) if may_stay(user, &self.client) => self.become_user(user.clone()),
            _ => self.is_closing = true,
        }
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        (self.protocol, self.client.labels.lock().is_resp3) =
            (protocol, protocol == Protocol::Resp3);
    }

    /// What a queued transaction, its watched keys and the subscriptions take.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.watched_bytes
            + self.client.subscribed_bytes.get() as usize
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
        self.set_protocol(Protocol::default());
        self.db = 0;
        self.become_user(self.server.users.load().default_user().clone());
        self.is_authenticated = self.user.is_open();
        self.end_subscriptions();
        (self.replies, self.standing.is_no_touch) = (Replies::On, false);
        self.set_name(String::new());
        let _ = self.set_mode(Flags::ASKING | Flags::READONLY, false);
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
        let marks = match self.admit(spec, args, config, is_full) {
            Ok(marks) => marks,
            Err(error) => return self.refuse(Some(spec), &error, batch),
        };
        if self.client.is_subscriber()
            && self.protocol == Protocol::Resp2
            && let Some(flow) = self.accept_from_subscriber(spec, args, batch)
        {
            return flow;
        }
        // It is admitted anew after the pause, when replicas or room may have gone.
        if self.server.pause.paused() != Paused::Nothing && self.writes(spec, args, config) {
            return Flow::Paused;
        }
        // A read after a write of its own is tracked only once that write's invalidation is out.
        if self.standing.is_tracked
            && self.transaction.is_none()
            && !spec.flags.contains(Flags::WRITE)
            && batch.has_writes()
        {
            return Flow::Again;
        }
        let units = batch.unit_count();
        let flow = self.take(spec, args, config, batch);
        if !marks.is_empty() {
            if batch.unit_count() > units {
                batch.mark(marks);
            }
            self.end_asking(Some(spec));
        }
        if self.tracking.is_some() || self.server.engine.channels.monitors.want(spec) {
            return self.after_taking(spec, flow);
        }
        flow
    }

    /// Returns whether CLIENT CACHING was in force.
    fn end_caching_exception(&mut self) -> bool {
        self.transaction.is_none()
            && self
                .tracking
                .as_mut()
                .is_some_and(|own| std::mem::take(&mut own.has_exception))
    }

    /// Ends the batch if the next command is tracked otherwise, or would be shown too soon.
    #[cold]
    fn after_taking(&mut self, spec: &Spec, flow: Flow) -> Flow {
        let had_exception = !spec.name.starts_with("client|") && self.end_caching_exception();
        let shows_more =
            spec.flags.contains(Flags::SCRIPT) && self.server.engine.channels.monitors.want(spec);
        if flow == Flow::More && (had_exception || shows_more) {
            Flow::Run
        } else {
            flow
        }
    }

    #[inline]
    fn take(
        &mut self,
        spec: &'static Spec,
        args: Args<'_>,
        config: &Config,
        batch: &mut Batch,
    ) -> Flow {
        let own = match spec.handler {
            Handler::Session(own) => Some(own),
            _ => None,
        };
        // What is queued is shown when it runs. A monitor would take its own line for its reply.
        if own != Some(SessionCommand::Exec)
            && !self.is_monitor
            && !(self.transaction.is_some() && Transaction::queues(own))
        {
            self.server.engine.trace(
                &self.client.address,
                Command {
                    spec,
                    db: self.db,
                    args,
                },
            );
        }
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
                self.transaction = Some(Transaction::new(self.db, self.standing.rules_version));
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
            SessionCommand::Asking => self.set_mode(Flags::ASKING, true).map(|()| acknowledge()),
            SessionCommand::Watch => {
                self.watch(command.args.tail(1), batch);
                Ok(())
            }
            SessionCommand::Exec => self.exec(batch, command).map(|next| flow = next),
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
