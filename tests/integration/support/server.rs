//! Starts the real binary, or a real Redis, on free loopback ports in a temporary directory.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{env, fs, process};

use rustix::param::clock_ticks_per_second;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use tempfile::TempDir;

use super::{Client, PATIENCE, wait_until, zshard};

/// A port below the ephemeral range, so that no outgoing connection takes it before the server.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = process::id() % 20 * 1000 + TAKEN.fetch_add(1, Ordering::Relaxed);
        let port = (10_000 + offset % 20_000) as u16;
        // Probing with a listener would leak it into any child forked meanwhile.
        if TcpStream::connect(("127.0.0.1", port)).is_err() {
            return port;
        }
    }
}

/// How to start a server. Clones share the directory, so starting one again is a restart.
#[derive(Clone)]
pub struct Setup {
    dir: Arc<TempDir>,
    peer: Option<PathBuf>,
    config: Option<PathBuf>,
    flags: BTreeMap<String, String>,
    env: Vec<(String, String)>,
}

impl Setup {
    /// Four shards, each always on its own thread so that they race, and nothing written to disk.
    pub fn new() -> Self {
        let off = Self::defaults().flag("save", "").flag("appendonly", "no");
        off.shards(4).flag("park-threads", "no")
    }

    /// One shard, several, and several with the log on.
    pub fn variants() -> [Self; 3] {
        [
            Self::new().shards(1),
            Self::new(),
            Self::new().logged().parking(),
        ]
    }

    /// No flags but the ports and the directory.
    pub fn defaults() -> Self {
        Self {
            dir: Arc::new(TempDir::new().unwrap()),
            peer: None,
            config: None,
            flags: BTreeMap::new(),
            env: Vec::new(),
        }
    }

    /// The `redis-server` on the path, or the program that `ZSHARD_TEST_PEER` names.
    pub fn peer() -> Self {
        let mut setup = Self::new()
            .parking()
            .without("shards")
            .flag("bind", "127.0.0.1");
        setup.peer = Some(
            env::var_os("ZSHARD_TEST_PEER")
                .unwrap_or("redis-server".into())
                .into(),
        );
        setup
    }

    /// Valkey 8, which knows all of Redis 7.2, unless `ZSHARD_TEST_PEER` names another.
    pub fn recent_peer() -> Self {
        let mut setup = Self::peer();
        if env::var_os("ZSHARD_TEST_PEER").is_none() {
            setup.peer = Some(super::repo_path("target/peers/valkey-server"));
        }
        setup
    }

    /// A zshard that `tests/releases/check` has built.
    pub fn release(commit: &str) -> Self {
        let peer = Some(super::repo_path(&format!(
            "target/releases/{commit}/zshard"
        )));
        Self {
            peer,
            ..Self::defaults().shards(2).flag("metrics-port", free_port())
        }
    }

    pub fn is_redis_7(&self) -> bool {
        self.peer.as_deref() == Some(Path::new("redis-server"))
    }

    pub fn flag(mut self, name: &str, value: impl ToString) -> Self {
        self.flags.insert(name.into(), value.to_string());
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.flags.remove(name);
        self
    }

    pub fn shards(self, count: usize) -> Self {
        self.flag("shards", count)
    }

    /// Lets threads be parked, as they are by default.
    pub fn parking(self) -> Self {
        self.without("park-threads")
    }

    pub fn logged(self) -> Self {
        self.flag("appendonly", "yes")
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    pub fn config(mut self, text: impl AsRef<[u8]>) -> Self {
        let path = self.path("redis.conf");
        fs::write(&path, text).unwrap();
        self.config = Some(path);
        self
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// The files in the log's directory whose names end so, oldest first.
    pub fn log_files(&self, ending: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path("zshard-log")).unwrap();
        let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        paths.retain(|path| path.to_string_lossy().ends_with(ending));
        paths.sort();
        paths
    }

    pub fn newest_log(&self) -> PathBuf {
        self.log_files(".log").pop().expect("a log file")
    }

    pub fn newest_log_bytes(&self) -> u64 {
        fs::metadata(self.newest_log()).unwrap().len()
    }

    /// Shares another setup's directory, so that one server takes over another's files.
    pub fn in_dir_of(mut self, other: &Self) -> Self {
        self.dir = Arc::clone(&other.dir);
        self
    }

    /// Starts the server and waits until it has loaded its data.
    #[track_caller]
    pub fn start(&self) -> Server {
        let mut server = self.spawn();
        let ready = server.await_ready();
        assert!(ready, "the server did not start:\n{}", server.log());
        server
    }

    /// Expects the server to refuse to start, and returns what it printed.
    #[track_caller]
    pub fn refusal(&self) -> String {
        let mut server = self.spawn();
        assert!(!server.await_ready(), "it started:\n{}", server.log());
        let status = server.await_exit();
        let log = server.log();
        assert!(!status.success() && status.code().is_some(), "{status}");
        assert!(!log.contains("panicked"), "{log}");
        log
    }

    pub fn spawn(&self) -> Server {
        let mut flags = self.flags.clone();
        let mut port_of = |name: &str| -> u16 {
            let entry = flags.entry(name.into());
            let value = entry.or_insert_with(|| free_port().to_string());
            value.parse().unwrap_or(0)
        };
        let port = port_of("port");
        let (mut command, metrics_port) = if let Some(program) = &self.peer {
            (
                Command::new(program),
                flags
                    .get("metrics-port")
                    .map_or(0, |port| port.parse().unwrap()),
            )
        } else {
            (zshard(), port_of("metrics-port"))
        };
        command.args(&self.config).arg("--dir").arg(self.dir());
        for (name, value) in &flags {
            command.arg(format!("--{name}")).arg(value);
        }
        command.envs(self.env.iter().cloned());
        let mut server = Server::spawn(command, port, self);
        server.metrics_port = metrics_port;
        server
    }
}

/// A running process, killed when dropped. Its output is shown if the test fails.
pub struct Server {
    pub port: u16,
    pub metrics_port: u16,
    child: Child,
    log: Arc<Mutex<String>>,
    log_reader: Option<JoinHandle<()>>,
    _dir: Arc<TempDir>,
}

impl Server {
    pub fn start() -> Self {
        Setup::new().start()
    }

