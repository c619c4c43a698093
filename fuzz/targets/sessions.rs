//! The servers run in this process, so that the fuzzer sees what they cover.

#![no_main]

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};
use std::{panic, thread};

use zshard::config::{Invocation, parse_invocation};
use zshard_fuzz::sessions::{FLAGS, SHARD_COUNTS, Servers};

static SERVERS: LazyLock<Mutex<Servers>> = LazyLock::new(|| {
    // Rust's own `main` would have done this. Clients hang up while replies are on their way.
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    // A server sets a hook of its own, and the fuzzer's is the one that saves the input.
    let fuzzers_hook = panic::take_hook();
    let dirs = SHARD_COUNTS.map(start);
    let servers = Servers::connect(dirs.each_ref().map(PathBuf::as_path));
    panic::set_hook(fuzzers_hook);
    Mutex::new(servers)
});

/// Returns the server's directory, which `fuzz/run` removes.
fn start(shards: usize) -> PathBuf {
    let (dir, shards) = (tempfile::tempdir().unwrap().keep(), shards.to_string());
    let own = [
        ("dir", dir.to_str().unwrap()),
        ("shards", &shards),
        ("loglevel", "nothing"),
    ];
    let flags = FLAGS.into_iter().chain(own);
    let args = flags.flat_map(|(name, value)| [format!("--{name}"), value.into()]);
    let Invocation::Serve { config, .. } =
        parse_invocation(args.map(OsString::from), None).unwrap()
    else {
        unreachable!("the flags are all settings");
    };
    thread::spawn(|| zshard::serve(config, None, &[]).unwrap());
    dir
}

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&SERVERS), |input: &[u8]| {
    SERVERS.lock().unwrap().drive(input);
});
