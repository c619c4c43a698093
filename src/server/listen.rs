//! Which addresses the server listens on, for clients and for scrapes.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};

use super::tls::Tls;
use super::{Server, accept, http};
use crate::cluster::bus_port;
use crate::config::{BindAddress, Config};

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen on {address}: {source}{}", hint(.source, .flag))]
    Address {
        address: String,
        flag: &'static str,
        source: io::Error,
    },
    #[error("cannot start: none of the addresses to bind is available")]
    Nowhere,
}

fn hint(error: &io::Error, flag: &str) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!(". Stop the program that uses it, or choose another with {flag}")
        }
        _ => String::new(),
    }
}

/// A socket whose connections wait in its backlog until it is served.
struct Bound {
    socket: Socket,
    address: String,
    tls: Option<Arc<Tls>>,
}

impl Bound {
    fn new(
        address: String,
        flag: &'static str,
        socket: io::Result<Socket>,
        config: &Config,
    ) -> Result<Self, ListenError> {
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
            Err(source) => Err(ListenError::Address {
                address,
                flag,
                source,
            }),
        }
    }

    /// `None` if the machine lacks the address, and the start may go on without it.
    fn tcp(
        bind: BindAddress,
        port: u16,
        flag: &'static str,
        config: &Config,
    ) -> Result<Option<Self>, ListenError> {
        let address = SocketAddr::new(bind.ip, port);
        match bind_tcp(address) {
            Err(error) if bind.optional && error.kind() != io::ErrorKind::AddrInUse => {
                tracing::info!("Not listening on the optional address {address}: {error}");
                Ok(None)
            }
            Err(error) if lacks_ip_version(bind.ip, &error) => {
                tracing::warn!("Not listening on {address}, as its IP version is off: {error}");
                Ok(None)
            }
            socket => Self::new(address.to_string(), flag, socket, config).map(Some),
        }
    }
}

fn lacks_ip_version(ip: IpAddr, error: &io::Error) -> bool {
    match Errno::from_io_error(error) {
        Some(Errno::AFNOSUPPORT | Errno::PFNOSUPPORT | Errno::PROTONOSUPPORT) => true,
        // Where a sysctl has turned IPv6 off, as in many containers, only its addresses are gone.
        Some(Errno::ADDRNOTAVAIL) => ip == Ipv6Addr::LOCALHOST,
        _ => false,
    }
}

/// Whether the addresses reach equally far, one in each version of IP.
fn are_twins(one: IpAddr, other: IpAddr) -> bool {
    one.is_ipv4() != other.is_ipv4()
        && (one.is_loopback() && other.is_loopback()
            || one.is_unspecified() && other.is_unspecified())
}

/// The metrics have no password, so of `bind` they take only the first address and its twin.
fn bind_metrics(config: &Config) -> Result<Vec<Bound>, ListenError> {
    let (port, flag) = (config.metrics_port, "--metrics-port");
    if port == 0 {
        return Ok(Vec::new());
    }
    if let Some(address) = config.metrics_bind.map(|ip| SocketAddr::new(ip, port)) {
        let bound = Bound::new(address.to_string(), flag, bind_tcp(address), config);
        return bound.map(|bound| vec![bound]);
    }
    let (mut first, mut bound) = (None, Vec::new());
    for &address in &config.bind {
        if first.is_none_or(|first| are_twins(first, address.ip))
            && let Some(listener) = Bound::tcp(address, port, flag, config)?
        {
            first.get_or_insert(address.ip);
            bound.push(listener);
        }
    }
    Ok(bound)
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

pub struct Listeners {
    clients: Vec<Bound>,
    metrics: Vec<Bound>,
    bus: Vec<Bound>,
}

impl Listeners {
    /// Takes every address, so that a busy one stops the start before any file is touched.
    pub fn bind(config: &Config, tls: Option<Arc<Tls>>) -> Result<Self, ListenError> {
        let mut clients = Vec::new();
        for (port, flag, tls) in [
            (config.port, "--port", None),
            (config.tls_port, "--tls-port", tls),
        ] {
            for &address in config.bind.iter().filter(|_| port != 0) {
                let bound = Bound::tcp(address, port, flag, config)?;
                clients.extend(bound.map(|bound| Bound {
                    tls: tls.clone(),
                    ..bound
                }));
            }
        }
        let (metrics, mut bus) = (bind_metrics(config)?, Vec::new());
        if let Some(port) = bus_port(config).filter(|_| config.cluster.is_enabled) {
            for &address in &config.bind {
                bus.extend(Bound::tcp(address, port, "--cluster-port", config)?);
            }
        }
        if let Some(path) = &config.unixsocket {
            clients.push(Bound::new(
                format!("{path:?}"),
                "--unixsocket",
                bind_unix(path, config.unixsocketperm),
                config,
            )?);
        }
        if clients.is_empty() {
            return Err(ListenError::Nowhere);
        }
        Ok(Self {
            clients,
            metrics,
            bus,
        })
    }

    pub fn take_bus(&mut self) -> Vec<std::net::TcpListener> {
        self.bus
            .iter()
            .for_each(|bound| tracing::info!("The cluster's bus is on {}", bound.address));
        self.bus
            .drain(..)
            .map(|bound| bound.socket.into())
            .collect()
    }

    pub fn is_waiting(&self) -> bool {
        !self.clients.is_empty()
    }

    pub fn serve_metrics(&mut self, server: &Arc<Server>) -> io::Result<()> {
        let mut listeners = Vec::new();
        for bound in self.metrics.drain(..) {
            tracing::info!("Metrics are at http://{}/metrics", bound.address);
            listeners.push(tokio::net::TcpListener::from_std(bound.socket.into())?);
        }
        tokio::spawn(http::serve(server.clone(), listeners));
        Ok(())
    }

    pub fn serve_clients(&mut self, server: &Arc<Server>) -> io::Result<()> {
        for bound in self.clients.drain(..) {
            tracing::info!(
                "Listening on {}{}",
                bound.address,
                if bound.tls.is_some() { " with TLS" } else { "" }
            );
            tokio::spawn(accept::run(
                server.clone(),
                accept::register(bound.socket)?,
                bound.tls,
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_is_skipped_only_if_its_whole_ip_version_is_missing() {
        for (ip, errno, is_skipped) in [
            ("::1", Errno::AFNOSUPPORT, true),
            ("2001:db8::1", Errno::AFNOSUPPORT, true),
            ("::1", Errno::ADDRNOTAVAIL, true),
            ("2001:db8::1", Errno::ADDRNOTAVAIL, false),
            ("192.0.2.1", Errno::ADDRNOTAVAIL, false),
            ("::1", Errno::ADDRINUSE, false),
            ("::1", Errno::ACCESS, false),
        ] {
            let skipped = lacks_ip_version(ip.parse().unwrap(), &errno.into());
            assert_eq!(skipped, is_skipped, "{ip}: {errno}");
        }
    }

    #[test]
    fn twins_reach_no_further_than_each_other() {
        for (one, other, expected) in [
            ("::", "0.0.0.0", true),
            ("127.0.0.1", "::1", true),
            ("127.0.0.1", "::", false),
            ("127.0.0.1", "127.0.0.2", false),
            ("192.0.2.1", "2001:db8::1", false),
        ] {
            let twins = are_twins(one.parse().unwrap(), other.parse().unwrap());
            assert_eq!(twins, expected, "{one} {other}");
        }
    }
}
