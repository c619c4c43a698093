//! The clients who have asked to hear of something: waiters, watchers, subscribers, monitors and
//! caches.

mod caller;
mod channels;
mod key_filter;
mod monitors;
mod tracking;
mod waiters;
mod watch;

pub use caller::{Caller, Occasion, SlotUse, Whereabouts};
pub use channels::{Channels, Frames, Name, Subscriber};
pub use monitors::Monitors;
pub use tracking::{Cache, Tracker, Tracking};
pub use waiters::{Answer, AnswerTo, Blocked, Next, Waiter, Waiters, WakeUp, WakeUpId};
pub use watch::{Watch, Watches};
