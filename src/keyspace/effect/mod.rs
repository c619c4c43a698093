//! Effects: what commands did, in the bytes that the log stores and a restart replays.
//!
//! An effect depends on no clock, seed or shard count. `docs/formats.md` gives the format.

mod decode;
mod encode;
mod groups;

use std::ops::Range;

use super::{Db, Kind, UnixMs, Value};
use crate::collections::{History, Score, Side, StreamId};
pub use decode::{Decoded, Decoder, MalformedEffect, decode_deadlines};
pub(super) use encode::Effects;
pub use encode::{encode_deadlines, encode_piece, encode_piece_end};
pub use groups::{decode_groups, encode_consumers};

/// All but `Key`, `Flush` and `Swap` apply to the key that the latest `Key` named.
pub(super) enum Effect<'a> {
    Key(Db, &'a [u8]),
    Delete,
    Put(&'a Value),
    Copy(Db, &'a [u8]),
    Expire(Option<UnixMs>),
    Add(&'a [u8]),
    AddScored(&'a [u8], Score),
    Rescore(&'a [u8], Score),
    Remove(Kind, &'a [u8]),
    Deadline(Kind, &'a [u8], Option<UnixMs>),
    Flush(Db),
    /// Removes these two members of a sorted set, and all between them. Replicas go by the ranks.
    RemoveRange(&'a [u8], &'a [u8], Range<usize>),
    /// Removes the members whose deadlines are no later than this.
    Reap(UnixMs),
    /// Overwrites a string from an offset. Zeros fill any gap.
    SetRange(usize, &'a [u8]),
    Swap(Db, Db),
    SetField(&'a [u8], &'a [u8]),

    Push(Side, &'a [u8]),
    Pop(Side, usize),
    SetElement(usize, &'a [u8]),
    /// The index spares a replay the search, and the pivot is what LINSERT needs.
    Insert {
        index: usize,
        pivot: &'a [u8],
        side: Side,
        element: &'a [u8],
    },
    /// Removes this many equal elements, the first from one side.
    RemoveElements(Side, usize, &'a [u8]),
    Append(StreamId, &'a [u8]),
    /// Keeps this many of a stream's latest entries.
    Trim(usize),
    DeleteEntry(StreamId),
    History(History),
    /// One that its type's own file encodes.
    Other(&'a dyn Fn(&mut Effects)),
}

pub mod code {
    pub const KEY: u8 = 1;
    pub const DELETE: u8 = 2;
    pub const PUT_STRING: u8 = 3;
    pub const PUT_SET: u8 = 4;
    pub const PUT_SORTED_SET: u8 = 5;
    pub const COPY: u8 = 6;
    pub const EXPIRE: u8 = 7;
    pub const ADD: u8 = 8;
    pub const ADD_SCORED: u8 = 9;
    pub const RESCORE: u8 = 10;
    pub const REMOVE: u8 = 11;
    pub const DEADLINE: u8 = 12;
    pub const FLUSH: u8 = 13;
    pub const REMOVE_RANGE: u8 = 14;
    pub const REAP: u8 = 15;
    pub const PIECE: u8 = 16;
    pub const PIECE_END: u8 = 17;
    pub const PUT_INTEGERS: u8 = 18;
    pub const REMOVE_SCORED: u8 = 19;
    pub const DEADLINE_SCORED: u8 = 20;
    pub const SET_RANGE: u8 = 24;
    pub const SWAP: u8 = 25;
    pub const SKETCH_ADD: u8 = 26;
    pub const PUT_HASH: u8 = 32;
    pub const FIELD_SET: u8 = 33;
    pub const FIELD_REMOVE: u8 = 34;
    pub const PUT_LIST: u8 = 35;
    pub const LIST_PUSH: u8 = 36;
    pub const LIST_POP: u8 = 37;
    pub const LIST_SET: u8 = 38;
    pub const LIST_INSERT: u8 = 39;
    pub const LIST_REMOVE: u8 = 40;
    pub const PUT_STREAM: u8 = 41;
    pub const STREAM_ADD: u8 = 42;
    pub const STREAM_TRIM: u8 = 43;
    pub const STREAM_DELETE: u8 = 44;
    pub const STREAM_HISTORY: u8 = 45;
    pub const STREAM_GROUP: u8 = 46;
    pub const PUT_GROUPED_STREAM: u8 = 47;
    pub const FIELD_DEADLINE: u8 = 48;
}

/// A member's deadline is kept as a score, which holds no later time exactly.
pub const MAX_MEMBER_DEADLINE: UnixMs = 1 << f64::MANTISSA_DIGITS;
