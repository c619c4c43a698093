//! Every request that has arrived is answered, however the bytes come and the replies are read.

mod random_cuts;

use std::net::Shutdown;
use std::thread;

use crate::support::{Client, MIB, Reply, Server, Setup, encode, wait_until};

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
