//! Taking clients from a listening socket, and the checks that a new one must pass.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockAddr, Socket, TcpKeepalive};
use tokio::io::unix::AsyncFd;

use super::tls::Tls;
use super::{Server, connection};

/// With no descriptor to accept into, the listener stays readable; this keeps it from spinning.
pub const ACCEPT_RETRY: Duration = Duration::from_millis(50);

const TOO_MANY_CLIENTS: &str = "-ERR max number of clients reached\r\n";
const PROTECTED_MODE: &str = "-DENIED zshard is running in protected mode: it has no password, so it takes \
    connections from the loopback address only. Set requirepass, or turn protected-mode off if the network \
    is trusted. Either can be done with CONFIG SET from this machine.\r\n";

/// Registers a listener with this thread's runtime.
#[allow(unsafe_code)]
pub fn register(listener: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: the `AsyncFd` owns the socket, which owns its one descriptor.
    Ok(unsafe { AsyncFd::register(listener) }?)
}

pub async fn run(server: Arc<Server>, listener: AsyncFd<Socket>, tls: Option<Arc<Tls>>) {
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
    tls: Option<Arc<Tls>>,
) -> io::Result<()> {
    let (config, stats) = (server.engine.config.load(), &server.engine.stats);
    socket.set_nonblocking(true)?;
    let is_local = peer
        .as_socket()
        .is_none_or(|peer| peer.ip() == Ipv4Addr::LOCALHOST || peer.ip() == Ipv6Addr::LOCALHOST);
    let refusal = if server.clients.count() >= config.maxclients {
        Some(TOO_MANY_CLIENTS)
    } else {
        (config.protected_mode
            && server.users.load().default_user().needs_no_password()
            && !is_local)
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
    let client = server.clients.register(socket, peer, tls.is_some());
    let home = (client.id % server.scheduler.thread_count() as u64) as usize;
    (server.scheduler).spawn(home, connection::serve(server.clone(), client, home, tls));
    Ok(())
}
