//! Streams and their consumer groups.

pub mod claim;
pub mod consume;
pub mod groups;
mod id;
pub mod inspect;
pub mod read;
mod references;
pub mod write;
