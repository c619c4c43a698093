//! Handshakes in memory, under each setting.

use std::fs;
use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CipherSuite, ClientConfig, HandshakeKind, ProtocolVersion};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;

use super::*;

/// Two authorities, `ours` and `theirs`, each with a certificate and key for localhost.
struct Files(tempfile::TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        for name in ["ours", "theirs"] {
            let mut params = CertificateParams::default();
            params.distinguished_name.push(DnType::CommonName, name);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            let issuer =
                CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
            let key = KeyPair::generate().unwrap();
            let params = CertificateParams::new(["localhost".into()]).unwrap();
            let leaf = params.signed_by(&key, &issuer).unwrap();
            let texts = [issuer.pem(), leaf.pem(), key.serialize_pem()];
            for (extension, text) in ["ca", "crt", "key"].into_iter().zip(texts) {
                fs::write(files.path(&format!("{name}.{extension}")), text).unwrap();
            }
        }
        files
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn config(&self, change: impl FnOnce(&mut Config)) -> Config {
        let mut config = Config {
            tls_cert_file: Some(self.path("ours.crt")),
            tls_key_file: Some(self.path("ours.key")),
            tls_ca_cert_file: Some(self.path("ours.ca")),
            ..Config::default()
        };
        change(&mut config);
        config
    }

    fn server(&self, change: impl FnOnce(&mut Config)) -> TlsAcceptor {
        acceptor(&self.config(change)).unwrap()
    }

    fn client(&self, identity: Option<&str>) -> TlsConnector {
        let mut roots = RootCertStore::empty();
        let authority = CertificateDer::from_pem_file(self.path("ours.ca")).unwrap();
        roots.add(authority).unwrap();
        let builder = ClientConfig::builder_with_provider(provider("").unwrap().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let Some(name) = identity else {
            return Arc::new(builder.with_no_client_auth()).into();
        };
        let leaf = CertificateDer::from_pem_file(self.path(&format!("{name}.crt"))).unwrap();
        let key = PrivateKeyDer::from_pem_file(self.path(&format!("{name}.key"))).unwrap();
        // Unchecked, so that a client can show a certificate whose key it lacks.
        let key = ring::sign::any_supported_type(&key).unwrap();
        let identity = SingleCertAndKey::from(CertifiedKey::new(vec![leaf], key));
        Arc::new(builder.with_client_cert_resolver(Arc::new(identity))).into()
    }
}

/// The client's side of a connection that carried a byte; `None` if it was refused.
async fn connect(server: &TlsAcceptor, client: &TlsConnector) -> Option<rustls::ClientConnection> {
    let (near, far) = tokio::io::duplex(1 << 16);
    let name = "localhost".try_into().unwrap();
    let (client, server) = tokio::join!(client.connect(name, near), server.accept(far));
    let (mut client, mut server) = (client.ok()?, server.ok()?);
    server.write_u8(7).await.unwrap();
    assert_eq!(client.read_u8().await.unwrap(), 7);
    Some(client.into_inner().1)
}

async fn admitted(files: &Files, server: TlsAcceptor) -> Vec<Option<&'static str>> {
    let mut admitted = Vec::new();
    for identity in [Some("ours"), Some("theirs"), None] {
        if connect(&server, &files.client(identity)).await.is_some() {
            admitted.push(identity);
        }
    }
    admitted
}

#[tokio::test]
async fn tls_auth_clients_decides_who_is_admitted() {
    let files = Files::new();
    let cases: [(_, &[_]); 3] = [
        (Config::default().tls_auth_clients, &[Some("ours")]),
        (ClientAuth::Optional, &[Some("ours"), None]),
        (ClientAuth::Off, &[Some("ours"), Some("theirs"), None]),
    ];
    for (mode, expected) in cases {
        let server = files.server(|config| config.tls_auth_clients = mode);
        assert_eq!(admitted(&files, server).await, expected, "{mode:?}");
    }
}

