//! A stretch of one connection's pipeline, in a form that other threads can run.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use super::commands::{Command, Commands, KEPT_BYTES, prefetch_start};
use super::scripts::ScriptCall;
use crate::command::{Access, Error, Flags, Handler, Spec};
use crate::engine::registry::{Caller, WakeUpId, Watch};
use crate::keyspace::{Db, Key, OwnedKey, shard_of};
use crate::resp::{Args, Protocol, Reply};

/// After a split job has been aborted, a connection's next few batches are not split.
const UNSPLIT_BATCHES: u8 = 16;

#[derive(Clone)]
pub struct KeyUse {
    pub hash: u64,
    start: usize,
    len: u32,
    shard: u16,
    db: Db,
    pub access: Access,
}

impl KeyUse {
    #[inline]
    pub fn shard(&self) -> usize {
        self.shard.into()
    }
}

/// One command of a batch, with its keys.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub command: usize,
    pub keys: &'a [KeyUse],
}

#[derive(Clone)]
pub enum Action {
    Command,
    /// A reply that the session has made already.
    Literal(Range<usize>),
    Transaction(Option<Arc<Watch>>),
    Watch(Arc<Watch>),
    /// Only takes its turn at the keys, and reaps them.
    Touch,
    /// Reaps the keys and serves their waiters.
    WakeUp(WakeUpId),
}

/// What takes effect as one, and gives one reply.
pub struct Unit {
    pub action: Action,
    pub commands: Range<usize>,
    keys: Range<usize>,
    /// The flags that any of its commands has.
    pub flags: Flags,
    /// Whether each of its commands can run on one shard, with no word from the others.
    pub is_splittable: bool,
}

impl Unit {
    #[inline]
    pub fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether published rows are all it needs.
    #[inline]
    pub fn is_plain_read(&self) -> bool {
        matches!(self.action, Action::Command | Action::Literal(_))
            && !self
                .flags
                .intersects(Flags::WRITE | Flags::MAY_WRITE | Flags::WHOLE_KEYSPACE | Flags::BLOCKS)
    }
}

/// What held for a batch's connection as the batch was filled.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// 0 for no client.
    pub client_id: u64,
    /// The version of the rules by which it was admitted.
    pub rules_version: u64,
    /// Whether its user may not do everything.
    pub is_restricted: bool,
    /// Whether its client has asked to leave the usage of keys alone.
    pub is_no_touch: bool,
    /// Whether its client may cache what it reads.
    pub is_tracked: bool,
    pub is_in_cluster: bool,
}

pub struct Batch {
    pub commands: Commands,
    pub units: Vec<Unit>,
    pub keys: Vec<KeyUse>,
    /// For each command, where its keys end.
    key_ends: Vec<usize>,
    literals: Reply,
    /// With the indexes of their commands.
    pub scripts: Vec<(usize, ScriptCall)>,
    /// Whether any unit does.
    pub finds_keys: bool,
    /// Whether a script in it is known to need the coordinator, wherever its declared keys are.
    pub crosses_shards: bool,
    pub caller: Option<Arc<dyn Caller>>,
    pub is_from_primary: bool,
    pub standing: Standing,
    is_out_of_memory: AtomicBool,
    /// In a primary's batch: the command that has failed, and why.
    pub failure: parking_lot::Mutex<Option<(&'static str, Error)>>,
    shards: usize,
    unsplit_batches: AtomicU8,
}

impl Batch {
    pub fn new(shards: usize, caller: Option<Arc<dyn Caller>>) -> Self {
        let literals = Reply::new(Protocol::default());
        Self {
            commands: Commands::default(),
            units: Vec::new(),
            keys: Vec::new(),
            key_ends: Vec::new(),
            unsplit_batches: AtomicU8::new(0),
            literals,
            scripts: Vec::new(),
            finds_keys: false,
            crosses_shards: false,
            caller,
            is_from_primary: false,
            standing: Standing::default(),
            is_out_of_memory: AtomicBool::new(false),
            failure: Default::default(),
            shards,
        }
    }

    pub fn unit_count(&self) -> usize {
        self.units.len()
    }

    pub fn protocol(&self) -> Protocol {
        self.literals.protocol
    }

