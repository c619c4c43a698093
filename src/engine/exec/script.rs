//! Runs a script wherever its keys are, and stands between it and the commands that it calls.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::call::Invoker;
use super::script_slots::ScriptSlots;
use crate::command::{
    self, Budget, Error, Flags, Handler, Message, MessageKind, SessionCommand, Spec, int, parse_db,
};
use crate::config::Config;
use crate::engine::registry::{Monitors, Occasion};
use crate::engine::txn::{Abort, Command, ScriptCall};
use crate::keyspace::{Db, Key};
use crate::resp::{Args, Protocol, Reply};
use crate::scripting::{self, Ending, Host, Limits, LogLevel, ScriptFlags, Stop};

/// A script that needs more than this moves from a thread that serves clients to a worker.
const SHARED_THREAD_TIME: Duration = Duration::from_millis(1);
const SHARED_THREAD_BYTES: usize = 2 << 20;
/// One instruction may read a whole string, and the time is checked only after hundreds.
const SHARED_THREAD_BLOCK_BYTES: usize = 64 << 10;
/// The time that a script takes from its job's budget for each unit.
const NS_PER_UNIT: usize = 100;
const KEPT_SCRATCH_BYTES: usize = 64 << 10;

thread_local! {
    /// For the replies that a script gets.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Runs one of a script's commands, and returns the bytes held for its writes and messages so far.
pub type Stage<'s, 'i> = &'s mut dyn FnMut(&mut Invoker<'i>, Command<'_>) -> Result<usize, Abort>;

struct Bridge<'s, 'i> {
    invoker: &'s mut Invoker<'i>,
    stage: Stage<'s, 'i>,
    config: &'s Config,
    call: &'s ScriptCall,
    flags: ScriptFlags,
    db: Db,
    last_command: Option<&'static Spec>,
    has_written: bool,
    slots: Option<ScriptSlots<'s>>,
    abort: Option<Abort>,
}

impl Bridge<'_, '_> {
    fn admit(&mut self, args: Args<'_>) -> Result<&'static Spec, Error> {
        let repeated = self.last_command.filter(|last| last.is_named_by(args));
        let spec = (repeated.map_or_else(|| command::resolve(args), Ok))
            .map_err(|_| Error::Invalid("Unknown Redis command called from script"))?;
        self.last_command = Some(spec);
        if !spec.accepts(args.len()) {
            return Err(Error::Invalid(
                "Wrong number of args calling Redis command from script",
            ));
        }
        let (batch, command) = (
            self.invoker.batch,
            Command {
                spec,
                db: self.db,
                args,
            },
        );
        if batch.standing.is_restricted || self.invoker.context.has_new_rules_for(batch) {
            batch.authorize(command, Occasion::Script)?;
        }
        self.slots.as_mut().map_or(Ok(()), |slots| {
            slots.admit(command, self.invoker.context.has_new_rules_for(batch))
        })?;
        let is_write =
            matches!(spec.handler, Handler::Write(_)) || spec.flags.contains(Flags::PUBLISHES);
        match spec.handler {
            Handler::Read(_) | Handler::Write(_)
                if is_write && self.flags.contains(ScriptFlags::NO_WRITES) =>
            {
                Err(Error::Invalid(
                    "Write commands are not allowed from read-only scripts.",
                ))
            }
            Handler::Read(_) | Handler::Session(SessionCommand::Select | SessionCommand::Wait) => {
                Ok(spec)
            }
            Handler::Write(_) => self.admit_write(spec).map(|()| spec),
            Handler::Script | Handler::Session(_) | Handler::Container => Err(Error::Invalid(
                "This Redis command is not allowed from script",
            )),
        }
    }

    fn admit_write(&mut self, spec: &Spec) -> Result<(), Error> {
        self.call.may_write.clone()?;
        // A script that has begun to write may finish, as in Redis.
        if spec.flags.contains(Flags::GROWS)
            && !self.has_written
            && !self.flags.contains(ScriptFlags::DECLARED)
            && self.invoker.batch.is_out_of_memory()
        {
            return Err(Error::OutOfMemory);
        }
        self.has_written = true;
        Ok(())
    }

    /// SELECT, or WAIT. A script cannot wait, so that only counts the replicas that are online.
    fn run_own(&mut self, command: SessionCommand, args: Args<'_>) -> Result<(), Error> {
        let Invoker { context, reply, .. } = self.invoker;
        if command == SessionCommand::Select {
            self.db = parse_db(args.at(1))?;
            reply.ok();
        } else {
            command::parse_wait(args, context.role().is_replica())?;
            reply.count(context.stats.online_replicas.get() as usize);
        }
        Ok(())
    }

    /// For monitors, and for the client's cache.
    #[inline]
    fn tell_of(&mut self, Command { spec, db, args }: Command<'_>) {
        let Invoker { context, batch, .. } = *self.invoker;
        if context.channels.monitors.want(spec) {
            let payload = Monitors::line("lua", spec, db, args).into();
            self.invoker.tally.outbox.push(Message {
                kind: MessageKind::Trace,
                channel: Box::default(),
                payload,
            });
        }
        if batch.standing.is_tracked && matches!(spec.handler, Handler::Read(_)) {
            spec.each_key(args, db, |used| {
                let key = Key::new(db, args.at(used.index));
                context.track(batch, [key].into_iter());
                // On a worker it may read a copy, which later writes have passed.
                if self.invoker.long_script.is_some() {
                    context.tracking.tell(batch.standing.client_id, key.name);
                }
            });
        }
    }

    /// Only a worker can undo a whole script and answer for it.
    fn give_up(&self, error: Error) -> Abort {
        self.invoker
            .long_script
            .map_or(Abort::Heavy, |_| Abort::Fails(Box::new(error)))
    }

    fn run(&mut self, args: Args<'_>) -> Result<(), Abort> {
        let spec = match self.admit(args) {
            Ok(&Spec {
                handler: Handler::Session(command),
                ..
            }) => {
                if let Err(error) = self.run_own(command, args) {
                    self.invoker.fail(&error);
                }
                return Ok(());
            }
            Ok(spec) => spec,
            Err(error @ Error::Redirect(_)) => return Err(self.give_up(error)),
            Err(error) => {
                error.write(self.invoker.reply);
                return Ok(());
            }
        };
        self.invoker.clock = Instant::now();
        let db = self.db;
        self.tell_of(Command { spec, db, args });
        let held_bytes = (self.stage)(self.invoker, Command { spec, db, args })?;
        // The key may have left between the check and the read.
        if let Some(slots) = &mut self.slots
            && self.invoker.context.has_new_rules_for(self.invoker.batch)
            && let Err(error) = slots.admit(Command { spec, db, args }, true)
        {
            return Err(self.give_up(error));
        }
        if held_bytes + self.invoker.tally.size_bytes() > self.config.script_memory_limit {
            return Err(self.invoker.stop(Stop::Memory));
        }
        Ok(())
    }
}

impl Host for Bridge<'_, '_> {
    fn call(&mut self, args: Args<'_>, protocol: Protocol) -> Option<&[u8]> {
        self.invoker.reply.truncate(0);
        self.invoker.reply.protocol = protocol;
        self.abort = self.run(args).err();
        self.abort.is_none().then(|| self.invoker.reply.bytes())
    }

    fn may_call(&self, spec: &'static Spec, args: Args<'_>) -> bool {
        self.invoker
            .batch
            .authorize(
                Command {
                    spec,
                    db: self.db,
                    args,
                },
                Occasion::Inquiry,
            )
            .is_ok()
    }

    fn log(&mut self, level: LogLevel, line: &[u8]) {
        self.invoker.tally.add_log_line(level, line);
    }
}

/// KEYS and ARGV.
fn split(args: Args<'_>) -> Result<(Args<'_>, Args<'_>), Error> {
    match usize::try_from(int(args.at(2))?) {
        Err(_) => Err(Error::Invalid("Number of keys can't be negative")),
        Ok(count) if count > args.len() - 3 => Err(Error::Invalid(
            "Number of keys can't be greater than number of args",
        )),
        Ok(count) => Ok((args.slice(3..3 + count), args.tail(3 + count))),
    }
}

impl<'i> Invoker<'i> {
    /// What becomes of a script that has been cut short.
    #[cold]
    fn stop(&self, reason: Stop) -> Abort {
        let message = match (self.long_script, reason) {
            (None, _) => return Abort::Heavy,
            (Some(script), Stop::Killed) if !script.is_killed() => return Abort::Interrupted,
            (_, Stop::Killed) => {
                "Script killed by user with SCRIPT KILL... Nothing that it wrote is kept."
            }
            (_, Stop::Memory | Stop::Time | Stop::Host) => {
                "Script needs more memory than script-memory-limit. Nothing that it wrote is kept."
            }
        };
        Abort::Fails(Box::new(Error::Invalid(message)))
    }

    /// Runs the batch's command at `index`. After an abort, its changes are still to be rolled back.
    pub fn run_script(&mut self, index: usize, stage: Stage<'_, 'i>) -> Result<(), Abort> {
        let (batch, context, started) = (self.batch, self.context, self.clock);
        let (command, call) = (batch.commands.get(index), batch.script_call(index));
        let admitted = split(command.args)
            .and_then(|args| Ok((args, call.script.as_ref().map_err(Error::clone)?)));
        // One that declares its flags is refused before it starts, and then not at all.
        let relevant = ScriptFlags::DECLARED | ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM;
        let (args, script) = match admitted {
            Ok(_) if batch.is_out_of_memory() && call.flags & relevant == ScriptFlags::DECLARED => {
                return self
                    .call(command, usize::MAX, |_| Err(Error::OutOfMemory))
                    .map(drop);
            }
            Ok(_)
                if batch.standing.is_in_cluster && call.flags.contains(ScriptFlags::NO_CLUSTER) =>
            {
                let error =
                    Error::Invalid("Can not run script on cluster, 'no-cluster' flag is set.");
                return self.call(command, usize::MAX, |_| Err(error)).map(drop);
            }
            Ok(admitted) => admitted,
            Err(error) => return self.call(command, usize::MAX, |_| Err(error)).map(drop),
        };
        self.budget.spend(1).map_err(|_| Abort::Heavy)?;
        let config = context.config.load();
        let used_bytes = self.reply.len() - self.unit_start;
        let limits = Limits {
            time: self.long_script.is_none().then_some(SHARED_THREAD_TIME),
            memory_bytes: match self.long_script {
                None => config.script_memory_limit.min(SHARED_THREAD_BYTES),
                Some(_) => config.script_memory_limit,
            },
            block_bytes: self
                .long_script
                .is_none()
                .then_some(SHARED_THREAD_BLOCK_BYTES),
            reply_bytes: self.max_reply_bytes.saturating_sub(used_bytes),
            is_killed: self.long_script.map(|script| script.is_stopped.clone()),
        };
        // Its commands get a budget and a buffer of their own, so that it is seldom cut short.
        let own_budget = self
            .long_script
            .map_or(Budget::SHARED_THREAD, |_| Budget::UNLIMITED);
        let budget = std::mem::replace(&mut self.budget, own_budget);
        let mut reply = std::mem::replace(self.reply, Reply::new(Protocol::Resp2));
        *self.reply.buffer() = SCRATCH.take();
        let (unit_start, start, point) = (
            std::mem::take(&mut self.unit_start),
            reply.len(),
            self.tally.point(),
        );
        self.is_in_script = true;
        let mut bridge = Bridge {
            invoker: self,
            stage,
            config: &config,
            call,
            flags: call.flags,
            db: command.db,
            last_command: None,
            has_written: false,
            slots: batch
                .caller
                .as_deref()
                .filter(|_| batch.standing.is_in_cluster)
                .map(|caller| ScriptSlots {
                    caller,
                    declared: args.0,
                    first: None,
                    may_cross: call.flags & (ScriptFlags::DECLARED | ScriptFlags::ALLOW_CROSS_SLOT)
                        != ScriptFlags::DECLARED,
                    is_unbound: config.cluster.allow_cross_slot,
                }),
            abort: None,
        };
        let ending = scripting::run(script, args, &mut bridge, &limits, &mut reply);
        let abort = bridge.abort;
        self.is_in_script = false;
        let mut scratch = std::mem::replace(self.reply, reply);
        if scratch.buffer().capacity() <= KEPT_SCRATCH_BYTES {
            SCRATCH.set(std::mem::take(scratch.buffer()));
        }
        (self.budget, self.unit_start, self.clock) = (budget, unit_start, started);
        match ending {
            Ending::Stopped(reason) => {
                self.tally.roll_back(point);
                return Err(abort.unwrap_or_else(|| self.stop(reason)));
            }
            Ending::Returned => {}
            Ending::Failed | Ending::Invalid => self.count_error_at(start),
        }
        if ending == Ending::Invalid {
            context.scripts.forget(script);
        }
        let duration = self.account(command, ending != Ending::Returned);
        self.budget
            .charge(duration.as_nanos() as usize / NS_PER_UNIT);
        Ok(())
    }
}
