//! Every request that has arrived is answered, however the bytes come and the replies are read.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::support::tls::{Identity, TlsStream};
use crate::support::{
    Client, MIB, PATIENCE, Reply, Server, Setup, encode, free_port, in_parallel, wait_until, words,
};

/// Well past the replies that the server holds for a client before it pauses.
const PAST_THE_PAUSE: usize = 60;

fn await_listed(server: &Server, field: &str, least: usize) {
    let (mut observer, prefix) = (server.client(), format!("{field}="));
    wait_until(&format!("a client's {field} is {least}"), || {
        let list = observer.call("CLIENT LIST").text();
        let mut values = list.split(' ').filter_map(|w| w.strip_prefix(&prefix));
        values.any(|value| value.parse::<usize>().unwrap() >= least)
    });
}

fn await_pause(server: &Server) {
    await_listed(server, "omem", 32 * MIB);
}

#[test]
fn request_sent_while_blocked_runs_once_the_wait_ends() {
    let server = Server::start();
    let mut waiter = server.waiter("BZPOPMIN q 0");
    waiter.send("SET done 1");
    await_listed(&server, "qbuf", encode(&["SET", "done", "1"]).len());
    server.client().script("GET done => nil \n ZADD q 1 a => 1");
    waiter.read().check("['q' 'a' '1']");
    waiter.read().check("OK");
}

#[test]
fn pipeline_behind_a_pop_that_times_out_is_answered_whole() {
    let mut lines = vec!["BZPOPMIN q 0.05".to_string()];
    lines.extend((0..50).map(|n| format!("ZADD z {n} member{n}")));
    let replies = Server::start().client().pipeline(&lines);
    assert!(replies[0].is_nil());
    assert_eq!(replies[1..], vec![Reply::Int(1); 50]);
}

#[test]
fn requests_read_during_a_pause_are_answered_even_after_a_half_close() {
    let server = Server::start();
    server.client().set_large_value();
    for is_half_closed in [false, true] {
        let mut client = server.client();
        client.send_all(&["GET large"; 100]);
        if is_half_closed {
            client.socket().shutdown(Shutdown::Write).unwrap();
        }
        await_pause(&server);
        (0..100).for_each(|_| assert!(client.read_raw().len() > MIB));
    }
}

#[test]
fn client_may_write_130_megabytes_before_it_reads() {
    let server = Server::start();
    let (mut client, value) = (server.client(), "x".repeat(100_000));
    let request = encode(&["SET", "k", &value, "GET"]);
    (0..1300).for_each(|_| client.write(&request));
    assert!(client.read().is_nil());
    (1..1300).for_each(|_| assert!(client.read() == Reply::bulk(&value)));
}

#[test]
fn client_that_reads_as_it_writes_may_outrun_the_query_buffer() {
    let server = Setup::new()
        .flag("client-query-buffer-limit", "1mb")
        .start();
    let (mut reader, value) = (server.client(), "x".repeat(100_000));
    let mut writer = Client::over(reader.socket().try_clone().unwrap());
    let request = encode(&["ECHO", &value]);
    thread::scope(|scope| {
        scope.spawn(|| (0..1000).for_each(|_| writer.write(&request)));
        await_listed(&server, "qbuf", MIB + 1);
        (0..1000).for_each(|_| assert!(reader.read() == Reply::bulk(&value)));
    });
}

#[test]
fn half_close_ends_a_wait_but_the_replies_before_it_all_come() {
    let server = Server::start();
    server.client().set_large_value();
    let mut client = server.client();
    let rest = ["BZPOPMIN q 0", "SET after 1", "CONFIG SET timeout 99"];
    client.send_all(&[&["GET large"; 20][..], &rest].concat());
    client.socket().shutdown(Shutdown::Write).unwrap();
    await_listed(&server, "omem", MIB);
    (0..20).for_each(|_| assert!(client.read_raw().len() > MIB));
    client.check_closed();
    let script = "EXISTS after => 0 \n CONFIG GET timeout => ['timeout' '0']";
    server.client().script(script);
}

#[test]
fn input_after_quit_does_not_hold_up_the_replies_before_it() {
    let server = Setup::new()
        .flag("client-query-buffer-limit", "2mb")
        .start();
    server.client().set_large_value();
    let mut client = server.client();
    client.send_all(&[&["GET large"; 20][..], &["QUIT"]].concat());
    client.write(&b"PING\r\n".repeat(5 * MIB));
    (0..20).for_each(|_| assert!(client.read_raw().len() > MIB));
    client.read().check("OK");
}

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
