//! The files that keep data across restarts: the dump, and the log with its base.
//!
//! `docs/formats.md` gives the formats, and `docs/persistence.md` what is assumed of the disk.

mod check;
mod dataset;
mod directory;
mod dump;
mod error;
mod lineage;
mod log;
mod payload;
mod progress;
mod rdb;
mod recover;
mod redis_log;
mod saver;
mod segment;
#[cfg(test)]
mod tests;
mod transfer;
mod value;

pub use check::check;
pub use dataset::{Dataset, Snapshot};
pub use directory::{Directory, replace_lazily, temporary_for, write_atomically};
pub use dump::{encode_dump, read_dump};
pub use error::Error;
pub use lineage::Lineage;
pub use log::Log;
pub use payload::{decode_payload, empty_payload, encode_payload};
pub use rdb::{BadPayload, max_expansion_bytes};
pub use recover::{Recovered, recover, start_from};
pub use redis_log::{load_preamble, redis_log_to_load};
pub use saver::{Activity, Busy, Saver};
pub use segment::{HEADER_BYTES, Next, RECORD_HEADER_BYTES, SegmentReader};
pub use transfer::{Received, receive_dump};
