//! Listening sockets, and the checks that a new connection must pass.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};
use tokio::io::unix::AsyncFd;
use tokio_rustls::TlsAcceptor;

use super::start::StartError;
use super::{Server, connection, http, tls};
use crate::config::Config;

/// With no descriptor to accept into, the listener stays readable; this keeps it from spinning.
pub(super) const ACCEPT_RETRY: Duration = Duration::from_millis(50);

const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
const PROTECTED_MODE: &str = "-DENIED zshard is running in protected mode: it has no password, so it takes \
    connections from the loopback address only. Set requirepass, or turn protected-mode off if the network \
    is trusted. Either can be done with CONFIG SET from this machine.\r\n";

/// Raises the limit on open files as far as `maxclients` needs, and returns how many clients fit.
/// The rest is kept back, so that clients cannot leave a save without a descriptor.
pub(super) fn fit_descriptor_limit(config: &Config) -> Result<usize, StartError> {
    let reserved = (20 + http::MAX_CONNECTIONS + 3 * config.shards + 2 * config.bind.len()) as u64;
    let (wanted, limit) = (
        config.maxclients as u64 + reserved,
        getrlimit(Resource::Nofile),
    );
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(limit.maximum.map_or(wanted, |maximum| maximum.min(wanted)));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
    match getrlimit(Resource::Nofile)
        .current
        .filter(|&current| current < wanted)
    {
        None => Ok(config.maxclients),
        Some(current) if current <= reserved => Err(StartError::TooFewDescriptors(current)),
        Some(current) => {
            tracing::warn!(
                "Lowering maxclients to {}, as only {current} files may be open",
                current - reserved
            );
            Ok((current - reserved) as usize)
        }
    }
}

/// A socket whose connections wait in its backlog until it is served.
struct Bound {
    socket: Socket,
    address: String,
    tls: Option<TlsAcceptor>,
}

impl Bound {
    fn new(
        address: String,
        flag: &'static str,
        socket: io::Result<Socket>,
        config: &Config,
    ) -> Result<Self, StartError> {
        let listening = socket.and_then(|socket| {
            socket.listen(config.tcp_backlog.try_into().unwrap_or(i32::MAX))?;
            socket.set_nonblocking(true).map(|()| socket)
        });
        match listening {
            Ok(socket) => Ok(Self {
                socket,
                address,
                tls: None,
            }),
            Err(source) => Err(StartError::Listen {
                address,
                flag,
                source,
            }),
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<Socket> {
    // A socket that nobody answers on is left from a crash. Anything else there is not ours.
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if mode != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(mode))?;
    }
    Ok(socket)
}

pub(super) struct Listeners {
    clients: Vec<Bound>,
    metrics: Option<Bound>,
}

impl Listeners {
    /// Takes every address, so that a busy one stops the start before any file is touched.
    pub fn bind(config: &Config) -> Result<Self, StartError> {
        let tls = (config.tls_port != 0)
            .then(|| tls::acceptor(config))
            .transpose()?;
        let mut clients = Vec::new();
        for (port, flag, tls) in [
            (config.port, "--port", None),
            (config.tls_port, "--tls-port", tls),
        ] {
            for bind in config.bind.iter().filter(|_| port != 0) {
                let address = SocketAddr::new(bind.ip, port);
                match bind_tcp(address) {
                    Err(error) if bind.optional && error.kind() != io::ErrorKind::AddrInUse => {
                        tracing::info!("Not listening on the optional address {address}: {error}");
                    }
                    socket => clients.push(Bound {
                        tls: tls.clone(),
                        ..Bound::new(address.to_string(), flag, socket, config)?
                    }),
                }
            }
        }
        let metrics = SocketAddr::new(
            config.metrics_bind.unwrap_or(config.bind[0].ip),
            config.metrics_port,
        );
        let metrics = (metrics.port() != 0)
            .then(|| {
                Bound::new(
                    metrics.to_string(),
                    "--metrics-port",
                    bind_tcp(metrics),
                    config,
                )
            })
            .transpose()?;
        if let Some(path) = &config.unixsocket {
            clients.push(Bound::new(
                format!("{path:?}"),
                "--unixsocket",
                bind_unix(path, config.unixsocketperm),
                config,
            )?);
        }
        if clients.is_empty() {
            return Err(io::Error::other("none of the addresses to bind is available").into());
        }
        Ok(Self { clients, metrics })
    }

    pub fn is_waiting(&self) -> bool {
        !self.clients.is_empty()
    }

    pub fn serve_metrics(&mut self, server: &Arc<Server>) -> Result<(), StartError> {
        if let Some(bound) = self.metrics.take() {
            tracing::info!("Metrics are at http://{}/metrics", bound.address);
            tokio::spawn(http::serve(
                server.clone(),
                tokio::net::TcpListener::from_std(bound.socket.into())?,
            ));
        }
        Ok(())
    }

    pub fn serve_clients(&mut self, server: &Arc<Server>) -> Result<(), StartError> {
        for bound in self.clients.drain(..) {
            tracing::info!(
                "Listening on {}{}",
                bound.address,
                if bound.tls.is_some() { " with TLS" } else { "" }
            );
            tokio::spawn(accept(
                server.clone(),
                super::socket::register(Arc::new(bound.socket))?,
                bound.tls,
            ));
        }
        Ok(())
    }
}

async fn accept(server: Arc<Server>, listener: AsyncFd<Arc<Socket>>, tls: Option<TlsAcceptor>) {
    let mut is_failing = false;
    loop {
        match listener
            .async_io(tokio::io::Interest::READABLE, |listener| listener.accept())
            .await
        {
            Ok((socket, peer)) => {
                is_failing = false;
                // An error here is the connection's own: it has gone already.
                let _ = admit(&server, socket, &peer, tls.clone());
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::warn!("Cannot accept connections for now: {error}");
                }
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

fn admit(
    server: &Arc<Server>,
    socket: Socket,
    peer: &SockAddr,
    tls: Option<TlsAcceptor>,
) -> io::Result<()> {
    let (config, stats) = (server.engine.config.load(), &server.engine.stats);
    socket.set_nonblocking(true)?;
    let is_local = peer
        .as_socket()
        .is_none_or(|peer| peer.ip() == Ipv4Addr::LOCALHOST || peer.ip() == Ipv6Addr::LOCALHOST);
    let refusal = if server.clients.count() >= config.maxclients {
        Some(TOO_MANY_CLIENTS)
    } else {
        (config.protected_mode && config.requirepass.is_none() && !is_local)
            .then_some(PROTECTED_MODE)
    };
    if let Some(refusal) = refusal {
        stats.refused_connections.add(1);
        if tls.is_none() {
            socket.send(refusal.as_bytes())?;
            // Closing with unread input would reset the connection, and might lose the reason.
            let _ = io::Read::read(&mut &socket, &mut [0; 4096]);
        }
        return Ok(());
    }
    if !peer.is_unix() {
        socket.set_tcp_nodelay(true)?;
        if config.tcp_keepalive > 0 {
            let idle = Duration::from_secs(config.tcp_keepalive);
            let keepalive = TcpKeepalive::new()
                .with_time(idle)
                .with_interval((idle / 3).max(Duration::from_secs(1)));
            // The system has a longest idle time, and keeps its own if this is beyond it.
            let _ = socket.set_tcp_keepalive(&keepalive.with_retries(3));
        }
    }
    stats.connections.add(1);
    let client = server.clients.register(socket, peer);
    let thread = server.threads.for_new_connection();
    server
        .threads
        .handle(thread)
        .spawn(connection::serve(server.clone(), client, thread, tls));
    Ok(())
}
