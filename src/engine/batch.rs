//! A stretch of one connection's pipeline, in a form that other threads can run.

use std::ops::Range;
use std::sync::Arc;

use super::Watch;
use crate::command::{Access, Flags, Handler, Spec};
use crate::keyspace::{Db, Key, OwnedKey, shard_of};
use crate::resp::{Args, Protocol, Reply, Span};

/// A batch that has held more than this gives its memory back.
const KEPT_BYTES: usize = 128 * 1024;

/// The connection that a batch came from.
pub trait Caller: Send + Sync {
    fn id(&self) -> u64;
    fn has_hung_up(&self) -> bool;
    fn address_and_name(&self) -> (String, String);
}

#[derive(Clone, Copy)]
pub struct Command<'a> {
    pub spec: &'static Spec,
    pub db: Db,
    pub args: Args<'a>,
}

struct Stored {
    spec: &'static Spec,
    db: Db,
    bytes: Range<usize>,
    spans: Range<usize>,
}

/// Requests copied out of the connection's buffer.
#[derive(Default)]
pub struct Commands {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    list: Vec<Stored>,
}

impl Commands {
    #[inline]
    pub fn push(&mut self, spec: &'static Spec, db: Db, args: Args<'_>) {
        let (bytes_at, spans_at) = (self.bytes.len(), self.spans.len());
        self.bytes.extend_from_slice(args.bytes());
        self.spans.extend_from_slice(args.spans());
        self.list.push(Stored {
            spec,
            db,
            bytes: bytes_at..self.bytes.len(),
            spans: spans_at..self.spans.len(),
        });
    }

    #[inline]
    pub fn get(&self, index: usize) -> Command<'_> {
        let Stored {
            spec,
            db,
            bytes,
            spans,
        } = &self.list[index];
        Command {
            spec,
            db: *db,
            args: Args::new(&self.bytes[bytes.clone()], &self.spans[spans.clone()]),
        }
    }

    /// Growing in one step leaves no trail of smaller buffers.
    pub fn reserve(&mut self, request_bytes: usize) {
        self.bytes.reserve_exact(request_bytes.min(KEPT_BYTES));
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// The memory that the commands take.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.list[..])
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
        self.list.clear();
    }
}

#[derive(Clone)]
pub(super) struct KeyUse {
    name: Range<usize>,
    pub hash: u64,
    db: Db,
    pub shard: usize,
    pub access: Access,
}

pub(super) enum Action {
    Command,
    /// A reply that the session has made already.
    Literal(Range<usize>),
    Transaction(Option<Arc<Watch>>),
    Watch(Arc<Watch>),
    /// Reaps the keys and serves their waiters.
    Visit,
}

/// What takes effect as one, and gives one reply.
pub(super) struct Unit {
    pub action: Action,
    pub commands: Range<usize>,
    keys: Range<usize>,
    /// The flags that any of its commands has, but `FAST` only if all have it.
    pub flags: Flags,
    /// The shard of its keys; `None` if it has none, or they are on several.
    pub home: Option<usize>,
}

impl Unit {
    #[inline]
    pub fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    #[inline]
    pub fn spans_shards(&self) -> bool {
        self.home.is_none() && self.has_keys()
    }

    /// Whether published versions are all it needs.
    #[inline]
    pub fn is_plain_read(&self) -> bool {
        matches!(self.action, Action::Command | Action::Literal(_))
            && !self.flags.intersects(Flags::WRITE | Flags::WHOLE_KEYSPACE)
    }
}

pub struct Batch {
    pub commands: Commands,
    pub(super) units: Vec<Unit>,
    keys: Vec<KeyUse>,
    literals: Reply,
    pub(super) caller: Option<Arc<dyn Caller>>,
    shards: usize,
}

impl Batch {
    pub fn new(shards: usize, caller: Option<Arc<dyn Caller>>) -> Self {
        let literals = Reply::new(Protocol::default());
        Self {
            commands: Commands::default(),
            units: Vec::new(),
            keys: Vec::new(),
            literals,
            caller,
            shards,
        }
    }

    pub fn unit_count(&self) -> usize {
        self.units.len()
    }

    pub fn protocol(&self) -> Protocol {
        self.literals.protocol
    }

    /// Empties the batch. Its next replies will be in `protocol`.
    pub fn clear(&mut self, protocol: Protocol) {
        if self.commands.size_bytes() + self.literals.len() > KEPT_BYTES {
            *self = Self::new(self.shards, self.caller.take());
        }
        self.commands.clear();
        self.units.clear();
        self.keys.clear();
        self.literals.truncate(0);
        self.literals.protocol = protocol;
    }

