//! The wire format: requests in, replies out, and numbers as Redis reads and prints them.

mod args;
mod grisu;
mod inline;
mod long_double;
mod number;
mod reply;
mod request;
mod short_decimal;

pub use args::{Args, OwnedArgs, Span, until_nul};
pub use inline::split_words;
pub use long_double::LongDouble;
pub use number::{FloatText, parse_float, parse_float_loosely, parse_int};
pub use reply::{Protocol, Reply};
pub use request::{Limits, Parser, ProtocolError};
