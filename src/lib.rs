//! A sharded Redis-protocol server for sorted sets and sets.
//!
//! This is a program, and [`main`] is its whole interface. The hidden items are public only
//! for its own benchmarks and fuzzers, and may change in any release.

mod access;
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod collections;
#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod keyspace;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod replication;
#[doc(hidden)]
pub mod resp;
#[doc(hidden)]
pub mod scheduler;
mod scripting;
mod server;
#[doc(hidden)]
pub mod storage;
mod sync;
#[doc(hidden)]
pub mod telemetry;

use std::io::{self, Write};
use std::process::ExitCode;

use config::Invocation;
#[doc(hidden)]
pub use server::serve;

/// Does what the process's command line asks: serves, checks files, or prints help.
pub fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "zshard: {error}");
        ExitCode::FAILURE
    })
}

fn run() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let password = std::env::var_os(config::PASSWORD_VARIABLE);
    match config::parse_invocation(std::env::args_os().skip(1), password)? {
        Invocation::Print(text) => _ = writeln!(io::stdout(), "{text}"),
        Invocation::Check {
            config,
            paths,
            salvage,
        } => {
            if !storage::check(&config, &paths, salvage.as_deref(), &mut io::stdout())? {
                return Ok(ExitCode::FAILURE);
            }
        }
        Invocation::Serve {
            config,
            file,
            warnings,
        } => serve(config, file, &warnings)?,
    }
    Ok(ExitCode::SUCCESS)
}
