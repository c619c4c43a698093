//! Lua scripts, as Redis 7.2 runs them. Nothing here knows where keys are: commands go to a [`Host`].
//!
//! | room | job |
//! |---|---|
//! | `cache` | scripts by their digests, and their `#!lua` flags |
//! | `run` | each thread's interpreter, and one run of a script |
//! | `sandbox` | the globals, which no script can change |
//! | `library` | `redis`, `cjson`, `cmsgpack`, `struct`, `bit`, and string patterns |
//! | `convert` | replies into Lua values, and back |
//! | `meter` | the bounds on time and memory |
//! | `state` | what the libraries keep for one run |
//! | `vm` | Lua's C interface, made safe |

mod cache;
mod convert;
mod library;
mod meter;
mod run;
mod sandbox;
mod state;
#[cfg(test)]
mod tests;
mod vm;

pub use cache::{Script, ScriptFlags, Scripts};
pub use meter::{Limits, Stop};
pub use run::{Ending, check, drop_interpreter, run};

use crate::resp::{Args, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}

/// What a script runs against.
pub trait Host {
    /// Runs a command and gives its reply, which may be an error. `None` stops the script.
    fn call(&mut self, args: Args<'_>, protocol: Protocol) -> Option<&[u8]>;

    /// Whether the user may run a command that has the right number of arguments.
    fn may_call(&self, _: &'static crate::command::Spec, _: Args<'_>) -> bool {
        true
    }

    fn log(&mut self, level: LogLevel, line: &[u8]);
}
