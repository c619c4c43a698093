//! The command table, and a file or a folder of handlers for each type.
//!
//! A handler is written once, against a view of its keys. It checks everything that can fail,
//! and calls [`Call::afford`], before it changes anything.
//!
//! Imports point one way: `lookup` → `table` → the types → `common` → `spec`, `glob` → `key_spec`,
//! `call` → `budget`, `parse`, `wait`, `host` → `error`.

mod budget;
mod call;
mod common;
mod error;
mod events;
mod functions;
mod geo;
mod glob;
mod hash;
mod hints;
mod host;
mod key_spec;
mod keyless;
mod keys;
mod list;
mod lookup;
mod parse;
mod prefetch;
mod pubsub;
mod set;
mod sorted_set;
mod spec;
mod stream;
mod string;
mod table;
mod wait;

pub use budget::{Budget, cost};
pub use call::Call;
pub use error::Error;
pub use glob::Glob;
pub use hints::Hints;
pub use host::{Host, Interest, Message, MessageKind};
pub use key_spec::{Access, Find, KeyArg, KeySpec};
pub use keys::migrate::{Courier, Destination, Mishap, Receipt};
pub use keys::slots::parse_slot;
pub use keys::sort::{further_keys, pattern_option};
pub use keys::survey::Survey;
pub use lookup::{find, resolve};
pub use parse::{Options, Word, int, parse_db};
pub use prefetch::{Prefetch, Prefetcher};
pub use spec::{Flags, Handler, SessionCommand, Spec};
pub use table::COMMANDS;
pub use wait::{Wait, WaitKind, Want, parse_ms, parse_wait};

pub type Outcome = Result<(), Error>;
