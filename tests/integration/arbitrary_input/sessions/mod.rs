//! What must hold for any conversation of several clients with a whole server. The fuzz target
//! `sessions` compiles this folder too.

mod conversation;

use std::collections::{BTreeSet, VecDeque};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::drivers::filling;
use crate::support::{Client, PATIENCE, Reply, encode, wait_until};
use conversation::{CLIENTS, Request, Then, Turn};

pub const SHARD_COUNTS: [usize; 2] = [1, 4];
const SOCKET: &str = "socket";
/// No port is open, and no request can take much time or memory.
pub const FLAGS: [(&str, &str); 12] = [
    ("port", "0"),
    ("metrics-port", "0"),
    ("unixsocket", SOCKET),
    ("save", ""),
    ("appendonly", "yes"),
    ("appendfsync", "no"),
    ("auto-aof-rewrite-min-size", "8mb"),
    ("proto-max-bulk-len", "1mb"),
    ("max-reply-size", "1mb"),
    ("script-memory-limit", "8mb"),
    ("busy-reply-threshold", "20"),
    ("client-output-buffer-limit", "pubsub 0 0 0"),
];

/// After this long without a reply, the server is asked why.
const SILENCE: Duration = Duration::from_micros(300);

/// What INFO shows when only the observer is left.
const AT_REST: [&str; 8] = [
    "connected_clients:1",
    "blocked_clients:0",
    "pubsub_clients:0",
    "total_watched_keys:0",
    "total_blocking_keys:0",
    "pubsub_channels:0",
    "pubsub_patterns:0",
    "long_scripts_running:0",
];

pub struct Servers {
    one: Server,
    pub several: Server,
}

impl Servers {
    /// Waits for servers that have been started in these directories, with [`SHARD_COUNTS`] and
    /// [`FLAGS`].
    pub fn connect(dirs: [&Path; 2]) -> Self {
        let [one, several] = dirs.map(Server::connect);
        Self { one, several }
    }

    /// Plays the repeatable requests one pipeline at a time, and gets the same replies from one
    /// shard as from several. Then it lets the clients race with all their requests. Each is
    /// answered once, and the clients leave nothing behind. Returns how many succeeded in the play
    /// where fewer did.
    pub fn drive(&mut self, input: &[u8]) -> usize {
        let turns = conversation::parse(input);
        let [one, several] =
            [&mut self.one, &mut self.several].map(|it| it.play(&turns, Pace::InStep));
        for ((request, one), (_, several)) in one.iter().zip(&several) {
            let request = request.args.join(&b' ').escape_ascii().to_string();
            assert!(
                one == several,
                "{request}\none shard: {one}\n  several: {several}"
            );
        }
        assert_eq!(one.len(), several.len());
        let raced = self.several.play(&turns, Pace::Racing);
        let successes =
            |play: Transcript| play.iter().filter(|(_, reply)| !reply.is_error()).count();
        successes(one).min(successes(raced))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    /// A pipeline is sent once the last has been answered, or is blocked.
    InStep,
    Racing,
}

type Transcript<'a> = Vec<(&'a Request, Reply)>;

pub struct Server {
    socket: PathBuf,
    pub observer: Client,
}

impl Server {
    fn connect(dir: &Path) -> Self {
        let socket = dir.join(SOCKET);
        wait_until("the server listens", || {
            UnixStream::connect(&socket).is_ok()
        });
        let mut observer = Client::over(UnixStream::connect(&socket).unwrap());
        wait_until("the server is ready", || !observer.call("PING").is_error());
        Self { socket, observer }
    }

    fn play<'a>(&mut self, turns: &'a [Turn], pace: Pace) -> Transcript<'a> {
        self.observer.apply(filling());
        let mut play = Play {
            observer: &mut self.observer,
            pace,
            transcript: Vec::new(),
        };
        let mut sessions: [Option<Session<'a>>; CLIENTS] = Default::default();
        for turn in turns {
            let session = sessions[turn.client].get_or_insert_with(|| Session::open(&self.socket));
            match pace {
                Pace::InStep => play.step(session, &turn.pipeline),
                Pace::Racing => session.send(&Vec::from_iter(&turn.pipeline)),
            }
            match (turn.then, pace) {
                (Then::GoOn, _) | (Then::Wait, Pace::InStep) => {}
                (Then::Wait, Pace::Racing) => play.take_replies(session),
                (Then::HangUp, Pace::InStep) => sessions[turn.client].take().unwrap().close(),
                (Then::HangUp, Pace::Racing) => sessions[turn.client] = None,
            }
        }
        for mut session in sessions.into_iter().flatten() {
            play.take_replies(&mut session);
            session.close();
        }
        let transcript = play.transcript;
        self.check_at_rest(turns);
        transcript
    }

    /// Also empties the server for the next play.
    fn check_at_rest(&mut self, turns: &[Turn]) {
        let observer = &mut self.observer;
        wait_until("the clients have left nothing behind", || {
            let info = observer.call("INFO clients stats").text();
            if !info.contains("long_scripts_running:0") {
                observer.call("SCRIPT KILL");
            }
            AT_REST
                .iter()
                .all(|field| info.lines().any(|line| line == *field))
        });
        // This waits for every key that is held.
        observer.apply(["FLUSHALL", "SCRIPT FLUSH"]);

        // A key that has kept its mark is hidden from readers, who then take the queue.
        let requests = turns.iter().flat_map(|turn| &turn.pipeline);
        let names = BTreeSet::from_iter(requests.flat_map(|request| &request.args[1..]));
        let reads = Vec::from_iter(
            names
                .iter()
                .flat_map(|name| encode(&[&b"EXISTS"[..], name])),
        );
        let queued_reads = |observer: &mut Client| {
            let info = observer.call("INFO stats").text();
            let line = info.lines().find(|line| line.starts_with("queued_reads:"));
            line.unwrap().to_owned()
        };
        wait_until("no key is hidden", || {
            let before = queued_reads(observer);
            observer.write(&reads);
            names.iter().for_each(|_| observer.read().check("0"));
            queued_reads(observer) == before
        });
    }
}

