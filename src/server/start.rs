//! The life of the process: bind, load, serve, stop.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

use super::descriptors::{self, TooFewDescriptors};
use super::listen::{ListenError, Listeners};
use super::placement::Threads;
use super::tls::{self, Tls, TlsError};
use super::{Server, VERSION, housekeeping, messages, supervisor};
use crate::config::{Config, Shutdown};
use crate::engine::{Engine, Saver};
use crate::keyspace::now_ms;
use crate::replication::{RedisLogError, Replication, load_redis_log};
use crate::storage::{self, Directory, Recovered};
use crate::telemetry::memory;

/// A load that ends within this is never seen by clients. A longer one answers them with LOADING.
const QUIET_LOAD: Duration = Duration::from_millis(300);
/// `EX_SOFTWARE`.
const PANIC_EXIT_CODE: i32 = 70;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Descriptors(#[from] TooFewDescriptors),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error(transparent)]
    RedisLog(#[from] RedisLogError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// A thread that dies would leave keys that nobody answers for. The log holds all that was
/// acknowledged, so the safe thing is to stop at once, without a save.
fn exit_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("?");
        let reason = format!("stopping, as thread {name:?} {panic}");
        let _ = writeln!(io::stderr(), "zshard: {reason}");
        messages::copy_to_file(reason);
        std::process::exit(PANIC_EXIT_CODE);
    }));
}

/// Serves until the process exits. Returns only if it cannot start, or is stopped while loading.
pub fn serve(
    config: Config,
    config_file: Option<PathBuf>,
    warnings: &[String],
) -> Result<(), StartError> {
    messages::begin(&config);
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    exit_on_panic();
    memory::refuse_huge_pages();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let ended = runtime.block_on(run(config.clone(), config_file));
    supervisor::remove_pidfile(&config);
    ended.inspect_err(|error| messages::copy_to_file(error))
}

struct StopSignals([Signal; 2]);

impl StopSignals {
    fn new() -> io::Result<Self> {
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
    async fn next(&mut self, server: &Server) -> Shutdown {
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

type Loaded = Result<(Directory, Recovered), StartError>;

fn load(directory: &Directory, engine: &Engine) -> Result<Recovered, StartError> {
    let config = engine.config.load_full();
    Ok(match &storage::redis_log_to_load(directory, &config)?[..] {
        [] => storage::recover(directory, &config)?,
        files => storage::start_from(directory, load_redis_log(engine, files)?)?,
    })
}

fn load_in_background(
    directory: Directory,
    engine: Arc<Engine>,
) -> io::Result<oneshot::Receiver<Loaded>> {
    let (loaded_to, loaded) = oneshot::channel();
    std::thread::Builder::new()
        .name("loader".into())
        .spawn(move || {
            let recovered = load(&directory, &engine);
            memory::report();
            let _ = loaded_to.send(recovered.map(|recovered| (directory, recovered)));
        })?;
    Ok(loaded)
}

async fn run(mut config: Config, config_file: Option<PathBuf>) -> Result<(), StartError> {
    let mut stop_signals = StopSignals::new()?;
    config.maxclients = descriptors::make_room(&config)?;
    let tls = (config.tls_port != 0).then(|| Tls::new(&config).map(Arc::new));
    let tls = tls.transpose()?;
    if config.tls_replication {
        tls::connector(&config)?;
    }
    let mut listeners = Listeners::bind(&config, tls.clone())?;
    let directory = Directory::lock(&config.dir, &config.dbfilename, config.writes_by_itself())?;
    supervisor::write_pidfile(&config);
    tracing::info!(
        "zshard {VERSION} is starting with {} shards, and its data in {:?}",
        config.shards,
        config.dir
    );

    let engine = Engine::new(config.clone())?;
    let server = Arc::new(Server {
        threads: Threads::start(&engine)?,
        tls,
        engine: engine.clone(),
        clients: Default::default(),
        replication: Replication::new(engine.clone(), tls::secure)?,
        pause: Default::default(),
        saver: OnceLock::new(),
        config_change: Default::default(),
        config_file,
        started_at: now_ms(),
        run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
    });
    listeners.serve_metrics(&server)?;
    tokio::spawn(engine.clone().ring_alarms());
    tokio::spawn(housekeeping::run(server.clone()));

    let mut loading = load_in_background(directory, engine.clone())?;
    let mut quiet_time = std::pin::pin!(tokio::time::sleep(QUIET_LOAD));
    let (directory, recovered) = loop {
        tokio::select! {
            loaded = &mut loading => break loaded.map_err(io::Error::other)??,
            () = &mut quiet_time, if listeners.is_waiting() => listeners.serve_clients(&server)?,
            _ = stop_signals.next(&server) => {
                server.remove_unix_socket();
                return Ok(());
            }
        }
    };
    let saver = Saver::start(engine, directory, recovered).await?;
    server.replication.start(saver.clone()).await;
    let _ = server.saver.set(saver);
    listeners.serve_clients(&server)?;
    tracing::info!("Ready to accept connections");
    supervisor::report_ready(&server.engine.config.load());

    loop {
        let shutdown = stop_signals.next(&server).await;
        // Scrapes go on meanwhile, as they are tasks of their own.
        server.shut_down(shutdown).await;
    }
}

impl Server {
    fn remove_unix_socket(&self) {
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
        let name = "server::start::tests::panic_on_a_shard_thread_exits_with_the_log_intact";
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