    #[inline]
    pub(super) fn key(&self, key: &KeyUse) -> Key<'_> {
        Key {
            hash: key.hash,
            db: key.db,
            name: &self.commands.bytes[key.name.clone()],
        }
    }

    #[inline]
    pub(super) fn keys_of(&self, unit: &Unit) -> &[KeyUse] {
        &self.keys[unit.keys.clone()]
    }

    pub(super) fn literal(&self, range: &Range<usize>) -> &[u8] {
        &self.literals.bytes()[range.clone()]
    }

    /// Adds a key whose name is among the commands' bytes, and returns its shard.
    #[inline]
    fn push_key(&mut self, name: Range<usize>, db: Db, access: Access) -> usize {
        let bytes = &self.commands.bytes[name.clone()];
        let hash = Key::new(db, bytes).hash;
        let shard = match self.keys.last() {
            // Pipelines often stay on one key, and its slot takes a CRC.
            Some(last) if last.hash == hash && self.key(last).name == bytes => last.shard,
            _ => shard_of(bytes, self.shards),
        };
        self.keys.push(KeyUse {
            name,
            hash,
            db,
            shard,
            access,
        });
        shard
    }

    fn hold_key(&mut self, key: Key<'_>) {
        let start = self.commands.bytes.len();
        self.commands.bytes.extend_from_slice(key.name);
        self.push_key(start..start + key.name.len(), key.db, Access::Exclusive);
    }

    #[inline]
    fn copy_command(&mut self, Command { spec, db, args }: Command<'_>) {
        let start = self.commands.bytes.len();
        self.commands.push(spec, db, args);
        spec.each_key(args, db, |key| {
            let name = args.spans()[key.index].range();
            self.push_key(start + name.start..start + name.end, key.db, key.access);
        });
    }

    /// Makes a unit of the commands and keys added since the last one.
    #[inline]
    fn end_unit(&mut self, action: Action) {
        let (commands_at, keys_at) = self
            .units
            .last()
            .map_or((0, 0), |last| (last.commands.end, last.keys.end));
        let (mut flags, mut is_fast) = (Flags::empty(), true);
        for index in commands_at..self.commands.count() {
            let Command { spec, args, .. } = self.commands.get(index);
            let own = spec.flags_for(args);
            flags |= own;
            is_fast &= own.contains(Flags::FAST);
        }
        flags.set(Flags::FAST, is_fast);
        let keys = &self.keys[keys_at..];
        let home = keys
            .first()
            .map(|key| key.shard)
            .filter(|&shard| keys.iter().all(|key| key.shard == shard));
        let (commands, keys) = (commands_at..self.commands.count(), keys_at..self.keys.len());
        self.units.push(Unit {
            action,
            commands,
            keys,
            flags,
            home,
        });
    }

    /// Adds a command that has a read or write handler.
    #[inline]
    pub fn push(&mut self, spec: &'static Spec, db: Db, args: Args<'_>) {
        debug_assert!(matches!(spec.handler, Handler::Read(_) | Handler::Write(_)));
        let Some(access) = spec.only_key() else {
            self.copy_command(Command { spec, db, args });
            return self.end_unit(Action::Command);
        };
        // What the two calls above come to for one key, in half their time.
        let (index, key_index) = (self.commands.count(), self.keys.len());
        let (start, name) = (self.commands.bytes.len(), args.spans()[1].range());
        self.commands.push(spec, db, args);
        let shard = self.push_key(start + name.start..start + name.end, db, access);
        self.units.push(Unit {
            action: Action::Command,
            commands: index..index + 1,
            keys: key_index..key_index + 1,
            flags: spec.flags_for(args),
            home: Some(shard),
        });
    }

    /// Adds a reply that needs no keys, to go out in its turn.
    pub fn push_reply(&mut self, write: impl FnOnce(&mut Reply)) {
        let start = self.literals.len();
        write(&mut self.literals);
        self.end_unit(Action::Literal(start..self.literals.len()));
    }

    pub fn push_transaction(&mut self, commands: &Commands, watch: Option<Arc<Watch>>) {
        (0..commands.count()).for_each(|index| self.copy_command(commands.get(index)));
        if let Some(watch) = &watch {
            watch.each_key(|key| self.hold_key(key));
        }
        self.end_unit(Action::Transaction(watch));
    }

    pub fn push_watch<'k>(&mut self, keys: impl Iterator<Item = Key<'k>>, watch: Arc<Watch>) {
        keys.for_each(|key| self.hold_key(key));
        self.end_unit(Action::Watch(watch));
    }

    pub(super) fn visit(shards: usize, keys: &[OwnedKey]) -> Arc<Self> {
        let mut batch = Self::new(shards, None);
        keys.iter().for_each(|key| batch.hold_key(key.key()));
        batch.end_unit(Action::Visit);
        Arc::new(batch)
    }
}
