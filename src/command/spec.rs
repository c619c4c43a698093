//! What a row of the command table says.

use super::key_spec::{Access, Find, KeyArg, KeySpec, xread_blocks};
use super::{Call, Hints, Interest, Outcome, Prefetch, Word};
use crate::keyspace::{Db, Event, Reader, View};
use crate::resp::Args;

#[derive(Clone, Copy)]
pub enum Handler {
    Read(fn(Reader<'_>, &mut Call<'_>) -> Outcome),
    Write(fn(&mut View<'_>, &mut Call<'_>) -> Outcome),
    /// Runs a Lua script, which calls the others.
    Script,
    /// Run by the connection, since it is about the connection or the server and not about keys.
    Session(SessionCommand),
    /// Has subcommands, whose rows are named `command|subcommand`.
    Container,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionCommand {
    Auth,
    Hello,
    Quit,
    Reset,
    Select,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    ClientId,
    ClientSetName,
    ClientGetName,
    ClientSetInfo,
    ClientInfo,
    ClientList,
    ClientKill,
    ClientUnblock,
    ClientNoEvict,
    ClientNoTouch,
    ClientReply,
    ClientPause,
    ClientUnpause,
    ClientTracking,
    ClientTrackingInfo,
    ClientCaching,
    ClientGetRedirect,
    Monitor,
    Acl,
    Subscribe(Interest),
    Unsubscribe(Interest),
    Command,
    CommandCount,
    CommandInfo,
    CommandDocs,
    CommandList,
    CommandGetKeys,
    Help,
    ConfigGet,
    ConfigSet,
    ConfigResetStat,
    ConfigRewrite,
    Info,
    ScriptLoad,
    ScriptExists,
    ScriptFlush,
    ScriptKill,
    SlowlogGet,
    SlowlogLen,
    SlowlogReset,
    LatencyLatest,
    LatencyHistory,
    LatencyReset,
    LatencyHistogram,
    Save,
    BgSave,
    LastSave,
    BgRewriteAof,
    Shutdown,
    ReplicaOf,
    Sync,
    ReplConf,
    Role,
    Wait,
    Cluster,
    Asking,
    /// READONLY, or with false READWRITE.
    ReadOnly(bool),
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// Set for every write handler.
        const WRITE = 1 << 0;
        /// Refused above `maxmemory`.
        const GROWS = 1 << 1;
        /// It is in the category `@fast`.
        const FAST = 1 << 2;
        const BLOCKS = 1 << 3;
        /// Needs every key of every shard.
        const WHOLE_KEYSPACE = 1 << 4;
        const ADMIN = 1 << 5;
        const BEFORE_LOGIN = 1 << 6;
        const WHILE_LOADING = 1 << 7;
        const NOT_IN_MULTI = 1 << 8;
        /// Redis has no such command.
        const EXTENSION = 1 << 9;
        /// Set for every row named `command|subcommand`.
        const SUBCOMMAND = 1 << 10;
        /// It meets no member that it does not name, so other expired members can wait.
        const BY_NAME = 1 << 11;
        /// A member matters to it only if all its keys have it.
        const INTERSECTS = 1 << 12;
        /// Without a log, it is followed by a save.
        const FLUSHES_ALL = 1 << 13;
        /// It may send messages, which take their place in the order of its job's writes.
        const PUBLISHES = 1 << 14;
        /// It may use keys that the request does not name.
        const FINDS_KEYS = 1 << 15;
        const SCRIPT = 1 << 16;
        /// A script that is allowed to write.
        const MAY_WRITE = 1 << 17;
/// It does not count as a use of its keys.
        const NO_TOUCH = 1 << 18;
        /// It does even after CLIENT NO-TOUCH.
        const TOUCHES = 1 << 19;
        /// It is in the category `@dangerous`, as all that have `ADMIN` are.
        const DANGEROUS = 1 << 20;
        /// It gives away what the keys that it changes have held.
        const TELLS = 1 << 21;
        /// It says something about its keys, but nothing of their contents.
        const BLIND = 1 << 22;
        /// A cluster may refuse it, for its database or its patterns.
        const STANDALONE = 1 << 23;
        /// It runs here while its slot moves, wherever its keys are.
        const MOVES_KEYS = 1 << 24;
        /// It is served in a slot that is arriving. A unit also has this after ASKING.
        const ASKING = 1 << 25;
        /// The rest are for units alone. This one's client has sent READONLY.
        const READONLY = 1 << 26;
        /// Its slot is on its way from one node to another.
        const IN_MOVING_SLOT = 1 << 27;
}
}

