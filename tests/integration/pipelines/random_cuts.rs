//! Seeded streams of requests that arrive in pieces of any size, over TCP and TLS.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::support::tls::{Identity, TlsStream};
use crate::support::{
    Client, PATIENCE, Reply, Server, Setup, encode, free_port, in_parallel, words,
};

/// Well past the replies that the server holds for a client before it pauses.
const PAST_THE_PAUSE: usize = 60;

trait Link: Read + Write {
    fn finish_sending(&mut self, rng: &mut Rng) -> io::Result<()>;
}

impl Link for TcpStream {
    fn finish_sending(&mut self, _: &mut Rng) -> io::Result<()> {
        self.shutdown(Shutdown::Write)
    }
}

impl Link for TlsStream {
    /// With TLS's own notice, or as most clients do, without.
    fn finish_sending(&mut self, rng: &mut Rng) -> io::Result<()> {
        if rng.bool() {
            self.conn.send_close_notify();
            return self.flush();
        }
        self.sock.shutdown(Shutdown::Write)
    }
}

/// What it takes for a request to be answered.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    None,
    Timeout,
    Push,
}

struct Exchange {
    /// Where the request ends in the stream.
    end: usize,
    reply: String,
    wait: Wait,
}

/// A stream of requests on keys of its own, and the replies that it must get.
struct Conversation {
    stream: Vec<u8>,
    exchanges: Vec<Exchange>,
    queue: String,
}

impl Conversation {
    fn new(rng: &mut Rng, name: &str, large: &str) -> Self {
        let (mut stream, mut exchanges, mut count) = (Vec::new(), Vec::new(), 0);
        let bulk = |text: &str| format!("${}\r\n{text}\r\n", text.len());
        let mut add = |line: &str, reply: &str, wait| {
            stream.extend(match line.len() % 5 {
                0 if line.len() < 100 => format!("{line}\r\n").into_bytes(),
                _ => encode(&words(line)),
            });
            let (end, reply) = (stream.len(), reply.into());
            exchanges.push(Exchange { end, reply, wait });
        };
        let (queue, steps) = (format!("{name}:queue"), rng.usize(1..40));
        let popped = format!("*3\r\n{}{}{}", bulk(&queue), bulk("job"), bulk("1"));
        let (pop, flood_step) = (format!("BZPOPMIN {queue} 0"), rng.usize(..3 * steps));
        for step in 0..steps {
            match rng.u8(..8) {
                _ if step == flood_step => {
                    (0..PAST_THE_PAUSE).for_each(|_| add("GET large", &bulk(large), Wait::None));
                }
                0 => add("BZPOPMIN empty 0.01", "*-1\r\n", Wait::Timeout),
                1 => add(&pop, &popped, Wait::Push),
                2 => {
                    let text = &large[..rng.usize(1..200_000)];
                    add(&format!("ECHO {text}"), &bulk(text), Wait::None);
                }
                3 => {
                    add("MULTI", "+OK\r\n", Wait::None);
                    add("EXISTS a b c large", "+QUEUED\r\n", Wait::None);
                    add("EXEC", "*1\r\n:1\r\n", Wait::None);
                }
                4 => add("CLIENT SETNAME talker", "+OK\r\n", Wait::None),
                _ => {
                    for _ in 0..1 << rng.u8(..10) {
                        count += 1;
                        add(
                            &format!("INCR {name}"),
                            &format!(":{count}\r\n"),
                            Wait::None,
                        );
                    }
                }
            }
        }
        Self {
            stream,
            exchanges,
            queue,
        }
    }

    /// Sends the stream in random cuts. Now and then it reads some of the replies that are due, or
    /// all of them, with nothing more on its way that could wake the server.
    fn hold(&self, link: impl Link, rng: &mut Rng, pusher: &mut Client) -> io::Result<()> {
        let (mut link, mut sent, mut answered) = (BufReader::new(link), 0, 0);
        let mut read_up_to = |count: usize, link: &mut BufReader<_>, rng: &mut Rng| {
            while answered < count {
                let exchange = &self.exchanges[answered];
                if exchange.wait == Wait::Push {
                    pusher.check(&format!("ZADD {} 1 job", self.queue), "1");
                }
                dawdle(rng, 200);
                let mut raw = Vec::new();
                Reply::read(link, &mut raw)?;
                if raw != exchange.reply.as_bytes() {
                    let got = String::from_utf8_lossy(&raw);
                    return Err(io::Error::other(format!("reply {answered} is {got:.80}")));
                }
                answered += 1;
            }
            Ok(())
        };
        while sent < self.stream.len() {
            let most = 2 << rng.u8(..18);
            let cut = self.stream.len().min(sent + rng.usize(1..most));
            link.get_mut().write_all(&self.stream[sent..cut])?;
            link.get_mut().flush()?;
            sent = cut;
            dawdle(rng, 3);
            let due = self.exchanges.partition_point(|next| next.end <= sent);
            match rng.u8(..8) {
                0 => read_up_to(due, &mut link, rng)?,
                1 => read_up_to(rng.usize(..=due), &mut link, rng)?,
                _ => {}
            }
        }
        let is_half_closed = rng.bool();
        if is_half_closed {
            // A half-close would end a wait, as a close does.
            let last_wait = self.exchanges.iter().rposition(|e| e.wait != Wait::None);
            read_up_to(last_wait.map_or(0, |index| index + 1), &mut link, rng)?;
            link.get_mut().finish_sending(rng)?;
        }
        read_up_to(self.exchanges.len(), &mut link, rng)?;
        if is_half_closed {
            assert!(!matches!(link.read(&mut [0]), Ok(1)), "a reply too many");
        }
        Ok(())
    }
}

/// Pauses are part of the input here: no result depends on their length.
fn dawdle(rng: &mut Rng, one_in: u32) {
    if rng.u32(..one_in) == 0 {
        thread::sleep(Duration::from_millis(rng.u64(..15)));
    }
}

fn hold_random_conversations<L: Link>(server: &Server, connect: impl Fn() -> L + Sync) {
    let large = server.client().set_large_value();
    in_parallel(4, |thread| {
        for seed in (0..8).map(|round| 4 * round + thread as u64) {
            let mut rng = Rng::with_seed(seed);
            let conversation = Conversation::new(&mut rng, &format!("seed{seed}"), &large);
            let held = conversation.hold(connect(), &mut rng, &mut server.client());
            held.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        }
    });
}

fn tuned(socket: &TcpStream) {
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
}

#[test]
fn stream_in_random_cuts_gets_every_reply_over_tcp() {
    let server = Server::start();
    hold_random_conversations(&server, || {
        let socket = TcpStream::connect(("127.0.0.1", server.port));
        socket.inspect(tuned).unwrap()
    });
}

#[test]
fn stream_in_random_cuts_gets_every_reply_over_tls() {
    let (identity, port) = (Identity::new(), free_port());
    let server = identity.serving(Setup::new(), port).start();
    hold_random_conversations(&server, || {
        let stream = identity.connect(port);
        stream.inspect(|stream| tuned(&stream.sock)).unwrap()
    });
}
