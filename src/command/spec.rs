//! What a row of the command table says.

use std::ops::Range;

use super::parse::{Options, Word, parse_db};
use super::{Call, Error, Outcome, Prefetch};
use crate::keyspace::{Db, Reader, View};
use crate::resp::{Args, parse_int};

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
    Subscribe,
    PSubscribe,
    Unsubscribe,
    PUnsubscribe,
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
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// Set for every write handler.
        const WRITE = 1 << 0;
        /// Refused above `maxmemory`.
        const GROWS = 1 << 1;
        /// Work and reply are bounded by the size of the request.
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
        const INTERSECTS = 1 << 13;
        /// Without a log, it is followed by a save.
        const FLUSHES_ALL = 1 << 12;
        /// It may send messages, which take their place in the order of its job's writes.
        const PUBLISHES = 1 << 16;
        /// It may use keys that the request does not name.
        const FINDS_KEYS = 1 << 20;
        const SCRIPT = 1 << 21;
        /// A script that is allowed to write.
        const MAY_WRITE = 1 << 22;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// A pinned version will do.
    Shared,
    Exclusive,
}

#[derive(Clone, Copy)]
pub enum Find {
    /// Every `step`th argument from `first` to `last`, which counts from the end if negative.
    Range {
        first: usize,
        last: isize,
        step: usize,
    },
    /// The argument at this index says how many keys follow it.
    Counted(usize),
    /// Argument 2, in the database that COPY's options name.
    CopyDestination,
    /// Argument 1, in the database that argument 2 names.
    MoveDestination,
    /// What follows SORT's STORE.
    SortDestination,
    /// What follows the last `word` among GEORADIUS's options, which start at `from`.
    GeoDestination { word: &'static str, from: usize },
    /// The first half of what follows XREAD's STREAMS.
    Streams,
}

#[derive(Clone, Copy)]
pub struct KeySpec(pub Find, pub Access);

/// One key of a request.
pub struct KeyArg {
    pub index: usize,
    pub db: Db,
    pub access: Access,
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
    /// The row's index in the table.
    pub id: usize,
}

#[cold]
fn geo_destination(args: Args<'_>, word: &str, mut at: usize) -> Range<usize> {
    let mut found = 0..0;
    while at + 1 < args.len() {
        if args.at(at).eq_ignore_ascii_case(word.as_bytes()) {
            found = at + 1..at + 2;
        }
        // A key may itself be called `store`.
        let names_key = matches!(Word::new(args.at(at)).get(), b"store" | b"storedist");
        at += 1 + usize::from(names_key);
    }
    found
}

/// Where XREAD's keys start, and whether it has BLOCK. Each option before them has one value.
fn xread_options(args: Args<'_>) -> (usize, bool) {
    let is = |at: usize, word: &[u8]| args.at(at).eq_ignore_ascii_case(word);
    let mut options = (1..args.len()).step_by(2);
    let end = options.clone().find(|&at| is(at, b"streams"));
    let end = end.unwrap_or(args.len());
    (end + 1, options.any(|at| at < end && is(at, b"block")))
}

impl Find {
    /// Argument indexes, and the step between them. A count that does not fit finds nothing.
    #[inline]
    fn indexes(self, args: Args<'_>) -> (Range<usize>, usize) {
        match self {
            Self::Range {
                first,
                last: last @ 0..,
                step,
            } => (first..last as usize + 1, step),
            Self::Range { first, last, step } => {
                (first..args.len().saturating_add_signed(last + 1), step)
            }
            Self::CopyDestination => (2..3, 1),
            Self::MoveDestination => (1..2, 1),
            Self::SortDestination => (super::keys::sort::destination(args), 1),
            Self::GeoDestination { word, from } => (geo_destination(args, word, from), 1),
            Self::Streams => {
                let first = xread_options(args).0;
                (first..first + args.tail(first).len() / 2, 1)
            }
            Self::Counted(at) => {
                let count = parse_int(args.at(at)).and_then(|count| usize::try_from(count).ok());
                (
                    at + 1..at + 1 + count.filter(|&count| count < args.len() - at).unwrap_or(0),
                    1,
                )
            }
        }
    }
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

    /// Its flags for one request. A read blocks only if it asks to.
    #[inline]
    pub fn flags_for(&self, args: Args<'_>) -> Flags {
        let may_block = self.flags & (Flags::BLOCKS | Flags::WRITE) == Flags::BLOCKS;
        if may_block && !xread_options(args).1 {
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
        for &KeySpec(find, access) in self.keys {
            // A client starts to wait while nobody else can change its keys.
            let access = match find {
                Find::Streams if xread_options(args).1 => Access::Exclusive,
                _ => access,
            };
            let db = match find {
                Find::CopyDestination => parse_copy(args).ok().and_then(|(db, _)| db).unwrap_or(db),
                Find::MoveDestination => parse_db(args.at(2)).unwrap_or(db),
                _ => db,
            };
            let (
                Range {
                    start: mut index,
                    end,
                },
                step,
            ) = find.indexes(args);
            while index < end {
                visit(KeyArg { index, db, access });
                index += step;
            }
        }
    }
}

/// COPY's destination database, if it names one, and whether it replaces.
pub(super) fn parse_copy(args: Args<'_>) -> Result<(Option<Db>, bool), Error> {
    let (mut db, mut replaces) = (None, false);
    let mut options = Options::new(args.tail(3));
    while let Some(word) = options.word() {
        match word.get() {
            b"replace" => replaces = true,
            b"db" => db = Some(parse_db(options.value()?)?),
            _ => return Err(Error::Syntax),
        }
    }
    Ok((db, replaces))
}
