//! Turns Redis's `tls-*` settings into a rustls acceptor. The files are read once, at start.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, version};
use tokio_rustls::TlsAcceptor;

use crate::config::{ClientAuth, Config, TlsVersion};

/// One line that names the setting at fault and its file, and never holds key material.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

pub fn acceptor(config: &Config) -> Result<TlsAcceptor, TlsError> {
    let cert_file = Source::required("tls-cert-file", config.tls_cert_file.as_deref())?;
    let key_file = Source::required("tls-key-file", config.tls_key_file.as_deref())?;
    let (chain, key) = (cert_file.certificates()?, key_file.private_key()?);
    let provider = Arc::new(provider(&config.tls_ciphersuites)?);
    let mut versions: Vec<_> = (config.tls_protocols.iter())
        .map(|protocol| match protocol {
            TlsVersion::V1_2 => &version::TLS12,
            TlsVersion::V1_3 => &version::TLS13,
        })
        .collect();
    if versions.is_empty() {
        versions.extend(rustls::DEFAULT_VERSIONS);
    }

    let mut server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)
        .map_err(|error| TlsError(format!("tls-protocols: {error}")))?
        .with_client_cert_verifier(client_verifier(config, provider)?)
        .with_single_cert(chain, key)
        .map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                key_file.error("is not the key of the first certificate in tls-cert-file")
            }
            rustls::Error::InvalidCertificate(reason) => cert_file.error(format_args!(
                "is not a usable X.509 v3 certificate: {reason}"
            )),
            other => key_file.error(other),
        })?;
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    if !config.tls_session_caching {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
    }
    Ok(Arc::new(server).into())
}

/// The ciphers on offer. As in OpenSSL, `ciphersuites` restricts only TLS 1.3.
fn provider(ciphersuites: &str) -> Result<CryptoProvider, TlsError> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange; the manual says so"
    )]
    let mut provider = ring::default_provider();
    if ciphersuites.is_empty() {
        return Ok(provider);
    }
    let mut chosen = Vec::new();
    for name in ciphersuites.split(':').map(str::trim) {
        chosen.push(match name.to_ascii_uppercase().as_str() {
            "TLS_AES_256_GCM_SHA384" => cipher_suite::TLS13_AES_256_GCM_SHA384,
            "TLS_AES_128_GCM_SHA256" => cipher_suite::TLS13_AES_128_GCM_SHA256,
            "TLS_CHACHA20_POLY1305_SHA256" => cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            // Valid, but not in rustls; offering fewer than allowed is safe.
            "TLS_AES_128_CCM_SHA256" | "TLS_AES_128_CCM_8_SHA256" => continue,
            _ => {
                return Err(TlsError(format!(
                    "tls-ciphersuites: unknown suite {name:?}"
                )));
            }
        });
    }
    if chosen.is_empty() {
        return Err(TlsError(
            "tls-ciphersuites: CCM suites are not implemented".into(),
        ));
    }
    provider
        .cipher_suites
        .retain(|suite| suite.tls13().is_none());
    provider.cipher_suites.splice(..0, chosen);
    Ok(provider)
}

fn client_verifier(
    config: &Config,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    if config.tls_auth_clients == ClientAuth::Off {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        Source::new("tls-ca-cert-file", path).add_authorities(&mut roots)?;
    }
    if let Some(path) = &config.tls_ca_cert_dir {
        let directory = Source::new("tls-ca-cert-dir", path);
        for path in directory.indexed_files()? {
            Source::new(directory.setting, &path).add_authorities(&mut roots)?;
        }
    }
    if roots.is_empty() {
        return Err(TlsError(
            "tls-auth-clients: needs tls-ca-cert-file or tls-ca-cert-dir, unless it is no".into(),
        ));
    }
    let mut builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
    if config.tls_auth_clients == ClientAuth::Optional {
        builder = builder.allow_unauthenticated();
    }
    builder
        .build()
        .map_err(|error| TlsError(format!("tls-auth-clients: {error}")))
}

/// A path, and the setting that named it.
struct Source<'a> {
    setting: &'static str,
    path: &'a Path,
}

impl<'a> Source<'a> {
    fn new(setting: &'static str, path: &'a Path) -> Self {
        Self { setting, path }
    }

    fn required(setting: &'static str, path: Option<&'a Path>) -> Result<Self, TlsError> {
        path.map(|path| Self::new(setting, path))
            .ok_or_else(|| TlsError(format!("{setting}: must be set when tls-port is")))
    }

    fn error(&self, reason: impl Display) -> TlsError {
        TlsError(format!("{} {:?}: {reason}", self.setting, self.path))
    }

    /// The PEM parser's own messages quote the file, which may hold a key.
    fn pem_error(&self, error: pem::Error, wanted: &str) -> TlsError {
        match error {
            pem::Error::Io(error) => self.error(error),
            pem::Error::NoItemsFound => self.error(format_args!("holds no {wanted} in PEM form")),
            _ => self.error(format_args!("holds PEM that is not a valid {wanted}")),
        }
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        CertificateDer::pem_file_iter(self.path)
            .and_then(Iterator::collect)
            .and_then(|found: Vec<_>| match found.is_empty() {
                true => Err(pem::Error::NoItemsFound),
                false => Ok(found),
            })
            .map_err(|error| self.pem_error(error, "certificate"))
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_file(self.path)
            .map_err(|error| self.pem_error(error, "unencrypted private key"))
    }

    fn add_authorities(&self, roots: &mut RootCertStore) -> Result<(), TlsError> {
        let mut certificates = self.certificates()?.into_iter();
        certificates.try_for_each(|found| roots.add(found).map_err(|error| self.error(error)))
    }

    /// The files named like `1a2b3c4d.0`. Redis trusts no others in the directory.
    fn indexed_files(&self) -> Result<Vec<PathBuf>, TlsError> {
        let is_indexed = |name: &str| {
            name.split_once('.').is_some_and(|(hash, serial)| {
                let is_hash = hash.len() == 8 && hash.bytes().all(|b| b.is_ascii_hexdigit());
                is_hash && serial.parse::<u32>().is_ok()
            })
        };
        let mut paths = Vec::new();
        for entry in fs::read_dir(self.path).map_err(|error| self.error(error))? {
            let entry = entry.map_err(|error| self.error(error))?;
            if entry.file_name().to_str().is_some_and(is_indexed) {
                paths.push(entry.path());
            }
        }
        if paths.is_empty() {
            return Err(self.error("holds no indexed certificate; run `openssl rehash` on it"));
        }
        Ok(paths)
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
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
            Arc::new(builder.with_client_auth_cert(vec![leaf], key).unwrap()).into()
        }
    }

    /// The client's side of a connection that carried a byte; `None` if it was refused.
    async fn connect(
        server: &TlsAcceptor,
        client: &TlsConnector,
    ) -> Option<rustls::ClientConnection> {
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
                config.tls_ciphersuites =
                    "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256".into();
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
}
