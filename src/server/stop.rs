//! The ways that the process ends: a signal, SHUTDOWN, or a panic.

use std::io::{self, Write};
use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{Server, logging, supervisor};
use crate::config::Shutdown;

/// `EX_SOFTWARE`.
const PANIC_EXIT_CODE: i32 = 70;

/// A thread that dies would leave keys that nobody answers for. The log holds all that was
/// acknowledged, so the safe thing is to stop at once, without a save.
pub fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("?");
        let reason = format!("stopping, as thread {name:?} {panic}");
        let _ = writeln!(io::stderr(), "zshard: {reason}");
        logging::copy_to_file(reason);
        std::process::exit(PANIC_EXIT_CODE);
    }));
}

pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        // With a handler in place, a file-size limit fails the write and does not kill the process.
        drop(signal(SignalKind::from_raw(
            rustix::process::Signal::XFSZ.as_raw(),
        ))?);
        // As in Redis, a closed terminal or a log rotator's SIGHUP must not end it without a save.
        drop(signal(SignalKind::hangup())?);
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]))
    }

    /// Waits for a signal, and returns the shutdown that it stands for.
    pub async fn next(&mut self, server: &Server) -> Shutdown {
        let [interrupt, terminate] = &mut self.0;
        let config = &server.engine.config;
        let (name, shutdown) = tokio::select! {
            _ = interrupt.recv() => ("SIGINT", config.load().shutdown_on_sigint),
            _ = terminate.recv() => ("SIGTERM", config.load().shutdown_on_sigterm),
        };
        tracing::info!("Received {name}: shutting down");
        shutdown
    }
}

impl Server {
    pub(super) fn remove_unix_socket(&self) {
        if let Some(path) = &self.engine.config.load().unixsocket {
            let _ = std::fs::remove_file(path);
        }
    }

    /// Ends the process. Returns only if that would lose data, and it is not forced.
    pub(super) async fn shut_down(self: &Arc<Self>, shutdown: Shutdown) {
        let server = self.clone();
        let exit = move || {
            // Not sooner: a stop may be refused, and systemd would then kill the process.
            let config = server.engine.config.load();
            supervisor::report_stopping(&config);
            supervisor::remove_pidfile(&config);
            server.remove_unix_socket();
            tracing::info!("Stopped");
            std::process::exit(0)
        };
        let Some(saver) = self.saver.get() else {
            return exit();
        };
        let saves = shutdown
            .saves
            .unwrap_or(!self.engine.config.load().save.is_empty());
        let error = saver.shut_down(saves, shutdown.is_forced, exit).await;
        tracing::error!(
            "Not stopping, as data would be lost: {error}. SHUTDOWN FORCE stops regardless"
        );
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::engine::tests::Harness;

    const DIRECTORY_VARIABLE: &str = "ZSHARD_TEST_PANIC_DIR";

    #[test]
    fn panic_on_a_shard_thread_exits_with_the_log_intact() {
        if let Some(directory) = std::env::var_os(DIRECTORY_VARIABLE) {
            exit_on_panic();
            let harness = Harness::logging_to(directory.as_ref(), 2);
            assert_eq!(harness.send("ZADD board 1 a"), ":1\r\n");
            harness.on_shard_thread(0, || panic!("a bug"));
            std::thread::park();
        }
        let directory = tempfile::tempdir().unwrap();
        let name = "server::stop::tests::panic_on_a_shard_thread_exits_with_the_log_intact";
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", name])
            .env(DIRECTORY_VARIABLE, directory.path())
            .output();
        let child = child.unwrap();
        assert_eq!(child.status.code(), Some(PANIC_EXIT_CODE));
        assert!(String::from_utf8_lossy(&child.stderr).contains("a bug"));
        assert_eq!(
            Harness::logging_to(directory.path(), 1).send("ZSCORE board a"),
            "$1\r\n1\r\n"
        );
    }
}