#[tokio::test]
async fn authority_is_admitted_as_a_client_if_it_is_listed_current_and_has_its_key() {
    let files = Files::new();
    let mut listed = String::new();
    for name in ["listed", "expired", "keyless", "unlisted"] {
        let (mut params, mut key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        if name == "expired" {
            params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        }
        let certificate = params.self_signed(&key).unwrap().pem();
        if name == "keyless" {
            key = KeyPair::generate().unwrap();
        }
        if name != "unlisted" {
            listed += &certificate;
        }
        fs::write(files.path(&format!("{name}.crt")), certificate).unwrap();
        fs::write(files.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
    }
    listed += &fs::read_to_string(files.path("theirs.crt")).unwrap();
    fs::write(files.path("listed.ca"), listed).unwrap();
    for version in [TlsVersion::V1_2, TlsVersion::V1_3] {
        let server = files.server(|config| {
            config.tls_ca_cert_file = Some(files.path("listed.ca"));
            config.tls_protocols = vec![version];
        });
        for name in ["listed", "theirs", "expired", "keyless", "unlisted", "ours"] {
            let is_admitted = connect(&server, &files.client(Some(name))).await.is_some();
            assert_eq!(is_admitted, ["listed", "theirs"].contains(&name), "{name}");
        }
    }
}

#[tokio::test]
async fn only_indexed_files_of_a_directory_are_trusted() {
    let files = Files::new();
    fs::copy(files.path("theirs.ca"), files.path("1a2b3c4d.0")).unwrap();
    let server = files.server(|config| {
        config.tls_ca_cert_file = None;
        config.tls_ca_cert_dir = Some(files.path(""));
    });
    assert_eq!(admitted(&files, server).await, [Some("theirs")]);
}

#[tokio::test]
async fn protocol_and_suite_follow_the_settings() {
    let files = Files::new();
    let client = files.client(Some("ours"));
    let server = files.server(|config| config.tls_protocols = vec![TlsVersion::V1_2]);
    let version = connect(&server, &client).await.unwrap().protocol_version();
    assert_eq!(version, Some(ProtocolVersion::TLSv1_2));

    // The client's own first choice, AES-256, is not allowed.
    for (prefer_server, expected) in [
        (true, CipherSuite::TLS13_CHACHA20_POLY1305_SHA256),
        (false, CipherSuite::TLS13_AES_128_GCM_SHA256),
    ] {
        let server = files.server(|config| {
            config.tls_ciphersuites = "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256".into();
            config.tls_prefer_server_ciphers = prefer_server;
        });
        let connection = connect(&server, &client).await.unwrap();
        assert_eq!(
            connection.negotiated_cipher_suite().unwrap().suite(),
            expected
        );
    }
}

#[tokio::test]
async fn sessions_resume_only_with_caching() {
    let files = Files::new();
    for (caching, expected) in [(true, HandshakeKind::Resumed), (false, HandshakeKind::Full)] {
        let server = files.server(|config| config.tls_session_caching = caching);
        let client = files.client(Some("ours"));
        connect(&server, &client).await.unwrap();
        let second = connect(&server, &client).await.unwrap();
        assert_eq!(second.handshake_kind(), Some(expected));
    }
}

#[test]
fn errors_name_the_setting_and_the_file() {
    let files = Files::new();
    let file = |name| Some(files.path(name));
    let fails = |change: &dyn Fn(&mut Config), setting: &str, reason: &str| {
        let error = acceptor(&files.config(change)).err().unwrap().to_string();
        assert!(
            error.starts_with(setting) && error.contains(reason),
            "{error}"
        );
    };
    fails(&|c| c.tls_cert_file = None, "tls-cert-file", "must be set");
    fails(
        &|c| c.tls_cert_file = file("a\nb"),
        "tls-cert-file",
        r#"a\nb": No such"#,
    );
    fails(
        &|c| c.tls_cert_file = file("ours.key"),
        "tls-cert-file",
        "no certificate",
    );
    fails(
        &|c| c.tls_key_file = file("ours.crt"),
        "tls-key-file",
        "no unencrypted",
    );
    fails(
        &|c| c.tls_key_file = file("theirs.key"),
        "tls-key-file",
        "not the key",
    );
    fails(&|c| c.tls_ca_cert_file = None, "tls-auth-clients", "needs");
    fails(
        &|c| c.tls_ca_cert_dir = file(""),
        "tls-ca-cert-dir",
        "openssl rehash",
    );
    fails(
        &|c| c.tls_ciphersuites = "RC4".into(),
        "tls-ciphersuites",
        "RC4",
    );
}

#[test]
fn certificate_for_the_primary_asks_for_its_key() {
    let files = Files::new();
    let config = files.config(|c| c.tls_client_cert_file = Some(files.path("ours.crt")));
    assert_eq!(
        connector(&config).err().unwrap().to_string(),
        "tls-client-key-file: must be set when tls-client-cert-file is"
    );
}
