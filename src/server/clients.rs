//! The registry of connections, and what other threads may know of each.

use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{SockAddr, Socket};

use super::mailbox::Mailbox;
use super::subscriptions::Subscriptions;
use crate::access::DEFAULT_USER;
use crate::command::Interest;
use crate::config::{OutputLimit, OutputLimits};
use crate::engine::{Frames, Subscriber, Waiters};
use crate::keyspace::{Db, UnixMs, now_ms};
use crate::resp::Protocol;
use crate::telemetry::Count;

#[derive(Default, Clone)]
pub struct Labels {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// It is only shown, as no client is ever evicted.
    pub is_no_evict: bool,
    pub is_no_touch: bool,
    /// `None` is the default user.
    pub user: Option<Arc<[u8]>>,
    pub is_monitor: bool,
    pub is_readonly: bool,
    pub is_resp3: bool,
    /// With tracking on: the client that gets its invalidations, or 0 for itself.
    pub redirect: Option<u64>,
    pub is_broadcast: bool,
    pub has_lost_redirect: bool,
}

/// The session's state as of its latest batch.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub at: UnixMs,
    pub command: Option<&'static str>,
    pub db: Db,
    pub protocol: Protocol,
    pub queued_commands: Option<usize>,
    pub input_bytes: usize,
    /// A command is under way, so the client is not idle however long that takes.
    pub is_running: bool,
}

pub struct Client {
    pub id: u64,
    pub address: String,
    pub local_address: String,
    pub connected_at: UnixMs,
    pub socket: Arc<Socket>,
    pub labels: Mutex<Labels>,
    pub activity: Mutex<Activity>,
    pub unsent_bytes: Count,
    pub buffer_bytes: Count,
    pub mailbox: Arc<Mailbox>,
    pub subscriptions: Mutex<Subscriptions>,
    /// What those take, which is 0 if there are none.
    pub subscribed_bytes: Count,
    /// Whether it was closed for `client-output-buffer-limit`.
    pub has_overflowed: AtomicBool,
    /// Since when the output has been over the soft limit, or 0.
    pub over_limit_since: Count,
    /// Replication has taken its connection over.
    pub is_replica: AtomicBool,
    pub is_tls: bool,
    is_unix: bool,
    is_killed: AtomicBool,
}

impl Client {
    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Relaxed)
    }

    /// Closes the connection from outside. Its own task wakes to a dead socket, and cleans up.
    pub fn kill(&self) {
        self.is_killed.store(true, Relaxed);
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    pub fn kill_for_output(&self) {
        self.has_overflowed.store(true, Relaxed);
        self.kill();
    }

    /// Empty on a Unix socket.
    pub fn local_host(&self) -> String {
        self.local_address
            .parse()
            .map_or(String::new(), |address: SocketAddr| {
                address.ip().to_string()
            })
    }

    pub fn is_replica(&self) -> bool {
        self.is_replica.load(Relaxed)
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscribed_bytes.get() > 0
    }

    pub fn output_limit(&self, limits: OutputLimits) -> OutputLimit {
        if self.is_subscriber() || self.labels.lock().is_monitor {
            limits.pubsub
        } else {
            limits.normal
        }
    }

    /// The replies and messages that it has not taken.
    pub fn output_bytes(&self) -> usize {
        self.unsent_bytes.get() as usize + self.mailbox.bytes()
    }

    /// A line of CLIENT LIST.
    pub fn describe(&self, waiters: &Waiters) -> String {
        let (labels, activity, now) = (self.labels.lock().clone(), *self.activity.lock(), now_ms());
        let flags = [
            (self.is_replica(), 'S'),
            (labels.is_monitor, 'O'),
            (self.is_subscriber(), 'P'),
            (labels.redirect.is_some(), 't'),
            (labels.has_lost_redirect, 'R'),
            (labels.is_broadcast, 'B'),
            (waiters.is_blocked(self.id), 'b'),
            (activity.queued_commands.is_some(), 'x'),
            (self.is_unix, 'U'),
            (labels.is_readonly, 'r'),
            (labels.is_no_evict, 'e'),
            (labels.is_no_touch, 'T'),
        ];
        let flags: String = flags
            .into_iter()
            .filter_map(|(is_set, flag)| is_set.then_some(flag))
            .collect();
        let [channels, patterns, shard_channels] =
            Interest::ALL.map(|interest| self.subscriptions.lock().of(interest).len());
        let (input, output) = (activity.input_bytes, self.output_bytes());
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} multi={} \
             qbuf={input} qbuf-free=0 argv-mem=0 multi-mem=0 obl={output} oll=0 omem={output} tot-mem={} events={} \
             cmd={} user={} redir={} resp={} lib-name={} lib-ver={}\n",
            self.id,
            self.address,
            self.local_address,
            self.socket.as_raw_fd(),
            labels.name,
            now.saturating_sub(self.connected_at) / 1000,
            now.saturating_sub(activity.at) / 1000,
            if flags.is_empty() { "N" } else { &flags },
            activity.db,
            channels,
            patterns,
            shard_channels,
            activity.queued_commands.map_or(-1, |count| count as i64),
            (input + output).max(self.buffer_bytes.get() as usize + self.mailbox.bytes()),
            if output > 0 { "rw" } else { "r" },
            activity.command.unwrap_or("NULL"),
            String::from_utf8_lossy(&self.user()),
            labels.redirect.map_or(-1, u64::cast_signed),
            activity.protocol.version(),
            labels.library_name,
            labels.library_version,
        )
    }
}

