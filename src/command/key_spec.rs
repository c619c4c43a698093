//! Which of a request's arguments are keys, and how each is used.

use std::ops::Range;

use super::Error;
use super::parse::{Options, Word, parse_db};
use crate::keyspace::Db;
use crate::resp::{Args, parse_int};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// The key is only read.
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
    /// The same, where each key is followed by its value.
    CountedPairs(usize),
    /// Argument 2, in the database that COPY's options name.
    CopyDestination,
    /// Argument 1, in the database that argument 2 names.
    MoveDestination,
    /// What follows SORT's STORE, as SORT's own parser finds it.
    SortDestination(fn(Args<'_>) -> Range<usize>),
    /// MIGRATE's argument 3, or what follows its KEYS.
    Migrated(fn(Args<'_>) -> Range<usize>),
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

/// Where the keys of XREAD or XREADGROUP start, and whether it has BLOCK.
fn xread_options(args: Args<'_>) -> (usize, bool) {
    let (mut at, mut blocks) = (1, false);
    while let Some(word) = args.get(at).map(Word::new) {
        blocks |= word.get() == b"block";
        at += match word.get() {
            b"streams" => break,
            b"noack" => 1,
            b"group" => 3,
            _ => 2,
        };
    }
    (at.min(args.len()) + 1, blocks)
}

pub(super) fn xread_blocks(args: Args<'_>) -> bool {
    xread_options(args).1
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
            Self::SortDestination(find) | Self::Migrated(find) => (find(args), 1),
            Self::GeoDestination { word, from } => (geo_destination(args, word, from), 1),
            Self::Streams => {
                let first = xread_options(args).0;
                (first..first + args.tail(first).len() / 2, 1)
            }
            Self::CountedPairs(at) => {
                let len = 2 * Self::Counted(at).indexes(args).0.len();
                (
                    at + 1..at + 1 + if at + len < args.len() { len } else { 0 },
                    2,
                )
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

impl KeySpec {
    #[inline]
    pub(super) fn each(self, args: Args<'_>, db: Db, visit: &mut impl FnMut(KeyArg)) {
        let Self(find, access) = self;
        // A client starts to wait while nobody else can change its keys.
        let access = match find {
            Find::Streams if xread_blocks(args) => Access::Exclusive,
            _ => access,
        };
        let db = match find {
            Find::CopyDestination => parse_copy(args).ok().and_then(|(db, _)| db).unwrap_or(db),
            Find::MoveDestination => parse_db(args.at(2)).unwrap_or(db),
            _ => db,
        };
        let (indexes, step) = find.indexes(args);
        let mut index = indexes.start;
        while index < indexes.end {
            visit(KeyArg { index, db, access });
            index += step;
        }
    }
}
