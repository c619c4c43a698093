//! Keys, their values and deadlines, and the views through which commands see them.
//!
//! A command reads through a [`Reader`] and writes through a [`View`]. Both stand on a trait, so
//! the command cannot tell a shard's own [`Partition`] from a snapshot or from borrowed keys.
//! Whoever runs a command first calls [`View::reap`] on its keys, so commands never meet
//! anything that has expired.

mod editor;
mod effect;
mod journal;
mod key;
mod partition;
mod store;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod value;
mod view;

pub use editor::Editor;
pub use effect::{MalformedEffect, decode_deadlines, encode_deadlines, replay};
pub use journal::{Garbage, Journal};
pub use key::{DATABASES, Db, Key, OwnedKey, shard_of};
pub use partition::{Database, Partition};
pub use store::{Lookup, Partitions, Store};
pub use value::{Entry, Kind, UnixMs, Value, WrongType, now_ms};
pub use view::{Reader, View};
