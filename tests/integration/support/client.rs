//! A blocking RESP client. Commands are lines of words, as typed into redis-cli.

use std::collections::BTreeMap;
use std::io::{self, BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use socket2::Socket;

use super::{PATIENCE, Reply, wait_until};

pub struct Client {
    stream: BufReader<Socket>,
}

/// Splits on spaces. Double quotes keep a word together, and `""` is the empty word.
pub fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in line.split('"').enumerate() {
        if index % 2 == 1 {
            words.push(part);
        } else {
            words.extend(part.split_ascii_whitespace());
        }
    }
    words
}

pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        write!(request, "${}\r\n", arg.len()).unwrap();
        request.extend_from_slice(arg);
        request.extend_from_slice(b"\r\n");
    }
    request
}

pub fn encode_lines(lines: &[impl AsRef<str>]) -> Vec<u8> {
    let requests: Vec<_> = lines.iter().map(|l| encode(&words(l.as_ref()))).collect();
    requests.concat()
}

impl Client {
    pub fn connect(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).expect("a listening server");
        stream.set_nodelay(true).unwrap();
        Self::over(stream)
    }

    pub fn over(socket: impl Into<Socket>) -> Self {
        let socket = socket.into();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        let stream = BufReader::new(socket);
        Self { stream }
    }

    pub fn speaking(mut self, protocol: u8) -> Self {
        let hello = self.call(&format!("HELLO {protocol}"));
        assert_eq!(hello.field("proto").int(), i64::from(protocol));
        self
    }

    pub fn socket(&self) -> &Socket {
        self.stream.get_ref()
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.try_write(bytes).expect("an open connection");
    }

    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.write(&encode(&words(line)));
    }

    /// Sends all the lines in one write.
    pub fn try_send_all(&mut self, lines: &[impl AsRef<str>]) -> io::Result<()> {
        self.try_write(&encode_lines(lines))
    }

    #[track_caller]
    pub fn send_all(&mut self, lines: &[impl AsRef<str>]) {
        self.try_send_all(lines).expect("an open connection");
    }

    /// Whether a reply begins, or the connection ends, within this time.
    pub fn hears_within(&self, time: Duration) -> bool {
        let mut socket = [PollFd::new(self.socket(), PollFlags::IN)];
        !self.stream.buffer().is_empty()
            || poll(&mut socket, Some(&time.try_into().unwrap())) == Ok(1)
    }

    /// `None` once the server has closed the connection. Silence is a failure.
    #[track_caller]
    pub fn try_read(&mut self) -> Option<Reply> {
        match Reply::read(&mut self.stream, &mut Vec::new()) {
            Ok(reply) => Some(reply),
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("no reply came"),
            Err(_) => None,
        }
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("the server closed the connection")
    }

    pub fn read_raw(&mut self) -> Vec<u8> {
        let mut raw = Vec::new();
        Reply::read(&mut self.stream, &mut raw).expect("a reply");
        raw
    }

    #[track_caller]
    pub fn call(&mut self, line: &str) -> Reply {
        self.call_args(&words(line))
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.write(&encode(args));
        self.read()
    }

    #[track_caller]
    pub fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> Vec<Reply> {
        self.send_all(lines);
        lines.iter().map(|_| self.read()).collect()
    }

    /// Pipelines commands whose replies matter only if they are errors.
    #[track_caller]
    pub fn apply(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) {
        let lines: Vec<_> = lines.into_iter().collect();
        for (line, reply) in lines.iter().zip(self.pipeline(&lines)) {
            assert!(!reply.is_error(), "{:.80}: {reply}", line.as_ref());
        }
    }

    /// Runs the lines between MULTI and EXEC, and returns EXEC's reply.
    #[track_caller]
    pub fn transaction(&mut self, lines: &[impl AsRef<str>]) -> Reply {
        let mut all = vec!["MULTI"];
        all.extend(lines.iter().map(AsRef::as_ref));
        all.push("EXEC");
        self.pipeline(&all).pop().unwrap()
    }

    #[track_caller]
    pub fn check(&mut self, line: &str, expected: &str) {
        let reply = self.call(line);
        assert!(
            reply.matches(expected),
            "{line}\n     got {reply}\nexpected {expected}"
        );
    }

    /// Checks lines of the form `COMMAND args => reply`, one at a time.
    #[track_caller]
    pub fn script(&mut self, script: &str) {
        for line in script.lines().filter(|line| !line.trim().is_empty()) {
            let (command, expected) = line.split_once(" => ").expect("an arrow");
            self.check(command.trim(), expected.trim());
        }
    }

    #[track_caller]
    pub fn check_closed(&mut self) {
        assert_eq!(self.try_read(), None, "the connection should be closed");
    }

    #[track_caller]
    pub fn dump(&mut self, key: &str) -> Vec<u8> {
        match self.call_args(&["DUMP", key]) {
            Reply::Bulk(payload) => payload,
            other => panic!("no payload for {key}: {other}"),
        }
    }

    /// Sets `large` to a mebibyte, and returns that.
    #[track_caller]
    pub fn set_large_value(&mut self) -> String {
        let value = "x".repeat(1 << 20);
        self.check(&format!("SET large {value}"), "OK");
        value
    }

    /// Adds the members `m<n>` with score n.
    pub fn fill_sorted_set(&mut self, key: &str, numbers: Range<usize>) {
        self.fill(&format!("ZADD {key}"), numbers, |n| format!(" {n} m{n}"));
    }

    /// Adds the members `m<n>`.
    pub fn fill_set(&mut self, key: &str, numbers: Range<usize>) {
        self.fill(&format!("SADD {key}"), numbers, |n| format!(" m{n}"));
    }

    pub fn fill_integers(&mut self, key: &str, members: impl Iterator<Item = i64>) {
        self.fill(&format!("SADD {key}"), members, |n| format!(" {n}"));
    }

    /// Sends `start` with the arguments for a thousand numbers at a time.
    pub fn fill<T>(
        &mut self,
        start: &str,
        numbers: impl Iterator<Item = T>,
        args: impl Fn(T) -> String,
    ) {
        let args: Vec<_> = numbers.map(args).collect();
        self.apply(args.chunks(1000).map(|c| format!("{start}{}", c.concat())));
    }

    #[track_caller]
    pub fn info(&mut self, name: &str) -> String {
        let info = self.call("INFO everything").text();
        let prefix = format!("{name}:");
        let value = info.lines().find_map(|line| line.strip_prefix(&prefix));
        value
            .unwrap_or_else(|| panic!("no {name} in {info}"))
            .into()
    }

    #[track_caller]
    pub fn info_number(&mut self, name: &str) -> usize {
        self.info(name).parse().expect("a number")
    }

    #[track_caller]
    pub fn await_info(&mut self, name: &str, value: impl ToString) {
        let value = value.to_string();
        wait_until(&format!("{name} is {value}"), || self.info(name) == value);
    }

    /// `None` if no field has one, or the server knows of none.
    fn field_deadlines(&mut self, key: &str, pairs: &[Reply]) -> Option<Reply> {
        let start = ["HPEXPIRETIME", key, "FIELDS", &pairs.len().to_string()].map(String::from);
        let fields = pairs.iter().map(|pair| pair.items()[0].text());
        let deadlines = self.call_args(&Vec::from_iter(start.into_iter().chain(fields)));
        (!deadlines.is_error() && deadlines.items().iter().any(|at| at.int() > 0))
            .then_some(deadlines)
    }

    /// Every key's value and deadline, in all databases, through commands that Redis has too.
    pub fn contents(&mut self) -> BTreeMap<String, String> {
        let mut contents = BTreeMap::new();
        for db in (0..16).rev() {
            self.check(&format!("SELECT {db}"), "OK");
            for key in self.call("KEYS *").texts() {
                let kind = self.call_args(&["TYPE", &key]).text();
                let value = match kind.as_str() {
                    "zset" => {
                        // Redis 7.0 spells the same score with more digits.
                        let all = self.call_args(&["ZRANGE", &key, "0", "-1", "WITHSCORES"]);
                        let score = |text: String| Reply::bulk(text.parse::<f64>().unwrap());
                        let pairs = all
                            .items()
                            .chunks(2)
                            .flat_map(|pair| [pair[0].clone(), score(pair[1].text())]);
                        Reply::Array(pairs.collect())
                    }
                    "set" => self.call_args(&["SMEMBERS", &key]).sorted(),
                    "list" => self.call_args(&["LRANGE", &key, "0", "-1"]),
                    "hash" => {
                        let all = self.call_args(&["HGETALL", &key]);
                        let pairs = all.items().chunks(2).map(|pair| Reply::Array(pair.into()));
                        let mut pairs = Reply::Array(pairs.collect()).sorted().items().to_vec();
                        pairs.extend(self.field_deadlines(&key, &pairs));
                        Reply::Array(pairs)
                    }
                    "stream" => {
                        let info = self.call_args(&["XINFO", "STREAM", &key, "FULL", "COUNT", "0"]);
                        let names = [
                            "last-generated-id",
                            "max-deleted-entry-id",
                            "entries-added",
                            "entries",
                        ];
                        let group = |group: &Reply| {
                            Reply::Array(
                                ["name", "last-delivered-id", "pending"]
                                    .map(|name| group.field(name).clone())
                                    .into(),
                            )
                        };
                        let groups = info.field("groups").items().iter().map(group);
                        Reply::Array(
                            names
                                .map(|name| info.field(name).clone())
                                .into_iter()
                                .chain(groups)
                                .collect(),
                        )
                    }
                    _ => self.call_args(&["GET", &key]),
                };
                let deadline = self.call_args(&["PEXPIRETIME", &key]);
                contents.insert(format!("{db}/{key}"), format!("{kind} {value} {deadline}"));
            }
        }
        contents
    }
}
