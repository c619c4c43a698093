//! Redis's dump format, as a stream of items in and out. It knows nothing of the keyspace.
//!
//! The checksum comes last, so an item is only known to be sound once the reader has reached
//! the end. Until then no length is trusted: memory grows with the bytes actually read.

mod error;
mod expiring_hash;
mod format;
mod groups;
mod input;
mod listpack;
mod lone;
mod lzf;
mod members;
mod packed;
mod reader;
mod skip;
mod stream;
#[cfg(test)]
mod tests;
mod value;
mod writer;

pub use error::{BadPayload, Error};
pub use format::version;
pub use input::max_expansion_bytes;
pub use lone::read_lone_value;
pub use reader::{Item, Reader};
pub use stream::version_for;
pub use value::RawValue;
pub use writer::Writer;