struct Session<'a> {
    client: Client,
    id: i64,
    unanswered: VecDeque<&'a Request>,
}

impl<'a> Session<'a> {
    fn open(socket: &Path) -> Self {
        let mut client = Client::over(UnixStream::connect(socket).unwrap());
        Self {
            id: client.call("CLIENT ID").int(),
            client,
            unanswered: VecDeque::new(),
        }
    }

    fn send(&mut self, pipeline: &[&'a Request]) {
        let bytes = pipeline.iter().flat_map(|request| encode(&request.args));
        self.client.write(&Vec::from_iter(bytes));
        self.unanswered.extend(pipeline);
    }

    /// Returns once the server has closed its end too, with no reply that was not asked for.
    fn close(mut self) {
        self.client.socket().shutdown(Shutdown::Write).unwrap();
        while let Some(reply) = self.client.try_read() {
            let is_due = is_message(&reply) || self.unanswered.pop_front().is_some();
            assert!(is_due, "nobody asked for {reply}");
        }
    }
}

struct Play<'s, 'a> {
    observer: &'s mut Client,
    pace: Pace,
    transcript: Transcript<'a>,
}

impl<'a> Play<'_, 'a> {
    /// Nothing is sent behind a request that may block, as it would race with whoever ends the wait.
    fn step(&mut self, session: &mut Session<'a>, pipeline: &'a [Request]) {
        let repeatable = Vec::from_iter(pipeline.iter().filter(|request| request.is_repeatable()));
        for piece in repeatable.split_inclusive(|request| request.may_block()) {
            self.take_replies(session);
            session.send(piece);
            self.read_replies(session, |observer, id| {
                let line = observer.call(&format!("CLIENT LIST ID {id}")).text();
                line.split(' ')
                    .any(|field| field.starts_with("flags=") && field.contains('b'))
            });
        }
    }

    /// Ends the waits and the endless scripts that are in the way.
    fn take_replies(&mut self, session: &mut Session<'a>) {
        let kills_scripts = self.pace == Pace::Racing;
        self.read_replies(session, |observer, id| {
            observer.call(&format!("CLIENT UNBLOCK {id}"));
            if kills_scripts {
                observer.call("SCRIPT KILL");
            }
            false
        });
    }

    /// Reads until all is answered but a last request that `on_silence` finds to be blocked.
    fn read_replies(
        &mut self,
        session: &mut Session<'a>,
        on_silence: impl Fn(&mut Client, i64) -> bool,
    ) {
        let start = Instant::now();
        while let Some(&request) = session.unanswered.front() {
            assert!(start.elapsed() < PATIENCE, "no reply came");
            if session.client.hears_within(SILENCE) {
                let mut reply = session.client.read();
                if !is_message(&reply) {
                    normalize(&mut reply, request.is_unordered());
                    self.transcript.push((request, reply));
                    session.unanswered.pop_front();
                }
            } else if on_silence(self.observer, session.id) && session.unanswered.len() == 1 {
                return;
            }
        }
    }
}

fn is_message(reply: &Reply) -> bool {
    let (Reply::Array(items) | Reply::Push(items)) = reply else {
        return false;
    };
    matches!(items.first(), Some(Reply::Bulk(kind)) if kind == b"message" || kind == b"pmessage")
}

/// Takes out what differs between two servers: the id in HELLO's reply, and hash order.
fn normalize(reply: &mut Reply, is_unordered: bool) {
    let (Reply::Array(items) | Reply::Set(items) | Reply::Map(items)) = reply else {
        return;
    };
    if items.first() == Some(&Reply::bulk("server")) {
        items.retain(|item| !matches!(item, Reply::Int(_)));
    }
    if is_unordered && items.iter().all(|item| matches!(item, Reply::Bulk(_))) {
        items.sort();
    }
    items
        .iter_mut()
        .for_each(|item| normalize(item, is_unordered));
}
