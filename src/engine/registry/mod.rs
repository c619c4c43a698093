//! Clients who have asked to hear of something.

pub mod channels;
pub mod key_filter;
pub mod waiters;
pub mod watch;
