//! Writers that follow redirects, and check each reply against what they have been told before.

use std::collections::HashMap;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use super::Node;
use crate::support::{Client, Reply, wait_until};

const KEYS: usize = 400;

pub struct Router {
    seeds: Vec<u16>,
    clients: HashMap<u16, Client>,
    ports: HashMap<String, u16>,
}

impl Router {
    pub fn new(nodes: &[&Node]) -> Self {
        Self {
            seeds: nodes.iter().map(|node| node.port).collect(),
            clients: HashMap::new(),
            ports: HashMap::new(),
        }
    }

    fn exchange(&mut self, port: u16, lines: &[&str]) -> Option<Reply> {
        let mut client = self.clients.remove(&port).or_else(|| {
            TcpStream::connect(("127.0.0.1", port))
                .ok()
                .map(Client::over)
        })?;
        client.try_send_all(lines).ok()?;
        let reply = lines.iter().map(|_| client.try_read()).last()??;
        self.clients.insert(port, client);
        Some(reply)
    }

    /// The key is the second word. `None` if the connection has broken, so that it may have run or not.
    pub fn call(&mut self, line: &str) -> Option<Reply> {
        let (key, mut result) = (line.split(' ').nth(1).unwrap(), None);
        wait_until(line, || {
            let mut port = self
                .ports
                .remove(key)
                .unwrap_or_else(|| *fastrand::choice(&self.seeds).unwrap());
            let mut lines = &["ASKING", line][1..];
            let asking = ["ASKING", line];
            for _ in 0..5 {
                let Some(reply) = self.exchange(port, lines) else {
                    return true;
                };
                let text = reply.to_string();
                match text.split(' ').next().unwrap() {
                    code @ ("-MOVED" | "-ASK") => {
                        port = text.rsplit(':').next().unwrap().parse().unwrap();
                        lines = &asking[usize::from(code == "-MOVED")..];
                    }
                    "-TRYAGAIN" | "-CLUSTERDOWN" | "-LOADING" => return false,
                    _ => {
                        self.ports.insert(key.into(), port);
                        result = Some(reply);
                        return true;
                    }
                }
            }
            false
        });
        result
    }
}

/// Each write adds a new member, so a set's size tells whether one has been lost.
fn write_and_check(router: &mut Router, key: &str, size: &mut i64) {
    while router
        .call(&format!("ZADD {key} {size} m{size}"))
        .inspect(|reply| assert!(!reply.is_error(), "{reply}"))
        .is_none()
    {}
    *size += 1;
    if let Some(reply) = router.call(&format!("ZCARD {key}")) {
        assert_eq!(reply.int(), *size, "{key}");
    }
}

pub struct Load {
    is_over: Arc<AtomicBool>,
    writes: Arc<AtomicUsize>,
    writers: Vec<JoinHandle<()>>,
}

impl Load {
    /// Returns once every key exists.
    pub fn start(nodes: &[&Node]) -> Self {
        let (is_over, writes) = (
            Arc::new(AtomicBool::new(false)),
            Arc::new(AtomicUsize::new(0)),
        );
        let writer = |writer| {
            let (mut router, is_over, writes) =
                (Router::new(nodes), is_over.clone(), writes.clone());
            thread::spawn(move || {
                let (mut sizes, mut is_last) = ([0; KEYS], false);
                while !is_last {
                    is_last = is_over.load(SeqCst);
                    for (key, size) in sizes.iter_mut().enumerate() {
                        write_and_check(&mut router, &format!("board:{writer}:{key}"), size);
                        writes.fetch_add(1, SeqCst);
                    }
                }
            })
        };
        let writers = (0..2).map(writer).collect();
        let load = Self {
            is_over,
            writes,
            writers,
        };
        load.await_round();
        load
    }

    pub fn await_round(&self) {
        let enough = self.writes.load(SeqCst) + 2 * KEYS;
        wait_until("the writers go on", || {
            self.writes.load(SeqCst) >= enough || self.writers.iter().any(JoinHandle::is_finished)
        });
    }

    /// Checks every key once more.
    pub fn finish(mut self) {
        self.is_over.store(true, SeqCst);
        self.writers
            .drain(..)
            .for_each(|writer| writer.join().unwrap());
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
    }
}
