//! One replica's connection: a dump if it needs one, then the backlog, and its confirmations.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::mpsc;

use crate::engine::Role;
use crate::keyspace::Db;
use crate::replication::backlog::{Backlog, Closing};
use crate::replication::{Replica, Replication, Stream, keeping_alive, random_id};
use crate::resp::{Limits, Parser, parse_int};
use crate::storage::Snapshot;
use crate::storage::{Lineage, encode_dump};

const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_IN_FLIGHT: usize = 8;

/// What a client has said of itself with REPLCONF.
#[derive(Clone, Default)]
pub struct Introduction {
    pub host: Option<String>,
    pub port: u16,
    /// It takes a dump that ends in a mark, whose length need not be known ahead.
    pub takes_end_mark: bool,
    pub takes_new_id: bool,
    pub wants_only_dump: bool,
    /// It wants only function libraries, of which there are none.
    pub wants_no_keys: bool,
}

pub struct Request {
    pub introduction: Introduction,
    pub host: String,
    /// PSYNC's id and first wanted byte. SYNC has none.
    pub resumes: Option<(Vec<u8>, i64)>,
}

/// Where in the history a dump stands.
struct Point {
    id: String,
    offset: u64,
    db: Db,
}

enum Opening {
    Resume(String),
    Dump(Snapshot, Point),
}

type Output = WriteHalf<Box<dyn Stream>>;

