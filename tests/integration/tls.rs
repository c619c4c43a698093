//! The TLS port: certificates of both ends, their renewal, and handshakes that fail.

use std::process::Command;

use crate::support::tls::{Identity, ping};
use crate::support::{Client, Setup, assert_mentions, free_port, run, run_ok, wait_until};

/// A TLS port with certificates for both ends from one authority, and a `rogue` one from none.
fn with_tls(port: u16) -> Setup {
    let setup = Setup::new();
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE \
                  -addext subjectAltName=IP:127.0.0.1";
    for (name, extra) in [
        ("ca", ""),
        ("server", signed),
        ("client", signed),
        ("rogue", ""),
    ] {
        let args = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
             -subj /CN={name} -keyout {name}.key -out {name}.crt {extra}"
        );
        let mut openssl = Command::new("openssl");
        run_ok(
            openssl
                .args(args.split_whitespace())
                .current_dir(setup.dir()),
        );
    }
    let files = [
        ("cert", "server.crt"),
        ("key", "server.key"),
        ("ca-cert", "ca.crt"),
    ];
    let with_file = |setup: Setup, (flag, name)| {
        let path = setup.path(name);
        setup.flag(&format!("tls-{flag}-file"), path.display())
    };
    files
        .into_iter()
        .fold(setup.flag("tls-port", port), with_file)
}

fn tls_cli(setup: &Setup, port: u16, args: &str) -> String {
    let args = format!("-h 127.0.0.1 -p {port} --tls --cacert ca.crt {args}");
    let mut cli = Command::new("redis-cli");
    run(cli.args(args.split(' ')).current_dir(setup.dir())).1
}

#[test]
#[ignore = "needs redis-cli and openssl"]
fn tls_asks_for_a_client_certificate_by_default() {
    let port = free_port();
    let setup = with_tls(port);
    let server = setup.start();
    let silent = Client::connect(port);
    let mut plain = Client::connect(port);
    plain.send("INCR n");
    tls_cli(&setup, port, "INCR n");
    tls_cli(&setup, port, "--cert rogue.crt --key rogue.key INCR n");
    let trusted = "--cert client.crt --key client.key INCR n";
    assert_eq!(tls_cli(&setup, port, trusted), "1\n");
    drop((silent, plain));
    server.client().check("GET n", "'1'");
}

#[test]
#[ignore = "needs redis-cli and openssl"]
fn tls_alone_carries_large_replies_and_blocking_pops() {
    let port = free_port();
    let setup = with_tls(port)
        .flag("tls-auth-clients", "no")
        .flag("port", 0);
    let _server = setup.start();
    assert_eq!(tls_cli(&setup, port, "SADD s member"), "1\n");
    let picks = tls_cli(&setup, port, "SRANDMEMBER s -500000");
    assert!(picks == "member\n".repeat(500_000));
    assert_eq!(tls_cli(&setup, port, "BZPOPMIN q 0.01"), "\n");
}

#[test]
fn tls_without_its_files_stops_the_start() {
    let setup = Setup::new().flag("tls-port", free_port());
    assert_mentions(&setup.refusal(), &["tls-cert-file"]);
    let missing = setup.path("missing.pem");
    let setup = setup.flag("tls-cert-file", missing.display());
    let setup = setup.flag("tls-key-file", missing.display());
    assert_mentions(
        &setup.flag("tls-auth-clients", "no").refusal(),
        &["missing.pem"],
    );
}

/// One certificate, as `openssl req -x509` makes it, for the server, the authority and the client.
fn with_one_certificate(port: u16, key_type: &str) -> Setup {
    let setup = Setup::new().flag("tls-port", port);
    let args = format!("req -x509 -newkey {key_type} -nodes -subj /CN=one -keyout key -out ca.crt");
    run_ok(
        Command::new("openssl")
            .args(args.split(' '))
            .current_dir(setup.dir()),
    );
    setup
        .flag("tls-cert-file", "ca.crt")
        .flag("tls-ca-cert-file", "ca.crt")
        .flag("tls-key-file", "key")
}

#[test]
#[ignore = "needs redis-cli and openssl"]
fn one_self_signed_certificate_serves_as_server_authority_and_client() {
    for key_type in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"] {
        let port = free_port();
        let setup = with_one_certificate(port, key_type);
        let _server = setup.start();
        let reply = tls_cli(&setup, port, "--cert ca.crt --key key PING");
        assert_eq!(reply, "PONG\n", "{key_type}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn unsupported_key_type_is_named() {
    for (key_type, name) in [
        ("ec -pkeyopt ec_paramgen_curve:P-521", "P-521"),
        ("ec -pkeyopt ec_paramgen_curve:secp256k1", "secp256k1"),
        ("ed448", "Ed448"),
        ("rsa:1024", "size of key"),
    ] {
        let port = free_port();
        let setup = with_one_certificate(port, key_type);
        let complaint = format!("{name} is not supported");
        assert_mentions(&setup.refusal(), &["tls-key-file", &complaint, "P-256"]);
        if name == "P-521" {
            let setup = Identity::new().serving(setup, port);
            let server = setup.flag("tls-ca-cert-file", "ca.crt").start();
            assert_mentions(&server.log(), &["WARN", "tls-ca-cert-file", name]);
        }
    }
}

#[test]
fn refused_handshakes_are_logged_ten_a_minute_and_probes_not_at_all() {
    let port = free_port();
    let mut server = Identity::new().serving(Setup::new(), port).start();
    let mut observer = server.client();
    let mut lines_after = |connections: usize, request: &[u8]| {
        let before = observer.info_number("total_connections_received");
        (0..connections).for_each(|_| Client::connect(port).write(request));
        observer.await_info("total_connections_received", before + connections);
        observer.await_info("connected_clients", 1);
        server
            .log()
            .matches("No TLS handshake with 127.0.0.1")
            .count()
    };
    assert_eq!(lines_after(20, b""), 0);
    lines_after(50, b"PING in plain text\r\n");
    observer.send("SHUTDOWN");
    server.await_exit();
    assert_eq!(server.log().matches("WARN No TLS handshake").count(), 10);
}

#[test]
fn config_set_loads_renewed_certificates_and_a_bad_file_changes_nothing() {
    let (old, new, port) = (Identity::new(), Identity::new(), free_port());
    let setup = old.serving(Setup::new(), port);
    let server = setup.start();
    let (mut admin, mut open) = (server.client(), old.connect(port).unwrap());
    new.write_files(&setup);
    assert!(new.connect(port).is_err());
    wait_until("that is logged", || {
        server.log().contains("No TLS handshake")
    });
    admin.check("CONFIG SET tls-cert-file tls.crt", "OK");
    new.connect(port).unwrap();
    assert!(old.connect(port).is_err());
    ping(&mut open).unwrap();

    for bad in ["missing", "tls.crt", "/dev/null", r#""""#] {
        admin.check(
            &format!("CONFIG SET timeout 99 tls-key-file {bad}"),
            "-ERR CONFIG SET failed (possibly related to argument 'tls-key-file') - tls-key-file...",
        );
    }
    admin.script(&format!(
        "CONFIG GET timeout => ['timeout' '0']
         CONFIG GET tls-key-file => ['tls-key-file' '{}']",
        setup.path("tls.key").display()
    ));
    new.connect(port).unwrap();
}