impl Subscriber for Client {
    fn receive(&self, frames: &Arc<Frames>, limit: OutputLimit) {
        // A client that only caches may be taking a long reply.
        let unsent_bytes = if self.is_subscriber() {
            self.unsent_bytes.get()
        } else {
            0
        };
        let room = (limit.max_bytes()).saturating_sub(unsent_bytes as usize);
        if !self.is_killed() && !self.mailbox.put(frames, room) {
            self.kill_for_output();
        }
    }
}

impl Client {
    pub fn has_hung_up(&self) -> bool {
        #[cfg(target_os = "linux")]
        let closed = PollFlags::RDHUP;
        #[cfg(not(target_os = "linux"))]
        let closed = PollFlags::HUP;
        let mut socket = [PollFd::new(&*self.socket, closed)];
        self.is_killed()
            || poll(&mut socket, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    pub fn user(&self) -> Arc<[u8]> {
        self.labels
            .lock()
            .user
            .clone()
            .unwrap_or_else(|| DEFAULT_USER.into())
    }
}

#[derive(Default)]
pub struct Clients {
    by_id: DashMap<u64, Arc<Client>, foldhash::fast::RandomState>,
    last_id: AtomicU64,
    count: AtomicUsize,
    pub(super) subscribers: AtomicUsize,
}

fn show(address: &SockAddr) -> String {
    match address.as_socket() {
        Some(address) => address.to_string(),
        None => format!(
            "{}:0",
            address
                .as_pathname()
                .map(|path| path.to_string_lossy())
                .unwrap_or_default()
        ),
    }
}

impl Clients {
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn subscriber_count(&self) -> usize {
        self.subscribers.load(Relaxed)
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id
            .get(&id)
            .map(|client| client.clone())
            .filter(|client| !client.is_killed())
    }

    pub fn register(&self, socket: Socket, peer: &SockAddr, is_tls: bool) -> Arc<Client> {
        let (local_address, now) = (
            socket
                .local_addr()
                .map(|address| show(&address))
                .unwrap_or_default(),
            now_ms(),
        );
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            address: if peer.is_unix() {
                local_address.clone()
            } else {
                show(peer)
            },
            local_address,
            connected_at: now,
            socket: Arc::new(socket),
            labels: Mutex::default(),
            activity: Mutex::new(Activity {
                at: now,
                ..Activity::default()
            }),
            unsent_bytes: Count::default(),
            buffer_bytes: Count::default(),
            mailbox: Arc::default(),
            subscriptions: Mutex::default(),
            subscribed_bytes: Count::default(),
            has_overflowed: AtomicBool::new(false),
            over_limit_since: Count::default(),
            is_replica: AtomicBool::new(false),
            is_tls,
            is_unix: peer.is_unix(),
            is_killed: AtomicBool::new(false),
        });
        self.by_id.insert(client.id, client.clone());
        self.count.fetch_add(1, Relaxed);
        client
    }

    pub fn remove(&self, id: u64) {
        if self.by_id.remove(&id).is_some() {
            self.count.fetch_sub(1, Relaxed);
        }
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<Arc<Client>> {
        let mut clients: Vec<_> = self
            .by_id
            .iter()
            .map(|client| client.clone())
            .filter(|client| !client.is_killed())
            .collect();
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }
}
