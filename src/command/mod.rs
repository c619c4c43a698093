//! The command table, and a file or a folder of handlers for each type.
//!
//! A handler is written once, against a view of its keys. It checks everything that can fail,
//! and calls [`Call::afford`], before it changes anything.
//!
//! Imports point one way: `table` → the types → `common` → `spec`, `glob` → `call` → `budget`,
//! `parse`, `wait`, `host` → `error`.

mod budget;
mod call;
mod common;
mod error;
mod geo;
mod glob;
mod hash;
mod host;
mod keyless;
mod keys;
mod list;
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
pub use host::{Host, Message};
pub use keys::sort::further_keys;
pub use keys::survey::Survey;
pub use parse::{Options, Word, int, parse_db};
pub use prefetch::{Prefetch, Prefetcher};
pub use spec::{Access, Find, Flags, Handler, KeyArg, KeySpec, SessionCommand, Spec};
pub use table::{COMMANDS, find, resolve};
pub use wait::{Lane, Wait, Want};

pub type Outcome = Result<(), Error>;
