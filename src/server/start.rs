//! From the settings to a running server: bind, load, serve.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::oneshot;

use super::descriptors::{self, TooFewDescriptors};
use super::listen::{ListenError, Listeners};
use super::stop::{StopSignals, exit_on_panic};
use super::tls::{self, Tls, TlsError};
use super::{Server, VERSION, housekeeping, logging, supervisor};
use crate::access::{Users, UsersError};
use crate::cluster::{Couriers, Dormant, OpenError};
use crate::config::Config;
use crate::engine::{Engine, Saver};
use crate::keyspace::now_ms;
use crate::memory;
use crate::replication::{RedisLogError, Replication, load_redis_log, random_id};
use crate::storage::{self, Directory, Recovered};

/// A load that ends within this is never seen by clients. A longer one answers them with LOADING.
const QUIET_LOAD: Duration = Duration::from_millis(300);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Descriptors(#[from] TooFewDescriptors),
    #[error(transparent)]
    Users(#[from] UsersError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error(transparent)]
    RedisLog(#[from] RedisLogError),
    #[error(transparent)]
    Cluster(#[from] OpenError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Serves until the process exits. Returns only if it cannot start, or is stopped while loading.
pub fn serve(
    config: Config,
    config_file: Option<PathBuf>,
    warnings: &[String],
) -> Result<(), StartError> {
    logging::begin(&config);
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    exit_on_panic();
    memory::configure();
    memory::share_out_spares(&config);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let ended = runtime.block_on(run(config.clone(), config_file));
    supervisor::remove_pidfile(&config);
    ended.inspect_err(|error| logging::copy_to_file(error))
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
    let users = Users::load(&config)?;
    config.maxclients = descriptors::make_room(&config)?;
    let tls = (config.tls_port != 0).then(|| Tls::new(&config).map(Arc::new));
    let tls = tls.transpose()?;
    let has_tls_bus = config.cluster.is_enabled && config.cluster.is_tls;
    if config.tls_replication || has_tls_bus {
        tls::connector(&config)?;
    }
    if has_tls_bus {
        tls::bus_acceptor(&config)?;
    }
    let mut listeners = Listeners::bind(&config, tls.clone())?;
    let directory = Directory::lock(&config.dir, &config.dbfilename, config.writes_by_itself())?;
    supervisor::write_pidfile(&config);
    tracing::info!(
        "zshard {VERSION} is starting with {} shards, and its data in {:?}",
        config.shards,
        config.dir
    );

    let mut node = config
        .cluster
        .is_enabled
        .then(|| Dormant::open(&config))
        .transpose()?;
    let primary = node
        .as_ref()
        .map_or(config.replicaof.clone(), |node| node.primary(&config));
    let engine = Engine::new(config.clone())?;
    let (replication, settings) = (
        Replication::new(engine.clone(), tls::secure, primary)?,
        engine.clone(),
    );
    let couriers = Arc::new(Couriers::new(Box::new(move |socket| {
        tls::wrap(&settings.config.load(), socket)
    })));
    let _ = engine.courier.set(couriers.clone());
    let server = Arc::new(Server {
        scheduler: engine.start_threads(&tokio::runtime::Handle::current())?,
        tls,
        engine: engine.clone(),
        clients: Default::default(),
        cluster: node
            .as_ref()
            .map(|node| node.cluster(engine.clone(), replication.clone())),
        replication,
        couriers,
        users: Arc::new(users).into(),
        users_change: Default::default(),
        refusals: Default::default(),
        pause: Default::default(),
        saver: OnceLock::new(),
        config_change: Default::default(),
        config_file,
        started_at: now_ms(),
        run_id: random_id(),
    });
    listeners.serve_metrics(&server)?;
    tokio::spawn(engine.clone().ring_alarms());
    tokio::spawn(housekeeping::run(server.clone()));
    tokio::spawn(memory::keep_within_limit(engine.clone()));
    let scheduler = server.scheduler.clone();
    let on_each_thread = move |work| scheduler.clone().run_on_each(work);
    tokio::spawn(memory::release_for_ever(engine.clone(), on_each_thread));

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
    node.as_mut()
        .map_or(Ok(()), |node| node.adopt(&recovered.partitions))?;
    let saver = Saver::start(engine, directory, recovered)?;
    server.replication.start(saver.clone()).await;
    if let Some((node, cluster)) = node.zip(server.cluster.as_ref()) {
        node.wake(cluster, server.clone(), listeners.take_bus())
            .await?;
    }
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
