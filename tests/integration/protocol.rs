//! Requests on the wire: malformed ones, inline ones, fragments and pipelines.

use std::net::Shutdown;

use crate::support::{MIB, Reply, Server, encode};

#[test]
fn malformed_request_gets_a_protocol_error_and_closes_only_its_connection() {
    let server = Server::start();
    let mut bystander = server.client();
    for (request, complaint) in [
        ("*abc\r\n", "invalid multibulk length"),
        ("*\r\n", "invalid multibulk length"),
        ("*01\r\n", "invalid multibulk length"),
        ("*99999999999\r\n", "invalid multibulk length"),
        ("*1\r\n$abc\r\n", "invalid bulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$+4\r\n", "invalid bulk length"),
        ("*1\r\n$99999999999999999999\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n*1\r\n", "expected '$', got '*'"),
        ("ECHO \"open\r\n", "unbalanced quotes in request"),
        ("ECHO 'a'b\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.write(format!("PING\r\n{request}SET after 1\r\n").as_bytes());
        client.read().check("PONG");
        let expected = format!("-ERR Protocol error: {complaint}");
        assert_eq!(client.read().to_string(), expected, "{request:?}");
        client.check_closed();
        bystander.check("EXISTS after", "0");
    }
}

#[test]
fn inline_commands_take_quotes_and_escapes() {
    let server = Server::start();
    let mut client = server.client();
    for (request, expected) in [
        ("PING\r\n", "PONG"),
        ("ping\n", "PONG"),
        ("  zadd \t k  1 a \r\n", "1"),
        ("ECHO \"two words\"\r\n", "'two words'"),
        ("ECHO \"\\x41\\t\\\"\"\r\n", "'A\t\"'"),
        ("ECHO 'it\\'s \\n'\r\n", "'it's \\n'"),
        ("ECHO \"\"\r\n", "''"),
    ] {
        client.write(request.as_bytes());
        client.read().check(expected);
    }
}

#[test]
fn empty_requests_get_no_reply() {
    let server = Server::start();
    let mut client = server.client();
    client.write(b"\r\n\n   \r\n*0\r\n*-1\r\nECHO first\r\n");
    client.read().check("'first'");
}

#[test]
fn request_may_arrive_a_byte_at_a_time() {
    let server = Server::start();
    let (mut client, mut other) = (server.client(), server.client());
    let request = encode(&["ZADD", "key", "1.5", "member"]);
    for byte in [&request[..], b"ZSCORE key member\r\n"].concat() {
        client.write(&[byte]);
        // The round trip gives the server time to read this byte alone.
        other.check("PING", "PONG");
    }
    client.read().check("1");
    client.read().check("'1.5'");
}

#[test]
fn keys_and_members_may_hold_any_bytes() {
    let server = Server::start();
    let mut client = server.client();
    let every_byte: Vec<u8> = (0..=255).collect();
    for name in [&every_byte[..], b"", b"\r\n", b"{}", &vec![0xff; 3 * MIB]] {
        let expected = Reply::Array(vec![Reply::Bulk(name.to_vec())]);
        client.call_args(&[b"ZADD", name, b"1", name]).check("1");
        assert!(client.call_args(&[b"ZRANGE", name, b"0", b"-1"]) == expected);
        assert!(client.call("KEYS *") == expected);
        client.call_args(&[b"DEL", name]).check("1");
        client.call_args(&[b"SADD", name, name]).check("1");
        assert!(client.call_args(&[b"SPOP", name, b"1"]) == expected);
    }
}

#[test]
fn unknown_commands_are_named_in_the_error() {
    Server::start().client().script(
        "NOPE => -ERR unknown command 'NOPE', with args beginning with: ...
         nope a b => -ERR unknown command 'nope', with args beginning with: 'a' 'b' ...
         CLIENT NOPE => -ERR unknown subcommand 'NOPE'. Try CLIENT HELP.
         CONFIG GET => -ERR wrong number of arguments for 'config|get' command
         PING a b => -ERR wrong number of arguments for 'ping' command
         PING a => 'a'",
    );
}

#[test]
fn client_text_cannot_break_out_of_an_error_line() {
    let server = Server::start();
    let mut client = server.client();
    let text = "x\r\n+OK\r\n";
    for args in [
        &[text, text][..],
        &["CLIENT", text],
        &["CONFIG", "SET", text, text],
        &["EXPIRE", "key", "1", text],
        &["HELLO", "2", text],
    ] {
        client.call_args(args).check("-ERR ...");
        client.check("PING", "PONG");
    }
}

#[test]
fn quit_answers_and_ignores_what_follows() {
    let server = Server::start();
    let mut client = server.client();
    client.send_all(&["SET before 1", "QUIT", "SET after 1"]);
    client.read().check("OK");
    client.read().check("OK");
    client.check_closed();
    server.client().check("MGET before after", "['1' nil]");
}

#[test]
fn client_that_closes_its_sending_side_still_gets_its_replies() {
    let server = Server::start();
    let mut client = server.client();
    client.send_all(&["SADD a x", "SMOVE a b x", "SMEMBERS b"]);
    client.socket().shutdown(Shutdown::Write).unwrap();
    for expected in ["1", "1", "['x']"] {
        client.read().check(expected);
    }
    client.check_closed();
}

#[test]
fn pipeline_replies_keep_their_order_across_shards_protocols_and_databases() {
    let server = Server::start();
    let round = |n: usize| {
        let score = if n % 2 == 1 { ",1" } else { "'1'" };
        [
            (format!("SELECT {}", n % 3), "OK".to_string()),
            (format!("ZADD k{n} 1 a"), "1".into()),
            (format!("HELLO {}", 2 + n % 2), "...".into()),
            (format!("ZSCORE k{n} a"), score.into()),
            (format!("ECHO {n}"), format!("'{n}'")),
            (format!("RENAME k{n} moved{n}"), "OK".into()),
            (format!("ZADD k{n} nan a"), "-ERR value is not...".into()),
            (format!("EXISTS k{n} moved{n}"), "1".into()),
            ("DBSIZE".into(), (n / 3 + 1).to_string()),
        ]
    };
    let (lines, expected): (Vec<_>, Vec<_>) = (0..200).flat_map(round).unzip();
    for (reply, expected) in server.client().pipeline(&lines).iter().zip(&expected) {
        reply.check(expected);
    }
}

#[test]
fn huge_pipeline_may_be_written_before_any_reply_is_read() {
    let server = Server::start();
    let mut client = server.client();
    // Far more in each direction than the sockets' buffers hold.
    let (rounds, filler) = (30_000, "x".repeat(800));
    for n in 0..rounds {
        client.write(&encode(&["INCR", &format!("k{}", n % 10)]));
        client.write(&encode(&["ECHO", &filler]));
    }
    for n in 0..rounds {
        assert_eq!(client.read().int(), n / 10 + 1);
        assert_eq!(client.read().text(), filler);
    }
}

#[test]
fn command_may_have_very_many_arguments() {
    let server = Server::start();
    let mut client = server.client();
    let members: String = (0..200_000).map(|n| format!(" {n}")).collect();
    client.call(&format!("SADD key{members}")).check("200000");
    client.call(&format!("SREM key{members}")).check("200000");
    client.check("EXISTS key", "0");
}