    /// The batch emptied, or a new one in its place if a job still has it.
    #[inline]
    pub fn reuse(this: &mut Arc<Self>, protocol: Protocol) -> &mut Self {
        if Arc::get_mut(this).is_none() {
            *this = Arc::new(Self::new(this.shards, this.caller.clone()));
        }
        let batch = Arc::get_mut(this).expect("just made unique");
        batch.clear(protocol);
        batch
    }

    /// Empties the batch. Its next replies will be in `protocol`.
    pub fn clear(&mut self, protocol: Protocol) {
        if self.commands.size_bytes() + self.literals.len() > KEPT_BYTES {
            *self = Self::new(self.shards, self.caller.take());
        }
        let left = self.unsplit_batches.get_mut();
        *left = left.saturating_sub((!self.units.is_empty()).into());
        *self.is_out_of_memory.get_mut() = false;
        self.commands.clear();
        self.units.clear();
        self.key_ends.clear();
        self.scripts.clear();
        (self.finds_keys, self.crosses_shards) = (false, false);
        self.keys.clear();
        self.literals.truncate(0);
        self.literals.protocol = protocol;
    }

    /// The room in its buffers, used or not.
    #[inline]
    pub fn capacity_bytes(&mut self) -> usize {
        self.commands.capacity_bytes()
            + self.literals.buffer().capacity()
            + self.units.capacity() * size_of::<Unit>()
            + self.keys.capacity() * size_of::<KeyUse>()
    }

    /// Both must be empty.
    pub fn swap_buffers(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.commands, &mut other.commands);
        std::mem::swap(&mut self.units, &mut other.units);
        std::mem::swap(&mut self.keys, &mut other.keys);
        std::mem::swap(&mut self.key_ends, &mut other.key_ends);
        std::mem::swap(&mut self.scripts, &mut other.scripts);
        std::mem::swap(self.literals.buffer(), other.literals.buffer());
    }

