//! The clients who have asked to hear of something: waiters, watchers and subscribers.

mod channels;
mod key_filter;
mod waiters;
mod watch;

pub use channels::{Channels, Frames, Interest, Name, Subscriber};
pub use waiters::{Answer, AnswerTo, Blocked, Caller, Next, Waiter, Waiters, WakeUp, WakeUpId};
pub use watch::{Watch, Watches};