pub struct Spec {
    pub name: &'static str,
    /// The number of arguments with the name; if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub keys: &'static [KeySpec],
    pub handler: Handler,
    pub prefetch: Prefetch,
    pub group: &'static str,
    pub summary: &'static str,
    pub hints: Hints,
    pub event: Event,
    /// The row's index in the table.
    pub id: usize,
}

impl Spec {
    /// If only the members that the request names matter to it, the arguments that may name them.
    pub fn members_that_matter<'a>(&self, args: Args<'a>) -> Option<Args<'a>> {
        let members = args.tail(if self.only_key().is_some() {
            2
        } else {
            args.len()
        });
        // ZADD's caps go by rank.
        let is_cap = |arg: &[u8]| matches!(Word::new(arg).get(), b"keepmax" | b"keepmin");
        (self.flags.contains(Flags::BY_NAME) && !members.iter().any(is_cap)).then_some(members)
    }

    /// The arguments, as they may be shown to others.
    pub fn without_secrets<'a>(
        &self,
        args: Args<'a>,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let login = |from| {
            (from..args.len())
                .find(|&at| matches!(Word::new(args.at(at)).get(), b"auth" | b"auth2"))
        };
        let secrets = match self.name {
            "auth" => 1..args.len(),
            "config|set" | "acl|setuser" | "acl|getuser" | "acl|deluser" | "acl|dryrun" => {
                2..args.len()
            }
            "hello" => login(2).map_or(0..0, |at| at + 1..args.len()),
            "migrate" => login(6).map_or(0..0, |at| at + 1..args.len()),
            _ => 0..0,
        };
        args.iter().enumerate().map(move |(at, arg)| {
            if secrets.contains(&at) {
                b"(redacted)"
            } else {
                arg
            }
        })
    }

    /// The channels or patterns that a request publishes or subscribes to.
    pub fn channels<'a>(&self, args: Args<'a>) -> Option<(Interest, Args<'a>)> {
        match (self.handler, self.name) {
            (Handler::Session(SessionCommand::Subscribe(interest)), _) => {
                Some((interest, args.tail(1)))
            }
            _ if !self.flags.contains(Flags::PUBLISHES) => None,
            (_, "spublish") => Some((Interest::ShardChannel, args.slice(1..2))),
            _ => Some((Interest::Channel, args.slice(1..2))),
        }
    }

    /// Its flags for one request. A read of streams blocks only if it asks to.
    #[inline]
    pub fn flags_for(&self, args: Args<'_>) -> Flags {
        let may_block =
            self.flags.contains(Flags::BLOCKS) && matches!(self.keys, [KeySpec(Find::Streams, _)]);
        if may_block && !xread_blocks(args) {
            self.flags - Flags::BLOCKS
        } else {
            self.flags
        }
    }

    /// How the key is used, if the command has just the one in argument 1, as most do.
    #[inline]
    pub fn only_key(&self) -> Option<Access> {
        match *self.keys {
            [
                KeySpec(
                    Find::Range {
                        first: 1, last: 1, ..
                    },
                    access,
                ),
            ] => Some(access),
            _ => None,
        }
    }

    /// Whether a request is surely for this row: a quick check for a command that repeats.
    #[inline]
    pub fn is_named_by(&self, args: Args<'_>) -> bool {
        matches!(
            self.handler,
            Handler::Read(_) | Handler::Write(_) | Handler::Script
        ) && !self.is_subcommand()
            && args.at(0).eq_ignore_ascii_case(self.name.as_bytes())
    }

    #[inline]
    pub fn is_subcommand(&self) -> bool {
        self.flags.contains(Flags::SUBCOMMAND)
    }

    #[inline]
    pub fn accepts(&self, arg_count: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        arg_count == arity || (self.arity < 0 && arg_count > arity)
    }

    /// Visits the keys of a request that has the right number of arguments.
    #[inline]
    pub fn each_key(&self, args: Args<'_>, db: Db, mut visit: impl FnMut(KeyArg)) {
        for keys in self.keys {
            keys.each(args, db, &mut visit);
        }
    }
}
