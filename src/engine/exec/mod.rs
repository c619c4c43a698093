//! Running a job's commands on keys that are held for it, and acting on its outcome.

mod admission;
mod call;
mod context;
mod events;
mod executor;
mod finish;

mod logging;
mod prefetch;
mod reap;
mod role;
mod script;
mod script_slots;
mod serve;
mod store;
mod undeclared;
mod workers;

pub use call::{Invoker, REPLY_PAUSE_BYTES};
pub use context::Context;
pub use executor::run_job;
pub use logging::PIECE_BYTES;
pub use prefetch::prefetch;
pub use reap::{evict_keys, reap_keys};
pub use role::Role;
pub use store::{JobStore, Unavailable};