/// Hands what is written to it to the connection's task, a chunk at a time.
struct Chunks(Vec<u8>, mpsc::Sender<Vec<u8>>);

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = bytes.len().min(CHUNK_BYTES - self.0.len());
        self.0.extend_from_slice(&bytes[..count]);
        if self.0.len() == CHUNK_BYTES {
            self.flush()?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        let chunk = std::mem::replace(&mut self.0, Vec::with_capacity(CHUNK_BYTES));
        (self.1.blocking_send(chunk)).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

struct Counter(u64);

impl Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What has expired is in the dump too, since the commands that remove it are still to come.
fn write_dump(mut out: Chunks, snapshot: &Snapshot, db: Db, to: &Introduction) -> io::Result<()> {
    let shown = if to.wants_no_keys {
        0
    } else {
        snapshot.partitions.len()
    };
    let lineage = Lineage {
        stream_db: Some(db.into()),
        ..Lineage::default()
    };
    let encode =
        |out: &mut dyn Write| encode_dump(out, &snapshot.partitions[..shown], lineage, None);
    let mark = if to.takes_end_mark {
        let mark = random_id();
        write!(out, "$EOF:{mark}\r\n")?;
        mark
    } else {
        let mut counter = Counter(0);
        encode(&mut counter)?;
        write!(out, "${}\r\n", counter.0)?;
        String::new()
    };
    encode(&mut out)?;
    out.write_all(mark.as_bytes())?;
    out.flush()
}

fn stopped<E>(_: E) -> io::Error {
    io::Error::other("the server is stopping")
}

impl Replication {
    /// Serves a replica until its connection ends.
    pub async fn serve(self: &Arc<Self>, stream: Box<dyn Stream>, request: Request) {
        let own = self.clone();
        let serve = async move {
            let Introduction { host, port, .. } = request.introduction.clone();
            let host = host.unwrap_or_else(|| request.host.clone());
            let replica = Replica::new(host, port, request.resumes.is_some());
            let ended = own.talk_to(&replica, stream, &request).await;
            own.backlog.lock().detach(&replica);
            own.note_replicas();
            if let Err(error) = ended {
                tracing::warn!("Lost the replica {}:{port}: {error}", replica.host);
            }
        };
        let _ = self.thread.spawn(serve).await;
    }

    async fn talk_to(
        self: &Arc<Self>,
        replica: &Arc<Replica>,
        stream: Box<dyn Stream>,
        request: &Request,
    ) -> io::Result<()> {
        let (input, mut output) = tokio::io::split(stream);
        let opening = keeping_alive(&mut output, self.open(replica, request)).await?;
        let has_spoken = tokio::sync::Notify::new();
        let send = async {
            let takes_dump = self.send_opening(&mut output, opening, request).await?;
            if request.introduction.wants_only_dump {
                return self.in_time(output.shutdown()).await;
            }
            // Redis looks for a dump's end mark only at the end of what it has received.
            if takes_dump && (replica.confirms || request.introduction.takes_end_mark) {
                self.await_loading(replica, &has_spoken).await?;
            }
            Ok(())
        };
        let mut hear = std::pin::pin!(self.hear(replica, input, &has_spoken));
        let closing = || async {
            let reason = replica.closing().await;
            let closes = &self.engine.stats.output_limit_closes;
            closes.add((reason == Closing::OverLimit).into());
            Err(io::Error::other(reason))
        };
        tokio::select! {
            sent = send => sent?,
            ended = &mut hear => return ended,
            ended = closing() => return ended,
        }
        if request.introduction.wants_only_dump {
            return Ok(());
        }
        self.update_replicas(|| replica.go_online());
        tracing::info!("The replica {}:{} is online", replica.host, replica.port);
        tokio::select! {
            ended = self.send_backlog(replica, &mut output) => ended,
            ended = hear => ended,
            ended = closing() => ended,
        }
    }

    /// Decides what the replica needs, and gives it its place in the backlog.
    async fn open(
        self: &Arc<Self>,
        replica: &Arc<Replica>,
        request: &Request,
    ) -> io::Result<Opening> {
        let joins = !request.introduction.wants_only_dump;
        if let Some((id, first)) = request.resumes.as_ref().filter(|(id, _)| id != b"?") {
            let _turn = self.turn.lock().await;
            let (mut backlog, offset) = (self.backlog.lock(), first.wrapping_sub(1) as u64);
            if joins && backlog.can_resume(id, offset) {
                backlog.attach(replica, offset);
                self.stats.served.partial.add(1);
                return Ok(Opening::Resume(backlog.id.clone()));
            }
            self.stats.refused_partial_syncs.add(1);
        }
        let _turn = self.turn.lock().await;
        if self.is_link_down() {
            return Err(io::Error::other("the link to our own primary is down"));
        }
        let (own, replica) = (self.clone(), replica.clone());
        let cut = self.engine.at_quiescent_point(move |snapshot| {
            let begins = joins && own.engine.role() == Role::Alone;
            if begins {
                own.engine.assume_role(Role::Primary);
            }
            let point = own.after_feed(move |backlog: &mut Backlog| {
                let offset = backlog.end;
                if begins {
                    backlog.begin(random_id(), offset, true);
                }
                if joins {
                    backlog.attach(&replica, offset);
                }
                let (id, db) = (backlog.id.clone(), backlog.db);
                Point { id, offset, db }
            });
            (snapshot, point)
        });
        let (snapshot, point) = cut.await.ok_or_else(|| stopped(()))?;
        self.stats.served.full.add(1);
        Ok(Opening::Dump(snapshot, point.await.map_err(stopped)?))
    }

    /// Returns whether that was a dump.
    async fn send_opening(
        &self,
        output: &mut Output,
        opening: Opening,
        request: &Request,
    ) -> io::Result<bool> {
        let introduction = request.introduction.clone();
        let (snapshot, Point { id, offset, db }) = match opening {
            Opening::Dump(snapshot, point) => (snapshot, point),
            Opening::Resume(id) => {
                let line = match introduction.takes_new_id {
                    true => format!("+CONTINUE {id}\r\n"),
                    false => "+CONTINUE\r\n".into(),
                };
                return self.send(output, line.as_bytes()).await.map(|()| false);
            }
        };
        // First, so that the snapshot is freed on that thread whatever happens.
        let (chunks_to, mut chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let encoding = tokio::task::spawn_blocking(move || {
            write_dump(Chunks(Vec::new(), chunks_to), &snapshot, db, &introduction)
        });
        if request.resumes.is_some() {
            let line = format!("+FULLRESYNC {id} {offset}\r\n");
            self.send(output, line.as_bytes()).await?;
        }
        let mut next = keeping_alive(output, chunks.recv()).await;
        while let Some(chunk) = next {
            self.send(output, &chunk).await?;
            self.stats.sent_bytes.add(chunk.len() as u64);
            next = chunks.recv().await;
        }
        encoding.await.map_err(stopped)?.map(|()| true)
    }

    /// A replica sends empty lines while it loads, and then confirms.
    async fn await_loading(
        &self,
        replica: &Replica,
        has_spoken: &tokio::sync::Notify,
    ) -> io::Result<()> {
        while let Err(late) = tokio::time::timeout(self.timeout(), has_spoken.notified()).await {
            if replica.silent_for() >= self.timeout() {
                return Err(late.into());
            }
        }
        Ok(())
    }

    async fn send_backlog(&self, replica: &Replica, output: &mut Output) -> io::Result<()> {
        let mut bytes = Vec::new();
        loop {
            bytes.clear();
            self.backlog.lock().read_for(replica, &mut bytes);
            if bytes.is_empty() {
                replica.has_more.notified().await;
            } else {
                self.send(output, &bytes).await?;
                self.stats.sent_bytes.add(bytes.len() as u64);
            }
        }
    }

    /// Takes in `REPLCONF ACK offset`. Anything else only shows that the replica lives.
    async fn hear(
        &self,
        replica: &Replica,
        mut input: ReadHalf<Box<dyn Stream>>,
        has_spoken: &tokio::sync::Notify,
    ) -> io::Result<()> {
        /// Those of a client that has not logged in, which keep a request small.
        const LIMITS: Limits = Limits {
            max_bulk_bytes: 1024,
            is_logged_in: false,
        };
        let (mut parser, mut bytes) = (Parser::default(), Vec::with_capacity(1024));
        while input.read_buf(&mut bytes).await? > 0 {
            replica.health.lock().heard_at = Instant::now();
            let mut at = 0;
            while let Some(len) =
                (parser.parse(&mut bytes[at..], LIMITS)).map_err(io::Error::other)?
            {
                let args = parser.args(&bytes[at..at + len]);
                let is = |at, word: &[u8]| args.at(at).eq_ignore_ascii_case(word);
                if args.len() >= 3 && is(0, b"replconf") && is(1, b"ack") {
                    let offset = parse_int(args.at(2)).unwrap_or(0).max(0) as u64;
                    let offset = offset.clamp(replica.confirmed.get(), replica.sent.get());
                    replica.confirmed.set(offset);
                    has_spoken.notify_one();
                }
                at += len;
            }
            bytes.drain(..at);
            self.note_replicas();
        }
        Err(io::Error::other("its connection has closed"))
    }
}
