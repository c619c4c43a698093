//! Who may connect: passwords, protected mode and the Unix socket.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use socket2::{Domain, Socket, Type};

use crate::support::{Client, MIB, Server, Setup};

const PASSWORD: &str = "open-sesame";

fn with_password() -> Setup {
    Setup::new().flag("requirepass", PASSWORD)
}

#[test]
fn commands_need_the_password() {
    with_password().start().client().script(
        "ZADD z 1 a => -NOAUTH Authentication required.
         PING => -NOAUTH Authentication required.
         MULTI => -NOAUTH Authentication required.
         CONFIG GET requirepass => -NOAUTH Authentication required.
         HELLO 3 => -NOAUTH HELLO must be called with the client already authenticated...
         AUTH open-sesam => -WRONGPASS invalid username-password pair or user is disabled.
         AUTH open-sesame! => -WRONGPASS ...
         AUTH someone open-sesame => -WRONGPASS ...
         HELLO 3 AUTH default wrong => -WRONGPASS ...
         GET key => -NOAUTH ...
         AUTH open-sesame => OK
         EXISTS z => 0
         RESET => RESET
         EXISTS z => -NOAUTH ...
         AUTH default open-sesame => OK
         RESET => RESET
         HELLO 3 AUTH default open-sesame => %['server' ...
         EXISTS z => 0",
    );
}

#[test]
fn hello_with_a_bad_name_does_not_log_in() {
    let server = Setup::new().flag("requirepass", "word").start();
    server.client().script(
        r#"HELLO 3 AUTH default word SETNAME "a b" => -ERR Client names cannot ...
           PING => -NOAUTH ..."#,
    );
}

#[test]
fn pipeline_is_authorised_from_its_auth_on() {
    let server = with_password().start();
    let large = format!("SET key {}", "x".repeat(MIB));
    let lines = ["INCR n", "AUTH open-sesame", &large, "INCR n"];
    let replies = server.client().pipeline(&lines);
    for (reply, expected) in replies.iter().zip(["-NOAUTH ...", "OK", "OK", "1"]) {
        reply.check(expected);
    }
}

#[test]
fn password_may_be_set_and_cleared_while_running() {
    let server = Server::start();
    let mut admin = server.client();
    admin.script(
        "AUTH x => -ERR AUTH <password> called without any password configured...
         CONFIG SET requirepass later => OK
         PING => PONG",
    );
    server
        .client()
        .script("PING => -NOAUTH ... \n AUTH later => OK");
    admin.check(r#"CONFIG SET requirepass """#, "OK");
    server.client().check("PING", "PONG");
}

#[test]
fn password_may_come_from_the_environment() {
    let server = Setup::new().env("ZSHARD_REQUIREPASS", PASSWORD).start();
    let script = "PING => -NOAUTH ... \n AUTH open-sesame => OK";
    server.client().script(script);
}

#[test]
fn requests_are_small_before_login() {
    let server = with_password().start();
    for (request, what) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.write(request.as_bytes());
        let expected = format!("-ERR Protocol error: unauthenticated {what} length");
        client.read().check(&expected);
        client.check_closed();
    }
}

#[test]
fn password_shows_in_no_log() {
    let setup = with_password().flag("loglevel", "debug");
    let mut server = setup.flag("slowlog-log-slower-than", 0).start();
    let mut client = server.client();
    client.pipeline(&[
        "AUTH open-sesame-typo",
        "AUTH open-sesame",
        "HELLO 2 AUTH default open-sesame",
        "CONFIG SET requirepass open-sesame",
    ]);
    let mut shown = client.call("SLOWLOG GET 100").to_string();
    shown += &client.call("INFO everything").text();
    shown += &server.http_get("/metrics").1;
    client.send("SHUTDOWN");
    server.await_exit();
    shown += &server.log();
    shown += &Setup::new()
        .config("requirepass open-sesame extra")
        .refusal();
    assert!(!shown.contains(PASSWORD), "{shown}");
}

/// Connects from 127.0.0.2, which protected mode does not count as local.
fn stranger(server: &Server) -> Client {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let from = SocketAddr::from(([127, 0, 0, 2], 0));
    let to = SocketAddr::from(([127, 0, 0, 1], server.port));
    socket.bind(&from.into()).unwrap();
    socket.connect(&to.into()).unwrap();
    Client::over(socket)
}

#[test]
fn protected_mode_turns_strangers_away_unless_there_is_a_password() {
    let server = Server::start();
    let mut refused = stranger(&server);
    refused.read().check("-DENIED ...");
    refused.check_closed();
    server.client().check("CONFIG SET protected-mode no", "OK");
    stranger(&server).check("PING", "PONG");
    stranger(&with_password().start()).check("AUTH open-sesame", "OK");
}

#[test]
fn unix_socket_serves_and_is_replaced_after_a_crash() {
    let setup = Setup::new();
    let path = setup.path("zshard.sock");
    let setup = setup.flag("unixsocket", path.display()).flag("port", 0);
    let setup = setup.flag("unixsocketperm", 660);
    setup.start().crash();
    let server = setup.start();
    let mode = fs::metadata(&path).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o660);
    let mut client = Client::over(UnixStream::connect(&path).unwrap());
    client.script("SADD a x => 1 \n SMOVE a b x => 1");
    server.stop();
    assert!(!path.exists());
}
