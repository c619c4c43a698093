//! Commands on keys of any type, and on whole databases.

pub mod dump;
pub mod expire;
mod inspect;
mod manage;
pub mod migrate;
pub mod slots;
pub mod sort;
mod sort_pattern;
pub mod survey;

pub use inspect::{
    exists, memory_usage, object_encoding, object_frequency, object_idle_time, object_references,
    type_of,
};
pub use manage::{copy, del, flushall, flushdb, move_to_db, rename, renamenx, swapdb};