    /// Runs any program that listens on `port` and keeps its files in the setup's directory.
    pub fn spawn(mut command: Command, port: u16, setup: &Setup) -> Self {
        // A pipe, not a file: tests of a full disk limit the size of the server's files.
        let (output, writer) = io::pipe().unwrap();
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        let child = command.stdin(Stdio::null()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let log = Arc::new(Mutex::new(String::new()));
        let sink = Arc::clone(&log);
        let log_reader = thread::spawn(move || {
            for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
                *sink.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
            }
        });
        Self {
            port,
            metrics_port: 0,
            child,
            log,
            log_reader: Some(log_reader),
            _dir: Arc::clone(&setup.dir),
        }
    }

    /// False if it exits first.
    pub fn await_ready(&mut self) -> bool {
        let mut ready = false;
        wait_until("the server is ready or gone", || {
            ready = self.log().contains("Ready to accept connections");
            ready || !self.is_running()
        });
        ready
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    /// A new client that has sent a blocking command, and is known to be waiting.
    #[track_caller]
    pub fn waiter(&self, line: &str) -> Client {
        let mut observer = self.client();
        let before = observer.info_number("blocked_clients");
        let mut waiter = self.client();
        waiter.send(line);
        observer.await_info("blocked_clients", before + 1);
        waiter
    }

    /// A program such as redis-cli, pointed at this server.
    pub fn tool(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string()]);
        command
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn await_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || !self.is_running());
        if let Some(reader) = self.log_reader.take() {
            reader.join().unwrap();
        }
        self.child.wait().unwrap()
    }

    /// SIGTERM, which must end in a clean exit.
    #[track_caller]
    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        let status = self.await_exit();
        assert!(status.success(), "{status}");
    }

    /// kill -9.
    pub fn crash(self) {
        drop(self);
    }

    /// Sets a soft limit on the running process. `None` lifts it as far as allowed.
    pub fn limit(&self, resource: Resource, soft: Option<u64>) {
        let maximum = getrlimit(resource).maximum;
        let current = soft.or(maximum);
        let pid = Pid::from_child(&self.child);
        prlimit(Some(pid), resource, Rlimit { current, maximum }).unwrap();
    }

    /// A limit on the size of each file stands in for a disk that fills.
    pub fn limit_files_to(&self, bytes: u64) {
        self.limit(Resource::Fsize, Some(bytes));
    }

    pub fn fill_disk(&self) {
        self.limit_files_to(1);
    }

    pub fn free_disk(&self) {
        self.limit(Resource::Fsize, None);
    }

    fn count_in_proc(&self, folder: &str) -> usize {
        let entries = fs::read_dir(format!("/proc/{}/{folder}", self.pid()));
        entries.unwrap().count()
    }

    pub fn descriptor_count(&self) -> usize {
        self.count_in_proc("fd")
    }

    pub fn thread_count(&self) -> usize {
        self.count_in_proc("task")
    }

    pub fn peak_resident_bytes(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kib = peak.unwrap().trim_end_matches("kB").trim();
        kib.parse::<usize>().unwrap() * 1024
    }

    /// The share of one core that the server uses while it is left alone for half a second.
    pub fn cpu_share(&self) -> f64 {
        let seconds = || {
            let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap();
            let user_and_system = stat.split(' ').skip(13).take(2);
            let ticks: f64 = user_and_system.map(|n| n.parse::<f64>().unwrap()).sum();
            ticks / clock_ticks_per_second() as f64
        };
        let (start, before) = (Instant::now(), seconds());
        thread::sleep(Duration::from_millis(500));
        (seconds() - before) / start.elapsed().as_secs_f64()
    }

    /// The status code and the body, or `None` if the metrics port is not open.
    pub fn try_http_get(&self, path: &str) -> Option<(u16, String)> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.metrics_port)).ok()?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request =
            format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").expect("an HTTP response");
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Some((status, body.into()))
    }

    pub fn http_get(&self, path: &str) -> (u16, String) {
        self.try_http_get(path).expect("an open metrics port")
    }

    /// One series such as `reads_total{path="queue"}`, or the sum over a bare name's labels.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, page) = self.http_get("/metrics");
        let prefix = format!("zshard_{series}");
        let values = page.lines().filter_map(|line| {
            let rest = line.strip_prefix(&prefix)?;
            let value = rest
                .starts_with([' ', '{'])
                .then(|| rest.rsplit(' ').next())??;
            value.parse::<f64>().ok()
        });
        let sum = values.reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("no series {prefix}"))
    }

    /// How many jobs the shards have taken up. A job counts once on each of its shards.
    pub fn shard_jobs(&self) -> f64 {
        self.metric("shard_queue_wait_seconds_count")
    }

    #[track_caller]
    pub fn await_metric(&self, series: &str, value: u32) {
        let what = format!("{series} is {value}");
        wait_until(&what, || self.metric(series) == f64::from(value));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- the server's output ---\n{}", self.log());
        }
    }
}