    #[inline]
    pub fn key(&self, key: &KeyUse) -> Key<'_> {
        Key {
            hash: key.hash,
            db: key.db,
            name: &self.commands.bytes[key.start..][..key.len as usize],
        }
    }

    #[inline]
    pub fn keys_of(&self, unit: &Unit) -> &[KeyUse] {
        &self.keys[unit.keys.clone()]
    }

    /// Where the keys of these units, which follow each other, are.
    #[inline]
    pub fn key_range(&self, units: &[Unit]) -> Range<usize> {
        units
            .first()
            .zip(units.last())
            .map_or(0..0, |(first, last)| first.keys.start..last.keys.end)
    }

    /// The commands of these units.
    #[inline]
    pub fn steps<'a>(&'a self, units: &'a [Unit]) -> impl Iterator<Item = Step<'a>> {
        units
            .iter()
            .flat_map(|unit| self.key_ranges(unit))
            .map(|(command, keys)| Step {
                command,
                keys: &self.keys[keys],
            })
    }

    /// Each of a unit's commands, and where its keys are.
    #[inline]
    pub fn key_ranges(&self, unit: &Unit) -> impl Iterator<Item = (usize, Range<usize>)> + use<'_> {
        let mut start = unit.keys.start;
        unit.commands.clone().map(move |command| {
            let end = self.key_ends[command];
            (command, std::mem::replace(&mut start, end)..end)
        })
    }

    /// For a command that meets no expired member unless it names it: what it may name.
    pub fn members_that_matter(&self, unit: &Unit) -> Option<Args<'_>> {
        let Command { spec, args, .. } = matches!(unit.action, Action::Command)
            .then(|| self.commands.get(unit.commands.start))?;
        spec.members_that_matter(args)
    }

    /// Starts loading the start of the batch, which another thread may have just written.
    #[inline]
    pub fn prefetch(&self) {
        prefetch_start(&self.keys);
        prefetch_start(&self.units);
        prefetch_start(&self.key_ends);
        self.commands.prefetch();
    }

    /// Whether what would add data is to be refused.
    #[inline]
    pub fn is_out_of_memory(&self) -> bool {
        self.is_out_of_memory.load(Relaxed)
    }

    /// Only while no job has the batch.
    pub fn set_out_of_memory(&self, is_out: bool) {
        self.is_out_of_memory.store(is_out, Relaxed);
    }

    pub fn shuns_splits(&self) -> bool {
        self.unsplit_batches.load(Relaxed) > 0
    }

    pub fn shun_splits(&self) {
        self.unsplit_batches.store(UNSPLIT_BATCHES, Relaxed);
    }

    pub fn literal(&self, range: &Range<usize>) -> &[u8] {
        &self.literals.bytes()[range.clone()]
    }

    /// Adds a key whose name is among the commands' bytes.
    #[inline]
    fn push_key(&mut self, name: Range<usize>, db: Db, access: Access) {
        let bytes = &self.commands.bytes[name.clone()];
        let hash = Key::new(db, bytes).hash;
        let shard = match self.keys.last() {
            // Pipelines often stay on one key, and its slot takes a CRC.
            Some(last) if last.hash == hash && self.key(last).name == bytes => last.shard,
            _ => shard_of(bytes, self.shards) as u16,
        };
        self.keys.push(KeyUse {
            hash,
            start: name.start,
            len: name.len() as u32,
            shard,
            db,
            access,
        });
    }

    pub fn hold_key(&mut self, key: Key<'_>) {
        let start = self.commands.bytes.len();
        self.commands.bytes.extend_from_slice(key.name);
        self.push_key(start..start + key.name.len(), key.db, Access::Exclusive);
    }

    /// Returns whether the command can run in a split job.
    #[inline]
    fn copy_command(&mut self, Command { spec, db, args }: Command<'_>) -> bool {
        let (start, keys_at) = (self.commands.bytes.len(), self.keys.len());
        self.commands.push(spec, db, args);
        if spec.only_key().is_none() {
            // Growing by doubling would take twice the memory for a very wide command.
            self.keys.reserve(args.len());
        }
        let mut push_key = |index: usize, db, access| {
            let name = args.spans()[index].range();
            self.push_key(start + name.start..start + name.end, db, access);
        };
        match spec.only_key() {
            Some(access) => push_key(1, db, access),
            None => spec.each_key(args, db, |key| push_key(key.index, key.db, key.access)),
        }
        self.key_ends.push(self.keys.len());
        if spec.flags.contains(Flags::FINDS_KEYS) {
            // What it reads of these decides which other keys it uses.
            (self.keys[keys_at..].iter_mut()).for_each(|used| used.access = Access::Exclusive);
            self.finds_keys = true;
        }
        !matches!(spec.handler, Handler::Session(_))
            && !spec
                .flags_for(args)
                .intersects(Flags::BLOCKS | Flags::WHOLE_KEYSPACE | Flags::PUBLISHES)
            && self.keys[keys_at..]
                .windows(2)
                .all(|pair| pair[0].shard == pair[1].shard)
    }

    /// Makes a unit of the commands and keys added since the last one.
    #[inline]
    fn end_unit(&mut self, action: Action, flags: Flags, is_splittable: bool) {
        let (commands_at, keys_at) = self
            .units
            .last()
            .map_or((0, 0), |last| (last.commands.end, last.keys.end));
        self.units.push(Unit {
            action,
            commands: commands_at..self.commands.count(),
            keys: keys_at..self.keys.len(),
            flags,
            is_splittable,
        });
    }

    /// Adds a command that is not the session's.
    #[inline]
    pub fn push(&mut self, spec: &'static Spec, db: Db, args: Args<'_>) {
        debug_assert!(!matches!(
            spec.handler,
            Handler::Session(_) | Handler::Container
        ));
        let is_splittable = self.copy_command(Command { spec, db, args });
        self.end_unit(Action::Command, spec.flags_for(args), is_splittable);
    }

    /// Adds to the flags of the last unit.
    pub fn mark(&mut self, flags: Flags) {
        if let Some(unit) = self.units.last_mut() {
            unit.flags |= flags;
            unit.is_splittable &= !flags.contains(Flags::IN_MOVING_SLOT);
        }
    }

    /// The keys whose values may reach the client, but for those of scripts that may write.
    pub fn keys_read_from(&self, unit: usize) -> impl Iterator<Item = Key<'_>> {
        self.units[unit..].iter().flat_map(move |unit| {
            let reads = move |step: &Step<'_>| match self.commands.get(step.command).spec {
                spec if spec.flags.contains(Flags::SCRIPT) => {
                    !unit.flags.contains(Flags::MAY_WRITE)
                }
                spec => matches!(spec.handler, Handler::Read(_)),
            };
            self.steps(std::slice::from_ref(unit))
                .filter(reads)
                .flat_map(|step| step.keys)
                .map(|used| self.key(used))
        })
    }

    /// Whether it holds a write, which may free memory.
    pub fn has_writes(&self) -> bool {
        self.units
            .iter()
            .any(|unit| unit.flags.intersects(Flags::WRITE | Flags::MAY_WRITE))
    }

    /// Whether any of the units from this one on may add data.
    pub fn may_grow_from(&self, unit: usize) -> bool {
        (self.units[unit..].iter())
            .any(|unit| unit.flags.intersects(Flags::GROWS | Flags::MAY_WRITE))
    }

    /// Whether it may add to what replicas are sent.
    pub fn may_write(&self) -> bool {
        let sent = Flags::WRITE | Flags::MAY_WRITE | Flags::PUBLISHES;
        self.units.iter().any(|unit| unit.flags.intersects(sent))
    }

    /// Adds a reply that needs no keys, to go out in its turn.
    pub fn push_reply(&mut self, write: impl FnOnce(&mut Reply)) {
        let start = self.literals.len();
        write(&mut self.literals);
        self.end_unit(
            Action::Literal(start..self.literals.len()),
            Flags::empty(),
            true,
        );
    }

    pub fn push_transaction(&mut self, commands: &Commands, watch: Option<Arc<Watch>>) {
        let (mut flags, mut is_splittable) = (Flags::empty(), watch.is_none());
        for command in (0..commands.count()).map(|index| commands.get(index)) {
            flags |= command.spec.flags;
            is_splittable &= self.copy_command(command);
        }
        if let Some(watch) = &watch {
            watch.each_key(|key| self.hold_key(key));
        }
        self.end_unit(Action::Transaction(watch), flags, is_splittable);
    }

    pub fn push_watch<'k>(&mut self, keys: impl Iterator<Item = Key<'k>>, watch: Arc<Watch>) {
        keys.for_each(|key| self.hold_key(key));
        self.end_unit(Action::Watch(watch), Flags::empty(), false);
    }

    /// Whether a unit on the whole keyspace needs more than a copy of it.
    pub fn changes_keyspace(&self, unit: &Unit) -> bool {
        unit.flags.contains(Flags::WRITE)
            || self
                .keys_of(unit)
                .iter()
                .any(|key| key.access == Access::Exclusive)
    }

    /// A batch of one of this one's units, which also holds `keys`, or the `whole` keyspace.
    pub fn widen(&self, unit: usize, keys: &[OwnedKey], whole: Option<Access>) -> Self {
        let (unit, mut wider) = (
            &self.units[unit],
            Self::new(self.shards, self.caller.clone()),
        );
        wider.literals.protocol = self.protocol();
        (wider.is_from_primary, wider.standing) = (self.is_from_primary, self.standing);
        wider.set_out_of_memory(self.is_out_of_memory());
        for (index, own) in unit.commands.clone().zip(0..) {
            let command = self.commands.get(index);
            wider.copy_command(command);
            if command.spec.flags.contains(Flags::SCRIPT) {
                wider.scripts.push((own, self.script_call(index).clone()));
            }
        }
        if let Action::Transaction(Some(watch)) = &unit.action {
            watch.each_key(|key| wider.hold_key(key));
        }
        let mut flags = unit.flags;
        match whole {
            None => keys.iter().for_each(|key| wider.hold_key(key.key())),
            Some(Access::Shared) if matches!(unit.action, Action::Command) => {
                flags |= Flags::WHOLE_KEYSPACE;
                wider
                    .keys
                    .iter_mut()
                    .for_each(|used| used.access = Access::Shared);
            }
            Some(Access::Shared) => flags |= Flags::WHOLE_KEYSPACE,
            Some(Access::Exclusive) => flags |= Flags::WHOLE_KEYSPACE | Flags::WRITE,
        }
        wider.end_unit(unit.action.clone(), flags, false);
        wider
    }

    /// A batch of one unit that has no command.
    pub fn internal<'k>(
        shards: usize,
        action: Action,
        keys: impl Iterator<Item = Key<'k>>,
    ) -> Self {
        let mut batch = Self::new(shards, None);
        keys.for_each(|key| batch.hold_key(key));
        batch.end_unit(action, Flags::empty(), false);
        batch
    }
}
