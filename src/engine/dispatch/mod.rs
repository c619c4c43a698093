//! The path that each request takes.

pub mod coordinator;
pub mod read;
pub mod route;
