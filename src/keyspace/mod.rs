//! Keys, their values and deadlines, and the views through which commands see them.
//!
//! A command reads through a [`Reader`] and writes through a [`View`]. Both stand on a trait, so
//! the command cannot tell a shard's own keys from published versions or from borrowed keys.
//! Whoever runs a command first reaps its keys, so commands never meet anything that has expired.

mod editor;
mod effect;
mod events;
mod expiry;
mod foresight;

mod groups;
mod hashes;
mod journal;
mod key;
mod listing;
mod lists;
mod partition;

mod replay;
mod rescoring;
mod slot;
mod store;
mod streams;
mod strings;
pub mod table;
#[cfg(test)]
mod table_tests;
#[cfg(test)]
pub(crate) mod tests;
mod undo;
mod usage;
mod value;
mod view;

pub use editor::Editor;
pub use effect::{
    Decoded, Decoder, MAX_MEMBER_DEADLINE, MalformedEffect, code, decode_deadlines, decode_groups,
    encode_consumers, encode_deadlines, encode_piece, encode_piece_end,
};
pub use events::Event;
pub use expiry::Reaped;

pub use journal::{Journal, Savepoint};
pub use key::{DATABASES, Db, Key, Name, OwnedKey, is_same_name, shard_of};
pub use listing::{Extent, Listing};
pub use partition::{Partition, Partitions};
pub use replay::Replay;
pub use slot::{SLOTS, slot_of};
pub use store::{Lookup, Store};
pub use table::Table;
pub use usage::{Decay, Usage, UsageClock};
pub use value::{Entry, Garbage, Kind, UnixMs, Value, WrongType, now_ms, time_until};
pub use view::{Reader, View};
