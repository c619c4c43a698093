//! The versions of each key.

pub mod intents;
pub mod uncommitted;
pub mod versions;
