//! What every topic shares: servers on free loopback ports, a RESP client, and a plain model.

mod client;
mod long_scripts;
pub mod model;
mod reply;
mod server;
pub mod tls;
mod waiting;
pub mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

pub use client::{Client, encode, encode_lines, words};
pub use long_scripts::{FOR_EVER, Hold, UNTIL_RELEASED};
pub use reply::Reply;
pub use server::{Server, Setup, free_port};
pub use waiting::{PATIENCE, now_ms, wait_past, wait_until};

pub const MIB: usize = 1 << 20;

pub fn repo_path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// Runs `work(0)` to `work(count - 1)` at once and collects what they return.
pub fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || work(n))).collect();
        threads.into_iter().map(|t| t.join().unwrap()).collect()
    })
}

/// Runs a program to its end: whether it succeeded, and all that it printed.
pub fn run(command: &mut Command) -> (bool, String) {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let printed = [output.stdout, output.stderr].concat();
    let printed = String::from_utf8_lossy(&printed).into_owned();
    (output.status.success(), printed)
}

#[track_caller]
pub fn run_ok(command: &mut Command) -> String {
    let (succeeded, printed) = run(command);
    assert!(succeeded, "{command:?} failed:\n{printed}");
    printed
}

pub fn zshard() -> Command {
    Command::new(env!("CARGO_BIN_EXE_zshard"))
}

/// Sends each line to zshard and to a real Redis, in both protocols, and compares all the bytes
/// that come back. A line may be a pipeline, with `;` between its commands.
#[track_caller]
pub fn assert_same_as_peer(lines: &[impl AsRef<str>]) {
    const END: &str = "end-of-the-replies";
    let mut faults = Vec::new();
    for protocol in [2, 3] {
        let servers = [Server::start(), Setup::peer().start()];
        let mut clients = servers.each_ref().map(|s| s.client().speaking(protocol));
        for line in lines.iter().map(AsRef::as_ref) {
            let [ours, theirs] = clients.each_mut().map(|client| {
                let mut requests: Vec<_> = line.split(';').map(String::from).collect();
                requests.push(format!("PING {END}"));
                client.send_all(&requests);
                let replies =
                    std::iter::repeat_with(|| client.read_raw().escape_ascii().to_string());
                replies
                    .take_while(|raw| !raw.contains(END))
                    .collect::<String>()
            });
            if ours != theirs {
                faults.push(format!(
                    "{line:.200}\n  zshard {ours:.600}\n  peer   {theirs:.600}"
                ));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
